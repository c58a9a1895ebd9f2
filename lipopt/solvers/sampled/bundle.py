"""A bundle of subgradients, and problem (5) over it: the shortest vector in their hull, measured by H."""

import numpy as np
from scipy import sparse

from lipopt._matrices import Array
from lipopt.expr.subdifferential.hull import shortest_weights
from lipopt.solvers.loop import Run
from lipopt.solvers.metric import Metric
from lipopt.solvers.qp.osqp_workspace import Workspace
from lipopt.solvers.sampled.face import Face

# A full bundle makes room by merging. Fewer are kept where they would take more numbers than the second
# figure.
CAPACITY, NUMBERS, LEAST_CAPACITY = 128, 10_000_000, 8
# v is the shortest if no member's slope along it falls short of v's own by more than this share.
KKT_TOLERANCE = 1e-3
# Passes of nonnegative least squares for each member, before the new one is given up.
NNLS_PASSES = 30
OSQP_SETTINGS, OSQP_ITERATIONS, OSQP_TOLERANCE = {"scaling": 0, "check_termination": 10}, 200, 1e-9


class _SimplexQP:
    """min w @ G @ w on the simplex, for bundles up to one size. Its fixed pattern keeps OSQP's set-up."""

    def __init__(self, size: int) -> None:
        self._workspace = Workspace(**OSQP_SETTINGS)
        self._columns, self._rows = np.tril_indices(size)
        self._upper = sparse.csc_matrix(np.triu(np.ones((size, size))))
        self._constraints = sparse.csc_matrix(np.vstack([np.ones(size), np.eye(size)]))
        self.size = size

    def solve(self, gram: Array, start: Array, seconds: float) -> Array | None:
        # Each member is scaled to length one, since their lengths can differ by many powers of ten.
        count, size = len(gram), self.size
        lengths = np.sqrt(gram.diagonal())
        padded, shares, guess = np.eye(size), np.zeros(size), np.zeros(size)
        padded[:count, :count] = gram / lengths / lengths[:, None]
        shares[:count] = lengths.min() / lengths
        guess[:count] = start / shares[:count]
        self._upper.data = padded[self._rows, self._columns]
        self._constraints.data[::2] = shares
        low, high = np.zeros(size + 1), np.full(size + 1, np.inf)
        low[0] = high[0] = 1
        if not self._workspace.load(self._upper, self._upper, np.zeros(size), self._constraints, low, high):
            return None
        self._workspace.start_from(guess, np.zeros(size + 1))
        if (found := self._workspace.run(seconds, OSQP_ITERATIONS, OSQP_TOLERANCE)) is None:
            return None
        weights = np.maximum(found[0] * shares, 0.0)[:count]
        return weights / weights.sum()


class Bundle:
    """`v` is the shortest vector, and `scaled` is H @ v. Both lie along `face`."""

    def __init__(self, run: Run, metric: Metric, face: Face) -> None:
        self._run, self._metric, self._face = run, metric, face
        n = metric.start.size
        self._capacity = min(max(NUMBERS // (2 * n), LEAST_CAPACITY), CAPACITY)
        self._members, self._images = np.empty((2, self._capacity, n))
        self._gram = np.empty((self._capacity, self._capacity))
        self._solvers: dict[int, _SimplexQP] = {}
        self._use_osqp = True
        self.weights = np.ones(1)

    def __len__(self) -> int:
        return self.weights.size

    def _with_image(self, subgradient: Array) -> tuple[Array, Array]:
        member = self._face.slope(subgradient)
        return member, self._face.step(self._metric.times(member))

    def restart(self, subgradient: Array) -> None:
        self.v, self.scaled = self._with_image(subgradient)
        self.weights, self._use_osqp = np.ones(1), True

    def _store(self, place: int, member: Array, image: Array) -> None:
        self._members[place], self._images[place] = member, image
        self._gram[place, : place + 1] = self._gram[: place + 1, place] = self._members[: place + 1] @ image

    def _make_room(self) -> None:
        """Keep v, which stands for them all, and the heavier half of the members."""
        kept = np.argsort(-self.weights)[: self._capacity // 2]
        pairs = [(self.v, self.scaled), *zip(self._members[kept], self._images[kept])]
        for place, pair in enumerate(pairs):
            self._store(place, *pair)
        self.weights = np.eye(1, len(pairs))[0]

    def add(self, subgradient: Array) -> bool:
        """Add a member and solve again. False if v did not get shorter, which only rounding can cause."""
        if len(self) == 1:
            self._store(0, self.v, self.scaled)
        elif len(self) == self._capacity:
            self._make_room()
        before, count = self.v @ self.scaled, len(self) + 1
        self._store(count - 1, *self._with_image(subgradient))
        gram = self._gram[:count, :count]
        if not (np.isfinite(gram).all() and (gram.diagonal() >= 0).all()):
            return False
        # Once OSQP has failed on this bundle, a larger one would only fail again.
        self._use_osqp = self._use_osqp and bool(gram.diagonal().all()) and self._by_osqp(gram)
        if not self._use_osqp:
            self._by_least_squares(gram)
        self._run.router.count("osqp" if self._use_osqp else "nnls")
        return bool(self.v @ self.scaled < before)

    def _take(self, weights: Array) -> None:
        self.weights = weights
        self.v = weights @ self._members[: weights.size]
        self.scaled = weights @ self._images[: weights.size]

    def _by_osqp(self, gram: Array) -> bool:
        size = max(4, 1 << (len(gram) - 1).bit_length())
        if size not in self._solvers:
            self._solvers[size] = _SimplexQP(size)
        weights = self._solvers[size].solve(
            gram, np.append(self.weights, 0.0), self._run.evaluator.limits.seconds_left()
        )
        if weights is None:
            return False
        slopes = gram @ weights
        if not slopes.min() >= (1 - KKT_TOLERANCE) * (weights @ slopes) > 0:
            return False
        self._take(weights)
        return True

    def _by_least_squares(self, gram: Array) -> None:
        if self._metric.fresh:  # the members themselves have twice the digits of their Gram matrix
            points = (self._members[: len(gram)] * np.sqrt(self._metric.start)).T
        else:
            lengths = np.sqrt(gram.diagonal())
            safe = np.where(lengths > 0, lengths, 1.0)
            values, vectors = np.linalg.eigh(gram / safe / safe[:, None])
            points = np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T * lengths
        shortest = np.linalg.norm(points, axis=0).min() or 1.0  # v is nearer to that than to the longest
        try:
            self._take(shortest_weights(points.T, shortest, NNLS_PASSES))
        except RuntimeError:  # nnls ran out of iterations
            self.weights = np.append(self.weights, 0.0)
