"""Applications at the sizes that users bring, on seeded synthetic data.

The argument of each multiplies its amount of data: try `wide_lasso(0.1).build().solve()`. Where the data are
a matrix whose two sides both count, each side grows by the root of it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.dialects import NUMPY
from benchmarks.model import Array, Model

HOURS_A_MONTH = 730
LASSO_OPTIONS = {"tol": 1e-8, "max_iter": 100_000}


def scaled(count: int, factor: float) -> int:
    return max(round(count * factor), 4)


def unpack(m: Any, x: Any, *shapes: tuple[int, int]) -> list[Any]:
    """The matrices that lie one after another in the flat vector."""
    ends = np.cumsum([0, *(rows * columns for rows, columns in shapes)]).tolist()
    return [m.reshape(x[start:stop], shape) for start, stop, shape in zip(ends, ends[1:], shapes)]


def lasso_data(factor: float) -> tuple[Array, Array, float]:
    """Ten features for each sample, few of which matter; and the least weight whose answer is zero."""
    rng, samples = np.random.default_rng(0), scaled(500, factor**0.5)
    A = rng.standard_normal((samples, 10 * samples))
    used = min(30, samples // 4)
    b = A[:, :used] @ rng.standard_normal(used) + 0.1 * rng.standard_normal(samples)
    return A, b, float(np.abs(b @ A).max())


def lasso(A: Array, b: Array, weight: Any) -> Model:
    def fit(sklearn: Any) -> Array:
        return (
            sklearn.linear_model.Lasso(weight / b.size, fit_intercept=False, **LASSO_OPTIONS).fit(A, b).coef_
        )

    return Model(
        lambda m, x: m.sum_squares(m.dot(A, x) - b) / 2 + weight * m.norm1(x),
        np.zeros(A.shape[1]),
        convex=True,
        estimator=fit,
    )


def wide_lasso(factor: float = 1) -> Model:
    A, b, largest = lasso_data(factor)
    return lasso(A, b, largest / 10)


def sparse_logistic(factor: float = 1) -> Model:
    """L1-regularised logistic regression, with 20 nonzero features in the average sample."""
    rng, samples = np.random.default_rng(0), scaled(5000, factor)
    n = 2 * samples
    A = sparse.random_array((samples, n), density=min(20 / n, 1), rng=rng, format="csr")
    A = sparse.csr_array((A.data, A.indices.astype(np.int32), A.indptr.astype(np.int32)), A.shape)
    truth = 10 * rng.standard_normal(n) * (rng.random(n) < 0.05)
    labels = np.sign(A @ truth + 0.1 * rng.standard_normal(samples))

    def fit(sklearn: Any) -> Array:
        options = {"solver": "liblinear", "fit_intercept": False, "tol": 1e-6, "random_state": 0}
        return sklearn.linear_model.LogisticRegression(C=2, l1_ratio=1, **options).fit(A, labels).coef_[0]

    return Model(
        lambda m, x: m.sum(m.softplus(m.multiply(-labels, m.dot(A, x)))) + m.norm1(x) / 2,
        np.zeros(n),
        convex=True,
        estimator=fit,
    )


def multiclass_svm(factor: float = 1, features: int = 64, classes: int = 10) -> Model:
    """Crammer and Singer's machine: the right class must win by a margin of one."""
    rng, samples = np.random.default_rng(0), scaled(1800, factor)
    labels = np.arange(samples) % classes
    means = 0.5 * rng.standard_normal((classes, features))
    A = np.maximum(means[labels] + rng.standard_normal((samples, features)), 0)
    right = np.eye(classes)[labels]

    def loss(m: Any, x: Any) -> Any:
        scores = m.dot(A, m.reshape(x, (features, classes)))
        hinges = m.sum(m.max(scores + (1 - right), axis=1)) - m.sum(m.multiply(right, scores))
        return hinges + m.sum_squares(x) / 2

    def fit(sklearn: Any) -> Array:
        options = {"multi_class": "crammer_singer", "fit_intercept": False, "tol": 1e-8, "random_state": 0}
        return sklearn.svm.LinearSVC(**options).fit(A, labels).coef_.T.ravel()

    return Model(loss, np.zeros(features * classes), convex=True, estimator=fit)


