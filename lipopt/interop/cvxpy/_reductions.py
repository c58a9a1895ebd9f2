"""Rules for the atoms that reduce or scan an axis."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

import lipopt as lo
from lipopt.interop.cvxpy._affine import flat
from lipopt.interop.cvxpy._leaves import dense

ALONG_AXIS: dict[str, Callable[..., lo.Expression]] = {
    **{name: getattr(lo, name) for name in ("max", "min", "norm1", "norm_inf", "log_sum_exp")},
    "Prod": lo.prod,
}


def _axis(node: Any) -> Any:
    """CVXPY lets a scalar have an axis 0."""
    return node.axis if node.args[0].ndim else None


def _pnorm(node: Any, x: lo.Expression) -> lo.Expression:
    """With the rational `node.p`, which is what both CVXPY's value and its solvers use."""
    p = float(node.p)
    if p == 2:
        return lo.norm2(x, axis=_axis(node))
    return lo.norm(flat(x), p) if p >= 1 else lo.sum(x**p) ** (1 / p)


def _sum_largest(node: Any, x: lo.Expression) -> lo.Expression:
    """A count that is not whole lies on the line between its whole neighbours."""
    whole, share = divmod(min(node.k, x.size // node.size), 1)
    counts = ((whole, 1 - share), (whole + 1, share))
    terms = [w * lo.sum_largest(x, int(k), axis=_axis(node)) for k, w in counts if k and w]
    return sum(terms[1:], terms[0])


def _dotsort(node: Any, x: Any, weights: Any) -> lo.Expression:
    """Each drop from one sorted weight to the next multiplies a sum of the largest entries."""
    size = node.args[0].size
    padding = np.zeros(size - node.args[1].size)
    if isinstance(weights, lo.Expression):
        padded = lo.hstack([flat(weights), padding])
        levels = lo.diff(lo.hstack([0.0, *(lo.sum_largest(padded, k + 1) for k in range(size))]))
        drops, used = -lo.diff(lo.hstack([levels, 0.0])), np.arange(size)
    else:
        ascending = np.sort(np.append(dense(weights), padding))
        steps = -np.diff(ascending[::-1], append=0.0)
        drops, used = lo.as_expression(steps), np.union1d(np.flatnonzero(steps), [size - 1])
    return drops[used] @ lo.hstack([lo.sum_largest(x, k + 1) for k in used])


def _scan(combine: Callable[[Any, Any], lo.Expression], node: Any, x: Any) -> lo.Expression:
    """Running results. Each pass doubles their reach, so the depth is logarithmic."""
    axis = _axis(node)
    x = flat(x) if axis is None else np.swapaxes(x, 0, axis)
    for reach in (2**power for power in range((len(x) - 1).bit_length())):
        x = lo.concatenate([x[:reach], combine(x[reach:], x[:-reach])])
    return x if axis is None else np.swapaxes(x, 0, axis)


def weighted_entries(node: Any, x: lo.Expression) -> lo.Expression:
    """A column for each geometric mean, of its entries that have a weight. CVXPY counts in Fortran order."""
    axes = range(x.ndim) if node.axis is None else np.atleast_1d(node.axis).tolist()
    places = np.moveaxis(np.arange(x.size).reshape(x.shape), axes, range(len(axes)))
    columns = places.reshape((math.prod(places.shape[: len(axes)]), -1), order="F")
    return flat(x)[columns[node._keep]]


def _geo_mean(node: Any, x: lo.Expression) -> lo.Expression:
    powers = weighted_entries(node, x) ** np.array(node.w, dtype=float)[:, None]
    return lo.reshape(lo.prod(powers, axis=0), node.shape, order="F")


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(ALONG_AXIS, lambda node, x: ALONG_AXIS[type(node).__name__](x, axis=_axis(node))),
    **dict.fromkeys(("Pnorm", "PnormApprox"), _pnorm),
    **dict.fromkeys(("GeoMean", "GeoMeanApprox"), _geo_mean),
    "sum_largest": _sum_largest,
    "dotsort": _dotsort,
    "cummax": lambda node, x: _scan(lo.maximum, node, x),
    "cumprod": lambda node, x: _scan(operator.mul, node, x),
    "quad_over_lin": lambda node, x, y: lo.sum_squares(x, axis=_axis(node)) / lo.reshape(y, ()),
    "dist_ratio": lambda node, x, a, b: lo.norm2(lo.as_expression(x) - a) / lo.norm2(lo.as_expression(x) - b),
}
