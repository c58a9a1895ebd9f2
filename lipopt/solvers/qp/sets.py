"""The terms of the direction QP. Each is the largest y @ z over a set of multipliers y.

That set is a box for a hinge, a simplex for a maximum and a ball for a norm. For a constraint it is a cone,
and the term is zero where the constraint holds. A solver needs only the projection onto each set.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from lipopt._matrices import Array, maxima, sums


class Outer(NamedTuple):
    """The sum over g of weight[g] u u.T, where u holds `value[t]` at `row[t]` for each t in group g."""

    group: Array
    row: Array
    value: Array
    weight: Array


class Derivative(NamedTuple):
    """That of a projection: a diagonal plus outer products, or an operator with about that diagonal."""

    diagonal: Array
    outers: tuple[Outer, ...] = ()
    operator: Callable[[Array], Array] | None = None  # takes and returns a row for each direction


class Measures(NamedTuple):
    value: float
    gap: float  # what keeps y from being the multiplier of z
    violation: float


class Set(Protocol):
    @property
    def size(self) -> int: ...

    def project(self, v: Array) -> tuple[Array, Callable[[], Derivative]]:
        """The nearest multipliers, and a function that gives the derivative there."""

    def measure(self, z: Array, y: Array) -> Measures: ...


@dataclass
class Box:
    """Hinges max(0, cap z), then inequalities z <= 0, then equalities z = 0."""

    caps: Array
    inequalities: int
    equalities: int

    def __post_init__(self) -> None:
        self.size = self.caps.size + self.inequalities + self.equalities
        self._lower, self._upper = np.zeros(self.size), np.full(self.size, np.inf)
        self._lower[self.size - self.equalities :], self._upper[: self.caps.size] = -np.inf, self.caps

    def project(self, v: Array) -> tuple[Array, Callable[[], Derivative]]:
        y = np.minimum(np.maximum(v, self._lower), self._upper)
        return y, lambda: Derivative(1.0 * (y == v))

    def measure(self, z: Array, y: Array) -> Measures:
        soft, first = self.caps.size, self.size - self.equalities
        values = self.caps * np.maximum(z[:soft], 0.0)
        gap = (values - y[:soft] * z[:soft]).sum() + np.abs(y[soft:]) @ np.abs(z[soft:])
        return Measures(values.sum(), gap, max(z[soft:].max(initial=0.0), -z[first:].min(initial=0.0)))


@dataclass
class Simplices:
    """For each group of rows, its cap times the largest of zero and its rows."""

    group: Array
    caps: Array

    @property
    def size(self) -> int:
        return self.group.size

    def project(self, v: Array) -> tuple[Array, Callable[[], Derivative]]:
        """Michelot's method: lower each group to its cap, drop what falls below zero, and repeat."""
        rows, count = np.flatnonzero(v > 0), self.caps.size
        while True:
            group, values = self.group[rows], v[rows]
            sizes = np.bincount(group, minlength=count)
            level = np.maximum(sums(group, values, count) - self.caps, 0.0) / np.maximum(sizes, 1)
            stays = values >= level[group]
            if stays.all():
                break
            rows = rows[stays]
        y = np.zeros(v.size)
        y[rows] = np.where(sizes[group] > 1, values - level[group], np.minimum(values, self.caps[group]))

        def derivative() -> Derivative:
            shared = (level > 0) & (sizes > 1)
            diagonal, tied = np.zeros(v.size), shared[group]
            diagonal[rows] = tied | (level == 0)[group]
            mean = Outer(
                (shared.cumsum() - 1)[group[tied]], rows[tied], np.ones(tied.sum()), -1 / sizes[shared]
            )
            return Derivative(diagonal, (mean,))

        return y, derivative

    def measure(self, z: Array, y: Array) -> Measures:
        tops, count = maxima(self.group, z, self.caps.size), self.caps.size
        gap = y @ (tops[self.group] - z) + np.abs(self.caps - sums(self.group, y, count)) @ tops
        return Measures(float(self.caps @ tops), gap, 0.0)


@dataclass
class Balls:
    """The length of each run of `length` rows, times its cap.

    Without caps each run has one more row t, and is the constraint that its length plus t is at most zero.
    """

    count: int
    length: int
    caps: Array | None

    @property
    def size(self) -> int:
        return self.count * (self.length + (self.caps is None))

    def project(self, v: Array) -> tuple[Array, Callable[[], Derivative]]:
        table = v.reshape(self.count, -1)
        norms = np.linalg.norm(table[:, : self.length], axis=1)
        radii = (
            np.maximum(np.maximum((norms + table[:, -1]) / 2, table[:, -1]), 0)
            if self.caps is None
            else self.caps
        )
        shrink = np.where(norms > radii, radii / norms, 1.0 * (radii > 0))
        y = table * shrink[:, None]
        if self.caps is None:
            y[:, -1] = radii

        def derivative() -> Derivative:
            rim = np.flatnonzero((norms > radii) & (radii > 0))
            diagonal = np.repeat(shrink[:, None], table.shape[1], axis=1)
            unit = table[rim] / norms[rim, None]
            group = np.repeat(np.arange(rim.size), table.shape[1])
            rows = (rim[:, None] * table.shape[1] + np.arange(table.shape[1])).ravel()
            if self.caps is not None:
                return Derivative(diagonal.ravel(), (Outer(group, rows, unit.ravel(), -shrink[rim]),))
            diagonal[rim, -1] = unit[:, -1] = 0
            radial = Outer(group, rows, unit.flatten(), -shrink[rim])
            unit[:, -1] = 1
            return Derivative(
                diagonal.ravel(), (radial, Outer(group, rows, unit.ravel(), np.full(rim.size, 0.5)))
            )

        return y.ravel(), derivative

    def measure(self, z: Array, y: Array) -> Measures:
        z, y = z.reshape(self.count, -1), y.reshape(self.count, -1)
        norms = np.linalg.norm(z[:, : self.length], axis=1)
        aligned = np.einsum("ij,ij->i", z[:, : self.length], y[:, : self.length])
        if self.caps is not None:
            return Measures(self.caps @ norms, abs((self.caps * norms - aligned).sum()), 0.0)
        excess = norms + z[:, -1]
        gap = abs((y[:, -1] * norms - aligned).sum()) + y[:, -1] @ np.abs(excess)
        return Measures(0.0, gap, excess.max(initial=0.0))
