"""Linear maps that run as steps of their own, because multiplying them out would cost too much."""

import numpy as np
from scipy import sparse

from lipopt._matrices import Array, Matrix, is_dense
from lipopt.expr.ops.base import Columnwise

# Below this share of nonzeros in an adjoint, as under a max, it is quicker to pick those rows out.
FEW_ROWS = 0.1


class LeftProduct(Columnwise):
    """M @ table, for a dense M. Its "slopes" are M itself."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        return self.push(self.matrix, z), self.matrix, False

    def pull(self, slopes: Array, weight: Array, out: Array) -> None:
        weight = weight.reshape(len(slopes), -1)
        if np.count_nonzero(weight) < FEW_ROWS * len(slopes):
            rows = np.flatnonzero(weight.any(axis=1))
            slopes, weight = slopes[rows], weight[rows]
        np.dot(slopes.T, weight, out=out)

    def push(self, slopes: Array, tangent: Array) -> Array:
        return slopes.dot(tangent).ravel()

    def chain(self, slopes: Array, jacobian: Matrix) -> Matrix:
        inner = slopes.shape[1]
        if is_dense(jacobian):
            return (slopes @ jacobian.reshape(inner, -1)).reshape(-1, jacobian.shape[1])
        if jacobian.shape[0] == inner:
            return sparse.csr_array(slopes) @ jacobian
        return sparse.kron(slopes, sparse.eye_array(jacobian.shape[0] // inner), format="csr") @ jacobian


class Accumulate(Columnwise):
    """Running sums down a table. Its "slopes" only record the length of the table."""

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        return z.cumsum(axis=0).ravel(), np.full((1, 1), len(z)), False

    def pull(self, slopes: Array, weight: Array, out: Array) -> None:
        out[::-1] = weight.reshape(out.shape)[::-1].cumsum(axis=0)

    def push(self, slopes: Array, tangent: Array) -> Array:
        return tangent.cumsum(axis=0).ravel()

    def chain(self, slopes: Array, jacobian: Matrix) -> Matrix:
        length = int(slopes[0, 0])
        if is_dense(jacobian):
            return jacobian.reshape(length, -1).cumsum(axis=0).reshape(jacobian.shape)
        shift, width = 1, jacobian.shape[0] // length
        while shift < length:  # doubling: after each pass a row holds twice as many of its predecessors
            jacobian = (
                jacobian + sparse.eye_array(jacobian.shape[0], k=-shift * width, format="csr") @ jacobian
            )
            shift *= 2
        return jacobian
