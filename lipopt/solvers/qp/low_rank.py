"""Writing the dense block of a QP's rows as a product of two thin matrices, as an ill-posed fit allows.

The span of the block is found from random combinations (Halko, Martinsson and Tropp, 2011).
"""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import LONG_ROW, Array, Matrix, is_dense, nonzeros_by_row, to_dense

# So many combinations are tried. The last few must add less than this share to the span of the others.
SKETCH, SPARE, NOTHING_NEW = 48, 4, 1e-14
SEED = 5


class Product(NamedTuple):
    """The block of these `rows` and `columns` is left @ right."""

    rows: Array
    columns: Array
    left: Array
    right: Array


def low_rank_block(matrix: Matrix) -> Product | None:
    rows = np.flatnonzero(nonzeros_by_row(matrix) > LONG_ROW) if min(matrix.shape) > 3 * SKETCH else ()
    if len(rows) <= 3 * SKETCH:
        return None
    long = matrix[rows]
    counts = np.count_nonzero(long, axis=0) if is_dense(long) else np.bincount(long.indices)
    columns = np.flatnonzero(2 * counts > len(rows))
    if columns.size <= 3 * SKETCH:
        return None
    sketch = (np.random.default_rng(SEED).standard_normal((SKETCH, len(rows))) @ long)[:, columns]
    basis, triangle = np.linalg.qr(sketch.T)
    added = np.abs(triangle.diagonal())
    rank = int(np.flatnonzero(added > NOTHING_NEW * added.max())[-1]) + 1
    if rank > SKETCH - SPARE:
        return None
    right = basis[:, : rank + SPARE].T
    return Product(np.asarray(rows), columns, to_dense(long[:, columns]) @ right.T, right)
