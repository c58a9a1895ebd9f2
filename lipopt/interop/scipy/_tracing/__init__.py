"""Finding the formula of a plain function, by calling a copy of it on a stand-in for its argument.

Begin with `trace`. From the ground up: `session` is the state of one call, `formulas` applies NumPy's
functions to what a stand-in holds, `arrays` and `tables` stand in for NumPy's and pandas' objects, `branches`
runs both sides of an `if`, and `substitutes`, `rewrite` and `twins` make the copy. Nothing is patched: the
user's function, its module and the libraries that it calls stay as they are.
"""

from lipopt.interop.scipy._tracing.session import Untraceable
from lipopt.interop.scipy._tracing.state import Records
from lipopt.interop.scipy._tracing.trace import Trace
from lipopt.interop.scipy._tracing.twins import Adapter

__all__ = ["Adapter", "Records", "Trace", "Untraceable"]
