"""One run, from a start to a Result."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from lipopt._errors import ModelError
from lipopt._matrices import Array
from lipopt._pickling import Portable
from lipopt.local.structure import structure_of
from lipopt.solvers import auto
from lipopt.solvers.checks import is_better, margin_of
from lipopt.solvers.evaluator import Evaluator, Point, Stop
from lipopt.solvers.loop import Run, Verdict, descend
from lipopt.solvers.metric import Metric, quasi_newton
from lipopt.solvers.monitor import Monitor, violation
from lipopt.solvers.options import DELTA, EPSILON, Options
from lipopt.solvers.outcome import Outcome, outcome_of
from lipopt.solvers.polyhedron import DATA_ROUNDING, LARGEST_VIOLATION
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
LIMITS = (Status.ITERATION_LIMIT, Status.EVALUATION_LIMIT, Status.TIME_LIMIT)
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


def too_large() -> ModelError:
    return ModelError(
        "The model's derivatives are too large and dense to store. Keep sparse data in SciPy sparse arrays. "
        'Or write any constraints and bounds as penalties in the objective, and use method="nqsn".'
    )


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
            if verdict.status == Status.UNBOUNDED:
                verdict = _from_home(shared, x0, started)
        finally:
            if keep is not None and evaluator.best is not None:
                keep(evaluator.best.x)
        return outcome_of(shared, verdict, started)


def _until_stopped(shared: Run, x0: Array, others: Starts) -> Verdict:
    evaluator = shared.evaluator
    try:
        return _minimise(shared, x0, others)
    except MemoryError:
        raise too_large() from None
    except (Stop, KeyboardInterrupt) as stop:
        if evaluator.best is None:  # stopped before there was a point to return
            if evaluator.count:
                raise
            _first_point(evaluator, x0)
        assert evaluator.best is not None
        status = stop.status if isinstance(stop, Stop) else Status.INTERRUPTED
    if status in LIMITS and shared.passed is not None:
        evaluator.best = shared.passed.point
        return shared.passed
    return Verdict(status, evaluator.best)


def _from_home(shared: Run, x0: Array, started: float) -> Verdict:
    """`unbounded`, at a feasible point of ordinary size. Far out, any constraint seems to hold."""
    evaluator = shared.evaluator
    status, home = Status.UNBOUNDED, evaluator.home
    if home is None:
        options = Options(tol=shared.options.tol, time_limit=shared.options.time_limit)
        found = run(evaluator.task.without_objective(), x0, options, started).result
        status = status if found.success else found.status
        sweep = evaluator.program.forward(found.x)
        home = Point(found.x, float(sweep.outputs[0]), 0 * found.x, found.success, sweep)
    evaluator.best = home
    return Verdict(status, home)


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
    return _from_other_starts(shared, _from_the_origin(shared, x0, verdict, task.polyhedron.ordinary), others)


def _feasible_start(evaluator: Evaluator, x0: Array) -> Array | Verdict:
    """The nearest point that meets the linear constraints, or the verdict that there is none."""
    polyhedron, step = evaluator.task.polyhedron, evaluator.natural_step
    if (x := evaluator.project(x0)) is not None:
        return x
    x, inconsistent = least_violation(polyhedron, step, evaluator.seconds_left)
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


def _from_the_origin(shared: Run, x0: Array, verdict: Verdict, ordinary: float) -> Verdict:
    """A run that stayed beyond the model's constants, where it started, may have lost much in rounding."""
    evaluator, point = shared.evaluator, verdict.point
    size, margin = np.abs(point.x).max(), margin_of(shared, verdict)
    is_broken = violation(evaluator, point) > LARGEST_VIOLATION
    is_lost = is_broken or margin > SHRUNK * shared.options.tol * abs(point.fun)
    has_known_constants = not structure_of(evaluator.program).sampled
    if not (is_lost and has_known_constants and ordinary < size < SHRUNK * np.abs(x0).max()):
        return verdict
    x, best, evaluator.best, shared.passed = 0 * x0, evaluator.best, None, None
    found = _feasible_start(evaluator, x)
    if not isinstance(found, Verdict) and (start := evaluator.evaluate(found)).merit < np.inf:
        shared.monitor.record_jump(point, start)
        found = _by_auto(shared, start)
    if isinstance(found, Verdict) and SHRUNK * np.abs(found.point.x).max() < size:
        is_as_good = found.status == Status.STATIONARY and found.point.fun <= point.fun + margin
        if is_broken or is_as_good:
            return found
    evaluator.best = best
    return verdict


def _is_on_a_plateau(verdict: Verdict) -> bool:
    """Whether some variable has had no effect since it started at zero."""
    return bool((verdict.point.x[verdict.flat] == 0).any())


def _from_other_starts(shared: Run, verdict: Verdict, others: Starts) -> Verdict:
    """Where the user gave no start, a failure or a plateau may be due to ours: zero is often degenerate. And
    constraints that are not convex may hold elsewhere, wherever the start came from.
    """
    evaluator = shared.evaluator

    def is_settled() -> bool:
        if verdict.status == Status.STATIONARY:
            return not _is_on_a_plateau(verdict)
        return verdict.status == Status.INFEASIBLE and evaluator.task.is_convex

    is_local = verdict.status == Status.INFEASIBLE and not structure_of(evaluator.program).sampled
    for x0 in () if is_settled() else islice(others(is_local), OTHER_STARTS):
        x = evaluator.project(x0)
        if x is None or (point := evaluator.evaluate(x)).merit == np.inf:
            continue
        shared.monitor.record_jump(verdict.point, point)
        found = _by_auto(shared, point)
        is_success, was_success = found.status == Status.STATIONARY, verdict.status == Status.STATIONARY
        if is_success > was_success or (
            is_success == was_success
            and is_better(shared, found.point, verdict.point, margin_of(shared, verdict))
        ):
            verdict = found
        elif is_success and verdict.flat.size < x0.size:  # so the plateau was no trap
            break
        shared.passed = verdict if verdict.status == Status.STATIONARY else None
        if is_settled():
            break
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
