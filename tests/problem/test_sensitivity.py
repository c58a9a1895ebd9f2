"""`result.sensitivity(p)` against differences of solves, and `result[x]`."""

import copy
import pickle

import numpy as np
import pytest

import lipopt as lo

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(12, 3)), RANDOM.normal(size=12)
TALL, TARGET = RANDOM.normal(size=(700, 3)), RANDOM.normal(size=700)
SQUARE = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.3], [0.1, -0.3, 1.5]])


def gap(x, p):
    return abs(x[0] - p), np.sign(x[0] - p) * np.array([1.0, 0, 0]), -np.sign(x[0] - p)


def level_of_a_tank(x, p):
    level = total = 0.0
    for t in range(25):
        level = lo.maximum(0.8 * level + x[t % 3] - p * np.sin(t), 0.0)
        total = total + level
    return total + lo.sum_squares(x - 1)


# For each: the parameter's value, and the cost and the constraints as a function of x and it.
MODELS = {
    "weight": (0.7, lambda x, p: (lo.sum_squares(A @ x - B) + p * lo.norm1(x), [])),
    "data under kinks": (B, lambda x, p: (lo.norm1(A @ x - p), [])),
    "small matrix": (A, lambda x, p: (lo.norm1(p @ x - B), [])),
    "large matrix": (TALL, lambda x, p: (lo.norm2(p @ x - TARGET) + lo.norm1(p @ x - TARGET) / 50, [])),
    "bound": ([0.5, -2.0, 0.7], lambda x, p: (lo.norm1(A @ x - B), [x >= p])),
    "scaled bound": (2.0, lambda x, p: (lo.norm1(A @ x - B), [p * x[0] >= 3])),
    "rows": (A[:4], lambda x, p: (lo.sum_squares(x - 3), [p @ x <= 0.2])),
    "large rows": (TALL, lambda x, p: (lo.sum_squares(x - 3), [p @ x <= 1])),
    "equation": (2.0, lambda x, p: (lo.norm_inf(A @ x - B), [x[0] + p * x[1] == lo.exp(p)])),
    "ball": ([1.0, 2.0, 3.0], lambda x, p: (x @ [1, 2, -1], [lo.norm2(p * x) <= p[0]])),
    "sphere": (2.0, lambda x, p: (lo.norm1(x - [3, 0.1, 1]), [lo.sum_squares(x) == p])),
    "functions": (
        [0.3, 1.2, 0.8],
        lambda x, p: (lo.norm1(A @ x - B + lo.max(p)) + lo.norm2(x - lo.cumsum(lo.log(p))) + lo.prod(p), []),
    ),
    "semidefinite": (SQUARE, lambda x, p: (lo.sum(x), [lo.diag(x) >> (p + p.T) / 2])),
    "exact fit": (1.5, lambda x, p: (lo.norm1(x - p) + p**2, [])),
    "function": (0.5, lambda x, p: (lo.function(gap, x, p) + x[0] / 2 + lo.sum_squares(x[1:] - p), [])),
    "time loop": (1.0, lambda x, p: (level_of_a_tank(x, p), [])),
}


def slope_along(problem, p, direction, step=1e-4, **options):
    up, down = problem.solve_each([{p: p.value + h * direction} for h in (step, -step)], tol=1e-11, **options)
    return (up.fun - down.fun) / (2 * step)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", MODELS)
def test_the_slope_is_that_of_the_optimal_value(name, sign):
    value, model = MODELS[name]
    x, p = lo.Variable(3), lo.Parameter(np.shape(value), value=value)
    cost, constraints = model(x, p)
    problem = lo.Problem(lo.Minimize(cost) if sign > 0 else lo.Maximize(-cost), constraints)
    slope = problem.solve().sensitivity(p)
    assert np.shape(slope) == p.shape
    direction = np.random.default_rng(1).normal(size=p.shape)
    assert np.sum(slope * direction) == pytest.approx(slope_along(problem, p, direction), rel=2e-3, abs=1e-5)


def test_a_complex_parameter_has_a_complex_slope():
    z, p = lo.Variable(complex=True), lo.Parameter(complex=True, value=3 + 4j)
    result = lo.Problem(lo.Minimize(abs(z - p)), [abs(z) <= 1]).solve()
    assert result.sensitivity(p) == pytest.approx(0.6 + 0.8j, abs=1e-4)
    assert result[z] == pytest.approx(0.6 + 0.8j, abs=1e-4)


