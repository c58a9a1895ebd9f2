"""Local runs, then branch and bound, until the bound meets the best value."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from lipopt._extras import require
from lipopt._matrices import NONE, Array
from lipopt.solvers.global_search.branching import Branching, End
from lipopt.solvers.global_search.formulation import HUGE, Formulation
from lipopt.solvers.global_search.gap import Gap
from lipopt.solvers.global_search.holding import with_whole_bounds
from lipopt.solvers.global_search.overflow import least_at_overflow
from lipopt.solvers.global_search.points import Points
from lipopt.solvers.global_search.translate import Translation, Unwritable, rules_for, translate
from lipopt.solvers.limits import Stop
from lipopt.solvers.options import Options
from lipopt.solvers.outcome import Outcome
from lipopt.solvers.result import MESSAGES, Status
from lipopt.solvers.run import NotFinite
from lipopt.solvers.task import Task
from lipopt.solvers.verdict.claim import Evidence

# In the second search, a strict comparison must hold by this share of its size.
MARGIN = 1e-6
# The share of the time limit that the first start may take, and that by which the others must have ended.
FIRST_SHARE, STARTS_SHARE = 0.8, 0.3
# Where SCIP finds no bound, it is asked for a point that is better by so many times the value's size.
DEPTH = 1e3

LIMITS = {
    Status.ITERATION_LIMIT: "Stopped at the limit on iterations and nodes. Raise max_iter, or tol.",
    Status.EVALUATION_LIMIT: "Stopped at the evaluation limit. Raise max_eval, or tol.",
    Status.TIME_LIMIT: "Stopped at the time limit. Raise time_limit, or tol.",
    Status.INTERRUPTED: "Stopped on request, at the best point so far.",
    Status.UNBOUNDED: MESSAGES[Status.UNBOUNDED],
}
STATUSES = {End.PROVED: Status.STATIONARY, End.NO_POINT: Status.INFEASIBLE}
REASONS = {
    End.PROVED: "Found the global optimum: the bound meets the value.",
    End.NO_POINT: "Branch and bound proved that no point meets the constraints. Loosen or remove one.",
    **dict.fromkeys((End.NO_BOUND, End.RUNS_AWAY), "No bound was found, so the model may be unbounded."),
    End.INEXACT: "SCIP's best point holds only within its tolerances, so the gap cannot be closed.",
    End.UNSOUND: "The model's numbers are beyond SCIP's arithmetic, so it gives no bound. Change its units.",
    End.STILL: "The bound has stopped moving. With a time_limit, the search goes on until then.",
    End.FAILED: "SCIP failed on this model. Check the sizes of its data.",
}
BY_MARGIN = f" The proof takes each strict comparison to hold by at least {MARGIN:g} of its size."


class Unknowns(NamedTuple):
    """What the search needs to know of the variables, beside the task."""

    integer: Array
    names: Callable[[Array], str]  # words for some places in the flat vector


class Conclusion(NamedTuple):
    status: Status
    message: str


def minimise_globally(
    task: Task,
    unknowns: Unknowns,
    starts: Iterable[Array],
    options: Options,
    started: float,
    keep: Callable[[Array], None] | None = None,
) -> Outcome:
    """The best point, with a bound. The program must be in running order. `keep` is as for `run`."""
    rules_for(task.program)
    require("pyscipopt", "global")
    points = Points(with_whole_bounds(task, unknowns.integer), unknowns.integer, options, started)
    gap, others = Gap(points, options, started), iter(starts)
    with np.errstate(all="ignore"):
        first = next(others)
        try:
            points.consider(first)
            ending = _search(gap, chain([first], others), options, started)
        except (Stop, KeyboardInterrupt) as stop:
            status = stop.status if isinstance(stop, Stop) else Status.INTERRUPTED
            is_proved = status not in (Status.UNBOUNDED, Status.INTERRUPTED) and gap.is_closed_by(gap.bound)
            ending = _ending(End.PROVED) if is_proved else Conclusion(status, LIMITS[status])
        except Exception as error:
            if keep is not None and points.best is not None and not isinstance(error, Unwritable):
                keep(points.best.result.x)
            raise
    if points.best is None:
        raise NotFinite(first)
    gap.show(is_last=True)
    best = points.first_feasible if ending.status == Status.UNBOUNDED else None
    return _outcome(best or points.best, ending, gap, unknowns, started)


def _run_starts(gap: Gap, starts: Iterator[Array], started: float) -> None:
    points = gap.points
    points.start_from(next(starts), FIRST_SHARE * points.seconds)
    gap.show()
    for x in starts:
        left = started + STARTS_SHARE * points.seconds - time.perf_counter()
        if left <= 0:
            break
        points.start_from(x, left)
        gap.show()


def _reference(points: Points) -> Array:
    """The point at which the sizes of the model's terms are judged."""
    x = points.task.polyhedron.clip(np.zeros(points.integer.size))
    if points.best is None or not points.best.feasible:
        return x
    return np.where(np.abs(points.best.result.x) < HUGE, points.best.result.x, x)


