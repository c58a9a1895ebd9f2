"""Looking past a stationary point, which may be a maximum, a saddle or a tie with a better branch."""

from collections.abc import Callable

import numpy as np

from lipopt._matrices import Array
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.loop import Run, Source, descend

# The value is probed both ways along this many random directions, at these shares of a natural step.
DIRECTIONS, RADII = 2, (1e-6, 1e-4, 1e-2)
# Where the model may hide descent, the solver restarts from each side at these (distance, searches). Opposite
# sides take opposite branches of every tied kink. A saddle needs the wider start, and longer to show.
RESTARTS = ((1e-5, 2), (1e-2, 6))
# Over the shorter of those distances, only a kink changes the gradient by this share.
KINK = 1e-2
SEED = 7


def _directions(point: Point, distances: Array, count: int, attempt: int) -> Array:
    draws = np.random.default_rng([SEED, attempt]).standard_normal((count, point.x.size))
    return draws * distances


def probe(evaluator: Evaluator, point: Point, distances: Array, margin: float, attempt: int) -> Point | None:
    """The best nearby point, if its merit is lower by more than `margin`."""
    polyhedron, best = evaluator.task.polyhedron, point
    for direction in _directions(point, distances, DIRECTIONS, attempt):
        for shift in np.outer([*RADII, *(-radius for radius in RADII)], direction):
            x = polyhedron.clip(point.x + shift)
            if polyhedron.holds(x, evaluator.natural_step):
                best = min(best, evaluator.evaluate(x), key=lambda each: each.merit)
    return best if best.merit < point.merit - margin else None


def _shifted(evaluator: Evaluator, point: Point, shift: Array) -> Point | None:
    """`point` moved, and put back on the linear constraints. None if that gives no usable point."""
    x = evaluator.task.polyhedron.project(point.x + shift, evaluator.natural_step, evaluator.cascade)
    return None if x is None or (moved := evaluator.evaluate(x)).merit == np.inf else moved


def other_side(evaluator: Evaluator, point: Point, distances: Array) -> Point | None:
    """A point just across the kinks that `point` lies on, if there are any."""
    shift = RESTARTS[0][0] * distances * evaluator.program.tangent(point.x)  # the side that settled the ties
    if (across := _shifted(evaluator, point, -shift)) is None:
        return None
    gradient = evaluator.weigh(point).gradient
    change = np.abs((across.gradient - gradient) * distances).max()
    return across if change > KINK * np.abs(gradient * distances).max() else None


def restart(
    run: Run,
    point: Point,
    distances: Array,
    margin: float,
    attempt: int,
    source_at: Callable[[float], Source],
) -> Point | None:
    """A better point, reached in a few iterations from a shifted start. `source_at` takes the distance."""
    evaluator = run.evaluator
    for direction, (radius, budget) in zip(_directions(point, distances, len(RESTARTS), attempt), RESTARTS):
        for shift in (radius * direction, -radius * direction):
            if (start := _shifted(evaluator, point, shift)) is None:
                continue
            found = evaluator.weigh(descend(run, source_at(radius), start, budget).point)
            if found.merit < evaluator.weigh(point).merit - margin:
                return found
    return None
