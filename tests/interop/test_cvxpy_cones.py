"""Cones and the edges of domains, from unset values. Each answer is planted or known in closed form."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lipopt as lo
from benchmarks.suites.conic import measure, problems
from lipopt.interop.cvxpy import _cones

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy")


def solved(objective, *constraints):
    problem = cp.Problem(objective, list(constraints))
    problem.solve(method="lipopt", time_limit=60)
    assert problem.status == cp.OPTIMAL
    return problem


def holds(constraints):
    return np.all([np.ravel(each.violation()) == 0 for each in constraints], axis=0)


def test_the_planes_give_the_exponential_cone_exactly():
    random = np.random.default_rng(0)
    ratio, y = random.uniform(-25, 25, 500), 10 ** random.uniform(-6, 6, 500)
    slack = random.choice([-1e-9, 1e-9, -0.9, 9], 500)
    x, y, z = (lo.Variable(500, value=each) for each in (ratio * y, y, y * np.exp(ratio) * (1 + slack)))
    assert list(holds(_cones.exponential(x, y, z))) == list(slack > 0)
    x, y, z = (lo.Variable(4, value=each) for each in ([-1, 1e-9, 0, -1], 0, [0, 5, 0, -1e-9]))
    assert list(holds(_cones.exponential(x, y, z))) == [True, False, True, False]


def test_the_planes_give_a_weighted_mean_exactly():
    random = np.random.default_rng(0)
    (x, y), a = 10 ** random.uniform(-6, 6, (2, 500)), random.uniform(0.02, 0.98, 500)
    slack = random.choice([-1e-9, 1e-9, -9, 0.9], 500)
    mean, x, y = (lo.Variable(500, value=each) for each in (x**a * y ** (1 - a) * (1 - slack), x, y))
    assert list(holds(_cones._mean(mean, x, y, a))) == list(slack > 0)


@pytest.mark.parametrize("ratio", [-4, -0.5, 0, 0.7, 4])
def test_the_nearest_point_of_an_exponential_cone(ratio):
    point, dual = np.array([ratio, 1, np.exp(ratio)]), np.array([-1, ratio - 1, np.exp(-ratio)])
    x = cp.Variable(3)
    problem = solved(cp.Minimize(cp.sum_squares(x - point + dual) / 2), cone := cp.ExpCone(x[0], x[1], x[2]))
    assert_allclose([x.value, np.ravel(cone.dual_value)], [point, dual], rtol=1e-3, atol=1e-3)
    assert problem.solver_stats.extra_stats.optimality == "global"


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("weights", [[0.2, 0.8], [0.5, 0.5], [1 / np.pi, 1 - 1 / np.pi], [0.1, 0.3, 0.6]])
def test_the_nearest_point_of_a_power_cone(weights, sign):
    bases = np.arange(1.0, len(weights) + 1)
    mean = np.prod(bases**weights)
    point, dual = np.append(bases, sign * mean), np.append(weights / bases * mean, -sign)
    x = cp.Variable(point.size)
    cone = cp.PowCone3D(*x, weights[0]) if x.size == 3 else cp.PowConeND(x[:-1], x[-1], np.array(weights))
    problem = solved(cp.Minimize(cp.sum_squares(x - point + dual) / 2), cone)
    assert_allclose([x.value, np.hstack(cone.dual_value)], [point, dual], atol=1e-3)
    assert problem.solver_stats.extra_stats.optimality == "global"


@pytest.mark.parametrize(
    ("cone", "slope"), [(cp.ExpCone, [-1, 0, 1]), (lambda *x: cp.PowCone3D(*x, 0.3), [0.5, 1, -1])]
)
def test_an_answer_at_the_apex(cone, slope):
    x = cp.Variable(3)
    problem = solved(cp.Minimize(slope @ x + 1), inside := cone(*x), x[1] <= 1)
    assert problem.value == pytest.approx(1)
    assert_allclose(np.ravel(inside.dual_value), slope, atol=1e-6)


def test_a_power_cone_of_many_terms():
    x, z = cp.Variable(100), cp.Variable()
    assert solved(cp.Maximize(z), cp.PowConeND(x, z, np.full(100, 0.01)), x <= 3).value == pytest.approx(3)


@pytest.mark.parametrize(
    "mean", [cp.geo_mean, cp.harmonic_mean, lambda x: cp.pnorm(x, 0.5) / 9, lambda x: cp.sum(cp.sqrt(x)) / 3]
)
def test_means_whose_slope_is_infinite_at_zero(mean):
    x = cp.Variable(3)
    assert solved(cp.Maximize(mean(x)), cp.sum(x) <= 3).value == pytest.approx(1)
    x.value = None
    assert solved(cp.Minimize(cp.sum(x)), mean(x) >= 1, x >= 0).value == pytest.approx(3)
    x.value = None
    assert solved(cp.Minimize(cp.norm1(x - [-2, 1, 4])), mean(x) >= 0).value == pytest.approx(2)


@pytest.mark.parametrize("size", [1, 3])
def test_duals_of_cones_with_constant_or_single_arguments(size):
    t, X = cp.Variable(), cp.Variable((size, size))
    cones = [cp.SOC(t, cp.Constant(np.ones(size))), X >> np.eye(size), cp.SOC(cp.Constant(9.0), X[0])]
    problem = solved(cp.Minimize(t + cp.trace(X)), *cones)
    assert problem.value == pytest.approx(size**0.5 + size)
    assert_allclose(np.hstack(cones[0].dual_value), [1, *-np.ones(size) / size**0.5], atol=1e-6)
    assert_allclose(cones[1].dual_value, np.eye(size), atol=1e-6)


@pytest.mark.parametrize("name", problems())
def test_cvxpys_standard_problems(name):
    (row,) = measure(name, 60.0)
    assert row["right"], row
