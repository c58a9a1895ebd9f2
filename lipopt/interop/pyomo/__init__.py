"""lipopt as a Pyomo solver. Importing this module registers `SolverFactory("lipopt")`.

A model goes from `_relations` (what it asks for) through `_reader` (scalar terms) and `_tape` (steps) to
`_arrays` (lipopt's atoms). Begin with `_model`, which joins them. Of lipopt it imports the public names.
"""

from lipopt._extras import internals_of, require

_pyomo = require("pyomo.environ", "pyomo")

with internals_of("pyomo"):
    from pyomo.version import version_info as _version

    from lipopt.interop.pyomo._extremes import maximum, minimum
    from lipopt.interop.pyomo._solver import LipoptSolver

__all__ = ["LipoptSolver", "maximum", "minimum"]

_DOC = "Solver for nonsmooth models: abs, max, min, Expr_if, Piecewise and Complementarity"

if _version >= (6, 11):  # before this, the newer interface had another form
    with internals_of("pyomo"):
        from pyomo.contrib.solver.common.factory import SolverFactory as _NewerFactory

        from lipopt.interop.pyomo._contrib import ContribSolver as _ContribSolver

    _NewerFactory.register("lipopt", legacy_name="lipopt_v2", doc=_DOC)(_ContribSolver)
_pyomo.SolverFactory.register("lipopt", doc=_DOC)(LipoptSolver)
