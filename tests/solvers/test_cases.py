"""Small models that defeat other solvers, each solved with the default options."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lipopt as lo

EVERY_METHOD = pytest.mark.parametrize("method", ["auto", "nqsn"])
T = np.arange(100.0, 200.0, 10.0)


def solved(objective, constraints=(), **options):
    result = lo.Problem(lo.Minimize(objective), constraints).solve(**options)
    assert result.status == "stationary" and result.success, result.message
    return result


def check(result, fun, x=None):
    tight = result.method == "auto"
    assert result.fun == pytest.approx(fun, abs=1e-7 if tight else 1e-5)
    if x is not None:
        assert_allclose(result.x, x, atol=1e-5 if tight else 2e-3)


def broken_line(p, k):
    y = 3 + 0.02 * T + 0.1 * np.maximum(T - 145, 0)
    return lo.sum_squares(p[0] + p[1] * T + p[2] * lo.pos(T - k) - y)


@EVERY_METHOD
def test_logistic_loss_written_with_kinks_that_cancel(method):
    x = lo.Variable(value=0)
    check(solved(lo.pos(x) + lo.log(1 + lo.exp(-abs(x))) - x / 4, method=method), 0.56233514, [-np.log(3)])


@EVERY_METHOD
def test_squared_norm_from_its_apex(method):
    x = lo.Variable(2, value=[0, 0])
    check(solved(lo.norm2(x - [2, -4]) ** 2 + lo.norm2(x) ** 2, method=method), 10, [1, -2])


@EVERY_METHOD
def test_where_with_a_branch_outside_its_domain(method):
    x = lo.Variable(value=-3)
    check(solved((lo.where(x > 1, lo.sqrt(x), x) - 2) ** 2, method=method), 0, [4])


@EVERY_METHOD
def test_transaction_costs_from_the_held_portfolio(method):
    w0, a = np.array([1, -1]), np.array([2, -1.2])
    w = lo.Variable(2, value=w0)
    p, q = lo.pos(w - w0), lo.pos(w0 - w)
    check(solved(w @ w / 2 - a @ (w0 + p - q) + lo.sum(p + q) / 2, method=method), -2.325, [1.5, -1])


@EVERY_METHOD
def test_eigenvalue_from_a_double_one(method):
    x = lo.Variable(2, value=[0, 0])
    top = lo.lambda_max([[1 + x[0], x[1]], [x[1], 1 - x[0]]])
    check(solved(top + lo.sum_squares(x - [3, 4]) / 2, method=method), 5.5, [2.4, 3.2])


@pytest.mark.parametrize("method", ["auto", "nqsn", "steepest"])
def test_one_kink(method):
    x = lo.Variable(value=3.3)
    check(solved(abs(x - 2), method=method), 0, [2])
    assert x.value == pytest.approx(2, abs=1e-5)


@EVERY_METHOD
def test_apex_of_a_norm_is_a_success(method):
    c = np.arange(1, 11) / 10
    check(solved(lo.norm2(lo.Variable(10, value=np.zeros(10)) - c), method=method), 0, c)


@EVERY_METHOD
def test_minimax_cubic(method):
    t, p = np.linspace(-1, 1, 9), lo.Variable(4, value=np.zeros(4))
    check(solved(lo.norm_inf(np.vander(t, 4) @ p - abs(t)), method=method), 1 / 8, [0, 1, 0, 1 / 8])


@EVERY_METHOD
def test_scad_penalty(method):
    z = np.array([0.5, 1.5, 3, 5])
    b = lo.Variable(4, value=z)
    u = abs(b)
    penalty = lo.where(u <= 1, u, lo.where(u <= 3.7, (7.4 * u - u**2 - 1) / 5.4, 2.35))
    check(solved(lo.sum_squares(b - z) / 2 + lo.sum(penalty), method=method), 5.6808824, [0, 0.5, 44 / 17, 5])


@EVERY_METHOD
def test_trilateration_from_an_anchor(method):
    x = lo.Variable(2, value=[0, 0])
    anchors = zip([(0, 0), (4, 0), (0, 3)], [5, 3, 4])
    result = solved(sum((lo.norm2(x - a) - d) ** 2 for a, d in anchors), method=method)
    assert result.fun < 1e-8 or result.fun == pytest.approx(5.86, abs=0.01)


@EVERY_METHOD
def test_broken_line_with_an_unknown_break(method):
    p = lo.Variable(4, value=[0, 0, 0.05, 120])
    check(solved(broken_line(p, p[3]), method=method), 0, [3, 0.02, 0.1, 145])


def test_dead_relu():
    t, y = np.arange(-2, 4), np.array([0, 0, 0, 1, 3, 5])
    p = lo.Variable(2, value=[0, 0])
    check(solved(lo.sum_squares(lo.pos(p[0] * t + p[1]) - y)), 0, [2, -1])


@pytest.mark.parametrize("start", [0, 1])
def test_clip_from_either_edge(start):
    check(solved((lo.clip(lo.Variable(value=start), 0, 1) - 0.6) ** 2), 0, [0.6])


def test_start_at_a_local_maximum():
    result = solved(lo.interp(lo.Variable(value=2, bounds=(0, 4)), [0, 1, 2, 3, 4], [3, 1, 2, 0, 4]))
    check(result, *((0, [3]) if result.x[0] > 2 else (1, [1])))


def test_plateau_is_reported_as_local_and_multistart_leaves_it():
    p = lo.Variable(3, value=[1, 1, 1])
    result = solved(broken_line(p, lo.Variable(value=1)))
    assert result.fun == pytest.approx(5) and "local" in result.message and "global" not in result.message
    p.value = [1, 1, 1]
    check(
        solved(broken_line(p, lo.Variable(value=100, bounds=(100, 190))), starts=20), 0, [3, 0.02, 0.1, 145]
    )


def test_reverse_constraint_from_its_kink():
    x, y = lo.Variable(value=0), lo.Variable(value=0)
    result = solved((x - 0.2) ** 2 + y**2, [abs(x - y) >= 1])
    check(result, *((0.32, [0.6, -0.4]) if x.value > 0 else (0.72, [-0.4, 0.6])))


def test_nonsmooth_equality():
    w = lo.Variable(3, value=np.ones(3) / 3)
    objective, sphere = [1, 2, 4] @ w**2 - 0.4 * w[0] + 0.4 * w[1], [lo.norm1(w) == 1]
    result = solved(objective, sphere)
    assert min(abs(result.fun - np.array([0.22, 0.402857, 0.631429, 0.905714]))) < 1e-6
    assert abs(w.value).sum() == pytest.approx(1, abs=1e-8)
    w.value = np.ones(3) / 3
    check(solved(objective, sphere, starts=20), 0.22)
    assert_allclose(abs(w.value), [0.6, 0.3, 0.1], atol=1e-6)


def test_maximise_a_minimum():
    x = lo.Variable(value=0)
    problem = lo.Problem(lo.Maximize(lo.minimum(2 + 3 * x, 4 + x, 10 - 2 * x)), [x >= 0])
    check(problem.solve(), 6, [2])
    assert problem.status == "stationary" and problem.value == pytest.approx(6)


def test_thirty_pieces_tie():
    i, x = np.arange(1, 31), lo.Variable(30, value=np.full(30, 3.1))
    check(solved(lo.max(i / x), [lo.sum(x) == 93, x >= 0.01]), 5, i / 5)


def test_minimax_schedule():
    x = lo.Variable(5, value=np.zeros(5))
    check(solved(lo.max(abs(x - [0, 1, 4, 4.5, 8])), [x[0] == 0, lo.diff(x) <= 2]), 0.75)
