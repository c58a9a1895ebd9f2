"""`interp` keeps the digits of a table's small entries, with its kinks and its proofs of convexity."""

import numpy as np
import pytest

import lipopt as lo

KNOTS = np.linspace(-12, 12, 49)
TABLES = {
    "decay": np.exp(-3 * KNOTS),
    "growth": np.exp(3 * KNOTS),
    "bell": np.exp(-(KNOTS**2)),
    "trough": -np.exp(-(KNOTS**2)),
    "two bells": np.exp(-4 * (KNOTS - 6) ** 2) + 1e5 * np.exp(-4 * (KNOTS + 5) ** 2),
    "valley": np.cosh(3 * KNOTS),
    "odd power": KNOTS**15,
    "spikes": np.where(np.arange(49) % 4 == 2, 1.0, 1e-30),
    "damped wave": np.exp(-2 * KNOTS) * np.cos(2 * KNOTS),
}


@pytest.mark.parametrize("name", TABLES)
def test_values_and_slopes_keep_their_digits(name):
    heights = TABLES[name]
    at = np.r_[-15, KNOTS[:-1] + 0.2, 15]
    x = lo.Variable(at.size, value=at)
    line = lo.interp(x, KNOTS, heights)
    expected = np.interp(at, KNOTS, heights)
    np.testing.assert_allclose(line.value, expected, rtol=1e-8)
    compiled = [lo.compile(entry)(at) for entry in line[1:-1:3]]
    np.testing.assert_allclose([value for value, _ in compiled], expected[1:-1:3], rtol=1e-8)
    slopes = lo.sum(line).subgradient(x)[1:-1]
    sizes = np.maximum(np.abs(heights[1:]), np.abs(heights[:-1]))
    assert (np.abs(slopes - np.diff(heights) / 0.5) <= 1e-8 * sizes).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_decaying_table_is_proved_convex(sign):
    knots = np.arange(40.0)
    x = lo.Variable(bounds=(0, 39), value=1)
    cost = sign * lo.interp(x, knots, sign * np.exp(-knots)) + 1e-3 * x
    result = lo.Problem(lo.Minimize(cost)).solve()
    assert result.optimality == "global"
    assert result.fun == pytest.approx((np.exp(-knots) + 1e-3 * knots).min(), rel=1e-7)


@pytest.mark.parametrize("start", [-1.3, 0, 0.8])
def test_the_peak_of_a_bell_is_a_kink(start):
    x = lo.Variable(value=start)
    line = lo.interp(x, KNOTS, TABLES["bell"])
    result = lo.Problem(lo.Maximize(line)).solve()
    assert result.status == "stationary"
    assert result.fun == pytest.approx(1, abs=1e-8)
    x.value = 0
    slope = 2 * (1 - np.exp(-0.25))
    assert np.sort(line.subdifferential(x).vertices.ravel()) == pytest.approx([-slope, slope])


def test_a_concave_table_with_small_ends_is_proved_concave():
    knots = np.linspace(0, np.pi, 21)
    x = lo.Variable(bounds=(0, np.pi), value=0.3)
    result = lo.Problem(lo.Maximize(lo.interp(x, knots, np.sin(knots) + 1e-20))).solve()
    assert (result.optimality, result.fun) == ("global", pytest.approx(1))