def _search(gap: Gap, starts: Iterator[Array], options: Options, started: float) -> Conclusion:
    points = gap.points
    if options.max_iter == 0:
        raise Stop(Status.ITERATION_LIMIT)
    _run_starts(gap, starts, started)
    model = translate(points.task, points.integer, _reference(points), points.seconds_left)
    gap.learn(model)
    if gap.is_closed_by(gap.bound):
        return _ending(End.PROVED)
    closed = Formulation(model, 0.0)
    gap.ceiling = least_at_overflow(model, closed.formulas)
    end = Branching(model, closed, gap, options).run() if closed.is_well_scaled() else End.UNSOUND
    if end == End.INEXACT and closed.conditions:
        # That search lets a point on the boundary of a jump take either branch, and it may have used that.
        end = Branching(model, Formulation(model, MARGIN), gap, options).run()
        return _ending(end, BY_MARGIN * (end in STATUSES))
    if end == End.NO_BOUND:
        _look_far_down(model, points, options, started)
    is_endless = end == End.RUNS_AWAY or (end == End.NO_BOUND and closed.is_linear)
    if is_endless and points.relaxation_is_unbounded and points.value < math.inf:
        raise Stop(Status.UNBOUNDED)
    if end not in STATUSES:
        points.finish()
    return _ending(end)


def _look_far_down(model: Translation, points: Points, options: Options, started: float) -> None:
    """With a floor under the objective SCIP has a point to give, whose polish can show an endless fall."""
    level = model.objective.constant if points.value == math.inf else points.value
    floor = level - DEPTH * max(abs(level), model.objective_unit)
    floored = model._replace(below=[*model.below, floor - model.objective])
    unheard = Gap(points, replace(options, verbose=False), started)  # its bound is not the model's
    Branching(model, Formulation(floored, MARGIN), unheard, options).run()


def _ending(end: End, more: str = "") -> Conclusion:
    return Conclusion(STATUSES.get(end, Status.STALLED), REASONS[end] + more)


def _outcome(best: Outcome, ending: Conclusion, gap: Gap, unknowns: Unknowns, started: float) -> Outcome:
    (status, message), points = ending, gap.points
    if status not in (Status.STATIONARY, Status.INFEASIBLE, Status.UNBOUNDED):
        message += " " + gap.in_words()
        if points.open_places.size:
            names = unknowns.names(points.open_places)
            message += f" A variable without bounds can keep the gap open: give bounds= to {names}."
    evidence = Evidence(status, message, is_exhaustive=status in STATUSES.values(), proved=gap.bound)
    if status == Status.STALLED and best.result.success and not (points.has_jumps or points.integer.any()):
        message = f"Found a stationary point, but no proof that it is the best. {message}"
        evidence = best.evidence._replace(message=message, proved=gap.bound)
    counts = {"nit": points.nit, "nfev": points.nfev, "qp_counts": dict(points.qp_counts)}
    outcome = best.on_evidence(
        evidence, points.task.sign, method="global", time=time.perf_counter() - started, **counts
    )
    return outcome._replace(flat=NONE)
