"""Functions that are only called. The references are exact slopes, and HiGHS."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import lipopt as lo
from lipopt.interop.scipy._differences import Differences
from lipopt.interop.scipy._region import Region

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
A = RNG.standard_normal((60, 4))
B = A @ [1, -2, 0.5, 3] + RNG.laplace(size=60)
EYE = np.eye(60)
BEST = optimize.linprog(
    np.repeat([0, 1], [4, 120]),
    A_eq=np.hstack([A, EYE, -EYE]),
    b_eq=B,
    bounds=[(None, None)] * 4 + [(0, None)] * 120,
).fun


def loss(x):
    return np.abs(A @ x - B).sum()


def minimize(fun, x0, **keywords):
    return optimize.minimize(fun, x0, method=lo.scipy_method, options={"trace": False}, **keywords)


def differences(fun, x, lower=-np.inf, upper=np.inf):
    def values(point):
        assert (lower <= point).all() and (point <= upper).all()
        return np.atleast_1d(fun(point)).astype(float)

    x = np.array(x, dtype=float)
    region = Region(np.full(x.size, lower), np.full(x.size, upper), [], x)
    found = Differences(values, region, x, values(x))
    return found, found.jacobian(x, values(x))


def jitter(x):
    return math.sin(1e9 * (x @ np.sqrt([2, 3, 5, 7])))


@pytest.mark.parametrize("size", [1e-10, 1e-7, 1e-4])
def test_the_noise_is_measured(size):
    found, jacobian = differences(lambda x: np.exp(x).sum() + size * jitter(x), np.ones(4))
    assert size / 10 < found.noise.level[0] < 3 * size
    assert_allclose(jacobian, math.e, rtol=10 * size**0.5)


@pytest.mark.parametrize("x", [[0, 1], [1, 1], [1e-12, 0.5], [0.5, 1 - 1e-12]])
def test_slopes_at_bounds(x):
    assert_allclose(
        differences(lambda v: [np.exp(v).sum(), v[0] - v[1]], x, 0, 1)[1], [np.exp(x), [1, -1]], rtol=1e-5
    )


def test_slopes_at_the_edge_of_the_domain():
    assert_allclose(
        differences(lambda x: 3 * x[0] + x[1] if x[0] <= 1 else np.nan, [1, 2])[1], [[3, 1]], rtol=1e-6
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("level", [0, 1, 7.3])
def test_the_slopes_at_a_tie_are_a_subgradient(sign, level):
    """Forward differences give (1, 1, 1, 1) here, and central ones half of that."""
    weights = sign * differences(lambda x: sign * x.max(), np.full(4, level))[1]
    assert weights.min() > -1e-4 and weights.sum() == pytest.approx(1, abs=1e-3)


UNITS = np.array([1e-4, 1, 1e3, 1e5])


@pytest.mark.parametrize(
    ("fun", "x0", "tol"),
    [
        pytest.param(loss, np.zeros(4), 1e-6, id="plain"),
        pytest.param(loss, [1e-10, 1, 1e-10, 1], 1e-6, id="a start that stands for zero"),
        pytest.param(loss, np.full(4, 1e5), 1e-6, id="a far start"),
        pytest.param(lambda x: loss(x * UNITS), 1 / UNITS, 1e-6, id="odd units"),
        pytest.param(lambda x: loss(x * UNITS), np.zeros(4), 1e-6, id="odd units from zero"),
        pytest.param(lambda x: loss(x.astype(np.float32)), np.zeros(4), 1e-4, id="a float32 argument"),
        pytest.param(lambda x: np.float32(loss(x)), np.ones(4), 1e-4, id="a float32 value"),
        pytest.param(lambda x: round(loss(x), 5), np.ones(4), 1e-4, id="five decimals"),
        pytest.param(lambda x: loss(x) + 1e-6 * jitter(x), np.zeros(4), 1e-4, id="noise"),
    ],
)
def test_a_fit_ends_with_a_true_verdict(fun, x0, tol):
    result = minimize(fun, x0)
    assert result.success and result.fun == pytest.approx(BEST, rel=tol)


@pytest.mark.parametrize("x0", [np.zeros(4), np.ones(4)])
def test_a_weak_variable_is_not_lost_in_the_noise(x0):
    result = minimize(lambda x: np.float32(loss(x.astype(np.float32) * [1e-3, 1, 1e3, 1])), x0)
    assert result.fun == pytest.approx(BEST, rel=1e-4)


def test_a_curved_valley_in_single_precision():
    result = minimize(lambda x: 1 + optimize.rosen(x.astype(np.float32)), [-1.2, 1])
    assert result.success and result.fun == pytest.approx(1, abs=1e-4)


def test_a_constraint_with_kinks():
    """The projection onto a 1-norm ball shrinks each entry by the same amount."""
    ball = {"type": "ineq", "fun": lambda x: 2 - np.abs(x).sum()}
    result = minimize(lambda x: np.sum((x - [3, -2, 0.5, -0.2]) ** 2), np.zeros(4), constraints=ball)
    assert result.success
    assert_allclose(result.x, [1.5, -0.5, 0, 0], atol=2e-3)


def test_depots_that_start_at_one_place_part():
    towns = np.array([0, 1, 10, 11, 20, 21])
    result = minimize(lambda x: np.abs(towns[:, None] - x).min(axis=1).sum(), [10.5] * 3)
    assert result.success and result.fun == pytest.approx(3, abs=1e-5)


@pytest.mark.parametrize(("rows", "trace"), [(60, True), (60, False), (20_000, False)])
def test_a_count_is_no_success(rows, trace):
    data = np.random.default_rng(1).standard_normal((rows, 3)) + [0.5, 0, -0.2]
    result = optimize.minimize(
        lambda w: np.mean(data @ w < 1),
        np.ones(3),
        method=lo.scipy_method,
        bounds=[(-2, 2)] * 3,
        options={"trace": trace},
    )
    assert not result.success


def test_a_smooth_function_takes_about_as_many_calls_as_under_slsqp():
    result = minimize(lambda x: 1 + optimize.rosen(x), np.zeros(10))
    peer = optimize.minimize(lambda x: 1 + optimize.rosen(x), np.zeros(10), method="SLSQP")
    assert result.success and result.fun <= peer.fun and result.nfev < 3 * peer.nfev


@pytest.mark.parametrize("width", [1, 700, 4e5])
@pytest.mark.parametrize("seed", range(3))
def test_an_exact_distance_is_not_taken_for_noise_where_variables_end_at_zero(width, seed):
    """Points are drawn towards places outside a square, and end on its sides."""
    corners = width * np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
    edges = np.roll(corners, -1, axis=0) - corners
    aims = np.random.default_rng(seed).uniform(0.1, 0.9, (4, 2)) - [[1, 0], [0, 1], [1, 0], [1, 1]]

    def depths(z):
        offsets = width * z.reshape(-1, 1, 2) - corners
        shares = np.clip((offsets * edges).sum(axis=2, keepdims=True) / width**2, 0, 1)
        return np.linalg.norm(corners + shares * edges - width * z.reshape(-1, 1, 2), axis=2).min(axis=1)

    result = minimize(
        lambda z: np.sum((z - aims.ravel()) ** 2),
        np.full(8, 0.4),
        bounds=[(0, 1)] * 8,
        constraints={"type": "ineq", "fun": depths},
    )
    assert result.success and result.fun == pytest.approx(np.sum(np.minimum(aims, 0) ** 2), rel=1e-6)


@pytest.mark.parametrize("cast", [np.float32, np.float64])
def test_a_jac_in_single_precision_sets_the_accuracy(cast):
    rows, target = np.float32(A), np.float32(B)

    def squares(x):
        residual = rows @ np.float32(x) - target
        return float(residual @ residual), cast(2 * rows.T @ residual)

    result = minimize(squares, np.zeros(4), jac=True)
    assert result.success and result.fun == pytest.approx(np.linalg.lstsq(A, B, rcond=None)[1][0], rel=1e-5)
