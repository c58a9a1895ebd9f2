"""OSQP, PIQP and Clarabel on a QP in standard form. Each equilibrates it by Ruiz's method."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import clarabel
import numpy as np
import piqp

from lipopt._matrices import Array, compressed, from_triplets
from lipopt.solvers.qp.conic import Conic, joined
from lipopt.solvers.qp.form import TOLERANCE
from lipopt.solvers.qp.interrupts import run_clarabel
from lipopt.solvers.qp.osqp_workspace import Workspace
from lipopt.solvers.qp.work import SUPERNODAL

MAX_ITERATIONS = 100  # of an interior-point method
OSQP_ITERATIONS = 4000  # its own default
# By default OSQP times its changes of rho by the clock, and a solve would not repeat.
OSQP_SETTINGS = {"polishing": True, "adaptive_rho_interval": 25, "check_termination": 5}
# Polishing gives an exact answer once the active set is right, so loose tolerances are tried first.
OSQP_TOLERANCES = (1e-4, 1e-7, 1e-10)
# PIQP is quicker on dense arrays up to this many entries in the rows.
PIQP_DENSE = 1500
CONES = {
    "second-order": clarabel.SecondOrderConeT,
    "semidefinite": clarabel.PSDTriangleConeT,
    "power": clarabel.PowerConeT,
}


class Found(NamedTuple):
    x: Array
    duals: Array
    iterations: int
    converged: bool = False
    is_infeasible: bool = False


def _with_bounds(conic: Conic, columns: Array, signs: Array, at: int) -> Any:
    """The rows, with one for each of these bounds put in before row `at`."""
    i, j, values = conic.rows
    own = at + np.arange(columns.size), columns, signs
    shape = conic.limit.size + columns.size, conic.linear.size
    return compressed(*joined([(i + columns.size * (i >= at), j, values), own]), shape)


def by_osqp(
    conic: Conic, workspace: Workspace, y: Array, iterations: float, seconds_left: Callable[[], float]
) -> Iterator[Found]:
    """Ever better answers, from a zero step and the QP's multipliers `y`, until `iterations` are spent."""
    n, count = conic.linear.size, conic.limit.size
    bounded = np.flatnonzero((conic.lower > -np.inf) | (conic.upper < np.inf))
    rows = _with_bounds(conic, bounded, np.ones(bounded.size), count)
    low = np.where(np.arange(count) < conic.equalities, conic.limit, -np.inf)
    low = np.append(low, conic.lower[bounded])
    high = np.append(conic.limit, conic.upper[bounded])
    duals = np.zeros(low.size)
    duals[conic.places] = y
    duals[count:] = np.minimum(-conic.linear - duals @ rows, 0.0)[bounded] * (conic.lower[bounded] == 0)
    upper = compressed(*conic.hessian, (n, n))
    if not workspace.load(upper, conic.linear, rows, low, high, (np.zeros(n), duals)):
        return
    iterations = int(min(iterations + 1, OSQP_ITERATIONS))
    for tolerance in OSQP_TOLERANCES:
        found = workspace.run(seconds_left(), max_iter=iterations, eps_abs=tolerance, eps_rel=tolerance)
        if found is None:
            return
        yield Found(*found)
        if (iterations := iterations - found[2]) <= 0:
            return


def by_piqp(conic: Conic, tolerance: float, gap: float, is_curved: bool = False) -> Found:
    """It cannot be stopped, and holds Python's lock meanwhile."""
    n, first, (i, j, values) = conic.linear.size, conic.equalities, conic.rows
    dense = (conic.limit.size + n) * n <= PIQP_DENSE

    def matrix(rows: Array, columns: Array, data: Array, height: int) -> Any:
        if dense:
            return np.asfortranarray(from_triplets(rows, columns, data, (height, n), dense=True))
        return compressed(rows, columns, data, (height, n))

    problem = {"P": matrix(*conic.hessian, n), "c": conic.linear, "x_l": conic.lower, "x_u": conic.upper}
    if first:
        equal = i < first
        problem |= {"A": matrix(i[equal], j[equal], values[equal], first), "b": conic.limit[:first]}
        i, j, values = i[~equal] - first, j[~equal], values[~equal]
    if conic.inequalities:
        problem |= {"G": matrix(i, j, values, conic.inequalities), "h_u": conic.limit[first:]}
    solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs, settings.eps_duality_gap_abs = tolerance, gap
    settings.eps_rel = settings.eps_duality_gap_rel = tolerance / 10
    settings.max_iter = MAX_ITERATIONS
    settings.rho_init = settings.delta_init = 1e-8  # its default regularisation swamps a narrow feasible set
    if is_curved:  # its least one leaves too large a residual, but a linear program's dependent rows need it
        settings.reg_lower_limit = TOLERANCE / 10
    solver.setup(**problem)
    converged = solver.solve() == piqp.PIQP_SOLVED
    result = solver.result
    return Found(np.array(result.x), np.concatenate([result.y, result.z_u]), result.info.iter, converged)


def by_clarabel(
    conic: Conic, tolerance: float, gap: float, check_time: Callable[[], object], factor: float, refine: bool
) -> Found:
    """`factor` is the work of a factorisation. To `refine` each linear solve adds a third to the time."""
    n, at = conic.linear.size, conic.equalities + conic.inequalities
    low = np.flatnonzero(conic.lower > -np.inf)
    high = np.flatnonzero(conic.upper < np.inf)
    rows = _with_bounds(conic, np.append(low, high), np.repeat([-1.0, 1.0], [low.size, high.size]), at)
    limit = np.concatenate([conic.limit[:at], -conic.lower[low], conic.upper[high], conic.limit[at:]])
    after = at + low.size + high.size
    cones = [clarabel.ZeroConeT(conic.equalities), clarabel.NonnegativeConeT(after - conic.equalities)]
    cones += [CONES[kind](size) for kind, size in conic.cones]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.max_iter = False, 1, MAX_ITERATIONS
    settings.tol_gap_rel = settings.tol_feas = tolerance
    settings.tol_gap_abs, settings.iterative_refinement_enable = gap, refine
    settings.direct_solve_method = "auto" if factor > SUPERNODAL else "qdldl"
    if not refine:  # nothing will then take the regularisation out again
        settings.static_regularization_constant = 1e-10
    solver = clarabel.DefaultSolver(
        compressed(*conic.hessian, (n, n)), conic.linear, rows, limit, cones, settings
    )
    solution = run_clarabel(solver, check_time)
    duals = np.array(solution.z)
    converged = solution.status == clarabel.SolverStatus.Solved
    is_infeasible = solution.status == clarabel.SolverStatus.PrimalInfeasible
    duals = np.append(duals[:at], duals[after:])
    return Found(np.array(solution.x), duals, solution.iterations, converged, is_infeasible)
