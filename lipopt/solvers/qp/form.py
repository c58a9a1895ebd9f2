"""The direction QP's form, and the check that every answer must pass."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, Matrix, compressed, is_dense, triplets, upper_triangle

# The QP is scaled so that its answer is about 1. An answer passes if its KKT residual is below this.
KKT_TOLERANCE = 1e-8


class Rows(NamedTuple):
    """The rows `by_step @ d + by_excess @ e`, to be compared with `limit`. A missing part is zero."""

    by_step: Matrix | None
    by_excess: Matrix | None
    limit: Array


class Answer(NamedTuple):
    x: Array  # d, then e
    multipliers: Array  # in the order of `QP.blocks`
    error: float  # the KKT residual


@dataclass
class QP:
    """Minimise d @ metric @ d / 2 + linear @ (d, e).

    `limit - rows` must be zero for `equal`, nonnegative for `below`, and for `cones` lie in second-order
    cones of the sizes `cone_sizes`.
    """

    metric: Matrix
    linear: Array
    equal: Rows
    below: list[Rows]
    cones: list[Rows]
    cone_sizes: Array

    @property
    def n(self) -> int:
        return self.metric.shape[0]

    @property
    def blocks(self) -> list[Rows]:
        return [self.equal, *self.below, *self.cones]

    @cached_property
    def limit(self) -> Array:
        return np.concatenate([block.limit for block in self.blocks])

    @cached_property
    def inequalities(self) -> slice:
        return slice(self.equal.limit.size, self.limit.size - int(self.cone_sizes.sum()))

    def split(self, values: Array) -> list[Array]:
        """A vector over all rows, cut into one for each block."""
        return np.split(values, np.cumsum([block.limit.size for block in self.blocks[:-1]]))

    def rows_times(self, x: Array) -> Array:
        if self._joined:
            return self._joined[0] @ x
        parts = []
        for by_step, by_excess, limit in self.blocks:
            part = np.zeros(limit.size) if by_step is None or not limit.size else by_step @ x[: self.n]
            parts.append(part if by_excess is None or not limit.size else part + by_excess @ x[self.n :])
        return np.concatenate(parts)

    def times_rows(self, weights: Array) -> Array:
        if self._joined:
            return self._joined[1] @ weights
        total = np.zeros(self.linear.size)
        for (by_step, by_excess, limit), part in zip(self.blocks, self.split(weights)):
            if by_step is not None and limit.size:
                total[: self.n] += part @ by_step
            if by_excess is not None and limit.size:
                total[self.n :] += part @ by_excess
        return total

    def curvature(self, x: Array) -> Array:
        return np.concatenate([self.metric @ x[: self.n], np.zeros(x.size - self.n)])

    @cached_property
    def sparse_form(self) -> tuple[Matrix, Matrix]:
        """The upper triangle of the whole Hessian, and all rows, as the CSC matrices that solvers take."""
        return upper_triangle(self.metric, self.linear.size), self._sparse_rows

    @cached_property
    def _sparse_rows(self) -> Matrix:
        size, first, parts = self.linear.size, 0, [triplets(np.zeros((0, 0)))]
        for block in self.blocks:
            for matrix, shift in ((block.by_step, 0), (block.by_excess, self.n)):
                if matrix is not None and block.limit.size:
                    rows, columns, values = triplets(matrix)
                    parts.append((rows + first, columns + shift, values))
            first += block.limit.size
        rows, columns, values = map(np.concatenate, zip(*parts))
        return compressed(rows, columns, values, (first, size))

    @cached_property
    def _joined(self) -> tuple[Matrix, Matrix] | None:
        """All rows and their transpose, unless a block is dense and so quicker as it is."""
        if any(is_dense(block.by_step) for block in self.blocks):
            return None
        return self._sparse_rows, self._sparse_rows.T

    def judged(self, x: Array, multipliers: Array) -> Answer:
        """The answer with its KKT residual: the worst of infeasibility, dual residual and duality gap."""
        if not (np.isfinite(x).all() and np.isfinite(multipliers).all()):
            return Answer(np.zeros(x.size), np.zeros(multipliers.size), np.inf)
        multipliers = multipliers.copy()
        below = self.inequalities
        multipliers[below] = np.maximum(multipliers[below], 0.0)
        slack = self.limit - self.rows_times(x)
        broken = [np.abs(slack[: below.start]), -slack[below]]
        gap = float(np.abs(slack[: below.stop]) @ np.abs(multipliers[: below.stop]))
        if self.cone_sizes.size:
            tops, inside = np.cumsum(self.cone_sizes) - self.cone_sizes, slack[below.stop :]
            squares = inside**2
            squares[tops] = 0
            size = 1 + np.abs(self.limit[below.stop :][tops])
            broken.append((np.sqrt(np.add.reduceat(squares, tops)) - inside[tops]) / size)
            gap += abs(float(inside @ multipliers[below.stop :])) / size.max()
        bent = self.curvature(x)
        residual = np.abs(bent + self.linear + self.times_rows(multipliers)).max()
        length = max(1.0, np.abs(x).max())
        error = max(
            np.concatenate(broken).max(initial=0.0) / length,
            residual / max(1.0, np.abs(bent).max()),
            gap / max(length, np.abs(self.linear) @ np.abs(x)),
        )
        return Answer(x, multipliers, float(error))
