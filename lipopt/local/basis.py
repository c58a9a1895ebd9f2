"""The coordinates that steps are measured in."""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, Matrix, anywhere, scaled, widened


class Basis(NamedTuple):
    """A step w moves the variables by `units * w`, or by `matrix @ w` if there is a matrix."""

    units: Array
    matrix: Matrix | None = None
    inverse: Matrix = None

    def step(self, w: Array) -> Array:
        return self.units * w if self.matrix is None else self.matrix @ w

    def coordinates(self, d: Array) -> Array:
        return d / self.units if self.matrix is None else self.inverse @ d

    def slopes(self, gradient: Array) -> Array:
        return gradient * self.units if self.matrix is None else gradient @ self.matrix

    def gradient(self, slopes: Array) -> Array:
        return slopes / self.units if self.matrix is None else slopes @ self.inverse

    def columns(self, jacobian: Matrix) -> Matrix:
        """A Jacobian by the variables, as one by the coordinates. Any further columns stay."""
        n, width = self.units.size, jacobian.shape[1]
        if self.matrix is not None:
            return widened(jacobian[:, :n] @ self.matrix, width)
        if not anywhere(self.units != 1):
            return jacobian
        return scaled(jacobian, None, np.concatenate([self.units, np.ones(width - n)]))

    def is_same(self, other: "Basis") -> bool:
        return self.matrix is other.matrix and not anywhere(self.units != other.units)
