"""Applying a block of rows of the program's linear map, in whichever form is quickest."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.blas import daxpy

from lipopt._matrices import Array, Matrix

# One call on a whole run of entries takes as long as this many entries of a sparse product.
RUN_COST = 400
# Runs are looked for only if no row has more entries than this, as in a chain or a stencil.
LONGEST_ROW = 16
# Up to this length BLAS keeps to one thread. SciPy and NumPy each have their own threads, and waking both
# sets in turn costs milliseconds.
PIECE = 8192

Run = tuple[int, int, int, float]  # its first row and column, its length and its coefficient


def _runs(rows: Array, columns: Array, data: Array, slope: int) -> tuple[list[Run], Array]:
    """The long runs of equal entries, down a diagonal for `slope` 1 or a column for 0; and the rest."""
    line = columns - slope * rows
    order = np.argsort(line, kind="stable")
    joined = (np.diff(line[order]) == 0) & (np.diff(rows[order]) == 1) & (np.diff(data[order]) == 0)
    starts = np.flatnonzero(np.append(True, ~joined))
    lengths = np.diff(starts, append=order.size)
    first = order[starts[long := lengths >= RUN_COST]]
    runs = zip(*(part.tolist() for part in (rows[first], columns[first], lengths[long], data[first])))
    return list(runs), np.sort(order[np.repeat(~long, lengths)])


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


class _Segments:
    """One row whose entries lie in a few stretches, as a sum over arrays does."""

    def __init__(self, block: Matrix, cuts: Array) -> None:
        pairs = zip(np.split(block.indices, cuts), np.split(block.data, cuts))
        self._parts = [(slice(int(index[0]), int(index[-1]) + 1), data) for index, data in pairs]

    def dot(self, vector: Array) -> Array:
        return np.array([sum([data.dot(vector[stretch]) for stretch, data in self._parts])])


def _quickest(block: Matrix) -> Any:
    """What has the `dot` of `block`, or None for the identity. It skips zeros: 0 * inf is NaN."""
    (height, width), counts = block.shape, np.diff(block.indptr)
    if (
        height == width
        and (counts == 1).all()
        and (block.data == 1).all()
        and (np.diff(block.indices) == 1).all()
    ):
        return None
    if block.nnz == height * width:
        return block.data.reshape(block.shape)
    if height == 1 and (cuts := np.flatnonzero(np.diff(block.indices) != 1) + 1).size * RUN_COST < block.nnz:
        return _Segments(block, cuts)
    if block.nnz < RUN_COST or counts.max() > LONGEST_ROW:
        return block
    rows = np.repeat(np.arange(height), counts)
    diagonals, rest = _runs(rows, block.indices, block.data, 1)
    columns, left = _runs(rows[rest], block.indices[rest], block.data[rest], 0)
    if (len(diagonals) + len(columns) + left.size) * RUN_COST > block.nnz:
        return block
    singles = [(int(rows[k]), int(block.indices[k]), 1, float(block.data[k])) for k in rest[left]]
    return _Bands(height, diagonals + singles, columns)


class Gather:
    """vector -> matrix @ vector + offset. The result may be a view of the vector."""

    __slots__ = ("block", "columns", "offset", "quick")

    def __init__(self, matrix: Matrix, rows: slice, offset: Array | None = None) -> None:
        starts = matrix.indptr[rows.start : rows.stop + 1]
        data, index = matrix.data[starts[0] : starts[-1]], matrix.indices[starts[0] : starts[-1]]
        low, high = (int(index.min()), int(index.max()) + 1) if index.size else (0, 0)
        shape = len(starts) - 1, high - low
        whole = np.int32 if max(index.size, high) < 2**31 else np.int64
        self.columns = slice(low, high)
        self.block = sparse.csr_array(
            (data, (index - low).astype(whole), (starts - starts[0]).astype(whole)), shape
        )
        self.offset = offset[rows] if offset is not None and offset[rows].any() else None
        self.quick = _quickest(self.block)

    def linear(self, vector: Array) -> Array:
        part = vector[self.columns]
        return part if self.quick is None else self.quick.dot(part)

    def __call__(self, vector: Array) -> Array:
        if self.offset is None:
            return self.linear(vector)
        if type(self.quick) is _Bands:
            return self.quick.dot(vector[self.columns], self.offset)
        return self.linear(vector) + self.offset
