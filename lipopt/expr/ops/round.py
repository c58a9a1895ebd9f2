"""Primitives whose subdifferential can be round: norms, spectral functions and the user's own function."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from lipopt._errors import ModelError, ModelTypeError
from lipopt._matrices import EPS, Array, finite, norms
from lipopt.expr.ops.base import Columnwise

# LAPACK's eigenvalues and singular values are right to about this many roundings of the largest, per row.
SPECTRAL_ROUNDINGS = 8


class Euclidean(Columnwise):
    """The 2-norm of each column. The local model keeps it as a cone near its apex."""

    kinked = True
    p = 2.0

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        u = np.sqrt(np.einsum("ij,ij->j", z, z))
        if np.isinf(u.max()):  # the squares overflowed
            u = np.hypot.reduce(z, axis=0)
        return u, z / u, not u.min() > screen

    def settle(self, z: Array, u: Array, slopes: Array, tangent: Array, error: Array) -> Array:
        apex = (u == 0) | (np.abs(z) <= error).all(axis=0)
        return np.where(apex, finite(self.evaluate(tangent, 0.0)[1]), slopes)

    def steepest(self, slopes: Array) -> Array:
        return np.full(slopes.shape, len(slopes) ** -0.5)


@dataclass(frozen=True)
class PNorm(Columnwise):
    """The `p`-norm of each column, for 1 < p < infinity. Like the 2-norm, it is smooth but for its apex."""

    p: float
    kinked = True

    def key(self) -> Hashable:
        return self

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        u = norms(z.T, self.p)
        return u, np.sign(z) * (np.abs(z) / u) ** (self.p - 1), not u.min() > screen

    settle, steepest = Euclidean.settle, Euclidean.steepest


class Sampled(Columnwise):
    """An op that the local model knows only by the slopes seen at earlier points."""

    sampled = True

    def key(self) -> Hashable:
        return self


@dataclass(frozen=True)
class Spectral(Columnwise):
    """A function of the matrix, with `rows` rows, that each column holds."""

    rows: int
    kinked = True
    steepest = Euclidean.steepest

    def key(self) -> Hashable:
        return self

    def at(self, matrix: Array, tangent: Array | None, error: float) -> tuple[float, Array, bool]:
        """Value, gradient and whether there is a tie. With a `tangent`, the tie is settled along it."""
        raise NotImplementedError

    def _columns(self, z: Array, tangent: Array | None, errors: Array) -> tuple[Array, Array, bool]:
        u, slopes, tied = np.full(z.shape[1], np.nan), np.full(z.shape, np.nan), False
        for j in np.flatnonzero(np.isfinite(z).all(axis=0)):
            matrix = z[:, j].reshape(self.rows, -1)
            along = None if tangent is None else finite(tangent[:, j]).reshape(matrix.shape)
            error = errors[j] + SPECTRAL_ROUNDINGS * EPS * max(matrix.shape) * np.abs(matrix).max()
            u[j], gradient, tie = self.at(matrix, along, error)
            slopes[:, j] = gradient.ravel()
            tied |= tie
        return u, slopes, tied

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        return self._columns(z, None, np.full(z.shape[1], screen))

    def settle(self, z: Array, u: Array, slopes: Array, tangent: Array, error: Array) -> Array:
        return self._columns(z, tangent, np.linalg.norm(error, axis=0))[1]


def _leading(square: Array) -> Array:
    """The eigenvector of the symmetric part's largest eigenvalue."""
    return np.linalg.eigh(square + square.T)[1][:, -1]


class LambdaMax(Spectral):
    def at(self, matrix: Array, tangent: Array | None, error: float) -> tuple[float, Array, bool]:
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        top = vectors[:, values >= values[-1] - error]
        vector = top[:, -1] if tangent is None else top @ _leading(top.T @ tangent @ top)
        return values[-1], np.outer(vector, vector), top.shape[1] > 1


class SigmaMax(Spectral):
    def at(self, matrix: Array, tangent: Array | None, error: float) -> tuple[float, Array, bool]:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        top = values >= values[0] - error
        if tangent is None:
            return values[0], np.outer(left[:, 0], right[0]), top.sum() > 1 or values[0] <= error
        if values[0] <= error:
            return values[0], self.at(tangent, None, 0.0)[1], True
        mix = _leading(left[:, top].T @ tangent @ right[top].T)
        return values[0], np.outer(left[:, top] @ mix, mix @ right[top]), True


