"""Small models with many local minima: a proof, beside two searches that prove nothing."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import differential_evolution

import lipopt as lo
from benchmarks.plan import Job, Measurement, Row, Section, Settings
from benchmarks.tables import grouped, markdown, number

LIMIT = 30.0
GLOBAL, STARTS, EVOLUTION = "global", "starts=20", "differential_evolution"
COLUMNS = ("problem", "unknowns", "solver", "seconds", "ratio", "f", "gap", "proved", "status")
NOTE = (
    "`gap` is the distance above the lowest value in this run, relative to 1 + |f|, by NumPy's evaluation. "
    f"`ratio` is a time over that of `{EVOLUTION}`, which has its default options and a seed. `{STARTS}` "
    "cannot keep to whole numbers, so it skips those models."
)


class Boxed(NamedTuple):
    formula: Callable[[Any], Any]  # of an array or a variable
    bounds: list[tuple[float, float]]
    integer: bool = False


def tariff() -> Boxed:
    """Eight suppliers, each with a fixed charge and a discount on all units. A shortfall is bought dearly."""
    rng = np.random.default_rng(0)
    charge, price, threshold = rng.uniform(50, 200, 8), rng.uniform(8, 12, 8), rng.integers(40, 90, 8)

    def bill(x: Any) -> Any:
        goods = np.where(x >= threshold, 0.8 * price * x, price * x)
        return np.sum(np.where(x > 0, charge, 0) + goods) + 30 * np.maximum(333 - np.sum(x), 0)

    return Boxed(bill, [(0, 100)] * 8)


def capped_fees() -> Boxed:
    """Rebalance ten holdings, with a fee on each trade that has a cap."""
    rng = np.random.default_rng(1)
    exposure, target = rng.normal(size=(6, 10)), 3 * rng.normal(size=6)
    return Boxed(
        lambda x: np.sum(np.minimum(2 * abs(x), 1)) + np.sum(abs(exposure @ x - target)), [(-5, 5)] * 10
    )


def broken_line() -> Boxed:
    """A broken line through 16 points, by least absolute deviations."""
    t = np.linspace(0, 10, 16)
    y = abs(t - 6.3) + 0.3 * np.random.default_rng(2).normal(size=t.size)
    return Boxed(
        lambda c: np.sum(abs(c[0] + c[1] * t + c[2] * np.maximum(t - c[3], 0) - y)), [(-8, 8)] * 3 + [(0, 10)]
    )


def phase_retrieval() -> Boxed:
    rng = np.random.default_rng(3)
    A = rng.normal(size=(14, 5))
    b = abs(A @ rng.uniform(-1, 1, 5)) + 0.1 * rng.normal(size=14)
    return Boxed(lambda x: np.sum(abs(abs(A @ x) - b)), [(-2, 2)] * 5)


def rastrigin() -> Boxed:
    centre = np.array([1.3, -2.1, 0.4, 3.2])
    return Boxed(lambda x: np.sum((x - centre) ** 2 - 10 * np.cos(2 * np.pi * x)), [(-5, 5)] * 4)


def whole_filter() -> Boxed:
    """A minimax low-pass filter whose eight coefficients are multiples of 1/64."""
    bands = np.pi * np.append(np.linspace(0, 0.3, 20), np.linspace(0.5, 1, 30))
    waves = np.cos(np.outer(bands, np.arange(8))) / 64
    return Boxed(lambda n: np.max(abs(waves @ n - (bands < 1.2))), [(-64, 64)] * 8, integer=True)


MODELS = {f.__name__: f for f in (tariff, capped_fees, broken_line, phase_retrieval, rastrigin, whole_filter)}


def _by_lipopt(model: Boxed, solver: str, limit: float) -> tuple[np.ndarray, Row]:
    x = lo.Variable(len(model.bounds), bounds=np.transpose(model.bounds), integer=model.integer)
    options = {"method": "global"} if solver == GLOBAL else {"starts": 20}
    result = lo.Problem(lo.Minimize(model.formula(x))).solve(time_limit=limit, **options)
    return result.x, {
        "status": str(result.status),
        "proved": "yes" if result.optimality == "global" else "no",
    }


def _by_evolution(model: Boxed, limit: float) -> tuple[np.ndarray, Row]:
    deadline = time.perf_counter() + limit
    result = differential_evolution(
        model.formula,
        model.bounds,
        rng=0,
        integrality=[model.integer] * len(model.bounds),
        callback=lambda intermediate_result: time.perf_counter() > deadline,
    )
    return result.x, {"status": "success" if result.success else "failure", "proved": "no"}


def _measure(name: str, solver: str, limit: float) -> list[Row]:
    model, started = MODELS[name](), time.perf_counter()
    x, row = _by_evolution(model, limit) if solver == EVOLUTION else _by_lipopt(model, solver, limit)
    return [
        row | {"seconds": time.perf_counter() - started, "f": float(model.formula(x)), "unknowns": x.size}
    ]


def _prepare(name: str, solver: str, limit: float) -> Measurement:
    return partial(_measure, name, solver, limit)


def _compared(rows: list[Row]) -> list[Row]:
    result = []
    for rivals in grouped(rows, "problem").values():
        best = min((row["f"] for row in rivals if "f" in row), default=math.nan)
        peer = next((number(row, "seconds") for row in rivals if row["solver"] == EVOLUTION), math.nan)
        for row in rivals:
            gap = (number(row, "f") - best) / (1 + abs(best))
            result.append(row | {"gap": gap, "ratio": number(row, "seconds") / peer})
    return result


def proofs(settings: Settings) -> list[Section]:
    """method="global" beside starts=20 and SciPy's differential evolution."""
    limit = settings.limit_or(LIMIT)
    jobs = [
        Job(
            {"problem": name, "solver": solver},
            partial(_prepare, name, solver, limit),
            limit,
            "pyscipopt" if solver == GLOBAL else "lipopt",
        )
        for name in settings.among(MODELS)
        for solver in (GLOBAL, STARTS, EVOLUTION)
        if solver in settings.solvers_or([solver]) and not (solver == STARTS and MODELS[name]().integer)
    ]

    def report(rows: list[Row]) -> str:
        return f"{NOTE}\n\n{markdown(rows, COLUMNS)}"

    return [Section("proofs", "Proving the best", jobs, report, _compared)]
