"""From an expression graph to nonlinear nodes whose arguments are linear in earlier results.

Every entry of every node gets a number. Linear nodes become rows of one sparse matrix over those numbers,
and are then multiplied out. So a model written as a loop and its array form end as the same matrix.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lipopt._matrices import Array, Matrix, diagonal, selection
from lipopt.expr import graph
from lipopt.expr.node import AFFINE, ConstantNode, Node, VariableNode
from lipopt.expr.ops.base import Columnwise, Op
from lipopt.expr.ops.linear import Linear, MatrixProduct, RunningSum, Triplets, Window
from lipopt.expr.ops.smooth import Copy, Unary

# A combination of more terms than this is stored when it is used more than once. Multiplying it out
# everywhere would make x - mean(x) quadratic.
MAX_REPEATED_TERMS = 16
REUSED = 1.5  # uses for each entry, on average

ONE = 0  # the number of the entry that is always 1
COPY = Copy()


class _Distinct(NamedTuple):
    """A node that computes something no earlier one does."""

    node: Node
    args: list[int]
    matrix: int  # the matrix of a dense product, or -1


@dataclass
class Batch:
    """Uses of one op that do not depend on each other, and so run as one call."""

    op: Op
    matrix: Node | None
    height: int  # rows of the argument table
    results: int  # results for each column
    nodes: list[Node] = field(default_factory=list)
    widths: list[int] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)  # of each use's result
    argument_starts: list[int] = field(default_factory=list)
    argument_sizes: list[int] = field(default_factory=list)

    def _table(self, entries: Array, height: int) -> Array:
        """Place each use's (height, width) table beside the one before."""
        if len(self.widths) == 1:
            return entries
        widths = np.array(self.widths)
        first = np.cumsum(widths) - widths
        column = ranges(np.zeros_like(widths), widths) + np.repeat(first * height, widths)
        return entries[column + np.arange(height)[:, None] * np.repeat(widths, widths)].ravel()

    def argument_entries(self) -> Array:
        return self._table(ranges(self.argument_starts, self.argument_sizes), self.height)

    def result_entries(self) -> Array:
        return self._table(ranges(self.starts, np.array(self.widths) * self.results), self.results)


def ranges(starts: Any, sizes: Any) -> Array:
    """The ranges start, ..., start + size - 1, joined."""
    sizes = np.asarray(sizes, dtype=int)
    return np.repeat(np.asarray(starts, dtype=int) - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())


def _swept_arguments(node: Node) -> Sequence[Node]:
    """The arguments that a sweep must compute. What holds no variable is computed once, beforehand."""
    if node._kind < AFFINE and not isinstance(node._op, Linear):
        return ()
    return node._args[1:] if isinstance(node._op, MatrixProduct) else node._args


def _identity(node: Node) -> Hashable:
    return node._flat().tobytes() if isinstance(node, ConstantNode) else id(node)


def _merge(roots: Sequence[Node]) -> tuple[list[_Distinct], list[int]]:
    """The distinct nodes, each after its arguments, and which of them each root is."""
    distinct: list[_Distinct] = []
    numbers: dict[Hashable, int] = {}
    number_of: dict[int, int] = {}
    matrices: dict[Hashable, int] = {}
    for node in graph.ordered(roots, _swept_arguments):
        op, matrix = node._op, -1
        args = [number_of[id(arg)] for arg in _swept_arguments(node)]
        key: Hashable
        if op is None or not args:
            key = _identity(node)
        elif isinstance(op, Window) and node._size == node._args[0]._size:
            number_of[id(node)] = args[0]
            continue
        else:
            if isinstance(op, MatrixProduct):
                matrix = matrices.setdefault(_identity(node._args[0]), len(matrices))
            key = op.key(), node._size, matrix, *args
        number = number_of[id(node)] = numbers.setdefault(key, len(distinct))
        if number == len(distinct):
            distinct.append(_Distinct(node, args, matrix))
    return distinct, [number_of[id(root)] for root in roots]


