"""For each retry, and for the rules that are seldom needed, a model that ends worse without it."""

import itertools

import numpy as np
import pytest

import lipopt as lo
from tests.solvers import test_random_convex, test_random_coordinates, test_random_nonconvex
from tests.solvers.outcomes import outcome_of
from tests.solvers.test_random_ties import trial
from tests.solvers.tied_models import random_model


def solved(cost, constraints=()):
    return lo.Problem(lo.Minimize(cost), constraints).solve()


def test_ordinary_models_need_no_retry():
    random, x = np.random.default_rng(0), lo.Variable(5, value=np.ones(5))
    errors = random.standard_normal((40, 5)) @ x - random.standard_normal(40)
    for cost in (lo.norm1(errors), lo.sum(lo.huber(errors)), lo.norm(errors), lo.sum(lo.exp(errors / 3))):
        for rules in ([], [x >= 0, lo.sum(x) == 1], [lo.norm(x) <= 0.1]):
            outcome = outcome_of(lo.Problem(lo.Minimize(cost), rules))
            assert outcome.result.optimality == "global" and not outcome.retries and not outcome.failures


@pytest.mark.parametrize(
    ("seed", "status"),
    [
        pytest.param(300821, "unbounded", id="onto the polyhedron"),
        pytest.param(300211, "infeasible", id="by SQP"),
        pytest.param(300079, "unbounded", id="with a heavier penalty"),
        pytest.param(300091, "stationary", id="from a better point"),
        pytest.param(300318, "stationary", id="from another start"),
        pytest.param(41595, "unbounded", id="other starts for a feasible point"),
        pytest.param(42449, "infeasible", id="a better point must break less"),
        pytest.param(82714, "infeasible", id="no drift along a flat violation"),
        pytest.param(41307, "stationary", id="restarts at a tie that was not decided"),
        pytest.param(100303, "stationary", id="a QP that sees a tiny violation"),
        pytest.param(100214, "stationary", id="a last step that stays near"),
    ],
)
def test_the_status_of_a_tied_model(seed, status):
    outcome = trial(seed)
    assert (outcome.status, outcome.fault) == (status, None)


def test_kinks_that_are_only_near_do_not_weaken_the_label():
    assert trial(700047).optimality == "directional"


def test_a_second_path_passes_a_shallow_minimum():
    problem = random_model(300067).problem()[0]
    assert problem.solve().fun == pytest.approx(-5)


def test_restarts_leave_a_saddle():
    """The way down is so narrow that no probe finds it."""
    x = lo.Variable(8, value=0)
    result = solved(1e3 * lo.sum_squares(lo.diff(x)) + (lo.mean(x) ** 2 - 1) ** 2)
    assert result.success and result.fun == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("n", [5, 12, 30])
def test_restarts_leave_a_saddle_on_a_curved_constraint(n):
    """The descent keeps x[0] at zero, and so finds the second eigenvalue. A restart ends off the sphere."""
    x, values = lo.Variable(n, value=np.arange(n) > 0), np.r_[1, 1.2, np.linspace(3, 30, n - 2)]
    result = solved(values @ x**2, [lo.sum_squares(x) == 1])
    assert result.success and result.fun == pytest.approx(1)


@pytest.mark.parametrize("seed", range(40))
def test_no_direction_descends_from_a_median_of_ties(seed):
    """The branches of many tied order statistics are not listed, so only restarts can try them."""
    random = np.random.default_rng(seed)
    A, costs = random.integers(-2, 3, (6, 4)), random.integers(-1, 2, 4)

    def cost(x):
        return 2 * np.median(abs(x @ A.T), axis=-1) + x @ costs / 2

    result = solved(cost(lo.Variable(4, bounds=([-1, -1, 0, 0], 1))))
    nearby = np.clip(result.x + 1e-4 * random.standard_normal((5000, 4)), [-1, -1, 0, 0], 1)
    assert result.success and cost(nearby).min() > result.fun - 1e-7


@pytest.mark.parametrize("seed", range(6))
def test_a_ray_is_told_from_the_moves_of_bounded_variables(seed):
    x = lo.Variable(4, value=10 * np.random.default_rng(seed).standard_normal(4))
    for cost, rule in [
        (-x[0], lo.sum_squares(x[1:]) <= 1),
        (lo.sum(lo.exp(x[1:]) - x[1:]) - x[0], x[0] >= x[1] ** 2),
    ]:
        start = x.value
        assert lo.Problem(lo.Minimize(cost), [rule]).solve(max_iter=200).status == "unbounded"
        x.value = start


@pytest.mark.parametrize("seed", range(30))
def test_an_infeasible_semidefinite_program_gets_its_verdict(seed):
    """Under a heavy penalty the steps are only the QP's noise, and must not brake the damping."""
    random = np.random.default_rng(seed)
    n, gap = random.integers(2, 5), 10 ** random.uniform(-3, 0)
    X = lo.Variable((n, n), symmetric=True, value=np.diag(random.standard_normal(n)))
    assert solved(seed % 2 * lo.sum_squares(X), [X >> 0, lo.trace(X) <= -gap]).status == "infeasible"


