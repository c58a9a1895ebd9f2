"""Rules for the elementwise atoms. The functions are named, not lambdas, so that a model can be pickled."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

import lipopt as lo
from lipopt.interop.cvxpy._sparse import dense, has_infinity

Array = np.ndarray

# The slope of x log x is infinite at zero, where constraints often hold an entry. Its derivatives are taken
# no nearer to zero than this, which changes the value that they predict by less than a rounding.
NEAREST_TO_ZERO = 1e-20


def _x_log_x(z: Array) -> Array:
    return special.xlogy(z, z)


def _x_log_x_first(z: Array) -> Array:
    return 1 + np.log(np.maximum(z, NEAREST_TO_ZERO))


def _x_log_x_second(z: Array) -> Array:
    return 1 / np.maximum(z, NEAREST_TO_ZERO)


def _asinh_first(z: Array) -> Array:
    return 1 / np.hypot(1, z)


def _asinh_second(z: Array) -> Array:
    return -z / np.hypot(1, z) ** 3


def _atanh_first(z: Array) -> Array:
    return 1 / (1 - z * z)


def _atanh_second(z: Array) -> Array:
    return 2 * z / (1 - z * z) ** 2


def _normcdf_first(z: Array) -> Array:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def _normcdf_second(z: Array) -> Array:
    return -z * _normcdf_first(z)


x_log_x = lo.smooth_atom("xlogx", _x_log_x, _x_log_x_first, _x_log_x_second)

UNARY: dict[str, Callable[[Any], lo.Expression]] = {
    **{
        name: getattr(lo, name)
        for name in ("abs", "exp", "log", "log1p", "sin", "cos", "tan", "sinh", "tanh")
    },
    "logistic": lo.softplus,
    "asinh": lo.smooth_atom("asinh", np.arcsinh, _asinh_first, _asinh_second),
    "atanh": lo.smooth_atom("atanh", np.arctanh, _atanh_first, _atanh_second),
    "normcdf": lo.smooth_atom("normcdf", special.ndtr, _normcdf_first, _normcdf_second),
    "entr": lambda x: -x_log_x(x),
    "xexp": lambda x: x * lo.exp(x),
    "one_minus_pos": lambda x: 1 - x,
}


def rel_entr(x: Any, y: Any) -> lo.Expression:
    """x log(x / y). Where x is data that is zero, so is the result, for y = 0 too."""
    x = lo.as_expression(x)
    return x_log_x(x) - x * lo.log(y if x.variables() else lo.where(x == 0, 1.0, y))


def _extreme(combine: Callable[..., lo.Expression], side: str, args: tuple[Any, ...]) -> lo.Expression:
    """Infinite data is a limit that is open there."""
    limits = [arg for arg in args if has_infinity(arg)]
    result = combine([arg for arg in args if not has_infinity(arg)])
    for limit in limits:
        result = lo.clip(result, **{side: dense(limit)})
    return result


RULES: dict[str, Any] = {
    **dict.fromkeys(UNARY, lambda node, x: UNARY[type(node).__name__](x)),
    **dict.fromkeys(("Power", "PowerApprox"), lambda node, x, p: lo.power(x, p)),
    "huber": lambda node, x, threshold: lo.huber(x, threshold),
    "maximum": lambda node, *args: _extreme(lo.maximum, "lower", args),
    "minimum": lambda node, *args: _extreme(lo.minimum, "upper", args),
    "rel_entr": lambda node, x, y: rel_entr(x, y),
    "kl_div": lambda node, x, y: rel_entr(x, y) - x + y,
}
