"""What to try after an attempt has ended. The first retry in the list that applies is made.

Each reads the ending, and how often it has been used since the last clear gain. It gives the next attempt, or
a verdict that ends the run, or None if it does not apply.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lipopt._matrices import largest
from lipopt.solvers.attempts import restoration, trials
from lipopt.solvers.attempts.attempt import LONG_PAUSE, Attempt, Ending
from lipopt.solvers.attempts.starts import feasible_start, from_another_start, from_the_origin, general_source
from lipopt.solvers.convex.source import Convex
from lipopt.solvers.evaluator import Point
from lipopt.solvers.loop import PAUSED, Verdict
from lipopt.solvers.merit import first_weight
from lipopt.solvers.result import Status
from lipopt.solvers.sampled.face import has_small_faces
from lipopt.solvers.sampled.stages import OPENING, Stages
from lipopt.solvers.scaling import measure_again
from lipopt.solvers.sqp.cuts import capacity_of
from lipopt.solvers.sqp.penalty import GROWTH
from lipopt.solvers.sqp.source import SQP
from lipopt.solvers.verdict import escape


def _afresh(ending: Ending, point: Point, **settings: Any) -> Attempt:
    """From `point` with nothing learnt, in plain coordinates that suit it."""
    run, coordinates = ending.run, ending.run.task.coordinates.plain
    if coordinates.is_far_from(point.x) and not run.horizon.is_passed(point):
        coordinates = measure_again(run.evaluator, point)
    run = run.on(run.task.transformed(coordinates))
    return ending.attempt._replace(run=run, source=general_source(run, point, **settings), point=point)


def past_the_horizon(ending: Ending, uses: int) -> Attempt | None:
    """A descent that would meet a limit further on is not unbounded."""
    if not ending.is_far or ending.room == math.inf:
        return None
    horizon = ending.run.horizon.beyond((1 + ending.room) * largest(np.abs(ending.point.x)), ending.point.fun)
    run, source = ending.run._replace(horizon=horizon), ending.attempt.source
    source = general_source(run, ending.point) if isinstance(source, Stages) else source.resumed(run)
    return ending.attempt._replace(run=run, source=source, point=ending.point)


def onto_the_polyhedron(ending: Ending, uses: int) -> Attempt | Verdict | None:
    """Rounding lets a descent drift off the linear constraints, and a convex QP may fail to meet them."""
    task, source, point = ending.run.task, ending.attempt.source, ending.point
    if point.feasible or isinstance(source, Stages) or task.is_on_the_polyhedron(point.x):
        return None
    if isinstance(found := feasible_start(ending.run, point.x), Verdict):
        return found
    run, point = found[0], found[0].evaluator.evaluate(found[1])
    if point.fun == math.inf:
        return None
    return ending.attempt._replace(run=run, source=source.resumed(run), point=point)


def preconditioned(ending: Ending, uses: int) -> Attempt | None:
    """Nearly dependent data slows a descent, and can hide a gain from the stopping test."""
    if (coordinates := ending.conditioning.coordinates) is None:
        return None
    run = ending.run.on(ending.run.task.transformed(coordinates))
    attempt, source = ending.attempt._replace(run=run, point=ending.point), ending.attempt.source
    if isinstance(source, Convex):
        return attempt._replace(source=Convex(run, None))
    return attempt._replace(source=SQP.first(run, heavier=source.merit.weight / first_weight(coordinates)))


def by_sqp(ending: Ending, uses: int) -> Attempt | None:
    """It takes over from another source that has failed. Under constraints, sampling only finds it cuts."""
    run, source, status = ending.run, ending.attempt.source, ending.verdict.status
    if status in (Status.STATIONARY, PAUSED):
        return None
    if isinstance(source, Convex):
        duals = source.solved and source.solved.solution.duals
        return ending.attempt._replace(source=SQP.first(run, is_near=True, duals=duals), point=ending.point)
    if isinstance(source, Stages) and run.task.structure.fits:
        return ending.attempt._replace(source=SQP.first(run, seen=source.seen), point=ending.point)
    return None


def after_a_stall(ending: Ending, uses: int) -> Attempt | None:
    """What SQP has learnt may be to blame: a step that has collapsed, or too heavy a penalty."""
    is_stall = ending.verdict.status == Status.STALLED and ending.point.feasible and not ending.is_far
    if uses or not (is_stall and isinstance(ending.attempt.source, SQP)):
        return None
    start = ending.attempt.start._replace(stalled_at=ending.point.fun)
    return _afresh(ending, ending.point)._replace(start=start)


def by_sampling(ending: Ending, uses: int) -> Attempt | None:
    """It passes kinks that the local model does not hold, where SQP has stalled or is slow with its cuts."""
    run, task, source, status = ending.run, ending.run.task, ending.attempt.source, ending.verdict.status
    if uses or not isinstance(source, SQP) or ending.is_far:
        return None
    if task.is_opaque:
        applies = status in (Status.STALLED, PAUSED) and has_small_faces(task.polyhedron)
    else:
        applies = status == Status.STALLED and not (task.constrained or task.is_convex)
    if not applies:
        return None
    run = run.on(task.transformed(task.coordinates.plain))
    keep, searches = capacity_of(task) if task.constrained else 0, LONG_PAUSE + OPENING * task.program.n
    stages = Stages(run, source.merit, ending.point, keep, searches)
    return ending.attempt._replace(run=run, source=stages, point=ending.point)


def after_a_pause(ending: Ending, uses: int) -> Attempt | None:
    """A long descent may have left the sizes of its start far behind."""
    if ending.verdict.status != PAUSED:
        return None
    run, source, coordinates = ending.run, ending.attempt.source, ending.run.task.coordinates
    is_stale = not coordinates.is_preconditioned and coordinates.is_far_from(ending.point.x)
    if isinstance(source, SQP) and is_stale:
        run = run.on(run.task.transformed(measure_again(run.evaluator, ending.point)))
        source = source.resumed(run)
    return ending.attempt._replace(run=run, source=source, point=ending.point)


def with_a_heavier_penalty(ending: Ending, uses: int) -> Attempt | None:
    """The penalty was too light to hold the descent near the constraints, unless the model is unbounded."""
    evaluator = ending.run.evaluator
    assert evaluator.best is not None
    if ending.point.feasible or not (evaluator.best.feasible or ending.is_far):
        return None
    if ending.is_far:
        restoration.try_the_ray(evaluator, evaluator.best, ending.point)
    return _afresh(ending, evaluator.best, heavier=GROWTH ** (2 * uses + 2))


def toward_feasibility(ending: Ending, uses: int) -> Attempt | None:
    """No feasible point is known, so look around the one that breaks the constraints least.

    Newton's step finds constraints that hold too far off for the QP to see. A probe finds the way down from
    a plateau of the violation, if that point is at its edge.
    """
    run, best = ending.run, ending.run.evaluator.best
    if best is None or best.feasible:
        return None
    nearer = restoration.newton_step(run, best)
    nearer = nearer or escape.probe(run.evaluator, ending.attempt.source.merit, best, 0.0, ending.number)
    return _from(ending, nearer, uses) if nearer and ending.is_beaten_by(nearer) else None


def _from(ending: Ending, point: Point | None, uses: int) -> Attempt | None:
    if point is None:
        return None
    radius = largest(np.abs(point.x - ending.point.x) / ending.run.task.coordinates.units)
    heavier = 1.0 if ending.point.feasible else GROWTH ** (uses + 1)
    return _afresh(ending, point, radius=radius, heavier=heavier)


def from_a_better_point(ending: Ending, uses: int) -> Attempt | None:
    """One that the examination of the verdict came upon. After an infeasible end it must break less."""
    better, rank = ending.finding.better, ending.run.evaluator.rank
    is_of_use = better is not None and (ending.point.feasible or rank(better) < rank(ending.point))
    return _from(ending, better, uses) if is_of_use else None


def by_restarts(ending: Ending, uses: int) -> Attempt | None:
    """A better point so near refutes the ending. If it is infeasible, the ending stands unless beaten."""
    attempt = _from(ending, trials.by_restarts(ending), uses)
    return attempt._replace(earlier=ending.best) if attempt and not attempt.point.feasible else attempt


def by_another_path(ending: Ending, uses: int) -> Attempt | None:
    if (better := trials.by_another_path(ending)) is None:
        return None
    start = ending.attempt.start._replace(has_other_paths=False)
    return _afresh(ending, better)._replace(start=start, earlier=ending.best)


RETRIES: tuple[Callable[[Ending, int], Attempt | Verdict | None], ...] = (
    past_the_horizon,
    preconditioned,
    onto_the_polyhedron,
    by_sqp,
    after_a_stall,
    by_sampling,
    after_a_pause,
    with_a_heavier_penalty,
    toward_feasibility,
    from_a_better_point,
    by_restarts,
    by_another_path,
    from_the_origin,
    from_another_start,
)
