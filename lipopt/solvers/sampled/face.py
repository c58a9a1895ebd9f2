"""The face of the polyhedron that sampled steps keep to. It takes on each row that they run into."""

import math

import numpy as np
from scipy.linalg import orth

from lipopt._matrices import Array, nonzeros_by_row, selection, stack_rows
from lipopt.solvers.polyhedron import Polyhedron

# The rows' basis is dense. With more numbers than this, finding it would cost more than the steps.
MAX_NUMBERS = 1_000_000


def has_small_faces(polyhedron: Polyhedron) -> bool:
    n = polyhedron.lower.size
    return min(polyhedron.limit.size, n) * n <= MAX_NUMBERS


class Face:
    """At first only the equalities hold. Projections are orthogonal in `units`."""

    def __init__(self, polyhedron: Polyhedron, units: Array) -> None:
        self._polyhedron = polyhedron
        self._units = units
        self._held = np.zeros(0, dtype=bool)
        if not polyhedron.free:
            low, high = (np.flatnonzero(np.isfinite(side)) for side in (polyhedron.lower, polyhedron.upper))
            self._rows = stack_rows(
                [polyhedron.matrix, selection(low, units.size, -1.0), selection(high, units.size)]
            )
            self._limits = np.concatenate([polyhedron.limit, -polyhedron.lower[low], polyhedron.upper[high]])
            self._held = np.append(polyhedron.is_equal, np.zeros(low.size + high.size, dtype=bool))
            self._factor()

    def _factor(self) -> None:
        rows = self._rows[np.flatnonzero(self._held)]
        single = nonzeros_by_row(rows) == 1
        self._moves = np.ones(self._units.size)
        self._moves[rows[np.flatnonzero(single)].indices] = 0
        normals = rows[np.flatnonzero(~single)].toarray() * (self._units * self._moves)
        lengths = np.linalg.norm(normals, axis=1)
        normals = (normals[lengths > 0] / lengths[lengths > 0, None]).T
        self._basis = orth(normals) if normals.size else normals

    def _projected(self, y: Array) -> Array:
        return (y - self._basis @ (y @ self._basis)) * self._moves

    def slope(self, gradient: Array) -> Array:
        """The part of a gradient that a step on the face feels."""
        return gradient if self._polyhedron.free else self._projected(gradient * self._units) / self._units

    def step(self, d: Array) -> Array:
        """The part of a step that stays on the face."""
        return d if self._polyhedron.free else self._projected(d / self._units) * self._units

    def room(self, x: Array, d: Array, least: float) -> float | None:
        """How many times `d` fits. None if that is under `least`: the rows in the way then join the face."""
        if not self._held.size:
            return math.inf
        rows, limits = self._rows, self._limits
        rate = rows @ d
        room = np.where((rate > 0) & ~self._held, (limits - rows @ x) / rate, np.inf)
        if room.min() >= least:
            return float(room.min())
        self._held |= room < least
        self._factor()
        return None
