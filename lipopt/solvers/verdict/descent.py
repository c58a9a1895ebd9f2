"""Whether any feasible direction descends from a point that the direction QP calls stationary.

That QP holds the concave kinks on their active pieces, so it has seen only some of the tied branches.
"""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import anywhere, largest
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.merit import Merit
from lipopt.solvers.subproblem.solved import Solved
from lipopt.solvers.subproblem.stopping import lagrangian_gradient
from lipopt.solvers.verdict import escape
from lipopt.solvers.verdict.branches import branches_of, decide
from lipopt.solvers.verdict.ties import Ties, shortfalls, ties_of

# Kinks within these shares of the distances count as tied. The first finds descent from a corner close by,
# and the second decides. If its direction does not descend, some were only near, and the third decides.
TIED = (1e-5, 1e-8, 1e-11)


class Descent(NamedTuple):
    is_decided: bool  # no direction descends
    better: Point | None = None


def find_descent(evaluator: Evaluator, merit: Merit, solved: Solved, point: Point) -> Descent:
    """`point` is that of the `solved` QP, or the end of its step."""
    model, limits = solved.problem.model, solved.problem.limits
    if not model.count:
        return Descent(True)
    moved = model.basis.coordinates(point.x - solved.point.x)
    slopes = solved.tolerances.sizes
    if not point.feasible:
        slopes = np.abs(model.basis.slopes(point.gradient(merit.seed)))
    found, seen, force = Descent(False), -1, float(largest(slopes))
    for share in TIED:
        radius = share * largest(solved.tolerances.distances) + 2 * (moved @ moved) ** 0.5
        ties = ties_of(model, solved.solution.duals.kinks, radius, force)
        near = limits.slack <= radius, limits.lower >= -radius, limits.upper <= radius
        count = int(np.count_nonzero(np.concatenate([ties.pieces, ties.rounds, *near]))) + ties.unlisted
        if count != seen:  # or else this radius has the ties of the last
            found, seen = _among(evaluator, merit, solved, point, ties, radius, force), count
        if found.better is not None or (found.is_decided and share < TIED[0]):
            break
    return found


def _among(
    evaluator: Evaluator, merit: Merit, solved: Solved, point: Point, ties: Ties, radius: float, force: float
) -> Descent:
    problem, model, duals = solved.problem, solved.problem.model, solved.solution.duals
    if not anywhere(failing := shortfalls(model, duals.kinks, ties, force)):
        return Descent(not ties.unlisted)
    branches = branches_of(model, merit.seed, problem.limits, ties, radius, point.feasible)
    residual = float(np.abs(lagrangian_gradient(problem, duals)).sum()) if point.feasible else 0.0
    is_decided, direction = decide(branches, failing, force, residual, evaluator.limits.seconds_left)
    if direction is None:
        return Descent(is_decided and not ties.unlisted and not ties.rounds.any())
    d = model.basis.step(direction / (largest(np.abs(direction)) or 1.0))
    most = largest(solved.tolerances.distances)
    return Descent(False, escape.along(evaluator, merit, point, d, radius, most, solved.noise))
