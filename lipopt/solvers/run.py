"""One run, from a start to a Result."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array
from lipopt.solvers.audit import audited
from lipopt.solvers.auto import Auto
from lipopt.solvers.evidence import Multipliers
from lipopt.solvers.gateway import Gateway, Point, Stop
from lipopt.solvers.loop import Run, Verdict, descend
from lipopt.solvers.metric import Metric, quasi_newton
from lipopt.solvers.monitor import Monitor, violation
from lipopt.solvers.options import DELTA, EPSILON, Options
from lipopt.solvers.result import MESSAGES, Result, Status
from lipopt.solvers.sampled import Sampled
from lipopt.solvers.task import Task

# A run that fails after its point has shrunk by this factor was misled by the start's scales, and begins
# anew.
SHRUNK = 1e3
NEVER_EXACT = " No iterate met the constraints exactly, and so far out they may only seem to hold."
INCONSISTENT = "The linear constraints and bounds cannot all hold, at any point. Loosen or remove one."


class NotFinite(Exception):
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
    gateway = Gateway(task, options, started)
    shared = Run(options, gateway, Monitor(gateway, options, started, dict(np.geterr())))
    with np.errstate(all="ignore"):
        try:
            verdict = _until_stopped(shared, x0)
        finally:
            if keep is not None and gateway.best is not None:
                keep(gateway.best.x)
        return _outcome(shared, verdict, started)


def _until_stopped(shared: Run, x0: Array) -> Verdict:
    gateway = shared.gateway
    try:
        return _minimise(shared, x0)
    except (Stop, KeyboardInterrupt) as stop:
        if gateway.best is None:  # stopped before there was a point to return
            if gateway.count:
                raise
            _first_point(gateway, x0)
        assert gateway.best is not None
        return Verdict(stop.status if isinstance(stop, Stop) else Status.INTERRUPTED, gateway.best)


def _first_point(gateway: Gateway, x: Array) -> Point:
    point = gateway.evaluate(x)
    if point.merit == np.inf:
        raise NotFinite(point.x)
    return point


def _minimise(shared: Run, x0: Array) -> Verdict:
    gateway, options, polyhedron = shared.gateway, shared.options, shared.gateway.task.polyhedron
    gateway.natural_step = polyhedron.natural_step()
    x = polyhedron.project(x0, gateway.natural_step, gateway.cascade)
    if x is None:
        x, inconsistent = polyhedron.least_violation(gateway.natural_step, gateway.seconds_left())
        gateway.seconds_left()
        x = x0 if x is None else x
        projected = polyhedron.project(x, gateway.natural_step, gateway.cascade)
        if projected is None:
            sweep = gateway.sweep(x)
            point = Point(sweep.tape[: x.size], np.inf, x, False, sweep)
            return (
                Verdict(Status.INFEASIBLE, point, message=INCONSISTENT)
                if inconsistent
                else Verdict(Status.STALLED, point)
            )
        x = projected
    point = _first_point(gateway, x)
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
    gateway, options, ones = shared.gateway, shared.options, np.ones(point.x.size)
    metric = Metric(ones) if options.method == "steepest" else quasi_newton(ones, options.memory)
    source = Sampled(shared, metric, ones, options.epsilon or EPSILON, options.delta or DELTA)
    while True:
        verdict, best = descend(shared, source, point), gateway.best
        verdict = audited(gateway, verdict, np.abs(verdict.point.x) + 1)
        if verdict.status != Status.STATIONARY or gateway.best is best or gateway.best is None:
            return verdict
        shared.monitor.record_jump(verdict.point, point := gateway.best)  # the audit came upon a lower point


def _outcome(shared: Run, verdict: Verdict, started: float) -> Outcome:
    gateway, monitor = shared.gateway, shared.monitor
    point = gateway.best or verdict.point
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
    if status == Status.UNBOUNDED and gateway.task.duals.size and monitor.history["violation"].all():
        message += NEVER_EXACT
    result = Result(
        x=point.x.copy(),
        fun=gateway.task.sign * point.fun + 0.0,
        status=status,
        message=message,
        nit=monitor.nit,
        nfev=gateway.count,
        stationarity=float(stationarity),
        # The evidence is for a ball around its own point. A ball around the best point that holds it is
        # wider.
        epsilon=float(epsilon + np.linalg.norm(point.x - origin.x)),
        violation=violation(gateway, point),
        time=time.perf_counter() - started,
        history=monitor.history,
        method=shared.options.method,
        qp_counts=dict(gateway.qp_counts),
    )
    multipliers = verdict.multipliers if status == Status.STATIONARY else None
    return Outcome(
        result, point.feasible, multipliers, (gateway.task.polyhedron.violations(point.x), point.violations)
    )
