"""The first attempt from a start, and the retries that begin again from another."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from lipopt._matrices import Array, anywhere, largest
from lipopt.solvers.attempts.attempt import Attempt, Ending, Start, Starts
from lipopt.solvers.convex.source import Convex
from lipopt.solvers.evaluator import Point, point_of
from lipopt.solvers.loop import Run, Verdict
from lipopt.solvers.merit import merit_in
from lipopt.solvers.monitor import violation
from lipopt.solvers.polyhedron import DATA_ROUNDING, LARGEST_VIOLATION
from lipopt.solvers.projection import least_violation, project
from lipopt.solvers.rays import horizon_of
from lipopt.solvers.result import Status
from lipopt.solvers.sampled.stages import Stages
from lipopt.solvers.scaling import measure
from lipopt.solvers.sqp.source import SQP

# Other starts that are tried, when a run fails.
OTHER_STARTS = 5
# A value is lost in rounding if that is this many times what `tol` allows.
LOST = 1e3
INCONSISTENT = "The linear constraints and bounds cannot all hold, at any point. Loosen or remove one."


def feasible_start(run: Run, x0: Array) -> tuple[Run, Array] | Verdict:
    """The nearest point that meets the linear constraints, or the verdict that there is none.

    Rows that agree only to their data's rounding are loosened, in the run that comes back.
    """
    task, polyhedron, step = run.task, run.task.polyhedron, run.task.coordinates.natural_step
    if (x := project(polyhedron, x0, step, run.router)) is not None:
        return run, x
    x, inconsistent = least_violation(polyhedron, step, run.evaluator.limits.seconds_left)
    if x is not None and inconsistent and polyhedron.holds(x, step, DATA_ROUNDING):
        polyhedron = polyhedron.loosened(x)
        run = run.on(replace(task, polyhedron=polyhedron).transformed(task.coordinates))
        x = x if (nearest := project(polyhedron, x0, step, run.router)) is None else nearest
    x = x0 if x is None else x
    if (projected := project(polyhedron, x, step, run.router)) is not None:
        return run, projected
    point = point_of(task.program, task.program.forward(x))
    if inconsistent:
        return Verdict(Status.INFEASIBLE, point, message=INCONSISTENT)
    return Verdict(Status.STALLED, point)


def general_source(run: Run, point: Point, **settings: Any) -> SQP | Stages:
    """SQP with these `settings`, unless the model is too large to linearise or lists no pieces."""
    task = run.task
    if not task.constrained and (not task.structure.fits or (task.is_opaque and not task.structure.kinked)):
        return Stages(run, merit_in(task.coordinates), point)
    return SQP.first(run, **settings)


def first_attempt(
    run: Run, point: Point, others: Starts | Iterator[Array], earlier: Ending | None
) -> Attempt:
    coordinates = measure(run.evaluator, point)
    task = run.task.transformed(coordinates)
    run = run.on(task)._replace(
        horizon=horizon_of(point).beyond(coordinates.length * largest(coordinates.units))
    )
    is_whole, duals = task.is_own_qp and task.structure.fits, task.duals_before
    source = Convex(run, duals) if is_whole else general_source(run, point, duals=duals)
    return Attempt(run, source, point, Start(point, coordinates, others), earlier)


def from_the_origin(ending: Ending, uses: int) -> Attempt | None:
    """A run that began beyond the model's constants, and stayed there, may have lost much in rounding."""
    run, point, start, polyhedron = ending.run, ending.point, ending.attempt.start, ending.run.task.polyhedron
    if run.task.is_opaque or polyhedron.is_ordinary(point.x) or polyhedron.is_ordinary(start.point.x):
        return None
    is_broken = violation(run.task, point) > LARGEST_VIOLATION
    if ending.attempt.earlier or not (is_broken or ending.margin > LOST * run.options.tol * abs(point.fun)):
        return None
    run = run._replace(evaluator=run.evaluator.afresh(run.task.unscaled()))  # or a far point would stay best
    if (origin := run.evaluator.evaluate(0 * point.x)).fun == np.inf or not polyhedron.is_ordinary(origin.x):
        return None
    return first_attempt(run, origin, start.others, None if is_broken else ending)


def from_another_start(ending: Ending, uses: int) -> Attempt | None:
    """Where the user gave no start, a failure or a plateau may be due to ours: zero is often degenerate.

    And constraints that are not convex may hold elsewhere, wherever the start came from.
    """
    best, task, others = ending.best, ending.run.task, ending.attempt.start.others
    is_infeasible, flat = best.finding.evidence.status == Status.INFEASIBLE, best.finding.flat
    if best.is_success:
        # One other start that succeeds, and does no better, clears a plateau in only some of the variables.
        is_cleared = best is not ending and ending.is_success and flat.size < task.program.n
        if is_cleared or not anywhere(best.point.x[flat] == 0):
            return None
    elif is_infeasible and task.is_convex:
        return None
    if not isinstance(others, Iterator):
        others = islice(others(is_infeasible and not task.is_opaque), OTHER_STARTS)
    run = best.run.on(best.run.task.unscaled())
    point = next(filter(None, map(run.nearest, others)), None)
    return None if point is None else first_attempt(run, point, others, best)
