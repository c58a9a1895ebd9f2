"""Finding a point that meets the linear constraints, or showing that there is none."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from lipopt._matrices import Array, diagonal, row_norms, scaled, selection
from lipopt.local.basis import Basis
from lipopt.solvers.coordinates import StepLimits, StepRows
from lipopt.solvers.polyhedron import TOLERANCE, Polyhedron
from lipopt.solvers.qp.form import QP, Accuracy, Hessian
from lipopt.solvers.qp.highs import LinearProgram, linprog
from lipopt.solvers.qp.routing import Router
from lipopt.solvers.qp.sets import Box

# Each projection gains some ten digits.
PROJECTIONS = 4
# Rows this many times further away than the worst violation are left out of a projection.
FAR = 1e6


def project(polyhedron: Polyhedron, x: Array, step: Array, router: Router) -> Array | None:
    """The point nearest to `x`, in units of `step`, at which everything holds. None if none is found."""
    x = polyhedron.clip(x)
    for _ in range(PROJECTIONS):
        if polyhedron.holds(x, step):
            return x
        if (d := _shortest_step(StepRows(polyhedron, Basis(step)).around(x, step), router)) is None:
            return None
        x = polyhedron.clip(x + step * d)
    return x if polyhedron.holds(x, step) else None


def least_violation(
    polyhedron: Polyhedron, step: Array, check_time: Callable[[], object], centre: Array | None = None
) -> tuple[Array | None, bool]:
    """The point in the bounds that breaks the rows least in sum, and whether that is above 0."""
    norms = row_norms(polyhedron.matrix, step)
    is_first, centre = centre is None, polyhedron.clip(0 * step) if centre is None else centre
    inverse = 1 / np.where(norms > 0, norms, 1.0)
    rows, limit = (
        scaled(polyhedron.matrix, inverse, step),
        (polyhedron.limit - polyhedron.matrix @ centre) * inverse,
    )
    count, both = limit.size, np.flatnonzero(polyhedron.is_equal)
    loosened = sparse.block_array([[rows, -diagonal(np.ones(count))], [-rows[both], -selection(both, count)]])
    low, high = ((side - centre) / step for side in polyhedron.hard)
    program = LinearProgram(
        np.repeat([0.0, 1.0], [step.size, count]),
        loosened.tocsr(),
        (np.full(count + both.size, -np.inf), np.concatenate([limit, -limit[both]])),
        (np.append(low, np.zeros(count)), np.append(high, np.full(count, np.inf))),
    )
    x, is_optimal = linprog(
        program, check_time, primal_feasibility_tolerance=TOLERANCE, infinite_bound=np.inf
    )
    if x is None:
        return None, False
    found = np.clip(centre + x[: step.size] * step, *polyhedron.hard)
    if is_first and np.abs(x).max() > FAR:  # measured from there, a large offset costs no digits
        return least_violation(polyhedron, step, check_time, found)
    return (found, bool(program.cost @ x > 0)) if is_optimal else (None, False)


def _shortest_step(limits: StepLimits, router: Router) -> Array | None:
    slack, n = limits.slack, limits.lower.size
    is_equal = np.arange(slack.size) >= limits.inequalities
    if not (size := np.where(is_equal, np.abs(slack), -slack).max(initial=0.0)) > 0:
        return None
    kept, equalities = np.flatnonzero(slack <= FAR * size), int(is_equal.sum())
    lower, upper = (
        np.where(np.abs(side) <= FAR * size, side / size, np.copysign(np.inf, side))
        for side in (limits.lower, limits.upper)
    )
    accuracy = Accuracy(0.0, 0.0, 1 / FAR, 1 / FAR, 0.0, np.zeros(n), np.ones(n), np.full(n, np.inf))
    box = Box(np.zeros(0), kept.size - equalities, equalities)
    tolerance = limits.tolerance[kept] / size + TOLERANCE
    qp = QP(
        Hessian(n),
        1.0,
        np.ones(n),
        np.zeros(n),
        limits.rows[kept],
        -slack[kept] / size,
        [box],
        lower,
        upper,
        accuracy,
        slice(0, kept.size),
        equalities,
        tolerance,
    )
    answer = router.solve(qp, np.zeros(kept.size))
    return size * answer.w if answer.error < FAR else None
