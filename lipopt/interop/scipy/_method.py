"""The function that `scipy.optimize.minimize` calls: its options, callback, warnings and result.

scipy.optimize is imported inside the functions, since `import lipopt` should not wait for it.
"""

from __future__ import annotations

import inspect
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import lipopt as lo
from lipopt.interop.scipy._model import Model

_OWN_OPTIONS = (
    *("method", "tol", "max_iter", "max_eval", "time_limit", "verbose", "keep_iterates"),
    *("starts", "seed", "executor", "memory", "epsilon", "delta", "c1", "c2"),
)
_ALIASES = {"maxiter": "max_iter", "maxfev": "max_eval", "maxfun": "max_eval", "disp": "verbose"}
# 0, 1, 2 and 99 mean what they do for SciPy's BFGS.
_CODES = {
    "stationary": 0,
    "iteration_limit": 1,
    "stalled": 2,
    "evaluation_limit": 3,
    "time_limit": 4,
    "unbounded": 5,
    "infeasible": 6,
    "interrupted": 99,
}
# The default `tol` with finite differences, whose slopes cannot bear out a smaller one.
DIFFERENCE_TOL = 1e-6
_USER_FRAME = 4  # above _warn, scipy_method and minimize


def _warn(message: str) -> None:
    from scipy.optimize import OptimizeWarning

    warnings.warn(message, OptimizeWarning, stacklevel=_USER_FRAME)


def _renamed(options: dict[str, Any]) -> dict[str, Any]:
    renamed: dict[str, Any] = {}
    for name, value in options.items():
        own = _ALIASES.get(name, name)
        if own in _OWN_OPTIONS and value is not None:
            if own in renamed:
                raise lo.OptionError(f"The option {name} sets {own} a second time. Give it once.")
            renamed[own] = value
    return renamed


def _adapted(callback: Any) -> Callable[[lo.Iterate], bool]:
    """SciPy tells a callback's form by its signature. Only that of trust-constr stops by returning True."""
    from scipy.optimize import OptimizeResult

    if not callable(callback):
        raise lo.OptionError(f"callback must be a function, not {callback!r}.")
    try:
        parameters = dict(inspect.signature(callback).parameters)
    except ValueError:  # some built-in functions have no signature
        parameters = {}
    required = [p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]

    def adapted(iterate: Any) -> bool:
        state = OptimizeResult(x=iterate.x.copy(), fun=iterate.fun, nit=iterate.nit, maxcv=iterate.violation)
        if set(parameters) == {"intermediate_result"}:
            callback(intermediate_result=state)
        elif len(required) == 2:
            return bool(callback(state.x, state))
        else:
            callback(state.x)
        return False

    return adapted


def _solve(model: Model, options: dict[str, Any]) -> lo.Result:
    problem, options = model.problem(), dict(options)
    if model.differenced:
        options.setdefault("tol", DIFFERENCE_TOL)
    limit = options.get("max_eval")
    if model.objective not in model.traces and isinstance(limit, numbers.Real) and 1 <= float(limit) < 2**63:
        # The limit is on calls of fun, and a difference takes two for each variable.
        cost = 1 + 2 * model.x.size * model.is_differenced(model.objective)
        options["max_eval"] = max(1, (int(float(limit)) - model.objective.calls) // cost)
    return problem.solve(**options)


def _report(model: Model, result: lo.Result) -> Any:
    from scipy.optimize import OptimizeResult

    message = result.message
    if model.differenced:
        why = f"{', '.join(model.untraced)} could not be traced" if model.untraced else "trace=False"
        message += f" Finite differences were used, which blur kinks, since {why}."
    return OptimizeResult(
        x=result.x,
        fun=result.fun,
        success=result.success,
        status=_CODES[result.status],
        message=message,
        nit=result.nit,
        nfev=max(result.nfev, 0 if model.objective in model.traces else model.objective.calls),
        njev=result.nfev,
        maxcv=result.violation,
        stationarity=result.stationarity,
    )


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    trace: bool = True,
    **options: Any,
) -> Any:
    """Pass this as `method=` to `scipy.optimize.minimize`, which then returns an `OptimizeResult`.

    A function with no `jac` is called on a Variable to find its formula. If that fails, or with the option
    `trace=False`, its slopes are finite differences. The other options are `maxiter`, `maxfev`, `disp` and
    those of `Problem.solve`.
    """
    if jac is True:
        raise lo.ModelTypeError("For jac=True, call scipy.optimize.minimize(..., method=lo.scipy_method).")
    settings = _renamed(options)
    if callback is not None:
        settings["callback"] = _adapted(callback)
    if unknown := [name for name in options if name not in (*_OWN_OPTIONS, *_ALIASES)]:
        known = ", ".join([*_ALIASES, "trace", *_OWN_OPTIONS])
        _warn(f"Unknown solver options: {', '.join(unknown)}. lipopt takes {known}.")
    if hess is not None or hessp is not None:
        _warn("lipopt does not use Hessian information (hess, hessp).")
    model = Model(fun, x0, args, jac, bounds, constraints, trace)
    for remark in model.remarks:
        _warn(remark)
    told = 0
    while True:
        for name, reason in list(model.untraced.items())[told:]:
            _warn(
                f"{name} could not be traced, so lipopt uses finite differences, which blur kinks. {reason}"
            )
        told = len(model.untraced)
        result = _solve(model, settings)
        if not model.drop_false_traces(result.x):
            return _report(model, result)
