"""lipopt as a CVXPY solve method. Importing this module registers `problem.solve(method="lipopt")`.

That call returns the problem's value, and leaves the status, the variables' values and the duals where
CVXPY's solvers do. It takes CVXPY's keywords and those of `lipopt.Problem.solve`, with these differences.

Parameters
----------
lipopt_method : str, optional
    lipopt's own option `method`, such as "global".
starts, best_of : optional
    A count of starts, which are drawn from the variables' `sample_bounds` where those are set. `starts` may
    also be a list of dicts from variables to values.
warm_start : bool
    If false, the values that the last solve left are not taken as the start.

Examples
--------
>>> import cvxpy as cp
>>> import lipopt.interop.cvxpy
>>> x = cp.Variable(value=1)
>>> problem = cp.Problem(cp.Minimize(cp.abs(x**2 - 4) + 1))
>>> print(round(problem.solve(method="lipopt"), 6), problem.status, x.value.round(6))
1.0 optimal 2.0

Notes
-----
Begin reading at `_model`. It has `_translate` apply a rule to each atom, `_domains` gather their domains and
`_constraints` write the constraints. Of lipopt, the package imports the public names.
"""

from lipopt._extras import internals_of, require

_cvxpy = require("cvxpy")

with internals_of("cvxpy"):
    from lipopt.interop.cvxpy._solve import solve as _solve_problem
    from lipopt.interop.cvxpy._translate import from_cvxpy

__all__ = ["from_cvxpy"]

_cvxpy.Problem.register_solve("lipopt", _solve_problem)