def test_integers_are_held():
    n, y = lo.Variable(integer=True, bounds=(0, 9)), lo.Variable(nonneg=True)
    cap, need, price = lo.Parameter(value=3), lo.Parameter(value=4.5), lo.Parameter(value=1)
    result = lo.Problem(lo.Minimize(price * n + 2 * y), [n <= cap, n + y >= need]).solve()
    assert [result.sensitivity(p) for p in (cap, need, price)] == pytest.approx([0, 2, 3], abs=1e-6)


def test_the_boundary_of_a_jump_acts_as_a_constraint():
    x, edge, rate = lo.Variable(bounds=(0, 5)), lo.Parameter(value=2), lo.Parameter(value=3)
    result = lo.Problem(lo.Minimize(lo.where(x >= edge, rate * x, 100.0))).solve(method="global")
    assert [result.sensitivity(p) for p in (edge, rate)] == pytest.approx([3, 2], abs=1e-5)


@pytest.fixture
def valleys():
    x, p = lo.Variable(name="x", value=1), lo.Parameter(name="p", value=2)
    return lo.Problem(lo.Minimize(abs(abs(x) - p) + x / 4)), x, p


def test_each_run_of_a_multistart_has_its_own_values(valleys):
    problem, x, p = valleys
    result = problem.solve(starts=[[1.0], [-1.0]])
    p.value = x.value = 9
    assert [run[x + p] for run in (result, *result.runs)] == pytest.approx([0, 4, 0], abs=1e-6)
    assert [run.sensitivity(p) for run in result.runs] == pytest.approx([0.25, -0.25])


def test_a_global_result_has_its_slope(valleys):
    problem, x, p = valleys
    result = problem.solve(method="global")
    assert (result[x], result.sensitivity(p)) == pytest.approx((-2, -0.25))


def test_a_result_outlives_a_change_in_place():
    x, p = lo.Variable(2), lo.Parameter(2, value=[1, 2])
    result = lo.Problem(lo.Minimize(lo.sum_squares(x) + p @ x)).solve()
    p.value[:] = x.value[:] = result[x][:] = 7
    assert result[[p, x]] == pytest.approx(np.array([[1, 2], [-0.5, -1]]))
    assert result.sensitivity(p) == pytest.approx([-0.5, -1])


def test_a_pickle_answers_with_the_model_and_without(valleys):
    problem, x, p = valleys
    result = problem.solve()
    alone = pickle.loads(pickle.dumps(result)), x, p
    for loaded, x2, p2 in (alone, pickle.loads(pickle.dumps((result, x, p))), copy.deepcopy((result, x, p))):
        assert (loaded[x2 * p2], loaded.sensitivity(p2)) == pytest.approx((4, 0.25))
        with pytest.raises(lo.ModelError, match="no variable"):
            loaded[lo.Variable(name="x")]


def test_a_pickle_has_the_slope_of_an_exact_fit():
    x, p = lo.Variable(), lo.Parameter(value=2)
    result, p = pickle.loads(pickle.dumps((lo.Problem(lo.Minimize(abs(x - p) + 3 * p)).solve(), p)))
    assert result.sensitivity(p) == pytest.approx(3)


def test_a_pickle_holds_no_formula():
    x = lo.Variable(value=1)
    result = lo.Problem(lo.Minimize(lo.function(lambda v: (abs(v - 2), np.sign(v - 2)), x))).solve()
    assert pickle.loads(pickle.dumps(result))[x] == pytest.approx(2)


def test_wrong_questions_are_refused(valleys):
    problem, x, p = valleys
    result = problem.solve()
    with pytest.raises(lo.ModelTypeError, match=r"result\.x"):
        result["x"]
    with pytest.raises(lo.ModelTypeError, match="whole Parameter"):
        result.sensitivity(x)
    with pytest.raises(lo.ModelError, match="no parameter"):
        result.sensitivity(lo.Parameter())
    with pytest.raises(lo.ModelError, match="infeasible"):
        lo.Problem(lo.Minimize(x), [x >= p, x <= 0]).solve().sensitivity(p)


def test_a_result_of_an_earlier_release_says_what_it_lacks(valleys):
    problem, x, _ = valleys
    result = problem.solve()
    del result._snapshot, result.error
    loaded = pickle.loads(pickle.dumps(result))
    with pytest.raises(lo.ModelError, match="earlier release"):
        loaded[x]
    assert loaded.error is None
