"""Each route through the QP solvers, judged by HiGHS or a closed form."""

import subprocess
import sys

import numpy as np
import osqp
import pytest
from scipy.optimize import linprog

import lipopt as lo
from lipopt import problems
from lipopt.local import structure
from lipopt.solvers.qp import interior, routing
from lipopt.solvers.qp.systems import NewtonSystems


def l1_fit(rows, columns):
    """The problem, and its optimum from the dual linear program."""
    random = np.random.default_rng(0)
    A, b = random.standard_normal((rows, columns)), random.standard_t(2, rows)
    optimum = -linprog(-b, A_eq=A.T, b_eq=np.zeros(columns), bounds=(-1, 1)).fun
    return lo.Problem(lo.Minimize(lo.norm1(A @ lo.Variable(columns) - b))), optimum


def test_osqp_solves_qps_of_a_large_sparse_model():
    result = problems.get("chained_lq", 1000).solve()
    assert result.success and result.fun == pytest.approx(-999 * 2**0.5, rel=1e-9)
    assert result.qp_counts["osqp"] > sum(result.qp_counts.values()) / 2


@pytest.mark.parametrize(("method", "size", "fallback"), [("auto", 1000, "piqp"), ("nqsn", 5, "nnls")])
def test_a_wrong_answer_from_osqp_is_caught(monkeypatch, method, size, fallback):
    solve = osqp.OSQP.solve

    def wrong(self, **options):
        result = solve(self, **options)
        result.x, result.y = np.full(len(result.x), np.nan), np.zeros(len(result.y))
        return result

    monkeypatch.setattr(osqp.OSQP, "solve", wrong)
    result = problems.get("chained_lq", size).solve(method=method)
    assert result.success and result.fun == pytest.approx((1 - size) * 2**0.5)
    assert fallback in result.qp_counts and "osqp" not in result.qp_counts


def test_a_wrong_answer_from_piqp_is_caught(monkeypatch):
    solve = interior._by_piqp
    monkeypatch.setattr(interior, "_by_piqp", lambda problem: [part + 0.3 for part in solve(problem)])
    problem, optimum = l1_fit(30, 4)
    result = problem.solve()
    assert result.success and result.fun == pytest.approx(optimum, rel=1e-9)
    assert "piqp" not in result.qp_counts


def test_a_tall_dense_fit_is_solved_once_by_the_newton_method():
    problem, optimum = l1_fit(3000, 40)
    result = problem.solve()
    assert result.optimality == "global" and result.fun == pytest.approx(optimum, rel=1e-9)
    assert result.qp_counts == {"newton": 1}


def test_a_model_too_large_to_linearise_is_sampled_or_refused(monkeypatch):
    monkeypatch.setattr(structure, "MAX_ENTRIES", 10)
    problem, optimum = l1_fit(30, 4)
    result = problem.solve()
    assert result.success and result.fun == pytest.approx(optimum) and result.nit > 10
    with pytest.raises(lo.ModelError, match="too large"):
        lo.Problem(problem.objective, [lo.norm1(problem.variables()[0]) <= 1]).solve()


def test_a_long_solve_gives_the_same_answer_from_its_own_process(monkeypatch):
    started, popen = [], subprocess.Popen
    monkeypatch.setattr(routing, "UNSTOPPABLE", 0.0)
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1])
    problem, optimum = l1_fit(30, 4)
    result = problem.solve()
    assert result.success and result.fun == pytest.approx(optimum, rel=1e-9)
    assert result.qp_counts == {"piqp": 1} and [each.returncode for each in started] == [0]


def test_that_process_is_ended_when_the_solve_is_stopped(monkeypatch):
    started, popen = [], subprocess.Popen

    def sleeper(command, **options):
        started.append(popen([sys.executable, "-c", "import time; time.sleep(600)"], **options))
        return started[-1]

    monkeypatch.setattr(routing, "UNSTOPPABLE", 0.0)
    monkeypatch.setattr(subprocess, "Popen", sleeper)
    assert l1_fit(30, 4)[0].solve(time_limit=1).status == "time_limit"
    assert started and all(each.returncode for each in started)


def test_the_solve_runs_here_if_no_process_can_start(monkeypatch):
    monkeypatch.setattr(routing, "UNSTOPPABLE", 0.0)
    monkeypatch.setattr(sys, "executable", "no-such-python")
    problem, optimum = l1_fit(30, 4)
    result = problem.solve()
    assert result.qp_counts == {"piqp": 1} and result.fun == pytest.approx(optimum, rel=1e-9)


def test_a_solve_after_a_small_change_starts_from_the_last_multipliers(monkeypatch):
    random, steps, solve = np.random.default_rng(0), [], NewtonSystems.solve
    monkeypatch.setattr(NewtonSystems, "solve", lambda *a: steps.append(1) or solve(*a))
    A, b = random.standard_normal((150, 600)), random.standard_normal(150)
    x, weight = lo.Variable(600), lo.Parameter(value=20.0)
    problem = lo.Problem(lo.Minimize(lo.sum_squares(A @ x - b) / 2 + weight * lo.norm1(x)))
    problem.solve()
    cold, weight.value = len(steps), 19.8
    assert problem.solve().optimality == "global" and 0 < len(steps) - cold < cold / 2
    slope, used = (b - A @ x.value) @ A, np.abs(x.value) > 1e-7
    assert np.abs(slope).max() <= 19.8 + 1e-5
    assert slope[used] == pytest.approx(19.8 * np.sign(x.value[used]), abs=1e-5)