def battery_year(factor: float = 1) -> Model:
    """Hourly charging beside solar panels, under an evening tariff, a monthly peak charge and wear."""
    rng, months = np.random.default_rng(0), max(round(12 * factor), 1)
    hour = np.arange(months * HOURS_A_MONTH)
    angle = 2 * np.pi * hour / 24
    solar = 3 * np.maximum(-np.cos(angle), 0) * rng.random(hour.size)
    demand = 2 + np.sin(angle) + 0.3 * rng.standard_normal(hour.size) - solar
    price = np.where(hour % 24 > 16, 0.3, 0.2)

    def bill(m: Any, x: Any) -> Any:
        bought = demand + x
        energy = m.sum(m.maximum(m.multiply(price, bought), 0.05 * bought))
        peaks = m.sum(m.max(m.reshape(bought, (months, HOURS_A_MONTH)), axis=1))
        return energy + 10 * peaks + 0.01 * m.norm1(x)

    capacity = (lambda m, x: -5 - m.cumsum(x), lambda m, x: m.cumsum(x) - 5)
    return Model(bill, np.zeros(hour.size), capacity, lower=-2.0, upper=2.0, convex=True)


def transport(factor: float = 1) -> Model:
    """An assignment as a linear program. It has no kink at all."""
    side = scaled(100, factor**0.5)
    cost = np.random.default_rng(0).random(side * side)
    totals = tuple(lambda m, x, k=k: m.sum(m.reshape(x, (side, side)), axis=k) - 1 for k in (0, 1))
    return Model(lambda m, x: m.dot(cost, x), np.zeros(cost.size), (), totals, lower=0.0, convex=True)


def tv_image(factor: float = 1) -> Model:
    """Isotropic total variation on a noisy image of 8 by 8 flat tiles."""
    rng, side = np.random.default_rng(0), scaled(128, factor**0.5)
    tile = 8 * np.arange(side) // side
    noisy = rng.random((8, 8))[tile[:, None], tile].ravel() + 0.1 * rng.standard_normal(side * side)
    return Model(
        lambda m, x: m.sum_squares(x - noisy) / 2 + 0.1 * m.tv(m.reshape(x, (side, side))),
        np.zeros(noisy.size),
        convex=True,
    )


def matrix_completion(factor: float = 1) -> Model:
    """A matrix of rank 2, half of whose entries are seen, under a nuclear norm."""
    rng, side = np.random.default_rng(0), scaled(30, factor**0.5)
    truth = (rng.standard_normal((side, 2)) @ rng.standard_normal((2, side))).ravel()
    seen = 1.0 * (rng.random(truth.size) < 0.5)
    return Model(
        lambda m, x: m.sum_squares(m.multiply(seen, x - truth)) + m.norm_nuc(m.reshape(x, (side, side))),
        np.zeros(truth.size),
        convex=True,
    )


def maxcut_bound(factor: float = 1) -> Model:
    """The eigenvalue bound on the largest cut of a random graph."""
    nodes = scaled(50, factor**0.5)
    linked = np.triu(np.random.default_rng(0).random((nodes, nodes)) < 0.2, 1)
    laplacian = sparse.csgraph.laplacian(1.0 * (linked | linked.T))
    return Model(
        lambda m, x: nodes / 4 * m.lambda_max(laplacian + m.diag(x)),
        np.zeros(nodes),
        equalities=(lambda m, x: m.sum(x),),
        convex=True,
    )


def tall_huber(factor: float = 1, features: int = 30) -> Model:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((scaled(50_000, factor), features))
    b = A @ np.ones(features) + rng.standard_t(2, len(A))
    return Model(lambda m, x: m.sum(m.huber(m.dot(A, x) - b)), np.zeros(features), convex=True)


