"""Sending NumPy's functions to the atoms of the same meaning."""

import functools
import inspect
import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from lipopt._errors import ModelError, ModelTypeError
from lipopt._matrices import Array
from lipopt.expr import algebra, build, pandas_support
from lipopt.expr.atoms import elementwise, linear, reductions, smooth
from lipopt.expr.build import as_expression, label
from lipopt.expr.expression import Expression

Atom = Callable[..., Any]


def _pair(a: Any, b: Any) -> Expression:
    return linear.stack(build.broadcast((as_expression(a), as_expression(b)), "a pair"))


def _comparison(compare: Atom) -> Atom:
    return lambda a, b: compare(as_expression(a), b)


UFUNCS: dict[np.ufunc, Atom] = {
    np.add: algebra.add,
    np.subtract: algebra.subtract,
    np.multiply: algebra.multiply,
    np.divide: algebra.divide,
    np.negative: algebra.negate,
    np.positive: as_expression,
    np.matmul: algebra.matmul,
    np.power: smooth.power,
    np.float_power: smooth.power,
    np.reciprocal: lambda x: 1 / x,
    np.absolute: elementwise.abs,
    np.fabs: elementwise.abs,
    np.maximum: elementwise.maximum,
    np.minimum: elementwise.minimum,
    np.hypot: lambda a, b: reductions.norm2(_pair(a, b), axis=0),
    np.logaddexp: lambda a, b: smooth.log_sum_exp(_pair(a, b), axis=0),
    np.log2: lambda x: smooth.log(x) / np.log(2),
    np.log10: lambda x: smooth.log(x) / np.log(10),
    np.exp2: lambda x: 2**x,
    np.expm1: lambda x: smooth.exp(x) - 1,
    np.cbrt: lambda x: smooth.signed_power(x, 1 / 3),
    np.less: _comparison(operator.lt),
    np.less_equal: _comparison(operator.le),
    np.greater: _comparison(operator.gt),
    np.greater_equal: _comparison(operator.ge),
    np.equal: lambda a, b: a == b if isinstance(a, Expression) else b == a,  # as Python reflects it
    np.not_equal: _comparison(operator.ne),
    **{
        getattr(np, name): getattr(smooth, name)
        for name in (
            "square",
            "sqrt",
            "exp",
            "log",
            "log1p",
            "sin",
            "cos",
            "tan",
            "sinh",
            "cosh",
            "tanh",
            "arctan",
        )
    },
}


def _reducing(atom: Atom) -> Atom:
    return lambda a, axis=None, *, keepdims=False: atom(a, axis=axis, keepdims=keepdims)


def _moving(function: Atom) -> Atom:
    """A NumPy function that only moves the entries of its first argument."""

    def atom(x: Any, *args: Any, **options: Any) -> Expression:
        if build.holds_expression([*args, *options.values()]):
            raise ModelTypeError(f"Only the first argument of np.{function.__name__} can be an expression.")
        x = as_expression(x)
        shown = label(function.__name__, x, *args, **options)
        return build.rearranged([x], lambda parts: function(parts[0], *args, **options), shown)

    return atom


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Expression:
    return elementwise.clip(a, min if a_min is None else a_min, max if a_max is None else a_max)


def _column_stack(parts: Any) -> Expression:
    arrays = map(as_expression, parts)
    return linear.hstack([part if part.ndim == 2 else part.reshape(-1, 1) for part in arrays])


