"""What the language and the loop cost, over the bare arithmetic."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.linalg import blas

import lipopt as lo
from benchmarks.handwritten import LARGEST_SQUARE, PAIRS, SHORT_SIDE, SQUARE
from benchmarks.plan import Job, Measurement, Row, Section, Settings
from benchmarks.tables import noted_table
from benchmarks.timing import MICROSECONDS, best_microseconds, compare_oracles
from lipopt import problems
from lipopt.expr.compiler.program import Program
from lipopt.solvers.metric import MAX_DENSE

ITERATED = ("maxq", "chained_lq", "chained_cb3_1", "chained_mifflin2")
ITERATIONS, REPEATS = 200, 3
LEAST_PRODUCTS = 2  # a BFGS iteration needs H g and H y

ORACLE_NOTE = f"""One value and subgradient at a random point. `ratio` is lipopt's time over that of \
the code in benchmarks/handwritten.py, and `difference` is the largest relative \
difference of their answers. The L1 problems have a dense matrix: n by {SHORT_SIDE} \
(tall), {SHORT_SIDE} by n (wide) or n by n (square)."""
ITERATION_NOTE = f"""Means over up to {ITERATIONS} iterations. `own` is an iteration's time less its \
evaluations, and `BLAS` is the time of the same dsymv and dsyr2 calls made bare. \
`ratio` is own over BLAS. `ratio to least` is own over {LEAST_PRODUCTS} dsymv and \
one dsyr2, the least that a BFGS iteration needs."""


def _oracle(name: str, n: int) -> Measurement:
    expression, by_hand = PAIRS[name](n)
    compiled = lo.compile(expression)
    return lambda: [compare_oracles(compiled.size, lipopt=compiled, NumPy=by_hand)]


@dataclass
class _Tally:
    calls: int = 0
    seconds: float = 0.0


@contextmanager
def _watching(owner: Any, name: str) -> Iterator[_Tally]:
    tally, original = _Tally(), getattr(owner, name)

    def watched(*arguments: Any, **keywords: Any) -> Any:
        started = time.perf_counter()
        result = original(*arguments, **keywords)
        tally.seconds += time.perf_counter() - started
        tally.calls += 1
        return result

    with patch.object(owner, name, watched):
        yield tally


def _watched_solve(name: str, n: int) -> Row:
    problem = problems.get(name, n)
    problem.solve(method="nqsn", max_iter=0)  # compiles
    with (
        _watching(Program, "forward") as values,
        _watching(Program, "gradient") as gradients,
        _watching(blas, "dsymv") as products,
        _watching(blas, "dsyr2") as updates,
    ):
        result = problem.solve(method="nqsn", max_iter=ITERATIONS)
    totals = {
        "evaluations": values.calls,
        "dsymv": products.calls,
        "dsyr2": updates.calls,
        "own µs": MICROSECONDS * (result.time - values.seconds - gradients.seconds),
    }
    return {"iterations": result.nit} | {column: total / result.nit for column, total in totals.items()}


def _iteration(name: str, n: int) -> Measurement:
    matrix, vector = np.eye(n, order="F"), np.ones(n)

    def measure() -> list[Row]:
        row = min((_watched_solve(name, n) for _ in range(REPEATS)), key=lambda row: row["own µs"])
        product, update = best_microseconds(
            lambda: blas.dsymv(1.0, matrix, vector),
            lambda: blas.dsyr2(1.0, vector, vector, a=matrix, overwrite_a=True),
        )
        own, bare = row["own µs"], row["dsymv"] * product + row["dsyr2"] * update
        least = LEAST_PRODUCTS * product + update
        return [row | {"BLAS µs": bare, "ratio": own / bare, "ratio to least": own / least}]

    return measure


def overhead(settings: Settings) -> list[Section]:
    """The compiled oracle beside hand-written NumPy, and an nqsn iteration beside its BLAS calls."""
    oracles = [
        Job({"problem": name, "size": n}, partial(_oracle, name, n))
        for n in settings.sizes_or((1000, 100_000), (100,))
        for name in settings.among(PAIRS)
        if name not in SQUARE or n <= LARGEST_SQUARE
    ]
    iterations = [
        Job({"problem": name, "size": n}, partial(_iteration, name, n))
        for n in settings.sizes_or((1000,), (100,))
        for name in settings.among(ITERATED)
        if n <= MAX_DENSE
    ]
    return [
        Section("overhead_oracle", "The oracle", oracles, partial(noted_table, ORACLE_NOTE)),
        Section("overhead_iteration", "An nqsn iteration", iterations, partial(noted_table, ITERATION_NOTE)),
    ]
