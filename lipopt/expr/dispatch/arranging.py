"""Functions that only move entries. Most are NumPy's own, run on the entries' positions."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lipopt._errors import ModelTypeError
from lipopt.expr import algebra, build
from lipopt.expr.atoms import elementwise, linear
from lipopt.expr.build import as_expression, label
from lipopt.expr.expression import Expression
from lipopt.expr.limits import check_size
from lipopt.expr.node import COMPLEX, Label

Atom = Callable[..., Any]


def _repeated_size(x: Expression, repeats: Any, axis: Any = None) -> int:
    return x.size * int(np.sum(repeats)) // max(np.size(repeats), 1)


def _taken_size(x: Expression, indices: Any, axis: Any = None, **options: Any) -> int:
    return np.size(indices) * (1 if axis is None else x.size // max(x.shape[axis], 1))


# The functions that can repeat entries, with the size of their result.
SIZES: dict[Atom, Callable[..., int]] = {
    np.tile: lambda x, reps: x.size * math.prod(np.ravel(reps).tolist()),
    np.resize: lambda x, new_shape: math.prod(np.ravel(new_shape).tolist()),
    np.repeat: _repeated_size,
    np.take: _taken_size,
}


def _moving(function: Atom) -> Atom:
    """A function that moves the entries of its first argument, into one array or a list of them."""

    def atom(x: Any, *args: Any, **options: Any) -> Any:
        if "out" in options:
            raise ModelTypeError(f"np.{function.__name__} of an expression takes no out=. Leave it out.")
        if build.holds_expression([*args, *options.values()]):
            raise ModelTypeError(f"Only the first argument of np.{function.__name__} can be an expression.")
        x = as_expression(x)
        shown = label(function.__name__, x, *args, **options)
        if function in SIZES:
            check_size(SIZES[function](x, *args, **options), shown)
        moved = function(build.positions(x), *args, **options)
        if not isinstance(moved, list | tuple):
            return build.take(x, np.asarray(moved), shown)
        whole = build.caption(shown)
        return type(moved)(build.take(x, np.asarray(m), Label("[]", (whole, i))) for i, m in enumerate(moved))

    return atom


def _each_moving(function: Atom) -> Atom:
    """A function that gives an array for each argument, made of the entries of that one."""

    def atom(*items: Any, **options: Any) -> Any:
        parts = [as_expression(item) for item in items]
        moved = function(*map(build.positions, parts), **options)
        if isinstance(moved, np.ndarray):
            return build.take(parts[0], moved, label(function.__name__, *parts))
        return tuple(build.take(x, index, label(function.__name__, x)) for x, index in zip(parts, moved))

    return atom


def _meshgrid(*items: Any, indexing: str = "xy", sparse: bool = False, copy: bool = True) -> Any:
    return _each_moving(np.meshgrid)(*items, indexing=indexing, sparse=sparse, copy=False)


def _mixing(name: str, rule: Atom, *items: Any) -> Expression:
    parts = [as_expression(item) for item in items]
    return build.rearranged(parts, lambda places: rule(*places), label(name, *parts))


def _block(arrays: Any) -> Expression:
    def leaves(item: Any) -> list[Any]:
        return [leaf for inner in item for leaf in leaves(inner)] if isinstance(item, list) else [item]

    def nested(item: Any, places: Iterator[Any]) -> Any:
        return [nested(inner, places) for inner in item] if isinstance(item, list) else next(places)

    return _mixing("block", lambda *places: np.block(nested(arrays, iter(places))), *leaves(arrays))


def _pad(array: Any, pad_width: Any, mode: Any = "constant", *, constant_values: Any = 0) -> Expression:
    if mode not in ("constant", "edge", "reflect", "symmetric", "wrap"):
        raise ModelTypeError(f"np.pad of an expression takes no mode={mode!r}. Use one that copies entries.")
    x = as_expression(array)
    shown = label("pad", x, pad_width)
    if not isinstance(pad_width, dict):
        sides = np.broadcast_to(pad_width, (x.ndim, 2)).sum(axis=1) + x.shape
        check_size(math.prod(sides.tolist()), shown)
    if mode != "constant":
        return _moving(np.pad)(x, pad_width, mode=mode)
    parts = [x, as_expression(constant_values)]
    return build.rearranged(parts, lambda p: np.pad(p[0], pad_width, constant_values=p[1]), shown)


def _compress(condition: Any, a: Any, axis: int | None = None) -> Expression:
    if build.holds_expression(condition):
        raise ModelTypeError("The condition of np.compress or np.extract must be data. Use np.where.")
    return _mixing("compress", lambda places: np.compress(condition, places, axis), a)


def _triangle(function: Atom) -> Atom:
    def atom(m: Any, k: int = 0) -> Expression:
        shown = label(function.__name__, m, k=k or None)
        check_size(m.size**2 if m.ndim == 1 else m.size, shown)
        return build.labelled(elementwise.where(function(np.ones(m.shape, dtype=bool), k), m, 0.0), shown)

    return atom


def _filled(a: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    """`np.full_like`. It is plain data, unless it is filled with an expression."""
    shape = a.shape if shape is None else shape
    if isinstance(fill_value, Expression):
        return _moving(np.broadcast_to)(fill_value if dtype is None else fill_value.astype(dtype), shape)
    return np.full(shape, fill_value, dtype or (complex if a._kind == COMPLEX else float))


def _along_axis(function: Atom, axis: int, arr: Any, *args: Any, **options: Any) -> Expression:
    x = np.moveaxis(arr, axis, -1)
    lines = linear.stack([function(line, *args, **options) for line in x.reshape(-1, x.shape[-1])])
    table, new = lines.reshape(x.shape[:-1] + lines.shape[1:]), np.arange(lines.ndim - 1)
    return np.moveaxis(table, new + x.ndim - 1, new + axis % x.ndim)  # type: ignore[type-var]


MOVERS = """
    squeeze expand_dims broadcast_to swapaxes moveaxis rollaxis matrix_transpose flip fliplr flipud rot90 roll
    tile repeat resize take take_along_axis diagonal delete split array_split hsplit vsplit dsplit unstack
