"""The checks that `auto` makes of a stop, in order, and the label that a success earns by them."""

from dataclasses import replace

import numpy as np

from lipopt._matrices import EPS
from lipopt.local.structure import structure_of
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.loop import Run, Verdict
from lipopt.solvers.monitor import violation
from lipopt.solvers.polyhedron import LARGEST_VIOLATION
from lipopt.solvers.result import Status
from lipopt.solvers.scales import Scales
from lipopt.solvers.structured import penalty, stopping
from lipopt.solvers.structured.iteration import Solved
from lipopt.solvers.structured.source import Structured
from lipopt.solvers.structured.state import first_state
from lipopt.solvers.verdict import escape, plateau
from lipopt.solvers.verdict.descent import Finding, Stationary, find_descent

# A point is better only by this many times what the stopping test counts as nothing.
MARGIN = 10.0


def margin_of(run: Run, verdict: Verdict) -> float:
    if isinstance(verdict.evidence, Solved):
        return MARGIN * verdict.evidence.small
    point = verdict.point
    rounding = EPS * abs(point.merit) + verdict.gain
    return MARGIN * stopping.negligible(run.options.tol, point.merit, rounding)


def is_better(run: Run, point: Point, other: Point, margin: float) -> bool:
    evaluator = run.evaluator
    if point.feasible != other.feasible:
        return point.feasible
    if not point.feasible:
        return evaluator.rank(point)[1] < (1 - np.sqrt(run.options.tol)) * evaluator.rank(other)[1]
    return evaluator.weigh(point).merit < evaluator.weigh(other).merit - margin


def is_least(run: Run, verdict: Verdict) -> bool:
    """Whether the value is as low as the signs of the objective's parts allow, as that of an exact fit is."""
    return verdict.point.fun <= run.evaluator.task.least.value + margin_of(run, verdict)


def check(run: Run, verdict: Verdict, scales: Scales, attempt: int) -> Finding:
    """Whether no direction descends, or else a point to go on from."""
    evaluator, best, solved = run.evaluator, run.evaluator.best, verdict.evidence
    assert best is not None
    point = evaluator.weigh(verdict.point)
    is_stationary = verdict.status == Status.STATIONARY
    if is_stationary and violation(evaluator, point) > LARGEST_VIOLATION and evaluator.settles_at(point):
        return Finding(False, evaluator.evaluate(point.x))
    if not best.feasible and (nearer := escape.toward_feasibility(evaluator, best)) is not None:
        return Finding(False, nearer)
    if not point.feasible and (best.feasible or evaluator.is_far(point)):
        return _with_heavier_penalty(run, point, best, scales, attempt)
    if best.feasible and best.merit < point.merit - margin_of(run, verdict):
        return Finding(False, best)
    if _needs_no_search(run, verdict):
        return Finding(True)
    finding = (
        find_descent(evaluator, _stationary(solved, point)) if isinstance(solved, Solved) else Finding(False)
    )
    distances, margin = scales.distances(point.x), margin_of(run, verdict)
    better = finding.better or escape.probe(evaluator, point, distances, margin, attempt, not finding.decided)
    if better is None and not best.feasible and (best.x != point.x).any():
        better = _beside_the_best(evaluator, best, scales, margin, attempt)
    if better is not None and not point.feasible:
        evaluator.set_penalty(penalty.first_weight(scales) * penalty.MARGIN**attempt)
    return Finding(finding.decided, better)


def _beside_the_best(
    evaluator: Evaluator, best: Point, scales: Scales, margin: float, attempt: int
) -> Point | None:
    """A failed run returns its best point. On a plateau of the violation, that may lie at the edge."""
    near = escape.probe(evaluator, evaluator.weigh(best), scales.distances(best.x), margin, attempt, True)
    return None if near is None or evaluator.best is best or evaluator.is_far(near) else near


def _with_heavier_penalty(run: Run, point: Point, best: Point, scales: Scales, attempt: int) -> Finding:
    """The penalty was too light to hold the run near the constraints, unless the model is unbounded."""
    if run.evaluator.is_far(point):
        escape.along_ray(run.evaluator, best, point)
    run.evaluator.set_penalty(penalty.first_weight(scales) * penalty.MARGIN ** (attempt + 1))
    return Finding(False, best if attempt <= np.log10(penalty.HEAVIEST) else None)


def _needs_no_search(run: Run, verdict: Verdict) -> bool:
    """A model can be convex by its bounds or by cancellation, and still have a tie held on one side."""
    if verdict.status == Status.STATIONARY and is_least(run, verdict):
        return True
    is_whole = not isinstance(verdict.evidence, Solved) or verdict.evidence.problem.majorant.is_tight
    return run.evaluator.task.is_convex and is_whole and verdict.status != Status.STALLED


def restarted(run: Run, verdict: Verdict, scales: Scales, attempt: int, decided: bool) -> Point | None:
    """A better point from restarts nearby, where a saddle or an undecided branch may remain."""
    evaluator, solved = run.evaluator, verdict.evidence
    if not isinstance(solved, Solved) or _needs_no_search(run, verdict):
        return None
    if decided and not solved.is_indefinite and verdict.status != Status.STALLED:
        return None
    point = evaluator.weigh(verdict.point)
    distances, margin = scales.distances(point.x), margin_of(run, verdict)

    def source_at(share: float) -> Structured:
        return Structured(
            run, first_state(evaluator, scales, share * float((distances / scales.units).max()))
        )

    structure = structure_of(evaluator.program)
    thorough = (
        not decided and verdict.status == Status.STATIONARY and structure.small and not structure.sampled
    )
    better = None
    with evaluator.searching():
        better = escape.restart(run, point, distances, margin, attempt, source_at, thorough)
    if better is not None and not point.feasible:
        evaluator.set_penalty(penalty.first_weight(scales) * penalty.MARGIN**attempt)
    return better or better_point(run, verdict)


def better_point(run: Run, verdict: Verdict) -> Point | None:
    """The best point that has been seen, if it is clearly better than the verdict's."""
    best = run.evaluator.best
    return best if best is not None and is_better(run, best, verdict.point, margin_of(run, verdict)) else None


def _stationary(solved: Solved, point: Point) -> Stationary:
    problem, wanted = solved.problem, solved.tolerances
    residual = (
        float(np.abs(stopping.lagrangian_gradient(problem, solved.solution.duals)).sum())
        if point.feasible
        else 0.0
    )
    noise = solved.noise
    return Stationary(
        point,
        float(np.linalg.norm(problem.model.basis.coordinates(point.x - solved.point.x))),
        problem.model,
        problem.limits,
        solved.solution.duals.kinks,
        wanted.sizes,
        residual,
        wanted.distances,
        noise,
    )


def labelled(run: Run, verdict: Verdict, scales: Scales, decided: bool) -> Verdict:
    """`verdict` with what a success rests on, and with the variables that have no effect there."""
    evaluator, point = run.evaluator, verdict.point
    if verdict.status != Status.STATIONARY:
        return verdict
    if evaluator.task.is_convex and decided:
        return replace(verdict, optimality="global")
    verdict = replace(verdict, optimality="directional" if decided else "clarke")
    if is_least(run, verdict):
        return verdict
    distances, margin = scales.distances(point.x), margin_of(run, verdict)
    candidates = plateau.without_slope(evaluator, point, distances, margin)
    if plateau.is_step_function(evaluator, point, candidates, distances, margin):
        return Verdict(Status.STALLED, point, message=plateau.STEP_FUNCTION)
    return replace(
        verdict, flat=plateau.flat_variables(evaluator, evaluator.weigh(point), candidates, distances, margin)
    )
