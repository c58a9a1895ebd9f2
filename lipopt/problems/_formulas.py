"""The objectives and their starts. In chained sums, a and b are the entries x[i] and x[i + 1]."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import hilbert

import lipopt as lo
from lipopt import Expression
from lipopt._matrices import Array


class Formula(NamedTuple):
    objective: Callable[[Expression], Expression]
    start: Callable[[Array], Array | float]  # from the indices 1..n
    multiple: int = 1  # what n must be a multiple of
    least: int = 2


def _chained(rule: Callable[[Expression, Expression], Expression]) -> Callable[[Expression], Expression]:
    return lambda x: rule(x[:-1], x[1:])


def _neighbours(x: Expression, last: float = 0.0) -> tuple[Expression, Expression]:
    return lo.hstack([0.0, x[:-1]]), lo.hstack([x[1:], last])


def _cb3(a: Expression, b: Expression) -> list[Expression]:
    return [a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * lo.exp(b - a)]


def _crescent(a: Expression, b: Expression) -> list[Expression]:
    q = a**2 + (b - 1) ** 2
    return [q + b - 1, -q + b + 1]


def _mifflin2(a: Expression, b: Expression) -> Expression:
    r = a**2 + b**2 - 1
    return lo.sum(-a + 2 * r + 1.75 * abs(r))


def _active_faces(x: Expression) -> Expression:
    return lo.maximum(lo.max(lo.log1p(abs(x))), lo.log1p(abs(lo.sum(x))))


def _test29_6(x: Expression) -> Expression:
    before, after = _neighbours(x)
    return lo.norm_inf((3 - 2 * x) * x + 1 - before - after)


def _test29_11(a: Expression, b: Expression) -> Expression:
    return lo.sum(abs(a + b * ((5 - b) * b - 2) - 13) + abs(a + b * ((1 + b) * b - 14) - 29))


def _test29_13(x: Expression) -> Expression:
    windows = x[np.arange(0, x.size - 3, 2)[:, None] + np.arange(4)]
    term, power, entry = np.ogrid[1:5, 1:4, 1:5]
    products = lo.prod(lo.signed_power(windows[:, None, None, :], entry / (power * term)), axis=-1)
    return lo.norm1(
        np.array([-14.4, -6.8, -4.2, -3.2]) + lo.sum((power**2 / term)[..., 0] * products, axis=-1)
    )


def _test29_17(x: Expression) -> Expression:
    blocks = x.reshape(-1, 5)
    cosines, number = lo.cos(blocks), np.arange(1, len(blocks) + 1)[:, None]
    return lo.norm_inf(5 - number * (1 - cosines) - lo.sin(blocks) - cosines.sum(axis=1, keepdims=True))


def _test29_19(x: Expression) -> Expression:
    before, after = _neighbours(x)
    return lo.max(((3 - 2 * x) * x - before - 2 * after + 1) ** 2)


def _test29_20(x: Expression) -> Expression:
    before, after = _neighbours(x)
    return lo.norm_inf((0.5 * x - 3) * x - 1 + before + 2 * after)


def _test29_22(x: Expression) -> Expression:
    before, after = _neighbours(x)
    h = 1 / (x.size + 1)
    return lo.norm_inf(2 * x + h**2 / 2 * (x + h * np.arange(1, x.size + 1) + 1) ** 3 - before - after)


def _test29_24(x: Expression) -> Expression:
    before, after = _neighbours(x, last=1.0)
    return lo.norm_inf(2 * x + 10 / (x.size + 1) ** 2 * lo.sinh(10 * x) - before - after)


def _alternating(odd: float, even: float) -> Callable[[Array], Array]:
    return lambda i: np.where(i % 2, odd, even)


CLASS_I = {
    "maxq": Formula(lambda x: lo.max(x**2), lambda i: np.where(i <= i.size / 2, i, -i)),
    "mxhilb": Formula(lambda x: lo.norm_inf(hilbert(x.size) @ x), lambda i: 1),
    "chained_lq": Formula(
        _chained(lambda a, b: lo.sum(lo.maximum(-a - b, -a - b + a**2 + b**2 - 1))), lambda i: -0.5
    ),
    "chained_cb3_1": Formula(_chained(lambda a, b: lo.sum(lo.maximum(*_cb3(a, b)))), lambda i: 2),
    "chained_cb3_2": Formula(_chained(lambda a, b: lo.maximum(*map(lo.sum, _cb3(a, b)))), lambda i: 2),
    "active_faces": Formula(_active_faces, lambda i: 1),
    "brown2": Formula(
        _chained(lambda a, b: lo.sum(abs(a) ** (b**2 + 1) + abs(b) ** (a**2 + 1))), _alternating(-1, 1)
    ),
    "chained_mifflin2": Formula(_chained(_mifflin2), lambda i: -1),
    "chained_crescent1": Formula(
        _chained(lambda a, b: lo.maximum(*map(lo.sum, _crescent(a, b)))), _alternating(-1.5, 2)
    ),
    "chained_crescent2": Formula(
        _chained(lambda a, b: lo.sum(lo.maximum(*_crescent(a, b)))), _alternating(-1.5, 2)
    ),
}

CLASS_II = {
    "test29_2": Formula(lo.norm_inf, lambda i: np.where(i <= i.size / 2, i, 1 - i) / i.size),
    "test29_5": Formula(lambda x: lo.norm1(hilbert(x.size) @ x), lambda i: 1),
    "test29_6": Formula(_test29_6, lambda i: -1),
    "test29_11": Formula(_chained(_test29_11), lambda i: np.where(i < i.size, 0.5, -2)),
    "test29_13": Formula(
        _test29_13, lambda i: np.resize([-0.8, 1.2, -1.2, 0.8], i.size), multiple=2, least=4
    ),
    "test29_17": Formula(_test29_17, lambda i: 1 / i.size, multiple=5, least=5),
    "test29_19": Formula(_test29_19, lambda i: -1),
    "test29_20": Formula(_test29_20, lambda i: -1),
    "test29_22": Formula(_test29_22, lambda i: i / i.size * (i / i.size - 1)),
    "test29_24": Formula(_test29_24, lambda i: 1),
}
