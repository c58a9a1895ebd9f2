"""method="auto": descend, check the stop, and go on from any better point that the check finds."""

from dataclasses import replace

import numpy as np

from lipopt._matrices import EPS
from lipopt.local.structure import structure_of
from lipopt.solvers.evaluator import Point
from lipopt.solvers.loop import Run, Verdict, descend
from lipopt.solvers.result import Status
from lipopt.solvers.sampled import stages
from lipopt.solvers.sampled.face import has_small_faces
from lipopt.solvers.scales import Scales, measure
from lipopt.solvers.structured import penalty, stopping
from lipopt.solvers.structured.iteration import Solved, State, first_state
from lipopt.solvers.structured.opaque import Opaque
from lipopt.solvers.structured.source import Structured
from lipopt.solvers.verdict import escape, plateau
from lipopt.solvers.verdict.audit import audited
from lipopt.solvers.verdict.descent import Finding, Stationary, find_descent

# Structured searches before sampled steps are tried, where they can be. A run that needs more is crawling.
STAGE = 150
# A point is better only by this many times what the stopping test counts as nothing.
MARGIN = 10.0
# Checks in a row whose better point led to nothing, before the run ends.
FUTILE = 3
# A nonconvex model is descended a second time if its Jacobians have no more entries than this.
CHEAP = 30_000
# On the short path, no variable moves by more than this share of a natural step at a time.
CAUTION = 0.25


def minimise(run: Run, start: Point) -> Verdict:
    evaluator = run.evaluator
    scales = _measured(run, start)
    verdict = _settled(run, first_state(evaluator, scales, duals=evaluator.task.duals_before), start)
    has_ended = verdict.status in (Status.STATIONARY, Status.STALLED) and verdict.point.feasible
    if evaluator.task.is_convex or not has_ended or _is_least(run, verdict):
        return verdict
    with run.monitor.probing():
        better = _by_another_path(run, scales, start, verdict)
    if better is None:
        return verdict
    run.monitor.record_jump(verdict.point, better)
    return _settled(run, first_state(evaluator, scales, run.monitor.history[-1].step * EPS**0.25), better)


def _measured(run: Run, point: Point, before: Scales | None = None) -> Scales:
    """The scales at `point`, with the evaluator set to them."""
    scales = measure(run.evaluator, point, before)
    run.evaluator.natural_step = scales.units * min(scales.length, 1.0)
    run.evaluator.set_penalty(penalty.first_weight(scales), scales.row_scales)
    return scales


def _settled(run: Run, state: State, point: Point) -> Verdict:
    """A verdict that has passed its checks."""
    evaluator, futile, before, attempt = run.evaluator, 0, None, 0
    while True:
        verdict, scales = _converge(run, state, point)
        if not evaluator.task.polyhedron.holds(verdict.point.x, evaluator.natural_step):
            return Verdict(Status.STALLED, verdict.point)
        verdict = audited(evaluator, verdict, scales.distances(verdict.point.x))
        progress = before is None or _is_better(run, verdict.point, before, _margin(run, verdict))
        before, futile, attempt = (
            verdict.point if progress else before,
            0 if progress else futile + 1,
            attempt + 1,
        )
        with run.monitor.probing():
            decided, better = _check(run, verdict, scales, attempt)
            if better is None:
                return _labelled(run, verdict, scales, decided)
        point = better
        if futile >= FUTILE and point.feasible == verdict.point.feasible:
            return (
                _labelled(run, verdict, scales, decided=False)
                if not _is_better(run, point, verdict.point, _margin(run, verdict))
                else Verdict(Status.STALLED, point)
            )
        if futile >= FUTILE**2:
            return Verdict(Status.STALLED, point)
        run.monitor.record_jump(verdict.point, point)
        if scales.is_far_from(point.x):
            scales = _measured(run, point, scales)
        state = first_state(
            evaluator, scales, float(np.abs((point.x - verdict.point.x) / scales.units).max())
        )


