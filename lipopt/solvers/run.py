"""One run, from a start to a Result."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array
from lipopt._pickling import Portable
from lipopt.solvers.auto import Auto
from lipopt.solvers.evaluator import Evaluator, Point, Stop
from lipopt.solvers.loop import Run, Verdict, descend
from lipopt.solvers.metric import Metric, quasi_newton
from lipopt.solvers.monitor import Monitor, violation
from lipopt.solvers.options import DELTA, EPSILON, Options
from lipopt.solvers.result import MESSAGES, Result, Status
from lipopt.solvers.sampled.source import Sampled
from lipopt.solvers.structured.evidence import Multipliers
from lipopt.solvers.task import Task
from lipopt.solvers.verdict.audit import audited

# A run that fails after its point has shrunk by this factor was misled by the start's scales, and begins
# anew.
SHRUNK = 1e3
NEVER_EXACT = " No iterate met the constraints exactly, and so far out they may only seem to hold."
INCONSISTENT = "The linear constraints and bounds cannot all hold, at any point. Loosen or remove one."


class NotFinite(Portable, Exception):
    """The model is not finite at the start `x`."""

    def __init__(self, x: Array) -> None:
        super().__init__(x)
        self.x = x

    def __str__(self) -> str:
        return "The model is not finite at this start."


class Outcome(NamedTuple):
    result: Result
    feasible: bool
    multipliers: Multipliers | None
    violations: tuple[Array, Array]  # of the linear rows, and of the nonlinear constraints


def run(
    task: Task, x0: Array, options: Options, started: float, keep: Callable[[Array], None] | None = None
) -> Outcome:
    """Minimise from `x0`. `keep` gets the best point however the run ends, by an exception too."""
    evaluator = Evaluator(task, options, started)
    shared = Run(options, evaluator, Monitor(evaluator, options, started, dict(np.geterr())))
    with np.errstate(all="ignore"):
        try:
            verdict = _until_stopped(shared, x0)
        finally:
            if keep is not None and evaluator.best is not None:
                keep(evaluator.best.x)
        return _outcome(shared, verdict, started)


def _until_stopped(shared: Run, x0: Array) -> Verdict:
    evaluator = shared.evaluator
    try:
        return _minimise(shared, x0)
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


def _minimise(shared: Run, x0: Array) -> Verdict:
    evaluator, options, polyhedron = shared.evaluator, shared.options, shared.evaluator.task.polyhedron
    evaluator.natural_step = polyhedron.natural_step()
    x = polyhedron.project(x0, evaluator.natural_step, evaluator.cascade)
    if x is None:
        x, inconsistent = polyhedron.least_violation(evaluator.natural_step, evaluator.seconds_left())
        evaluator.seconds_left()
        x = x0 if x is None else x
        projected = polyhedron.project(x, evaluator.natural_step, evaluator.cascade)
        if projected is None:
            sweep = evaluator.sweep(x)
            point = Point(sweep.tape[: x.size], np.inf, x, False, sweep)
            return (
                Verdict(Status.INFEASIBLE, point, message=INCONSISTENT)
                if inconsistent
                else Verdict(Status.STALLED, point)
            )
        x = projected
    point = _first_point(evaluator, x)
    shared.monitor.record(point, None)
    if not x.size:
        status = Status.STATIONARY if point.feasible else Status.INFEASIBLE
        return Verdict(status, point, 0.0, 0.0)
    if options.max_iter == 0:
        raise Stop(Status.ITERATION_LIMIT)
    return (_by_auto if options.method == "auto" else _as_in_the_paper)(shared, point)


def _by_auto(shared: Run, point: Point) -> Verdict:
    while True:
        verdict = Auto(shared, point).minimise()
        start, point = point, verdict.point
        if verdict.status == Status.STATIONARY or np.abs(start.x).max() < SHRUNK * (
            1 + np.abs(point.x).max()
        ):
            return verdict


def _as_in_the_paper(shared: Run, point: Point) -> Verdict:
    evaluator, options, ones = shared.evaluator, shared.options, np.ones(point.x.size)
    metric = Metric(ones) if options.method == "steepest" else quasi_newton(ones, options.memory)
    source = Sampled(shared, metric, ones, options.epsilon or EPSILON, options.delta or DELTA)
    while True:
        verdict, best = descend(shared, source, point), evaluator.best
        verdict = audited(evaluator, verdict, np.abs(verdict.point.x) + 1)
        if verdict.status != Status.STATIONARY or evaluator.best is best or evaluator.best is None:
            return verdict
        shared.monitor.record_jump(verdict.point, point := evaluator.best)  # the audit found a lower point


def _outcome(shared: Run, verdict: Verdict, started: float) -> Outcome:
    evaluator, monitor = shared.evaluator, shared.monitor
    point = evaluator.best or verdict.point
    status, stationarity, epsilon, origin = (
        verdict.status,
        verdict.stationarity,
        verdict.epsilon,
        verdict.point,
    )
    if status == Status.INFEASIBLE and point.feasible:
        status = Status.STALLED
    if np.isnan(stationarity) and monitor.last is not None:
        stationarity, epsilon, origin = monitor.last.stationarity, monitor.last.epsilon, monitor.last.origin
    message = verdict.message or MESSAGES[status]
    if status == Status.UNBOUNDED and evaluator.task.duals.size and monitor.history["violation"].all():
        message += NEVER_EXACT
    result = Result(
        x=point.x.copy(),
        fun=evaluator.task.sign * point.fun + 0.0,
        status=status,
        message=message,
        nit=monitor.nit,
        nfev=evaluator.count,
        stationarity=float(stationarity),
        # The evidence is for a ball around its own point. A ball around the best point that holds it is
        # wider.
        epsilon=float(epsilon + np.linalg.norm(point.x - origin.x)),
        violation=violation(evaluator, point),
        time=time.perf_counter() - started,
        history=monitor.history,
        method=shared.options.method,
        qp_counts=dict(evaluator.qp_counts),
    )
    multipliers = verdict.multipliers if status == Status.STATIONARY else None
    return Outcome(
        result, point.feasible, multipliers, (evaluator.task.polyhedron.violations(point.x), point.violations)
    )
