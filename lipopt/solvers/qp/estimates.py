"""The work that each solver would need for a direction QP."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lipopt._matrices import LONG_ROW, Matrix, entries, is_dense, nonzeros_by_row
from lipopt.solvers.qp import newton
from lipopt.solvers.qp.conic import has_conic_form, to_conic
from lipopt.solvers.qp.form import QP
from lipopt.solvers.qp.spectral import Ordered
from lipopt.solvers.qp.work import BLAS, CALL, LONGEST, SUPERNODAL, cholesky_work, factor_work

# The iterations of an interior-point method, and the Newton method's steps to a rough and an exact answer.
ITERATIONS, ROUGH_STEPS, EXACT_STEPS = 20, 20, 60
# Beside its factorisation, such an iteration spends this much on each entry of the QP, and on each row.
ENTRY, ROW = 40, 600
# No factorisation is begun that is larger than this, since it would hardly fit in memory.
LARGEST = 10 * LONGEST
SHORT_ROW = 6  # only rows of up to this many entries are squared to find the pattern, which keeps that cheap


def _least_work(rows: Matrix) -> float:
    """A factorisation must eliminate either the rows or the columns, and each costs its length squared."""
    by_column = np.count_nonzero(rows, axis=0) if is_dense(rows) else np.bincount(rows.indices)
    sides = (np.sort(lengths)[:-LONG_ROW] for lengths in (nonzeros_by_row(rows), by_column))
    return min(float(np.square(lengths, dtype=float).sum()) for lengths in sides)


class Patterns:
    """Finds the work of a factorisation from its pattern. That stands while the QPs are of about one size."""

    def __init__(self) -> None:
        self._nonzeros, self._work = 0, 0.0

    def factor_work(self, qp: QP, nonzeros: int, enough: float) -> float:
        if not self._nonzeros / 2 <= nonzeros <= 2 * self._nonzeros:
            conic = to_conic(qp, SHORT_ROW)
            size, (i, j, _), (rows, columns, _) = conic.linear.size, conic.hessian, conic.rows
            ends = np.append(i, size + rows), np.append(j, columns)
            self._nonzeros, self._work = nonzeros, factor_work(*ends, size + conic.limit.size, enough)
        return self._work


@dataclass
class Estimates:
    qp: QP
    patterns: Patterns

    @cached_property
    def nonzeros(self) -> int:
        return self.qp.linear.size + sum(int(np.count_nonzero(entries(rows))) for rows in self.qp.matrices)

    @cached_property
    def _library_nonzeros(self) -> int:
        if (product := self.qp.low_rank) is None:
            return self.nonzeros
        block = product.rows.size * product.columns.size
        return max(self.nonzeros - block, 0) + product.left.size + product.right.size

    @cached_property
    def _passes(self) -> float:
        return (ENTRY * self._library_nonzeros + ROW * self.qp.center.size) * (
            1 if self.qp.is_polyhedral else 2
        )

    @cached_property
    def factor(self) -> float:
        """That of one factorisation by a library, or infinity if none can take the QP."""
        qp, n = self.qp, self.qp.linear.size
        if not has_conic_form(qp):
            return np.inf
        # A semidefinite cone is a dense block, of a side for each entry of its triangle.
        cones = sum(
            5 * cholesky_work(each.side**2 // 2) + ENTRY * each.side**4 / 4
            for each in qp.sets
            if isinstance(each, Ordered)
        )
        work = min(n * self.nonzeros, self.nonzeros**2 / n) / 2 + n**3 / 6  # as if the unknowns' block filled
        if work > self._passes and n > LONG_ROW:
            work = sum(map(_least_work, qp.matrices[qp.low_rank is not None :]))
            if work < LARGEST and (qp.low_rank is not None or not is_dense(qp.rows)):
                work = max(work, self.patterns.factor_work(qp, self._library_nonzeros, self._passes))
        return work + cones if work + cones <= LARGEST else np.inf

    @property
    def iteration(self) -> float:
        by_blocks = SUPERNODAL + 3 * self.factor / BLAS if self._passes < self.factor / 20 else np.inf
        return min(self.factor, by_blocks) + self._passes

    @cached_property
    def library(self) -> float:
        return ITERATIONS * self.iteration + 100 * CALL

    @property
    def osqp_iteration(self) -> float:
        return self._passes / 15 + 4 * np.sqrt(self.factor * self.qp.linear.size)

    @cached_property
    def newton(self) -> float:
        qp, n = self.qp, self.qp.linear.size
        long = sum(len(rows) for rows in qp.matrices if is_dense(rows)) or np.inf
        direct = n * min(n**2 / 3, 2 * long**2) / BLAS
        products = (100 if qp.accuracy.is_rough else 1500) * (2 * self.nonzeros + 20 * n)
        steps = ROUGH_STEPS if qp.accuracy.is_rough else EXACT_STEPS
        if n > qp.hessian.width + 2:  # inner kinks are rows that hold each other up
            steps *= 3
        return steps * (newton.step_work(qp) + min(direct, products))

    @property
    def suits_newton(self) -> bool:
        """Rough QPs start from each other's multipliers, so they are worth longer odds."""
        return self.newton < self.library * (2 if self.qp.accuracy.is_rough else 1)

    @property
    def suits_osqp(self) -> bool:
        """It is quick to a rough answer, given a hundred iterations. Linear constraints need an exact one."""
        qp = self.qp
        return qp.accuracy.is_rough and not qp.tolerance.size and 100 * self.osqp_iteration < self.library

    @property
    def is_small(self) -> bool:
        """Whether a dense factorisation takes no longer than a few calls."""
        return cholesky_work(self.qp.linear.size) < 10 * CALL and not self.qp.hessian.operators

    @property
    def forming(self) -> float:
        return ENTRY * self.nonzeros