class NuclearNorm(Spectral):
    def at(self, matrix: Array, tangent: Array | None, error: float) -> tuple[float, Array, bool]:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        left, right = left[:, values > error], right[values > error]
        gradient, deficient = left @ right, values[-1] <= error
        if deficient and tangent is not None:
            rest = tangent - left @ (left.T @ tangent)
            rest -= rest @ right.T @ right
            noise = SPECTRAL_ROUNDINGS * EPS * tangent.size * np.abs(tangent).max()
            gradient += self.at(rest, None, noise)[1]
        return values.sum(), gradient, deficient


class Dominant(Spectral):
    """The largest `measure` of an eigenvalue of a matrix that need not be symmetric."""

    kinked, sampled = False, True

    def measure(self, values: Array) -> tuple[Array, Array]:
        """The measure of each eigenvalue, and the c for which a change e of it adds real(c e)."""
        raise NotImplementedError

    def at(self, matrix: Array, tangent: Array | None, error: float) -> tuple[float, Array, bool]:
        values, left, right = linalg.eig(matrix, left=True, check_finite=False)
        sizes, rates = self.measure(values)
        top = int(sizes.argmax())
        near = sizes >= sizes[top] - error
        # A conjugate pair moves as one, unless it is about to split into two real eigenvalues.
        tied = np.count_nonzero(near & (values.imag >= -error)) > 1 or abs(rates[top]) == 0
        if tied and tangent is not None and tangent.any():
            # A defective eigenvalue has no derivative, so the gradient comes from a matrix nearby.
            step = np.sqrt(EPS) * (np.abs(matrix).max() or 1.0) / np.abs(tangent).max()
            return sizes[top], self.at(matrix + step * tangent, None, 0.0)[1], True
        u, v = left[:, top].conj(), right[:, top]
        return sizes[top], finite((rates[top] * np.outer(u, v) / (u @ v)).real), bool(tied)


class Abscissa(Dominant):
    def measure(self, values: Array) -> tuple[Array, Array]:
        return values.real, np.ones(values.size)


class Radius(Dominant):
    def measure(self, values: Array) -> tuple[Array, Array]:
        return np.abs(values), np.sign(values).conj()


@dataclass(frozen=True, eq=False)
class UserFunction(Sampled):
    """`fun(*args)` returns a scalar value and a subgradient for each argument."""

    fun: Callable[..., Any]
    shapes: tuple[tuple[int, ...], ...]
    caller_errors: dict[str, Any]  # NumPy's error state when the model was built

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        sizes = [int(np.prod(shape)) for shape in self.shapes]
        if not np.isfinite(z).all():
            return np.full(1, np.nan), np.zeros_like(z), False
        parts = np.split(z.flatten(), np.cumsum(sizes[:-1], dtype=int))
        arguments = [part.reshape(shape) if shape else part[0] for part, shape in zip(parts, self.shapes)]
        with np.errstate(**self.caller_errors):
            answer = self.fun(*arguments)
        value, slopes = self._unpack(answer, sizes)
        return value, slopes[:, None], False

    def _unpack(self, answer: Any, sizes: list[int]) -> tuple[Array, Array]:
        name = getattr(self.fun, "__name__", "the function")
        count = len(sizes)
        if isinstance(answer, tuple | list) and len(answer) == 2 and count > 1:
            answer = (answer[0], *answer[1]) if isinstance(answer[1], tuple | list) else answer
        if not isinstance(answer, tuple | list) or len(answer) != 1 + count:
            raise ModelTypeError(
                f"{name} must return its value and {count} subgradient(s), as in `return value, gradient`, "
                f"but it returned {type(answer).__name__}."
            )
        parts = [np.asarray(part) for part in answer]
        for number, (part, size) in enumerate(zip(parts, [1, *sizes])):
            what = f"subgradient {number}" if number else "the value"
            if part.dtype.kind not in "fiub":
                raise ModelTypeError(f"{name} returned {part.dtype} data as {what}. Return real numbers.")
            if part.size != size:
                raise ModelError(f"{name} returned {part.size} numbers as {what}, which needs {size}.")
        flat = [part.astype(float).ravel() for part in parts]
        return flat[0], np.concatenate(flat[1:])
