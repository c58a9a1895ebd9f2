"""An interior-point method for direction QPs with dense rows, on which a sparse factorisation crawls.

It is Mehrotra's predictor-corrector. The kinks' excesses are eliminated first, which is cheap because their
rows are sparse. What is left is one Cholesky factorisation, the size of the step, for each iteration.
"""

from collections.abc import Callable

import numpy as np

from lipopt._matrices import Array, Matrix, empty, is_dense, nonzeros_by_row, scaled, stack_rows, to_dense
from lipopt.solvers.qp.factor import Solve, cholesky
from lipopt.solvers.qp.form import QP, Answer

TOLERANCE = 1e-11
MAX_ITERATIONS = 80
# Iterations without a better answer, once it is this good, after which rounding is taken to have won.
PATIENCE, NEARLY = 3, 1e-6
TO_BOUNDARY = 0.995
# The shares of its diagonal that are added to a matrix, in turn, until it can be factored.
SHIFTS = (1e-15, 1e-12, 1e-9, 1e-6)


def _factor(matrix: Matrix) -> Solve:
    diagonal = matrix.diagonal() + np.finfo(float).tiny ** 0.5
    for shift in SHIFTS:
        if is_dense(matrix):
            np.fill_diagonal(matrix, diagonal * (1 + shift))
        else:
            matrix.setdiag(diagonal * (1 + shift))
        if (solve := cholesky(matrix)) is not None:
            return solve
    raise np.linalg.LinAlgError


def _gram(rows: Matrix, weights: Array) -> Array:
    root = scaled(rows, np.sqrt(weights))
    return to_dense(root.T @ root)


class _Newton:
    """Solves with the Hessian plus rows.T @ diag(weights) @ rows, subject to the equalities."""

    def __init__(self, qp: QP) -> None:
        self.qp = qp
        rivals, floors, hard = qp.below
        self.rivals = to_dense(rivals.by_step)
        self.excess = stack_rows([rivals.by_excess, floors.by_excess])
        assert rivals.by_excess is not None
        self.rival_excess = rivals.by_excess
        self.simple = (nonzeros_by_row(self.excess) <= 1).all()
        self.single = self.simple and np.unique(self.rival_excess.indices).size == self.rival_excess.nnz
        self.metric, self.equal = to_dense(qp.metric), to_dense(qp.equal.by_step)
        hard_rows = empty(0, qp.n) if hard.by_step is None else hard.by_step
        self.short = nonzeros_by_row(hard_rows) <= 1
        self.hard = hard_rows[np.flatnonzero(self.short)], to_dense(hard_rows[np.flatnonzero(~self.short)])

    def factor(self, weights: Array) -> None:
        count = self.excess.shape[0]
        self.weights, hard = weights[:count], weights[count:]
        matrix = self.metric.copy()
        for rows, chosen in zip(self.hard, (self.short, ~self.short)):
            if chosen.any():
                matrix += _gram(rows, hard[chosen])
        if self.excess.shape[1]:
            matrix += self._eliminate()
        self.solve_step = _factor(matrix)
        if len(self.equal):
            self.across = self.solve_step(self.equal.T)
            self.solve_equal = _factor(self.equal @ self.across)

    def _eliminate(self) -> Array:
        """The Schur complement of the excesses. It is formed as a sum of squares, so nothing cancels."""
        count = len(self.rivals)
        own = self.weights[:count]
        if self.simple:
            squares = self.excess.multiply(self.excess)
            total = self.weights @ squares
            self.solve_excess = lambda right: (right.T / total).T
        else:
            solve = _factor((self.excess.T @ scaled(self.excess, self.weights)).tocsr())
            self.solve_excess = lambda right: np.apply_along_axis(solve, 0, right)
        if self.single:  # each kink is one rival against its floor, and their weights combine in series
            kink = self.rival_excess.indices
            return _gram(self.rivals, own * ((self.weights[count:] @ squares[count:]) / total)[kink])
        rest = self.excess @ -self.solve_excess(scaled(self.rival_excess, own).T @ self.rivals)
        rest[:count] += self.rivals
        return _gram(rest, self.weights)

    def solve(self, right: Array, equal: Array) -> tuple[Array, Array]:
        """The change of (d, e), and of the equalities' multipliers."""
        by_step, by_excess, own = right[: self.qp.n], right[self.qp.n :], self.weights[: len(self.rivals)]
        if by_excess.size:
            by_step = by_step - (own * (self.rival_excess @ self.solve_excess(by_excess))) @ self.rivals
        d, multipliers = self.solve_step(by_step), np.zeros(0)
        if equal.size:
            multipliers = self.solve_equal(self.equal @ d - equal)
            d = d - self.across @ multipliers
        if by_excess.size:
            by_excess = self.solve_excess(by_excess - (own * (self.rivals @ d)) @ self.rival_excess)
        return np.concatenate([d, by_excess]), multipliers


def _longest(values: Array, change: Array) -> float:
    """The longest step, up to 1, that keeps `values` nonnegative."""
    return 1 / max(1.0, float((-change / values).max(initial=0.0)))


def _iterate(qp: QP, newton: _Newton, x: Array, slack: Array, multipliers: Array) -> None:
    """One predictor-corrector step, in place."""
    below = qp.inequalities
    weights = multipliers[below]
    primal = qp.limit - qp.rows_times(x)
    primal[below] -= slack
    dual = qp.curvature(x) + qp.linear + qp.times_rows(multipliers)
    newton.factor(weights / slack)

    def direction(target: Array) -> tuple[Array, Array, Array, float]:
        change = np.zeros(multipliers.size)
        change[below] = (target - weights * primal[below]) / slack - weights
        dx, change[: below.start] = newton.solve(-dual - qp.times_rows(change), primal[: below.start])
        moved = qp.rows_times(dx)[below]
        change[below] += weights * moved / slack
        ds = primal[below] - moved
        return dx, ds, change, min(_longest(slack, ds), _longest(weights, change[below]))

    dx, ds, change, length = direction(np.zeros(slack.size))
    if slack.size:
        gap = slack @ weights
        shrink = (slack + length * ds) @ (weights + length * change[below]) / gap
        dx, ds, change, length = direction(shrink**3 * gap / slack.size - length * ds * change[below])
        length *= TO_BOUNDARY
    x += length * dx
    slack += length * ds
    multipliers += length * change


def solve_dense(qp: QP, check_time: Callable[[], object]) -> Answer:
    newton, below = _Newton(qp), qp.inequalities
    x, multipliers = np.zeros(qp.linear.size), np.zeros(qp.limit.size)
    slack = np.maximum(qp.limit[below], 0.0) + 1
    multipliers[below] = 1 / slack
    best, stale = qp.judged(x.copy(), multipliers), 0
    for _ in range(MAX_ITERATIONS):
        check_time()
        try:
            _iterate(qp, newton, x, slack, multipliers)
        except np.linalg.LinAlgError:
            break
        answer = qp.judged(x.copy(), multipliers)
        best, stale = (answer, 0) if answer.error < best.error else (best, stale + 1)
        if (
            best.error <= TOLERANCE
            or not np.isfinite(answer.error)
            or (best.error < NEARLY and stale >= PATIENCE)
        ):
            break
    return best
