"""Bounds and linear constraints. Every point that is evaluated lies in the bounds."""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import (
    Array,
    Matrix,
    favours_dense,
    middle,
    reciprocal,
    row_norms,
    scaled,
    stored,
)

# A row holds if it is broken by less than this share of the size of its terms.
TOLERANCE = 1e-10
# Rows that can all be met to this share agree to the rounding of their data, as three shares of 0.3333333 do.
DATA_ROUNDING = 1e-7
# Near the origin a row's terms vanish, so their size is taken to be at least this share of a natural step.
LEAST_SIZE = 1e-3
# Passes that balance variables against constraints, each scaled by the other.
BALANCING_PASSES = 6


class StepLimits(NamedTuple):
    """What a step d, in units, must meet: lower <= d <= upper, and rows @ d <= slack.

    After the `inequalities` the rows are equations. Each has length one.
    """

    rows: Matrix
    magnitudes: Matrix
    slack: Array
    inequalities: int
    tolerance: Array
    lower: Array
    upper: Array
    holds: bool  # whether the point itself meets them

    @property
    def free(self) -> bool:
        return not self.slack.size


class Polyhedron:
    """lower <= x <= upper, and matrix @ x <= limit, with equality in the rows marked `is_equal`.

    A row with one entry is kept as a bound, and so holds exactly. `leeway` widens the limits of rows that
    agree only to their data's rounding.
    """

    def __init__(
        self,
        lower: Array,
        upper: Array,
        matrix: Matrix,
        limit: Array,
        is_equal: Array,
        leeway: Array | float = 0.0,
    ) -> None:
        self.matrix = matrix
        self.stated = limit
        self.limit = limit + leeway
        self.is_equal = is_equal
        self.hard, self.lower, self.upper = (lower, upper), lower, upper
        self.free = not (limit.size or np.isfinite(lower).any() or np.isfinite(upper).any())
        self.coupled = np.zeros(lower.size, dtype=bool)  # the variables that share a row with others
        self._single = self._general = np.zeros(0, dtype=int)
        if limit.size:
            counts, self._sizes = np.diff(matrix.indptr), abs(matrix)
            self._single = np.flatnonzero(counts == 1)
            general = np.flatnonzero(counts > 1)
            self._general = general[np.argsort(is_equal[general], kind="stable")]
            self.coupled[matrix.indices[np.repeat(counts > 1, counts)]] = True
            self._tighten()

    def _as_bounds(self) -> tuple[Array, Array, Array]:
        """The variable, the coefficient and the value of each row that has one entry."""
        first = self.matrix.indptr[self._single]
        weight = self.matrix.data[first]
        return self.matrix.indices[first], weight, self.limit[self._single] / weight + 0.0

    def _tighten(self) -> None:
        (column, weight, value), both = self._as_bounds(), self.is_equal[self._single]
        low, high = self.lower.copy(), self.upper.copy()
        np.maximum.at(low, column[both | (weight < 0)], value[both | (weight < 0)])
        np.minimum.at(high, column[both | (weight > 0)], value[both | (weight > 0)])
        between = np.clip(np.where(low > high, low, 0.0), self.lower, self.upper)
        self.lower = np.where(low > high, between, low)
        self.upper = np.where(low > high, between, high)

    def loosened(self, x: Array) -> "Polyhedron":
        """The same, with each limit moved just far enough to hold at `x`."""
        excess = self.matrix @ x - self.stated
        leeway = np.where(self.is_equal, excess, np.maximum(excess, 0.0))
        return Polyhedron(*self.hard, self.matrix, self.stated, self.is_equal, leeway)

    def scaled(self, units: Array) -> "Scaled":
        return Scaled(self, units)

    def natural_step(self) -> Array:
        """A size for each variable, from the rows alone, with the median 1."""
        step = np.ones(self.lower.size)
        for _ in range(BALANCING_PASSES if self._general.size else 0):
            total, count = self.pull(step)
            before, step = step, reciprocal(total / np.maximum(count, 1))
            step /= middle(step)
            if np.abs(np.log(step / before)).max() < 0.1:
                break
        return step

    def pull(self, units: Array) -> tuple[Array, Array]:
        """Each variable's coefficients summed, with every row scaled to a mean term of 1; and their number.

        Means can always be balanced, whereas sums drift apart without end. A bound compares no variables.
        """
        if not self._general.size:
            return np.zeros(units.size), np.zeros(units.size)
        lengths = np.diff(self._sizes.indptr)
        shared = lengths > 1
        count = np.bincount(self._sizes.indices, np.repeat(shared, lengths), units.size)
        return (shared * lengths * reciprocal(self._sizes @ units)) @ self._sizes, count

    def clip(self, x: Array) -> Array:
        return x if self.free else np.minimum(np.maximum(x, self.lower), self.upper)

    def violations(self, x: Array, limit: Array | None = None) -> Array:
        """Of the limits as the user stated them, unless others are given."""
        excess = (
            self.matrix @ x - (self.stated if limit is None else limit) if self.limit.size else self.limit
        )
        return np.where(self.is_equal, np.abs(excess), np.maximum(excess, 0.0))

    def sizes(self, x: Array, step: Array) -> Array:
        """Of the terms in each row. `step` is a natural step for each variable."""
        return self._sizes @ (np.abs(x) + LEAST_SIZE * step) + np.abs(self.limit)

    def holds(self, x: Array, step: Array, tolerance: float = TOLERANCE) -> bool:
        return not self.limit.size or bool(
            (self.violations(x, self.limit) <= tolerance * self.sizes(x, step)).all()
        )

    def longest_step(self, x: Array, d: Array, beyond: float = 0.0) -> float:
        """How many times `d` can be taken before it meets a limit that is over `beyond` of those away."""
        if self.free:
            return np.inf
        room = (np.where(d > 0, self.upper, self.lower) - x)[d != 0] / d[d != 0]
        if self._general.size:
            rate = np.where(self.is_equal, 0.0, self.matrix @ d)
            room = np.append(room, np.maximum(self.limit - self.matrix @ x, 0.0)[rate > 0] / rate[rate > 0])
        return float(room.min(initial=np.inf, where=room >= beyond))


