"""Convex models from statistics, finance, energy and control, on seeded synthetic data in its natural units.

Nothing is centred or scaled for the solver's sake. The argument of each multiplies its amount of data.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

from benchmarks.applications import by_name, scaled, unpack
from benchmarks.model import Array, Model


def _measurements(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Positive and correlated columns, whose sizes run from a hundredth to a thousand."""
    common = rng.standard_normal((rows, 4)) @ rng.standard_normal((4, columns))
    return np.exp(0.12 * common + 0.1 * rng.standard_normal((rows, columns))) * np.logspace(-2, 3, columns)


def _with_intercept(A: Array) -> Array:
    return np.insert(A, 0, 1.0, axis=1)


def _symmetric(m: Any, x: Any, side: int) -> Any:
    """The matrix whose lower triangle, row by row, is the start of `x`."""
    row, column = np.sort(np.indices((side, side)).reshape(2, -1), axis=0)[::-1]
    return m.reshape(x[row * (row + 1) // 2 + column], (side, side))


def _identity(side: int) -> Array:
    return np.eye(side)[np.tril_indices(side)]


def national_accounts(factor: float = 1) -> Model:
    """Least deviations on yearly series that all grow together, the calendar year among them."""
    rng, years = np.random.default_rng(0), 8 + scaled(16, factor)
    growth = np.cumprod(1 + rng.normal([0.01, 0.03, 0.04, 0.02, 0.035], 0.004, (years, 5)), axis=0)
    A = _with_intercept(np.column_stack([1990 + np.arange(years), growth * [8e4, 3e5, 90, 2500, 4e4]]))
    employed = A @ [-2e5, 110, 0.3, 0.02, 15, -1, 0.05] + 200 * rng.standard_t(3, years)
    return Model(lambda m, x: m.norm1(m.dot(A, x) - employed), np.zeros(7), convex=True)


def diagnosis(factor: float = 1, features: int = 32) -> Model:
    """Sparse logistic regression on classes that are almost separable."""
    rng = np.random.default_rng(0)
    A = _measurements(rng, 10 + scaled(600, factor), features)
    score = (A - A.mean(axis=0)) / A.std(axis=0) @ rng.standard_normal(features)
    signed = np.sign(score + 0.3 * rng.logistic(size=len(A)))[:, None] * _with_intercept(A)
    return Model(
        lambda m, x: m.sum(m.softplus(m.dot(-signed, x))) + 0.2 * m.norm1(x[1:]),
        np.zeros(features + 1),
        convex=True,
    )


def response_surface(factor: float = 1) -> Model:
    """A square-root lasso on nine settings and their products. One has two levels, so the rank is short."""
    rng, runs = np.random.default_rng(0), 10 + scaled(450, factor)
    settings = np.column_stack(
        [rng.choice([10.0, 20.0], runs), rng.normal(1, 0.2, (runs, 8)) * 2.0 ** np.arange(8)]
    )
    first, second = np.tril_indices(9)
    A = _with_intercept(np.hstack([settings, settings[:, first] * settings[:, second]]))
    response = 3 * settings[:, 0] + 0.05 * settings[:, 4] * settings[:, 8] + 10 * rng.standard_normal(runs)
    return Model(
        lambda m, x: m.norm(m.dot(A, x) - response, 2) + 1.5 * m.norm1(x[1:]),
        np.zeros(A.shape[1]),
        convex=True,
    )


def kernel_machine(factor: float = 1) -> Model:
    """The dual of a support vector machine with a Gaussian kernel: a dense QP in a box."""
    rng = np.random.default_rng(0)
    points = rng.standard_normal((10 + scaled(900, factor**0.5), 12))
    labels = np.sign(points[:, 0] * points[:, 1] + points[:, 2] + 0.2 * rng.standard_normal(len(points)))
    gram = np.exp(-squareform(pdist(points, "sqeuclidean")) / 12) * labels * labels[:, None]
    balance = (lambda m, x: m.dot(labels, x),)
    return Model(
        lambda m, x: m.quad_form(x, gram / 2) - m.sum(x), np.zeros(labels.size), (), balance, 0.0, 2.0, True
    )


def covering_ellipsoid(factor: float = 1, side: int = 12) -> Model:
    """The least ellipsoid around a cloud of measurements."""
    points = _measurements(np.random.default_rng(0), 2 * side + scaled(180, factor), side)
    ones = np.ones((len(points), 1))

    def outside(m: Any, x: Any) -> Any:
        shift = m.dot(ones, m.reshape(x[-side:], (1, side)))
        return m.row_norms(m.dot(points, _symmetric(m, x, side)) - shift) - 1

    start = np.append(_identity(side), np.zeros(side))
    return Model(lambda m, x: -m.log_det(_symmetric(m, x, side)), start, (outside,), convex=True)


def seasonal_trend(factor: float = 1, period: int = 48) -> Model:
    """Half-hourly readings with gaps, as a broken-line trend and a daily pattern that drifts."""
    rng, n = np.random.default_rng(0), 2 * period + scaled(2200, factor)
    t = np.arange(n)
    readings = (
        400 + 20 * np.abs(t / n - 0.4) + 4 * np.sin(2 * np.pi * t / period) + 0.3 * rng.standard_t(3, n)
    )
    seen = np.flatnonzero(rng.random(n) > 0.03)

    def cost(m: Any, x: Any) -> Any:
        trend, pattern = x[:n], x[n:]
        misfit = m.sum(m.huber(trend[seen] + pattern[seen] - readings[seen]))
        bends = m.norm1(trend[2:] - 2 * trend[1:-1] + trend[:-2])
        return misfit + 150 * bends + 30 * m.sum_squares(pattern[period:] - pattern[:-period])

    return Model(cost, np.zeros(2 * n), (), (lambda m, x: m.sum(x[n : n + period]),), convex=True)


def rebalancing(factor: float = 1, styles: int = 30) -> Model:
    """A long-short portfolio under a limit on factor risk, which pays a spread and a 3/2-power impact."""
    rng, n = np.random.default_rng(0), 50 + scaled(2500, factor)
    exposures = rng.normal(0, 0.04, (styles, n))
    volatility = rng.uniform(0.15, 0.45, n)
    forecast = rng.normal(0, 0.015, n)
    impact = rng.lognormal(-2.5, 0.5, n)
    before = rng.exponential(1 / n, n)

    def cost(m: Any, x: Any) -> Any:
        trades = m.abs(x - before)
        return 5e-4 * m.sum(trades) + m.dot(impact, m.power(trades, 1.5)) - m.dot(forecast, x)

    def risk(m: Any, x: Any) -> Any:
        return m.norm(m.hstack([m.dot(exposures, x), m.multiply(volatility, x)]), 2) - n**-0.5

    limits = (risk, lambda m, x: m.norm1(x) - 1.5)
    return Model(cost, np.zeros(n), limits, (lambda m, x: m.sum(x) - 1,), -25 / n, 25 / n, True)


def power_dispatch(factor: float = 1, hours: int = 24) -> Model:
    """A day's generation on a ring of buses with chords, in MW, with ramps and a high price for lost load."""
    rng, buses = np.random.default_rng(0), 4 + scaled(96, factor)
    bus = np.arange(buses)
    identity = sparse.eye_array(buses, format="csr")
    ends = sparse.vstack(
        [identity - identity[(bus + 1) % buses], (identity - identity[(bus + 7) % buses])[::2]]
    )
    flows = sparse.csr_array(ends * rng.uniform(400, 4000, (ends.shape[0], 1)))
    plants = identity[::4].T
    price = rng.uniform(15, 90, plants.shape[1])
    demand = rng.uniform(15, 55, (buses, 1)) * (1 + 0.3 * np.sin(2 * np.pi * (np.arange(hours) - 8) / hours))
    shapes = (price.size, hours), (buses, hours), (buses, hours)  # output, lost load and voltage angles

    def part(m: Any, x: Any, number: int) -> Any:
        return unpack(m, x, *shapes)[number]

    def imbalance(m: Any, x: Any) -> Any:
        output, lost, angles = unpack(m, x, *shapes)
        return m.dot(plants, output) + lost - m.dot(ends.T @ flows, angles) - demand

    limits = (
        lambda m, x: -x[: (price.size + buses) * hours],
        lambda m, x: part(m, x, 0) - 260,
        lambda m, x: m.abs(part(m, x, 0)[:, 1:] - part(m, x, 0)[:, :-1]) - 15,
        lambda m, x: m.abs(m.dot(flows, part(m, x, 2))) - 70,
    )
    return Model(
        lambda m, x: m.sum(m.dot(price, part(m, x, 0))) + 9000 * m.sum(part(m, x, 1)),
        np.zeros((price.size + 2 * buses) * hours),
        limits,
        (imbalance, lambda m, x: part(m, x, 2)[0]),
        convex=True,
    )


def lunar_descent(factor: float = 1) -> Model:
    """A landing on the least fuel, in newtons and metres, that stays inside a cone above the pad."""
    steps, mass = 6 + scaled(64, factor), 7000.0
    dt = 90 / steps
    weight = np.outer(np.ones(steps), [0, 0, 1.62 * mass])
    shapes = (steps + 1, 3), (steps + 1, 3), (steps, 3)  # position, velocity and thrust

    def of_path(formula: Any) -> Any:
        return lambda m, x: formula(m, *unpack(m, x, *shapes))

    limits = (
        lambda m, r, v, thrust: m.row_norms(thrust) - 2.5e4,
        lambda m, r, v, thrust: 0.5 * m.row_norms(r[:, :2]) - r[:, 2],
    )
    motion = (
        lambda m, r, v, thrust: v[1:] - v[:-1] - dt / mass * (thrust - weight),
        lambda m, r, v, thrust: r[1:] - r[:-1] - dt / 2 * (v[1:] + v[:-1]),
        lambda m, r, v, thrust: m.hstack([r[0], v[0]]) - np.array([-1200, 500, 2000, 40, 5, -35]),
        lambda m, r, v, thrust: m.hstack([r[steps], v[steps]]),
    )
    fuel = of_path(lambda m, r, v, thrust: dt / 3050 * m.sum(m.row_norms(thrust)))
    start = np.zeros(9 * steps + 6)
    return Model(fuel, start, tuple(map(of_path, limits)), tuple(map(of_path, motion)), convex=True)


def common_lyapunov(factor: float = 1, plants: int = 6) -> Model:
    """One quadratic Lyapunov function for several versions of a lightly damped plant: matrix inequalities."""
    rng, side = np.random.default_rng(0), scaled(12, factor**0.5)
    spin = rng.standard_normal((side, side))
    nominal = (spin - spin.T) / 2 - np.diag(np.linspace(0.1, 0.5, side))

    def decay(A: Array) -> Any:
        def largest(m: Any, x: Any) -> Any:
            half = m.dot(_symmetric(m, x, side), A)
            return m.lambda_max(half + half.T) + 1

        return largest

    versions = rng.normal(nominal, 0.01, (plants, side, side))
    limits = (*map(decay, versions), lambda m, x: m.lambda_max(-_symmetric(m, x, side)))
    diagonal = _identity(side)
    return Model(lambda m, x: m.dot(diagonal, x), diagonal, limits, convex=True)


def fair_rates(factor: float = 1, hops: int = 4) -> Model:
    """Proportionally fair rates for flows that share links of very different capacities."""
    rng, links = np.random.default_rng(0), scaled(450, factor)
    n = 4 * links
    used = rng.integers(links, size=hops * n), np.tile(np.arange(n), hops)
    routes = sparse.csr_array((np.ones(hops * n), used), shape=(links, n))
    capacity = rng.choice([10.0, 100.0, 1000.0, 10_000.0], links)
    loads = (lambda m, x: m.dot(routes, x) - capacity,)
    return Model(lambda m, x: -m.sum(m.log(x)), np.ones(n), loads, lower=0.0, convex=True)


def equaliser(factor: float = 1) -> Model:
    """The filter that best undoes an echo in its band, in the largest complex error, and stops the rest."""
    taps = scaled(96, factor**0.5)
    band = np.linspace(0, 0.4 * np.pi, 5 * taps)
    frequencies = np.append(band, np.linspace(0.46 * np.pi, np.pi, 7 * taps))
    target = np.zeros(frequencies.size, complex)
    target[: band.size] = np.exp(-1j * band * taps / 3) / (1 + 0.4 * np.exp(-3j * band))
    # The real and the imaginary part at each frequency are neighbouring rows.
    response = np.exp(-1j * np.arange(taps)[:, None] * frequencies).view(float).T

    def worst(m: Any, x: Any) -> Any:
        return m.max(m.row_norms(m.reshape(m.dot(response, x) - target.view(float), (frequencies.size, 2))))

    return Model(worst, np.zeros(taps), convex=True)


CONVEX_STUDIES = by_name(
    national_accounts,
    diagnosis,
    response_surface,
    kernel_machine,
    covering_ellipsoid,
    seasonal_trend,
    rebalancing,
    power_dispatch,
    lunar_descent,
    common_lyapunov,
    fair_rates,
    equaliser,
)
