"""Choosing who solves a direction QP. Each is tried in turn, until an answer is accurate enough.

The last multipliers come first, since they may do as they are. Then, where a sparse factorisation is cheap,
OSQP tries for a rough step, and an interior-point method for an exact one. The Newton method takes the rest:
dense data, many more kinks than unknowns, spectral kinks, and whatever the others leave unfinished.
"""

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from lipopt._matrices import TINY, Array, Matrix, compressed, entries, is_dense, nonzeros_by_row
from lipopt.solvers.qp import interior, libraries
from lipopt.solvers.qp.conic import LONG_ROW, Conic, to_conic
from lipopt.solvers.qp.costs import DENSE_RATE, LONGEST, PRODUCT_RATE, SPARSE_RATE, factor_operations
from lipopt.solvers.qp.factor import ldl, shifted_cholesky
from lipopt.solvers.qp.form import QP, Answer
from lipopt.solvers.qp.newton import solve_by_newton
from lipopt.solvers.qp.osqp_workspace import Workspace
from lipopt.solvers.qp.span import in_span
from lipopt.solvers.qp.spectral import Ordered

# The iterations that an interior-point method takes, and what each spends on an entry or a row of the QP.
INTERIOR_ITERATIONS, ENTRY_SECONDS, ROW_SECONDS = 15, 2e-8, 3e-7
# Likewise for the Newton method: its steps to a rough answer and to an exact one, their overhead, and the
# products in a step of each kind that cannot factor.
ROUGH_STEPS, EXACT_STEPS, STEP_SECONDS, ROUGH_PRODUCTS, EXACT_PRODUCTS = 15, 40, 5e-4, 100, 1500
# No factorisation is begun that would take longer than this, since it would hardly fit in memory.
MAX_FACTOR_SECONDS = 30.0
# A library that cannot be stopped for this long runs in a process of its own.
UNSTOPPABLE = 1.0
SHORT_ROW = 6  # entries
# OSQP is competitive where an error of this share of the decrease will do, and there are this many rows.
ROUGH, OSQP_ROWS = 1e-3, 900
# After each failure OSQP sits out this many times more QPs, so that one kind of failure is paid for rarely.
BACKOFF = 3
# An interior-point method that has converged leaves a gap and a residual below this.
CONVERGED = 1e-9
SPARE = 10.0  # it is asked for a gap this many times smaller than is needed
# An answer of a size outside this factor of 1 shows that the QP was badly scaled.
MISSCALED = 1e3

Attempt = tuple[str, Answer]


