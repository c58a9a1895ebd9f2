"""The work that each solver would need for a direction QP."""

import numpy as np

from lipopt._matrices import LONG_ROW, Matrix, is_dense, nonzeros_by_row
from lipopt.solvers.qp import newton
from lipopt.solvers.qp.conic import has_conic_form, to_conic
from lipopt.solvers.qp.form import QP
from lipopt.solvers.qp.layout import Layout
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


def _kkt_work(layout: Layout, enough: float) -> float:
    (i, j), (rows, columns) = layout.curved, layout.entries
    ends = np.append(i, layout.width + rows), np.append(j, columns)
    return factor_work(*ends, layout.width + layout.height, enough)


class Factors:
    """The work of a run's factorisations, from their patterns. It stands for QPs of about the same size."""

    def __init__(self) -> None:
        self._forecast = self._found = 0, 0.0  # the entries of the last pattern, and its work

    def forecast(self, qp: QP, nonzeros: int, enough: float) -> float:
        """Before the standard form is made, which the Newton method can do without."""
        if not self._forecast[0] / 2 <= nonzeros <= 2 * self._forecast[0]:
            self._forecast = nonzeros, _kkt_work(to_conic(qp, {}, SHORT_ROW).layout, enough)
        return self._forecast[1]

    def of(self, layout: Layout, enough: float) -> float:
        """That of the very matrix that a library gets. Any figure up to `enough` will do."""
        size, ((i, j), (rows, columns)) = layout.width + layout.height, (layout.curved, layout.entries)
        if size**3 / 3 <= enough:
            return size**3 / 3
        lengths = np.bincount(rows, minlength=layout.height) * 1.0
        degrees = np.bincount(np.concatenate([columns, i[i != j], j[i != j]]))
        # The libraries' ordering, AMD, leaves nodes of such a degree to the end, where they fill in.
        hubs = np.count_nonzero(np.concatenate([lengths, degrees]) > 10 * size**0.5)
        work = float(lengths @ lengths + np.count_nonzero(degrees > 1) ** 3 / 3)  # the rows eliminated first
        if work > enough:
            if not self._found[0] / 2 <= rows.size + i.size <= 2 * self._found[0]:
                self._found = rows.size + i.size, _kkt_work(layout, enough)
            work = self._found[1]
        return max(work, hubs**3 / 3)


class Estimates:
    """`factor` is the work of one factorisation by a library, and `iteration` that of one of its iterations.

    `library` and `newton` are those of a whole solve. Each is infinite if the QP cannot be taken.
    """

    def __init__(self, qp: QP, nonzeros: int, factors: Factors) -> None:
        self.nonzeros = nonzeros
        if (product := qp.low_rank) is not None:
            nonzeros = max(nonzeros - product.rows.size * product.columns.size, 0)
            nonzeros += product.left.size + product.right.size
        passes = (ENTRY * nonzeros + ROW * qp.center.size) * (1 if qp.is_polyhedral else 2)
        self.factor = self._factor(qp, factors, nonzeros, passes) if has_conic_form(qp) else np.inf
        by_blocks = SUPERNODAL + 3 * self.factor / BLAS if passes < self.factor / 20 else np.inf
        self.iteration = min(self.factor, by_blocks) + passes
        self.library = ITERATIONS * self.iteration + 100 * CALL
        self.osqp_iteration = passes / 15 + 4 * (self.factor * qp.linear.size) ** 0.5
        self.newton = self._newton(qp)

    def _factor(self, qp: QP, factors: Factors, nonzeros: int, passes: float) -> float:
        n = qp.linear.size
        work = min(n * self.nonzeros, self.nonzeros**2 / n) / 2 + n**3 / 6  # as if the unknowns' block filled
        if work > passes and n > LONG_ROW:
            work = sum(map(_least_work, qp.matrices[qp.low_rank is not None :]))
            if work < LARGEST and (qp.low_rank is not None or not is_dense(qp.rows)):
                work = max(work, factors.forecast(qp, nonzeros, passes))
        for each in () if qp.is_polyhedral else qp.sets:
            if isinstance(each, Ordered):  # a dense block, of a side for each entry of its triangle
                work += 5 * cholesky_work(each.side**2 // 2) + ENTRY * each.side**4 / 4
        return work if work <= LARGEST else np.inf

    def _newton(self, qp: QP) -> float:
        n, is_rough = qp.linear.size, qp.accuracy.is_rough
        long = sum([len(rows) for rows in qp.matrices if is_dense(rows)]) or np.inf
        direct = n * min(n**2 / 3, 2 * long**2) / BLAS
        products = (100 if is_rough else 1500) * (2 * self.nonzeros + 20 * n)
        steps = ROUGH_STEPS if is_rough else EXACT_STEPS
        if n > qp.hessian.width + 2:  # inner kinks are rows that hold each other up
            steps *= 3
        return steps * (newton.step_work(qp) + min(direct, products))
