"""Linear primitives. The compiler multiplies them out, so that none but a dense product is left to run."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from lipopt._matrices import Array
from lipopt.expr.ops.base import Op

# (rows, columns, coefficients); each is a number or an array, and they broadcast.
Triplets = tuple[Any, Any, Any]


class Linear(Op):
    __slots__ = ()

    offset = 0.0

    def triplets(self, starts: Sequence[int], sizes: Sequence[int], size: int) -> list[Triplets]:
        """The map's matrix, when argument i occupies `sizes[i]` columns from `starts[i]`."""
        raise NotImplementedError

    def reads(self, sizes: Sequence[int], size: int) -> Sequence[float]:
        """How many of the matrix's entries fall on each argument."""
        raise NotImplementedError


def _columns(index: Array, starts: Sequence[int], sizes: Sequence[int]) -> Array:
    """Turn positions in the joined arguments into columns."""
    if len(starts) == 1:
        return index + starts[0]
    ends = np.cumsum(sizes)
    return index + (np.array(starts) - ends + sizes)[np.searchsorted(ends, index, side="right")]


class Combine(Linear):
    """A weighted sum of arguments of one size, plus a number."""

    __slots__ = ("offset", "weights")

    def __init__(self, weights: tuple[float, ...], offset: float = 0.0) -> None:
        self.weights = weights
        self.offset = offset

    def key(self) -> Hashable:
        return self.weights, self.offset

    def apply(self, values: Sequence[Array], size: int) -> Array:
        total = self.weights[0] * values[0]
        for weight, value in zip(self.weights[1:], values[1:]):
            total += weight * value
        return total + self.offset

    def triplets(self, starts: Sequence[int], sizes: Sequence[int], size: int) -> list[Triplets]:
        rows = 0 if size == 1 else np.arange(size)
        return [(rows, rows + start, weight) for start, weight in zip(starts, self.weights)]

    def reads(self, sizes: Sequence[int], size: int) -> Sequence[float]:
        return sizes


class Window(Linear):
    """A run of consecutive entries of one argument: a reshape, a plain slice or a single entry."""

    __slots__ = ("first",)

    def __init__(self, first: int) -> None:
        self.first = first

    def key(self) -> Hashable:
        return Window, self.first

    def apply(self, values: Sequence[Array], size: int) -> Array:
        return values[0][self.first : self.first + size]

    def reads(self, sizes: Sequence[int], size: int) -> Sequence[float]:
        return (size,)


class SparseMap(Linear):
    """Entry `rows[t]` of the result gains `weights[t]` times entry `index[t]` of the joined arguments.

    Without `rows`, each entry has one term. Without `weights`, they are ones.
    """

    __slots__ = ("index", "rows", "weights")

    def __init__(self, index: Array, rows: Array | None = None, weights: Array | None = None) -> None:
        self.index = index
        self.rows = rows
        self.weights = weights

    def key(self) -> Hashable:
        parts = self.index, self.rows, self.weights
        return tuple(None if part is None else part.tobytes() for part in parts)

    def apply(self, values: Sequence[Array], size: int) -> Array:
        terms = (values[0] if len(values) == 1 else np.concatenate(values))[self.index]
        if self.weights is not None:
            terms = terms * self.weights
        return terms if self.rows is None else np.bincount(self.rows, terms, size).astype(float)

    def triplets(self, starts: Sequence[int], sizes: Sequence[int], size: int) -> list[Triplets]:
        rows = np.arange(size) if self.rows is None else self.rows
        return [(rows, _columns(self.index, starts, sizes), 1.0 if self.weights is None else self.weights)]

    def reads(self, sizes: Sequence[int], size: int) -> Sequence[float]:
        share = self.index.size / max(sum(sizes), 1)
        return [share * each for each in sizes]


class MatrixProduct(Op):
    """M @ X, where the first argument M holds no variable. It runs in BLAS."""

    __slots__ = ("inner",)

    def __init__(self, inner: int) -> None:
        self.inner = inner

    def key(self) -> Hashable:
        return MatrixProduct, self.inner

    def apply(self, values: Sequence[Array], size: int) -> Array:
        return (values[0].reshape(-1, self.inner) @ values[1].reshape(self.inner, -1)).ravel()


class RunningSum(Op):
    """The cumulative sum down the rows of a table with `length` rows."""

    __slots__ = ("length",)

    def __init__(self, length: int) -> None:
        self.length = length

    def key(self) -> Hashable:
        return RunningSum, self.length

    def apply(self, values: Sequence[Array], size: int) -> Array:
        return values[0].reshape(self.length, -1).cumsum(axis=0).ravel()


class Pair(Op):
    """Complex numbers, from their real and imaginary parts. It gives values, and is never compiled."""

    __slots__ = ()

    def apply(self, values: Sequence[Array], size: int) -> Array:
        return np.stack(values, axis=1).view(complex).ravel()
