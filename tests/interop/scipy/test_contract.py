"""What SciPy's own methods take and return, with those methods as the reference."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.sparse.linalg import aslinearoperator

import lipopt as lo

pytestmark = pytest.mark.filterwarnings("error")
BOTH_ROUTES = pytest.mark.parametrize("trace", [True, False], ids=["traced", "called"])


def minimize(fun, x0=(3.0, 4.0), trace=True, options=None, **keywords):
    options = {"trace": trace, **(options or {})}
    return optimize.minimize(fun, x0, method=lo.scipy_method, options=options, **keywords)


def by_scipy(fun, x0, method="SLSQP", **keywords):
    with warnings.catch_warnings(action="ignore"):
        return optimize.minimize(fun, x0, method=method, tol=1e-12, **keywords)


def bowl(x):
    return (x[0] - 1) ** 2 + 2 * (x[1] + 2) ** 2 + 1


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, None), (np.array([4.0]), np.array([[6.0]]))],
        np.array([[-np.inf, np.inf], [4, 6]]),
        np.array([[None, None], [4, 6]]),
        [(-5, 5), (4, 4)],
        Bounds([-5, 4], 6, keep_feasible=True),
        [(1, 1), (4, 4)],
    ],
)
@BOTH_ROUTES
def test_forms_of_bounds(bounds, trace):
    result = minimize(bowl, [9, -9], trace, bounds=bounds)
    assert result.success
    assert_allclose(result.x, [1, 4], atol=1e-3)


@pytest.mark.parametrize(
    "form", [np.atleast_1d, np.atleast_2d, lambda v: [v], pd.Series, Fraction, np.float32]
)
def test_forms_of_the_value(form):
    assert minimize(lambda x: form(bowl(x)), trace=False).fun == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("x0", [np.float32([3, 4]), pd.Series([3, 4]), [True, False], range(2)])
def test_forms_of_the_start(x0):
    assert_allclose(minimize(bowl, x0).x, [1, -2], atol=1e-6)


@pytest.mark.parametrize(
    "form", [np.array, sparse.csr_array, sparse.coo_matrix, np.ndarray.tolist, aslinearoperator]
)
def test_forms_of_a_constraints_jacobian(form):
    box = NonlinearConstraint(lambda x: x**2, -np.inf, 0.25, jac=lambda x: form(np.diag(2 * x)))
    assert_allclose(minimize(bowl, trace=False, constraints=box).x, [0.5, -0.5], atol=1e-6)


@pytest.mark.parametrize("jac", [None, False, "2-point", "3-point", "cs"])
def test_names_of_difference_schemes(jac):
    wall = NonlinearConstraint(lambda x: x[0] ** 2, 0, 0.25, jac=jac or "2-point")
    assert_allclose(minimize(bowl, jac=jac, constraints=[wall]).x, [0.5, -2], atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0},
        {"ftol": 1e-9, "tol": 1e-2, "maxiter": 1e3, "eps": 1e-7, "disp": 0, "iprint": 1},
        {"fatol": 1e-9, "maxfev": np.inf, "maxiter": None},
        {"maxcor": 5, "maxfun": 15000, "finite_diff_rel_step": [1e-6, 1e-7], "disp": -1},
        {"disp": True, "iprint": 0},
    ],
)
@BOTH_ROUTES
def test_options_of_scipys_methods(options, trace, capsys):
    result = minimize(bowl, trace=trace, options=options)
    assert result.success and result.fun == pytest.approx(1, abs=1e-6) and not capsys.readouterr().out


def test_a_tol_above_one_is_taken_and_a_negative_one_is_not():
    assert minimize(bowl, tol=10).fun <= bowl([3, 4])
    with pytest.raises(lo.OptionError, match="tol"):
        minimize(bowl, tol=-1)
    with pytest.raises(lo.OptionError, match="eps"):
        minimize(bowl, options={"eps": [1, 2, 3]})


def test_eps_is_the_step():
    seen = []
    minimize(lambda x: seen.append(x) or bowl(x), trace=False, options={"eps": 0.125, "maxiter": 0})
    assert any(np.array_equal(x, [3.125, 4]) for x in seen)


def test_return_all():
    result = minimize(optimize.rosen, [-1.2, 1], jac=optimize.rosen_der, options={"return_all": True})
    assert len(result.allvecs) == result.nit + 1
    assert_allclose([result.allvecs[0], result.allvecs[-1]], [[-1.2, 1], result.x], atol=1e-6)


@pytest.mark.parametrize("jac", [None, lambda x: [2 * (x[0] - 1), 4 * (x[1] + 2)]])
@BOTH_ROUTES
def test_the_result_has_the_gradient(jac, trace):
    found = minimize(bowl, trace=trace, jac=jac, bounds=[(2, 5), (0, 5)]).jac
    assert_allclose(found, [2, 8], rtol=1e-5 if trace or jac else 1e-3)  # one-sided differences, at a bound


CONSTRAINTS = [
    NonlinearConstraint(lambda x: [x[0] + x[1], x[2] ** 2], [1, -np.inf], [1, 4]),
    {"type": "ineq", "fun": lambda x: x[3] - 5},
    LinearConstraint([[0, 0, 0, 0, 1], [1, 0, 0, 0, 1]], [-1, -50], [1, 50]),
]


def far(x):
    return np.sum((x - [3, 1, 4, 1, 5]) ** 2)


@BOTH_ROUTES
def test_multipliers_are_those_of_slsqp_and_trust_constr(trace):
    result = minimize(far, np.ones(5), trace, constraints=CONSTRAINTS)
    for ours, theirs in zip(result.v, by_scipy(far, np.ones(5), "trust-constr", constraints=CONSTRAINTS).v):
        assert_allclose(ours, theirs, atol=1e-2)
    if "multipliers" in (reference := by_scipy(far, np.ones(5), constraints=CONSTRAINTS)):
        assert_allclose(result.multipliers, reference.multipliers, atol=1e-2)


@pytest.mark.parametrize("x0", [[0.499, 0.499], [0.5, 0.5], [4, 3]], ids=["inside", "on the wall", "outside"])
@pytest.mark.parametrize("pull", [1, -3], ids=["slack", "binding"])
@BOTH_ROUTES
def test_no_call_is_made_beyond_a_linear_constraint_that_is_kept_feasible(x0, pull, trace):
    def cost(x):
        return math.pow(1 - x[0] - x[1], 1.5) + pull * (x[0] + x[1]) + (x[0] - x[1]) ** 2

    wall = LinearConstraint([[1, 1]], -np.inf, 1, keep_feasible=True)
    result = minimize(cost, x0, trace, constraints=wall)
    assert result.success and result.fun == pytest.approx(23 / 27 if pull > 0 else -3, abs=1e-5)


def test_differences_stay_inside_at_a_sharp_corner():
    rows, seen = np.array([[1.0, -2.0], [-2.0, 1.0]]), []
    walls = LinearConstraint(sparse.csr_array(-rows), 0, np.inf, keep_feasible=True)
    result = minimize(lambda x: seen.append(x) or np.sum((x + 1) ** 2), trace=False, constraints=walls)
    assert (
        result.success and result.fun == pytest.approx(2, abs=1e-6) and (rows @ np.transpose(seen) <= 0).all()
    )


def test_keep_feasible_that_cannot_be_honoured_says_so():
    for wall in (
        NonlinearConstraint(lambda x: x[0] ** 2, 0, 100, keep_feasible=True),
        LinearConstraint([[1, 0], [-1, 0]], -np.inf, [1, -1], keep_feasible=True),
    ):
        with pytest.warns(OptimizeWarning, match="ignores keep_feasible"):
            assert minimize(bowl, constraints=wall).fun == pytest.approx(1)


@pytest.mark.parametrize("paired", [False, True])
def test_a_jac_makes_no_solve_worse(paired):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((60, 20)), rng.standard_normal(60)

    def loss(x):
        return np.abs(A @ x - b).sum()

    def slope(x):
        return A.T @ np.sign(A @ x - b)

    box = {"type": "ineq", "fun": lambda x: 0.01 - x**2}
    without = minimize(loss, np.zeros(20), constraints=box)
    fun, jac = (lambda x: (loss(x), slope(x)), True) if paired else (loss, slope)
    result = minimize(fun, np.zeros(20), jac=jac, constraints=box | {"jac": lambda x: np.diag(-2 * x)})
    assert result.success and (result.fun, result.nit) == (without.fun, without.nit)


def test_a_function_with_a_jac_that_logs_its_calls_sees_them_all():
    seen = []
    result = minimize(lambda x: seen.append(x) or bowl(x), jac=lambda x: [2 * (x[0] - 1), 4 * (x[1] + 2)])
    assert result.success and result.nfev == len(seen) and all(type(x) is np.ndarray for x in seen)


@pytest.mark.parametrize("limit", [30, 100])
def test_maxfev_counts_the_calls_of_differences(limit):
    seen = []
    result = minimize(lambda x: seen.append(x) or optimize.rosen(x), np.zeros(5), False, {"maxfev": limit})
    assert result.status == 3 and result.nfev == len(seen) <= limit and result.fun == optimize.rosen(result.x)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@BOTH_ROUTES
def test_a_start_outside_the_domain_is_a_failure_as_in_scipy(value, trace):
    result = minimize(lambda x: value if x[0] > 2 else bowl(x), trace=trace)
    assert not result.success and "not finite" in result.message and list(result.x) == [3, 4]


def test_an_error_of_the_users_reaches_the_user():
    with pytest.raises(KeyError):
        minimize(lambda x: {}["rate"] * x[0])


@pytest.mark.parametrize(
    "keywords", [{}, {"bounds": (0, 3)}, {"bracket": (5, 6)}, {"bracket": (-4, 0, 9), "tol": 1e-9}]
)
@BOTH_ROUTES
def test_minimize_scalar(keywords, trace):
    def cost(x, centre):
        assert np.ndim(x) == 0
        return max(x - centre, 2 * (centre - x)) + 1

    result = optimize.minimize_scalar(
        cost, args=(1,), method=lo.scipy_method, options={"trace": trace}, **keywords
    )
    assert result.success and isinstance(result.x, float) and result.x == pytest.approx(1, abs=1e-5)


def two_wells(x):
    return min(abs(x[0] + 1) + 1, 2 * abs(x[0] - 2)) + abs(x[1])


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize(
    "search",
    [
        lambda local: optimize.basinhopping(
            two_wells, [-1, 1], 8, stepsize=3, minimizer_kwargs=local, seed=0
        ),
        lambda local: optimize.dual_annealing(
            two_wells, [(-4, 4)] * 2, maxiter=5, minimizer_kwargs=local, seed=0
        ),
    ],
    ids=["basinhopping", "dual_annealing"],
)
def test_as_the_local_method_of_a_global_search(search):
    assert_allclose(search({"method": lo.scipy_method}).x, [2, 0], atol=1e-5)


def test_solves_in_threads_do_not_meet():
    def solve(centre):
        return minimize(lambda x: sum(v - centre if v > centre else centre - v for v in x), np.zeros(30)).x

    with ThreadPoolExecutor(2) as pool:
        assert_allclose(list(pool.map(solve, range(4))), np.arange(4)[:, None] * np.ones(30), atol=1e-8)


@BOTH_ROUTES
def test_constraints_that_are_empty_or_constant(trace):
    idle = [{"type": "ineq", "fun": lambda x: []}, {"type": "ineq", "fun": lambda x: 1.0}]
    result = minimize(bowl, trace=trace, constraints=idle)
    assert result.success and result.fun == pytest.approx(1) and list(result.multipliers) == [0]
