"""Many median regressions of one shape, by lipopt and by its peers.

Run as a program, it times lipopt on a pool of processes, which a benchmark's own worker may not start.
"""

import json
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy.optimize import linprog

import lipopt as lo
from benchmarks.model import Array
from benchmarks.plan import Row

ROWS, UNKNOWNS = 50, 3
JUDGED = 200  # the fits whose values are compared with HiGHS's, spread over all of them

Samples = Sequence[tuple[Array, Array]]
Fitter = Callable[[Samples], list[Array]]


def samples(count: int) -> Samples:
    """An intercept and normal regressors, with heavy-tailed noise."""
    random = np.random.default_rng(0)
    designs = [np.c_[np.ones(ROWS), random.normal(size=(ROWS, UNKNOWNS - 1))] for _ in range(count)]
    return [(A, A @ random.normal(size=UNKNOWNS) + random.standard_t(3, ROWS)) for A in designs]


def by_solve_each(data: Samples, executor: Executor | None = None) -> list[Array]:
    A, b, x = lo.Parameter((ROWS, UNKNOWNS)), lo.Parameter(ROWS), lo.Variable(UNKNOWNS)
    problem = lo.Problem(lo.Minimize(lo.norm1(A @ x - b)))
    results = problem.solve_each([{A: design, b: target} for design, target in data], executor=executor)
    return [result.x if result.success else np.nan * result.x for result in results]


def by_cvxpy(data: Samples) -> list[Array]:
    import cvxpy as cp

    A, b, x = cp.Parameter((ROWS, UNKNOWNS)), cp.Parameter(ROWS), cp.Variable(UNKNOWNS)
    problem, fits = cp.Problem(cp.Minimize(cp.norm1(A @ x - b))), []
    for A.value, b.value in data:
        problem.solve()
        fits.append(x.value)
    return fits


def by_quantreg(data: Samples) -> list[Array]:
    from statsmodels.regression.quantile_regression import QuantReg

    return [QuantReg(b, A).fit(0.5).params for A, b in data]


def _gap(A: Array, b: Array, x: Array) -> float:
    best = -linprog(-b, A_eq=A.T, b_eq=np.zeros(UNKNOWNS), bounds=(-1, 1)).fun
    return float(np.abs(A @ x - b).sum() / best - 1)


def measure(fit: Fitter, count: int) -> list[Row]:
    """Building the model is timed. Imports, and the start of any workers, are not."""
    data = samples(count)
    fit(data[:10])
    started = time.perf_counter()
    fits = fit(data)
    seconds = time.perf_counter() - started
    gaps = [_gap(*data[number], fits[number]) for number in range(0, count, -(-count // JUDGED))]
    return [{"seconds": seconds, "gap": max(gaps), "failed": int(np.isnan(fits).any(axis=1).sum())}]


if __name__ == "__main__":
    workers, count = map(int, sys.argv[1:])
    with ProcessPoolExecutor(workers) as pool:
        print(json.dumps(measure(partial(by_solve_each, executor=pool), count)))