class Scaled:
    """The rows that are no bounds, for steps in `units`: inequalities first, and each of length one."""

    def __init__(self, polyhedron: Polyhedron, units: Array) -> None:
        self._polyhedron, self._units, self._kept = polyhedron, units, polyhedron._general
        self._rows, self._scale = np.zeros((0, units.size)), np.zeros(0)
        if self._kept.size:
            rows = polyhedron.matrix[self._kept]
            rows = stored(rows, favours_dense(rows.nnz, *rows.shape))
            self._scale = 1 / row_norms(rows, units)
            self._rows = scaled(rows, self._scale, units)
        self._magnitudes = abs(self._rows)
        self._inequalities = int(np.count_nonzero(~polyhedron.is_equal[self._kept]))

    def around(self, x: Array, step: Array, reach: Array | float = np.inf) -> StepLimits:
        """The limits on a step from `x` that moves no variable by more than `reach`.

        A point that holds counts as exact, since redundant rows could not all be corrected by their rounding.
        """
        polyhedron, slack, tolerance, holds = self._polyhedron, self._scale, self._scale, True
        if polyhedron.limit.size:
            slack = (polyhedron.limit - polyhedron.matrix @ x)[self._kept] * self._scale
            tolerance = TOLERANCE / 10 * polyhedron.sizes(x, step)[self._kept] * self._scale
            if holds := polyhedron.holds(x, step):
                slack = np.maximum(slack, 0.0) * (np.arange(slack.size) < self._inequalities)
        lower = np.maximum(polyhedron.lower - x, -reach)
        upper = np.minimum(polyhedron.upper - x, reach)
        return StepLimits(
            self._rows,
            self._magnitudes,
            slack,
            self._inequalities,
            tolerance,
            lower / self._units,
            upper / self._units,
            holds,
        )

    def multipliers(self, rows: Array, bounds: Array) -> Array:
        """Those of all the polyhedron's rows. The first row that gives a bound takes its multiplier."""
        polyhedron = self._polyhedron
        result = np.zeros(polyhedron.limit.size)
        result[self._kept] = rows[: self._kept.size] * self._scale
        if polyhedron._single.size:
            column, weight, value = polyhedron._as_bounds()
            force = (bounds / self._units)[column]
            tight = np.isclose(
                value, np.where(force > 0, polyhedron.upper[column], polyhedron.lower[column]), TOLERANCE, 0
            )
            holding = np.flatnonzero(tight & (polyhedron.is_equal[polyhedron._single] | (force * weight > 0)))
            first = holding[np.unique(column[holding], return_index=True)[1]]
            result[polyhedron._single[first]] = force[first] / weight[first]
        return result