def test_a_function_of_a_few_variables_gets_its_own_matrix_in_a_large_model():
    random, x = np.random.default_rng(1), lo.Variable(700, value=0)
    M, b = random.standard_normal((4, 4)) * [1, 3, 10, 30], random.standard_normal(700)
    misfit = lo.function(lambda v: (np.sum((M @ v - 1) ** 2), 2 * M.T @ (M @ v - 1)), x[:4])
    result = solved(misfit + lo.sum_squares(x - b) + lo.norm1(lo.diff(x)))
    assert result.success and result.nit < 25


def test_a_long_descent_goes_on_after_a_pause():
    assert test_random_nonconvex.fault(300094) == (None, "stationary")


def test_preconditioned_coordinates_outlast_a_projection():
    success, error = test_random_coordinates.trial(900085)
    assert success and error <= 1


def thermistor(seed):
    """An exact fit from a far start, between a long valley and an asymptote."""
    degrees = np.arange(50, 130, 5)
    b = lo.Variable(3, value=[2, 4e5, 2.5e4] * (1 + 0.02 * np.random.default_rng(seed).standard_normal(3)))
    errors = b[0] * lo.exp(b[1] / (degrees + b[2])) - 0.005 * np.exp(6200 / (degrees + 345))
    return lo.Problem(lo.Minimize(lo.sum_squares(errors))).solve(max_iter=1500)


def test_new_sizes_at_each_pause_end_a_crawl_along_a_valley():
    assert thermistor(2).status != "iteration_limit"


def test_short_steps_follow_a_stall_that_went_on_to_an_asymptote():
    result = thermistor(10)
    assert not result.success or result.fun < 1e-6


@pytest.mark.filterwarnings("ignore:::cvxpy.utilities.bounds")
@pytest.mark.parametrize(
    "seed",
    [100135, 700078, 100286],
    ids=["a failed step of rounding", "a step that is only rounding", "far rows in an exact QP"],
)
def test_the_status_of_a_convex_model(seed):
    assert test_random_convex.judge(seed) is None


@pytest.mark.parametrize("side", [3e5, 1e8])
def test_constraints_that_hold_far_beyond_a_natural_step(side):
    x = lo.Variable(2, value=[0.3, 0.25], nonneg=True)
    result = solved(lo.sum(x), [x[0] * x[1] >= side**2])
    assert result.success and result.fun == pytest.approx(2 * side)


@pytest.mark.parametrize("seed", range(12))
def test_a_huge_penalty_keeps_the_curvature_of_its_constraint(seed):
    random = np.random.default_rng(seed)
    x, costs = lo.Variable(4, value=random.standard_normal(4)), random.standard_normal(4)
    result = solved(costs @ x + 10 ** random.uniform(6, 9) * lo.pos(lo.norm(x) - 1))
    assert result.optimality == "global" and result.fun == pytest.approx(-np.linalg.norm(costs), rel=1e-7)


@pytest.mark.parametrize("seed", [97, 256, 472])
def test_a_fresh_start_gives_a_stall_its_verdict(seed):
    random = np.random.default_rng(seed)
    n = random.integers(2, 7)
    x, costs = lo.Variable(n, value=random.standard_normal(n)), random.standard_normal(n)
    result = solved(costs @ x + 10 ** (random.uniform(2, 9) / 2) * abs(lo.sum_squares(x) - 1))
    assert result.optimality == "directional" and result.fun == pytest.approx(
        -np.linalg.norm(costs), rel=1e-7
    )


def test_corrections_of_steps_that_gain_keep_a_truss_from_crawling():
    random = np.random.default_rng(41)
    loads, lengths = random.uniform(0.5, 2, (2, 12))
    mix = np.eye(12) + 0.4 * random.standard_normal((12, 12)) * (random.random((12, 12)) < 0.25)
    area = lo.Variable(12, value=1, bounds=(0.01, 10))
    shift = lo.Variable(12, value=np.linalg.solve(mix.T @ mix, loads))
    rules = [mix.T @ (area * (mix @ shift)) == loads, lengths @ area <= lengths.sum()]
    result = solved(lo.max(abs(mix @ shift)) + 0.01 * lo.sum_squares(shift), rules)
    assert result.success and result.nit < 18


def test_bounds_limit_the_units_of_a_cantilevers_idle_bars():
    """Steel in SI units, under two loads. A bar that bears nothing at the start hardly moves the model."""
    joints = list(itertools.product(range(5), range(2)))
    bars = [(p, q) for p, q in itertools.combinations(joints, 2) if q[0] and q[0] - p[0] <= 1]
    strain = np.zeros((len(bars), len(joints), 2))
    for row, (p, q) in zip(strain, bars):
        along = np.subtract(q, p)
        row[joints.index(q)], row[joints.index(p)] = along / (along @ along), -along / (along @ along)
    strain, lengths = strain[:, 2:].reshape(len(bars), -1), np.hypot(*np.diff(bars, axis=1)[:, 0].T)
    area, rules = lo.Variable(len(bars), value=5e-3, bounds=(1e-5, 1e-2)), []
    for load in np.eye(16)[[-1, -3]] * [[-1e5], [2e5]]:
        shift = lo.Variable(16, value=np.linalg.solve(1e9 * strain.T * lengths @ strain, load))
        stress = 2e11 * strain @ shift
        rules += [strain.T @ (lengths * area * stress) == load, abs(stress) <= 2.5e8, abs(shift) <= 0.02]
    result = solved(7850 * lengths @ area, rules)
    assert result.success and result.nit < 100
