"""Applying a block of rows of the program's linear map, in whichever form is quickest."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.blas import daxpy

from lipopt._matrices import Array, Matrix, anywhere, everywhere

# One call on a whole run of entries takes as long as this many entries of a sparse product.
RUN_COST = 400
# With fewer entries than this, a product takes less time than SciPy needs to start one.
SHORT = 600
# Runs are looked for only if no row has more entries than this, as in a chain or a stencil.
LONGEST_ROW = 16
# Up to this length BLAS keeps to one thread. SciPy and NumPy each have their own threads, and waking both
# sets in turn costs milliseconds.
PIECE = 8192

Run = tuple[int, int, int, float]  # its first row and column, its length and its coefficient


class _Bands:
    """A matrix that is made of a few runs. Slices and broadcasts give such matrices."""

    def __init__(self, height: int, diagonals: list[Run], columns: list[Run]) -> None:
        self._height, self._columns = height, columns
        self._diagonals = sorted(
            (row + done, column + done, min(length - done, PIECE), weight)
            for row, column, length, weight in diagonals
            for done in range(0, length, PIECE)
        )

    def dot(self, vector: Array, start: Array | None = None) -> Array:
        result = np.zeros(self._height) if start is None else start.copy()
        for row, column, length, weight in self._columns:
            result[row : row + length] += weight * vector[column]
        for row, column, length, weight in self._diagonals:
            daxpy(vector, result, length, weight, column, 1, row, 1)
        return result


def _bands(starts: Array, index: Array, data: Array) -> _Bands | None:
    """The matrix as runs of equal entries down a diagonal or a column, if so few are needed that it pays."""
    counts = starts[1:] - starts[:-1]
    cuts, affordable = np.flatnonzero(counts[1:] != counts[:-1]) + 1, data.size // RUN_COST
    if cuts.size > 2 * affordable or counts.max() > LONGEST_ROW:
        return None
    columns: list[Run] = []
    diagonals: list[Run] = []
    for top, end in pairwise([0, *cuts.tolist(), counts.size]):  # rows with as many entries as each other
        for place in range(counts[top]):
            own = slice(starts[top] + place, starts[end], counts[top])
            where, weights = index[own], data[own]
            moves = where[1:] - where[:-1]
            slope = int(2 * np.count_nonzero(moves) >= moves.size)
            breaks = np.flatnonzero((moves != slope) | (weights[1:] != weights[:-1])) + 1
            if len(columns) + len(diagonals) + breaks.size >= affordable:
                return None
            (diagonals if slope else columns).extend(
                (top + first, int(where[first]), last - first, float(weights[first]))
                for first, last in pairwise([0, *breaks.tolist(), end - top])
            )
    return _Bands(counts.size, diagonals, columns)


class _Segments:
    """One row whose entries lie in a few stretches, as a sum over arrays does."""

    def __init__(self, index: Array, data: Array, cuts: Array) -> None:
        pairs = zip(np.split(index, cuts), np.split(data, cuts))
        self._parts = [(slice(int(index[0]), int(index[-1]) + 1), data) for index, data in pairs]

    def dot(self, vector: Array) -> Array:
        return np.array([sum([data.dot(vector[stretch]) for stretch, data in self._parts])])


def _listed(counts: Array, index: Array, data: Array) -> Callable[[Array], Array]:
    """The product with a small matrix, by the list of its entries."""
    if everywhere(counts == 1):
        return lambda vector: data * vector[index]
    rows, height = np.arange(counts.size).repeat(counts), counts.size
    return lambda vector: np.bincount(rows, data * vector[index], height)


class Gather:
    """vector -> matrix[rows] @ vector + offset[rows]. The result may be a view of the vector.

    Zeros of the matrix are skipped in every form, because 0 * inf is NaN. `linear` leaves the offset out.
    """

    def __init__(self, matrix: Matrix, rows: slice, offset: Array | None = None) -> None:
        self._starts = matrix.indptr[rows.start : rows.stop + 1]
        own = slice(self._starts[0], self._starts[-1])
        self._data, self._index = matrix.data[own], matrix.indices[own]
        index, self.columns = self._index, slice(0, 0)
        if index.size:
            self.columns = slice(int(index[index.argmin()]), int(index[index.argmax()]) + 1)
        self.offset = offset[rows] if offset is not None and anywhere(offset[rows] != 0) else None
        self._bands: _Bands | None = None
        self.linear = self._quickest()

    @cached_property
    def block(self) -> Matrix:
        """The rows, and the `columns` that they read, as a sparse matrix."""
        whole = np.int32 if max(self._index.size, self.columns.stop) < 2**31 else np.int64
        index, starts = self._index - self.columns.start, self._starts - self._starts[0]
        shape = len(starts) - 1, self.columns.stop - self.columns.start
        return sparse.csr_array((self._data, index.astype(whole), starts.astype(whole)), shape)

    def _quickest(self) -> Callable[[Array], Array]:
        data, columns, counts = self._data, self.columns, self._starts[1:] - self._starts[:-1]
        height, width, index = counts.size, columns.stop - columns.start, self._index - columns.start
        if data.size == height == width and everywhere(
            (index == np.arange(height)) & (counts == 1) & (data == 1)
        ):
            return itemgetter(columns)
        if data.size == height * width:
            table = data.reshape(height, width)
            return lambda vector: table @ vector[columns]
        if data.size < SHORT:
            return _listed(counts, self._index.astype(np.intp), data)
        if height == 1 and (cuts := np.flatnonzero(np.diff(index) != 1) + 1).size * RUN_COST < data.size:
            block: Any = _Segments(index, data, cuts)
        else:
            self._bands = _bands(self._starts - self._starts[0], index, data)
            block = self._bands or self.block
        return lambda vector: block.dot(vector[columns])

    def table(self, vectors: Array) -> Array:
        """`linear`, of a vector or of each column of a table."""
        return self.linear(vectors) if vectors.ndim == 1 else self.block @ vectors[self.columns]

    def __call__(self, vector: Array) -> Array:
        if self.offset is None:
            return self.linear(vector)
        if self._bands is not None:
            return self._bands.dot(vector[self.columns], self.offset)
        return self.linear(vector) + self.offset
