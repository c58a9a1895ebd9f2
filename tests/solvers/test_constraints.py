"""Constraints, their multipliers and infeasibility, judged by CVXPY and by hand."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lipopt as lo

RANDOM = np.random.default_rng(4)
A, B, C = RANDOM.standard_normal((3, 5)), RANDOM.standard_normal(3), 3 * RANDOM.standard_normal(5)

CONSTRAINTS = {
    "linear <=": lambda m, x: [A @ x <= B - 2],
    "linear >=": lambda m, x: [A @ x >= B + 2],
    "linear ==": lambda m, x: [A @ x == B],
    "reversed ==": lambda m, x: [x[0] + 1 == 2 * x[1]],
    "bounds": lambda m, x: [x >= -0.5, x <= 1],
    "ball": lambda m, x: [m.norm2(x - 1) <= 1],
    "quadratic": lambda m, x: [m.sum_squares(x) <= 0.5],
    "kinked": lambda m, x: [m.norm1(x) <= 1.5],
    "concave >=": lambda m, x: [m.min(x) >= 0.25],
    "vector": lambda m, x: [m.abs(A @ x - B) <= 0.1],
    "mixed": lambda m, x: [m.sum(x) == 1, m.norm_inf(x) <= 0.8, m.exp(x[:2]) <= 1.5],
}


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("sense", ["Minimize", "Maximize"])
@pytest.mark.parametrize("start", [None, 5.0])
def test_points_and_multipliers_match_cvxpy(name, sense, start):
    def build(m):
        x = m.Variable(5)
        cost = m.sum_squares(x - C) + 0.3 * m.abs(x[0] + x[1] + x[4] - 20)
        return x, m.Problem(
            getattr(m, sense)(cost if sense == "Minimize" else -cost), CONSTRAINTS[name](m, x)
        )

    (x, ours), (y, theirs) = build(lo), build(cp)
    x.value = start and np.full(5, start)
    result = ours.solve()
    theirs.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    assert result.success and result.violation < 1e-8
    assert result.fun == pytest.approx(theirs.value, rel=1e-7)
    assert_allclose(x.value, y.value, atol=1e-4)
    for mine, other in zip(ours.constraints, theirs.constraints):
        assert_allclose(mine.dual_value, other.dual_value, rtol=1e-3, atol=1e-3)
        assert np.max(mine.violation()) < 1e-8


@pytest.mark.parametrize("sign", [1, -1])
def test_nonlinear_equality_has_a_signed_multiplier(sign):
    x = lo.Variable(2, value=[1, 0.5])
    circle = sign * (x @ x) == sign * 2
    assert lo.Problem(lo.Minimize(lo.sum(x)), [circle]).solve().success
    assert_allclose(x.value, [-1, -1], atol=1e-6)
    assert circle.dual_value == pytest.approx(sign / 2, abs=1e-6)


@pytest.mark.parametrize("as_constraints", [False, True])
def test_no_trial_point_leaves_the_bounds(as_constraints):
    seen = []

    def fun(z):
        seen.append(z.copy())
        return abs(z - [-3, 0.5, 4]).sum(), np.sign(z - [-3, 0.5, 4])

    x = lo.Variable(3, value=[0.9, 0.9, 0.1], bounds=None if as_constraints else (0, 1))
    constraints = [x >= 0, x <= 1] * as_constraints + [lo.norm2(x) <= 1.5]
    result = lo.Problem(lo.Minimize(lo.function(fun, x)), constraints).solve(starts=3)
    assert result.success and np.min(seen) >= 0 and np.max(seen) <= 1
    assert_allclose(x.value, [0, 0.5, 1], atol=1e-6)


def test_inconsistent_linear_constraints_are_not_called_local():
    x = lo.Variable(2, name="x")
    constraints = [x[0] <= 10, x[0] + x[1] >= 3, x[0] + x[1] <= 1]
    result = lo.Problem(lo.Minimize(lo.norm1(x)), constraints).solve()
    assert result.status == "infeasible" and result.violation >= 1
    assert "x[0] + x[1]" in result.message and "local" not in result.message
    assert all(constraint.dual_value is None for constraint in constraints)


@pytest.mark.parametrize("start", [0.0, 3.0, -1e6])
def test_inconsistent_nonlinear_constraints_are_called_local(start):
    x = lo.Variable(2, name="x", value=[start, start])
    result = lo.Problem(lo.Minimize(x[0]), [lo.norm1(x) <= 5, x**2 <= [1, -2]]).solve()
    assert result.status == "infeasible" and result.violation == pytest.approx(2, abs=1e-4)
    assert "`x**2 <= [1, -2]` at entry 1" in result.message and "local" in result.message


@pytest.mark.parametrize("method", ["nqsn", "steepest"])
def test_the_papers_methods_refuse_constraints(method):
    bounded, free = lo.Variable(nonneg=True), lo.Variable()
    for problem in (lo.Problem(lo.Minimize(bounded)), lo.Problem(lo.Minimize(free), [abs(free) <= 1])):
        with pytest.raises(lo.OptionError, match='method="auto"'):
            problem.solve(method=method)


def test_redundant_and_degenerate_constraints():
    x = lo.Variable(3)
    twice = lo.sum(x) == 3
    constraints = [twice, twice, 2 * lo.sum(x) == 6, x <= 1, lo.max(x) <= 1, 0 * x[0] <= 0]
    result = lo.Problem(lo.Minimize(lo.norm1(x - [5, 0, -1])), constraints).solve()
    assert result.success
    assert_allclose(x.value, 1, atol=1e-8)


@pytest.mark.parametrize("side", [1, -1])
def test_a_start_on_a_kinked_constraint_tries_both_sides(side):
    x, y = lo.Variable(value=0), lo.Variable(value=0)
    result = lo.Problem(lo.Minimize((x - 0.2 * side) ** 2 + y**2), [abs(x - y) >= 1]).solve()
    assert result.success and result.fun == pytest.approx(0.32)


def completion(m):
    random, X = np.random.default_rng(0), m.Variable((8, 8))
    truth, known = np.outer(*random.standard_normal((2, 8))), random.random((8, 8)) < 0.6
    return (cp.normNuc if m is cp else lo.norm_nuc)(X), [X[known] == truth[known]]


def eigenvalue(m):
    root, x = np.random.default_rng(0).standard_normal((20, 20)), m.Variable(20)
    return m.lambda_max(root + root.T + m.diag(x)), [m.sum(x) == 0, x >= -2]


def semidefinite(m):
    root, x = np.random.default_rng(0).standard_normal((8, 8)), m.Variable(8)
    return m.sum(x), [m.lambda_max(root + root.T - m.diag(x)) <= 0]


def steering(m):
    """The states' slopes span 60 powers of ten, although all are in the same units."""
    place, speed, push = m.Variable(201), m.Variable(201), m.Variable(200)
    dynamics = [m.diff(place) == speed[:-1] / 10, m.diff(speed) == push / 10, m.abs(push) <= 1]
    ends = [place[0] == 10, speed[0] == 0, place[-1] == 0, speed[-1] == 0]
    return m.norm1(push) + (m.sum_squares(place) + m.sum_squares(speed)) / 100, dynamics + ends


