"""Convex models of every kind of kink, solved by the Newton method alone and judged by Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

import lipopt as lo
from lipopt.solvers.qp import routing

RANDOM = np.random.default_rng(0)
A, B = RANDOM.standard_normal((40, 12)), RANDOM.standard_normal(40)
S = A[:12] + A[:12].T


def table(m, x):
    return m.reshape(x, (3, 4), order="C")


def nuclear(m, X):
    return cp.normNuc(X) if m is cp else lo.norm_nuc(X)


MODELS = {
    "lasso": lambda m, x: (m.sum_squares(A[:6] @ x - B[:6]) + m.norm1(x), []),
    "minimax": lambda m, x: (m.max(m.abs(A @ x - B)), [x >= -0.1]),
    "groups": lambda m, x: (m.norm1(A @ x - B) + 6 * m.sum(m.norm(table(m, x), 2, axis=0)), [m.sum(x) == 1]),
    "ball": lambda m, x: (B[:12] @ x, [m.norm(A @ x - B, 2) <= 9]),
    "largest": lambda m, x: (m.sum_largest(m.abs(A @ x - B), 5), []),
    "logistic": lambda m, x: (m.sum(m.exp(A @ x / 4 - B)) + m.norm1(x), []),
    "eigenvalue": lambda m, x: (m.lambda_max(S + m.diag(x)), [m.sum(x) == 0]),
    "semidefinite": lambda m, x: (m.sum(x), [m.lambda_min(S + m.diag(x)) >= 0]),
    "nuclear": lambda m, x: (m.sum_squares(A[:8] @ x - B[:8]) + 2 * nuclear(m, table(m, x)), []),
    "spectral norm": lambda m, x: (m.sigma_max(table(m, x) - A[:3, :4]) + m.norm1(x) / 4, []),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_optimum_is_clarabels(name, monkeypatch):
    monkeypatch.setattr(routing, "MAX_FACTOR_SECONDS", -1.0)
    cost, constraints = MODELS[name](cp, cp.Variable(12))
    optimum = cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")
    cost, constraints = MODELS[name](lo, lo.Variable(12))
    result = lo.Problem(lo.Minimize(cost), constraints).solve()
    assert result.optimality == "global" and result.fun == pytest.approx(optimum, rel=1e-7)
    assert set(result.qp_counts) == {"newton"} and result.nit < 15
