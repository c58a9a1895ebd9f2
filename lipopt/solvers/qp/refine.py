"""Turning a rough answer into an exact one, by solving for the rows that it says are active."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from lipopt._matrices import Array
from lipopt.solvers.qp.factor import ldl
from lipopt.solvers.qp.form import KKT_TOLERANCE, QP, Answer

# Added to the KKT matrix so that it can be factored without pivoting. Repeated solves remove its effect.
REGULARISATION = 1e-9
SOLVES = 4
# A rough answer that needs more changes of the active set than this is better left to an interior point.
ROUNDS = 6


def _on_active_rows(qp: QP, answer: Answer, active: Array) -> tuple[Array, Array] | None:
    upper, rows = qp.sparse_form
    kept, size = rows[active], answer.x.size
    shift = np.repeat([REGULARISATION, -REGULARISATION], [size, kept.shape[0]])
    blocks = upper.tocoo(), kept.tocoo()
    each = np.arange(shift.size)
    i = np.concatenate([blocks[0].row, blocks[1].col, each])
    j = np.concatenate([blocks[0].col, blocks[1].row + size, each])
    solver = ldl(sparse.csc_matrix((np.concatenate([blocks[0].data, blocks[1].data, shift]), (i, j))))
    if solver is None:
        return None
    x, weights, limit, columns = answer.x, answer.multipliers[active], qp.limit[active], kept.T
    for _ in range(SOLVES):
        change = solver.solve(
            np.concatenate([-qp.curvature(x) - qp.linear - columns @ weights, limit - kept @ x])
        )
        x, weights = x + change[:size], weights + change[size:]
    multipliers = np.zeros(active.size)
    multipliers[active] = weights
    return x, multipliers


def refine(qp: QP, answer: Answer, check_time: Callable[[], object]) -> Answer:
    """The best answer from a few rounds of the primal-dual active set method, starting at `answer`."""
    best, x, multipliers, tried = answer, answer.x, answer.multipliers, None
    for _ in range(ROUNDS):
        check_time()
        active = multipliers > qp.limit - qp.sparse_form[1] @ x
        active[: qp.inequalities.start] = True
        found = None if np.array_equal(active, tried) else _on_active_rows(qp, best, active)  # type: ignore[arg-type]
        if found is None:
            break
        (x, multipliers), tried = found, active
        candidate = qp.judged(x, multipliers)
        if candidate.error < best.error:
            best = candidate
        if best.error <= KKT_TOLERANCE:
            break
    return best
