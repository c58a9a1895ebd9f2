"""OSQP, PIQP and Clarabel on a QP in standard form. Each returns its last point and duals, or None."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lipopt._matrices import Array, compressed, from_triplets
from lipopt.solvers.qp import interior
from lipopt.solvers.qp.conic import Conic, joined
from lipopt.solvers.qp.osqp_workspace import Workspace

# The QP comes scaled, and a new rho would come too late to pay for its factorisation. With more iterations
# than these, OSQP would take longer than an interior-point method does for an exact answer.
OSQP_SETTINGS = {"max_iter": 50, "eps_abs": 1e-6, "eps_rel": 1e-6, "scaling": 0, "adaptive_rho": False}
# In a stiffer metric, rounding could outweigh OSQP's regularisation, and it would print a complaint.
OSQP_STIFFEST = 1e9
# PIQP is quicker on dense arrays up to this many entries in the rows.
PIQP_DENSE = 1500
# The gap is a sum over the rows, so rounding lets it meet the tolerance for only about this many.
GAP_ROWS = 250

Found = tuple[Array, Array] | None
Run = Callable[[interior.Problem], Found]


def _with_bounds(conic: Conic, columns: Array, signs: Array, at: int) -> Any:
    """The rows, with one for each of these bounds put in before row `at`."""
    i, j, values = conic.rows
    own = at + np.arange(columns.size), columns, signs
    shape = conic.limit.size + columns.size, conic.linear.size
    return compressed(*joined([(i + columns.size * (i >= at), j, values), own]), shape)


def by_osqp(conic: Conic, workspace: Workspace, y: Array, seconds: float) -> Found:
    """It starts from a zero step and the QP's multipliers `y`."""
    if np.abs(conic.hessian[2]).max() > OSQP_STIFFEST:
        return None
    n, count = conic.linear.size, conic.limit.size
    bounded = np.flatnonzero((conic.lower > -np.inf) | (conic.upper < np.inf))
    rows = _with_bounds(conic, bounded, np.ones(bounded.size), count)
    low = np.where(np.arange(count) < conic.equalities, conic.limit, -np.inf)
    low = np.append(low, conic.lower[bounded])
    high = np.append(conic.limit, conic.upper[bounded])
    duals = np.zeros(low.size)
    duals[conic.places] = y
    duals[count:] = np.minimum(-conic.linear - rows.T @ duals, 0.0)[bounded] * (conic.lower[bounded] == 0)
    upper = compressed(*conic.hessian, (n, n))
    return workspace.solve(upper, conic.linear, rows, low, high, (np.zeros(n), duals), seconds)


def by_piqp(conic: Conic, run: Run, enough: float) -> Found:
    """A duality gap of `enough` will do."""
    n, first, (i, j, values) = conic.linear.size, conic.equalities, conic.rows
    dense = (conic.limit.size + n) * n <= PIQP_DENSE

    def matrix(rows: Array, columns: Array, data: Array, height: int) -> Any:
        if dense:
            return np.asfortranarray(from_triplets(rows, columns, data, (height, n), dense=True))
        return compressed(rows, columns, data, (height, n))

    problem = {"P": matrix(*conic.hessian, n), "c": conic.linear, "x_l": conic.lower, "x_u": conic.upper}
    problem["gap"] = max(interior.TOLERANCE, min(enough, interior.TOLERANCE * conic.limit.size / GAP_ROWS))
    if first:
        equal = i < first
        problem |= {"A": matrix(i[equal], j[equal], values[equal], first), "b": conic.limit[:first]}
        i, j, values = i[~equal] - first, j[~equal], values[~equal]
    if conic.inequalities:
        problem |= {"G": matrix(i, j, values, conic.inequalities), "h_u": conic.limit[first:]}
    return run(problem)


def by_clarabel(conic: Conic, run: Run) -> Found:
    n, at = conic.linear.size, conic.equalities + conic.inequalities
    low = np.flatnonzero(conic.lower > -np.inf)
    high = np.flatnonzero(conic.upper < np.inf)
    rows = _with_bounds(conic, np.append(low, high), np.repeat([-1.0, 1.0], [low.size, high.size]), at)
    limit = np.concatenate([conic.limit[:at], -conic.lower[low], conic.upper[high], conic.limit[at:]])
    cones = [conic.equalities, conic.inequalities + low.size + high.size, *conic.cones]
    after = at + low.size + high.size
    found = run(
        {"P": compressed(*conic.hessian, (n, n)), "c": conic.linear, "A": rows, "b": limit, "cones": cones}
    )
    return found and (found[0], np.append(found[1][:at], found[1][after:]))
