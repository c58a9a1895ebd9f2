"""`scipy.optimize.minimize(..., method=lo.scipy_method)`."""

import math
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

import lipopt as lo

pytestmark = pytest.mark.filterwarnings("error")

CENTRE = np.array([1.0, -2.0])


def minimize(fun, x0=(3, 4), **keywords):
    return optimize.minimize(fun, x0, method=lo.scipy_method, **keywords)


def distance(x, centre=CENTRE):
    return np.abs(x - centre).sum()


def slope(x, centre=CENTRE):
    return np.sign(x - centre)


def valley(x):
    return 8 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2


def valley_slope(x):
    side = 8 * np.sign(x[1] - x[0] ** 2)
    return [-2 * x[0] * side - 2 * (1 - x[0]), side]


def by_assignment(x):
    r = np.array(x)
    r[1] = r[1] + 3
    return np.sum(np.abs(r - 1))


@pytest.mark.parametrize(
    ("fun", "jac"),
    [(distance, None), (distance, slope), (lambda x, c: (distance(x, c), slope(x, c)), True)],
    ids=["traced", "jac", "jac=True"],
)
def test_args_and_each_form_of_jac(fun, jac):
    result = minimize(fun, jac=jac, args=([5, 6],))
    assert isinstance(result, optimize.OptimizeResult) and result.success and result.status == 0
    assert_allclose(result.x, [5, 6], atol=1e-7)
    assert result.fun == pytest.approx(0, abs=1e-7) and result.nit > 0 and result.nfev > 0


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.linalg.norm(x - CENTRE),
        lambda x: np.sum(np.abs(np.asarray(x) - CENTRE)),
        lambda x: sum(abs(a - b) for a, b in zip(x, CENTRE)),
        lambda x: np.linalg.norm(np.eye(2).dot(x) - CENTRE, 1),
        lambda x: np.where(x > CENTRE, x - CENTRE, 2 * (CENTRE - x)).sum(),
        by_assignment,
        lambda x: max(abs(x[0] - 1), abs(x[1] + 2)),
        lambda x: math.hypot(x[0] - 1, x[1] + 2),
    ],
)
def test_plain_numpy_is_traced_to_full_accuracy(fun):
    result = minimize(fun)
    assert result.success
    assert_allclose(result.x, CENTRE, atol=1e-10)


def test_tracing_can_be_turned_off():
    seen = []
    result = minimize(lambda x: seen.append(x) or distance(x), options={"trace": False})
    assert all(x.dtype == float for x in seen) and result.nfev == len(seen) and result.fun < 1e-5


@pytest.mark.parametrize("bounds", [[(2, None), (None, -3)], Bounds([2, -np.inf], [np.inf, -3])])
@pytest.mark.parametrize("jac", [None, slope])
def test_bounds(bounds, jac):
    assert_allclose(minimize(distance, jac=jac, bounds=bounds).x, [2, -3], atol=1e-8)


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x, r: r - x @ x, "args": (1,)},
        {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x},
        [NonlinearConstraint(lambda x: x**2, 0, [0.25, 1]), {"type": "ineq", "fun": lambda x: x[0]}],
        LinearConstraint([[1, 1], [1, -1]], [0.5, -np.inf], [0.5, 1]),
    ],
)
def test_constraints_agree_with_slsqp(constraints):
    def cost(x):
        return (x - CENTRE) @ (x - CENTRE)

    result = minimize(cost, constraints=constraints)
    with warnings.catch_warnings(action="ignore"):
        expected = optimize.minimize(cost, [1, -1], method="SLSQP", constraints=constraints, tol=1e-12)
    assert result.success and result.maxcv < 1e-8
    assert_allclose(result.x, expected.x, atol=1e-4)


@pytest.mark.parametrize(
    ("keywords", "status"),
    [
        ({"options": {"maxiter": 1}}, 1),
        ({"options": {"maxfev": 3}}, 3),
        ({"options": {"time_limit": 0}}, 4),
        ({"constraints": LinearConstraint([[1, 1], [1, 1]], [1, -1], [2, 0])}, 6),
        ({"callback": lambda x: next(iter(()))}, 99),
    ],
)
def test_endings(keywords, status):
    result = minimize(valley, **keywords)
    assert (result.success, result.status) == (False, status)
    assert result.fun == pytest.approx(valley(result.x))


def test_both_forms_of_callback():
    points, values = [], []
    result = minimize(valley, callback=points.append)
    minimize(valley, callback=lambda intermediate_result: values.append(intermediate_result.fun))
    assert len(points) == result.nit
    assert_allclose(values, [valley(x) for x in points], atol=1e-12)


def test_a_loose_tol_stops_sooner():
    loose, tight = (
        minimize(lambda x: valley(x) + 1, tol=tol, options={"trace": False}, jac=valley_slope)
        for tol in (1e-1, 1e-10)
    )
    assert loose.nfev < tight.nfev and tight.fun - 1 < 1e-8


def test_slips():
    with pytest.warns(OptimizeWarning, match="Unknown solver options: gtol"):
        minimize(distance, options={"gtol": 1})
    with pytest.raises(lo.ModelTypeError, match="jac=True"):
        minimize(lambda x: (distance(x), slope(x)))
    with pytest.raises(lo.ModelError, match="3 bounds for 2 variables"):
        minimize(distance, bounds=[(0, 1)] * 3)
    with pytest.raises(lo.ModelError, match="must return one"):
        minimize(np.abs)


def test_qp_solver_is_passed_on():
    assert_allclose(minimize(distance, options={"qp_solver": "osqp"}).x, CENTRE, atol=1e-6)
    with pytest.raises(lo.OptionError, match="no QP solver"):
        minimize(distance, options={"qp_solver": "none such"})


def test_a_stall_on_a_continuous_formula_is_got_past_and_not_called_a_jump(monkeypatch):
    solve, stalls = lo.Problem.solve, ["Found no descent."]

    def stalls_once(problem, **options):
        if not stalls:
            return solve(problem, **options)
        result = solve(problem, max_iter=0)
        result.status, result.message = lo.Status.STALLED, stalls.pop()
        return result

    def masked(x):
        cost, above = np.zeros(2), x > CENTRE
        cost[above], cost[~above] = (x - CENTRE)[above], 2 * (CENTRE - x)[~above]
        return cost.sum()

    monkeypatch.setattr(lo.Problem, "solve", stalls_once)
    result = minimize(masked)
    assert result.success and not stalls and "differences" not in result.message
    assert_allclose(result.x, CENTRE, atol=1e-10)


def test_a_stall_at_a_jump_points_to_the_global_method():
    with pytest.warns(OptimizeWarning, match='jumps.*"global"'):
        result = minimize(lambda x: 3 * x[0] if x[0] > 1 else 9 - x[0], [3])
    assert result.fun == pytest.approx(3, abs=1e-3)
