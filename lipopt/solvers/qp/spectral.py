"""The term of a weighted sum of ordered values: sorted entries, eigenvalues or singular values.

Its multipliers have the same eigenvectors as the point that is projected, and values in the hull of the
weights' permutations, which isotonic regression finds. The derivative is that of any spectral operator
(Lewis and Sendov, 2001): divided differences off the diagonal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from lipopt._matrices import EPS, Array, finite
from lipopt.solvers.qp.sets import Derivative, Measures, Projection


class Shrunk(NamedTuple):
    """Descending values, less their projection."""

    values: Array
    starts: Array  # of the runs that were pooled into one value
    free: Array  # which values were not cut off at zero

    def means(self, values: Array) -> Array:
        """Along the last axis, each value's mean over its run; zero where it was cut off."""
        sizes = np.diff(self.starts, append=self.values.size)
        return np.repeat(np.add.reduceat(values, self.starts, axis=-1) / sizes, sizes, axis=-1) * self.free


@dataclass
class Ordered:
    """`weights` @ (the descending values of z), where the weights descend too.

    As a `constraint` it has one more row t, and asks that this sum plus t be at most zero.
    """

    kind: str
    shape: tuple[int, int]
    weights: Array
    constraint: bool

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1] + self.constraint

    @property
    def side(self) -> int:
        """That of the symmetric matrix whose eigenvalues these are."""
        return sum(self.shape) if self.kind == "singular values" else self.shape[0]

    def _upright(self, flat: Array) -> Array:
        """Rows of entries as matrices that are no taller than wide."""
        stack = flat.reshape(*flat.shape[:-1], *self.shape)
        return stack.swapaxes(-1, -2) if self.shape[0] > self.shape[1] else stack

    def _flat(self, stack: Array) -> Array:
        stack = stack.swapaxes(-1, -2) if self.shape[0] > self.shape[1] else stack
        return stack.reshape(*stack.shape[:-2], -1)

    def _decompose(self, z: Array) -> tuple[Array, Array, Array]:
        if self.kind == "entries":
            order = np.argsort(-z)
            return z[order], order, np.argsort(order)
        matrix = self._upright(finite(z))
        if self.kind == "eigenvalues":
            values, vectors = np.linalg.eigh((matrix + matrix.T) / -2)
            return -values, vectors, vectors
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        return values, left, right.T

    def _compose(self, values: Array, left: Array, right: Array) -> Array:
        return values[right] if self.kind == "entries" else self._flat((left * values) @ right.T)

    def _shrink(self, values: Array, scale: float) -> Shrunk:
        fit = isotonic_regression(values - scale * self.weights, increasing=False)
        sizes = np.diff(fit.blocks)
        # Equal values of equal weight are pooled by chance, and do not hold each other.
        opens = np.repeat(self.weights[fit.blocks[:-1]] == self.weights[fit.blocks[1:] - 1], sizes)
        opens[fit.blocks[:-1]] = True
        free = fit.x > (0 if self.kind == "singular values" else -np.inf)
        return Shrunk(fit.x * free, np.flatnonzero(opens), free)

    def _scale(self, values: Array, t: float) -> tuple[float, Shrunk]:
        """The weight of a constraint: the s at which s = t + the term at the shrunk values, and those.

        As s grows, runs only merge. So that term is convex and piecewise linear in s, and Newton's method
        reaches the root from below, with a step for each piece at most.
        """
        scale = (t + self.weights @ values) / (1 + self.weights @ self.weights)
        rounding = 4 * EPS * (abs(t) + np.abs(self.weights) @ np.abs(values))
        shrunk = self._shrink(values, scale)
        for _ in range(values.size):
            if not (missing := t + self.weights @ shrunk.values - scale) > rounding:
                break
            scale += missing / (1 + self.weights @ shrunk.means(self.weights))
            shrunk = self._shrink(values, scale)
        return scale, shrunk

    def project(self, v: Array, weight: float = 0.0) -> Projection:
        values, left, right = self._decompose(v[: v.size - self.constraint])
        if self.constraint and not v[-1] + self.weights @ values > 0:
            return np.zeros(v.size), lambda: Derivative(np.zeros(v.size))
        scale, shrunk = self._scale(values, v[-1]) if self.constraint else (1.0, self._shrink(values, 1.0))
        # This equals values - shrunk.values, without the cancellation where a value stands alone.
        projected = values - shrunk.means(values) + scale * shrunk.means(self.weights)
        y = self._compose(projected, left, right)

        def derivative() -> Derivative:
            operator, typical = self._operator(values, projected, shrunk, left, right)
            if not self.constraint:
                return Derivative(np.full(v.size, typical), (), operator)
            normal = np.append(self._compose(shrunk.means(self.weights), left, right), 1.0)
            normal /= np.linalg.norm(normal)

            def with_scale(rows: Array) -> Array:
                result = np.outer(rows @ normal, normal)
                result[:, :-1] += operator(rows[:, :-1])
                return result

            return Derivative(np.append(np.full(y.size, typical), 0.0) + normal**2, (), with_scale)

        return np.append(y, scale) if self.constraint else y, derivative

    def _operator(
        self, values: Array, projected: Array, shrunk: Shrunk, left: Array, right: Array
    ) -> tuple[Callable[[Array], Array], float]:
        """The derivative of the projection at a fixed scale, and the mean of its diagonal."""
        if self.kind == "entries":
            return (
                lambda rows: rows - shrunk.means(rows[:, left])[:, right],
                1 - shrunk.starts.size / left.size,
            )
        run = np.where(shrunk.free, np.searchsorted(shrunk.starts, np.arange(values.size), side="right"), -1)
        quotients = finite((projected[:, None] - projected) / (values[:, None] - values)).clip(0, 1)
        symmetric = np.where(run[:, None] == run, 1.0, quotients)
        each = np.arange(values.size)
        if self.kind == "singular values":
            return self._by_rank(symmetric, values, projected, shrunk, left, right), float(symmetric.mean())

        def operator(rows: Array) -> Array:
            turned = left.T @ self._upright(rows) @ right
            result = symmetric * (turned + turned.mT) / 2
            result[:, each, each] -= shrunk.means(turned[:, each, each])
            return self._flat(left @ result @ right.T)

        return operator, float(symmetric.mean())

    def _by_rank(
        self, symmetric: Array, values: Array, projected: Array, shrunk: Shrunk, left: Array, right: Array
    ) -> Callable[[Array], Array]:
        """Among the singular values that were cut off, the derivative is the identity. Only what it lacks
        of that is formed, which has twice the rank of the rest.
        """
        rank = int(np.count_nonzero(shrunk.free))
        each = np.arange(rank)
        skew = finite((projected[:rank, None] + projected) / (values[:rank, None] + values))
        same, crossed = 1 - (symmetric[:rank] + skew) / 2, (skew - symmetric[:rank]) / 2
        outside = 1 - skew[each, each][:, None]

        def operator(rows: Array) -> Array:
            matrices, main = self._upright(rows), np.zeros((len(rows), values.size))
            stack = left[:, :rank].T @ matrices
            top, side = stack @ right, (matrices @ right[:, :rank]).mT @ left
            upper, lower = (same - outside) * top + crossed * side, (same * side + crossed * top)[..., rank:]
            main[:, :rank] = top[:, each, each]
            upper[:, each, each] += shrunk.means(main)[:, :rank]
            lacking = left[:, :rank] @ (upper @ right.T + outside * stack)
            return self._flat(matrices - lacking - (left[:, rank:] @ lower.mT) @ right[:, :rank].T)

        return operator

    def measure(self, z: Array, y: Array) -> Measures:
        size = z.size - self.constraint
        value = float(self.weights @ self._decompose(z[:size])[0])
        if not self.constraint:
            return Measures(value, abs(value - y @ z), 0.0)
        gap = abs(y[-1] * value - y[:size] @ z[:size]) + y[-1] * abs(value + z[-1])
        return Measures(0.0, gap, max(value + z[-1], 0.0))
