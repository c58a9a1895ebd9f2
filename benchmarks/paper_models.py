"""The paper's 20 problems as the peers see them. lipopt itself solves `lipopt.problems`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import hilbert

from benchmarks.model import Formula, Model
from lipopt import problems

CONVEX = (
    "maxq",
    "mxhilb",
    "chained_lq",
    "chained_cb3_1",
    "chained_cb3_2",
    "chained_mifflin2",
    "test29_2",
    "test29_5",
)
PERTURBATION = 0.1  # the most that an entry of a perturbed start moves, as a share of itself


def _sum_of_max(pieces: Callable[..., list[Any]]) -> Formula:
    return lambda m, x: m.sum(m.maximum(*pieces(m, x[:-1], x[1:])))


def _max_of_sums(pieces: Callable[..., list[Any]]) -> Formula:
    return lambda m, x: m.maximum(*map(m.sum, pieces(m, x[:-1], x[1:])))


def _cb3(m: Any, a: Any, b: Any) -> list[Any]:
    return [a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * m.exp(b - a)]


def _crescent(m: Any, a: Any, b: Any) -> list[Any]:
    q = a**2 + (b - 1) ** 2
    return [q + b - 1, -q + b + 1]


def _brown2(m: Any, x: Any) -> Any:
    size = m.abs(x)
    return m.sum(m.power(size[:-1], x[1:] ** 2 + 1) + m.power(size[1:], x[:-1] ** 2 + 1))


def _mifflin2(m: Any, x: Any) -> Any:
    # 2r + 1.75|r|, written so that CVXPY can see that it is convex.
    r = x[:-1] ** 2 + x[1:] ** 2 - 1
    return m.sum(-x[:-1] + 0.25 * r + 3.5 * m.maximum(r, 0))


def _test29_11(m: Any, x: Any) -> Any:
    a, b = x[:-1], x[1:]
    return m.norm1(a + 5 * b**2 - _cube(m, b) - 2 * b - 13) + m.norm1(a + b**2 + _cube(m, b) - 14 * b - 29)


def _cube(m: Any, z: Any) -> Any:
    """CVXPY's z**3 would confine z to be nonnegative."""
    return m.multiply(z, z**2)


def _test29_13(m: Any, x: Any) -> Any:
    entries = [x[j : x.shape[0] - 3 + j : 2] for j in range(4)]
    total = 0
    for term, residual in enumerate([-14.4, -6.8, -4.2, -3.2], 1):
        for h in (1, 2, 3):
            a, b, c, d = (m.signed_power(entry, j / (h * term)) for j, entry in enumerate(entries, 1))
            residual = residual + h**2 / term * a * b * c * d
        total = total + m.norm1(residual)
    return total


def _test29_17(m: Any, x: Any) -> Any:
    block = np.arange(x.shape[0]) // 5
    blocks = sparse.csc_matrix(sparse.kron(sparse.eye(x.shape[0] // 5), np.ones((5, 5))))
    return m.norm_inf(5 - m.multiply(block + 1.0, 1 - m.cos(x)) - m.sin(x) - m.dot(blocks, m.cos(x)))


def _before(m: Any, x: Any) -> Any:
    return m.hstack([np.zeros(1), x[:-1]])


def _after(m: Any, x: Any, last: float = 0.0) -> Any:
    return m.hstack([x[1:], np.full(1, last)])


def _test29_22(m: Any, x: Any) -> Any:
    h = 1 / (x.shape[0] + 1)
    shifted = x + (h * np.arange(1, x.shape[0] + 1) + 1)
    return m.norm_inf(2 * x + h**2 / 2 * _cube(m, shifted) - _before(m, x) - _after(m, x))


def _test29_24(m: Any, x: Any) -> Any:
    return m.norm_inf(2 * x + 10 / (x.shape[0] + 1) ** 2 * m.sinh(10 * x) - _before(m, x) - _after(m, x, 1.0))


FORMULAS: dict[str, Formula] = {
    "maxq": lambda m, x: m.max(x**2),
    "mxhilb": lambda m, x: m.norm_inf(m.dot(hilbert(x.shape[0]), x)),
    "chained_lq": _sum_of_max(lambda m, a, b: [-a - b, -a - b + a**2 + b**2 - 1]),
    "chained_cb3_1": _sum_of_max(_cb3),
    "chained_cb3_2": _max_of_sums(_cb3),
    "active_faces": lambda m, x: m.max(m.log1p(m.abs(m.hstack([x, m.sum(x)])))),
    "brown2": _brown2,
    "chained_mifflin2": _mifflin2,
    "chained_crescent1": _max_of_sums(_crescent),
    "chained_crescent2": _sum_of_max(_crescent),
    "test29_2": lambda m, x: m.norm_inf(x),
    "test29_5": lambda m, x: m.norm1(m.dot(hilbert(x.shape[0]), x)),
    "test29_6": lambda m, x: m.norm_inf(3 * x - 2 * x**2 + 1 - _before(m, x) - _after(m, x)),
    "test29_11": _test29_11,
    "test29_13": _test29_13,
    "test29_17": _test29_17,
    "test29_19": lambda m, x: m.max((3 * x - 2 * x**2 - _before(m, x) - 2 * _after(m, x) + 1) ** 2),
    "test29_20": lambda m, x: m.norm_inf(0.5 * x**2 - 3 * x - 1 + _before(m, x) + 2 * _after(m, x)),
    "test29_22": _test29_22,
    "test29_24": _test29_24,
}


def paper_model(name: str, n: int, seed: int | None = None) -> Model:
    """One of the problems, from its standard start, or from a perturbed one if there is a `seed`."""
    standard = problems.get(name, n)
    moves = 0.0 if seed is None else np.random.default_rng(seed).uniform(-PERTURBATION, PERTURBATION, n)
    return Model(
        FORMULAS[name],
        standard.x0 * (1 + moves),
        convex=name in CONVEX,
        f_best=standard.f_best,
        native=partial(problems.get, name, n),
    )
