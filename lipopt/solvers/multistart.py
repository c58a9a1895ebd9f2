"""Runs from many starts, in turn or through an executor. The answer is the same either way."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from lipopt._matrices import Array
from lipopt.solvers.options import Options
from lipopt.solvers.outcome import Outcome
from lipopt.solvers.result import MESSAGES, Status
from lipopt.solvers.run import NotFinite, run
from lipopt.solvers.task import Task

# A sampled start outside the model's domain is moved halfway to the first start, up to this many times.
RETREATS = 20
# Runs whose values agree to this many times `tol` found the same optimum, and a successful one is preferred.
SAME_VALUE = 10
BAR_WIDTH = 30

Ending = Outcome | Exception


def sample_starts(task: Task, x0: Array, count: int, seed: int | np.random.Generator) -> list[Array]:
    """`x0`, and others: uniform between two bounds, and else normal around `x0`, folded back at a bound."""
    lower = task.polyhedron.lower
    upper = task.polyhedron.upper
    random = np.random.default_rng(seed)
    boxed = np.isfinite(lower) & np.isfinite(upper)
    low = np.where(boxed, lower, 0.0)
    width = np.where(boxed, upper, 0.0) - np.where(boxed, lower, 0.0)
    starts = [x0]
    for _ in range(count - 1):
        x = x0 + np.maximum(np.abs(x0), 1.0) * random.standard_normal(x0.size)
        x = 2 * np.clip(x, lower, upper) - x
        starts.append(np.where(boxed, low + width * random.random(x0.size), x))
    return starts


def _run_one(
    task: Task,
    x: Array,
    anchor: Array | None,
    options: Options,
    deadline: float | None,
    keep: Callable[[Array], None] | None = None,
) -> Ending:
    """`deadline` is on the wall clock, which other processes share."""
    for retreat in range(RETREATS + 1):
        left = None if deadline is None else max(deadline - time.time(), 0.0)
        try:
            return run(task, x, replace(options, time_limit=left), time.perf_counter(), keep)
        except NotFinite as error:
            if anchor is None or retreat == RETREATS:
                return error
            x = (x + anchor) / 2
        except Exception as error:
            return error
    raise AssertionError("unreachable")


def _endings(
    task: Task,
    starts: Sequence[Array],
    anchor: Array | None,
    options: Options,
    started: float,
    keep: Callable[[Array], None],
) -> Iterator[Ending]:
    deadline = (
        None
        if options.time_limit is None
        else time.time() + options.time_limit - (time.perf_counter() - started)
    )
    each = replace(options, starts=None, executor=None, verbose=False)
    if options.executor is None:
        yield from (_run_one(task, x, anchor, each, deadline, keep) for x in starts)
        return
    futures = [options.executor.submit(_run_one, task, x, anchor, each, deadline) for x in starts]
    try:
        for future in futures:
            try:
                yield future.result()
            except Exception as error:  # the task could not be sent, or its worker died
                yield error
    finally:
        for future in futures:
            future.cancel()


def _best(task: Task, outcomes: list[Outcome], tol: float) -> Outcome:
    feasible = [outcome for outcome in outcomes if outcome.feasible]
    if not feasible:
        return min(outcomes, key=lambda outcome: outcome.result.violation)
    lowest = min(task.sign * outcome.result.fun for outcome in feasible)
    level = [o for o in feasible if task.sign * o.result.fun <= lowest + SAME_VALUE * tol * abs(lowest)]
    return min(level, key=lambda outcome: (not outcome.result.success, task.sign * outcome.result.fun))


def multistart(
    task: Task,
    starts: Sequence[Array],
    anchor: Array | None,
    options: Options,
    started: float,
    keep: Callable[[Array], None],
) -> Outcome:
    """The best feasible run. If every start fails, the first one's exception is raised."""
    endings: list[Ending] = []
    interrupted = False
    try:
        for ending in _endings(task, starts, anchor, options, started, keep):
            endings.append(ending)
            if options.verbose:
                done = BAR_WIDTH * len(endings) // len(starts)
                print(f"\r[{'#' * done:{BAR_WIDTH}}] {len(endings)}/{len(starts)} starts", end="", flush=True)
            if interrupted := isinstance(ending, Outcome) and ending.result.status == Status.INTERRUPTED:
                break
    except KeyboardInterrupt:
        interrupted = True
    if options.verbose:
        print()
    outcomes = [ending for ending in endings if isinstance(ending, Outcome)]
    failures = [ending for ending in endings if isinstance(ending, Exception)]
    if not outcomes and not interrupted:
        raise failures[0]
    if not outcomes:
        outcomes = [run(task, starts[0], Options(max_iter=0), started)]
    best = _best(task, outcomes, options.tol)
    status = Status.INTERRUPTED if interrupted else best.result.status
    notes = [
        MESSAGES[status] if interrupted else best.result.message,
        f"This is the best of {len(endings)} starts.",
    ]
    if late := sum(outcome.result.status == Status.TIME_LIMIT for outcome in outcomes):
        notes.append(f"The time limit cut {late} of them short.")
    if failures:
        notes.append(f"{len(failures)} failed, the first with {type(failures[0]).__name__}: {failures[0]}")
    result = replace(
        best.result,
        status=status,
        optimality=None if interrupted else best.result.optimality,
        message=" ".join(notes),
        time=time.perf_counter() - started,
        runs=[ending.result if isinstance(ending, Outcome) else ending for ending in endings],
    )
    return best._replace(result=result)
