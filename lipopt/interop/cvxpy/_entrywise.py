"""Rules for the atoms that work entry by entry."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

import lipopt as lo
from lipopt.interop.cvxpy._sparse import dense, has_infinity

# NumPy's and SciPy's functions of an expression are lipopt's atoms.
DIRECT: dict[str, Callable[..., lo.Expression]] = {
    **{
        name: getattr(lo, name)
        for name in ("abs", "exp", "log", "log1p", "sin", "cos", "tan", "sinh", "tanh", "huber")
    },
    "logistic": lo.softplus,
    "asinh": np.arcsinh,
    "atanh": np.arctanh,
    "normcdf": special.ndtr,
    "entr": special.entr,
    "rel_entr": special.rel_entr,
    "kl_div": special.kl_div,
    "xexp": lambda x: x * lo.exp(x),
    "one_minus_pos": lambda x: 1 - x,
}


def _extreme(combine: Callable[..., lo.Expression], side: str, args: tuple[Any, ...]) -> lo.Expression:
    """Infinite data is a limit that is open there."""
    limits = [arg for arg in args if has_infinity(arg)]
    result = combine([arg for arg in args if not has_infinity(arg)])
    for limit in limits:
        result = lo.clip(result, **{side: dense(limit)})
    return result


RULES: dict[str, Any] = {
    **dict.fromkeys(DIRECT, lambda node, *args: DIRECT[type(node).__name__](*map(lo.as_expression, args))),
    **dict.fromkeys(("Power", "PowerApprox"), lambda node, x, p: lo.power(x, p)),
    "maximum": lambda node, *args: _extreme(lo.maximum, "lower", args),
    "minimum": lambda node, *args: _extreme(lo.minimum, "upper", args),
}
