"""Each route through the QP solvers, judged by HiGHS or a closed form."""

import numpy as np
import osqp
import pytest
from scipy.optimize import linprog

import lipopt as lo
from lipopt import problems
from lipopt.local import structure
from lipopt.solvers.qp import interior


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


@pytest.mark.parametrize(("method", "size", "fallback"), [("auto", 300, "piqp"), ("nqsn", 5, "nnls")])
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
