"""Formulas for the functions of SciPy and scikit-learn that turn up inside objectives.

They are known by name, so that nothing need be imported to find them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import lipopt as lo
from lipopt.interop.scipy._tracing.arrays import Array, call, holds_stand_in, stacked, unwrapped
from lipopt.interop.scipy._tracing.session import Untraceable

Rule = Callable[..., Any]


def _minkowski(apart: Any, axis: int, p: float = 2) -> Any:
    return np.linalg.norm(apart, p, axis=axis)


_METRICS: dict[str, Rule] = {
    "euclidean": lambda apart, axis: np.linalg.norm(apart, axis=axis),
    "sqeuclidean": lambda apart, axis: np.sum(apart**2, axis=axis),
    "cityblock": lambda apart, axis: np.sum(abs(apart), axis=axis),
    "chebyshev": lambda apart, axis: np.max(abs(apart), axis=axis),
    "minkowski": _minkowski,
}


def _distance(apart: Any, metric: Any = "euclidean", *args: Any, **options: Any) -> Any:
    if metric not in _METRICS:
        raise Untraceable(f"The metrics that lipopt follows are {', '.join(_METRICS)}. Write this one out.")
    return _METRICS[metric](apart, apart.ndim - 1, *args, **options)


def _points(item: Any) -> Any:
    return Array(unwrapped(stacked(item))) if holds_stand_in(item) else np.asarray(item)


def _cdist(XA: Any, XB: Any, *args: Any, **options: Any) -> Any:
    return _distance(_points(XA)[:, None] - _points(XB)[None], *args, **options)


def _pdist(X: Any, *args: Any, **options: Any) -> Any:
    first, second = np.triu_indices(len(X := _points(X)), 1)
    return _distance(X[first] - X[second], *args, **options)


def between(metric: str, u: Any, v: Any, *args: Any, **options: Any) -> Any:
    return _distance(_points(u) - _points(v), metric, *args, **options)


def _squareform(distances: Any) -> Any:
    from scipy.spatial.distance import squareform

    places = squareform(np.arange(1, len(distances) + 1))
    return np.concatenate([[0.0], distances])[places]


def _log_sum_exp(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    return call(lo.log_sum_exp, stacked(a), axis=axis, keepdims=keepdims)


def _broken_line(curve: Any, x: Any) -> Any:
    knots, heights, x = curve.x, curve.y, _points(x)
    inside = np.interp(x, knots, heights)
    if not isinstance(curve.fill_value, str):
        return inside
    first, last = (np.diff(heights) / np.diff(knots))[[0, -1]]
    return inside + first * np.minimum(x - knots[0], 0) + last * np.maximum(x - knots[-1], 0)


def _spline(curve: Any, x: Any) -> Any:
    return call(lo.smooth_atom("spline", curve, partial(curve, nu=1), partial(curve, nu=2)), _points(x))


def _response(b: Any, a: Any = 1, *args: Any, fs: float = 2 * np.pi, **options: Any) -> Any:
    from scipy.signal import freqz

    frequencies = freqz(1, 1, *args, fs=fs, **options)[0]

    def transform(taps: Any) -> Any:
        taps = _points(taps).ravel()
        return np.exp(-2j * np.pi / fs * np.outer(frequencies, np.arange(len(taps)))) @ taps

    return frequencies, transform(b) / transform(a)


def _filtered(b: Any, a: Any, x: Any) -> Any:
    b, a, x = (_points(part).ravel() for part in (b, a, x))
    outputs, feedback = list(np.convolve(x, b)[: len(x)] / a[0]), list(a[1:] / a[0])
    for t in range(len(outputs)):
        for lag, weight in enumerate(feedback[:t], 1):
            outputs[t] = outputs[t] - weight * outputs[t - lag]
    return stacked(outputs)


def _normal(name: str, x: Any, loc: Any = 0, scale: Any = 1) -> Any:
    from scipy.special import ndtr

    score = (_points(x) - loc) / scale
    if name == "cdf":
        return ndtr(score)
    logarithm = -(score**2) / 2 - np.log(scale * np.sqrt(2 * np.pi))
    return logarithm if name == "logpdf" else np.exp(logarithm)


_LINEAR_ALGEBRA = ("norm", "solve", "inv", "eigvalsh", "svdvals")
_FUNCTIONS: dict[str, Rule] = {
    "cdist": _cdist,
    "pdist": _pdist,
    "squareform": _squareform,
    "distance_matrix": lambda x, y, p=2: _cdist(x, y, "minkowski", p),
    "logsumexp": _log_sum_exp,
    "softmax": lambda x, axis=None: np.exp(x - _log_sum_exp(x, axis, keepdims=True)),
    "mean_absolute_error": lambda y_true, y_pred: abs(_points(y_true) - _points(y_pred)).mean(),
    "mean_squared_error": lambda y_true, y_pred: ((_points(y_true) - _points(y_pred)) ** 2).mean(),
    "freqz": _response,
    "lfilter": _filtered,
    "trapezoid": partial(call, np.trapezoid),
    **{metric: partial(between, metric) for metric in _METRICS},
    **{name: partial(call, getattr(np.linalg, name)) for name in _LINEAR_ALGEBRA},
}
_SPLINES = ("CubicSpline", "CubicHermiteSpline", "PchipInterpolator", "Akima1DInterpolator")


def rule_for(function: Any) -> Rule | None:
    if not (getattr(function, "__module__", None) or "").startswith(("scipy.", "sklearn.")):
        return None
    name, kind = getattr(function, "__name__", ""), type(function).__name__
    if kind == "interp1d" and getattr(function, "_kind", None) == "linear":
        return partial(_broken_line, function)
    if kind in _SPLINES:
        return partial(_spline, function)
    if (owner := getattr(function, "__self__", None)) is not None:
        is_normal = type(owner).__name__ == "norm_gen" and name in ("pdf", "logpdf", "cdf")
        return partial(_normal, name) if is_normal else None
    return _FUNCTIONS.get(name)
