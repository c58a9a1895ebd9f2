"""One run, from a start to a Result."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lipopt._errors import ModelError
from lipopt._matrices import Array
from lipopt._pickling import Portable
from lipopt.solvers.attempts.attempt import Ending, Starts
from lipopt.solvers.attempts.driver import Driver
from lipopt.solvers.attempts.starts import INCONSISTENT, feasible_start, first_attempt
from lipopt.solvers.congruence import congruent
from lipopt.solvers.evaluator import Point, point_of
from lipopt.solvers.limits import Stop
from lipopt.solvers.loop import Run, Verdict, begin, descend
from lipopt.solvers.merit import merit_in
from lipopt.solvers.metric import Metric, quasi_newton
from lipopt.solvers.options import DELTA, EPSILON, Options
from lipopt.solvers.outcome import Outcome, outcome_of
from lipopt.solvers.rays import horizon_of
from lipopt.solvers.result import Status
from lipopt.solvers.sampled.source import Sampled
from lipopt.solvers.task import Task
from lipopt.solvers.threads import chosen_threads
from lipopt.solvers.verdict.audit import audit
from lipopt.solvers.verdict.checks import Finding, endless
from lipopt.solvers.verdict.claim import Evidence

PAPERS_METHODS = ("nqsn", "steepest")


class Finish(NamedTuple):
    """The arguments of `outcome_of`."""

    run: Run
    verdict: Verdict
    finding: Finding
    point: Point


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
    callers_errors = dict(np.geterr())
    with np.errstate(all="ignore"), chosen_threads(task.program):
        driver = Driver(begin(congruent(task, x0), options, started, callers_errors))
        try:
            finish = _until_stopped(driver, x0, others)
        except NotFinite:
            raise
        except BaseException:
            if keep is not None and (best := driver.run.evaluator.best) is not None:
                keep(best.x)
            raise
        if finish.finding.evidence.status == Status.UNBOUNDED:
            finish = _at_a_feasible_point(finish, x0, others)
        if keep is not None:
            keep(finish.point.x)
        return outcome_of(*finish, driver.retries)


def _plainly(run: Run, verdict: Verdict, evidence: Evidence | None = None) -> Finish:
    """With the best point. If the linear constraints are inconsistent, the verdict's breaks them least."""
    evidence = evidence or Evidence(verdict.status, verdict.message, run.task.is_convex)
    point = verdict.point if verdict.message == INCONSISTENT else run.evaluator.best or verdict.point
    return Finish(run, verdict, Finding(evidence), point)


def _finish_of(ending: Ending) -> Finish:
    """A QP's evidence holds for its own point. That of samples holds for the best one near it too."""
    is_by_a_qp = ending.is_success and ending.verdict.solved is not None
    point = ending.point if is_by_a_qp else _plainly(ending.run, ending.verdict).point
    return Finish(ending.run, ending.verdict, ending.finding, point)


def _until_stopped(driver: Driver, x0: Array, others: Starts) -> Finish:
    try:
        return _minimise(driver, x0, others)
    except MemoryError:
        raise too_large() from None
    except (Stop, KeyboardInterrupt) as stop:
        evaluator = driver.run.evaluator
        status = stop.status if isinstance(stop, Stop) else Status.INTERRUPTED
        if evaluator.best is None and evaluator.limits.evaluations:  # stopped within the first evaluation
            raise
    if (passed := driver.fallback) is not None and status != Status.INTERRUPTED:
        return _finish_of(passed)._replace(point=passed.point)
    point = evaluator.best or _first_point(driver.run, x0)
    return Finish(driver.run, Verdict(status, point), Finding(Evidence(status)), point)


def _at_a_feasible_point(finish: Finish, x0: Array, others: Starts) -> Finish:
    """`unbounded` needs one of ordinary size. Far out, any constraint seems to hold."""
    task, options = finish.run.task, finish.run.options
    evidence, home = finish.finding.evidence, finish.run.evaluator.home
    if home is None:
        options = Options(tol=options.tol, time_limit=options.time_limit)
        started = finish.run.evaluator.limits.started
        found = run(task.without_objective(), x0, options, started, others=others).result
        evidence = evidence if found.success else Evidence(found.status, None, task.is_convex)
        home = point_of(task.program, task.program.forward(found.x), found.success)
    return Finish(finish.run, Verdict(evidence.status, home), Finding(evidence), home)


def _first_point(run: Run, x: Array) -> Point:
    point = run.evaluator.evaluate(x)
    if point.fun == math.inf:
        raise NotFinite(point.x)
    gradient = point.gradient(np.ones(point.sweep.outputs.size))
    if not gradient @ gradient < math.inf:
        raise NotFinite(point.x)
    return point


def _minimise(driver: Driver, x0: Array, others: Starts) -> Finish:
    run, options = driver.run, driver.run.options
    is_auto = options.method not in PAPERS_METHODS
    # A model that is its own QP needs no feasible start: its one solve finds a feasible point too.
    if not (is_auto and options.max_iter != 0 and x0.size and run.task.is_own_qp):
        if isinstance(found := feasible_start(run, x0), Verdict):
            return _plainly(run, found)
        run, x0 = found
    point = _first_point(run, x0)
    run.monitor.record(point, None)
    if not x0.size:
        status = Status.STATIONARY if point.feasible else Status.INFEASIBLE
        return _plainly(run, Verdict(status, point, 0.0, 0.0), Evidence(status, None, True, True))
    if options.max_iter == 0:
        raise Stop(Status.ITERATION_LIMIT)
    if is_auto:
        return _finish_of(driver.minimise(first_attempt(run, point, others, None)))
    return _as_in_the_paper(run._replace(horizon=horizon_of(point)), point)


def _as_in_the_paper(run: Run, point: Point) -> Finish:
    task, options, ones, merit = run.task, run.options, np.ones(point.x.size), merit_in(run.task.coordinates)
    metric = Metric(ones) if options.method == "steepest" else quasi_newton(ones, options.memory)
    source = Sampled(run, merit, metric, ones)
    source.aim(options.epsilon or EPSILON, options.delta or DELTA)
    while True:
        verdict, best = descend(run, source, point), run.evaluator.best
        if run.horizon.is_passed(verdict.point):
            return _plainly(run, verdict, endless(task))
        if fault := audit(run.evaluator, merit, verdict.point, np.abs(verdict.point.x) + 1):
            return _plainly(run, verdict, Evidence(Status.STALLED, fault))
        if verdict.status != Status.STATIONARY or run.evaluator.best is best or run.evaluator.best is None:
            return _plainly(run, verdict, Evidence(verdict.status, None, task.is_convex, task.is_convex))
        run.monitor.record_jump(verdict.point, point := run.evaluator.best)  # the audit found a lower point
