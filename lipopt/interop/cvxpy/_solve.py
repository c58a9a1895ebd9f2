"""`problem.solve(method="lipopt")`: its keywords, and what it leaves in the CVXPY problem."""

import time
import warnings
import weakref
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

import lipopt as lo
from lipopt._extras import check_names
from lipopt.interop.cvxpy._leaves import value_of
from lipopt.interop.cvxpy._model import Model
from lipopt.interop.cvxpy._starts import our_starts

NAME = "LIPOPT"
# Any other run ends as USER_LIMIT, the one status of CVXPY's that comes with a point and claims nothing of
# it.
STATUSES = {
    lo.Status.STATIONARY: cp.OPTIMAL,
    lo.Status.INFEASIBLE: cp.INFEASIBLE,
    lo.Status.UNBOUNDED: cp.UNBOUNDED,
}
# These say how CVXPY should check or rewrite the problem. We solve it as it is written.
IGNORED = ("nlp", "qcp", "enforce_dpp", "ignore_dpp", "canon_backend", "bibtex", "use_quad_obj")
# These guide the bisection of `qcp=True`, which we do not need.
BISECTION = ("low", "high", "eps", "max_iters", "max_iters_interval_search")
REFUSED = {
    "gp": "lipopt solves the problem as it is written, not in logarithms",
    "requires_grad": "lipopt does not differentiate the solution",
}
# Where a CVXPY problem keeps its answer. They are private, and `_record` writes them.
RECORD = ("_solution", "_solver_stats", "_compilation_time", "_status", "_value")
USER_FRAME = 3  # above our solve and CVXPY's

_models: weakref.WeakKeyDictionary[Any, Model] = weakref.WeakKeyDictionary()


def _our_options(solver: Any, options: dict[str, Any]) -> dict[str, Any]:
    if solver is not None and str(solver).upper() != NAME:
        raise lo.OptionError(f'method="lipopt" is a solver itself. Drop solver={solver!r}, or drop method=.')
    for name, reason in REFUSED.items():
        if options.get(name):
            raise lo.OptionError(f"Drop {name}={options[name]!r}: {reason}.")
    dropped = (*IGNORED, *REFUSED, *(BISECTION if options.get("qcp") else ()))
    return {name: value for name, value in options.items() if name not in dropped}


def _record(problem: Any, solution: Any, stats: Any) -> None:
    """As `problem.unpack`, which would walk and evaluate the tree by recursion, and sets no statistics."""
    problem._solution, problem._solver_stats = solution, stats
    problem._compilation_time = None if stats is None else stats.setup_time
    problem._status, problem._value = (
        (None, None) if solution is None else (solution.status, solution.opt_val)
    )


def _report(problem: Any, model: Model, result: lo.Result, setup_time: float) -> None:
    status = STATUSES.get(result.status, cp.USER_LIMIT)
    has_point = status in (cp.OPTIMAL, cp.USER_LIMIT)
    model.store(point=has_point, duals=status == cp.OPTIMAL)
    worst = -np.inf if model.maximises else np.inf
    value = np.float64(result.fun if has_point else worst if status == cp.INFEASIBLE else -worst)
    primal = {each.leaf.id: value_of(each.leaf) for each in model.unknowns if has_point}
    dual = {each.source.id: each.source.dual_value for each in model.constraints if status == cp.OPTIMAL}
    stats = SolverStats(NAME, result.time, setup_time, result.nit, result)
    _record(problem, Solution(status, value, primal, dual, {}), stats)


def _keep_best_point(problem: Any, model: Model, start: dict[lo.Variable, Any]) -> None:
    """After an exception in a run, such as one from the callback. A run that never began changes nothing."""
    point = model.point()
    if len(point) == len(model.problem.variables()) and not all(
        np.array_equal(value, start.get(x, np.nan)) for x, value in point.items()
    ):
        model.store(point=True, duals=False)
        _record(problem, None, None)


def solve(
    problem: Any,
    solver: Any = None,
    warm_start: bool = True,
    verbose: bool = False,
    *,
    lipopt_method: str | None = None,
    starts: Any = None,
    best_of: int | None = None,
    solver_verbose: bool | None = None,
    **keywords: Any,
) -> float:
    """Solve a CVXPY problem with lipopt, and return its value. The package's docstring has the keywords."""
    began = time.perf_counter()
    check_names(problem, RECORD, "cvxpy")
    options = _our_options(solver, keywords)
    options |= {"method": lipopt_method, "verbose": verbose if solver_verbose is None else solver_verbose}
    model = _models.get(problem)
    if model is None or model.is_outdated():
        model = _models[problem] = Model(problem, model)
    options["starts"] = our_starts(model, starts, best_of, options.get("seed"), warm_start)
    model.load(warm_start)
    start, setup_time = model.point(), time.perf_counter() - began
    try:
        result = model.solve(**options)
    except BaseException as error:
        if not isinstance(error, lo.LipoptError):
            _keep_best_point(problem, model, start)
        raise
    _report(problem, model, result, setup_time)
    if problem.status == cp.USER_LIMIT:
        warnings.warn(f"lipopt ended as {result.status}. {result.message}", stacklevel=USER_FRAME)
    return problem.value
