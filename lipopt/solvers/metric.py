"""The inverse metric H of the sampled methods: fixed, dense BFGS, or limited-memory BFGS."""

from collections import deque

import numpy as np
from scipy.linalg import blas

from lipopt._matrices import Array

# Up to this size H is dense: 32 MB, and some 3 ms an iteration. Dense BFGS learns kinks far better.
MAX_DENSE = 2000
# Pairs kept beyond that size. Fewer are kept where they would take more numbers than the second figure.
MEMORY, MEMORY_NUMBERS, LEAST_MEMORY = 50, 10_000_000, 5


class Metric:
    """H = diag(start), never updated: the paper's B = I."""

    def __init__(self, start: Array) -> None:
        self.start = start
        self.fresh = True  # whether H is still its start

    def times(self, vector: Array) -> Array:
        return self.start * vector

    def update(self, s: Array, y: Array) -> None:
        """Learn that the step `s` changed the subgradient by `y`. Needs s @ y > 0."""

    def reset(self) -> None:
        self.fresh = True


class Dense(Metric):
    """Only the upper triangle is stored, and BLAS updates it in place."""

    def __init__(self, start: Array) -> None:
        super().__init__(start)
        self._matrix = np.zeros((start.size, start.size), order="F")

    def times(self, vector: Array) -> Array:
        return self.start * vector if self.fresh else blas.dsymv(1.0, self._matrix, vector)

    def update(self, s: Array, y: Array) -> None:
        scaled, curvature = self.times(y), s @ y
        if self.fresh:
            self._matrix[:] = 0
            np.fill_diagonal(self._matrix, self.start)
            self.fresh = False
        other = ((1 + y @ scaled / curvature) / 2 * s - scaled) / curvature
        self._matrix = blas.dsyr2(1.0, s, other, a=self._matrix, overwrite_a=True)


class LimitedMemory(Metric):
    """The two-loop recursion over the latest pairs."""

    def __init__(self, start: Array, memory: int) -> None:
        super().__init__(start)
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=memory)
        self._scale = 1.0

    def times(self, vector: Array) -> Array:
        result, weights = vector.copy(), []
        for s, y, curvature in reversed(self._pairs):
            weights.append(s @ result / curvature)
            result -= weights[-1] * y
        result *= self._scale * self.start
        for (s, y, curvature), weight in zip(self._pairs, reversed(weights)):
            result += (weight - y @ result / curvature) * s
        return result

    def update(self, s: Array, y: Array) -> None:
        self._pairs.append((s, y, float(s @ y)))
        # The usual scale s @ y / y @ y collapses at a kink, where y does not shrink with s. This geometric
        # mean of it and s @ s / s @ y shrinks more slowly.
        self._scale = float(np.sqrt((s @ (s / self.start)) / (y @ (self.start * y))))
        self.fresh = False

    def reset(self) -> None:
        self._pairs.clear()
        self._scale, self.fresh = 1.0, True


def quasi_newton(start: Array, memory: int | None) -> Metric:
    if memory is None and start.size <= MAX_DENSE:
        return Dense(start)
    return LimitedMemory(
        start, memory or int(np.clip(MEMORY_NUMBERS // (2 * start.size), LEAST_MEMORY, MEMORY))
    )
