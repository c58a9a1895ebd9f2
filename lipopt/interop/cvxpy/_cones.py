"""The exponential and power cones, as inequalities with bounded slopes.

As they are usually written, these cones have infinite slopes on their edges, where steps often land. So each
is written by its tangent planes: a point is inside if it is on the right side of the plane that it breaks
most. That plane has a closed form in either half of the cone, and the worst break is a convex function whose
gradient is the plane's own coefficients. Nothing is approximated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import lipopt as lo

# Ratios are held within e ** ±REACH. Beyond that, a plane is the edge's own to far less than a rounding.
REACH = 70.0
TINY = np.exp(-REACH)
# At the apex every plane is tied, and the formulas give only two of them. The planes at these logarithms of
# the ratio are added as linear constraints, so that an answer there finds its multipliers.
APEX_PLANES = (-3.0, -1.5, 0.0, 1.5, 3.0)


@dataclass(frozen=True)
class _Clip:
    low: float
    high: float

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return np.clip(z, self.low, self.high)

    def slope(self, z: np.ndarray) -> np.ndarray:
        return (self.low < z) & (z < self.high)


def _holding(low: float, high: float) -> Callable[[lo.Expression], lo.Expression]:
    """`clip`, for the choice of a plane. The break is stationary in that choice, so it makes no kink."""
    return lo.smooth_atom("held", _Clip(low, high), _Clip(low, high).slope, np.zeros_like)


def _unchanged(z: np.ndarray) -> np.ndarray:
    return z


_positive, _up_to_one = _holding(TINY, np.inf), _holding(TINY, 1.0)
_below_zero, _above_zero = _holding(-REACH, 0.0), _holding(0.0, REACH)
# The formula of a worst break does not show that it is convex, so this tells the solver's proof.
_convex = lo.smooth_atom("convex", _unchanged, np.ones_like, np.zeros_like)


def exponential(x: lo.Expression, y: lo.Expression, z: lo.Expression) -> list[lo.Constraint]:
    """y exp(x / y) <= z, given y >= 0. Plane r touches it where x / y = log(z / y) = r."""

    def plane(r: Any) -> lo.Expression:
        return x + (1 - r) * y - np.exp(-r) * z

    below = _below_zero(x / _positive(y))
    above = _above_zero(lo.log(_positive(z)) - lo.log(_positive(y)))
    return [
        _convex(lo.exp(below) * (x + (1 - below) * y))
        <= z,  # the plane, scaled to keep its coefficients small
        _convex(plane(above)) <= 0,
        *(plane(r) <= 0 for r in APEX_PLANES),
    ]


def _half_of_mean(mean: lo.Expression, x: lo.Expression, y: lo.Expression, a: Any) -> lo.Constraint:
    """The planes that touch mean = x**a y**(1 - a) where x <= y, by the ratio mean / y there."""
    ratio = _up_to_one(mean / _positive(y))
    return _convex(ratio ** (1 / a - 1) * (mean - (1 - a) * ratio * y)) <= a * x


def _mean(mean: lo.Expression, x: lo.Expression, y: lo.Expression, a: Any) -> list[lo.Constraint]:
    """mean <= x**a y**(1 - a), given that all three are at least zero."""
    return [
        _half_of_mean(mean, x, y, a),
        _half_of_mean(mean, y, x, 1 - a),
        *(mean <= a * np.exp((a - 1) * r) * x + (1 - a) * np.exp(a * r) * y for r in APEX_PLANES),
    ]


def power(bases: lo.Expression, z: lo.Expression, weights: Any) -> list[lo.Constraint]:
    """|z| <= the product down each column of bases ** weights, given bases >= 0.

    The rows are paired off, and each pair gives way to a variable that lies below its mean.
    """
    constraints = []
    while (pairs := len(bases) // 2) > 0:
        first, second, rest = slice(pairs), slice(pairs, 2 * pairs), slice(2 * pairs, None)
        means = lo.Variable((pairs, z.size), name="mean", nonneg=True)
        totals = weights[first] + weights[second]
        constraints += _mean(means, bases[first], bases[second], weights[first] / totals)
        bases, weights = lo.concatenate([bases[rest], means]), lo.concatenate([weights[rest], totals])
    return [*constraints, z <= bases[0], -z <= bases[0]]
