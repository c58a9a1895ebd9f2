"""Whether the answer to a direction QP shows that its point is stationary.

The multipliers combine the pieces' gradients and the constraints' normals into a vector v. Three things must
hold, each measured against the model's own scales: the QP finds nothing to gain, v is short, and the damping
is too weak to be the reason why.
"""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array
from lipopt.local.lagrangian import Balance
from lipopt.solvers.polyhedron import Polyhedron
from lipopt.solvers.scales import Scales
from lipopt.solvers.structured.subproblem import Plan

# The gain that still counts as nothing, as a share of tol * |f|. It leaves room for slow final convergence.
SAFETY = 0.1
# Where f goes to zero, |f| counts as at least this share of its variation at the start, or as 1 if less.
LEAST_VALUE = 1e-4
ROUNDINGS = 4
# v is short at sqrt(tol) times this, of the slopes nearby. Near a smooth minimum f is right to |v|².
SHORT = 0.01
# When no step helps any more, evidence that is this many times weaker is accepted.
LENIENCY = 100.0


class Multipliers(NamedTuple):
    linear: Array
    nonlinear: Array


class Evidence(NamedTuple):
    """Each of the three ratios is at most 1 where its test is passed."""

    gain: float
    length: float
    damping: float
    stationarity: float
    multipliers: Multipliers

    @property
    def doubt(self) -> float:
        return max(self.gain, self.length, self.damping)


def negligible(tol: float, merit: float, variation: float, noise: float) -> float:
    """The largest change of the merit that counts as none."""
    return SAFETY * tol * (abs(merit) + min(1.0, LEAST_VALUE * variation)) + ROUNDINGS * noise


def weigh_evidence(
    plan: Plan,
    balance: Balance,
    duals: Array,
    polyhedron: Polyhedron,
    scales: Scales,
    x: Array,
    damping: float,
    tol: float,
    small: float,
) -> Evidence:
    equal, below = plan.weights.equal[: polyhedron.equal_limits.size], plan.weights.below
    v, sizes = balance.subgradient, balance.sizes
    for weights, rows in ((equal, polyhedron.equal_rows), (below, polyhedron.rows)):
        if weights.size:
            v, sizes = v + weights @ rows, sizes + np.abs(weights) @ abs(rows)
    linear = np.zeros(polyhedron.limit.size)
    linear[polyhedron.is_equal], linear[~polyhedron.is_equal] = equal, below[: linear.size - equal.size]
    reference = np.maximum(sizes, scales.slopes) * scales.units
    reference = np.maximum(reference, np.median(reference) or reference.max() or scales.slope)
    # The part of v that only the damping holds back, beyond what rounding in its terms could explain.
    held = np.maximum(np.abs(damping * plan.d[: x.size]) / scales.units**2 - SAFETY * tol * sizes, 0.0)
    return Evidence(
        max(plan.decrease, plan.slack) / small,
        float((np.abs(v) * scales.units / reference).max()) / (SHORT * np.sqrt(tol)),
        float(held @ scales.distances(x)) / small,
        float(np.linalg.norm(v)),
        Multipliers(linear, duals),
    )
