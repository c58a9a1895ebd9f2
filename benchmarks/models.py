"""Robust and minimax fits on seeded synthetic data. For example, `l1_regression().build().solve()`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.model import Array, Model

OUTLIERS = 0.1  # the share of corrupted measurements


def _regression(rows: int, columns: int) -> tuple[Array, Array]:
    """A linear model with an intercept and heavy-tailed noise."""
    rng = np.random.default_rng(0)
    A = np.column_stack([np.ones(rows), rng.standard_normal((rows, columns - 1))])
    return A, A @ rng.standard_normal(columns) + rng.standard_t(2, rows)


def l1_regression(rows: int = 20_000, columns: int = 50) -> Model:
    A, b = _regression(rows, columns)
    return Model(lambda m, x: m.norm1(m.dot(A, x) - b), np.zeros(columns), convex=True)


def quantile_regression(rows: int = 5000, columns: int = 20, quantile: float = 0.9) -> Model:
    A, b = _regression(rows, columns)
    mean_row, mean_b = A.mean(axis=0, keepdims=True), b.mean()

    def loss(m: Any, x: Any) -> Any:
        # The pinball loss of r is pos(r) - (1 - q) r. So written, A enters a peer's constraints only once.
        above = m.sum(m.maximum(b - m.dot(A, x), 0)) / rows
        return above - (1 - quantile) * m.sum(mean_b - m.dot(mean_row, x))

    return Model(loss, np.zeros(columns), convex=True)


def chebyshev_fit(points: int = 2000, degree: int = 20) -> Model:
    t = np.linspace(-1, 1, points)
    basis, target = np.polynomial.chebyshev.chebvander(t, degree), np.sqrt(np.abs(t - 0.2))
    return Model(lambda m, x: m.norm_inf(m.dot(basis, x) - target), np.zeros(degree + 1), convex=True)


def phase_retrieval(rows: int = 1000, columns: int = 100) -> Model:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, columns))
    b = np.abs(A @ rng.standard_normal(columns))
    b[: int(OUTLIERS * rows)] *= rng.uniform(0, 5, int(OUTLIERS * rows))
    return Model(lambda m, x: m.norm1(m.abs_as_is(m.dot(A, x)) - b), rng.standard_normal(columns))


def trimmed_least_squares(rows: int = 2000, columns: int = 20) -> Model:
    A, b = _regression(rows, columns)
    b[: int(OUTLIERS * rows)] += 50
    kept = int((1 - 2 * OUTLIERS) * rows)
    return Model(lambda m, x: m.sum_smallest((m.dot(A, x) - b) ** 2, kept), np.zeros(columns))


# The first argument of each is the amount of data.
_BUILDERS: tuple[Callable[..., Model], ...] = (
    l1_regression,
    quantile_regression,
    chebyshev_fit,
    phase_retrieval,
    trimmed_least_squares,
)
MODELS = {builder.__name__: builder for builder in _BUILDERS}
