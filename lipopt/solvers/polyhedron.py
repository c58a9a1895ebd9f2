"""Bounds and linear constraints. Every point that is evaluated lies in the bounds."""

import numpy as np

from lipopt._matrices import EPS, Array, Matrix, anywhere, everywhere, largest
from lipopt.local.equilibration import balanced

# A row holds if it is broken by less than this share of the size of its terms.
TOLERANCE = 1e-10
# But never by more than this, unless that is within the second share of its terms, which is rounding.
LARGEST_VIOLATION, ROUNDING = 1e-6, 16 * EPS
# Rows that can all be met to this share agree to the rounding of their data, as three shares of 0.3333333 do.
DATA_ROUNDING = 1e-7
# Near the origin a row's terms vanish, so their size is taken to be at least this share of a natural step.
LEAST_SIZE = 1e-3


def allowance(sizes: Array, share: float) -> Array:
    """How far a constraint may be broken, given the `sizes` of its terms.

    Large terms may be only an offset, as in Unix times. So they excuse their rounding, and no more.
    """
    return np.maximum(np.minimum(share * sizes, LARGEST_VIOLATION), ROUNDING * sizes)


class Polyhedron:
    """lower <= x <= upper, and matrix @ x <= limit, with equality in the rows marked `is_equal`.

    A row with one entry is kept as a bound, and so holds exactly. `leeway` widens the limits of rows that
    agree only to their data's rounding. `ordinary` is the size of x that the model's constants explain.
    """

    def __init__(
        self,
        lower: Array,
        upper: Array,
        matrix: Matrix,
        limit: Array,
        is_equal: Array,
        leeway: Array | float = 0.0,
        ordinary: float = np.inf,
    ) -> None:
        self.ordinary = ordinary
        self.matrix = matrix
        self.stated = limit
        self.limit = limit + leeway
        self.is_equal = is_equal
        self.hard, self.lower, self.upper = (lower, upper), lower, upper
        self.free = not (limit.size or anywhere(np.isfinite(lower) | np.isfinite(upper)))
        self.coupled = np.zeros(lower.size, dtype=bool)  # the variables that share a row with others
        self._single = self.general = np.zeros(0, dtype=int)
        if limit.size:
            counts, self._sizes = np.diff(matrix.indptr), abs(matrix)
            self._single = np.flatnonzero(counts == 1)
            general = np.flatnonzero(counts > 1)
            self.general = general[np.argsort(is_equal[general], kind="stable")]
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
        return Polyhedron(*self.hard, self.matrix, self.stated, self.is_equal, leeway, self.ordinary)

    def natural_step(self) -> Array:
        """A size for each variable, from the rows alone, with the median 1."""
        return balanced([self._sizes], self.lower.size) if self.general.size else np.ones(self.lower.size)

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

    def is_ordinary(self, x: Array) -> bool:
        return largest(np.abs(x), 0.0) <= self.ordinary

    def holds(self, x: Array, step: Array, share: float = TOLERANCE) -> bool:
        if not self.limit.size:
            return True
        return everywhere(self.violations(x, self.limit) <= allowance(self.sizes(x, step), share))

    def slacks(self, x: Array, step: Array) -> tuple[Array, Array, bool]:
        """Those of the rows that are no bounds, what a step may miss each by, and whether `x` holds.

        A point that holds counts as exact, since redundant rows could not all be corrected by their rounding.
        """
        if not self.limit.size:
            return self.limit, self.limit, True
        slack, allowed = self.limit - self.matrix @ x, allowance(self.sizes(x, step), TOLERANCE)
        holds = everywhere(np.where(self.is_equal, np.abs(slack), -slack) <= allowed)
        slack = slack[self.general]
        if holds:
            slack = np.where(self.is_equal[self.general], 0.0, np.maximum(slack, 0.0))
        return slack, allowed[self.general] / 10, holds

    def multipliers(self, rows: Array, bounds: Array) -> Array:
        """Those of all the rows. The first row that gives a bound takes its multiplier."""
        result = rows.copy()
        if self._single.size:
            column, weight, value = self._as_bounds()
            force = bounds[column]
            tight = np.isclose(
                value, np.where(force > 0, self.upper[column], self.lower[column]), TOLERANCE, 0
            )
            holding = np.flatnonzero(tight & (self.is_equal[self._single] | (force * weight > 0)))
            first = holding[np.unique(column[holding], return_index=True)[1]]
            result[self._single[first]] = force[first] / weight[first]
        return result

    def longest_step(self, x: Array, d: Array, beyond: float = 0.0) -> float:
        """How many times `d` can be taken before it meets a limit that is over `beyond` of those away."""
        if self.free:
            return np.inf
        room = (np.where(d > 0, self.upper, self.lower) - x)[d != 0] / d[d != 0]
        if self.general.size:
            rate = np.where(self.is_equal, 0.0, self.matrix @ d)
            room = np.append(room, np.maximum(self.limit - self.matrix @ x, 0.0)[rate > 0] / rate[rate > 0])
        return float(room.min(initial=np.inf, where=room >= beyond))
