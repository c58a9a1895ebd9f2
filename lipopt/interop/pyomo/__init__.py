"""lipopt as a Pyomo solver. Importing this module registers `SolverFactory("lipopt")`."""

from lipopt._extras import require

require("pyomo.environ", "pyomo")

from lipopt.interop.pyomo._extremes import maximum, minimum  # noqa: E402
from lipopt.interop.pyomo._solver import LipoptSolver  # noqa: E402

__all__ = ["LipoptSolver", "maximum", "minimum"]
