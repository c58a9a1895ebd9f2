"""Verdicts on data as people have it: calendar years, Unix times, huge penalties and far starts."""

import numpy as np
import pytest
from scipy import special
from scipy.optimize import linprog, minimize

import lipopt as lo
from tests.solvers.test_random_ties import trial

YEARS, UNIX = np.arange(1995.0, 2020), 1.7e9
LEVELS = 30 + 6 * np.sin((YEARS - 1995) / 3) + np.random.default_rng(0).standard_normal(YEARS.size)


def solved(cost, constraints=(), **options):
    return lo.Problem(lo.Minimize(cost), constraints).solve(**options)


def assert_proved(result, best, rel=1e-6):
    assert result.optimality == "global" and result.fun == pytest.approx(best, rel=rel)
    assert result.bound <= best + rel * abs(best) / 10 and result.violation <= 1e-6


def minimax(A, b):
    rows = np.block([[A, -np.ones((len(A), 1))], [-A, -np.ones((len(A), 1))]])
    return linprog(np.eye(A.shape[1] + 1)[-1], rows, np.append(b, -b), bounds=(None, None)).fun


def test_a_minimax_cubic_in_raw_years():
    best = minimax(np.vander((YEARS - 2007) / 12, 4), LEVELS)
    assert_proved(solved(lo.norm_inf(np.vander(YEARS, 4) @ lo.Variable(4) - LEVELS)), best, 1e-5)


def test_the_same_written_as_a_linear_program_with_a_box():
    height, w = lo.Variable(), lo.Variable(4, bounds=(-1e10, 1e10))
    errors = np.vander(YEARS, 4) @ w - LEVELS
    result = solved(height, [errors <= height, -errors <= height])
    assert result.success and result.fun == pytest.approx(
        minimax(np.vander(YEARS - 2007, 4), LEVELS), rel=1e-5
    )


def test_a_line_through_unix_times_with_redundant_categories():
    times, groups = UNIX + 60 * np.arange(25.0), np.eye(3)[np.arange(25) % 3]
    best = np.linalg.lstsq(np.c_[times - UNIX, groups], LEVELS)[1][0]
    assert_proved(solved(lo.sum_squares(np.c_[times, groups, np.ones(25)] @ lo.Variable(5) - LEVELS)), best)


def test_powers_beyond_double_precision_are_not_a_success():
    result = solved(lo.sum_squares(np.vander(YEARS, 9) @ lo.Variable(9) - LEVELS))
    assert result.status == "stalled" and "nearly dependent" in result.message and "Centre" in result.message


@pytest.mark.parametrize("weight", [1e5, 1e8, 1e10])
@pytest.mark.parametrize("kink", [abs, lo.pos, lo.square])
def test_a_huge_penalty_does_not_hide_the_costs(kink, weight):
    x = lo.Variable(3, bounds=(0, 40))
    result = solved([0.03, 0.01, 0.02] @ x + weight * kink(50 - lo.sum(x)))
    assert result.fun == pytest.approx(0.6, rel=1e-3) if result.success else weight > 1e8


@pytest.mark.parametrize("origin", [0, UNIX, 1000 * UNIX])
@pytest.mark.parametrize(("window", "status"), [(90, "stationary"), (89.9, "infeasible")])
def test_an_offset_excuses_only_its_rounding(origin, window, status):
    t = lo.Variable(3)
    rules = [t[0] >= origin, t[1] - t[0] >= 45, t[2] - t[1] >= 45, t[2] <= origin + window]
    assert solved(t[2] - origin, rules).status == status


def test_so_does_one_in_a_kinked_constraint():
    t = lo.Variable(2, bounds=(UNIX, UNIX + 59))
    assert solved(t[0] - UNIX, [abs(t[0] - t[1]) >= 60]).status == "infeasible"


@pytest.mark.parametrize("start", [1e12, 1e18])
def test_a_far_start_hides_no_constraint(start):
    x = lo.Variable(2, value=start)
    assert_proved(solved(x[0] - x[1], [x[0] - x[1] >= 3]), 3)
    x.value = start
    assert solved(x[0], [x[0] - x[1] >= 3, x[0] - x[1] <= 2]).status == "infeasible"


