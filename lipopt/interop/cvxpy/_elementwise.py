"""Rules for the elementwise atoms."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

import lipopt as lo
from lipopt._old_pickles.cvxpy_functions import elementwise_by_old_name
from lipopt.interop.cvxpy._sparse import dense, has_infinity

__getattr__ = elementwise_by_old_name  # the pickles of release 0.1.0 look for derivatives here


def _on_expression(ufunc: np.ufunc) -> Callable[[Any], lo.Expression]:
    return lambda x: ufunc(lo.as_expression(x))


entr = _on_expression(special.entr)

UNARY: dict[str, Callable[[Any], lo.Expression]] = {
    **{
        name: getattr(lo, name)
        for name in ("abs", "exp", "log", "log1p", "sin", "cos", "tan", "sinh", "tanh")
    },
    "logistic": lo.softplus,
    "asinh": _on_expression(np.arcsinh),
    "atanh": _on_expression(np.arctanh),
    "normcdf": _on_expression(special.ndtr),
    "entr": entr,
    "xexp": lambda x: x * lo.exp(x),
    "one_minus_pos": lambda x: 1 - x,
}


def rel_entr(x: Any, y: Any) -> lo.Expression:
    """x log(x / y). Where x is data that is zero, so is the result, for y = 0 too."""
    return special.rel_entr(lo.as_expression(x), y)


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
