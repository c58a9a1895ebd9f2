"""Making `frame @ x` one expression.

pandas hands every operator over to an operand of higher `__pandas_priority__`, except `@`, whose result it
always wraps in a Series. No protocol can change that, so `@` is wrapped to step aside for lipopt expressions.
It is unchanged for every other operand, and pandas is never imported here.
"""

import functools
import sys
from typing import Any

from lipopt.expr.expression import Expression


def _stepping_aside(matmul: Any) -> Any:
    @functools.wraps(matmul)
    def wrapper(self: Any, other: Any) -> Any:
        is_ours = isinstance(other, Expression) or hasattr(type(other), "_lipopt_stand_in")
        return NotImplemented if is_ours else matmul(self, other)

    wrapper.steps_aside = True  # type: ignore[attr-defined]
    return wrapper


def enable_matmul() -> None:
    for name in ("DataFrame", "Series"):
        container = getattr(sys.modules.get("pandas"), name, None)
        if container is not None and not hasattr(container.__matmul__, "steps_aside"):
            container.__matmul__ = _stepping_aside(container.__matmul__)
