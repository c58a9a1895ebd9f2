"""Turning a rough answer into an exact one, by solving for the rows that it says are active."""

from collections.abc import Callable

import numpy as np

from lipopt._matrices import Array, compressed, triplets
from lipopt.solvers.qp.factor import ldl
from lipopt.solvers.qp.form import KKT_TOLERANCE, QP, Answer

# Added to the KKT matrix so that it can be factored without pivoting. Repeated solves remove its effect.
REGULARISATION = 1e-9
SOLVES = 3
# A rough answer that needs more changes of the active set than this is better left to an interior point.
ROUNDS = 6


def _on_active_rows(qp: QP, answer: Answer, active: Array) -> tuple[Array, Array] | None:
    (upper, rows), size = qp.sparse_form, answer.x.size
    shift = np.repeat([REGULARISATION, -REGULARISATION], [size, int(active.sum())])
    each, place = np.arange(shift.size), size + np.cumsum(active) - 1
    # Read as CSR, a CSC matrix is its transpose.
    (right, left, bends), (unknown, row, slopes) = triplets(upper.T), triplets(rows.T)
    kept = active[row]
    parts = [(left, right, bends), (unknown[kept], place[row[kept]], slopes[kept]), (each, each, shift)]
    i, j, values = map(np.concatenate, zip(*parts))
    solver = ldl(compressed(i, j, values, (shift.size, shift.size)))
    if solver is None:
        return None
    x, multipliers = answer.x, answer.multipliers * active
    for _ in range(SOLVES):
        residual = -qp.curvature(x) - qp.linear - qp.times_rows(multipliers)
        change = solver.solve(np.concatenate([residual, (qp.limit - qp.rows_times(x))[active]]))
        x = x + change[:size]
        multipliers[active] += change[size:]
    return x, multipliers


def refine(qp: QP, answer: Answer, check_time: Callable[[], object]) -> Answer:
    """The best answer from a few rounds of the primal-dual active set method, starting at `answer`."""
    best, x, multipliers, tried = answer, answer.x, answer.multipliers, np.zeros(0, dtype=bool)
    for _ in range(ROUNDS):
        check_time()
        active = multipliers > qp.limit - qp.rows_times(x)
        active[: qp.inequalities.start] = True
        found = None if np.array_equal(active, tried) else _on_active_rows(qp, best, active)
        if found is None:
            break
        (x, multipliers), tried = found, active
        candidate = qp.judged(x, multipliers)
        if candidate.error < best.error:
            best = candidate
        if best.error <= KKT_TOLERANCE:
            break
    return best
