"""Primitives that put values in order: the entries of a vector, eigenvalues and singular values.

Each maps a (k, m) table to r values for each column, laid out as an (r, m) table. The sum of the j largest
of them is convex for every j, so any one of them is a difference of convex kinks.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from lipopt._matrices import EPS, Array, Matrix, finite, selection
from lipopt.expr.ops.base import Columnwise, block_diagonal, matrices, product_like, to_table
from lipopt.expr.ops.round import SPECTRAL_ROUNDINGS


@dataclass(frozen=True)
class Spectrum(Columnwise):
    """Each column holds a vector of `rows` entries or a matrix of `rows` rows, and has `rows` results."""

    rows: int
    kinked = True

    def key(self) -> Hashable:
        return self

    def results(self, k: int) -> int:
        return self.rows

    def width(self, entries: int, size: int) -> int:
        return size // self.rows


class Sort(Spectrum):
    """The entries in ascending order. Its "slopes" are the rows that the results come from."""

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        order = z.argsort(axis=0)
        u = np.take_along_axis(z, order, axis=0)
        u[:, np.isnan(u[-1])] = np.nan
        return u.ravel(), order, not (u[1:] - u[:-1] > screen).all()

    @staticmethod
    def groups(z: Array, error: Array) -> Array:
        """For each entry, the place in its column's order where the entries that are tied with it begin."""
        order, first = z.argsort(axis=0), np.zeros(z.shape, dtype=int)
        u, doubt = (np.take_along_axis(table, order, axis=0) for table in (z, error))
        first[1:] = np.arange(1, len(z))[:, None] * (u[1:] - u[:-1] > doubt[1:] + doubt[:-1])
        np.put_along_axis(first, order, np.maximum.accumulate(first), axis=0)
        return first

    def settle(self, z: Array, u: Array, slopes: Array, tangent: Array, error: Array) -> Array:
        return np.lexsort((tangent, self.groups(z, error)), axis=0)

    @staticmethod
    def sources(slopes: Array) -> Array:
        """For each result, the place in the flattened table that it comes from."""
        m = slopes.shape[1]
        return (slopes.astype(np.intp, copy=False) * m + np.arange(m)).ravel()

    def pull(self, slopes: Array, weight: Array, out: Array) -> None:
        np.put(out, self.sources(slopes), weight)

    def push(self, slopes: Array, tangent: Array) -> Array:
        return tangent.ravel()[self.sources(slopes)]

    def chain(self, slopes: Array, jacobian: Matrix) -> Matrix:
        return selection(self.sources(slopes), slopes.size) @ jacobian


def _groups(values: Array, error: float) -> list[Array]:
    """The places of ordered values, cut wherever two neighbours differ by more than `error`."""
    return np.split(np.arange(values.size), np.flatnonzero(np.abs(np.diff(values)) > error) + 1)


def _axes(square: Array) -> Array:
    """The eigenvectors of the symmetric part, by ascending eigenvalue."""
    return np.linalg.eigh(square + square.T)[1]


