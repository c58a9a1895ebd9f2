"""Fits drawn by seed from a grammar: data, a shape, a loss, a penalty, and a constraint or a link.

The combinations are too many to tune to, so any new range of seeds is a fair sample. To look at one, try
`fit(recipe("convex", 7)).build().solve()`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from benchmarks.dialects import NUMPY
from benchmarks.model import Array, Model

KINDS = ("convex", "nonconvex")
# Rows and columns. Both are multiples of GROUP.
SHAPES = {
    "tiny": (48, 8),
    "small": (240, 24),
    "tall": (2400, 16),
    "medium": (500, 120),
    "square": (152, 152),
    "wide": (72, 360),
}
GROUP = 4
SPARSE_GROWTH = 5  # sparse data has this many times the rows and the columns
ENTRIES_A_ROW = 6
NOISE = 0.1  # beside a signal whose deviation is one

Rng = np.random.Generator


def _correlated(rng: Rng, rows: int, columns: int) -> Array:
    """Three common factors explain most of each column."""
    factors = rng.standard_normal((rows, 3)) @ rng.standard_normal((3, columns))
    return factors + 0.3 * rng.standard_normal((rows, columns))


def _raw_units(rng: Rng, rows: int, columns: int) -> Array:
    """Columns that are neither centred nor scaled."""
    return rng.normal(rng.uniform(0, 4, columns), 1, (rows, columns)) * np.exp(rng.uniform(-5, 5, columns))


def _sparse(rng: Rng, rows: int, columns: int) -> Any:
    shape = SPARSE_GROWTH * rows, SPARSE_GROWTH * columns
    return sparse.random_array(shape, density=ENTRIES_A_ROW / shape[1], rng=rng, format="csr")


def _one_hot(rng: Rng, rows: int, columns: int) -> Array:
    """Two factors with every level kept, so that the columns are dependent."""
    levels = rng.integers(columns // 2, size=(rows, 2, 1))
    return 1.0 * (levels == np.arange(columns // 2)).reshape(rows, columns)


def _polynomials(rng: Rng, rows: int, columns: int) -> Array:
    return np.polynomial.chebyshev.chebvander(np.sin(rng.uniform(-np.pi, np.pi, rows) / 2), columns - 1)


def _moving_average(rng: Rng, rows: int, columns: int) -> Any:
    distances = np.abs(np.linspace(0, columns - 1, rows)[:, None] - np.arange(columns))
    return sparse.csr_array(np.maximum(3 - distances, 0) / 9)


DATA: dict[str, Callable[[Rng, int, int], Any]] = {
    "gaussian": lambda rng, rows, columns: rng.standard_normal((rows, columns)),
    "correlated": _correlated,
    "raw units": _raw_units,
    "sparse": _sparse,
    "one-hot": _one_hot,
    "counts": lambda rng, rows, columns: rng.geometric(0.5, (rows, columns)) - 1.0,
    "polynomials": _polynomials,
    "moving average": _moving_average,
}


def _lengths(m: Any, v: Any) -> Any:
    return m.row_norms(m.reshape(v, (v.size // GROUP, GROUP)))


def _steps(v: Any) -> Any:
    return v[1:] - v[:-1]


def _mean(m: Any, v: Any) -> Any:
    return m.sum(v) / v.size


# Each loss takes the residuals, or for a classifier the margins.
REGRESSIONS = {
    "least squares": lambda m, r: m.sum_squares(r) / r.size,
    "root mean square": lambda m, r: m.norm(r, 2) / r.size**0.5,
    "1.5-norm": lambda m, r: m.norm(r, 1.5) / r.size ** (1 / 1.5),
    "least deviations": lambda m, r: m.norm1(r) / r.size,
    "minimax": lambda m, r: m.norm_inf(r),
    "Huber": lambda m, r: _mean(m, m.huber(4 * r)) / 16,
    "quantile": lambda m, r: _mean(m, m.maximum(0.25 * r, -0.75 * r)),
    "insensitive": lambda m, r: _mean(m, m.maximum(m.abs(r) - NOISE, 0)),
    "worst eighth": lambda m, r: m.sum_largest(m.abs(r), r.size // 8) * 8 / r.size,
    "mean distance": lambda m, r: _mean(m, _lengths(m, r)),
    "largest distance": lambda m, r: m.max(_lengths(m, r)),
}
CLASSIFIERS = {
    "hinge": lambda m, margins: _mean(m, m.maximum(1 - margins, 0)),
    "squared hinge": lambda m, margins: m.sum_squares(m.maximum(1 - margins, 0)) / margins.size,
    "logistic": lambda m, margins: _mean(m, m.softplus(-margins)),
}
# Penalties and constraints take the coefficients in units of the largest true one.
PENALTIES = {
    "ridge": lambda m, w: m.sum_squares(w),
    "lasso": lambda m, w: m.norm1(w),
    "fused lasso": lambda m, w: m.norm1(_steps(w)) + 0.2 * m.norm1(w),
    "group lasso": lambda m, w: m.sum(_lengths(m, w)),
    "top four": lambda m, w: m.sum_largest(m.abs(w), 4),
    "2-norm": lambda m, w: m.norm(w, 2),
}
CONCAVE_PENALTIES = {
    "capped lasso": lambda m, w: -m.sum(m.maximum(-m.abs(w), -0.25)),
    "log sum": lambda m, w: m.sum(m.log1p(4 * m.abs(w))) / 4,
    "trimmed lasso": lambda m, w: m.norm1(w) - 0.8 * m.sum_largest(m.abs(w), 4),
    "1-norm less 2-norm": lambda m, w: m.norm1(w) - 0.6 * m.norm(w, 2),
}
# The inequalities, each at most zero, and the equalities.
CONSTRAINTS: dict[str, tuple[list[Any], list[Any]]] = {
    "none": ([], []),
    "nonnegative": ([lambda m, w: -w], []),
    "box": ([lambda m, w: m.abs(w) - 0.6], []),
    "simplex": ([lambda m, w: -w], [lambda m, w: m.sum(w) - 1.5]),
    "1-ball": ([lambda m, w: m.norm1(w) - 1.5], []),
    "2-ball": ([lambda m, w: m.norm(w, 2) - 0.9], []),
    "monotone": ([lambda m, w: -_steps(w)], []),
}
LINKS = {
    "none": lambda m, z: z,
    "modulus": lambda m, z: m.abs(z),
    "floor": lambda m, z: m.maximum(z, -0.4),
    "clip": lambda m, z: m.clip(z, -1.2, 1.2),
    "leaky": lambda m, z: m.maximum(z, z / 4),
    "tanh": lambda m, z: m.tanh(z),
}


class Recipe(NamedTuple):
    """A fit by the names of its parts."""

    kind: str
    seed: int
    shape: str
    data: str
    loss: str
    penalty: str
    constraint: str = "none"
    link: str = "none"


def recipe(kind: str, seed: int) -> Recipe:
    """A nonconvex fit has a link or a concave penalty. It has no constraint, which its peer cannot take."""
    rng = np.random.default_rng([KINDS.index(kind), seed])

    def pick(names: Any) -> str:
        return list(names)[rng.integers(len(names))]

    common = kind, seed, pick(SHAPES), pick(DATA), pick(REGRESSIONS | CLASSIFIERS)
    if kind == "convex":
        return Recipe(*common, pick(PENALTIES), constraint=pick(CONSTRAINTS))
    if rng.random() < 0.5:
        return Recipe(*common, pick(CONCAVE_PENALTIES))
    return Recipe(*common, pick(PENALTIES), link=pick(list(LINKS)[1:]))


def _coefficients(rng: Rng, A: Any) -> Array:
    """A few large ones among many small, scaled to give a signal whose deviation is one."""
    n = A.shape[1]
    truth = 0.02 * rng.standard_normal(n)
    large = rng.choice(n, max(n // 10, 4), replace=False)
    truth[large] = rng.standard_normal(large.size)
    return truth / np.std(A @ truth)


def fit(parts: Recipe) -> Model:
    """A convex fit starts at zero, and a nonconvex one near the truth."""
    rng = np.random.default_rng([KINDS.index(parts.kind), parts.seed, 1])
    A = DATA[parts.data](rng, *SHAPES[parts.shape])
    truth = _coefficients(rng, A)
    unit = np.abs(truth).max()
    link = LINKS[parts.link]
    observed = link(NUMPY, A @ truth) + NOISE * rng.standard_t(3, A.shape[0])
    penalty = (PENALTIES | CONCAVE_PENALTIES)[parts.penalty]
    weight = np.exp(rng.uniform(np.log(1e-3), np.log(3e-2)))

    def objective(m: Any, x: Any) -> Any:
        fitted = link(m, m.dot(A, x))
        if parts.loss in CLASSIFIERS:
            loss = CLASSIFIERS[parts.loss](m, m.multiply(np.sign(observed), fitted))
        else:
            loss = REGRESSIONS[parts.loss](m, fitted - observed)
        return loss + weight * penalty(m, x / unit)

    def in_units(rules: list[Any]) -> tuple[Any, ...]:
        return tuple(lambda m, x, rule=rule: rule(m, x / unit) for rule in rules)

    is_convex = parts.kind == "convex"
    start = np.zeros(truth.size) if is_convex else rng.normal(truth, truth.std() / 3)
    return Model(objective, start, *map(in_units, CONSTRAINTS[parts.constraint]), convex=is_convex)
