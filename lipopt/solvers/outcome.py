"""What a run hands back: its Result, and what the Problem needs to finish the report."""

import math
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from lipopt._matrices import Array
from lipopt.solvers.evaluator import Point
from lipopt.solvers.loop import Run, Verdict
from lipopt.solvers.monitor import violation, violations
from lipopt.solvers.result import Result, Status
from lipopt.solvers.verdict.checks import Finding
from lipopt.solvers.verdict.claim import Evidence, claim_of


class Outcome(NamedTuple):
    result: Result
    evidence: Evidence  # what the result's claim rests on
    feasible: bool
    multipliers: tuple[Array, Array] | None
    violations: tuple[Array, Array]  # of the linear rows, and of the nonlinear constraints
    flat: Array  # the variables that have no effect at the answer
    duals: Any  # the last QP's multipliers, from which a later solve can start
    # The tests read these two, to see that ordinary models need no fallback.
    failures: Mapping[str, int]  # how many QPs each solver failed on, though it was given its time
    retries: Mapping[str, int]  # how often each retry was made

    def on_evidence(self, evidence: Evidence, sign: float, **fields: Any) -> "Outcome":
        """The same point with other evidence, and with other `fields` in its result."""
        result = replace(self.result, **claim_of(evidence, sign), **fields)
        return self._replace(
            result=result, evidence=evidence, multipliers=self.multipliers if result.success else None
        )


def outcome_of(
    run: Run, verdict: Verdict, finding: Finding, point: Point, retries: Mapping[str, int]
) -> Outcome:
    """`point` is the one to return, which may be better than the verdict's."""
    task, monitor, limits, evidence = run.task, run.monitor, run.evaluator.limits, finding.evidence
    if run.options.method == "global" and evidence.status == Status.INFEASIBLE:  # a proof, for a convex model
        evidence = evidence._replace(is_exhaustive=evidence.is_convex)
    stationarity, epsilon, origin = verdict.stationarity, verdict.epsilon, verdict.point
    if math.isnan(stationarity) and monitor.last is not None:
        stationarity, epsilon, origin = monitor.last.stationarity, monitor.last.epsilon, monitor.last.origin
    moved = point.x - origin.x  # the evidence is for a ball around its own point
    result = Result(
        x=point.x.copy(),
        fun=task.sign * float(point.sweep.outputs[0]) + 0.0,
        nit=monitor.nit,
        nfev=limits.evaluations,
        stationarity=float(stationarity),
        epsilon=float(epsilon + (moved @ moved) ** 0.5),
        violation=violation(task, point),
        time=time.perf_counter() - limits.started,
        history=monitor.history,
        method=run.options.method,
        qp_counts=Counter(run.router.counts),
        **claim_of(evidence, task.sign),
    )
    multipliers = verdict.multipliers if result.success else None
    duals = verdict.solved.solution.duals if result.success and verdict.solved else None
    return Outcome(
        result,
        evidence,
        point.feasible,
        multipliers,
        violations(task, point),
        finding.flat,
        duals,
        run.router.failures,
        retries,
    )