def _converge(run: Run, state: State, point: Point) -> tuple[Verdict, Scales]:
    """Structured steps, in turn with sampled ones where those can help, until a verdict or no more gain.

    Sampling is the only route for a model too large to linearise, and the better one where the expression
    lists no pieces. Under constraints it only makes progress and finds cuts: the verdict is the QP's.
    """
    evaluator, structure, scales = run.evaluator, structure_of(run.evaluator.program), state.scales
    free = not evaluator.task.constrained
    can_sample = free or (bool(structure.sampled) and has_small_faces(evaluator.task.polyhedron))
    if free and (not structure.fits or (structure.sampled and not structure.kinked)):
        verdict, scales, _ = stages.by_sampling(run, scales, point)
        if verdict.status == Status.STATIONARY or not structure.fits:
            return verdict, scales
        point, state = verdict.point, first_state(evaluator, scales)
    source = Structured(run, state)
    while True:
        verdict, scales = descend(run, source, point, STAGE), source.state.scales
        is_crawling, seen = verdict.status == Status.ITERATION_LIMIT, list[Point]()
        if not (is_crawling or verdict.status == Status.STALLED) or evaluator.is_far(verdict.point):
            return verdict, scales
        margin = _margin(run, verdict)
        if can_sample and (structure.sampled or not is_crawling):
            keep = 0 if free else Opaque.of(evaluator.program).capacity
            budget = STAGE + stages.OPENING * structure.n
            sampled, scales, seen = stages.by_sampling(run, scales, verdict.point, keep, budget)
            if sampled.status == Status.STATIONARY and free:
                return sampled, scales
            verdict = replace(verdict, point=sampled.point)
        if seen or not is_crawling:
            source = Structured(run, first_state(evaluator, scales, seen=seen))
        if not _is_better(run, verdict.point, point, MARGIN * margin):
            verdict = descend(run, source, verdict.point, STAGE) if seen else verdict
            is_over = verdict.status != Status.ITERATION_LIMIT
            return verdict if is_over else replace(verdict, status=Status.STALLED), scales
        point = verdict.point


def _margin(run: Run, verdict: Verdict) -> float:
    if isinstance(verdict.evidence, Solved):
        return MARGIN * verdict.evidence.small
    point = verdict.point
    rounding = EPS * abs(point.merit) + verdict.gain
    return MARGIN * stopping.negligible(run.options.tol, point.merit, rounding)


def _is_better(run: Run, point: Point, other: Point, margin: float) -> bool:
    evaluator = run.evaluator
    if point.feasible != other.feasible:
        return point.feasible
    if not point.feasible:
        return evaluator.rank(point)[1] < (1 - np.sqrt(run.options.tol)) * evaluator.rank(other)[1]
    return evaluator.weigh(point).merit < evaluator.weigh(other).merit - margin


def _is_least(run: Run, verdict: Verdict) -> bool:
    """Whether the value is as low as the signs of the objective's parts allow, as that of an exact fit is."""
    return verdict.point.fun <= run.evaluator.task.least.value + _margin(run, verdict)


