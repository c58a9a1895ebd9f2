"""Starts and answers at which slopes vanish or are infinite, or at which there is nothing to gain."""

import numpy as np
import pytest

import lipopt as lo

PRICES = np.array([10, 20, 30])


def solved(cost, constraints=()):
    return lo.Problem(lo.Minimize(cost), constraints).solve()


def test_a_constant_objective_asks_for_a_feasible_point():
    x = lo.Variable(2)
    assert solved(0, [x[0] + x[1] == 1, abs(x[0]) == 2]).success
    assert (x.value.sum(), abs(x.value[0])) == pytest.approx((1, 2))


def test_equalities_that_agree_to_their_rounding():
    x = lo.Variable(3)
    result = solved(lo.norm1(x), [x == 0.33333333, lo.sum(x) == 1])
    assert result.success and result.fun == pytest.approx(1)
    assert solved(lo.norm1(x), [x == 0.333, lo.sum(x) == 1]).status == "infeasible"


def test_the_box_of_least_area_from_no_start():
    side = lo.Variable(3, nonneg=True)
    result = solved(side @ side[[1, 2, 0]], [lo.prod(side) >= 8])
    assert result.success and side.value == pytest.approx(2, abs=1e-4) and result.fun == pytest.approx(12)


@pytest.mark.parametrize("edge", [lambda x: x[1:], lambda x: -x[1:], lo.diff], ids=["lower", "upper", "row"])
@pytest.mark.parametrize("fenced", [True, False])
def test_an_infinite_slope_at_the_edge_of_a_domain_is_followed(edge, fenced):
    inside = edge(lo.Variable(4, value=0))
    result = solved(PRICES @ inside - lo.sum(lo.sqrt(inside)), [inside >= 0] * fenced)
    assert result.optimality == "global" and result.fun == pytest.approx(-(1 / PRICES).sum() / 4)


def test_such_a_slope_in_a_constraint():
    x = lo.Variable(3, value=0)
    result = solved(PRICES @ x, [lo.sum(lo.sqrt(x)) >= 1, x >= 0])
    assert result.success and result.fun == pytest.approx(1 / (1 / PRICES).sum())


@pytest.mark.parametrize("least", [20, 30, 50])
def test_a_far_feasible_point_is_neither_infeasible_nor_unbounded(least):
    x, z = lo.Variable(), lo.Variable()
    result = solved(z, [lo.exp(x) <= z, x >= least])
    assert result.status in ("stationary", "stalled") and result.fun == pytest.approx(np.exp(least), rel=1e-6)


def test_an_infimum_that_is_not_attained_is_not_unbounded():
    result = solved(1 / lo.Variable(nonneg=True))
    assert result.status == "stalled" and "no minimum" in result.message


def test_a_limit_met_to_rounding_in_a_long_running_sum_holds():
    prices = np.where(np.arange(2400) % 24 < 12, 1.0, 2.0)
    charge = lo.Variable(prices.size, bounds=(-0.7, 0.7))
    level = lo.cumsum(charge)
    result = solved(prices @ charge, [level >= 0, level <= 3.3])
    assert result.optimality == "global" and result.fun == pytest.approx(-330) and result.nit <= 2
