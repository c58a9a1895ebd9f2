"""lipopt as a CVXPY solve method. Importing this module registers `problem.solve(method="lipopt")`."""

from lipopt._extras import require

_cvxpy = require("cvxpy")

from lipopt.interop.cvxpy._solve import solve as _solve_problem  # noqa: E402
from lipopt.interop.cvxpy._translate import from_cvxpy  # noqa: E402

__all__ = ["from_cvxpy"]

_cvxpy.Problem.register_solve("lipopt", _solve_problem)
