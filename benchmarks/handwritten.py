"""Value-and-subgradient code as a careful NumPy user would write it: no work is done twice."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import hilbert

import lipopt as lo
from benchmarks.model import Array
from lipopt import problems

Oracle = Callable[[Array], tuple[float, Array]]
Pair = tuple[lo.Expression, Oracle]

SHORT_SIDE = 50  # of the dense matrices whose long side is n
LARGEST_SQUARE = 5000  # 200 MB


def _chained(by_first: Array, by_second: Array) -> Array:
    gradient = np.empty(by_first.size + 1)
    gradient[:-1], gradient[-1] = by_first, 0.0
    gradient[1:] += by_second
    return gradient


def chained_lq(x: Array) -> tuple[float, Array]:
    squares = x * x
    r = squares[:-1] + squares[1:] - 1
    outside = (r > 0).astype(float)
    slope = 2 * outside
    return r @ outside - 2 * x.sum() + x[0] + x[-1], _chained(slope * x[:-1] - 1, slope * x[1:] - 1)


def chained_cb3_1(x: Array) -> tuple[float, Array]:
    squares, shifted = x * x, x - 2
    distances = shifted * shifted
    first = squares[:-1] * squares[:-1] + squares[1:]
    second, third = distances[:-1] + distances[1:], 2 * np.exp(x[1:] - x[:-1])
    top = np.maximum(np.maximum(first, second), third)
    is_first, is_second = first == top, second == top
    return top.sum(), _chained(
        np.where(is_first, 4 * squares[:-1] * x[:-1], np.where(is_second, 2 * shifted[:-1], -third)),
        np.where(is_first, 2 * x[1:], np.where(is_second, 2 * shifted[1:], third)),
    )


def chained_mifflin2(x: Array) -> tuple[float, Array]:
    squares = x * x
    r = squares[:-1] + squares[1:] - 1
    slope = 4 + np.copysign(3.5, r)
    return slope @ r / 2 - x[:-1].sum(), _chained(slope * x[:-1] - 1, slope * x[1:])


def chained_crescent2(x: Array) -> tuple[float, Array]:
    a, shifted = x[:-1], x[1:] - 1
    excess = a * a + shifted * shifted - 1
    slope = np.copysign(2.0, excess)
    return slope @ excess / 2 + x[1:].sum(), _chained(slope * a, slope * shifted + 1)


def _standard(oracle: Oracle) -> Callable[[int], Pair]:
    return lambda n: (problems.get(oracle.__name__, n).objective.expr, oracle)


def _mxhilb(n: int) -> Pair:
    matrix = hilbert(n)

    def oracle(x: Array) -> tuple[float, Array]:
        r = matrix @ x
        worst = np.abs(r).argmax()
        return abs(r[worst]), np.sign(r[worst]) * matrix[worst]

    return problems.get("mxhilb", n).objective.expr, oracle


def _dense_l1(rows: int, columns: int) -> Pair:
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((rows, columns)), rng.standard_normal(rows)

    def oracle(x: Array) -> tuple[float, Array]:
        r = A @ x - b
        signs = np.sign(r)
        return signs @ r, signs @ A

    return lo.norm1(A @ lo.Variable(columns) - b), oracle


SQUARE: dict[str, Callable[[int], Pair]] = {"mxhilb": _mxhilb, "square_l1": lambda n: _dense_l1(n, n)}
PAIRS: dict[str, Callable[[int], Pair]] = {
    **{f.__name__: _standard(f) for f in (chained_lq, chained_cb3_1, chained_mifflin2, chained_crescent2)},
    "tall_l1": lambda n: _dense_l1(n, SHORT_SIDE),
    "wide_l1": lambda n: _dense_l1(SHORT_SIDE, n),
    **SQUARE,
}
