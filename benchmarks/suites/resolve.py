"""Solving again after a parameter has changed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import lipopt as lo
from benchmarks.judging import comparison, judged
from benchmarks.model import Model
from benchmarks.plan import Job, Measurement, Section, Settings
from benchmarks.solvers import CLARABEL, Answer, cvxpy_problem, solve_cvxpy, solve_lipopt
from benchmarks.trials import timed, trial, warm_up

PROBLEM = "fused_lasso"
SIZES, QUICK_SIZES = (5000,), (100,)
BEFORE, AFTER = 1.0, 1.05  # the penalty's weight
LEVELS = 10
LIMIT = 20.0
COLUMNS = ("problem", "size", "solver", "seconds", "peer", "ratio", "gap", "iterations", "status")
NOTE = (
    f"A solver marked `again` has solved the model with a Parameter at {BEFORE}, and is timed from "
    f"setting it to {AFTER}. The others build the model afresh at {AFTER}."
)


def fused_lasso(n: int, weight: Any) -> Model:
    """Recover a staircase from noise."""
    rng = np.random.default_rng(0)
    noisy = rng.standard_normal(LEVELS)[np.arange(n) * LEVELS // n] + 0.3 * rng.standard_normal(n)
    return Model(
        lambda m, x: m.sum_squares(x - noisy) / 2 + weight * m.norm1(x[1:] - x[:-1]), noisy, convex=True
    )


def _lipopt(n: int, limit: float) -> tuple[Any, Callable[[], Answer]]:
    weight = lo.Parameter(value=BEFORE)
    return weight, partial(solve_lipopt, "auto", fused_lasso(n, weight).build(), limit)


def _cvxpy(n: int, limit: float) -> tuple[Any, Callable[[], Answer]]:
    import cvxpy as cp

    weight = cp.Parameter(nonneg=True, value=BEFORE)
    return weight, partial(solve_cvxpy, CLARABEL, cvxpy_problem(fused_lasso(n, weight)), limit)


PARAMETRISED = {"auto": _lipopt, "clarabel": _cvxpy}


def _prepare(solver: str, n: int, limit: float) -> Measurement:
    warm_up(solver)
    weight, solve = PARAMETRISED[solver](n, limit)
    solve()

    def again() -> Answer:
        weight.value = AFTER
        return solve()

    return lambda: [timed(again, fused_lasso(n, AFTER))]


def _pair(name: str, n: int, solver: str, limit: float) -> list[Job]:
    labels = {"problem": name, "size": n}
    return [
        trial(labels, solver, partial(fused_lasso, n, AFTER), limit),
        Job(labels | {"solver": f"{solver} again"}, partial(_prepare, solver, n, limit), limit),
    ]


def section(settings: Settings) -> Section:
    limit = settings.limit_or(LIMIT)
    jobs = [
        job
        for name in settings.among([PROBLEM])
        for n in settings.sizes_or(SIZES, QUICK_SIZES)
        for solver in settings.solvers_or(list(PARAMETRISED))
        if solver in PARAMETRISED
        for job in _pair(name, n, solver, limit)
    ]
    return Section(
        "scaling_resolve",
        "Solving again",
        jobs,
        lambda rows: f"{NOTE}\n\n{comparison(limit, rows, COLUMNS)}",
        partial(judged, ["clarabel again"]),
    )
