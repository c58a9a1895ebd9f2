"""Differences, integrals, convolutions, Fourier transforms and polynomials."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from lipopt._errors import ModelError
from lipopt.expr import build
from lipopt.expr.atoms import linear, order
from lipopt.expr.build import as_expression, label, labelled
from lipopt.expr.data import to_array
from lipopt.expr.expression import Expression
from lipopt.expr.limits import check_size
from lipopt.expr.node import COMPLEX

Atom = Callable[..., Any]


def _times_along(matrix: Any, x: Expression, axis: int) -> Expression:
    """Multiply each line of `x` along `axis` by a matrix of data."""
    if x.ndim == 1:
        return as_expression(matrix) @ x
    index, shape = build.columns(x, axis, False)
    product = as_expression(matrix) @ build.take(x, index)
    return build.take(product, np.moveaxis(build.positions(product).reshape(len(product), *shape), 0, axis))


def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Expression:
    parts = [as_expression(part) for part in ((prepend, a, append) if n else (a,)) if part is not None]
    if len(parts) > 1:
        rim = build.columns(as_expression(a), axis, True)[1]
        a = linear.concatenate([part if part.ndim else build.spread(part, rim) for part in parts], axis=axis)
    return linear.diff(a, n, axis=axis)


def _ediff1d(ary: Any, to_end: Any = None, to_begin: Any = None) -> Expression:
    parts = (to_begin, linear.diff(linear.reshape(ary, -1)), to_end)
    return linear.concatenate([part for part in parts if part is not None], axis=None)


def _stencil(length: int, spacing: Any, edge_order: Any) -> Any:
    """The matrix of `np.gradient`. A row reads three neighbours at most, so three probes show all rows."""
    each = np.arange(length)
    answers = np.gradient(1.0 * (each[:, None] % 3 == np.arange(3)), spacing, axis=0, edge_order=edge_order)
    columns = np.clip(each - 1, 0, max(length - 3, 0))[:, None] + np.arange(min(length, 3))
    rows = np.broadcast_to(each[:, None], columns.shape)
    return sparse.csr_array(
        (answers[rows, columns % 3].ravel(), (rows.ravel(), columns.ravel())), (length, length)
    )


def _gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: int = 1) -> Any:
    f = as_expression(f)
    axes = build.axes_of(f, axis)
    results = []
    for each, spacing in zip(
        axes, spacings if len(spacings) > 1 else (spacings or (1.0,)) * len(axes), strict=True
    ):
        step = as_expression(spacing)
        if step.ndim and (step.variables() or step.parameters()):
            raise ModelError(f"The coordinates of np.gradient must be data, not {step}. Use np.diff.")
        slope = _times_along(_stencil(f.shape[each], step.value if step.ndim else 1.0, edge_order), f, each)
        results.append(labelled(slope if step.ndim else slope / step, label("gradient", f, axis=each)))
    return results[0] if len(results) == 1 else tuple(results)


def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Expression:
    y = as_expression(y)
    if x is not None:
        x = as_expression(x)
        if x.ndim == 1:
            x = x.reshape([-1 if each == axis % y.ndim else 1 for each in range(y.ndim)])
        dx = linear.diff(x, axis=axis)
    before = (slice(None),) * build.axes_of(y, axis)[0]
    heights = (y[(*before, slice(1, None))] + y[(*before, slice(None, -1))]) / 2
    return labelled(linear.sum(heights * dx, axis=axis), label("trapezoid", y, *[x] * (x is not None)))


def _vector(item: Any) -> Expression:
    x = as_expression(item)
    if x.ndim > 1 or not x.size:
        raise ModelError(f"This needs a vector with at least one entry, but {x} has shape {x.shape}.")
    return build.reshaped(x, (x.size,))


def _convolve(a: Any, v: Any, mode: str = "full") -> Expression:
    """Windows of the longer operand, times the shorter."""
    a, v = _vector(a), _vector(v)
    long, short = (a, v) if a.size >= v.size else (v, a)
    rim, shown = short.size - 1, label("convolve", a, v, mode=mode != "full" and mode)
    spans = {"full": (0, long.size + rim), "same": (rim // 2, long.size), "valid": (rim, long.size - rim)}
    if mode not in spans:
        raise ModelError(f'The mode of a convolution is "full", "same" or "valid", not {mode!r}.')
    first, count = spans[mode]
    check_size(count * short.size, shown, "products")
    padded = linear.concatenate([np.zeros(rim), long, np.zeros(rim)])
    windows = build.take(padded, first + np.arange(count)[:, None] + np.arange(short.size))
    return labelled(windows @ short[::-1], shown)


def _correlate(a: Any, v: Any, mode: str = "valid") -> Expression:
    a, v = _vector(a), _vector(v).conj()
    result = _convolve(a, v[::-1], mode) if a.size >= v.size else _convolve(v, a[::-1], mode)[::-1]
    return labelled(result, label("correlate", a, v, mode=mode != "valid" and mode))


def _transform(function: Atom) -> Atom:
    """A Fourier transform, as a product with its matrix. One with real results has a matrix for each part."""

    def atom(a: Any, n: int | None = None, axis: int = -1, norm: str | None = None) -> Expression:
        takes_real, shown = (
            function in (np.fft.rfft, np.fft.ihfft),
            label(function.__name__, a, n=n, axis=axis != -1 and axis, norm=norm),
        )
        a = build.real_only(a, f"np.fft.{function.__name__}") if takes_real else a
        length = a.shape[axis]
        check_size(length * max(length, n or 0), shown, "entries of its matrix")
        matrix = function(np.eye(length), n, 0, norm)
        if np.iscomplexobj(matrix) or a._kind != COMPLEX:
            return labelled(_times_along(matrix, a, axis), shown)
        turned = function(1j * np.eye(length), n, 0, norm)
        return labelled(_times_along(matrix, a.real, axis) + _times_along(turned, a.imag, axis), shown)

    return atom


def _transform_over(last: Atom, others: Atom, default_axes: Any) -> Atom:
    """A transform along several axes, the last of which may hold real numbers on one side."""

    def atom(a: Any, s: Any = None, axes: Any = default_axes, norm: str | None = None) -> Expression:
        axes = range(-(a.ndim if s is None else len(s)), 0) if axes is None else axes
        lengths = (
            [None] * len(axes)
            if s is None
            else [a.shape[i] if n == -1 else n for n, i in zip(s, axes, strict=True)]
        )
        steps = list(zip([others] * (len(axes) - 1) + [last], lengths, axes))
        for function, n, axis in steps if last is np.fft.irfft else steps[::-1]:
            a = _transform(function)(a, n, axis, norm)
        return a

    return atom


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True, *, axis: int = 0) -> Expression:
    start, stop = build.broadcast((as_expression(start), as_expression(stop)), "linspace")
    share = np.linspace(0, 1, num, endpoint).reshape(-1, *[1] * start.ndim)
    points = np.moveaxis((1 - share) * start[None] + share * stop[None], 0, axis)
    return labelled(points, label("linspace", start, stop, num))


def _logspace(
    start: Any, stop: Any, num: int = 50, endpoint: bool = True, base: float = 10.0, *, axis: int = 0
) -> Expression:
    return float(base) ** _linspace(start, stop, num, endpoint, axis=axis)


def _polyval(p: Any, x: Any) -> Expression:
    x = as_expression(x)
    return functools.reduce(
        lambda total, c: total * x + c, as_expression(p), as_expression(np.zeros(x.shape))
    )


def _polyadd(a: Any, b: Any) -> Expression:
    a, b = _vector(a), _vector(b)
    return linear.hstack([np.zeros(max(b.size - a.size, 0)), a]) + linear.hstack(
        [np.zeros(max(a.size - b.size, 0)), b]
    )


def _polyder(p: Any, m: int = 1) -> Expression:
    return functools.reduce(lambda q, _: q[:-1] * np.arange(q.size - 1, 0, -1), range(m), p)


def _polyint(p: Any, m: int = 1) -> Expression:
    return functools.reduce(lambda q, _: linear.hstack([q / np.arange(q.size, 0, -1), 0.0]), range(m), p)


def _polyfit(x: Any, y: Any, deg: int) -> Expression:
    if build.holds_expression(x):
        raise ModelError(f"The points x of np.polyfit must be data, not {x}. Use np.linalg.solve.")
    powers = np.vander(to_array(x, "x"), deg + 1)
    lengths = np.linalg.norm(powers, axis=0)
    return np.linalg.pinv(powers / lengths, len(powers) * np.finfo(float).eps) / lengths[:, None] @ y


def _vander(x: Any, N: int | None = None, increasing: bool = False) -> Expression:
    x = _vector(x)
    count = x.size if N is None else N
    check_size(x.size * count, shown := label("vander", x, N=N))
    factors = linear.hstack([np.ones((x.size, 1)), build.spread(x[:, None], (x.size, max(count - 1, 0)))])
    return labelled(order.cumprod(factors, axis=1)[:, :count][:, :: 1 if increasing else -1], shown)


FUNCTIONS: dict[str, Atom] = {
    "diff": _diff,
    "ediff1d": _ediff1d,
    "gradient": _gradient,
    "trapezoid": _trapezoid,
    "convolve": _convolve,
    "correlate": _correlate,
    "linspace": _linspace,
    "logspace": _logspace,
    "polyval": _polyval,
    "polyadd": _polyadd,
    "polysub": lambda a, b: _polyadd(a, -as_expression(b)),
    "polymul": lambda a, b: _convolve(a, b),
    "polyder": _polyder,
    "polyint": _polyint,
    "polyfit": _polyfit,
    "vander": _vander,
    **{
        f"fft.{name}": _transform(getattr(np.fft, name))
        for name in ("fft", "ifft", "rfft", "irfft", "hfft", "ihfft")
    },
    **{
        f"fft.{name}{count}": _transform_over(
            getattr(np.fft, name), getattr(np.fft, name.replace("r", "")), axes
        )
        for name in ("fft", "ifft", "rfft", "irfft")
        for count, axes in (("2", (-2, -1)), ("n", None))
    },
}
