"""Looking past a stationary point, which may be a maximum, a saddle or a tie with a better branch."""

from collections.abc import Callable

import numpy as np

from lipopt._matrices import Array
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.loop import Run, Source, descend

# The value is probed both ways along one random direction at each of these shares of a natural step.
RADII = (1e-6, 1e-4, 1e-2, 1e-2)
# Where the branches cannot be decided, it is also probed along up to this many variables, at the second
# radius.
COORDINATES = 50
# There, and at a saddle, the solver restarts from each side at these (distance, searches). Opposite sides
# take opposite branches of every tied kink. A saddle needs the wider start, and longer to show.
RESTARTS = ((1e-5, 2), (1e-2, 6))
# Where they are cheap, so many more of the first kind stand in for branches that were not decided.
MORE_RESTARTS = 16
# Over the shorter of those distances, only a kink changes the gradient by this share.
KINK = 1e-2
# A step along a branch that descends grows by this factor while it gains.
GROWTH = 4.0
ROUNDING = 1e-10  # of a QP's step, as a share of its largest entry
SEED = 7


def probe(
    evaluator: Evaluator, point: Point, distances: Array, margin: float, attempt: int, blind: bool
) -> Point | None:
    """The best nearby point, if its merit is lower by more than `margin`."""
    polyhedron = evaluator.task.polyhedron
    best = point
    random = np.random.default_rng([SEED, attempt])
    shifts = [radius * distances * random.standard_normal(point.x.size) for radius in RADII]
    for each in random.permutation(point.x.size)[:COORDINATES] if blind else ():
        shifts.append(RADII[1] * distances * (np.arange(point.x.size) == each))
    for x in (polyhedron.clip(point.x + sign * shift) for shift in shifts for sign in (1, -1)):
        if polyhedron.holds(x, evaluator.natural_step):
            best = min(best, evaluator.peek(x), key=lambda each: each.merit)
    return evaluator.with_slopes(best) if best.merit < point.merit - margin else None


def along(
    evaluator: Evaluator, point: Point, d: Array, least: float, most: float, noise: float
) -> Point | None:
    """The best of ever longer steps along a direction of descent, if it gains more than `noise`.

    The first must only pass the kinks within `least`, and may cost something where those are not quite tied.
    """
    best, length = point, GROWTH * least
    room = min(evaluator.task.polyhedron.longest_step(point.x, d, beyond=length), most)
    while length < GROWTH * room:
        trial = evaluator.evaluate(point.x + min(length, room) * d)
        has_gained = best.merit < point.merit - noise
        if trial.merit < best.merit and not (has_gained and best.feasible > trial.feasible):
            best = trial
        elif has_gained or length > GROWTH**4 * least:
            break
        length *= GROWTH
    return best if best.merit < point.merit - noise else None


def along_ray(evaluator: Evaluator, base: Point, far: Point) -> None:
    """Evaluate `far` less the rounding of the steps that led there. If that is feasible, the run ends."""
    has_moved = (
        np.abs(far.x - base.x)
        > ROUNDING * np.abs((far.x - base.x) / evaluator.natural_step).max() * evaluator.natural_step
    )
    for rest in (base.x, 0.0):
        evaluator.evaluate(np.where(has_moved, far.x, rest))


def toward_feasibility(evaluator: Evaluator, point: Point) -> Point | None:
    """Newton's step for a violation of zero, if that halves it. No natural step limits its length."""
    polyhedron, violation = evaluator.task.polyhedron, evaluator.violation(point)
    gradient = evaluator.program.gradient(point.sweep, np.append(0.0, evaluator.row_scales))
    room = np.where(gradient > 0, point.x - polyhedron.lower, polyhedron.upper - point.x)
    d = -gradient * (room > RADII[0] * (np.abs(point.x) + evaluator.natural_step))
    if not np.isfinite(shift := d * (violation / (d @ d))).all():
        return None
    moved = shifted(evaluator, point, shift)
    return moved if moved is not None and evaluator.violation(moved) < violation / 2 else None


def shifted(evaluator: Evaluator, point: Point, shift: Array) -> Point | None:
    """`point` moved, and put back on the linear constraints. None if that gives no usable point."""
    x = evaluator.project(point.x + shift)
    return None if x is None or (moved := evaluator.evaluate(x)).merit == np.inf else moved


def other_side(evaluator: Evaluator, point: Point, distances: Array) -> Point | None:
    """A point just across the kinks that `point` lies on, if there are any."""
    shift = RESTARTS[0][0] * distances * evaluator.program.tangent(point.x)  # the side that settled the ties
    if (across := shifted(evaluator, point, -shift)) is None:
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
    thorough: bool,
) -> Point | None:
    """A better point, reached in a few iterations from a shifted start. `source_at` takes the distance."""
    evaluator, weight = run.evaluator, run.evaluator.penalty
    plans = RESTARTS + RESTARTS[:1] * (MORE_RESTARTS * thorough)
    draws = np.random.default_rng([SEED, attempt]).standard_normal((len(plans), point.x.size)) * distances
    for direction, (radius, budget) in zip(draws, plans):
        for shift in (radius * direction, -radius * direction):
            if (start := shifted(evaluator, point, shift)) is None:
                continue
            found = descend(run, source_at(radius), start, budget).point
            evaluator.set_penalty(max(weight, evaluator.penalty))
            if evaluator.weigh(found).merit < evaluator.weigh(point).merit - margin:
                return found
    return None
