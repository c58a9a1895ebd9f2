"""From an expression graph to batches of nonlinear ops, whose arguments are linear in one tape.

The linear nodes between them are multiplied out. So a model written as a loop and its array form end as the
same matrix.
"""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from scipy import sparse

from lipopt._matrices import Array, compressed
from lipopt.expr.compiler import schedule
from lipopt.expr.compiler.items import Item, distinct_items, with_copies
from lipopt.expr.compiler.schedule import Batch, Schedule
from lipopt.expr.compiler.substitute import multiplied_out, ranges
from lipopt.expr.node import ConstantNode, Node, VariableNode
from lipopt.expr.ops.smooth import Unary


def _scheduled(roots: Sequence[Node], families: bool) -> tuple[list[Item], list[int], Schedule]:
    """The items, which of them the roots are, and the order of their work."""
    items, outputs = with_copies(*distinct_items(roots))
    uses = schedule.uses_of(items)
    if families and schedule.is_deep(items, uses):
        if looped := schedule.by_family(items, uses):
            return items, outputs, looped
        if written_out := schedule.with_products_written_out(items, uses):
            other, other_outputs = with_copies(written_out, outputs)
            if looped := schedule.by_family(other, schedule.uses_of(other)):
                return other, other_outputs, looped
    return items, outputs, schedule.by_depth(items, uses)


def _places(batches: Sequence[Batch], heights: Sequence[int], before: int, after: int) -> Array:
    """Where the uses' joined tables go when each batch has its own side by side, between other entries."""
    starts, lengths, end = [0], [before], before
    for batch, height in zip(batches, heights):
        total = sum(batch.widths)
        if height == 1 or len(batch.widths) == 1:
            starts.append(end)
            lengths.append(height * total)
        else:
            for first, width in zip(accumulate(batch.widths, initial=end), batch.widths):
                starts += range(first, first + height * total, total)
                lengths += [width] * height
        end += height * total
    if len(starts) == len(batches) + 1:
        return np.arange(end + after)
    return ranges([*starts, end], [*lengths, after])


def _first_of_equals(keys: list[Array]) -> Array:
    """For each position, the first at which all the `keys` are the same."""
    order = np.lexsort(keys)
    is_new = np.zeros(order.size, dtype=bool)
    is_new[0] = True
    for key in keys:
        ordered = key[order]
        is_new[1:] |= ordered[1:] != ordered[:-1]
    firsts = np.empty_like(order)
    firsts[order] = order[is_new][is_new.cumsum() - 1]
    return firsts


class Flattened:
    """The graph under `roots`: every batch's arguments, then the outputs, are `matrix @ tape + offset`.

    The tape holds the variables, the inputs, and each batch's results in turn.
    """

    def __init__(self, roots: Sequence[Node], variables: Sequence[VariableNode], families: bool) -> None:
        self.items, outputs, (self.batches, self.recursions) = _scheduled(roots, families)
        self.inputs: list[Node] = []  # computed from parameters before a sweep
        sources, self._first_result = self._place_leaves(variables)
        wanted: list[int] = []
        end = self._first_result
        for batch in self.batches:
            for number in batch.items:
                wanted += self.items[number].args
                sources[number], end = end, end + self.items[number].size
        heights, results = [batch.height for batch in self.batches], [batch.results for batch in self.batches]
        places = _places(self.batches, heights, 0, sum(root._size for root in roots))
        (rows, columns, values), constants = multiplied_out(self.items, wanted + outputs, places, sources)
        self.offset = constants.sums
        self.offset_sizes = constants.sizes  # of the constants as they were written, before any cancelled
        if max(results, default=1) > 1:
            columns = _places(self.batches, results, self._first_result, 0)[columns]
        self.matrix = compressed(rows, columns, values, (places.size, end))
        del rows, columns, values
        self._drop_repeats()

    def _place_leaves(self, variables: Sequence[VariableNode]) -> tuple[dict[int, int], int]:
        """List the inputs. Return where they and the variables start on the tape, and where they end."""
        starts = list(accumulate([variable._size for variable in variables], initial=0))
        start_of, end = dict(zip(map(id, variables), starts)), starts[-1]
        sources = {}
        for number, (op, _, size, node, _) in enumerate(self.items):
            if op is not None or not size or isinstance(node, ConstantNode):
                continue
            if isinstance(node, VariableNode):
                sources[number] = start_of[id(node)]
            else:
                self.inputs.append(node)
                sources[number], end = end, end + size
        return sources, end

    def _drop_repeats(self) -> None:
        """Compute each smooth function of a single entry once: x[1:]**2 and x[:-1]**2 share nearly all."""
        matrix, offset = self.matrix, self.offset
        kept_rows, targets = np.ones(offset.size, dtype=bool), np.arange(matrix.shape[1])
        looped = {number for recursion in self.recursions for number in recursion}
        row, column = 0, self._first_result
        for number, batch in enumerate(self.batches):
            width = sum(batch.widths)
            rows = slice(row, row := row + batch.height * width)
            results = slice(column, column := column + batch.results * width)
            if not isinstance(batch.op, Unary) or len(batch.widths) == 1 or number in looped:
                continue
            starts = matrix.indptr[rows.start : rows.stop + 1]
            if (starts[1:] - starts[:-1] == 1).all():
                own = slice(starts[0], starts[-1])
                firsts = _first_of_equals([offset[rows], matrix.data[own], matrix.indices[own]])
                kept_rows[rows], targets[results] = firsts == np.arange(width), results.start + firsts
                batch.widths = [int(np.count_nonzero(kept_rows[rows]))]
        if kept_rows.all():
            return
        places = (targets == np.arange(targets.size)).cumsum() - 1
        counts = matrix.indptr[1:] - matrix.indptr[:-1]
        stored, starts = kept_rows.repeat(counts), np.append(0, counts[kept_rows].cumsum())
        arrays = matrix.data[stored], places[targets][matrix.indices[stored]], starts
        self.matrix = sparse.csr_array(arrays, shape=(starts.size - 1, int(places[-1]) + 1))
        self.matrix.sum_duplicates()
        self.matrix.eliminate_zeros()
        self.offset = offset[kept_rows]
        self.offset_sizes = self.offset_sizes[kept_rows]
