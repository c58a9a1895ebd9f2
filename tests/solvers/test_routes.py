"""Each route through the QP solvers, judged by HiGHS or a closed form."""

import numpy as np
import osqp
import pytest
from scipy.optimize import linprog

import lipopt as lo
from lipopt import problems
from lipopt.local import structure
from lipopt.solvers.qp import row_space


def l1_fit(rows, columns):
    """The problem, and its optimum from the dual linear program."""
    random = np.random.default_rng(0)
    A, b = random.standard_normal((rows, columns)), random.standard_t(2, rows)
    optimum = -linprog(-b, A_eq=A.T, b_eq=np.zeros(columns), bounds=(-1, 1)).fun
    return lo.Problem(lo.Minimize(lo.norm1(A @ lo.Variable(columns) - b))), optimum


def test_osqp_solves_the_qps_of_a_sparse_model():
    result = problems.get("chained_lq", 200).solve()
    assert result.success and set(result.qp_counts) <= {"osqp", "osqp_refined"}
    assert sum(result.qp_counts.values()) >= result.nit


@pytest.mark.parametrize(("method", "fallback"), [("auto", "clarabel"), ("nqsn", "nnls")])
def test_a_wrong_answer_from_osqp_is_caught(monkeypatch, method, fallback):
    solve = osqp.OSQP.solve

    def wrong(self, **options):
        result = solve(self, **options)
        result.x, result.y = np.full(len(result.x), np.nan), np.zeros(len(result.y))
        return result

    monkeypatch.setattr(osqp.OSQP, "solve", wrong)
    problem, optimum = l1_fit(30, 4)
    result = problem.solve(method=method)
    assert result.success and result.fun == pytest.approx(optimum)
    assert fallback in result.qp_counts and "osqp" not in result.qp_counts


def test_a_tall_dense_fit_goes_to_the_dense_solver():
    problem, optimum = l1_fit(3000, 40)
    result = problem.solve()
    assert result.success and result.fun == pytest.approx(optimum, rel=1e-9)
    assert "dense" in result.qp_counts and "clarabel" not in result.qp_counts


def test_rows_of_low_rank_are_solved_in_their_span(monkeypatch):
    sizes, solve = [], row_space.solve_dense
    monkeypatch.setattr(row_space, "solve_dense", lambda qp, check: sizes.append(qp.n) or solve(qp, check))
    result = problems.get("mxhilb", 300).solve()
    assert result.success and result.fun < 1e-8 and min(sizes) < 100


def test_a_model_too_large_to_linearise_is_sampled_or_refused(monkeypatch):
    monkeypatch.setattr(structure, "MAX_ENTRIES", 10)
    problem, optimum = l1_fit(30, 4)
    result = problem.solve()
    assert result.success and result.fun == pytest.approx(optimum) and result.nit > 10
    with pytest.raises(lo.ModelError, match="too large"):
        lo.Problem(problem.objective, [lo.norm1(problem.variables()[0]) <= 1]).solve()
