"""Smooth functions of whole matrices. Outside its domain each is NaN, and its slopes are zero."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from lipopt._matrices import Array, Matrix, finite, is_dense, regular_rows, row_norms, scaled, to_dense
from lipopt.expr.ops.base import Columnwise, Square, block_diagonal, matrices, product_like, to_table

SMALL = 12  # up to this side, the map from a matrix to a product with it is written out, and so stays sparse


def _attempted(routine: Callable[..., Array], *stacks: Array) -> Array:
    """A LAPACK routine on stacks of matrices. The result is shaped like the last, and NaN where it fails."""
    try:
        return routine(*stacks)
    except np.linalg.LinAlgError:
        if len(stacks[0]) == 1:
            return np.full(stacks[-1].shape, np.nan)
    return np.concatenate([_attempted(routine, *(part[None] for part in parts)) for parts in zip(*stacks)])


def _products(first: Matrix, second: Matrix, weights: Array | float) -> list[Square]:
    """The weighted products of two sets of rows, as differences of squares.

    Both rows are made of length one first, so that neither is lost in the rounding of the other.
    """
    a, b = row_norms(first), row_norms(second)
    first, second = scaled(first, finite(1 / a)), scaled(second, finite(1 / b))
    return [(first + sign * second, finite(sign * weights * a * b / 4)) for sign in (1, -1)]


def _turned(left: Array, right: Array, jacobian: Matrix) -> Matrix:
    """The Jacobian of the table of left[j] @ X[j] @ right[j].T, from that of the table of X."""
    m, n = left.shape[:2]
    if not is_dense(jacobian) and n <= SMALL:
        blocks = np.einsum("mai,mbj->mabij", left, right).reshape(m, n * n, -1)
        return product_like(block_diagonal(blocks), jacobian)
    changes = to_dense(jacobian).reshape(n, n, m, -1).transpose(3, 2, 0, 1)
    return (left @ changes @ right.mT).transpose(2, 3, 1, 0).reshape(n * n * m, -1)


def _entries(rows: Matrix, a: Array, b: Array, n: int) -> Matrix:
    """Those rows of a table of n by n matrices that belong to the entries (a, b)."""
    m = rows.shape[0] // n**2
    return rows[((a * n + b)[:, None] * m + np.arange(m)).ravel()]


@dataclass(frozen=True)
class MatrixFunction(Columnwise):
    """Each column starts with a square matrix of `rows` rows."""

    rows: int
    curved = True

    def key(self) -> Hashable:
        return self

    def curvature_terms(self, z: Array, u: Array, weight: Array, jacobian: Matrix) -> list[Square]:
        """The Hessian of weight @ results as a sum of squares, given the Jacobian of the arguments."""
        raise NotImplementedError


class Solve(MatrixFunction):
    """The X with A @ X = B, where each column holds A and then B.

    X changes by inv(A) @ (dB - dA @ X), so its "slopes" are the stack of the matrices [inv(A), -X].
    """

    def results(self, k: int) -> int:
        return k - self.rows**2

    def width(self, entries: int, size: int) -> int:
        return (entries - size) // self.rows**2

    def _split(self, table: Array) -> tuple[Array, Array]:
        return matrices(table[: self.rows**2], self.rows), matrices(table[self.rows**2 :], self.rows)

    def _factors(self, slopes: Array) -> tuple[Array, Array]:
        return slopes[..., : self.rows], slopes[..., self.rows :]

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        a, b = self._split(z)
        sides = np.concatenate([np.broadcast_to(np.eye(self.rows), a.shape), -b], axis=2)
        slopes = _attempted(np.linalg.solve, a, sides)
        return -to_table(self._factors(slopes)[1]).ravel(), finite(slopes), False

    def _adjoint(self, slopes: Array, weight: Array) -> Array:
        return self._factors(slopes)[0].mT @ matrices(weight.reshape(-1, len(slopes)), self.rows)

    def pull(self, slopes: Array, weight: Array, out: Array) -> None:
        adjoint = self._adjoint(slopes, weight)
        out[: self.rows**2] = to_table(adjoint @ self._factors(slopes)[1].mT)
        out[self.rows**2 :] = to_table(adjoint)

    def push(self, slopes: Array, tangent: Array) -> Array:
        (inverse, minus_x), (da, db) = self._factors(slopes), self._split(tangent)
        return to_table(inverse @ (db + da @ minus_x)).ravel()

    def chain(self, slopes: Array, jacobian: Matrix) -> Matrix:
        """The two factors of `push` in turn. Multiplied out, they would have `rows` times the entries."""
        (inverse, minus_x), n = self._factors(slopes), self.rows
        m, _, c = minus_x.shape
        row, column, j = (index.reshape(-1, 1) for index in np.indices((n, c, m)))
        each, size = np.arange(n), n * c * m
        residual = sparse.hstack(
            [
                regular_rows((row * n + each) * m + j, minus_x[j, each, column], n * n * m),
                sparse.eye_array(size, format="csr"),
            ],
            format="csr",
        )
        mixing = regular_rows((each * c + column) * m + j, inverse[j, row, each], size)
        return mixing @ (residual @ jacobian)

    def curvature_terms(self, z: Array, u: Array, weight: Array, jacobian: Matrix) -> list[Square]:
        """With the adjoint Y, the second derivative is -2 (dA.T @ Y) · dX."""
        slopes, m = self.evaluate(z, 0.0)[1], z.shape[1]
        adjoint, n = self._adjoint(slopes, weight), self.rows
        row, column, j = (index.reshape(-1, 1) for index in np.indices((n, adjoint.shape[2], m)))
        each = np.arange(n)
        felt = regular_rows((each * n + row) * m + j, adjoint[j, each, column], z.size)
        return _products(felt @ jacobian, self.chain(slopes, jacobian), -2.0)


class LogDet(MatrixFunction):
    """log det of the symmetric part (X + X.T) / 2, where that is positive definite."""

    def _whitening(self, z: Array) -> tuple[Array, Array]:
        """The results, and the inverses of the Cholesky factors."""
        stack = matrices(z, self.rows)
        factor = _attempted(np.linalg.cholesky, (stack + stack.mT) / 2)
        u = 2 * np.log(factor.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return u, finite(_attempted(np.linalg.inv, factor))

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        u, inverse = self._whitening(z)
        return u, to_table(inverse.mT @ inverse), False

    def curvature_terms(self, z: Array, u: Array, weight: Array, jacobian: Matrix) -> list[Square]:
        """With the factor L, the second derivative is minus the sum of squares of inv(L) @ dX @ inv(L).T."""
        inverse, (a, b) = self._whitening(z)[1], np.triu_indices(self.rows)
        rows = _turned(inverse, inverse, jacobian)
        rows = _entries(rows, a, b, self.rows) + _entries(rows, b, a, self.rows)
        return [(rows, np.outer(np.where(a == b, -0.25, -0.5), weight).ravel())]

    def curvature_times(self, slopes: Array, weight: Array, change: Array) -> Array:
        """The same Hessian, by the arguments, times a `change` of them. Nothing larger than X is formed."""
        inverse, moved = matrices(slopes, self.rows), matrices(change, self.rows)
        return -weight * to_table(inverse @ (moved + moved.mT) @ inverse) / 2


def _without_each(values: Array) -> Array:
    """The products of all values but one along the last axis, without dividing."""
    before, after = np.ones_like(values), np.ones_like(values)
    before[..., 1:], after[..., :-1] = values[..., :-1].cumprod(-1), values[..., :0:-1].cumprod(-1)[..., ::-1]
    return before * after


@dataclass(frozen=True)
class Determinant(MatrixFunction):
    """The determinant of any square matrix, or with `log` the logarithm of its size.

    Its derivatives are written in the bases of the singular vectors, where they hold at a singular matrix.
    """

    log: bool = False

    def _decomposed(self, z: Array) -> tuple[Array, Array, Array, Array]:
        left, values, right = np.linalg.svd(matrices(finite(z), self.rows))
        return left, values, right, np.sign(np.linalg.det(left @ right))[:, None]

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        left, values, right, sign = self._decomposed(z)
        stack = matrices(z, self.rows)
        u = np.linalg.slogdet(stack)[1] if self.log else np.linalg.det(stack)
        rates = 1 / values if self.log else sign * _without_each(values)
        return u, finite(to_table((left * rates[:, None]) @ right)), False

    def curvature_terms(self, z: Array, u: Array, weight: Array, jacobian: Matrix) -> list[Square]:
        """For the change D in those bases, each pair (a, b) adds a multiple of D_aa D_bb - D_ab D_ba."""
        left, values, right, sign = self._decomposed(z)
        rows, (a, b) = _turned(left.mT, right, jacobian), np.triu_indices(self.rows, 1)
        entry, each = partial(_entries, rows, n=self.rows), np.arange(self.rows)
        if self.log:  # there the products of the diagonal cancel, but for the squares
            pairs = (2 * weight[:, None] / (values[:, a] * values[:, b])).T.ravel()
            diagonal = [(entry(each, each), finite(-weight[:, None] / values**2).T.ravel())]
        else:
            others = _without_each(np.where(np.eye(self.rows, dtype=bool), 1.0, values[:, None]))
            pairs = (2 * weight[:, None] * sign * others[:, a, b]).T.ravel()
            diagonal = _products(entry(a, a), entry(b, b), pairs)
        return diagonal + _products(entry(a, b), entry(b, a), -pairs)
