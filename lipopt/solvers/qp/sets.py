"""The terms of the direction QP. Each is the largest y @ z over a set of multipliers y.

That set is a box for a hinge, a simplex for a maximum and a ball for a norm. For a constraint it is a cone,
and the term is zero where the constraint holds. Huber's function also takes a square of y away. A solver
needs only the projection onto each set.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from lipopt._matrices import Array, everywhere, largest, maxima, sums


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


Projection = tuple[Array, Callable[[], Derivative]]


class Measures(NamedTuple):
    value: float
    gap: float  # what keeps y from being the multiplier of z
    violation: float


class Set(Protocol):
    @property
    def size(self) -> int: ...

    def project(self, v: Array, weight: float = 0.0) -> Projection:
        """The nearest multipliers, paying `weight` times any square, and the derivative on request."""

    def measure(self, z: Array, y: Array) -> Measures: ...


@dataclass
class Box:
    """Hinges max(0, cap z), then inequalities z <= 0, then equalities z = 0."""

    caps: Array
    inequalities: int
    equalities: int

    def __post_init__(self) -> None:
        self.size = self.caps.size + self.inequalities + self.equalities
        self._lower = np.zeros(self.size)
        self._upper = self._lower + np.inf
        self._lower[self.size - self.equalities :], self._upper[: self.caps.size] = -np.inf, self.caps

    def project(self, v: Array, weight: float = 0.0) -> Projection:
        y = np.minimum(np.maximum(v, self._lower), self._upper)
        return y, lambda: Derivative(1.0 * (y == v))

    def measure(self, z: Array, y: Array) -> Measures:
        soft, first = self.caps.size, self.size - self.equalities
        rises = np.maximum(z[:soft], 0.0)
        value = float(self.caps @ rises)
        gap = (self.caps - y[:soft]) @ rises + y[:soft] @ (rises - z[:soft])
        if soft == self.size:
            return Measures(value, gap, 0.0)
        violation = largest(z[soft:], largest(-z[first:], 0.0))
        return Measures(value, gap + np.abs(y[soft:]) @ np.abs(z[soft:]), violation)


@dataclass
class Simplices:
    """For each group of rows, its cap times the largest of zero and its rows."""

    group: Array
    caps: Array

    @property
    def size(self) -> int:
        return self.group.size

    def project(self, v: Array, weight: float = 0.0) -> Projection:
        """Michelot's method: lower each group to its cap, drop what falls below zero, and repeat."""
        rows, count = (v > 0).nonzero()[0], self.caps.size
        while True:
            group, values = self.group[rows], v[rows]
            sizes = np.bincount(group, minlength=count)
            level = np.maximum(sums(group, values, count) - self.caps, 0.0) / np.maximum(sizes, 1)
            stays = values >= level[group]
            if everywhere(stays):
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
class Hubers:
    """Squares, `curvature` z² / 2, that go on straight once their slope reaches `lower` or `upper`.

    With slopes from zero to infinity, that is a squared hinge.
    """

    curvature: Array
    lower: Array
    upper: Array

    @property
    def size(self) -> int:
        return self.curvature.size

    def project(self, v: Array, weight: float = 0.0) -> Projection:
        share = self.curvature / (self.curvature + weight)
        y = np.minimum(np.maximum(share * v, self.lower), self.upper)
        return y, lambda: Derivative(share * (y == share * v))

    def measure(self, z: Array, y: Array) -> Measures:
        slope = np.minimum(np.maximum(self.curvature * z, self.lower), self.upper)
        value = slope @ (z - slope / (2 * self.curvature))
        return Measures(value, abs((slope - y) @ (z - (slope + y) / (2 * self.curvature))), 0.0)
