"""One run, from a start to a Result."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from lipopt._matrices import Array
from lipopt._pickling import Portable
from lipopt.local.structure import structure_of
from lipopt.solvers import auto
from lipopt.solvers.evaluator import Evaluator, Point, Stop
from lipopt.solvers.loop import Run, Verdict, descend
from lipopt.solvers.metric import Metric, quasi_newton
from lipopt.solvers.monitor import Monitor
from lipopt.solvers.options import DELTA, EPSILON, Options
from lipopt.solvers.outcome import Outcome, outcome_of
from lipopt.solvers.polyhedron import DATA_ROUNDING
from lipopt.solvers.projection import least_violation
from lipopt.solvers.result import Status
from lipopt.solvers.sampled.source import Sampled
from lipopt.solvers.task import Task
from lipopt.solvers.threads import chosen_threads
from lipopt.solvers.verdict.audit import audited

# A run that fails after its point has shrunk by this factor was misled by the start's scales, and begins
# anew.
SHRUNK = 1e3
# Other starts that are tried, when a run fails.
OTHER_STARTS = 5
INCONSISTENT = "The linear constraints and bounds cannot all hold, at any point. Loosen or remove one."

# Gives other starts. Its argument says whether they may replace values that the user gave.
Starts = Callable[[bool], Iterable[Array]]


class NotFinite(Portable, Exception):
    """The model is not finite at the start `x`."""

    def __init__(self, x: Array) -> None:
        super().__init__(x)
        self.x = x

    def __str__(self) -> str:
        return "The model is not finite at this start."


def run(
    task: Task,
    x0: Array,
    options: Options,
    started: float,
    keep: Callable[[Array], None] | None = None,
    others: Starts = lambda _: (),
) -> Outcome:
    """Minimise from `x0`. `keep` gets the best point however the run ends, by an exception too.

    `others` gives starts to try if this one leads to a failure.
    """
    evaluator = Evaluator(task, options, started)
    shared = Run(options, evaluator, Monitor(evaluator, options, started, dict(np.geterr())))
    with np.errstate(all="ignore"), chosen_threads(task.program):
        try:
            verdict = _until_stopped(shared, x0, others)
        finally:
            if keep is not None and evaluator.best is not None:
                keep(evaluator.best.x)
        return outcome_of(shared, verdict, started)


def _until_stopped(shared: Run, x0: Array, others: Starts) -> Verdict:
    evaluator = shared.evaluator
    try:
        return _minimise(shared, x0, others)
    except (Stop, KeyboardInterrupt) as stop:
        if evaluator.best is None:  # stopped before there was a point to return
            if evaluator.count:
                raise
            _first_point(evaluator, x0)
        assert evaluator.best is not None
        return Verdict(stop.status if isinstance(stop, Stop) else Status.INTERRUPTED, evaluator.best)


def _first_point(evaluator: Evaluator, x: Array) -> Point:
    point = evaluator.evaluate(x)
    if point.merit == np.inf:
        raise NotFinite(point.x)
    return point


def _minimise(shared: Run, x0: Array, others: Starts) -> Verdict:
    evaluator, options, task = shared.evaluator, shared.options, shared.evaluator.task
    evaluator.natural_step = task.polyhedron.natural_step()
    # A model that is its own QP needs no feasible start: its one solve finds a feasible point too.
    at_once = options.method == "auto" and options.max_iter != 0 and x0.size and task.is_own_qp
    x = x0 if at_once else _feasible_start(evaluator, x0)
    if isinstance(x, Verdict):
        return x
    point = _first_point(evaluator, x)
    shared.monitor.record(point, None)
    if not x.size:
        return (
            Verdict(Status.STATIONARY, point, 0.0, 0.0, optimality="global")
            if point.feasible
            else Verdict(Status.INFEASIBLE, point, 0.0, 0.0)
        )
    if options.max_iter == 0:
        raise Stop(Status.ITERATION_LIMIT)
    if options.method != "auto":
        return _as_in_the_paper(shared, point)
    verdict = _by_auto(shared, point)
    if at_once and not task.polyhedron.holds(verdict.point.x, evaluator.natural_step):
        if isinstance(x := _feasible_start(evaluator, x0), Verdict):
            return x
        verdict = _by_auto(shared, evaluator.evaluate(x))
    return _from_other_starts(shared, verdict, others)


def _feasible_start(evaluator: Evaluator, x0: Array) -> Array | Verdict:
    """The nearest point that meets the linear constraints, or the verdict that there is none."""
    polyhedron, step = evaluator.task.polyhedron, evaluator.natural_step
    if (x := evaluator.project(x0)) is not None:
        return x
    x, inconsistent = least_violation(polyhedron, step, evaluator.seconds_left())
    evaluator.seconds_left()
    if x is not None and inconsistent and polyhedron.holds(x, step, DATA_ROUNDING):
        polyhedron = polyhedron.loosened(x)
        evaluator.task, evaluator.best = replace(evaluator.task, polyhedron=polyhedron), None
        x = x if (nearest := evaluator.project(x0)) is None else nearest
    x = x0 if x is None else x
    if (projected := evaluator.project(x)) is not None:
        return projected
    sweep, evaluator.best = evaluator.program.forward(x), None
    point = Point(sweep.tape[: x.size], np.inf, x, False, sweep)
    return (
        Verdict(Status.INFEASIBLE, point, message=INCONSISTENT)
        if inconsistent
        else Verdict(Status.STALLED, point)
    )


def _from_other_starts(shared: Run, verdict: Verdict, others: Starts) -> Verdict:
    """Where the user gave no start, a failure may be due to ours: zero is often a degenerate point. And
    constraints that are not convex may hold elsewhere, wherever the start came from.
    """
    evaluator = shared.evaluator
    is_local = verdict.status == Status.INFEASIBLE and not structure_of(evaluator.program).sampled
    for x0 in islice(others(is_local), OTHER_STARTS):
        is_proved = verdict.status == Status.INFEASIBLE and evaluator.task.is_convex
        if verdict.status == Status.STATIONARY or is_proved:
            break
        x = evaluator.project(x0)
        if x is None or (point := evaluator.evaluate(x)).merit == np.inf:
            continue
        shared.monitor.record_jump(verdict.point, point)
        found = _by_auto(shared, point)
        if found.status == Status.STATIONARY or evaluator.rank(found.point) < evaluator.rank(verdict.point):
            verdict = found
    return verdict


def _by_auto(shared: Run, point: Point) -> Verdict:
    while True:
        verdict = auto.minimise(shared, point)
        start, point = point, verdict.point
        has_shrunk = np.abs(start.x).max() >= SHRUNK * (1 + np.abs(point.x).max())
        if verdict.status == Status.STATIONARY or not has_shrunk:
            return verdict


def _as_in_the_paper(shared: Run, point: Point) -> Verdict:
    evaluator, options, ones = shared.evaluator, shared.options, np.ones(point.x.size)
    metric = Metric(ones) if options.method == "steepest" else quasi_newton(ones, options.memory)
    source = Sampled(shared, metric, ones, options.epsilon or EPSILON, options.delta or DELTA)
    while True:
        verdict, best = descend(shared, source, point), evaluator.best
        verdict = audited(evaluator, verdict, np.abs(verdict.point.x) + 1)
        if verdict.status != Status.STATIONARY:
            return verdict
        if evaluator.best is best or evaluator.best is None:
            return replace(verdict, optimality="global" if evaluator.task.is_convex else "clarke")
        shared.monitor.record_jump(verdict.point, point := evaluator.best)  # the audit found a lower point
