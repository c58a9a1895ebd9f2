"""Operations that treat a dense array and a CSR matrix alike."""

import copy
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # an ndarray or a scipy.sparse.csr_array

EPS = float(np.finfo(float).eps)
# A sparse factorisation does arithmetic about this many times more slowly than BLAS.
SPARSE_SLOWDOWN = 20
# A square matrix of this side takes 128 MB and most of a second to factor.
MAX_DENSE_WIDTH = 4000


def is_dense(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray)


def to_dense(matrix: Matrix) -> Array:
    return matrix if is_dense(matrix) else matrix.toarray()


def entries(matrix: Matrix) -> Array:
    """The stored numbers, as a view."""
    return matrix if is_dense(matrix) else matrix.data


@lru_cache(maxsize=32)
def empty(rows: int, columns: int) -> Matrix:
    """A matrix of zeros. It is shared, so leave it unchanged."""
    return sparse.csr_array((rows, columns))


def regular_rows(columns: Array, values: Array, width: int) -> Matrix:
    """The CSR matrix whose row i holds `values[i]` at `columns[i]`; both have one shape."""
    count, per_row = columns.shape
    starts = np.arange(count + 1) * per_row
    data = np.array(values, dtype=float).ravel()
    return sparse.csr_array((data, columns.flatten(), starts), shape=(count, width))


def selection(columns: Array, width: int, values: Array | float = 1.0) -> Matrix:
    """The CSR matrix with one entry in each row."""
    return regular_rows(columns[:, None], np.broadcast_to(values, columns.shape), width)


def diagonal(values: Array, dense: bool = False) -> Matrix:
    return np.diag(values) if dense else selection(np.arange(values.size), values.size, values)


def with_entries(matrix: Matrix, data: Array) -> Matrix:
    """A CSR matrix with the same pattern and other numbers."""
    result = copy.copy(matrix)  # several times quicker than the constructor, which checks the pattern again
    result.data, result.indices, result.indptr = data, matrix.indices.copy(), matrix.indptr.copy()
    return result


def triplets(matrix: Matrix) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the entries of a matrix."""
    if is_dense(matrix):
        rows, columns = np.nonzero(matrix)
        return rows, columns, matrix[rows, columns]
    matrix = matrix.tocsr()
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices, matrix.data


def compressed(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Matrix:
    """These entries as the QP solvers take them: the old CSC class, with sorted 32-bit indices."""
    return sparse.csc_matrix((values, (rows.astype(np.int32), columns.astype(np.int32))), shape=shape)


def upper_triangle(matrix: Matrix, size: int) -> Matrix:
    """Of a symmetric matrix, compressed and padded to `size`."""
    rows, columns, values = triplets(matrix)
    kept = rows <= columns
    return compressed(rows[kept], columns[kept], values[kept], (size, size))


def scaled(matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """diag(rows) @ matrix @ diag(columns)."""
    data = entries(matrix)
    dense = is_dense(matrix)
    if rows is not None:
        data = data * (rows[:, None] if dense else np.repeat(rows, np.diff(matrix.indptr)))
    if columns is not None:
        data = data * (columns if dense else columns[matrix.indices])
    return data if dense else with_entries(matrix, data)


def row_norms(matrix: Matrix, columns: Array | None = None) -> Array:
    """The Euclidean length of each row of matrix @ diag(columns)."""
    if not entries(matrix).size:
        return np.zeros(matrix.shape[0])
    weights = np.ones(matrix.shape[1]) if columns is None else columns**2
    squares = matrix * matrix if is_dense(matrix) else with_entries(matrix, matrix.data**2)
    return np.sqrt(squares @ weights)


def stack_rows(blocks: Sequence[Matrix]) -> Matrix:
    """Stack blocks of one width. The result is dense if any block is."""
    filled = [block for block in blocks if block.shape[0]] or blocks[:1]
    if len(filled) == 1:
        return filled[0]
    if any(is_dense(block) for block in filled):
        return np.vstack([to_dense(block) for block in filled])
    return sparse.vstack(filled, format="csr")


def product(a: Array, b: Array) -> Array:
    """a * b, in which zero beats infinity and NaN: a branch not taken contributes nothing."""
    result = a * b
    if not np.isfinite(result).all():
        result[(a == 0) | (b == 0)] = 0.0
    return result


def finite(values: Array) -> Array:
    """`values` with zero in place of infinity and NaN."""
    good = np.isfinite(values)
    return values if good.all() else np.where(good, values, 0.0)


def nonzeros_by_row(matrix: Matrix) -> Array:
    return np.count_nonzero(matrix, axis=1) if is_dense(matrix) else np.diff(matrix.indptr)


def favours_dense(row_counts: Array, width: int) -> bool:
    """Whether normal equations over rows with these counts of nonzeros are quicker in dense form."""
    sparse_work = SPARSE_SLOWDOWN * float(np.square(row_counts, dtype=float).sum())
    rows = np.count_nonzero(row_counts > 1)
    return width <= MAX_DENSE_WIDTH and bool(sparse_work >= width**2 * (rows + width / 3))


def reciprocal(sizes: Array) -> Array:
    """1 / sizes. Where a size is zero, the typical one stands in."""
    known = sizes > 0
    return 1 / np.where(known, sizes, np.median(sizes[known]) if known.any() else 1.0)
