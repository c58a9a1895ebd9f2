"""Making `frame @ x` and `series - x` one expression.

pandas hands every operator but `@` over to an operand of higher `__pandas_priority__`. polars and xarray hand
over none, and no protocol can change that. So those operators are wrapped to step aside for lipopt
expressions. They are unchanged for every other operand, and no library is imported here.
"""

import functools
import sys
from typing import Any

from lipopt.expr.expression import Expression

_OPERATORS = ("add", "sub", "mul", "truediv", "pow", "matmul", "le", "ge", "eq", "ne", "lt", "gt")
_ALL = (*_OPERATORS, "rshift", "lshift", "array_ufunc")
# For each library, its classes and their methods that keep what they should hand over.
KEPT = {
    "pandas": (("DataFrame", "Series"), ("matmul",)),
    "polars": (("DataFrame", "Series"), _ALL),
    "xarray": (("DataArray",), _ALL),
}

_wrapped: set[type] = set()


def _is_ours(operand: Any) -> bool:
    return isinstance(operand, Expression) or hasattr(type(operand), "_lipopt_stand_in")


def _stepping_aside(method: Any) -> Any:
    @functools.wraps(method)
    def wrapper(self: Any, *operands: Any, **options: Any) -> Any:
        return NotImplemented if any(map(_is_ours, operands)) else method(self, *operands, **options)

    return wrapper


def make_way() -> None:
    """Wrap the operators of those libraries that have been imported."""
    for library, (classes, methods) in KEPT.items():
        for name in classes if library in sys.modules else ():
            container = getattr(sys.modules[library], name, None)
            if container is None or container in _wrapped:
                continue
            _wrapped.add(container)
            for method in (f"__{each}__" for each in methods):
                if hasattr(container, method):
                    setattr(container, method, _stepping_aside(getattr(container, method)))
