"""Multiplying out the linear items, so that each argument of a step is linear in the tape.

The rows that want an item's entries are handed down to its arguments, from the last item to the first. The
work thus follows the size of the result, and an array that is only sliced or scaled is never copied.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lipopt._matrices import Array
from lipopt.expr.compiler.items import Item
from lipopt.expr.node import ConstantNode
from lipopt.expr.ops.linear import Combine, SparseMap, Window

# (rows, entries, weights): row `rows[t]` gains `weights[t]` times an item's entry `entries[t]`. In a loop
# over scalars all three are plain numbers. Otherwise the weights may be one number, and None stands for all
# the entries in order.
Terms = tuple[Any, Any, Any]

FEW = 8  # more groups of terms than this are joined, and then handled as one array


def ranges(starts: Any, sizes: Any) -> Array:
    """The ranges start, ..., start + size - 1, joined."""
    sizes = np.asarray(sizes, dtype=int)
    return np.repeat(np.asarray(starts, dtype=int) - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())


def _joined(groups: Sequence[Terms]) -> tuple[Array, Array, Array]:
    scalars = [terms for terms in groups if type(terms[0]) is int]
    arrays = [terms for terms in groups if type(terms[0]) is not int]
    if scalars:
        rows, entries, weights = zip(*scalars)
        arrays.append((np.array(rows), np.array(entries), np.array(weights)))
    total = sum([terms[0].size for terms in arrays])
    joined, end = (np.empty(total, int), np.empty(total, int), np.empty(total)), 0
    for rows, entries, weights in arrays:
        place = slice(end, end := end + len(rows))
        joined[0][place], joined[2][place] = rows, weights
        joined[1][place] = np.arange(len(rows)) if entries is None else entries
    return joined


def _shifted(terms: Terms, shift: int) -> Terms:
    rows, entries, weights = terms
    return rows, np.arange(shift, shift + rows.size) if entries is None else entries + shift, weights


def _part(weights: Any, index: Array | slice | int) -> Any:
    return weights[index] if type(weights) is np.ndarray else weights


def _through(op: SparseMap, size: int, groups: Sequence[Terms]) -> Terms:
    """Terms of a sparse map's result, as terms of its joined arguments."""
    rows, entries, weights = groups[0] if len(groups) == 1 else _joined(groups)
    if type(rows) is int:
        rows, entries = np.array([rows]), None if size == 1 else np.array([entries])
    if op.rows is not None and entries is None:
        rows, weights = rows[op.rows], _part(weights, op.rows)
    elif op.rows is not None:
        counts = np.bincount(op.rows, minlength=size)
        starts, counts = (counts.cumsum() - counts)[entries], counts[entries]
        entries, owner = (
            op.rows.argsort(kind="stable")[ranges(starts, counts)],
            np.arange(rows.size).repeat(counts),
        )
        rows, weights = rows[owner], _part(weights, owner)
    chosen = slice(None) if entries is None else entries
    return rows, op.index[chosen], weights if op.weights is None else weights * op.weights[chosen]


def _by_argument(terms: Terms, sizes: Sequence[int]) -> Iterator[Terms | None]:
    """Terms of joined arguments, as the terms of each."""
    order = terms[1].argsort(kind="stable")
    rows, entries, weights = (_part(part, order) for part in terms)
    first = start = 0
    for size, last in zip(sizes, entries.searchsorted(np.cumsum(sizes)).tolist()):
        if last == first + 1:
            yield int(rows[first]), int(entries[first]) - start, float(_part(weights, first))
        else:
            own = slice(first, last)
            yield (rows[own], entries[own] - start, _part(weights, own)) if last > first else None
        first, start = last, start + size


class Constants:
    """The sum of each row's constant terms, and the sum of their sizes."""

    def __init__(self, height: int) -> None:
        self.sums = np.zeros(height)
        self.sizes = np.zeros(height)

    def add(self, rows: Any, values: Any) -> None:
        if type(rows) is int:
            self.sums[rows] += values
            self.sizes[rows] += abs(values)
        else:
            np.add.at(self.sums, rows, values)
            np.add.at(self.sizes, rows, abs(values))


def multiplied_out(
    items: Sequence[Item], wanted: Sequence[int], rows: Array, sources: Mapping[int, int]
) -> tuple[tuple[Array, Array, Array], Constants]:
    """The rows, columns and values of A, and b, such that A @ tape + b holds the items `wanted`.

    Their joined entries go to `rows`. `sources` tells where each item that is not multiplied out starts on
    the tape. A row and a column may repeat.
    """
    waiting: defaultdict[int, list[Terms]] = defaultdict(list)
    end = 0
    for number in wanted:
        start, end = end, end + items[number].size
        if end > start:
            waiting[number].append(
                (int(rows[start]), 0, 1.0) if end == start + 1 else (rows[start:end], None, 1.0)
            )
    found: list[Terms] = []
    constants = Constants(rows.size)
    for number in range(len(items) - 1, -1, -1):
        groups, (op, args, size, node, _) = waiting.pop(number, None), items[number]
        if groups is None:
            continue
        if len(groups) > FEW:
            groups = [_joined(groups)]
        if number in sources:
            found += [_shifted(terms, sources[number]) for terms in groups]
        elif type(op) is Combine:
            for own, entries, weights in groups:
                for arg, factor in zip(args, op.weights):
                    waiting[arg].append((own, entries, weights if factor == 1 else weights * factor))
                if op.offset:
                    constants.add(own, weights * op.offset)
        elif type(op) is Window:
            waiting[args[0]] += [_shifted(terms, op.first) for terms in groups]
        elif type(op) is SparseMap:
            terms = _through(op, size, groups)
            parts = [terms] if len(args) == 1 else _by_argument(terms, [items[arg].size for arg in args])
            for arg, part in zip(args, parts):
                if part is not None and items[arg].size:
                    waiting[arg].append(part)
        else:
            assert isinstance(node, ConstantNode)
            values = node._flat()
            for own, entries, weights in groups:
                constants.add(own, weights * (values if entries is None else values[entries]))
    return _joined(found), constants