@pytest.mark.parametrize("rules", [lambda x: [x[0] - x[1] >= 7], lambda x: [abs(x[0] - x[1] - 8) <= 1]])
def test_unbounded_leaves_a_feasible_point_of_ordinary_size(rules):
    x = lo.Variable(2, nonneg=True)
    result = solved(x[0] - 3 * x[1], rules(x))
    assert result.status == "unbounded" and result.violation <= 1e-6 and np.abs(x.value).max() < 1e3
    assert_proved(solved(x[0] - x[1], rules(x)), 7)


def test_unbounded_needs_a_feasible_point():
    x = lo.Variable(2)
    assert solved(-x[0] - x[1], [abs(x[0] - x[1]) + 1 <= 0.5]).status == "infeasible"


@pytest.mark.parametrize(
    ("model", "best"),
    [
        (lambda x: (-lo.sum(x), [x >= 0, x[0] + 2 * x[1] <= 3e25]), -3e25),
        (lambda x: (lo.sum(1e-30 * x**2 - x), []), -5e29),
        (lambda x: (x[1] ** 2 - lo.exp(x[0]), [x[0] <= 200]), -np.exp(200)),
        (lambda x: (-x[0], [1e-40 * lo.sum_squares(x) <= 1]), -1e20),
    ],
)
def test_a_far_minimum_is_not_called_unbounded(model, best):
    result = solved(*model(lo.Variable(2)))
    assert result.success and result.fun == pytest.approx(best, rel=1e-6)


def test_a_sweep_gives_the_answers_of_fresh_problems():
    def problem(p):
        x = lo.Variable(2, nonneg=True)
        return lo.Problem(lo.Maximize(lo.sum(x) - abs(x[1] - 1) / 2), [p * x[0] + x[1] <= 3 - p])

    p = lo.Parameter()
    swept = problem(p)
    for p.value in (1, 0, 2, -1, 4, 0, 0.5):
        result, fresh = swept.solve(), problem(p.value).solve()
        assert result.status == fresh.status
        assert not fresh.success or result.fun == pytest.approx(fresh.fun)


def test_a_plateau_at_the_default_start_is_left():
    x = lo.Variable(4, bounds=(-1, 1))
    assert solved(-(abs(lo.prod(x)) ** 3)).fun == pytest.approx(-1)


@pytest.mark.parametrize("guard", [1e-9, 1e-13])
def test_a_huge_curvature_excuses_no_slope(guard):
    x, y = lo.Variable(3, nonneg=True), lo.Variable(3, bounds=(0, 1))
    assert_proved(solved(lo.sum(special.rel_entr(x, y + guard) + 0.1 * y)), 3 * (0.1 - 1 / np.e))


FREQUENCIES = np.geomspace(1e8, 1e14, 40)
BREAK, GUESS = np.array([2e-14, 3e11, 0.5, -0.8]), [1e-14, 1e11, 0, -1]


def broken_power_law(p, where=np.where):
    ratio = FREQUENCIES / p[1]
    return where(p[1] > FREQUENCIES, p[0] * ratio ** p[2], p[0] * ratio ** p[3])


def test_a_condition_in_other_units_than_its_branches_sets_no_scale():
    p = lo.Variable(4, value=GUESS)
    misfit = lo.sum((broken_power_law(p, lo.where) / broken_power_law(BREAK) - 1) ** 2)
    assert lo.Problem(lo.Minimize(misfit)).solve().success
    np.testing.assert_allclose(p.value, BREAK, rtol=1e-5)


def test_a_black_box_is_solved_in_the_units_of_its_start():
    def misfit(p):
        return np.sum((broken_power_law(p) / broken_power_law(BREAK) - 1) ** 2)

    with np.errstate(all="ignore"):
        found = minimize(misfit, GUESS, method=lo.scipy_method, options={"trace": False})
    assert found.success
    np.testing.assert_allclose(found.x, BREAK, rtol=1e-4)


def test_a_plateau_in_the_middle_of_a_box_leads_to_another_start():
    x = lo.Variable(2, bounds=(-10, 10))
    result = solved(x[1] ** 2 - lo.pos(abs(x[0]) - 2))
    assert result.success and result.fun == pytest.approx(-8)


def test_a_start_at_the_edge_of_a_plateau_of_the_violation_is_not_called_infeasible():
    assert (outcome := trial(30031)).status == "stationary" and outcome.fault is None
