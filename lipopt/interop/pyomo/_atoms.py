"""The lipopt atom for each of Pyomo's functions of one argument."""

from collections.abc import Callable
from typing import Any

import numpy as np

import lipopt as lo

_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")

# NumPy's functions of an expression are lipopt's atoms.
FUNCTIONS: dict[str, Callable[[Any], lo.Expression]] = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "log10", *_CIRCULAR)},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _CIRCULAR},
}
