"""Ordinary models whose memory, steps and searches must stay in proportion."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import lipopt as lo
from lipopt.solvers.attempts import driver, trials
from lipopt.solvers.qp.routing import Router
from lipopt.solvers.sampled import stages

RANDOM = np.random.default_rng(0)


def with_megabytes(cost, **options):
    tracemalloc.start()
    try:
        return lo.Problem(lo.Minimize(cost)).solve(**options), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_inner_kinks_widen_no_dense_matrix():
    claims, x = RANDOM.pareto(2, 1500), lo.Variable(2, value=[1, 2], nonneg=True)
    covered = lo.clip(claims - x[0], 0, x[1])
    result, used = with_megabytes(lo.quantile(claims - covered, 0.95) + 2 * lo.mean(covered), max_iter=2)
    assert result.fun < result.history[0].fun and used < 30


def test_a_normalised_vector_is_not_multiplied_out():
    sizes = abs(lo.cos(np.linspace(0, 4, 1500) + lo.Variable(value=0.2)))
    result, used = with_megabytes(lo.sum(lo.maximum(sizes / lo.sum(sizes), 1e-4) ** 2), max_iter=2)
    assert result.nit == 2 and used < 30


def test_sorted_residuals_take_a_row_each():
    z, x = RANDOM.standard_normal(2000), lo.Variable(2, value=[0, 1])
    result, used = with_megabytes(lo.mean(abs(lo.sort(x[0] + x[1] * z) - (3 + 2 * np.sort(z)))))
    assert result.success and x.value == pytest.approx([3, 2]) and used < 30


def test_a_large_log_det_needs_no_hessian_of_its_entries():
    S = np.cov(RANDOM.standard_normal((80, 300)))
    X = lo.Variable((80, 80), value=np.eye(80))
    result, used = with_megabytes(lo.sum(S * X) - lo.log_det(X))
    assert result.success and result.fun == pytest.approx(80 + np.linalg.slogdet(S)[1]) and used < 30


def test_a_large_solve_in_a_few_variables():
    """A Gaussian process's likelihood, whose best scale has a closed form."""
    t, scale = np.linspace(0, 1, 200), lo.Variable(value=1, bounds=(0.01, None))
    K, y = np.exp(-np.abs(np.subtract.outer(t, t))) + 0.1 * np.eye(200), np.sin(9 * t)
    result, used = with_megabytes(y @ lo.solve(scale * K, y) + lo.log_det(scale * K))
    assert result.success and scale.value == pytest.approx(y @ np.linalg.solve(K, y) / 200, rel=1e-4)
    assert used < 40


def test_running_out_of_memory_is_a_refusal(monkeypatch):
    def fails(*_):
        raise MemoryError

    monkeypatch.setattr(driver, "carry_out", fails)
    with pytest.raises(lo.ModelError, match="too large"):
        lo.Problem(lo.Minimize(abs(lo.Variable()))).solve()


@pytest.mark.parametrize("p", [1.2, 1.5, 4])
def test_a_tall_p_norm_takes_newton_steps(p):
    A, b = RANDOM.standard_normal((400, 10)), RANDOM.standard_t(3, 400)
    best = cp.Problem(cp.Minimize(cp.norm(A @ cp.Variable(10) - b, p))).solve(solver="CLARABEL")
    result = lo.Problem(lo.Minimize(lo.norm(A @ lo.Variable(10) - b, p))).solve()
    assert result.optimality == "global" and result.fun == pytest.approx(best, rel=1e-7) and result.nit < 25


def steering(steps):
    u, x, y, heading, cost = lo.Variable((steps, 2), bounds=(-2, 2)), 0.0, 0.0, 0.0, 0.0
    for speed, turn in u:
        cost += (x - 2) ** 2 + (y - 1.5) ** 2 + 0.1 * (speed**2 + turn**2)
        x, y, heading = (
            x + 0.1 * speed * lo.cos(heading),
            y + 0.1 * speed * lo.sin(heading),
            heading + 0.1 * turn,
        )
    return lo.Problem(lo.Minimize(cost))


def test_a_wide_recursion_takes_as_few_steps_as_a_narrow_one():
    narrow, wide = steering(45).solve(), steering(60).solve()
    assert narrow.success and wide.success and wide.nit <= narrow.nit + 10


def test_a_long_recursion_in_a_few_variables_keeps_its_qps_narrow(monkeypatch):
    rain, widths, solve = np.random.default_rng(0).gamma(0.4, 8, 300), [], Router.solve

    def outflow(m, drain, capacity):
        level, flows = 10.0, []
        for inflow in rain:
            level = m.maximum(level + inflow - 1.2, 0)
            spill = m.maximum(level - capacity, 0)
            flows.append(spill + drain * (level - spill))
            level = (level - spill) * (1 - drain)
        return m.stack(flows)

    def noted(router, qp, *others):
        widths.append(qp.linear.size)
        return solve(router, qp, *others)

    monkeypatch.setattr(Router, "solve", noted)
    p = lo.Variable(2, value=[0.2, 20])
    result = lo.Problem(lo.Minimize(lo.sum_squares(outflow(lo, *p) - outflow(np, 0.08, 25)))).solve()
    assert result.success and p.value == pytest.approx([0.08, 25], rel=1e-4)
    assert np.mean(widths) < 2 * rain.size


def test_a_stiff_bilinear_equation_takes_tens_of_steps():
    """Bars in series, in SI units. The lightest areas for a given stretch go as the root of the load."""
    loads, area, stretch = (
        1e5 * np.arange(1, 9),
        lo.Variable(8, value=5e-3, bounds=(1e-5, 1e-2)),
        lo.Variable(8),
    )
    stretch.value = loads / 1e9
    rules = [2e11 * area * stretch == loads, lo.sum(stretch) <= 0.02]
    result = lo.Problem(lo.Minimize(7850 * lo.sum(area)), rules).solve()
    assert result.success and result.nit < 50
    assert result.fun == pytest.approx(7850 * np.sqrt(loads).sum() ** 2 / 2e11 / 0.02, rel=1e-6)


def phase_retrieval():
    random = np.random.default_rng(1)
    A, b = random.standard_normal((60, 12)), random.random(60)
    return lo.Problem(lo.Minimize(lo.norm1(abs(A @ lo.Variable(12, value=random.random(12))) - b)))


def test_a_search_for_a_better_point_takes_no_more_work_than_the_descent(monkeypatch):
    """However long the second path could go on."""
    monkeypatch.setattr(stages, "OPENING", 5000)
    with monkeypatch.context() as patch:
        patch.setattr(driver, "_most_work", lambda _: np.finfo(float).max)
        unlimited = phase_retrieval().solve()
    limited = phase_retrieval().solve()
    assert limited.success and limited.nfev < 0.7 * unlimited.nfev


def test_a_limit_that_cuts_the_search_keeps_the_success(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(trials, "by_another_path", lambda _: None)
        first = phase_retrieval().solve()
    cut = phase_retrieval().solve(max_eval=first.nfev + 3)
    assert (cut.optimality, cut.fun, cut.nfev) == ("directional", first.fun, first.nfev + 3)