def _check(run: Run, verdict: Verdict, scales: Scales, attempt: int) -> Finding:
    """Whether no direction descends, or else a point to go on from."""
    evaluator, best, solved = run.evaluator, run.evaluator.best, verdict.evidence
    assert best is not None
    point, margin, stationary = (
        evaluator.weigh(verdict.point),
        _margin(run, verdict),
        verdict.status == Status.STATIONARY,
    )
    if not point.feasible and (best.feasible or evaluator.is_far(point)):
        if evaluator.is_far(point):
            escape.along_ray(evaluator, best, point)
        # The penalty was too light to hold the run near the constraints.
        evaluator.set_penalty(penalty.first_weight(scales) * penalty.MARGIN ** (attempt + 1))
        return Finding(False, best if attempt <= np.log10(penalty.HEAVIEST) else None)
    if not point.feasible and (nearer := escape.toward_feasibility(evaluator, point)) is not None:
        return Finding(False, nearer)
    if best.feasible and best.merit < point.merit - margin:
        return Finding(False, best)
    # A model can be convex by its bounds or by cancellation, and still have a tie that the QP held on one
    # side.
    is_whole = evaluator.task.is_convex and (
        not isinstance(solved, Solved) or solved.problem.majorant.is_tight
    )
    if (stationary and _is_least(run, verdict)) or (is_whole and verdict.status != Status.STALLED):
        return Finding(True)
    finding, distances = Finding(False), scales.distances(point.x)
    if isinstance(solved, Solved):
        finding = find_descent(evaluator, _stationary(solved, point))
    better = finding.better or escape.probe(evaluator, point, distances, margin, attempt, not finding.decided)
    if (
        better is None
        and isinstance(solved, Solved)
        and (solved.is_indefinite or not finding.decided or verdict.status == Status.STALLED)
    ):
        size = float((distances / scales.units).max())
        better = escape.restart(
            run,
            point,
            distances,
            margin,
            attempt,
            lambda r: Structured(run, first_state(evaluator, scales, r * size)),
        )
    if better is not None and not point.feasible:
        evaluator.set_penalty(penalty.first_weight(scales) * penalty.MARGIN**attempt)
    return Finding(finding.decided, better)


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
        float(np.linalg.norm((point.x - solved.point.x) / problem.model.units)),
        problem.model,
        problem.limits,
        solved.solution.duals.kinks,
        wanted.sizes,
        residual,
        wanted.distances,
        noise,
    )


def _labelled(run: Run, verdict: Verdict, scales: Scales, decided: bool) -> Verdict:
    """`verdict` with what a success rests on, and with the variables that have no effect there."""
    evaluator, point = run.evaluator, verdict.point
    if verdict.status != Status.STATIONARY:
        return verdict
    if evaluator.task.is_convex and decided:
        return replace(verdict, optimality="global")
    verdict = replace(verdict, optimality="directional" if decided else "clarke")
    if _is_least(run, verdict):
        return verdict
    distances, margin = scales.distances(point.x), _margin(run, verdict)
    candidates = plateau.without_slope(evaluator, point, distances, margin)
    if plateau.is_step_function(evaluator, point, candidates, distances, margin):
        return Verdict(Status.STALLED, point, message=plateau.STEP_FUNCTION)
    return replace(
        verdict, flat=plateau.flat_variables(evaluator, evaluator.weigh(point), candidates, distances, margin)
    )


def _by_another_path(run: Run, scales: Scales, start: Point, verdict: Verdict) -> Point | None:
    """A better point than the verdict's, from a second descent of a nonconvex model.

    A long step can throw a term off the data, so a stall, or a variable that has lost its effect, calls for a
    short path. And Newton steps settle into the nearest set of kinks, where quasi-Newton steps overshoot them
    and often pass a shallow minimum. Under constraints, that path only takes the other branch of the start's
    kinks.
    """
    evaluator, structure, margin = run.evaluator, structure_of(run.evaluator.program), _margin(run, verdict)
    if start.feasible and not _is_better(run, verdict.point, start, margin):
        return None
    state, distances, paths = (
        first_state(evaluator, scales),
        scales.distances(start.x),
        list[tuple[State, Point | None]](),
    )
    if structure.entries > CHEAP or not structure.fits:
        return None
    is_thrown = (
        verdict.flat.size
        and not plateau.without_slope(evaluator, start, distances, margin)[verdict.flat].all()
    )
    if is_thrown or (verdict.status == Status.STALLED and not structure.sampled):
        paths.append((replace(state, caution=CAUTION), start))
    if structure.kinked and not structure.sampled:
        evaluator.set_penalty(penalty.first_weight(scales))
        free = not evaluator.task.constrained
        paths.append(
            (
                state,
                stages.overshoot(run, scales, start)
                if free
                else escape.other_side(evaluator, start, distances),
            )
        )
    for state, opened in paths:
        found = opened and descend(run, Structured(run, state), opened, STAGE).point
        if found is not None and _is_better(run, found, verdict.point, margin):
            return found
    return None
