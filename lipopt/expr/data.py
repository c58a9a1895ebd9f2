"""Turning a user's data into private, finite float64 arrays."""

import numbers
import operator
import sys
from decimal import Decimal
from typing import Any

import numpy as np
from scipy import sparse

from lipopt._errors import ModelError, ModelTypeError
from lipopt._matrices import Array, Matrix

Shape = tuple[int, ...]

LARGEST = sys.float_info.max


def plain_number(item: Any) -> float | None:
    """`item` if it is a single finite number. Loops over scalars meet these most, so they skip the checks."""
    return float(item) if isinstance(item, (float, int)) and -LARGEST <= item <= LARGEST else None


def _at(index: Any) -> str:
    index = tuple(int(i) for i in index)
    return f" at index {index[0] if len(index) == 1 else index}" if index else ""


def _not_real(what: str, item: Any, index: Any) -> ModelTypeError:
    shown = item.item() if isinstance(item, np.generic) else item
    return ModelTypeError(
        f"{what} holds {shown!r} ({type(shown).__name__}){_at(index)}, which is not a real number. "
        "Convert or remove it."
    )


def _not_finite(what: str, item: Any, index: Any) -> ModelError:
    return ModelError(f"{what} holds {item}{_at(index)}. Drop or fill such entries first.")


def _real(data: Any, what: str) -> Array:
    """A float64 copy of dense data."""
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        raise _not_finite(what, "a masked entry", np.argwhere(np.ma.getmaskarray(data))[0])
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ModelError(f"{what} is ragged. Give every row the same length.") from error
    if array.dtype.kind == "c" and array.size:
        index = np.unravel_index(np.argmax(array.imag != 0), array.shape)
        raise _not_real(what, array[index], index)
    if array.dtype.kind not in "fiubc":
        # NumPy turns every entry of a mixed list into text, so look at the originals.
        items = np.asarray(data, dtype=object) if array.dtype.kind in "US" else array
        for index, item in np.ndenumerate(items):
            if not isinstance(item, numbers.Real | np.bool_ | Decimal) or isinstance(item, np.timedelta64):
                raise _not_real(what, item, index)
            if isinstance(item, int) and plain_number(item) is None:
                raise _not_finite(what, "an integer too large for a float", index)
    return np.array(array.real, dtype=float, order="C")


def to_array(data: Any, what: str = "The data", *, allow_infinite: bool = False) -> Array:
    """A checked dense copy of `data`. `what` opens the error message."""
    array = _real(data.toarray() if sparse.issparse(data) else data, what)
    bad = np.isnan(array) if allow_infinite else ~np.isfinite(array)
    if bad.any():
        index = np.unravel_index(np.argmax(bad), array.shape)
        raise _not_finite(what, array[index], index)
    return array


def to_sparse(data: Any) -> Matrix:
    """A checked CSR copy of a two-dimensional sparse matrix."""
    matrix = sparse.csr_array(data, copy=True)
    matrix.sum_duplicates()
    listed = matrix.tocoo()
    if listed.dtype.kind == "c" and listed.nnz:
        first = np.argmax(listed.data.imag != 0)
        raise _not_real("The data", listed.data[first], (listed.row[first], listed.col[first]))
    for first in np.flatnonzero(~np.isfinite(listed.data))[:1]:
        raise _not_finite("The data", listed.data[first], (listed.row[first], listed.col[first]))
    return matrix.real.astype(float)


def to_shape(shape: Any) -> Shape:
    try:
        sides = tuple(map(operator.index, shape if isinstance(shape, tuple | list) else (shape,)))
    except TypeError:
        raise ModelTypeError(
            f"A shape is a whole number or a tuple of them, not {shape!r}. Pass name= and value= by keyword."
        ) from None
    if any(side < 1 for side in sides):
        raise ModelError(f"Each side of a shape must be at least 1, but the shape is {sides}.")
    return sides


def fit(data: Any, shape: Shape, what: str, *, allow_infinite: bool = False) -> Array:
    """A checked copy of `data`, broadcast to `shape`."""
    array = to_array(data, what, allow_infinite=allow_infinite)
    try:
        return np.array(np.broadcast_to(array.reshape(()) if array.size == 1 else array, shape))
    except ValueError:
        raise ModelError(f"{what} has shape {array.shape}, but it needs shape {shape}.") from None


def shaped(flat: Array, shape: Shape) -> Any:
    """A value as users get it: a float for a scalar, else an array of their own."""
    own = np.asarray(flat, dtype=float) + 0.0  # which also turns -0.0 into 0.0
    return own.reshape(shape) if shape else float(own[0])


def to_number(value: Any, what: str, *, allow_infinite: bool = False) -> float:
    if not isinstance(value, numbers.Real | np.ndarray) or np.asarray(value).size != 1:
        raise ModelTypeError(f"{what} must be a single number, not {type(value).__name__}.")
    return float(to_array(value, what, allow_infinite=allow_infinite).item())


def to_count(value: Any, what: str, low: float, high: float = np.inf) -> int:
    number = to_number(value, what)
    if number != int(number) or not low <= number <= high:
        limits = f" from {low} to {high}" if high < np.inf else f" of at least {low}" * (low > -np.inf)
        raise ModelError(f"{what} must be a whole number{limits}, not {value}.")
    return int(number)
