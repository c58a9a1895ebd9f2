"""Whether any feasible direction descends from a point that the direction QP calls stationary.

That QP holds the concave kinks on their active pieces, so it has seen only some of the tied branches.
"""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array
from lipopt.local.lagrangian import Multipliers
from lipopt.local.model import LocalModel
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.polyhedron import StepLimits
from lipopt.solvers.verdict import escape
from lipopt.solvers.verdict.branches import branches_of, decide
from lipopt.solvers.verdict.ties import shortfalls, ties_of

# Kinks within the first of these shares of a natural step count as tied. If that gives a direction that does
# not descend, some were only near, and the second is used.
TIED = (1e-7, 1e-11)


class Stationary(NamedTuple):
    """A point that the QP cannot improve, and what the QP found there. Arrays are for a step in units."""

    point: Point
    model: LocalModel
    limits: StepLimits
    multipliers: Multipliers
    sizes: Array  # of the terms in the gradient of the Lagrangian
    residual: float  # the sum of the sizes of its entries
    distances: Array
    noise: float


class Finding(NamedTuple):
    decided: bool  # no direction descends
    better: Point | None = None


def find_descent(evaluator: Evaluator, at: Stationary) -> Finding:
    model, point, seed = at.model, evaluator.weigh(at.point), evaluator.seed
    if not model.count:
        return Finding(True)
    force = float(at.sizes.max() if point.feasible else np.abs(point.gradient * model.units).max())
    for share in TIED:
        radius = share * float(at.distances.max())
        ties = ties_of(model, at.multipliers, radius)
        failing = shortfalls(model, at.multipliers, ties, force)
        if not failing.any():
            return Finding(not ties.unlisted)
        branches = branches_of(model, seed, at.limits, ties, radius, point.feasible)
        decided, direction = decide(branches, failing, force, at.residual, evaluator.seconds_left())
        if direction is None:
            return Finding(decided and not ties.unlisted and not ties.rounds.any())
        first = 10 * radius / (float(np.abs(direction).max()) or 1.0)
        if (better := escape.along(evaluator, point, direction * model.units, first, at.noise)) is not None:
            return Finding(False, better)
    return Finding(False)
