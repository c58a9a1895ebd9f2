"""The two kinds of primitive: linear maps, and functions applied to each column of a table."""

from collections.abc import Hashable, Sequence
from typing import cast

import numpy as np
from scipy import sparse

from lipopt._matrices import Array, Matrix, combine, is_dense, regular_rows, scaled
from lipopt._pickling import Portable

# One entry of a column's Hessian: (i, j, the second derivative by arguments i and j), with i <= j.
SecondDerivative = tuple[int, int, Array]
# (R, w), which adds R.T @ diag(w) @ R to a Hessian.
Square = tuple[Matrix, Array]


class Op(Portable):
    """A primitive. Values travel flat, in C order; shapes belong to the graph."""

    __slots__ = ()

    def key(self) -> Hashable:
        """Equal for two ops exactly when they compute the same thing."""
        return self

    def apply(self, values: Sequence[Array], size: int) -> Array:
        """The `size` results, from the value of each argument."""
        raise NotImplementedError


class Columnwise(Op):
    """Maps a (k, m) table of arguments to m results, one for each column, or to an (r, m) table of them.

    An elementwise op has a row for each operand, and a reduction a row for each reduced entry. Two uses of
    one op with the same k are therefore batched by placing their tables side by side.
    """

    __slots__ = ()

    kinked = False  # has finitely many pieces or a cone, which the local model keeps
    sampled = False  # has no finite list of pieces, so the local model collects cuts
    curved = False  # has second derivatives that are not all zero

    def key(self) -> Hashable:
        return cast(Hashable, type(self))

    def results(self, k: int) -> int:
        """r: how many results a column of k arguments has."""
        return 1

    def width(self, entries: int, size: int) -> int:
        """m: how many columns a use has that maps `entries` arguments to `size` results."""
        return size

    def apply(self, values: Sequence[Array], size: int) -> Array:
        if size == 0:
            return np.empty(0)
        table = np.concatenate(values)
        return self.evaluate(table.reshape(-1, self.width(table.size, size)), 0.0)[0]

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        """The results, their slopes by each argument, and whether two pieces are within `screen` of a tie.

        The slopes need be right only where there is no tie: `settle` mends the rest.
        """
        raise NotImplementedError

    def settle(self, z: Array, u: Array, slopes: Array, tangent: Array, error: Array) -> Array:
        """The slopes that hold just along `tangent`. Pieces closer than their rounding `error` are tied."""
        return slopes

    def pull(self, slopes: Array, weight: Array, out: Array) -> None:
        """Write the adjoint of the arguments into `out`, from the adjoint `weight` of the results."""
        np.multiply(slopes, weight, out=out)

    def push(self, slopes: Array, tangent: Array) -> Array:
        """The results' change for a change of the arguments."""
        return np.add.reduce(slopes * tangent)

    def chain(self, slopes: Array, jacobian: Matrix) -> Matrix:
        """The results' Jacobian, from that of the flattened arguments."""
        k, m = slopes.shape
        if k == 1:
            return scaled(jacobian, slopes[0])
        return combine(jacobian, positions(k, m), slopes.T)

    def steepest(self, slopes: Array) -> Array:
        """The size of the slopes on whichever branch is the steepest."""
        return np.abs(slopes, dtype=float)

    def curvature(self, z: Array, u: Array) -> list[SecondDerivative]:
        return []


def positions(k: int, m: int) -> Array:
    """Row j: where the arguments of column j lie in a flattened (k, m) table."""
    return np.arange(m)[:, None] + m * np.arange(k)


def matrices(table: Array, rows: int) -> Array:
    """The columns of a table as a stack of matrices with `rows` rows."""
    return table.T.reshape(table.shape[1], rows, -1)


def to_table(stack: Array) -> Array:
    """The matrices of a stack as the columns of a table."""
    return stack.reshape(len(stack), -1).T


def block_diagonal(blocks: Array) -> Matrix:
    """The map from a flattened (k, m) table to an (r, m) one that applies `blocks[j]` to column j."""
    m, r, k = blocks.shape
    if m == 1:
        return blocks[0]
    return regular_rows(np.tile(positions(k, m), (r, 1)), blocks.swapaxes(0, 1), k * m)


def product_like(matrix: Matrix, jacobian: Matrix) -> Matrix:
    """matrix @ jacobian, stored as `jacobian` is."""
    return (matrix if is_dense(jacobian) else sparse.csr_array(matrix)) @ jacobian