class Router:
    """`seconds_left` gives the time that remains, and raises when there is none."""

    def __init__(self, counts: Counter[str], seconds_left: Callable[[], float]) -> None:
        self._counts, self._seconds_left = counts, seconds_left
        self._osqp = Workspace(**libraries.OSQP_SETTINGS)
        self._rest, self._next_rest = 0, 1
        self._factored = 0, 0.0  # the entries of the last QP whose pattern was analysed, and its seconds

    def solve(self, qp: QP, y: Array, rescalable: bool = False) -> Answer:
        """The first answer that will do, or else the best. `y` is a guess at the multipliers.

        If the QP is `rescalable`, it is given back as soon as it proves to be badly scaled.
        """
        best, winner = qp.judged(np.zeros(qp.linear.size), qp.project(y)), None

        def so_far() -> Answer:
            return best

        if best.will_do or best.error == np.inf or not np.isfinite(qp.scale * qp.hessian.diagonal.sum()):
            return best
        for name, answer in self._attempts(qp, so_far, MISSCALED if rescalable else np.inf):
            if answer.error < best.error or (winner is None and answer.error < np.inf) or answer.will_do:
                best, winner = answer, name
            if best.error <= 1 or (name != "osqp" and (best.will_do or (rescalable and is_misscaled(best)))):
                break
        self._seconds_left()
        if winner is not None:
            self._counts[winner] += 1
        return best

    def _attempts(self, qp: QP, best: Callable[[], Answer], longest: float) -> Iterator[Attempt]:
        n = qp.linear.size
        is_free = not qp.center.size and not qp.bounded
        is_rough = qp.accuracy.forcing >= ROUGH
        if is_free and n**3 / 3 / DENSE_RATE < STEP_SECONDS:
            matrix = qp.scale * qp.hessian.dense + np.diag(qp.damping)
            yield "direct", qp.judged(shifted_cholesky(matrix)(-qp.linear), np.zeros(0))
        if (found := in_span(qp)) is not None and (conic := self._analysed(found[0], np.inf)[0]) is not None:
            name, answer = next(self._by_interior_point(found[0], conic, 0.0))
            yield name, qp.judged(found[1] @ answer.w, answer.y)
        steps, products = (ROUGH_STEPS, ROUGH_PRODUCTS) if is_rough else (EXACT_STEPS, EXACT_PRODUCTS)
        conic, factor = self._analysed(qp, steps * _step_seconds(qp, products))
        if conic is None:
            yield "newton", solve_by_newton(qp, best(), self._seconds_left, longest)
            conic, factor = self._analysed(qp, np.inf)
            yield from () if conic is None else self._by_interior_point(qp, conic, factor)
            return
        if (
            is_free
            and not conic.limit.size
            and factor <= LONGEST
            and (solver := ldl(compressed(*conic.hessian, (n, n))))
        ):
            yield "direct", qp.judged(solver.solve(-qp.linear), np.zeros(0))
        if (
            is_rough
            and conic.limit.size >= OSQP_ROWS
            and factor <= LONGEST
            and not (conic.cones or qp.tolerance.size)
        ):
            yield from self._by_osqp(qp, conic, best().y)
        attempts = self._by_interior_point(qp, conic, factor)
        yield next(attempts)
        if max(best().gap, np.abs(best().residual).max()) > CONVERGED:  # too far off to be worth polishing
            yield from attempts
        budget = 2 * EXACT_STEPS * STEP_SECONDS + 2 * _interior_seconds(qp, factor)
        affordable = budget / _step_seconds(qp, ROUGH_PRODUCTS)
        yield "newton", solve_by_newton(qp, best(), self._seconds_left, longest, affordable)
        yield from attempts

    def _analysed(self, qp: QP, budget: float) -> tuple[Conic | None, float]:
        """The standard form and the seconds of its factorisation, unless a solve would cost over `budget`."""
        n, others = qp.linear.size, _interior_seconds(qp, 0.0)

        def is_affordable(factor: float) -> bool:
            return factor <= MAX_FACTOR_SECONDS and others + INTERIOR_ITERATIONS * factor <= budget

        if any(isinstance(each, Ordered) for each in qp.sets) or not is_affordable(0.0):
            return None, np.inf
        numbers = _nonzeros(qp)
        if (factor := n * (numbers + n**2 / 3) / SPARSE_RATE) > STEP_SECONDS:  # which bounds it from above
            factor = sum(_least_operations(rows) for rows in _matrices(qp)) / SPARSE_RATE
            if n > LONG_ROW and is_affordable(factor):
                if not self._factored[0] / 2 <= numbers <= 2 * self._factored[0]:
                    self._factored = (
                        numbers,
                        _factor_seconds(qp, min(budget, UNSTOPPABLE) / INTERIOR_ITERATIONS / 4),
                    )
                factor = max(factor, self._factored[1])
        return (to_conic(qp), factor) if is_affordable(factor) else (None, np.inf)

    def _by_osqp(self, qp: QP, conic: Conic, y: Array) -> Iterator[Attempt]:
        if self._rest:
            self._rest -= 1
            return
        rest, self._next_rest = self._next_rest, 1
        yield "osqp", _judged(qp, conic, libraries.by_osqp(conic, self._osqp, y, self._seconds_left()))
        # This is reached only when that answer failed. The next solver needs the workspace's memory.
        self._rest = rest
        self._next_rest = BACKOFF * rest
        self._osqp = Workspace(**libraries.OSQP_SETTINGS)

    def _by_interior_point(self, qp: QP, conic: Conic, factor: float) -> Iterator[Attempt]:
        def runner(unstoppable: float) -> libraries.Run:
            run = interior.solve_apart if unstoppable > UNSTOPPABLE else interior.solve
            return lambda problem: run(problem, self._seconds_left)

        seconds = _interior_seconds(qp, factor)
        if not conic.cones:
            enough = qp.accuracy.relative * abs(qp.accuracy.merit) / SPARE
            yield "piqp", _judged(qp, conic, libraries.by_piqp(conic, runner(seconds), enough))
        yield (
            "clarabel",
            _judged(qp, conic, libraries.by_clarabel(conic, runner(seconds / INTERIOR_ITERATIONS))),
        )


