"""Operations that treat a dense array and a CSR matrix alike."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # an ndarray or a scipy.sparse.csr_array

EPS = float(np.finfo(float).eps)
NONE = np.zeros(0, dtype=int)  # a list of no places
# A matrix with no more entries than this is quicker dense, whatever its pattern.
TINY = 20_000
# So is one in which this share of the entries are not zero.
FULL = 0.25
# A square matrix of this side takes 128 MB and most of a second to factor.
MAX_DENSE_WIDTH = 4000
# The square of a row with more entries than this fills a sparse matrix, so such a row gets an unknown.
LONG_ROW = 64


class Operator(NamedTuple):
    """A positive semidefinite matrix that is too large to form."""

    times: Callable[[Array], Array]
    diagonal: Array  # roughly
    work: float  # of a product


def favours_dense(nonzeros: float, rows: int, columns: int) -> bool:
    return rows * columns <= TINY or nonzeros >= FULL * rows * columns


def is_dense(matrix: Matrix) -> bool:
    return type(matrix) is np.ndarray


def to_dense(matrix: Matrix) -> Array:
    return matrix if type(matrix) is np.ndarray else matrix.toarray()


def entries(matrix: Matrix) -> Array:
    """The stored numbers, as a view."""
    return matrix if type(matrix) is np.ndarray else matrix.data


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


def _like(matrix: Matrix, data: Array, indices: Array, indptr: Array) -> Matrix:
    """Many times quicker than the constructor, which would check the pattern again."""
    result = object.__new__(type(matrix))
    result.__dict__.update(matrix.__dict__, data=data, indices=indices, indptr=indptr)
    return result


def with_entries(matrix: Matrix, data: Array) -> Matrix:
    """A CSR matrix with the same pattern and other numbers."""
    return _like(matrix, data, matrix.indices.copy(), matrix.indptr.copy())


def triplets(matrix: Matrix) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the entries of a matrix."""
    if is_dense(matrix):
        rows, columns = matrix.nonzero()
        return rows, columns, matrix[rows, columns]
    matrix = matrix.tocsr()
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices, matrix.data


class Pattern:
    """Where the entries of a sparse matrix lie. Repeats add up. It is sorted once, and then only filled."""

    def __init__(self, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        self._shape, self._slots = shape, None
        if rows.size > TINY:  # SciPy sorts these quickly, but its checks take longer than a small QP does
            self._index = rows.astype(np.int32), columns.astype(np.int32)
            return
        places = columns.astype(np.int64) * shape[0] + rows
        ordered = places.copy()
        ordered.sort()
        ordered = np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])
        starts = ordered.searchsorted(np.arange(shape[1] + 1) * shape[0])
        self._slots = ordered.searchsorted(places)
        self._index = (ordered % (shape[0] or 1)).astype(np.int32), starts.astype(np.int32)

    def filled(self, values: Array) -> Matrix:
        """The matrix as the QP solvers take it: the old CSC class, with sorted 32-bit indices."""
        if self._slots is None:
            return sparse.csc_matrix((values, self._index), shape=self._shape)
        data = sums(self._slots, values, self._index[0].size)
        return _like(_empty_columns(*self._shape), data, *self._index)


@lru_cache(maxsize=32)
def _empty_columns(rows: int, columns: int) -> Matrix:
    return sparse.csc_matrix((rows, columns))


def upper_triangle(matrix: Matrix, size: int) -> Matrix:
    """Of a symmetric matrix, compressed and padded to `size`."""
    rows, columns, values = triplets(matrix)
    kept = rows <= columns
    return Pattern(rows[kept], columns[kept], (size, size)).filled(values[kept])


