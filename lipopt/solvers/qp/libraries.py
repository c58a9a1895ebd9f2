"""OSQP, PIQP and Clarabel on a QP in standard form. Each equilibrates it by Ruiz's method."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import clarabel
import numpy as np
import piqp

from lipopt._matrices import Array, Matrix, from_triplets, sums
from lipopt.solvers.qp.conic import Conic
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


def by_osqp(
    conic: Conic, workspace: Workspace, y: Array, iterations: float, seconds_left: Callable[[], float]
) -> Iterator[Found]:
    """Ever better answers, from a zero step and the QP's multipliers `y`, until `iterations` are spent."""
    layout, (rows, high) = conic.layout, conic.with_bounds()
    low, duals = high.copy(), np.zeros(high.size)
    low[layout.equalities :] = -np.inf
    duals[layout.places] = y
    (i, j), held = layout.entries, layout.low
    slopes = conic.linear + sums(j, conic.values * duals[i], layout.width)
    duals[layout.height :][: held.size] = np.maximum(slopes[held], 0.0) * (conic.lower[held] == 0)
    if not workspace.load(layout, layout.hessian.filled(conic.hessian), conic.linear, rows, low, high):
        return
    workspace.start_from(np.zeros(layout.width), duals)
    iterations = int(min(iterations + 1, OSQP_ITERATIONS))
    for tolerance in OSQP_TOLERANCES:
        if (found := workspace.run(seconds_left(), iterations, tolerance)) is None:
            return
        yield Found(*found)
        if (iterations := iterations - found[2]) <= 0:
            return


def _piqp_matrices(conic: Conic, dense: bool) -> tuple[Matrix, Matrix | None, Matrix | None]:
    """The Hessian, the equations and the inequalities."""
    layout, n, first = conic.layout, conic.layout.width, conic.layout.equalities
    if dense:
        hessian = from_triplets(*layout.curved, conic.hessian, (n, n), dense=True)
        rows = from_triplets(*layout.entries, conic.values, (layout.height, n), dense=True)
        return hessian.copy("F"), rows[:first].copy("F"), rows[first:].copy("F")
    equal, equations, inequalities = layout.by_kind
    return (
        layout.hessian.filled(conic.hessian),
        equations and equations.filled(conic.values[equal]),
        inequalities and inequalities.filled(conic.values[~equal]),
    )


def by_piqp(conic: Conic, tolerance: float, gap: float, is_curved: bool, iterations: int) -> Found:
    """It cannot be stopped, and holds Python's lock meanwhile."""
    layout, first = conic.layout, conic.layout.equalities
    dense = (layout.height + layout.width) * layout.width <= PIQP_DENSE
    hessian, equations, inequalities = _piqp_matrices(conic, dense)
    problem = {"P": hessian, "c": conic.linear, "x_l": conic.lower, "x_u": conic.upper}
    if first:
        problem |= {"A": equations, "b": conic.limit[:first]}
    if layout.inequalities:
        problem |= {"G": inequalities, "h_u": conic.limit[first:]}
    solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs, settings.eps_duality_gap_abs = tolerance, gap
    settings.eps_rel = settings.eps_duality_gap_rel = tolerance / 10
    settings.max_iter = iterations
    settings.rho_init = settings.delta_init = 1e-8  # its default regularisation swamps a narrow feasible set
    if is_curved:  # its least one leaves too large a residual, but a linear program's dependent rows need it
        settings.reg_lower_limit = TOLERANCE / 10
    solver.setup(**problem)
    converged = solver.solve() == piqp.PIQP_SOLVED
    result = solver.result
    return Found(np.array(result.x), np.concatenate([result.y, result.z_u]), result.info.iter, converged)


def by_clarabel(
    conic: Conic, tolerance: float, gap: float, check_time: Callable[[], object], factor: float, refine: bool
) -> Found | None:
    """`factor` is the work of a factorisation. To `refine` each linear solve adds a third to the time."""
    layout, (rows, limit) = conic.layout, conic.with_bounds()
    at = layout.equalities + layout.inequalities
    after = at + limit.size - layout.height
    cones = [clarabel.ZeroConeT(layout.equalities), clarabel.NonnegativeConeT(after - layout.equalities)]
    cones += [CONES[kind](size) for kind, size in layout.cones]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.max_iter = False, 1, MAX_ITERATIONS
    settings.tol_gap_rel = settings.tol_feas = tolerance
    settings.tol_gap_abs, settings.iterative_refinement_enable = gap, refine
    settings.direct_solve_method = "auto" if factor > SUPERNODAL else "qdldl"
    if not refine:  # nothing will then take the regularisation out again
        settings.static_regularization_constant = 1e-10
    solver = clarabel.DefaultSolver(
        layout.hessian.filled(conic.hessian), conic.linear, rows, limit, cones, settings
    )
    if (solution := run_clarabel(solver, check_time)) is None:
        return None
    duals = np.array(solution.z)
    converged = solution.status == clarabel.SolverStatus.Solved
    is_infeasible = solution.status == clarabel.SolverStatus.PrimalInfeasible
    duals = np.append(duals[:at], duals[after:])
    return Found(np.array(solution.x), duals, solution.iterations, converged, is_infeasible)
