"""Scalar expressions that NumPy can work on inside an object array."""

from collections.abc import Callable
from typing import Any

import numpy as np

import lipopt as lo

# On an object array, NumPy computes each of these by calling the entries' method of that name.
_METHODS = (
    *("sqrt", "cbrt", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "fabs", "hypot"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "arctan"),
)


class Entry(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands for one number."""

    def __init__(self, expression: lo.Expression) -> None:
        self.expression = expression

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        result = wrapped(getattr(ufunc, method)(*map(unwrapped, inputs), **options))
        if isinstance(out, np.ndarray):
            out[...] = result
            return out
        return result

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return wrapped(function(*map(unwrapped, args), **{k: unwrapped(v) for k, v in options.items()}))

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in _METHODS:
            raise AttributeError(name)
        return lambda *others: getattr(np, name)(self, *others)

    def conjugate(self) -> "Entry":
        return self

    def __bool__(self) -> bool:
        return bool(self.expression)

    def __float__(self) -> float:
        return float(self.expression)


def wrapped(item: Any) -> Any:
    """An expression as an Entry, or as an object array of them."""
    if not isinstance(item, lo.Expression):
        return item
    if not item.shape:
        return Entry(item)
    holder = np.empty(item.shape, dtype=object)
    for place in np.ndindex(item.shape):
        holder[place] = Entry(item[place])
    return holder


def unwrapped(item: Any) -> Any:
    """The reverse of `wrapped`. It also opens the entries of a list."""
    if isinstance(item, Entry):
        return item.expression
    if isinstance(item, list | tuple):
        return type(item)(map(unwrapped, item))
    if isinstance(item, np.ndarray) and item.dtype == object:
        return lo.stack([unwrapped(entry) for entry in item.flat]).reshape(item.shape)
    return item