def scaled(matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """diag(rows) @ matrix @ diag(columns)."""
    dense = is_dense(matrix)
    data = matrix if dense else matrix.data
    if rows is not None:
        data = data * (rows[:, None] if dense else np.repeat(rows, np.diff(matrix.indptr)))
    if columns is not None:
        data = data * (columns if dense else columns[matrix.indices])
    return data if dense else with_entries(matrix, data)


def row_norms(matrix: Matrix, columns: Array | None = None) -> Array:
    """The Euclidean length of each row of matrix @ diag(columns)."""
    if is_dense(matrix) and columns is None:
        return np.sqrt(np.vecdot(matrix, matrix))
    if not entries(matrix).size:
        return np.zeros(matrix.shape[0])
    weights = np.ones(matrix.shape[1]) if columns is None else columns**2
    squares = matrix * matrix if is_dense(matrix) else with_entries(matrix, matrix.data**2)
    return np.sqrt(squares @ weights)


def norms(table: Array, p: float) -> Array:
    """The `p`-norm of each row of a dense table, without overflow."""
    if p == 2:
        return np.sqrt(np.vecdot(table, table))
    sizes = np.abs(table)
    tops = sizes.max(axis=1)
    return tops * ((sizes / np.where(tops > 0, tops, 1.0)[:, None]) ** p).sum(axis=1) ** (1 / p)


def stored(matrix: Matrix, dense: bool) -> Matrix:
    if dense == is_dense(matrix):
        return matrix
    return matrix.toarray() if dense else from_triplets(*triplets(matrix), matrix.shape, dense=False)


def from_triplets(
    rows: Array, columns: Array, values: Array, shape: tuple[int, int], dense: bool | None = None
) -> Matrix:
    """The matrix with these entries, in which repeats add up. By default it is dense if it is tiny."""
    if shape[0] * shape[1] <= TINY if dense is None else dense:
        return sums(rows * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape)
    if (rows[1:] >= rows[:-1]).all():
        starts = np.searchsorted(rows, np.arange(shape[0] + 1))
        matrix = sparse.csr_array((values, columns, starts), shape=shape, dtype=float, copy=True)
        matrix.sum_duplicates()
        return matrix
    return sparse.csr_array((values, (rows, columns)), shape=shape, dtype=float)


def sums(groups: Array, values: Array, count: int) -> Array:
    """The sum of the `values` in each of `count` groups."""
    return np.bincount(groups, values, count) if groups.size else np.zeros(count)


def maxima(groups: Array, values: Array, count: int) -> Array:
    """The largest of the `values` in each of `count` groups, or zero if that is larger."""
    result = np.zeros(count)
    np.maximum.at(result, groups, values)
    return result


def combine(matrix: Matrix, index: Array, weights: Array) -> Matrix:
    """Row i is the sum of `weights[i]` times the rows `index[i]` of `matrix`."""
    if is_dense(matrix) and index.size * matrix.shape[1] <= 8 * TINY:
        return (weights[:, None] @ matrix[index])[:, 0]
    mix = regular_rows(index, weights, matrix.shape[0])
    mix.eliminate_zeros()
    return mix @ matrix


def widened(matrix: Matrix, width: int) -> Matrix:
    """`matrix` with columns of zeros added. If those would be most of a large one, it becomes sparse."""
    if matrix.shape[1] == width:
        return matrix
    if is_dense(matrix) and favours_dense(matrix.size, len(matrix), width):
        return np.concatenate([matrix, np.zeros((matrix.shape[0], width - matrix.shape[1]))], axis=1)
    matrix = stored(matrix, dense=False)
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


def add(parts: Sequence[Matrix], dense: bool) -> Matrix:
    total = stored(parts[0], dense)
    for part in parts[1:]:
        total = total + stored(part, dense)
    return total


def stack_rows(blocks: Sequence[Matrix]) -> Matrix:
    """Stack blocks of one width. If they are stored in both ways, the result takes the one that suits it."""
    filled = [block for block in blocks if block.shape[0]] or blocks[:1]
    if not filled[1:]:
        return filled[0]
    if {*map(type, filled)} == {np.ndarray}:
        return np.concatenate(filled)
    height, width = sum(block.shape[0] for block in filled), filled[0].shape[1]
    if any(map(is_dense, filled)) and favours_dense(sum(entries(b).size for b in filled), height, width):
        return np.vstack([to_dense(block) for block in filled])
    filled = [stored(block, dense=False) for block in filled]
    starts = np.concatenate([[0], *(np.diff(block.indptr) for block in filled)]).cumsum()
    data, columns = np.concatenate([b.data for b in filled]), np.concatenate([b.indices for b in filled])
    return sparse.csr_array((data, columns, starts), shape=(height, width))


def gram(rows: Matrix, weights: Array) -> Matrix:
    """rows.T @ diag(weights) @ rows."""
    if not is_dense(rows):
        return rows.T.tocsr() @ scaled(rows, weights)
    if rows.size <= TINY or anywhere(weights < 0):
        return (rows.T * weights) @ rows
    root = scaled(rows, np.sqrt(weights))
    return root.T @ root  # which NumPy does in half the time


def squared_columns(rows: Matrix, weights: Array) -> Array:
    """The diagonal of rows.T @ diag(weights) @ rows."""
    if is_dense(rows):
        return weights @ rows**2 if rows.size <= TINY else np.einsum("i,ij,ij->j", weights, rows, rows)
    return weights @ with_entries(rows, rows.data**2)


def product(a: Array, b: Array) -> Array:
    """a * b, in which zero beats infinity and NaN: a branch not taken contributes nothing."""
    result = a * b
    if not everywhere(np.isfinite(result)):
        result[(a == 0) | (b == 0)] = 0.0
    return result


def finite(values: Array) -> Array:
    """`values` with zero in place of infinity and NaN."""
    good = np.isfinite(values)
    return values if everywhere(good) else np.where(good, values, 0.0)


def nonzeros_by_row(matrix: Matrix) -> Array:
    return np.add.reduce(matrix != 0, 1) if is_dense(matrix) else matrix.indptr[1:] - matrix.indptr[:-1]


def reciprocal(sizes: Array) -> Array:
    """1 / sizes. Where a size is zero, the typical one stands in."""
    known = sizes > 0
    if everywhere(known):
        return 1 / sizes
    return 1 / np.where(known, sizes, middle(sizes[known]) if anywhere(known) else 1.0)


def middle(values: Array) -> float:
    """The upper median, without the overhead of `np.median`."""
    values = values.copy()
    values.partition(values.size // 2)
    return float(values[values.size // 2])


def largest(values: Array, least: float = -np.inf) -> float:
    """The largest entry of a vector, or `least` if that is larger. It is quicker than `max`."""
    top = values[values.argmax()] if values.size else least
    return least if top < least else top


def anywhere(marks: Array) -> bool:
    """`marks.any()` for an array of booleans, at a tenth of the cost for a short one."""
    return 1 in marks.tobytes()


def everywhere(marks: Array) -> bool:
    return 0 not in marks.tobytes()


def compressed(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Matrix:
    """The CSR matrix of these entries, with repeats summed and no stored zero."""
    if rows.size > TINY // 10:
        matrix = sparse.coo_array((values, (rows, columns)), shape=shape).tocsr()
        matrix.eliminate_zeros()
        return matrix
    places = rows.astype(np.int64) * shape[1] + columns
    order = places.argsort(kind="stable")
    places, is_first = places[order], np.empty(order.size, dtype=bool)
    is_first[:1], is_first[1:] = True, places[1:] != places[:-1]
    places, data = places[is_first], np.add.reduceat(values[order], is_first.nonzero()[0], dtype=float)
    places, data = places[data != 0], data[data != 0]
    starts = places.searchsorted(np.arange(shape[0] + 1) * shape[1])
    return _like(empty(*shape), data, (places % (shape[1] or 1)).astype(np.int32), starts.astype(np.int32))


def transposed(matrix: Matrix) -> Matrix:
    """Of a CSR matrix, as another."""
    if matrix.data.size > TINY // 10:
        return matrix.T.tocsr()
    (height, width), order = matrix.shape, matrix.indices.argsort(kind="stable")
    rows = np.arange(height, dtype=np.int32).repeat(matrix.indptr[1:] - matrix.indptr[:-1])
    starts = matrix.indices[order].searchsorted(np.arange(width + 1)).astype(np.int32)
    return _like(empty(width, height), matrix.data[order], rows[order], starts)


def places_of(marks: Array) -> Array:
    """`np.flatnonzero`, without the layers of Python around it."""
    return marks.ravel().nonzero()[0]
