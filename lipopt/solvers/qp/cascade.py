"""Choosing who solves a direction QP: OSQP first, and others when its answer fails the check."""

from collections import Counter
from collections.abc import Callable, Iterator

import clarabel
import numpy as np

from lipopt._matrices import Array, entries, favours_dense, nonzeros_by_row
from lipopt.solvers.qp.factor import cholesky
from lipopt.solvers.qp.form import KKT_TOLERANCE, QP, Answer
from lipopt.solvers.qp.osqp_workspace import Workspace
from lipopt.solvers.qp.refine import refine
from lipopt.solvers.qp.row_space import solve_in_row_space

# After these few iterations OSQP has usually found the active rows, and solving for those is quicker than
# iterating on. The QP comes scaled, and a new rho would come too late to pay for its factorisation.
OSQP_SETTINGS = {"max_iter": 50, "eps_abs": 1e-10, "eps_rel": 1e-10, "scaling": 0, "adaptive_rho": False}
# In a stiffer metric, rounding could outweigh OSQP's regularisation, and it would print a complaint.
OSQP_STIFFEST = 1e9
CLARABEL_TOLERANCE = 1e-11
# A dense block with fewer entries than this does a sparse factorisation no harm.
LARGE_BLOCK = 10_000
# Nor is a large one worth handing to it after the dense method came this close.
DENSE_ENOUGH = 1e-5
# After each failure OSQP sits out this many times more QPs, so that one kind of failure is paid for rarely.
BACKOFF = 3

Start = tuple[Array, Array]


class Cascade:
    """`seconds_left` gives the time that remains, and raises when there is none."""

    def __init__(self, counts: Counter[str], seconds_left: Callable[[], float]) -> None:
        self._counts = counts
        self._seconds_left = seconds_left
        self._osqp = Workspace(**OSQP_SETTINGS)
        self._rest, self._next_rest = 0, 1

    def solve(self, qp: QP, start: Start | None = None) -> Answer:
        """The first answer that passes the check, or else the best."""
        best, winner = Answer(np.zeros(qp.linear.size), np.zeros(qp.limit.size), np.inf), None
        for name, answer in self._attempts(qp, start):
            if answer.error < best.error:
                best, winner = answer, name
            if best.error <= KKT_TOLERANCE:
                break
        self._seconds_left()
        if winner is not None:
            self._counts[winner] += 1
        return best

    def _attempts(self, qp: QP, start: Start | None) -> Iterator[tuple[str, Answer]]:
        parts = [qp.metric, qp.linear, qp.limit, *(part for block in qp.blocks for part in block[:2])]
        if not all(np.isfinite(entries(part).sum()) for part in parts if part is not None):
            return
        if not qp.limit.size:
            if (solve := cholesky(qp.metric)) is not None:
                yield "direct", qp.judged(solve(-qp.linear), np.zeros(0))
            return
        if not qp.cones and _is_dense(qp):
            yield "dense", (answer := solve_in_row_space(qp, self._seconds_left))
            if answer.error <= DENSE_ENOUGH or qp.limit.size * qp.n > 100 * LARGE_BLOCK:
                return
        elif not qp.cones:
            yield from self._by_osqp(qp, start)
        yield "clarabel", (answer := self._by_clarabel(qp))
        if not qp.cones and np.isfinite(answer.error):
            yield "clarabel", refine(qp, answer, self._seconds_left)

    def _by_osqp(self, qp: QP, start: Start | None) -> Iterator[tuple[str, Answer]]:
        if self._rest:
            self._rest -= 1
            return
        upper, rows = qp.sparse_form
        if np.abs(upper.data).max(initial=0.0) > OSQP_STIFFEST:
            return
        low = np.where(np.arange(qp.limit.size) < qp.inequalities.start, qp.limit, -np.inf)
        found = self._osqp.solve(upper, qp.linear, rows, low, qp.limit, start, self._seconds_left())
        rest, self._next_rest = self._next_rest, 1
        if found is not None:
            yield "osqp", (answer := qp.judged(*found))
            yield "osqp_refined", refine(qp, answer, self._seconds_left)
        # This is reached only when both answers failed. Clarabel is next, and needs the workspace's memory.
        self._rest, self._next_rest, self._osqp = rest, BACKOFF * rest, Workspace(**OSQP_SETTINGS)

    def _by_clarabel(self, qp: QP) -> Answer:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.time_limit = self._seconds_left()
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = CLARABEL_TOLERANCE
        below = qp.inequalities
        cones = [clarabel.ZeroConeT(below.start), clarabel.NonnegativeConeT(below.stop - below.start)]
        cones += map(clarabel.SecondOrderConeT, qp.cone_sizes.tolist())
        upper, rows = qp.sparse_form
        solution = clarabel.DefaultSolver(upper, qp.linear, rows, qp.limit, cones, settings).solve()
        return qp.judged(np.array(solution.x), np.array(solution.z))


def _is_dense(qp: QP) -> bool:
    parts = [qp.metric, *(block.by_step for block in qp.blocks if block.by_step is not None)]
    counts = np.concatenate([nonzeros_by_row(part) for part in parts])
    return counts.sum() >= LARGE_BLOCK and favours_dense(counts, qp.n)
