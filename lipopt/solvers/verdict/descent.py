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
from lipopt.solvers.verdict.ties import Ties, shortfalls, ties_of

# Kinks within these shares of a natural step count as tied. The first finds descent from a corner close by,
# and the second decides. If it gives a direction that does not descend, some were only near, and the third
# does.
TIED = (1e-5, 1e-8, 1e-11)


class Stationary(NamedTuple):
    """A point that the QP cannot improve, and what the QP found there. Arrays are for a step in units."""

    point: Point
    offset: float  # how far it lies from the point of the model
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
    finding, seen, limits = Finding(not at.model.count), -1, at.limits
    force = float((at.sizes if at.point.feasible else np.abs(at.model.basis.slopes(at.point.gradient))).max())
    for share in TIED if at.model.count else ():
        radius = share * float(at.distances.max()) + 2 * at.offset
        ties = ties_of(at.model, at.multipliers, radius, force)
        near = limits.slack <= radius, limits.lower >= -radius, limits.upper <= radius
        if seen != (seen := sum(map(np.count_nonzero, (ties.pieces, ties.rounds, *near))) + ties.unlisted):
            finding = _among(evaluator, at, ties, radius, force)
        if finding.better is not None or (finding.decided and share < TIED[0]):
            break
    return finding


def _among(evaluator: Evaluator, at: Stationary, ties: Ties, radius: float, force: float) -> Finding:
    model, point = at.model, evaluator.weigh(at.point)
    if not (failing := shortfalls(model, at.multipliers, ties, force)).any():
        return Finding(not ties.unlisted)
    branches = branches_of(model, evaluator.seed, at.limits, ties, radius, point.feasible)
    decided, direction = decide(branches, failing, force, at.residual, evaluator.seconds_left)
    if direction is None:
        return Finding(decided and not ties.unlisted and not ties.rounds.any())
    d = model.basis.step(direction / (np.abs(direction).max() or 1.0))
    return Finding(False, escape.along(evaluator, point, d, radius, float(at.distances.max()), at.noise))
