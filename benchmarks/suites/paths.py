"""A lasso at twenty weights: one problem with a Parameter, against twenty problems built afresh."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

import lipopt as lo
from benchmarks.applications import LASSO_OPTIONS, lasso, lasso_data
from benchmarks.model import Array
from benchmarks.plan import Job, Measurement, Row, Section, Settings
from benchmarks.solvers import Answer, solve_lipopt
from benchmarks.suites.applications import LIMIT, QUICK_FACTOR
from benchmarks.tables import grouped, noted_table, number
from benchmarks.trials import warm_up

SHARES = np.geomspace(0.9, 0.05, 20)  # of the least weight whose answer is zero
NOTE = (
    f"wide_lasso at {SHARES.size} falling weights. `parameter` builds one problem and changes a Parameter, "
    "`cold` builds a problem for each weight and starts it from zero, and `sklearn` is scikit-learn's "
    "`lasso_path` with tol=1e-8. `ratio` is a time over that of `cold`. `gap` is the worst relative duality "
    "gap on the path, which bounds the error in f from above."
)

Path = Callable[[Array, Array, Sequence[float], float], list[Answer]]


def _cold(A: Array, b: Array, weights: Sequence[float], limit: float) -> list[Answer]:
    return [solve_lipopt("auto", lasso(A, b, weight).build(), limit) for weight in weights]


def _by_parameter(A: Array, b: Array, weights: Sequence[float], limit: float) -> list[Answer]:
    parameter, answers = lo.Parameter(value=weights[0]), []
    problem = lasso(A, b, parameter).build()
    for weight in weights:
        parameter.value = weight
        answers.append(solve_lipopt("auto", problem, limit))
    return answers


def _sklearn(A: Array, b: Array, weights: Sequence[float], limit: float) -> list[Answer]:
    from sklearn.linear_model import lasso_path

    return [
        Answer(x, "fitted") for x in lasso_path(A, b, alphas=np.divide(weights, b.size), **LASSO_OPTIONS)[1].T
    ]


PATHS: dict[str, tuple[Path, str]] = {
    "cold": (_cold, "lipopt"),
    "parameter": (_by_parameter, "lipopt"),
    "sklearn": (_sklearn, "sklearn"),
}


def duality_gap(A: Array, b: Array, weight: float, x: Any) -> float:
    """The dual point is the residual, shrunk until it is feasible."""
    residual = b - A @ x
    dual = residual * min(1, weight / np.abs(residual @ A).max())
    primal = residual @ residual / 2 + weight * np.abs(x).sum()
    return float((primal - dual @ (b - dual / 2)) / (1 + primal))


def _measure(path: Path, A: Array, b: Array, weights: Sequence[float], limit: float) -> list[Row]:
    started = time.perf_counter()
    answers = path(A, b, weights, limit)
    return [
        {
            "seconds": time.perf_counter() - started,
            "gap": max(duality_gap(A, b, weight, answer.x) for weight, answer in zip(weights, answers)),
            "iterations": sum(answer.iterations for answer in answers),
            "status": ", ".join(sorted({answer.status for answer in answers})),
        }
    ]


def _prepare(name: str, factor: float, limit: float) -> Measurement:
    warm_up("sklearn" if name == "sklearn" else "auto")
    A, b, largest = lasso_data(factor)
    return partial(_measure, PATHS[name][0], A, b, largest * SHARES, limit)


def _with_ratios(rows: list[Row]) -> list[Row]:
    """The cold path is the first of each size to run."""
    return [
        row | {"ratio": number(row, "seconds") / number(runs[0], "seconds")}
        for runs in grouped(rows, "size").values()
        for row in runs
    ]


def path(settings: Settings) -> list[Section]:
    """A lasso path through a Parameter, beside cold solves and scikit-learn."""
    limit = settings.limit_or(LIMIT)
    jobs = [
        Job(
            {"problem": problem, "size": factor, "solver": name},
            partial(_prepare, name, factor, limit),
            SHARES.size * limit,
            package,
        )
        for problem in settings.among(["wide_lasso"])
        for factor in settings.factors_or([1.0], [QUICK_FACTOR])
        for name, (_, package) in PATHS.items()
    ]
    return [Section("path", "A lasso path", jobs, partial(noted_table, NOTE), _with_ratios)]
