"""What the Pyomo bridge costs: sums of many abs terms, beside the same model written in lipopt."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, sparse

import lipopt as lo
from lipopt.interop.pyomo._model import Translation

SIZES, QUICK_SIZES = (1_250, 2_500, 5_000, 10_000, 20_000), (100, 200)
REPEATS = 3  # each time is the least of this many
COLUMNS = 10


def _regression(terms: int) -> tuple[Any, np.ndarray]:
    """Least absolute deviations: few variables, and each term holds them all."""
    random = np.random.default_rng(0)
    matrix = random.normal(size=(terms, COLUMNS))
    return matrix, matrix @ random.normal(size=COLUMNS) + random.laplace(size=terms)


def _denoising(terms: int) -> tuple[Any, np.ndarray]:
    """A signal near its data and of small total variation: many variables, and one or two in each term."""
    random, n = np.random.default_rng(0), terms // 2
    signal = np.sign(np.sin(np.arange(n) / 20)) + 0.3 * random.laplace(size=n)
    differences = sparse.eye_array(n) - sparse.eye_array(n, k=1) - sparse.eye_array(n, k=1 - n)
    return sparse.vstack([sparse.eye_array(n), 1.7 * differences], format="csr"), np.append(
        signal, np.zeros(n)
    )


def _in_pyomo(matrix: Any, target: np.ndarray) -> Any:
    rows = sparse.lil_array(matrix)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(matrix.shape[1]), initialize=0)
    model.cost = pyo.Objective(
        expr=sum(
            abs(sum(weight * model.x[j] for j, weight in zip(columns, weights)) - goal)
            for columns, weights, goal in zip(rows.rows, rows.data, target.tolist())
        )
    )
    return model


def _optimum(matrix: Any, target: np.ndarray) -> float:
    """By HiGHS, from the dual linear program."""
    dual = optimize.linprog(target, A_eq=matrix.T, b_eq=np.zeros(matrix.shape[1]), bounds=(-1, 1))
    return -dual.fun


def _seconds(action: Callable[[], Any]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def _native(matrix: Any, target: np.ndarray) -> tuple[float, str, np.ndarray]:
    x = lo.Variable(matrix.shape[1], value=0)
    result = lo.Problem(lo.Minimize(lo.norm1(matrix @ x - target))).solve()
    return result.time, result.status.value, result.x


def _bridged(model: Any) -> tuple[float, str, np.ndarray]:
    model.x.set_values(dict.fromkeys(model.x, 0))
    solver = pyo.SolverFactory("lipopt").solve(model).solver
    return solver.time, str(solver.termination_condition), np.array([x.value for x in model.x.values()])


def _row(name: str, matrix: Any, target: np.ndarray, repeats: int) -> dict[str, Any]:
    model, optimum = _in_pyomo(matrix, target), _optimum(matrix, target)
    translation = min(_seconds(lambda: Translation(model)) for _ in range(repeats))
    row = {
        "model": name,
        "abs terms": target.size,
        "variables": matrix.shape[1],
        "translation (s)": translation,
        "translation per term (µs)": 1e6 * translation / target.size,
    }
    turns = [(_bridged(model), _native(matrix, target)) for _ in range(repeats)]
    for route, runs in zip(("Pyomo", "native"), zip(*turns)):
        seconds, status, x = min(runs, key=lambda run: run[0])
        error = float(np.abs(matrix @ x - target).sum() / optimum - 1)
        row |= {f"{route} solve (s)": seconds, f"{route} error": error, f"{route} status": status}
    return row | {"solve ratio": row["Pyomo solve (s)"] / row["native solve (s)"]}


def measure(quick: bool) -> list[dict[str, Any]]:
    """A row for each model and size. A solve includes compiling; an error is relative to HiGHS's optimum."""
    return [
        _row(name, *data(terms), repeats=1 if quick else REPEATS)
        for name, data in (("regression", _regression), ("denoising", _denoising))
        for terms in (QUICK_SIZES if quick else SIZES)
    ]
