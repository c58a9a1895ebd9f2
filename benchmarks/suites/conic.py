"""The standard problems that CVXPY holds its own solvers to, through the bridge and from unset values."""

import re
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.tests import solver_test_helpers as helpers

import lipopt.interop.cvxpy  # noqa: F401
from benchmarks.plan import Job, Measurement, Row, Section, Settings
from benchmarks.tables import markdown

LIMIT = 20.0
CONTINUOUS = re.compile(r"(lp|qp|socp|sdp|expcone|pcp)_")  # the others are named mi_...
ARGUMENTS = {"socp_3": (0, 1), "sdp_1": ("min", "max")}
# The reference, Clarabel at its defaults, gives about these many digits.
VALUE_TOLERANCE, DUAL_TOLERANCE = 1e-6, 1e-4


def problems() -> dict[str, Callable[[], Any]]:
    builders = {}
    for name in filter(CONTINUOUS.match, dir(helpers)):
        build = getattr(helpers, name)
        variants = {f"{name}_{each}": partial(build, each) for each in ARGUMENTS.get(name, ())}
        builders |= variants or {name: build}
    return builders


def _pairing(constraint: Any) -> Any:
    """The constraint's term in the Lagrangian."""
    if isinstance(constraint, cp.constraints.Equality):
        return cp.sum(cp.multiply(constraint.dual_value, constraint.expr))
    if isinstance(constraint, cp.constraints.Inequality):
        return cp.sum(cp.multiply(np.maximum(constraint.dual_value, 0), constraint.expr))
    duals = (dual.value for dual in constraint.dual_variables)
    return -sum(cp.sum(cp.multiply(dual, arg)) for dual, arg in zip(duals, constraint.args))


def _outside_dual_cone(constraint: Any) -> float:
    if isinstance(constraint, cp.constraints.Equality):
        return 0.0
    if isinstance(constraint, cp.constraints.Inequality):
        return -np.min(constraint.dual_value)
    return np.max(constraint.dual_residual)


def dual_error(problem: Any) -> float:
    """How far the duals are from proving the optimum. They need not be unique, so they are not compared.

    They must lie in the dual cones, and no point near the answer may take the Lagrangian below the optimal
    value. Clarabel finds its least value within a unit box, which overwrites the variables' values.
    """
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    lagrangian = sign * problem.objective.expr + sum(map(_pairing, problem.constraints))
    box = [cp.abs(x - x.value) <= 1 for x in problem.variables()]
    least = cp.Problem(cp.Minimize(lagrangian), box).solve(solver="CLARABEL")
    gap = abs(least - sign * problem.value) / max(1, abs(problem.value))
    return float(max(gap, 0, *map(_outside_dual_cone, problem.constraints)))


def _timed(name: str, **options: Any) -> tuple[Any, float]:
    problem = problems()[name]().prob
    began = time.process_time()
    problem.solve(**options)
    return problem, time.process_time() - began


def measure(name: str, limit: float) -> list[Row]:
    theirs, their_time = _timed(name, solver="CLARABEL")
    ours, our_time = _timed(name, method="lipopt", time_limit=limit)
    row: Row = {"status": ours.status, "expected": theirs.status, "f": float(ours.value)}
    is_right = ours.status == theirs.status
    if ours.status == "optimal":
        row["gap"] = float((ours.value - theirs.value) / max(1, abs(theirs.value)))
        row["violation"] = ours.solver_stats.extra_stats.violation
        row["dual error"] = dual_error(ours)
        is_right &= abs(row["gap"]) <= VALUE_TOLERANCE and row["dual error"] <= DUAL_TOLERANCE
    timing = {"iterations": ours.solver_stats.num_iters, "seconds": our_time, "ratio": our_time / their_time}
    return [row | {"right": is_right} | timing]


def _prepare(name: str, limit: float) -> Measurement:
    measure("lp_1", limit)  # the first solve of a process loads code
    return partial(measure, name, limit)


def _report(rows: list[Row]) -> str:
    right = sum(row.get("right", False) for row in rows)
    return (
        f"{right} of {len(rows)} have Clarabel's status, its value to {VALUE_TOLERANCE:g}, and duals that "
        f"prove that value to {DUAL_TOLERANCE:g}. The ratio is of CPU time to Clarabel's.\n\n{markdown(rows)}"
    )


def conic(settings: Settings) -> list[Section]:
    """CVXPY's standard linear, quadratic and conic test problems, beside Clarabel."""
    limit = settings.limit_or(LIMIT)
    jobs = [
        Job({"problem": name}, partial(_prepare, name, limit), 2 * limit)
        for name in settings.among(problems())
    ]
    return [Section("conic", "CVXPY's standard problems", jobs, _report)]
