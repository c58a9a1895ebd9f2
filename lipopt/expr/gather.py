"""Applying a block of rows of the program's linear map, in whichever form is quickest."""

from typing import Any

import numpy as np
from scipy import sparse

from lipopt._matrices import Array, Matrix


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
        self.quick: Any = self.block
        if shape[0] == shape[1] == data.size and (data == 1).all() and (index == np.arange(low, high)).all():
            self.quick = None if (np.diff(starts) == 1).all() else self.block
        elif data.size == shape[0] * shape[1]:
            self.quick = data.reshape(shape)

    def linear(self, vector: Array) -> Array:
        part = vector[self.columns]
        return part if self.quick is None else self.quick.dot(part)

    def __call__(self, vector: Array) -> Array:
        result = self.linear(vector)
        return result if self.offset is None else result + self.offset