def _variance(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Expression:
    squares = smooth.sum_squares(a - linear.mean(a, axis=axis, keepdims=True), axis=axis, keepdims=keepdims)
    return squares / (a.size // max(squares.size, 1) - ddof)


def _deviation(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Expression:
    return smooth.sqrt(_variance(a, axis, ddof=ddof, keepdims=keepdims))


def _range(a: Any, *, axis: Any, keepdims: bool) -> Expression:
    return reductions.max(a, axis=axis, keepdims=keepdims) - reductions.min(a, axis=axis, keepdims=keepdims)


def _polyval(p: Any, x: Any) -> Expression:
    x = as_expression(x)
    return functools.reduce(
        lambda total, c: total * x + c, as_expression(p), as_expression(np.zeros(x.shape))
    )


def _inner(a: Any, b: Any) -> Expression:
    b = as_expression(b)
    if b.ndim > 2:
        raise ModelError(f"np.inner takes up to two axes, not shape {b.shape}. Use @ for stacks of matrices.")
    return linear.dot(a, b.T)


def _triangle(function: Atom) -> Atom:
    return lambda m, k=0: elementwise.where(function(np.ones(m.shape), k), m, 0.0)


MOVERS = (
    *(np.ravel, np.squeeze, np.expand_dims, np.broadcast_to, np.atleast_1d, np.atleast_2d, np.copy),
    *(np.swapaxes, np.moveaxis, np.flip, np.roll, np.tile, np.repeat, np.take, np.diagonal, np.delete),
)

FUNCTIONS: dict[Atom, Atom] = {
    np.sum: _reducing(linear.sum),
    np.mean: _reducing(linear.mean),
    np.prod: _reducing(smooth.prod),
    np.median: _reducing(reductions.median),
    **dict.fromkeys((np.max, np.amax), _reducing(reductions.max)),
    **dict.fromkeys((np.min, np.amin), _reducing(reductions.min)),
    np.linalg.norm: lambda x, ord=None, axis=None, keepdims=False: reductions.norm(
        x, ord, axis=axis, keepdims=keepdims
    ),
    np.cumsum: lambda a, axis=None: linear.cumsum(a, axis=axis),
    np.diff: lambda a, n=1, axis=-1: linear.diff(a, n, axis=axis),
    np.reshape: lambda a, shape, order="C": linear.reshape(a, shape, order=order),
    np.stack: lambda arrays, axis=0: linear.stack(arrays, axis=axis),
    np.concatenate: lambda arrays, axis=0: linear.concatenate(arrays, axis=axis),
    np.hstack: linear.hstack,
    np.vstack: linear.vstack,
    np.column_stack: _column_stack,
    np.transpose: algebra.transpose,
    np.diag: linear.diag,
    np.trace: linear.trace,
    np.outer: linear.outer,
    np.dot: linear.dot,
    np.inner: _inner,
    np.vdot: lambda a, b: linear.reshape(a, -1) @ linear.reshape(b, -1),
    np.append: lambda arr, values, axis=None: linear.concatenate([arr, values], axis=axis),
    np.var: _variance,
    np.std: _deviation,
    np.ptp: _reducing(_range),
    np.polyval: _polyval,
    np.triu: _triangle(np.triu),
    np.tril: _triangle(np.tril),
    np.clip: _clip,
    np.where: elementwise.where,
    np.interp: elementwise.interp,
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.size: lambda a, axis=None: a.size if axis is None else a.shape[axis],
    np.zeros_like: lambda a: np.zeros(a.shape),
    np.ones_like: lambda a: np.ones(a.shape),
    **{function: _moving(function) for function in MOVERS},
}


def _no_atom(name: str) -> ModelTypeError:
    return ModelTypeError(
        f"np.{name} has no lipopt atom. Write it with the atoms that exist, or wrap your own code in "
        "lo.function or lo.smooth_atom."
    )


def call_ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    # `array += x` arrives with out=(array,). The name is rebound to the result and the array left alone.
    if "out" in options and options["out"][0] is inputs[0]:
        del options["out"]
        options.pop("axes", None)  # which `array @= x` adds
    if method != "__call__" or ufunc not in UFUNCS:
        raise _no_atom(ufunc.__name__ + ("" if method == "__call__" else f".{method}"))
    if options:
        raise ModelTypeError(f"np.{ufunc.__name__} of an expression takes no {min(options)}=. Leave it out.")
    return UFUNCS[ufunc](*inputs)


_signature = functools.cache(inspect.signature)


def call_function(function: Atom, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if function not in FUNCTIONS:
        raise _no_atom(function.__name__)
    atom = FUNCTIONS[function]
    try:
        _signature(atom).bind(*args, **options)
    except TypeError as error:
        raise ModelTypeError(f"np.{function.__name__} of an expression {error}. Leave it out.") from None
    return atom(*args, **options)


def as_object_array(x: Expression, dtype: Any) -> Array:
    """The entries of `x` as scalar expressions, for code that NumPy does not dispatch, such as `A.dot(x)`.

    Three libraries ask for an array when they should step aside, and only the caller's name tells them apart.
    """
    if dtype is not None and np.dtype(dtype) != object:
        float(x)
    caller = sys._getframe(2).f_globals.get("__name__", "")
    if caller in ("pandas.core.frame", "pandas.core.series"):
        pandas_support.enable_matmul()
        raise ModelTypeError(
            f"pandas cannot take the expression {x} here. Call .to_numpy() on the data first."
        )
    if caller.startswith("numpy.ma."):
        raise ModelTypeError(
            f"A masked array cannot take the expression {x}. Drop or fill its masked entries first, with "
            ".compressed() or .filled(), or pass it through lo.as_expression."
        )
    # An object with no axes tells SciPy's sparse matrices to let `x` do the work.
    holder = np.empty(() if caller.startswith("scipy.sparse.") else x.shape, dtype=object)
    for place in np.ndindex(holder.shape):
        holder[place] = x[place] if place else x
    return holder