def relu_network(factor: float = 1, inputs: int = 8, units: int = 16) -> Model:
    """One hidden layer with weight decay, fitted to a noisy network of four units."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((scaled(500, factor), inputs))
    hidden = np.maximum(A @ rng.standard_normal((inputs, 4)), 0)
    target = hidden @ rng.standard_normal(4) + 0.1 * rng.standard_normal(len(A))

    def loss(m: Any, x: Any) -> Any:
        first, bias, second = unpack(m, x, (inputs, units), (1, units), (units, 1))
        error = m.dot(m.maximum(m.dot(A, first) + bias, 0), second)[:, 0] - target
        return m.sum_squares(error) / len(A) + 1e-3 * (m.sum_squares(first) + m.sum_squares(second))

    start = 0.3 * rng.standard_normal((inputs + 1) * units)
    return Model(loss, np.insert(start, inputs * units, np.zeros(units)))


def robust_factors(factor: float = 1, rank: int = 3) -> Model:
    """A low-rank fit in the L1 norm, with a tenth of the entries grossly wrong."""
    rng, rows, columns = np.random.default_rng(0), scaled(100, factor**0.5), scaled(80, factor**0.5)
    data = rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, columns))
    data += 10 * (rng.random(data.shape) < 0.1) * rng.standard_normal(data.shape)
    return Model(
        lambda m, x: m.norm1(m.dot(*unpack(m, x, (rows, rank), (rank, columns))) - data),
        rng.standard_normal((rows + columns) * rank),
    )


def max_affine(factor: float = 1, features: int = 5, planes: int = 12) -> Model:
    """Convex regression: the highest of a few planes, fitted to a noisy bowl."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((scaled(2000, factor), features))
    heights = np.square(A).sum(axis=1) + 0.1 * rng.standard_normal(len(A))

    def loss(m: Any, x: Any) -> Any:
        slopes, intercepts = unpack(m, x, (features, planes), (1, planes))
        return m.sum_squares(m.max(m.dot(A, slopes) + intercepts, axis=1) - heights) / len(A)

    return Model(loss, np.append(rng.standard_normal(features * planes), np.zeros(planes)))


def k_means(factor: float = 1, k: int = 10, dimension: int = 5) -> Model:
    """The first k points are the starting centres."""
    rng, count = np.random.default_rng(0), k + scaled(5000 - k, factor)
    points = rng.standard_normal((count, dimension))
    points += 3 * rng.standard_normal((k, dimension))[rng.integers(k, size=count)]

    def inertia(m: Any, x: Any) -> Any:
        return m.sum(m.min(m.sum((points[:, None] - m.reshape(x, (k, dimension))) ** 2, axis=2), axis=1))

    def fit(sklearn: Any) -> Array:
        return sklearn.cluster.KMeans(k, init=points[:k], tol=0).fit(points).cluster_centers_.ravel()

    return Model(inertia, points[:k].ravel(), estimator=fit)


def reservoir(factor: float = 1) -> Model:
    """Three parameters of a daily water balance, fitted in the L1 norm through the simulation's clips."""
    rng = np.random.default_rng(0)
    rain = rng.gamma(0.4, 8, scaled(1000, factor))

    def discharge(m: Any, parameters: Any) -> Any:
        drained, capacity, evaporation = parameters
        stored, days = 10.0, []
        for today in rain:
            stored = m.maximum(stored + today - evaporation, 0)
            overflow = m.maximum(stored - capacity, 0)
            stored = stored - overflow
            days.append(overflow + drained * stored)
            stored = (1 - drained) * stored
        return m.hstack(days)

    gauged = discharge(NUMPY, (0.08, 40.0, 1.2)) + 0.05 * rng.standard_normal(rain.size)
    return Model(lambda m, x: m.norm1(discharge(m, x) - gauged), np.array([0.2, 25, 0.5]))


def by_name(*builders: Callable[[float], Model]) -> dict[str, Callable[[float], Model]]:
    return {builder.__name__: builder for builder in builders}


CONVEX = by_name(
    wide_lasso,
    sparse_logistic,
    multiclass_svm,
    battery_year,
    transport,
    tv_image,
    matrix_completion,
    maxcut_bound,
    tall_huber,
)
APPLICATIONS = CONVEX | by_name(relu_network, robust_factors, max_affine, k_means, reservoir)
ESTIMATED = by_name(wide_lasso, sparse_logistic, multiclass_svm, k_means)  # scikit-learn fits these