class Flattened:
    """The graph under `roots`, as inputs, batches in running order, and the linear maps between them."""

    def __init__(self, roots: Sequence[Node], variables: Sequence[VariableNode]) -> None:
        self.inputs: list[Node] = []  # computed from parameters before a sweep
        self._input_starts: list[int] = []
        self._batches: dict[Hashable, tuple[int, Batch]] = {}
        self._scalars: list[Triplets] = []
        self._arrays: list[list[Array]] = []
        self._spans: list[tuple[int, int]] = [(1, 0)]  # (size, linear depth) of each run of entries
        self._count = 1
        self._variable_starts = {id(variable): self._allocate(variable._size) for variable in variables}
        self._sources = self._count
        distinct, numbers = _merge(roots)
        starts = self._number(distinct)
        self.output_entries = ranges([starts[number] for number in numbers], [root._size for root in roots])
        self.batches = [batch for _, batch in sorted(self._batches.values(), key=lambda pair: pair[0])]

    def _allocate(self, size: int, depth: int = 0) -> int:
        self._spans.append((size, depth))
        self._count += size
        return self._count - size

    def _add_rows(self, start: int, triplets: list[Triplets]) -> None:
        for rows, columns, weights in triplets:
            if type(rows) is int:
                self._scalars.append((start + rows, columns, weights))
            else:
                self._arrays.append(list(np.broadcast_arrays(start + rows, columns, weights)))

    def _add_use(self, op: Op, item: _Distinct, level: int, starts: list[int], sizes: list[int]) -> int:
        size, height, results, matrix = item.node._size, sum(sizes) // item.node._size, 1, None
        if isinstance(op, MatrixProduct):
            matrix = item.node._args[0]
            height, results = op.inner, matrix._size // op.inner
        elif isinstance(op, RunningSum):
            height = results = op.length
        elif isinstance(op, Columnwise):
            height = sum(sizes) // op.width(sum(sizes), size)
            results = op.results(height)
        key = level, op.key(), height, item.matrix
        if key not in self._batches:
            self._batches[key] = level, Batch(op, matrix, height, results)
        batch = self._batches[key][1]
        batch.nodes.append(item.node)
        batch.widths.append(size // results)
        batch.starts.append(self._allocate(size))
        batch.argument_starts += starts
        batch.argument_sizes += sizes
        return batch.starts[-1]

    def _number(self, distinct: list[_Distinct]) -> list[int]:
        """Number the entries of every node, and return where each node starts."""
        size_of = [item.node._size for item in distinct]
        reads, uses = [], [0.0] * len(distinct)
        for node, args, _ in distinct:
            sizes = [size_of[arg] for arg in args]
            reads.append(node._op.reads(sizes, node._size) if isinstance(node._op, Linear) else sizes)
            for arg, count in zip(args, reads[-1]):
                uses[arg] += count
        start_of: list[int] = []
        level_of: list[int] = []  # nonlinear steps before the node is known
        depth_of: list[int] = []  # linear steps since the last of them
        terms_of: list[float] = []  # terms in an entry once multiplied out
        for number, item in enumerate(distinct):
            node, args, op, size = item.node, item.args, item.node._op, size_of[number]
            starts, sizes = [start_of[arg] for arg in args], [size_of[arg] for arg in args]
            level, depth, terms = max([level_of[arg] for arg in args], default=0), 0, 1.0
            if not args or not size:
                start, depth = self._add_leaf(node)
            elif isinstance(op, Linear):
                depth = max([depth_of[arg] for arg in args])
                terms = sum([count * terms_of[arg] for arg, count in zip(args, reads[number])]) / size
                if isinstance(op, Window):
                    start = starts[0] + op.first
                else:
                    depth += 1
                    start = self._allocate(size, depth)
                    self._add_rows(start, op.triplets(starts, sizes, size))
                    if op.offset:
                        self._add_rows(start, [(0 if size == 1 else np.arange(size), ONE, op.offset)])
                if terms > MAX_REPEATED_TERMS and uses[number] > REUSED * size:
                    level, depth, terms = level + 1, 0, 1.0
                    start = self._add_use(COPY, item, level, [start], [size])
            else:
                assert op is not None
                level += 1
                start = self._add_use(op, item, level, starts, sizes)
            start_of.append(start)
            level_of.append(level)
            depth_of.append(depth)
            terms_of.append(terms)
        return start_of

    def _add_leaf(self, node: Node) -> tuple[int, int]:
        """The start and the linear depth of a variable, a constant or an input."""
        if isinstance(node, VariableNode):
            return self._variable_starts[id(node)], 0
        if not node._size:
            return ONE, 0
        if isinstance(node, ConstantNode):
            start, values = self._allocate(node._size, 1), node._flat()
            self._add_rows(
                start, [(0, ONE, values[0]) if values.size == 1 else (np.arange(values.size), ONE, values)]
            )
            return start, 1
        self.inputs.append(node)
        self._input_starts.append(self._allocate(node._size))
        return self._input_starts[-1], 0

    def linear_map(self) -> tuple[Matrix, Array]:
        """(A, b): every batch's arguments, then the outputs, are A @ tape + b.

        The tape holds the variables, the inputs, and each batch's results in turn.
        """
        wanted = np.concatenate([*(batch.argument_entries() for batch in self.batches), self.output_entries])
        total = self._count + wanted.size
        parts = [*self._arrays, [np.arange(self._count, total), wanted, np.ones(wanted.size)]]
        if self._scalars:
            parts.append([np.array(side) for side in zip(*self._scalars)])
        rows, columns, weights = (np.concatenate(side) for side in zip(*parts))
        matrix = sparse.csr_array((weights, (rows, columns)), shape=(total, total))
        sizes, depths = zip(*self._spans, (wanted.size, 0))
        matrix = _multiply_out(matrix, np.repeat(depths, sizes))[self._count :]
        inputs = ranges(self._input_starts, [node._size for node in self.inputs])
        results = [batch.result_entries() for batch in self.batches]
        result = matrix[:, np.concatenate([np.arange(1, self._sources), inputs, *results])]
        result, offset = self._without_repeats(result, matrix[:, [ONE]].toarray().ravel())
        result.eliminate_zeros()
        result.sort_indices()
        return result, offset

    def _without_repeats(self, matrix: Matrix, offset: Array) -> tuple[Matrix, Array]:
        """Compute each smooth function of a single entry once: x[1:]**2 and x[:-1]**2 share nearly all."""
        kept_rows, targets = np.ones(offset.size, dtype=bool), np.arange(matrix.shape[1])
        row, column = 0, matrix.shape[1] - sum(batch.results * sum(batch.widths) for batch in self.batches)
        for batch in self.batches:
            width = sum(batch.widths)
            rows, first = slice(row, row := row + batch.height * width), column
            starts, column = matrix.indptr[rows.start : rows.stop + 1], column + batch.results * width
            if isinstance(batch.op, Unary) and len(batch.widths) > 1 and (np.diff(starts) == 1).all():
                keys = np.array([matrix.indices[starts[:-1]], matrix.data[starts[:-1]], offset[rows]])
                order = np.lexsort(keys)
                is_new = np.append(True, (np.diff(keys[:, order]) != 0).any(axis=0))
                kept_rows[rows.start + order] = is_new
                targets[first + order] = first + order[is_new][is_new.cumsum() - 1]
                batch.widths = [int(is_new.sum())]
        if kept_rows.all():
            return matrix, offset
        kept, places = np.unique(targets, return_inverse=True)
        return matrix[kept_rows] @ selection(places, kept.size), offset[kept_rows]


def _multiply_out(matrix: Matrix, depth: Array) -> Matrix:
    """Substitute each row of positive `depth` into the rows that use it.

    Odd depths go first, which halves every chain. A sum of n terms thus takes log n passes, not n.
    """
    while depth.any():
        going = depth % 2 == 1
        if going.any():
            rules, matrix = _rows(matrix, going), _rows(matrix, ~going)
            rules = rules + diagonal(1.0 - going)
            while going[rules.indices].any():
                rules = rules @ rules
            matrix = matrix @ rules
        depth = np.where(going, 0, depth // 2)
    return matrix


def _rows(matrix: Matrix, keep: Array) -> Matrix:
    """`matrix` with every other row emptied."""
    counts = np.diff(matrix.indptr)
    stored = np.repeat(keep, counts)
    starts = np.concatenate([[0], np.cumsum(counts * keep)])
    return sparse.csr_array((matrix.data[stored], matrix.indices[stored], starts), shape=matrix.shape)
