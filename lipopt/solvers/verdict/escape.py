"""Looking for a lower point near one that may be a maximum, or a tie with a better branch."""

import numpy as np

from lipopt._matrices import Array
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.merit import Merit

# The value is probed both ways along one random direction at each of these shares of the distances.
RADII = np.array([[1e-6], [1e-4], [1e-2], [1e-2]])
# A step along a branch that descends grows by this factor while it gains.
GROWTH = 4.0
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
