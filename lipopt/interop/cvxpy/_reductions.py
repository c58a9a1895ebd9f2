"""Rules for the atoms that reduce or scan an axis."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

import lipopt as lo
from lipopt.interop.cvxpy._affine import flat

ALONG_AXIS: dict[str, Callable[..., lo.Expression]] = {
    **{name: getattr(lo, name) for name in ("max", "min", "norm1", "norm_inf", "log_sum_exp")},
    **{name: getattr(lo, name) for name in ("cummax", "cumprod")},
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
    padded = lo.hstack([flat(weights), np.zeros(node.args[0].size - node.args[1].size)])
    return lo.sort(padded) @ lo.sort(flat(x))


def weighted_entries(node: Any, x: lo.Expression) -> lo.Expression:
    """A column for each geometric mean, of its entries that have a weight. They are the atom's domain."""
    (domain,) = node.copy([cp.Constant(np.arange(x.size).reshape(x.shape))]).domain
    return flat(x)[np.reshape(-domain.expr.value, (len(node.w), -1)).astype(int)]


def _geo_mean(node: Any, x: lo.Expression) -> lo.Expression:
    powers = weighted_entries(node, x) ** np.array(node.w, dtype=float)[:, None]
    return lo.reshape(lo.prod(powers, axis=0), node.shape, order="F")


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(ALONG_AXIS, lambda node, x: ALONG_AXIS[type(node).__name__](x, axis=_axis(node))),
    **dict.fromkeys(("Pnorm", "PnormApprox"), _pnorm),
    **dict.fromkeys(("GeoMean", "GeoMeanApprox"), _geo_mean),
    "sum_largest": _sum_largest,
    "dotsort": _dotsort,
    "quad_over_lin": lambda node, x, y: lo.sum_squares(x, axis=_axis(node)) / lo.reshape(y, ()),
    "dist_ratio": lambda node, x, a, b: lo.norm2(lo.as_expression(x) - a) / lo.norm2(lo.as_expression(x) - b),
}
