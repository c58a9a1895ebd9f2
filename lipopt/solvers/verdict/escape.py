"""Looking for a lower point near one that may be a maximum, or a tie with a better branch."""

import numpy as np

from lipopt._matrices import Array
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.loop import Run
from lipopt.solvers.merit import Merit, merit_in

# The value is probed both ways along one random direction at each of these shares of a natural step.
RADII = np.array([[1e-6], [1e-4], [1e-2], [1e-2]])
# A step along a branch that descends grows by this factor while it gains.
GROWTH = 4.0
ROUNDING = 1e-10  # of a QP's step, as a share of its largest entry
SEED = 7


def probe(evaluator: Evaluator, merit: Merit, point: Point, margin: float, number: int) -> Point | None:
    """The best nearby point, if its merit is lower by more than `margin`. `number` seeds the directions."""
    polyhedron, coordinates = evaluator.task.polyhedron, evaluator.task.coordinates
    draws = np.random.default_rng([SEED, number]).standard_normal((RADII.size, point.x.size))
    shifts = RADII * coordinates.distances(point.x) * draws
    nearby = polyhedron.clip(point.x + np.concatenate([shifts, -shifts]))
    points = [evaluator.peek(x) for x in nearby if polyhedron.holds(x, coordinates.natural_step)]
    best = min(points, key=merit.__call__, default=point)
    return evaluator.completed(best) if merit(best) < merit(point) - margin else None


def along(
    evaluator: Evaluator, merit: Merit, point: Point, d: Array, least: float, most: float, noise: float
) -> Point | None:
    """The best of ever longer steps along a direction of descent, if it gains more than `noise`.

    The first must only pass the kinks within `least`, and may cost something where those are not quite tied.
    """
    best, length, enough = point, GROWTH * least, merit(point) - noise
    room = min(evaluator.task.polyhedron.longest_step(point.x, d, beyond=length), most)
    while length < GROWTH * room:
        trial, has_gained = evaluator.evaluate(point.x + min(length, room) * d), merit(best) < enough
        if merit(trial) < merit(best) and not (has_gained and best.feasible > trial.feasible):
            best = trial
        elif has_gained or length > GROWTH**4 * least:
            break
        length *= GROWTH
    return best if merit(best) < enough else None


def along_ray(evaluator: Evaluator, base: Point, far: Point) -> None:
    """Evaluate `far` less the rounding of the steps that led there. If feasible, that becomes the best."""
    moves = np.abs(far.x - base.x) / evaluator.task.coordinates.natural_step
    for rest in (base.x, 0.0):
        evaluator.evaluate(np.where(moves > ROUNDING * moves.max(), far.x, rest))


def toward_feasibility(run: Run, point: Point) -> Point | None:
    """Newton's step for a violation of zero, if that halves it. No natural step limits its length."""
    polyhedron, coordinates, merit = run.task.polyhedron, run.task.coordinates, merit_in(run.task.coordinates)
    gradient = point.gradient(np.concatenate([[0.0], coordinates.row_scales]))
    room = np.where(gradient > 0, point.x - polyhedron.lower, polyhedron.upper - point.x)
    d = -gradient * (room > RADII[0] * coordinates.distances(point.x))
    if not np.isfinite(shift := d * (merit.violation(point) / (d @ d))).all():
        return None
    moved = run.nearest(point.x + shift)
    return moved if moved is not None and merit.violation(moved) < merit.violation(point) / 2 else None
