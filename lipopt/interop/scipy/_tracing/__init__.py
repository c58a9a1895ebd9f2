"""Finding the formula of a plain function, by calling a copy of it on a stand-in for its argument.

Begin with `trace`. From the ground up: `session` is the state of one call, `formulas` applies NumPy's
functions to what a stand-in holds, and `arrays` and `tables` stand in for NumPy's and pandas' objects.
`branches` runs both sides of an `if`, for which `state` undoes writes and `rewrite` reports them; `bytecode`
tells what it can without the source. `twins` copies the user's code and objects, and `allowed` and
`substitutes` say what becomes of a library's.
"""

from lipopt.interop.scipy._tracing.session import Untraceable
from lipopt.interop.scipy._tracing.trace import Trace

__all__ = ["Trace", "Untraceable"]
