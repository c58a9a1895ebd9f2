"""Primitives with finitely many pieces.

Each settles a tie by the slope along one tangent that the whole program shares. The gradient that results is
a limit of true gradients, and so a Clarke subgradient of the whole (lexicographic differentiation).
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from lipopt._matrices import Array, anywhere, everywhere
from lipopt.expr.ops.base import Columnwise

# Branches that differ by this share of their size, beyond rounding, make a jump.
JUMP = 1e-12


class Kink(Columnwise):
    kinked = True

    def key(self) -> Hashable:
        return self

    def steepest(self, slopes: Array) -> Array:
        return np.zeros(slopes.shape) + 1


@dataclass(frozen=True)
class Hinge(Kink):
    """max(left z, right z), with left < right."""

    left: float
    right: float

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        size = np.abs(z[0])
        tied = not everywhere(size > screen)
        if self.left == -1 and self.right == 1:
            return size, np.sign(z), tied
        if self.left == 0 and self.right == 1:
            return np.maximum(z[0], 0.0), z > 0, tied
        slopes = np.where(z > 0, self.right, self.left)
        return slopes[0] * z[0], slopes, tied

    def settle(self, z: Array, u: Array, slopes: Array, tangent: Array, error: Array) -> Array:
        return np.where(np.where(np.abs(z) <= error, tangent, z) > 0, self.right, self.left)


def _place(z: Array, u: Array, tangent: Array, error: Array, level: Array) -> Array:
    """A score that orders each column as it is ordered just along `tangent`, around its entry `level`."""
    tied = np.abs(z - u) <= error + error[level, np.arange(u.size)]
    return np.where(tied, tangent, np.where(z > u, np.inf, -np.inf))


@dataclass(frozen=True)
class Ranked(Kink):
    """The entry that has `rank` entries above it: the maximum, for rank 0.

    It never exceeds the maximum of itself and the entries below, so those are its inactive pieces.
    """

    rank: int = 0
    kinked: bool = True

    def _find(self, z: Array) -> Array:
        if self.rank == 0:
            return z.argmax(axis=0)
        return np.argpartition(-z, self.rank, axis=0)[self.rank]

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        if self.rank == 0:
            u = np.maximum(z[0], z[1]) if len(z) == 2 else np.maximum.reduce(z)
            near = z >= u - screen
        else:
            u = z[self._find(z), np.arange(z.shape[1])]
            u[np.isnan(z).any(axis=0)] = np.nan
            near = np.abs(z - u) <= screen
        return u, near, np.count_nonzero(near) != u.size or anywhere(u != u)

    def settle(self, z: Array, u: Array, slopes: Array, tangent: Array, error: Array) -> Array:
        chosen = self._find(_place(z, u, tangent, error, self._find(z)))
        return np.arange(len(z))[:, None] == chosen


@dataclass(frozen=True)
class SumLargest(Kink):
    """The sum of the `count` largest entries, for 1 < count < k.

    It is the minimum over t of count·t + Σ max(z − t, 0): a hinge for each entry and one free threshold.
    """

    count: int

    def _split(self, z: Array) -> tuple[Array, Array, Array]:
        """The mask of the largest entries, the row of the last of them, and the row of the next."""
        order = np.argpartition(-z, (self.count - 1, self.count), axis=0)
        chosen = np.zeros(z.shape, dtype=bool)
        np.put_along_axis(chosen, order[: self.count], True, axis=0)
        return chosen, order[self.count - 1], order[self.count]

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        chosen, last, following = self._split(z)
        each = np.arange(z.shape[1])
        u = np.where(chosen | np.isnan(z), z, 0.0).sum(axis=0)
        return u, chosen, not (z[last, each] - z[following, each]).min() > screen

    def settle(self, z: Array, u: Array, slopes: Array, tangent: Array, error: Array) -> Array:
        last = self._split(z)[1]
        return self._split(_place(z, z[last, np.arange(u.size)], tangent, error, last))[0]


@dataclass(frozen=True)
class Where(Kink):
    """Rows (c, a, b): a where `c <relation> 0` holds, and b elsewhere. The relation is >, >= or ==."""

    relation: str

    def _holds(self, c: Array) -> Array:
        return c > 0 if self.relation == ">" else c >= 0 if self.relation == ">=" else c == 0

    @staticmethod
    def _slopes(first: Array) -> Array:
        return np.array([np.zeros_like(first), first, ~first])

    def steepest(self, slopes: Array) -> Array:
        """The condition only chooses, and is in units of its own."""
        return np.ones(slopes.shape) * np.array([[0.0], [1.0], [1.0]])

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        first = self._holds(z[0])
        u = np.where(np.isnan(z[0]), np.nan, np.where(first, z[1], z[2]))
        return u, self._slopes(first), not np.abs(z[0]).min() > screen

    def settle(self, z: Array, u: Array, slopes: Array, tangent: Array, error: Array) -> Array:
        # Across a jump there is no subgradient, and the slope is that of the branch that gave the value.
        joined = np.abs(z[1] - z[2]) <= error[1] + error[2] + JUMP * np.abs(u)
        return self._slopes(self._holds(np.where(joined & (np.abs(z[0]) <= error[0]), tangent[0], z[0])))