"""

FUNCTIONS: dict[str, Atom] = {
    **{name: _moving(getattr(np, name)) for name in MOVERS.split() if hasattr(np, name)},
    **{f"fft.{name}": _moving(getattr(np.fft, name)) for name in ("fftshift", "ifftshift")},
    **{f"linalg.{name}": _moving(getattr(np.linalg, name)) for name in ("diagonal", "matrix_transpose")},
    "lib.stride_tricks.sliding_window_view": _moving(np.lib.stride_tricks.sliding_window_view),
    **{
        name: _each_moving(getattr(np, name))
        for name in ("atleast_1d", "atleast_2d", "atleast_3d", "broadcast_arrays")
    },
    "meshgrid": _meshgrid,
    "copy": lambda a, order="K", subok=False: a,
    "ravel": lambda a, order="C": linear.reshape(a, -1, order=order),
    "reshape": lambda a, shape, order="C", *, copy=None: linear.reshape(a, shape, order=order),
    "transpose": algebra.transpose,
    "stack": lambda arrays, axis=0: linear.stack(arrays, axis=axis),
    "concatenate": lambda arrays, axis=0: linear.concatenate(arrays, axis=axis),
    "append": lambda arr, values, axis=None: linear.concatenate([arr, values], axis=axis),
    "hstack": linear.hstack,
    "vstack": linear.vstack,
    "dstack": lambda parts: linear.joined(np.dstack, parts),
    "column_stack": lambda parts: linear.joined(np.column_stack, parts),
    "block": _block,
    "pad": _pad,
    "insert": lambda arr, obj, values, axis=None: _mixing(
        "insert", lambda a, b: np.insert(a, obj, b, axis), arr, values
    ),
    "choose": lambda a, choices, *, mode="raise": _mixing(
        "choose", lambda *p: np.choose(a, p, mode=mode), *choices
    ),
    "compress": _compress,
    "extract": lambda condition, arr: _compress(np.ravel(condition), arr),
    "diag": linear.diag,
    "diagflat": lambda v, k=0: linear.diag(linear.reshape(v, -1), k),
    "triu": _triangle(np.triu),
    "tril": _triangle(np.tril),
    "apply_along_axis": _along_axis,
    "shape": lambda a: a.shape,
    "ndim": lambda a: a.ndim,
    "size": lambda a, axis=None: np.size(np.broadcast_to(0, a.shape), axis),
    "full_like": _filled,
    **dict.fromkeys(
        ("zeros_like", "empty_like"), lambda a, dtype=None, shape=None: _filled(a, 0, dtype, shape)
    ),
    "ones_like": lambda a, dtype=None, shape=None: _filled(a, 1, dtype, shape),
}
