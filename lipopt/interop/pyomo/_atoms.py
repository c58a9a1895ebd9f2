"""The lipopt atom for each of Pyomo's functions of one argument."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import lipopt as lo

# An inverse function's derivative is sign * (a + b x²) ** -p. Each row holds (function, sign, a, b, p).
_INVERSES = {
    "asin": (np.arcsin, 1, 1, -1, 0.5),
    "acos": (np.arccos, -1, 1, -1, 0.5),
    "asinh": (np.arcsinh, 1, 1, 1, 0.5),
    "acosh": (np.arccosh, 1, -1, 1, 0.5),
    "atanh": (np.arctanh, 1, 1, -1, 1.0),
}


def _first(sign: float, a: float, b: float, p: float, x: Any) -> Any:
    return sign * (a + b * x * x) ** -p


def _second(sign: float, a: float, b: float, p: float, x: Any) -> Any:
    return -2 * p * b * x * _first(sign, a, b, p + 1, x)


FUNCTIONS: dict[str, Callable[[Any], lo.Expression]] = {
    **{n: getattr(lo, n) for n in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "atan": lo.arctan,
    "log10": np.log10,
    **{
        name: lo.smooth_atom(name, function, partial(_first, *rule), partial(_second, *rule))
        for name, (function, *rule) in _INVERSES.items()
    },
}
