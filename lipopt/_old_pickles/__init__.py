"""All that the pickles of release 0.1.0 need. They name private modules, by the paths of that time.

It imports `lipopt.expr`, and only `lipopt` itself imports it. Begin with `install`, below.
"""

import functools
import sys
import types
from typing import Any

from lipopt._old_pickles import cvxpy_functions
from lipopt._old_pickles.programs import OldProbe, Record
from lipopt._pickling import BRIDGES, _find, _package_of
from lipopt.expr import packing
from lipopt.expr.expression import unpack_expression
from lipopt.expr.node import Label, Node

# A name that one of these no longer has is looked for in REPLACED, and then wherever it has moved to.
MODULES = """
    _errors problem solvers.result solvers.run interop.sympy
    interop.cvxpy._elementwise interop.cvxpy._matrix_functions
    expr.build expr.comparisons expr.expression expr.gather expr.graph expr.leaves expr.oracle expr.program
    expr.atoms.elementwise expr.atoms.linear expr.atoms.reductions expr.atoms.smooth expr.atoms.spectral
    expr.atoms.user expr.ops.kinks expr.ops.linear expr.ops.products expr.ops.round expr.ops.smooth
    expr.subdifferential.probing expr.subdifferential.sets
""".split()  # noqa: SIM905
# Only these may load a bridge, since tools ask every loaded module for names of their own.
IN_A_BRIDGE = ("trace_x_log_y",)


class _Reference(int):
    """In a label, the number of an earlier node."""


def _unpack_one(packed: packing.Packed) -> Node:
    def renewed(record: Any) -> Any:
        if isinstance(record, Node) or (label := record[-1]) is None:
            return record
        places = [place for place, item in enumerate(label.operands) if isinstance(item, _Reference)]
        return *record[:-1], (*label, places)

    return unpack_expression((list(map(renewed, packed[0])), packed[1]))


REPLACED: dict[str, dict[str, Any]] = {
    "expr.expression": {"Label": Label},
    "expr.graph": {"unpack_one": _unpack_one, "_Reference": _Reference},
    "expr.program": dict.fromkeys(("Program", "Step", "Wiring"), Record),
    "expr.gather": dict.fromkeys(("Gather", "_Bands", "_Segments"), Record),
    "expr.subdifferential.probing": {"Probe": OldProbe},
    "interop.cvxpy._elementwise": cvxpy_functions.ENTRYWISE,
    "interop.cvxpy._matrix_functions": cvxpy_functions.BY_OLD_NAME,
}


def _moved(module: str, name: str) -> Any:
    if name.startswith("__"):  # Python's own questions, such as whether the module is a package
        raise AttributeError(name)
    if found := REPLACED.get(module, {}).get(name):
        return found
    package = _package_of(f"lipopt.{module}")
    if package in BRIDGES and name not in IN_A_BRIDGE:
        raise AttributeError(name)
    return vars(sys.modules["lipopt"]).get(name) or _find(package, name)


def install() -> None:
    """Let pickle import each old module, and find each old name in it. Call this when all else is loaded."""
    for module in MODULES:
        path = f"lipopt.{module}"
        vars(sys.modules.setdefault(path, types.ModuleType(path)))["__getattr__"] = functools.partial(
            _moved, module
        )
