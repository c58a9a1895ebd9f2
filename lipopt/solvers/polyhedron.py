"""Bounds and linear constraints. Every point that is evaluated lies in the bounds."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from lipopt._matrices import (
    Array,
    Matrix,
    diagonal,
    empty,
    reciprocal,
    row_norms,
    scaled,
    selection,
    stack_rows,
)
from lipopt.solvers.qp.cascade import Cascade
from lipopt.solvers.qp.form import QP, Rows

# A row holds if it is broken by less than this share of the size of its terms.
TOLERANCE = 1e-10
# Near the origin a row's terms vanish, so their size is taken to be at least this share of a natural step.
LEAST_SIZE = 1e-3
# Each projection gains some ten digits.
PROJECTIONS = 4
# Rows this many times further away than the worst violation are left out of a first projection.
FAR = 1e6
# Passes that balance variables against constraints, each scaled by the other.
BALANCING_PASSES = 6


class Polyhedron:
    """lower <= x <= upper, and matrix @ x <= limit, with equality in the rows marked `is_equal`.

    `rows` and `limits` list the inequalities, then the bounds.
    """

    def __init__(self, lower: Array, upper: Array, matrix: Matrix, limit: Array, is_equal: Array) -> None:
        self.matrix, self.limit, self.is_equal = matrix, limit, is_equal
        n = lower.size
        low, high = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
        self.equal_rows, self.equal_limits = matrix[is_equal], limit[is_equal]
        self.rows = stack_rows([matrix[~is_equal], selection(low, n, -1.0), selection(high, n)])
        self.limits = np.concatenate([limit[~is_equal], -lower[low], upper[high]])
        self.free = not self.limits.size and not limit.size
        self._hard = lower, upper
        self._sizes = abs(matrix)
        self.lower, self.upper = self._tightened(lower, upper)

    def _tightened(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """A row with one entry is a bound, and as a bound it holds exactly."""
        single = np.flatnonzero(np.diff(self.matrix.indptr) == 1)
        first = self.matrix.indptr[single]
        column, weight = self.matrix.indices[first], self.matrix.data[first]
        value, both = self.limit[single] / weight + 0.0, self.is_equal[single]
        low, high = lower.copy(), upper.copy()
        np.maximum.at(low, column[both | (weight < 0)], value[both | (weight < 0)])
        np.minimum.at(high, column[both | (weight > 0)], value[both | (weight > 0)])
        return np.where(low > high, lower, low), np.where(low > high, upper, high)

    def natural_step(self) -> Array:
        """A size for each variable, from the rows alone, with the median 1."""
        step = np.ones(self.lower.size)
        for _ in range(BALANCING_PASSES if self.matrix.nnz else 0):
            total, count = self.pull(step)
            step = reciprocal(total / np.maximum(count, 1))
            step /= np.median(step)
        return step

    def pull(self, units: Array) -> tuple[Array, Array]:
        """Each variable's coefficients summed, with every row scaled to a mean term of 1; and their number.

        Means can always be balanced, whereas sums drift apart without end. A bound compares no variables.
        """
        lengths = np.diff(self._sizes.indptr)
        shared = lengths > 1
        count = np.bincount(self._sizes.indices, np.repeat(shared, lengths), units.size)
        return (shared * lengths * reciprocal(self._sizes @ units)) @ self._sizes, count

    def clip(self, x: Array) -> Array:
        return x if self.free else np.clip(x, self.lower, self.upper)

    def violations(self, x: Array) -> Array:
        excess = self.matrix @ x - self.limit
        return np.where(self.is_equal, np.abs(excess), np.maximum(excess, 0.0))

    def holds(self, x: Array, step: Array) -> bool:
        """`step` is a natural step for each variable."""
        if not self.limit.size:
            return True
        size = self._sizes @ (np.abs(x) + LEAST_SIZE * step) + np.abs(self.limit)
        return bool((self.violations(x) <= TOLERANCE * size).all())

    def longest_step(self, x: Array, d: Array) -> float:
        """How many times `d` can be taken before an inequality or a bound breaks."""
        if not self.limits.size:
            return np.inf
        rate = self.rows @ d
        return float(
            (np.maximum(self.limits - self.rows @ x, 0.0)[rate > 0] / rate[rate > 0]).min(initial=np.inf)
        )

    def project(self, x: Array, step: Array, cascade: Cascade) -> Array | None:
        """The point nearest to `x`, in units of `step`, at which everything holds. None if none is found."""
        x = self.clip(x)
        for _ in range(PROJECTIONS):
            if self.holds(x, step):
                return x
            x = self.clip(x + self._correction(x, step, cascade))
        return x if self.holds(x, step) else None

    def _correction(self, x: Array, step: Array, cascade: Cascade) -> Array:
        blocks = []
        for rows, limits in ((self.equal_rows, self.equal_limits), (self.rows, self.limits)):
            norms = row_norms(rows, step)
            inverse = 1 / np.where(norms > 0, norms, np.inf)
            blocks.append((scaled(rows, inverse, step), (limits - rows @ x) * inverse))
        (equal, residual), (rows, slack) = blocks
        size = max(np.abs(residual).max(initial=0.0), -slack.min(initial=0.0))
        if size == 0:
            return np.zeros(x.size)
        near = np.flatnonzero(slack <= FAR * size)
        none = Rows(empty(0, x.size), empty(0, 0), np.zeros(0))
        below = [none, none, Rows(rows[near], None, slack[near] / size)]
        qp = QP(
            diagonal(np.ones(x.size)),
            np.zeros(x.size),
            Rows(equal, None, residual / size),
            below,
            [],
            np.zeros(0, int),
        )
        answer = cascade.solve(qp)
        return size * step * answer.x if answer.error < 1 / FAR else np.zeros(x.size)

    def least_violation(self, step: Array, seconds: float) -> tuple[Array | None, bool]:
        """The point in the bounds that breaks the rows least in sum, and whether that is clearly above 0."""
        norms = row_norms(self.matrix, step)
        inverse = 1 / np.where(norms > 0, norms, 1.0)
        rows, limit = scaled(self.matrix, inverse, step), self.limit * inverse
        count, both = limit.size, np.flatnonzero(self.is_equal)
        loosened = sparse.block_array(
            [[rows, -diagonal(np.ones(count))], [-rows[both], -selection(both, count)]]
        )
        low, high = (side / step for side in self._hard)
        result = linprog(
            np.repeat([0.0, 1.0], [step.size, count]),
            A_ub=loosened,
            b_ub=np.concatenate([limit, -limit[both]]),
            bounds=np.column_stack(
                [np.append(low, np.zeros(count)), np.append(high, np.full(count, np.inf))]
            ),
            options={"time_limit": seconds, "primal_feasibility_tolerance": TOLERANCE},
        )
        if result.status != 0:
            return None, False
        return self.clip(result.x[: step.size] * step), bool(result.fun > 0)
