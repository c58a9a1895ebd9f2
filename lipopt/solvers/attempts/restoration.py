"""Points to try after a descent that ended infeasible."""

import numpy as np

from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.loop import Run
from lipopt.solvers.merit import merit_in

ROUNDING = 1e-10  # of a QP's step, as a share of its largest entry
AT_BOUND = 1e-6  # a variable within this share of its distance from a bound cannot move toward it


def try_the_ray(evaluator: Evaluator, base: Point, far: Point) -> None:
    """Evaluate `far` less the rounding of the steps that led there. If feasible, that becomes the best."""
    moves = np.abs(far.x - base.x) / evaluator.task.coordinates.natural_step
    for rest in (base.x, 0.0):
        evaluator.evaluate(np.where(moves > ROUNDING * moves.max(), far.x, rest))


def newton_step(run: Run, point: Point) -> Point | None:
    """Newton's step for a violation of zero, if that halves it. No natural step limits its length."""
    polyhedron, coordinates, merit = run.task.polyhedron, run.task.coordinates, merit_in(run.task.coordinates)
    gradient = point.gradient(np.concatenate([[0.0], coordinates.row_scales]))
    room = np.where(gradient > 0, point.x - polyhedron.lower, polyhedron.upper - point.x)
    d = -gradient * (room > AT_BOUND * coordinates.distances(point.x))
    if not np.isfinite(shift := d * (merit.violation(point) / (d @ d))).all():
        return None
    moved = run.nearest(point.x + shift)
    return moved if moved is not None and merit.violation(moved) < merit.violation(point) / 2 else None