class MatrixSpectrum(Spectrum):
    """Result i of a matrix X is left[:, i] @ X @ right[:, i]. Its "slopes" hold those vectors."""

    def decompose(self, stack: Array) -> tuple[Array, Array]:
        """The values of each finite matrix of a stack, and the slopes."""
        raise NotImplementedError

    def vectors(self, slopes: Array) -> tuple[Array, Array]:
        """Views of the left and of the right vectors, each with a leading axis for the matrices."""
        raise NotImplementedError

    def gaps(self, values: Array) -> Array:
        """How far the values in each row are from their kinks."""
        raise NotImplementedError

    def turn(self, values: Array, slopes: Array, tangent: Array, error: float) -> None:
        """Turn the vectors of one matrix's tied values into those that they have just along `tangent`."""
        raise NotImplementedError

    def rounding(self, z: Array) -> Array:
        """LAPACK's error in the values of each column."""
        return SPECTRAL_ROUNDINGS * EPS * (len(z) // self.rows) * np.abs(z).max(axis=0)

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        values, slopes = self.decompose(matrices(finite(z), self.rows))
        values[~np.isfinite(z).all(axis=0)] = np.nan
        return values.T.ravel(), slopes, bool((self.gaps(values).T <= screen + self.rounding(z)).any())

    def tied(self, z: Array, u: Array, error: Array) -> tuple[Array, Array]:
        """Which columns have a tie, and the distance within which their values are tied."""
        doubt = np.linalg.norm(error, axis=0) + self.rounding(z)
        return np.logical_or.reduce(self.gaps(u.reshape(self.rows, -1).T).T <= doubt), doubt

    def settle(self, z: Array, u: Array, slopes: Array, tangent: Array, error: Array) -> Array:
        tied, doubt = self.tied(z, u, error)
        slopes, along = slopes.copy(), matrices(finite(tangent), self.rows)
        for j in np.flatnonzero(tied):
            self.turn(u.reshape(self.rows, -1)[:, j], slopes[j], along[j], doubt[j])
        return slopes

    def pull(self, slopes: Array, weight: Array, out: Array) -> None:
        left, right = self.vectors(slopes)
        out[:] = to_table((left * weight.reshape(self.rows, -1).T[:, None]) @ right.mT)

    def push(self, slopes: Array, tangent: Array) -> Array:
        left, right = self.vectors(slopes)
        return (left * (matrices(tangent, self.rows) @ right)).sum(axis=1).T.ravel()

    def chain(self, slopes: Array, jacobian: Matrix) -> Matrix:
        blocks = np.einsum("mar,mbr->mrab", *self.vectors(slopes)).reshape(len(slopes), self.rows, -1)
        return product_like(block_diagonal(blocks), jacobian)


class Eigenvalues(MatrixSpectrum):
    """The eigenvalues of the symmetric part (X + X.T) / 2, in ascending order."""

    def decompose(self, stack: Array) -> tuple[Array, Array]:
        return np.linalg.eigh((stack + stack.mT) / 2)

    def vectors(self, slopes: Array) -> tuple[Array, Array]:
        return slopes, slopes

    def gaps(self, values: Array) -> Array:
        return np.diff(values)

    def turn(self, values: Array, slopes: Array, tangent: Array, error: float) -> None:
        for group in _groups(values, error):
            if group.size > 1:
                basis = slopes[:, group]
                slopes[:, group] = basis @ _axes(basis.T @ tangent @ basis)


class SingularValues(MatrixSpectrum):
    """The singular values, in descending order, of a matrix that has no more rows than columns."""

    def decompose(self, stack: Array) -> tuple[Array, Array]:
        left, values, right = np.linalg.svd(stack, full_matrices=False)
        return values, np.concatenate([left, right.mT], axis=1)

    def vectors(self, slopes: Array) -> tuple[Array, Array]:
        return slopes[..., : self.rows, :], slopes[..., self.rows :, :]

    def gaps(self, values: Array) -> Array:
        return -np.diff(values, append=0.0)

    def turn(self, values: Array, slopes: Array, tangent: Array, error: float) -> None:
        left, right = self.vectors(slopes)
        rank = np.count_nonzero(values > error)
        for group in _groups(values[:rank], error):
            if group.size > 1:
                axes = _axes(left[:, group].T @ tangent @ right[:, group])
                slopes[:, group] = slopes[:, group] @ axes[:, ::-1]
        if rank < self.rows:
            # The zero values grow as those of the part of the tangent that lies across both null spaces.
            rest = left[:, rank:].T @ tangent
            rest -= rest @ right[:, :rank] @ right[:, :rank].T
            turned, rates, across = np.linalg.svd(rest, full_matrices=False)
            growing = rates > SPECTRAL_ROUNDINGS * EPS * tangent.size * np.abs(tangent).max()
            left[:, rank:], right[:, rank:] = left[:, rank:] @ turned, across.T * growing