def partly_constrained(m):
    random, x = np.random.default_rng(0), m.Variable(60)
    residual = random.standard_normal((90, 60)) @ x - random.standard_normal(90)
    return m.norm(residual, 3), [x[:35] >= 0, m.sum(x[:10]) == 1]


def battery(m):
    price, flow = np.sin(np.arange(500) / 4), m.Variable(500, bounds=(-1, 1))
    return price @ flow + m.norm1(flow) / 10, [m.cumsum(flow) >= 0, m.cumsum(flow) <= 5, m.sum(flow) == 1]


def test_a_linear_constraint_too_full_to_store_is_still_honoured():
    x = lo.Variable(20_000)
    target = 3.0 * (np.arange(x.size) == 0)
    result = lo.Problem(lo.Minimize(lo.sum_squares(x - target)), [x - lo.mean(x) <= 1]).solve()
    assert result.success and result.fun == pytest.approx((2 - 3 / x.size) ** 2 / (1 - 1 / x.size))


def running_sums(m):
    walks, X = np.random.default_rng(0).standard_normal((400, 2)).cumsum(axis=0), m.Variable((400, 2))
    return m.sum_squares(m.cumsum(X, axis=0) - walks) + 5 * m.sum(m.abs(X)), [X <= 1]


@pytest.mark.parametrize(
    "model", [battery, running_sums, completion, eigenvalue, semidefinite, steering, partly_constrained]
)
def test_larger_models_match_clarabel(model):
    (ours, constraints), (theirs, their_constraints) = model(lo), model(cp)
    result = lo.Problem(lo.Minimize(ours), constraints).solve()
    assert result.success and result.violation < 1e-7
    assert result.fun == pytest.approx(cp.Problem(cp.Minimize(theirs), their_constraints).solve("CLARABEL"))


def test_a_smooth_function_with_many_bounds_takes_few_steps():
    centre = np.random.default_rng(0).standard_normal(1000)
    result = lo.minimize(lambda z: (((z - centre) ** 2).sum(), 2 * (z - centre)), 0 * centre, bounds=(-1, 1))
    assert result.success and result.nit <= 20
    assert_allclose(result.x, np.clip(centre, -1, 1), atol=1e-4)
