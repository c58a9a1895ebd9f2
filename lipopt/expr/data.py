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


def pandas_axes(data: Any) -> tuple[Any, ...] | None:
    """The index of a Series, or the index and the columns of a DataFrame."""
    return tuple(data.axes) if hasattr(data, "iloc") else None


def at_index(index: Any, axes: tuple[Any, ...] | None = None) -> str:
    """Words for a place in data, with pandas' labels if it has them."""
    index = tuple(int(i) for i in index)
    if not index:
        return ""
    place = f"index {index[0] if len(index) == 1 else index}"
    named = [
        f"{word} {labels[i : i + 1].tolist()[0]!r}"
        for word, labels, i in zip(("row", "column"), axes or (), index)
        if labels is not None
    ]
    return f" at {', '.join(named)} ({place})" if named else f" at {place}"


def _not_real(what: str, item: Any, place: str) -> ModelTypeError:
    shown = item.item() if isinstance(item, np.generic) else item
    return ModelTypeError(
        f"{what} holds {shown!r} ({type(shown).__name__}){place}, which is not a real number. "
        "Convert or remove it."
    )


def _not_finite(what: str, item: Any, place: str) -> ModelError:
    return ModelError(f"{what} holds {item}{place}. Drop or fill such entries first.")


def _numbers(data: Any, what: str) -> Array:
    """Dense data as an array of a numeric type. It may be the caller's own."""
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        raise _not_finite(what, "a masked entry", at_index(np.argwhere(np.ma.getmaskarray(data))[0]))
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ModelError(f"{what} is ragged. Give every row the same length.") from error
    if array.dtype.kind in "fiubc":
        return array
    # NumPy turns every entry of a mixed list into text, so look at the originals.
    items = np.asarray(data, dtype=object) if array.dtype.kind in "US" else array
    for index, item in np.ndenumerate(items):
        if not isinstance(item, numbers.Complex | np.bool_ | Decimal) or isinstance(item, np.timedelta64):
            raise _not_real(what, item, at_index(index, pandas_axes(data)))
        if isinstance(item, int) and plain_number(item) is None:
            raise _not_finite(what, "an integer too large for a float", at_index(index, pandas_axes(data)))
    return array.astype(
        complex if any(isinstance(item, complex | np.complex64) for item in items.flat) else float
    )


def to_array(
    data: Any, what: str = "The data", *, allow_infinite: bool = False, allow_complex: bool = False
) -> Array:
    """A checked dense copy of `data`. `what` opens the error message."""
    array = _numbers(data.toarray() if sparse.issparse(data) else data, what)
    is_complex = array.dtype.kind == "c"
    if is_complex and array.size and not allow_complex:
        index = np.unravel_index(np.argmax(array.imag != 0), array.shape)
        raise _not_real(what, array[index], at_index(index, pandas_axes(data)))
    array = (
        array.astype(complex, "C", subok=False)
        if is_complex and allow_complex
        else np.array(array.real, float, order="C")
    )
    good = ~np.isnan(array) if allow_infinite else np.isfinite(array)
    if not good.all():
        index = np.unravel_index(np.argmin(good), array.shape)
        raise _not_finite(what, array[index], at_index(index, pandas_axes(data)))
    return array


def to_sparse(data: Any) -> Matrix:
    """A checked CSR copy of a two-dimensional sparse matrix, which may be complex."""
    matrix = sparse.csr_array(data, dtype=complex if data.dtype.kind == "c" else float, copy=True)
    matrix.sum_duplicates()
    for first in np.flatnonzero(~np.isfinite(matrix.data))[:1]:
        place = np.searchsorted(matrix.indptr, first, side="right") - 1, matrix.indices[first]
        raise _not_finite("The data", matrix.data[first], at_index(place))
    return matrix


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


def fit(data: Any, shape: Shape, what: str, **allowed: bool) -> Array:
    """A checked copy of `data`, broadcast to `shape`. The keywords are those of `to_array`."""
    array = to_array(data, what, **allowed)
    if array.shape == shape:
        return array
    try:
        return np.array(np.broadcast_to(array.reshape(()) if array.size == 1 else array, shape))
    except ValueError:
        raise ModelError(f"{what} has shape {array.shape}, but it needs shape {shape}.") from None


def shaped(flat: Array, shape: Shape) -> Any:
    """A value as users get it: a Python number for a scalar, else an array of their own."""
    own = np.asarray(flat) + np.float64(0.0)  # which also turns -0.0 into 0.0
    return own.reshape(shape) if shape else own[0].item()


def from_parts(flat: Array) -> Array:
    """Complex numbers from a flat vector that holds the real parts and then the imaginary ones."""
    return flat[: flat.size // 2] + 1j * flat[flat.size // 2 :]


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
