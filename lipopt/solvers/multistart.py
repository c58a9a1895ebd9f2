"""Runs from many starts, and the best of them."""

import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lipopt._matrices import Array
from lipopt.solvers.batch import Batch, run_batch
from lipopt.solvers.options import Options
from lipopt.solvers.outcome import Outcome
from lipopt.solvers.result import MESSAGES, Status
from lipopt.solvers.run import NotFinite, run
from lipopt.solvers.task import Task
from lipopt.solvers.verdict.claim import Evidence

# A sampled start outside the model's domain is moved halfway to the first start, up to this many times.
RETREATS = 20
# Runs whose values agree to this many times `tol` found the same optimum, and a successful one is preferred.
SAME_VALUE = 10

RunOrError = Outcome | Exception


@dataclass(frozen=True)
class SampledStarts:
    """`x0`, and others: uniform between two bounds, and else normal around `x0`, folded back at a bound."""

    x0: Array
    lower: Array
    upper: Array
    count: int
    seed: int | np.random.Generator

    def __len__(self) -> int:
        return min(self.count, sys.maxsize)

    def __iter__(self) -> Iterator[Array]:
        x0, lower, upper = self.x0, self.lower, self.upper
        random = np.random.default_rng(self.seed)
        boxed = np.isfinite(lower) & np.isfinite(upper)
        low = np.where(boxed, lower, 0.0)
        width = np.where(boxed, upper, 0.0) - low
        yield x0
        for _ in range(self.count - 1):
            x = x0 + np.maximum(np.abs(x0), 1.0) * random.standard_normal(x0.size)
            x = 2 * np.clip(x, lower, upper) - x
            yield np.where(boxed, low + width * random.random(x0.size), x)


def sample_starts(task: Task, x0: Array, count: int, seed: int | np.random.Generator) -> SampledStarts:
    """`count` starts, to stand in for a list of them. Each is drawn when its turn comes."""
    return SampledStarts(x0, task.polyhedron.lower, task.polyhedron.upper, count, seed)


def _run_one(
    task: Task,
    anchor: Array | None,
    options: Options,
    deadline: float,
    keep: Callable[[Array], None] | None,
    x: Array,
) -> Outcome:
    def run_from(start: Array) -> Outcome:
        left = None if options.time_limit is None else max(deadline - time.time(), 0.0)
        return run(task, start, replace(options, time_limit=left), time.perf_counter(), keep)

    if anchor is not None:
        for _ in range(RETREATS):
            try:
                return run_from(x)
            except NotFinite:
                x = (x + anchor) / 2
    return run_from(x)


def _is_interrupted(outcome: Outcome) -> bool:
    return outcome.result.status == Status.INTERRUPTED


def _run_all(
    task: Task,
    starts: Iterable[Array],
    anchor: Array | None,
    options: Options,
    started: float,
    keep: Callable[[Array], None],
) -> Batch[Outcome]:
    limit = math.inf if options.time_limit is None else options.time_limit
    deadline = time.time() + limit - (time.perf_counter() - started)
    each = replace(options, starts=None, executor=None, verbose=False)
    job = partial(_run_one, task, anchor, each, deadline, keep if options.executor is None else None)
    bar = "starts" if options.verbose else None
    return run_batch(job, starts, _is_interrupted, executor=options.executor, deadline=deadline, bar=bar)


def _best(task: Task, outcomes: list[Outcome], tol: float) -> Outcome:
    feasible = [outcome for outcome in outcomes if outcome.feasible]
    if not feasible:
        return min(outcomes, key=lambda outcome: outcome.result.violation)
    for outcome in feasible:
        if outcome.result.status == Status.UNBOUNDED:  # its point is only the first feasible one
            return outcome
    lowest = min(task.sign * outcome.result.fun for outcome in feasible)
    level = [o for o in feasible if task.sign * o.result.fun <= lowest + SAME_VALUE * tol * abs(lowest)]
    return min(level, key=lambda outcome: (not outcome.result.success, task.sign * outcome.result.fun))


def multistart(
    task: Task,
    starts: Sequence[Array] | SampledStarts,
    anchor: Array | None,
    options: Options,
    started: float,
    keep: Callable[[Array], None],
) -> tuple[Outcome, list[RunOrError]]:
    """The best feasible run, and each start's ending. If all fail, the first one's exception is raised."""
    batch = _run_all(task, starts, anchor, options, started, keep)
    endings = list(batch.endings.values())
    interrupted = batch.interrupted
    outcomes = [ending for ending in endings if isinstance(ending, Outcome)]
    failures = [ending for ending in endings if isinstance(ending, Exception)]
    if not outcomes and not interrupted:
        raise failures[0]
    if not outcomes:
        outcomes = [run(task, next(iter(starts)), Options(max_iter=0), started)]
    best = _best(task, outcomes, options.tol)
    evidence = Evidence(Status.INTERRUPTED) if interrupted else best.evidence
    notes = [
        MESSAGES[evidence.status] if interrupted else best.result.message,
        f"This is the best of {len(endings)} starts.",
    ]
    if late := sum(outcome.result.status == Status.TIME_LIMIT for outcome in outcomes):
        notes.append(f"The time limit cut {late} of them short.")
    if not interrupted and len(endings) < len(starts):
        notes.append(f"The time limit left no time for the other {len(starts) - len(endings)}.")
    if failures:
        notes.append(f"{len(failures)} failed, the first with {type(failures[0]).__name__}: {failures[0]}")
    evidence = evidence._replace(message=" ".join(notes))
    return best.on_evidence(
        evidence, task.sign, method=options.method, time=time.perf_counter() - started
    ), endings
