"""The lipopt atom for each of Pyomo's functions of one argument."""

from collections.abc import Callable
from typing import Any

import numpy as np

import lipopt as lo

FUNCTIONS: dict[str, Callable[[Any], lo.Expression]] = {
    **{n: getattr(lo, n) for n in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "atan": lo.arctan,
    "log10": np.log10,
    **{"a" + name: getattr(np, "arc" + name) for name in ("sin", "cos", "sinh", "cosh", "tanh")},
}
