"""Timing one solver on one model."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

from benchmarks.dialects import Refused
from benchmarks.machine import blas_threads, peak_megabytes
from benchmarks.model import Model
from benchmarks.paper_models import paper_model
from benchmarks.plan import Job, Measurement, Row
from benchmarks.solvers import SOLVERS, Answer

# Short runs are noisy, so the best of a few counts, for as long as they take under this many seconds in all.
REPEATS, REPEAT_SECONDS = 3, 0.3
WARM_UP_SECONDS = 0.5


def timed(solve: Callable[[], Answer], model: Model) -> Row:
    """The clock stops at the answer. Only then is the answer judged."""
    started = time.perf_counter()
    answer = solve()
    row = {"status": answer.status, "seconds": time.perf_counter() - started}
    if answer.x is not None:
        row["f"], row["violation"] = model.score(answer.x)
    counts: Row = {"iterations": answer.iterations, "evaluations": answer.evaluations}
    if answer.qp_counts is not None:
        counts |= {"optimality": answer.optimality, "QPs": answer.qp_counts}
    return row | counts | {"peak MB": peak_megabytes(), "known f": model.f_best}


def _fastest(solver: str, model: Model, limit: float, megabytes: float) -> list[Row]:
    rows: list[Row] = []
    try:
        while len(rows) < REPEATS and sum(row["seconds"] for row in rows) < min(REPEAT_SECONDS, limit):
            rows.append(timed(partial(SOLVERS[solver].solve, model, limit), model))
    except Refused as reason:
        return [{"status": f"refused: {reason}"}]
    peak = rows[0]["peak MB"]
    machine = {"peak MB": peak, "added MB": peak - megabytes, "BLAS threads": blas_threads()}
    return [min(rows, key=lambda row: row["seconds"]) | machine]


@cache
def warm_up(solver: str) -> None:
    """Pay for imports and first calls, once in each process."""
    with suppress(Refused):
        SOLVERS[solver].solve(paper_model("chained_lq", 10), WARM_UP_SECONDS)


def _prepare(solver: str, make: Callable[[], Model], limit: float) -> Measurement:
    warm_up(solver)
    megabytes = peak_megabytes()
    return partial(_fastest, solver, make(), limit, megabytes)


def trial(labels: Row, solver: str, make: Callable[[], Model], limit: float, alone: bool = False) -> Job:
    prepare = partial(_prepare, solver, make, limit)
    return Job(labels | {"solver": solver}, prepare, limit, SOLVERS[solver].package, alone)
