"""From an expression graph to a list of items, in which nothing is computed twice."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, is_dense
from lipopt.expr import graph
from lipopt.expr.node import AFFINE, ConstantNode, Node
from lipopt.expr.ops.base import Op
from lipopt.expr.ops.linear import Linear, MatrixProduct, SparseMap, Window
from lipopt.expr.ops.smooth import Copy

# A combination of more terms than this is stored when it is used more than once. Multiplying it out
# everywhere would make x - mean(x) quadratic.
MAX_REPEATED_TERMS = 16
REUSED = 1.5  # uses for each entry, on average
# It is also stored when its uses, however indirect, come to this many for each entry.
MAX_INDIRECT_USES = 16
# A longer array is hashed by a sample of its entries, and compared in full only if the hashes agree.
LONG_ARRAY, SAMPLE = 16_384, 256

COPY = Copy()


class Item(NamedTuple):
    """A node that computes something no earlier one does. Variables, data and inputs have no op."""

    op: Op | None
    args: tuple[int, ...]  # earlier items
    size: int
    node: Node
    matrix: int = -1  # a number for the matrix of a dense product


class _LongArray:
    """Stands for an array in a key, without copying it."""

    def __init__(self, array: Array) -> None:
        self.array = array

    def __hash__(self) -> int:
        return hash(self.array.flat[:: self.array.size // SAMPLE].tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _LongArray) and (
            self.array is other.array or np.array_equal(self.array, other.array)
        )


def _contents(array: Array | None) -> Hashable:
    if array is None:
        return None
    return _LongArray(array) if array.size > LONG_ARRAY else array.tobytes()


def _identity(node: Node) -> Hashable:
    if not isinstance(node, ConstantNode):
        return id(node)
    return _contents(node._data if is_dense(node._data) else node._flat())


def _swept_arguments(node: Node) -> Sequence[Node]:
    """The arguments that a sweep must compute. What holds no variable is computed once, beforehand."""
    if not node._size or (node._kind < AFFINE and not isinstance(node._op, Linear)):
        return ()
    return node._args[1:] if type(node._op) is MatrixProduct else node._args


def distinct_items(roots: Sequence[Node]) -> tuple[list[Item], list[int]]:
    """The items, each after its arguments, and which of them each root is."""
    items: list[Item] = []
    numbers: dict[Hashable, int] = {}
    number_of: dict[int, int] = {}
    matrices: dict[Hashable, int] = {}
    for node in graph.ordered(roots, _swept_arguments):
        op, matrix = node._op, -1
        args = tuple([number_of[id(arg)] for arg in _swept_arguments(node)])
        key: Hashable
        if op is None or not args:
            op, key = None, _identity(node)
        elif type(op) is Window and node._size == node._args[0]._size:
            number_of[id(node)] = args[0]
            continue
        elif type(op) is SparseMap:
            key = SparseMap, _contents(op.index), _contents(op.rows), _contents(op.weights), node._size, *args
        else:
            if type(op) is MatrixProduct:
                matrix = matrices.setdefault(_identity(node._args[0]), len(matrices))
            key = op.key(), node._size, matrix, *args
        number = number_of[id(node)] = numbers.setdefault(key, len(items))
        if number == len(items):
            items.append(Item(op, args, node._size, node, matrix))
    return items, [number_of[id(root)] for root in roots]


def _worth_storing(items: Sequence[Item]) -> set[int]:
    """The linear items that are long and used often. Storing them keeps the program's size linear."""
    reads: list[Sequence[float]] = []  # how many entries each item takes from each of its arguments
    uses = [0.0] * len(items)
    for op, args, size, _, _ in items:
        sizes = tuple([items[arg].size for arg in args])
        reads.append(op.reads(sizes, size) if isinstance(op, Linear) else sizes)
        for arg, count in zip(args, reads[-1]):
            uses[arg] += count

    stored, long = set(), set()
    terms, depth = [1.0] * len(items), [0] * len(items)  # of an entry, once multiplied out
    for number, (op, args, size, _, _) in enumerate(items):
        if isinstance(op, Linear):
            total, deepest = 0.0, 0
            for arg, count in zip(args, reads[number]):
                total += count * terms[arg]
                if depth[arg] > deepest:
                    deepest = depth[arg]
            if total > MAX_REPEATED_TERMS * size and uses[number] > REUSED * size:
                stored.add(number)
                continue
            terms[number], depth[number] = total / size, deepest + 1
            if total > MAX_REPEATED_TERMS * size or deepest > MAX_REPEATED_TERMS:
                long.add(number)

    for number in range(len(items) - 1, min(long, default=len(items)) - 1, -1):
        op, args, size, _, _ = items[number]
        if number in long and uses[number] > MAX_INDIRECT_USES * size:
            stored.add(number)
        elif uses[number] > size and isinstance(op, Linear) and number not in stored:
            for arg, count in zip(args, reads[number]):
                uses[arg] += count * (uses[number] / size - 1)
    return stored


def with_copies(items: list[Item], roots: list[int]) -> tuple[list[Item], list[int]]:
    """The same items and roots, with a `Copy` after each linear item that is worth storing."""
    stored = _worth_storing(items)
    if not stored:
        return items, roots
    result: list[Item] = []
    number_of: list[int] = []
    for number, (op, args, size, node, matrix) in enumerate(items):
        result.append(Item(op, tuple([number_of[arg] for arg in args]), size, node, matrix))
        if number in stored:
            result.append(Item(COPY, (len(result) - 1,), size, node))
        number_of.append(len(result) - 1)
    return result, [number_of[root] for root in roots]
