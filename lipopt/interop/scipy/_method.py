"""The function that `scipy.optimize.minimize` and `minimize_scalar` call."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import lipopt as lo
from lipopt.interop.scipy import _options
from lipopt.interop.scipy._model import Model
from lipopt.interop.scipy._solve import Solve

GOLDEN = (3 - 5**0.5) / 2  # where between its bounds SciPy begins a search in one variable


def _of_first_entry(fun: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, *args: fun(x[0], *args)


def _warn(message: str) -> None:
    """Warn at the user's call of SciPy."""
    from scipy.optimize import OptimizeWarning

    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("lipopt.", "scipy.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OptimizeWarning, stacklevel=level)


def _scalar_start(bracket: Any, bounds: Any) -> float:
    try:
        low, high = (None, None) if bounds is None else bounds
        if bracket is not None:
            return float(bracket[1] if len(bracket) == 3 else np.mean(bracket))
    except (TypeError, ValueError):
        raise lo.ModelTypeError(
            "minimize_scalar takes bounds=(min, max), and a bracket of 2 or 3 points."
        ) from None
    if low is None or high is None or not np.isfinite(high - low):
        return 0.0
    return low + GOLDEN * (high - low)


def scipy_method(
    fun: Callable[..., Any],
    x0: Any = None,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    bracket: Any = None,
    trace: bool = True,
    **options: Any,
) -> Any:
    """Pass this as `method=` to `scipy.optimize.minimize` or `minimize_scalar`.

    Each function is called on a stand-in for x, which finds its formula and so its exact kinks. Failing that,
    a warning says why, and its slopes come from its `jac` or else from finite differences.

    Args:
        fun, x0, args, jac, bounds, constraints, callback: As for `minimize`.
        hess, hessp: Ignored, with a warning.
        bracket: For `minimize_scalar`, where there is no `x0`. The search begins at its middle point.
        trace: False keeps to real calls, for a function whose every call should be logged.
        **options: SciPy's `maxiter`, `maxfev`, `maxfun`, `maxcor`, `ftol`, `fatol`, `eps`,
            `finite_diff_rel_step`, `disp`, `iprint` and `return_all`, and those of `Problem.solve`.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `jac`, `success`, `status`, `message`, `nit`, `nfev`, `njev`,
        `maxcv`, `stationarity`, `optimality` and `bound`. With constraints it has
        SLSQP's `multipliers` and trust-constr's `v`.

    Example:
        >>> from scipy.optimize import minimize
        >>> result = minimize(lambda x: max(abs(x[0] - 1), abs(x[1] + 2)), [3, 4], method=lo.scipy_method)
        >>> result.success, result.x.round(6)
        (True, array([ 1., -2.]))
    """
    if jac is True:
        raise lo.ModelTypeError("For jac=True, call scipy.optimize.minimize(..., method=lo.scipy_method).")
    if x0 is None:
        fun, x0 = _of_first_entry(fun), [_scalar_start(bracket, bounds)]
        bounds = None if bounds is None else [bounds]
    model = Model(fun, x0, args, jac, bounds, constraints)
    solve = Solve(model, options | {"trace": trace}, callback, _warn)
    hessians = "lipopt does not use Hessian information (hess, hessp)." * (
        hess is not None or hessp is not None
    )
    for remark in filter(None, [_options.unknown(options), hessians, *model.remarks]):
        _warn(remark)
    return solve.run()
