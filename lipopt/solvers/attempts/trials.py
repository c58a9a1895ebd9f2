"""Retries that first try a descent off the path, and go on only if it has found a better point."""

from collections.abc import Iterator

import numpy as np

from lipopt._matrices import Array, everywhere, largest
from lipopt.solvers.attempts.attempt import LONG_PAUSE, Attempt, Ending, carry_out
from lipopt.solvers.coordinates import Coordinates
from lipopt.solvers.evaluator import Point
from lipopt.solvers.loop import Run
from lipopt.solvers.merit import merit_in
from lipopt.solvers.result import Status
from lipopt.solvers.sampled.stages import overshoot
from lipopt.solvers.sqp.source import SQP
from lipopt.solvers.verdict import plateau
from lipopt.solvers.verdict.checks import is_least
from lipopt.solvers.verdict.escape import SEED

# A descent of up to this work, a quarter of a second, is cheap to repeat.
CHEAP = 5e8
# Restarts begin on both sides, at this share of the distances. A saddle needs one direction, and so many
# searches to show. A tied branch shows at once, but there are many of them.
RESTART, SADDLE_SEARCHES = 1e-2, 6
DIRECTIONS, BRANCH_SEARCHES = 16, 2
# On the short path, no variable moves by more than this share of its distance at a time.
SHORT_REACH = 0.25
# Over this share of the distances, only a kink changes the gradient by the second share.
ACROSS, KINK = 1e-5, 1e-2


def _aside(ending: Ending, coordinates: Coordinates) -> Run:
    run = ending.run
    return run.on(run.task.transformed(coordinates.plain))._replace(most_work=ending.most_work)


def _better(
    ending: Ending, trials: Iterator[tuple[Run, SQP, Point | None]], searches: int, basin: float = 0.0
) -> Point | None:
    """The first point to go on from that a trial finds: the run's best, if that clearly beats the ending's.

    Under curved constraints a short trial seldom ends feasible, so an end with a lower merit will do too.
    A trial ends once it has come back to within the share `basin` of the distances.
    """
    near = basin * ending.run.task.coordinates.distances(ending.point.x)

    def has_returned(point: Point) -> bool:
        return everywhere(np.abs(point.x - ending.point.x) < near)

    for run, source, point in trials:
        if point is None:
            continue
        trial, verdict = carry_out(Attempt(run, source, point, ending.attempt.start), searches, has_returned)
        if (best := run.evaluator.best) and ending.is_beaten_by(best):
            return best
        merit = max(ending.attempt.source.merit, trial.source.merit, key=lambda each: each.weight)
        if ending.point.feasible and merit(verdict.point) < merit(ending.point) - ending.margin:
            return verdict.point
    return None


def by_restarts(ending: Ending) -> Point | None:
    """From nearby, where the descent may have ended at a saddle, or at a tie that could not be decided."""
    solved, task = ending.verdict.solved, ending.run.task
    if not solved or task.is_convex or is_least(task, ending.point, ending.margin):
        return None
    is_undecided = ending.is_success and not (ending.finding.evidence.is_decided or task.is_opaque)
    count = DIRECTIONS if is_undecided else int(solved.is_indefinite)
    if not count:
        return None
    run, x = _aside(ending, task.coordinates), ending.point.x
    if is_undecided:  # these stand in for evidence, so they get more than a search for a better point does
        run = run._replace(most_work=run.most_work + CHEAP)
    distances = RESTART * run.task.coordinates.distances(x)
    radius = largest(distances / run.task.coordinates.units)
    draws = np.random.default_rng([SEED, ending.number]).standard_normal((count, x.size))
    starts = (run.nearest(x + sign * distances * draw) for draw in draws for sign in (1, -1))
    trials = ((run, SQP.first(run, radius=radius), start) for start in starts)
    return _better(ending, trials, SADDLE_SEARCHES if solved.is_indefinite else BRANCH_SEARCHES)


def by_another_path(ending: Ending) -> Point | None:
    """Descend a nonconvex model from its start a second time."""
    task, start, status = ending.run.task, ending.attempt.start, ending.finding.evidence.status
    if task.is_convex or not (start.has_other_paths and task.structure.fits and ending.point.feasible):
        return None
    has_moved = not start.point.feasible or start.point.fun > ending.point.fun + ending.margin
    if not has_moved or is_least(task, ending.point, ending.margin):
        return None
    has_stalled = status == Status.STALLED or ending.point.fun + ending.margin < start.stalled_at
    return _better(ending, _paths(ending, has_stalled), LONG_PAUSE, RESTART)


def _paths(ending: Ending, has_stalled: bool) -> Iterator[tuple[Run, SQP, Point | None]]:
    """A long step can throw a term off the data, so a stall, or a variable that has lost its effect, calls
    for short ones. And Newton's steps settle into the nearest kinks, where quasi-Newton steps overshoot them
    and often pass a shallow minimum. Under constraints, the second path leaves the start's kinks on their
    other side instead.
    """
    start, coordinates = ending.attempt.start.point, ending.attempt.start.coordinates
    run, distances, flat = _aside(ending, coordinates), coordinates.distances(start.x), ending.finding.flat
    has_lost = flat.size and not plateau.without_slope(start, distances, ending.margin)[flat].all()
    if has_lost or (has_stalled and not run.task.is_opaque):
        yield run, SQP.first(run, reach=SHORT_REACH), start
    if run.task.structure.kinked and not run.task.is_opaque and run.work <= CHEAP:
        opened = _other_side(run, start, distances) if run.task.constrained else overshoot(run, start)
        yield run, SQP.first(run), opened


def _other_side(run: Run, point: Point, distances: Array) -> Point | None:
    """A point just across the kinks that `point` lies on, if there are any."""
    shift = ACROSS * distances * run.task.program.tangent(point.x)  # to the side that settled the ties
    if (across := run.nearest(point.x - shift)) is None:
        return None
    seed = merit_in(run.task.coordinates).seed
    here, there = (each.gradient(seed) * distances for each in (point, across))
    return across if largest(np.abs(there - here)) > KINK * largest(np.abs(here)) else None
