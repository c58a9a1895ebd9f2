"""What a run hands back: its Result, and what the Problem needs to finish the report."""

import time
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lipopt._matrices import Array
from lipopt.local.structure import structure_of
from lipopt.solvers.evaluator import Point
from lipopt.solvers.loop import Run, Verdict
from lipopt.solvers.monitor import violation
from lipopt.solvers.result import MESSAGES, SUCCESSES, Result, Status

NOT_ATTAINED = (
    "The objective has a lower bound, but kept improving while the variables grew without bound, so it "
    "has no minimum. Add a bound, or a term that grows with them."
)


class Outcome(NamedTuple):
    result: Result
    feasible: bool
    multipliers: tuple[Array, Array] | None
    violations: tuple[Array, Array]  # of the linear rows, and of the nonlinear constraints
    flat: Array  # the variables that have no effect at the answer
    duals: Any  # the last QP's multipliers, from which a later solve can start
    failures: Mapping[str, int] = {}  # how many QPs each solver failed on, though it was given its time


def outcome_of(shared: Run, verdict: Verdict, started: float) -> Outcome:
    evaluator, monitor = shared.evaluator, shared.monitor
    # A certificate holds for its own point. Sampled evidence, and any failure, leave the best point.
    certified = (
        verdict.status == Status.STATIONARY
        and verdict.evidence is not None
        and not structure_of(evaluator.program).sampled
    )
    point = verdict.point if certified else evaluator.best or verdict.point
    status = verdict.status
    stationarity = verdict.stationarity
    epsilon = verdict.epsilon
    origin = verdict.point
    if status == Status.INFEASIBLE and point.feasible:
        status = Status.STALLED
    if np.isnan(stationarity) and monitor.last is not None:
        stationarity, epsilon, origin = monitor.last.stationarity, monitor.last.epsilon, monitor.last.origin
    result = Result(
        x=point.x.copy(),
        fun=evaluator.task.sign * point.fun + 0.0,
        status=status,
        message=_message(shared, verdict, status, point),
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
        qp_counts=Counter(evaluator.router.counts),
        optimality=verdict.optimality,
        bound=evaluator.task.sign * (verdict.bound if verdict.optimality == "global" else -np.inf),
    )
    multipliers = verdict.multipliers if status == Status.STATIONARY else None
    violations = evaluator.task.polyhedron.violations(point.x), point.violations
    duals = verdict.evidence.solution.duals if certified else None
    return Outcome(
        result, point.feasible, multipliers, violations, verdict.flat, duals, evaluator.router.failures
    )


def _message(shared: Run, verdict: Verdict, status: Status, point: Point) -> str:
    evaluator = shared.evaluator
    if status == Status.STALLED and point.feasible and evaluator.is_far(point):
        return NOT_ATTAINED
    return verdict.message or (SUCCESSES[verdict.optimality] if verdict.optimality else MESSAGES[status])
