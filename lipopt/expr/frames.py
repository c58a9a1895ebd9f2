"""An expression on the right of an operator of polars or xarray.

Neither has a protocol for handing an operator over. polars raises an error that gives no mend, and xarray
wraps the result in a labelled array, which is no constraint and prints as data. All that they ask of an
unknown operand is its class, through `isinstance`. So the `__class__` of expressions and conditions answers
them, and their own classes are left as they are.
"""

import sys
import traceback
from itertools import takewhile
from types import FrameType

from lipopt._errors import ModelTypeError

_LIBRARIES = ("polars.", "xarray.")
_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or")
_COMPARISONS = ("le", "ge", "eq", "ne", "lt", "gt")
_OPERATORS = {
    "polars": {f"__{name}__" for name in (*_ARITHMETIC, *_COMPARISONS, "array_ufunc")},
    "xarray": {"_binary_op", "_inplace_binary_op", "__matmul__"},
}


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def class_shown(expression: object) -> type:
    """What `isinstance` is told when the type does not match. Outside those operators it is the type."""
    asker = sys._getframe().f_back
    if asker is None or not _module(asker).startswith(_LIBRARIES):
        return type(expression)
    if (_module(asker), asker.f_code.co_name) == ("xarray.core.dataarray", "_binary_op"):
        # A DataArray steps aside for this class, and Python then calls the expression's own operator.
        group_by: type = sys.modules["xarray.core.groupby"].GroupBy
        return group_by
    library = _module(asker).partition(".")[0]
    stack = (frame for frame, _ in traceback.walk_stack(asker))
    within = takewhile(lambda frame: _module(frame).startswith(library), stack)
    if any(frame.f_code.co_name in _OPERATORS[library] for frame in within):
        raise ModelTypeError(
            f"{library} cannot take `{expression}` on the right of this operator. Call "
            ".to_numpy() on the data first, or put the expression on the left."
        )
    return type(expression)
