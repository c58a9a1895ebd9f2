"""Each solver as a function from a model and a time limit to an answer. Building the model is part of it."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

import lipopt as lo
from benchmarks.dialects import Refused, cvxpy_dialect
from benchmarks.model import Array, Model
from benchmarks.plan import OURS

MANY = 10**6  # iterations: in effect the time limit is the only limit
# The peers' defaults stop short of a gap of 1e-8 in the original objective, so their tolerances are tighter.
BFGS = {"gtol": 1e-12}
LBFGSB = {"gtol": 1e-12, "ftol": 0, "maxcor": 50, "maxls": 100}
SLSQP = {"ftol": 1e-12}
IPOPT = {"tol": 1e-11, "bound_relax_factor": 0}
CLARABEL = {
    "solver": "CLARABEL",
    "max_threads": 1,
    "tol_gap_abs": 1e-9,
    "tol_gap_rel": 1e-9,
    "tol_feas": 1e-9,
}
UNO = {"solver": "UNO", "nlp": True, "preset": "ipopt", "primal_tolerance": 1e-11, "dual_tolerance": 1e-11}
# On the applications the peers have the settings that their users would have.
CLARABEL_DEFAULT = {"solver": "CLARABEL", "max_threads": 1}
LBFGSB_3000 = {"maxiter": 3000, "ftol": 1e-14, "gtol": 1e-10}


class Answer(NamedTuple):
    x: Array | None
    status: str  # the solver's own claim, which is recorded but never scored
    iterations: float = np.nan
    evaluations: float = np.nan
    optimality: str | None = None
    qp_counts: dict[str, int] | None = None


def solve_lipopt(method: str, problem: lo.Problem, limit: float) -> Answer:
    result = problem.solve(method=method, time_limit=limit)
    optimality = result.optimality
    return Answer(result.x, result.status.value, result.nit, result.nfev, optimality, result.qp_counts)


def _lipopt(method: str, model: Model, limit: float) -> Answer:
    return solve_lipopt(method, model.build(), limit)


def _scipy(fun: Any, x0: Array, deadline: float, options: dict[str, Any], **more: Any) -> Answer:
    def stop_when_late(intermediate_result: Any) -> None:
        if time.perf_counter() > deadline:
            raise StopIteration

    options = {"maxiter": MANY} | options
    result = optimize.minimize(fun, x0, jac=True, callback=stop_when_late, options=options, **more)
    status = "time_limit" if time.perf_counter() > deadline else str(result.message)
    return Answer(result.x, status, result.nit, result.nfev)


def _on_oracle(method: str, options: dict[str, Any], model: Model, limit: float) -> Answer:
    if model.inequalities or model.equalities or np.isfinite([model.lower, model.upper]).any():
        raise Refused("it has constraints")
    deadline = time.perf_counter() + limit
    return _scipy(lo.compile(model.build().objective.expr), model.x0, deadline, options, method=method)


def _slsqp(epigraph: bool, model: Model, limit: float) -> Answer:
    import casadi as ca

    from benchmarks.epigraph import AsWritten, Epigraph

    deadline = time.perf_counter() + limit
    form = (Epigraph if epigraph else AsWritten)(model)

    def compiled(expression: Any) -> Callable[[Array], Array]:
        function = ca.Function("f", [form.x], [expression])
        return lambda x: function(x).full()

    def constraint(kind: str, rows: Any) -> dict[str, Any]:
        values = compiled(rows)
        return {"type": kind, "fun": lambda x: values(x).ravel(), "jac": compiled(ca.jacobian(rows, form.x))}

    value, gradient = compiled(form.f), compiled(ca.gradient(form.f, form.x))
    answer = _scipy(
        lambda x: (value(x).item(), gradient(x).ravel()),
        form.start,
        deadline,
        SLSQP,
        method="SLSQP",
        bounds=optimize.Bounds(form.lower, np.inf),
        constraints=[constraint(*pair) for pair in (("ineq", -form.g), ("eq", form.h)) if pair[1].numel()],
    )
    return answer._replace(x=np.asarray(answer.x)[: model.x0.size])


def _ipopt(tolerances: dict[str, Any], model: Model, limit: float) -> Answer:
    import casadi as ca

    from benchmarks.epigraph import Epigraph

    form = Epigraph(model)
    options = tolerances | {"max_wall_time": limit, "max_iter": MANY, "print_level": 0, "sb": "yes"}
    solver = ca.nlpsol(
        "solver",
        "ipopt",
        {"x": form.x, "f": form.f, "g": ca.vertcat(form.g, form.h)},
        {"ipopt": options, "print_time": False, "show_eval_warnings": False, "calc_lam_p": False},
    )
    lowest = np.append(np.full(form.g.numel(), -np.inf), np.zeros(form.h.numel()))
    x = solver(x0=form.start, lbx=form.lower, lbg=lowest, ubg=0)["x"].full().ravel()
    stats = solver.stats()
    return Answer(x[: model.x0.size], stats["return_status"], stats["iter_count"], stats["n_call_nlp_f"])


def cvxpy_problem(model: Model) -> Any:
    import cvxpy as cp

    m, x = cvxpy_dialect(), cp.Variable(model.x0.size, value=model.x0)
    bounds = [x >= model.lower] if np.isfinite(model.lower) else []
    bounds += [x <= model.upper] if np.isfinite(model.upper) else []
    return cp.Problem(cp.Minimize(model.objective(m, x)), model.constraints(m, x) + bounds)


def solve_cvxpy(options: dict[str, Any], problem: Any, limit: float) -> Answer:
    if not (problem.is_dnlp() if options.get("nlp") else problem.is_dcp()):
        raise Refused("against CVXPY's rules")
    problem.solve(
        **options, **{"time_limit_secs" if options["solver"] == "SCS" else "time_limit": float(limit)}
    )
    return Answer(problem.variables()[0].value, problem.status, problem.solver_stats.num_iters or np.nan)


def _cvxpy(options: dict[str, Any], model: Model, limit: float) -> Answer:
    return solve_cvxpy(options, cvxpy_problem(model), limit)


def _sklearn(model: Model, limit: float) -> Answer:
    import sklearn.cluster
    import sklearn.linear_model
    import sklearn.svm

    if model.estimator is None:
        raise Refused("no such estimator")
    return Answer(model.estimator(sklearn), "fitted")


def _settings(options: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in options.items())


class Solver(NamedTuple):
    solve: Callable[[Model, float], Answer]
    description: str
    package: str = "lipopt"


SOLVERS = {
    **{method: Solver(partial(_lipopt, method), "lipopt, default options") for method in OURS},
    "bfgs": Solver(partial(_on_oracle, "BFGS", BFGS), f"SciPy BFGS on lipopt's oracle, {_settings(BFGS)}"),
    "lbfgsb": Solver(
        partial(_on_oracle, "L-BFGS-B", LBFGSB | {"maxfun": 100 * MANY}),
        f"SciPy L-BFGS-B on lipopt's oracle, {_settings(LBFGSB)}",
    ),
    "lbfgsb_3000": Solver(
        partial(_on_oracle, "L-BFGS-B", LBFGSB_3000),
        f"SciPy L-BFGS-B on lipopt's oracle, {_settings(LBFGSB_3000)}",
    ),
    "slsqp": Solver(
        partial(_slsqp, False),
        f"SciPy SLSQP on the model as written, CasADi's derivatives, {_settings(SLSQP)}",
        "casadi",
    ),
    "slsqp_epigraph": Solver(
        partial(_slsqp, True),
        f"SciPy SLSQP on the epigraph form, CasADi's derivatives, {_settings(SLSQP)}",
        "casadi",
    ),
    "ipopt": Solver(
        partial(_ipopt, IPOPT),
        f"Ipopt with MUMPS through CasADi, exact Hessian, on the epigraph form, {_settings(IPOPT)}",
        "casadi",
    ),
    "ipopt_default": Solver(
        partial(_ipopt, {}),
        "Ipopt with MUMPS through CasADi, exact Hessian, on the epigraph form, default tolerances",
        "casadi",
    ),
    "clarabel": Solver(
        partial(_cvxpy, CLARABEL),
        f"CVXPY on convex models, {_settings(CLARABEL)}",
    ),
    "clarabel_default": Solver(partial(_cvxpy, CLARABEL_DEFAULT), "CVXPY with Clarabel, default tolerances"),
    "scs": Solver(partial(_cvxpy, {"solver": "SCS"}), "CVXPY with SCS, default tolerances", "scs"),
    "sklearn": Solver(
        _sklearn, "scikit-learn's estimator of the same model, with a tight tolerance", "sklearn"
    ),
    "uno": Solver(
        partial(_cvxpy, UNO),
        f"CVXPY where it accepts the model, {_settings(UNO)}",
        "unopy",
    ),
}
