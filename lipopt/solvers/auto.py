"""method="auto": descend, check the stop, and go on from any better point that the check finds."""

from dataclasses import replace

import numpy as np

from lipopt._matrices import EPS
from lipopt.local.structure import structure_of
from lipopt.solvers.checks import (
    MARGIN,
    better_point,
    check,
    is_better,
    is_least,
    labelled,
    margin_of,
    restarted,
)
from lipopt.solvers.evaluator import CHEAP, Point
from lipopt.solvers.loop import Run, Verdict, descend
from lipopt.solvers.result import Status
from lipopt.solvers.sampled import stages
from lipopt.solvers.sampled.face import has_small_faces
from lipopt.solvers.scales import Scales, measure
from lipopt.solvers.structured import penalty
from lipopt.solvers.structured.opaque import Opaque
from lipopt.solvers.structured.source import Structured
from lipopt.solvers.structured.state import State, first_state
from lipopt.solvers.verdict import escape, plateau
from lipopt.solvers.verdict.audit import audited

# Structured searches before sampled steps are tried, where they can be. A run that needs more is crawling.
STAGE = 150
# Checks in a row whose better point led to nothing, before the run ends.
FUTILE = 3
# On the short path, no variable moves by more than this share of a natural step at a time.
SHORT_RADIUS = 0.25


def minimise(run: Run, start: Point) -> Verdict:
    evaluator = run.evaluator
    scales = _measured(run, start)
    verdict = _settled(run, first_state(evaluator, scales, duals=evaluator.task.duals_before), start)
    has_ended = verdict.status in (Status.STATIONARY, Status.STALLED) and verdict.point.feasible
    if (
        evaluator.task.is_convex
        or not has_ended
        or is_least(run, verdict)
        or not structure_of(evaluator.program).fits
    ):
        return verdict
    with run.monitor.probing(), evaluator.searching():
        _by_another_path(run, scales, start, verdict)
    if (better := better_point(run, verdict)) is None:
        return verdict
    run.monitor.record_jump(verdict.point, better)
    return _settled(run, first_state(evaluator, scales, run.monitor.history[-1].step * EPS**0.25), better)


def _measured(run: Run, point: Point, before: Scales | None = None) -> Scales:
    """The scales at `point`, with the evaluator set to them."""
    scales = measure(run.evaluator, point, before)
    run.evaluator.natural_step = scales.units * min(scales.length, 1.0)
    run.evaluator.expect(scales.length * scales.units.max())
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
        margin, attempt, futile = margin_of(run, verdict), attempt + 1, futile + 1
        if before is None or is_better(run, verdict.point, before, margin):
            before, futile = verdict.point, 0
        with run.monitor.probing():
            decided, better = check(run, verdict, scales, attempt)
            if better is None:
                result = labelled(run, verdict, scales, decided)
                before_restarts, run.passed = (
                    run.passed,
                    result if result.status == Status.STATIONARY else run.passed,
                )
                if (better := restarted(run, verdict, scales, attempt, decided)) is None:
                    return result
                run.passed = before_restarts  # a better point so near refutes it
        if futile >= (FUTILE if better.feasible == verdict.point.feasible else FUTILE**2):
            if better.feasible != verdict.point.feasible or is_better(run, better, verdict.point, margin):
                return Verdict(Status.STALLED, better)
            return labelled(run, verdict, scales, decided=False)
        run.monitor.record_jump(verdict.point, point := better)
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
    evaluator = run.evaluator
    structure = structure_of(run.evaluator.program)
    scales = state.scales
    free = not evaluator.task.constrained
    can_sample = (free and not evaluator.task.is_convex) or (
        bool(structure.sampled) and has_small_faces(evaluator.task.polyhedron)
    )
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
        margin = margin_of(run, verdict)
        if can_sample and (structure.sampled or not is_crawling):
            keep = 0 if free else Opaque.of(evaluator.program).capacity
            budget = STAGE + stages.OPENING * structure.n
            sampled, scales, seen = stages.by_sampling(run, scales, verdict.point, keep, budget)
            if sampled.status == Status.STATIONARY and free:
                return sampled, scales
            verdict = replace(verdict, point=sampled.point)
        if seen or not is_crawling:
            source = Structured(run, first_state(evaluator, scales, seen=seen))
        if not is_better(run, verdict.point, point, MARGIN * margin):
            verdict = descend(run, source, verdict.point, STAGE) if seen else verdict
            is_over = verdict.status != Status.ITERATION_LIMIT
            return verdict if is_over else replace(verdict, status=Status.STALLED), scales
        point = verdict.point


def _by_another_path(run: Run, scales: Scales, start: Point, verdict: Verdict) -> None:
    """Descend a nonconvex model a second time, until that gives a better point than the verdict's.

    A long step can throw a term off the data, so a stall, or a variable that has lost its effect, calls for a
    short path. And Newton steps settle into the nearest set of kinks, where quasi-Newton steps overshoot them
    and often pass a shallow minimum. Under constraints, that path only takes the other branch of the start's
    kinks.
    """
    evaluator = run.evaluator
    structure = structure_of(run.evaluator.program)
    margin = margin_of(run, verdict)
    if start.feasible and not is_better(run, verdict.point, start, margin):
        return
    state, distances = first_state(evaluator, scales), scales.distances(start.x)
    paths: list[tuple[State, Point | None]] = []
    lost = (
        verdict.flat.size
        and not plateau.without_slope(evaluator, start, distances, margin)[verdict.flat].all()
    )
    if lost or (verdict.status == Status.STALLED and not structure.sampled):
        paths.append((replace(state, trust_radius=SHORT_RADIUS), start))
    if structure.kinked and not structure.sampled and evaluator.work <= CHEAP:
        evaluator.set_penalty(penalty.first_weight(scales))
        if evaluator.task.constrained:
            paths.append((state, escape.other_side(evaluator, start, distances)))
        else:
            paths.append((state, stages.overshoot(run, scales, start)))
    for state, opened in paths:
        found = opened and descend(run, Structured(run, state), opened, STAGE).point
        if found is not None and is_better(run, found, verdict.point, margin):
            return
