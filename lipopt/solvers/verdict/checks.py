"""The examination of a source's verdict: the evidence for a claim, and any better point that it meets."""

import math
from typing import NamedTuple

from lipopt._matrices import EPS, NONE, Array
from lipopt.solvers.evaluator import Point
from lipopt.solvers.loop import PAUSED, Run, Verdict
from lipopt.solvers.merit import Merit
from lipopt.solvers.result import Status
from lipopt.solvers.subproblem.stopping import negligible
from lipopt.solvers.task import Task
from lipopt.solvers.verdict import escape, plateau
from lipopt.solvers.verdict.audit import audit
from lipopt.solvers.verdict.claim import Evidence
from lipopt.solvers.verdict.descent import Descent, find_descent
from lipopt.solvers.verdict.rounding import NEARLY_DEPENDENT, rounding_fault

# A point is better only by this many times what the stopping test counts as nothing.
MARGIN = 10.0

NOT_ATTAINED = (
    "The objective has a lower bound, but kept improving while the variables grew without bound, so it "
    "has no minimum. Add a bound, or a term that grows with them."
)


class Finding(NamedTuple):
    evidence: Evidence
    better: Point | None = None  # a point to go on from
    flat: Array = NONE  # the variables that have no effect


def margin_of(run: Run, verdict: Verdict) -> float:
    value = abs(verdict.point.fun)
    return MARGIN * (verdict.small or negligible(run.options.tol, value, EPS * value))


def is_better(run: Run, merit: Merit, point: Point, other: Point, margin: float) -> bool:
    if point.feasible != other.feasible:
        return point.feasible
    if point.feasible:
        return merit(point) < merit(other) - margin
    return run.evaluator.rank(point)[1] < (1 - run.options.tol**0.5) * run.evaluator.rank(other)[1]


def is_least(task: Task, point: Point, margin: float) -> bool:
    """Whether the value is as low as the signs of the objective's parts allow, as that of an exact fit is."""
    return point.fun <= task.least.value + margin


def endless(task: Task) -> Evidence:
    if task.least.value > -math.inf:
        return Evidence(Status.STALLED, NOT_ATTAINED)
    return Evidence(Status.UNBOUNDED)


def examined(
    run: Run, merit: Merit, verdict: Verdict, number: int, *, is_ill: bool, is_endless: bool
) -> Finding:
    """`number` seeds the probes. Data that `is_ill` can hide a gain from the test that the verdict passed."""
    task, point, best, status = run.task, verdict.point, run.evaluator.best, verdict.status
    if is_endless or is_ill:
        return Finding(endless(task) if is_endless else Evidence(Status.STALLED, NEARLY_DEPENDENT))
    if status == PAUSED or (status == Status.INFEASIBLE and best and best.feasible):
        status, verdict = Status.STALLED, verdict._replace(message=None)
    if not (point.feasible or task.is_on_the_polyhedron(point.x)):
        return Finding(Evidence(status, verdict.message, task.is_convex))
    distances, margin = task.coordinates.distances(point.x), margin_of(run, verdict)
    fault = audit(run.evaluator, merit, point, distances)
    if fault is None and verdict.solved and point.feasible:
        fault = rounding_fault(verdict.solved)
    status = status if fault is None else Status.STALLED
    is_decided, better = _descent(run, merit, verdict._replace(status=status), margin, number)
    if better is not None and is_better(run, merit, better, point, margin):
        status = Status.STALLED
    evidence = Evidence(status, fault, task.is_convex, is_decided and better is None, dual=verdict.bound)
    if status != Status.STATIONARY or (task.is_convex and is_decided) or is_least(task, point, margin):
        return Finding(evidence, better)
    candidates = plateau.without_slope(point, distances, margin)
    if plateau.is_step_function(run, point, candidates, distances, margin):
        return Finding(Evidence(Status.STALLED, plateau.STEP_FUNCTION), better)
    return Finding(
        evidence, better, plateau.flat_variables(run.evaluator, merit, point, candidates, distances, margin)
    )


def _descent(run: Run, merit: Merit, verdict: Verdict, margin: float, number: int) -> Descent:
    """Whether no direction descends, or else a lower point."""
    task, point, solved, best = run.task, verdict.point, verdict.solved, run.evaluator.best
    if best and best.feasible and is_better(run, merit, best, point, margin):
        return Descent(False, best)
    if verdict.status == Status.STATIONARY and is_least(task, point, margin):
        return Descent(True)
    # A model can be convex by its bounds or by cancellation, and still have a tie held on one side.
    has_all_ties = not solved or solved.problem.majorant.is_tight
    if task.is_convex and has_all_ties and verdict.status != Status.STALLED:
        return Descent(True)
    is_decided, better = find_descent(run.evaluator, merit, solved, point) if solved else Descent(False)
    return Descent(is_decided, better or escape.probe(run.evaluator, merit, point, margin, number))