def is_misscaled(answer: Answer) -> bool:
    """Whether the step is far longer than 1, or is so short that the solver's tolerances could not see it."""
    size = np.abs(answer.w).max()
    is_solved = max(answer.gap, np.abs(answer.residual).max()) < MISSCALED**-2
    return bool(size > MISSCALED or (is_solved and size < 1 / MISSCALED))


def _judged(qp: QP, conic: Conic, found: libraries.Found) -> Answer:
    if found is None or not np.isfinite(found[0].sum() + found[1].sum()):
        return qp.judged(np.zeros(qp.linear.size), np.zeros(qp.center.size))._replace(
            error=np.inf, will_do=False
        )
    return qp.judged(found[0][: qp.linear.size], qp.project(conic.multipliers(found[1])))


def _factor_seconds(qp: QP, enough: float) -> float:
    """From the pattern of the KKT matrix. Only short rows are squared, so that the estimate stays cheap."""
    conic = to_conic(qp, SHORT_ROW)
    size, (i, j, _), (rows, columns, _) = conic.linear.size, conic.hessian, conic.rows
    ends = np.append(i, size + rows), np.append(j, columns)
    return factor_operations(*ends, size + conic.limit.size, enough * SPARSE_RATE) / SPARSE_RATE


def _least_operations(rows: Matrix) -> float:
    """A factorisation must eliminate either the rows or the columns, and each costs its length squared."""
    if is_dense(rows):
        filled = rows != 0
        by_row, by_column = filled.sum(axis=1), filled.sum(axis=0)
    else:
        by_row, by_column = nonzeros_by_row(rows), np.bincount(rows.indices)
    ordinary = np.sort(by_row)[:-LONG_ROW]  # a few long rows can wait until last
    return float(min(np.square(ordinary, dtype=float).sum(), np.square(by_column, dtype=float).sum()))


def _matrices(qp: QP) -> list[Matrix]:
    formed = [] if qp.hessian.matrix is None else [qp.hessian.matrix]
    return [qp.rows, *formed, *(rows for rows, _ in qp.hessian.terms)]


def _numbers(qp: QP) -> int:
    return qp.linear.size + sum(entries(rows).size for rows in _matrices(qp))


def _nonzeros(qp: QP) -> int:
    """Small matrices are kept dense even if they are mostly zeros, which a library would not see."""
    sizes = (entries(rows) for rows in _matrices(qp))
    return qp.linear.size + sum(
        each.size if each.size > 10 * TINY else int(np.count_nonzero(each)) for each in sizes
    )


def _interior_seconds(qp: QP, factor: float) -> float:
    return INTERIOR_ITERATIONS * (factor + ENTRY_SECONDS * _nonzeros(qp) + ROW_SECONDS * qp.center.size)


def _step_seconds(qp: QP, products: int) -> float:
    """Those of a step of the Newton method."""
    product = (2 * _numbers(qp) + 20 * qp.linear.size) / PRODUCT_RATE
    n, long = qp.linear.size, sum(len(rows) for rows in _matrices(qp) if is_dense(rows)) or np.inf
    return STEP_SECONDS + 4 * product + min(n * min(n**2 / 3, 2 * long**2) / DENSE_RATE, products * product)
