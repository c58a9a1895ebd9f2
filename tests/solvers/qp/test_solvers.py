"""Convex models of every kind of kink, solved by each QP solver and judged by CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

import lipopt as lo
from tests.solvers.outcomes import outcome_of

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
    "huber": lambda m, x: (m.sum(m.huber(A @ x - B, 0.3)), [m.norm1(x) <= 1]),
    "squared hinge": lambda m, x: (
        m.sum_squares(m.pos(1 - A @ x)) + m.sum_squares(m.neg(x + 0.1)),
        [x <= 0.2],
    ),
    "infeasible start": lambda m, x: (m.norm1(A @ x - B), [m.max(m.abs(x - 3)) <= 1]),
    "p-norm": lambda m, x: (m.norm(A @ x - B, 1.5) + m.norm1(x), []),
    "p-norm at its apex": lambda m, x: (9 * m.norm(A[:5] @ x - B[:5], 3) + m.norm1(x), []),
    "p-norm ball": lambda m, x: (B[:12] @ x, [m.norm(x - 1, 1.5) <= 2]),
    "eigenvalue": lambda m, x: (m.lambda_max(S + m.diag(x)), [m.sum(x) == 0]),
    "semidefinite": lambda m, x: (m.sum(x), [m.lambda_min(S + m.diag(x)) >= 0]),
    "nuclear": lambda m, x: (m.sum_squares(A[:8] @ x - B[:8]) + 2 * nuclear(m, table(m, x)), []),
    "spectral norm": lambda m, x: (m.sigma_max(table(m, x) - A[:3, :4]) + m.norm1(x) / 4, []),
}


POLYHEDRAL = {"lasso", "minimax", "largest", "logistic", "huber", "squared hinge"}
SOLVED_ONCE = set(MODELS) - {"logistic", "p-norm"}


def optimum(name):
    cost, constraints = MODELS[name](cp, cp.Variable(12))
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")


def problem(name):
    cost, constraints = MODELS[name](lo, lo.Variable(12))
    return lo.Problem(lo.Minimize(cost), constraints)


@pytest.mark.parametrize("solver", ["osqp", "piqp", "clarabel", "newton"])
@pytest.mark.parametrize("name", MODELS)
def test_every_solver_gives_the_same_answer(name, solver):
    result, best = problem(name).solve(qp_solver=solver), optimum(name)
    assert result.optimality == "global" and result.fun == pytest.approx(best, rel=1e-7) and result.nit < 15
    assert result.fun - 2e-8 * abs(best) <= result.bound <= min(result.fun, best + 1e-7 * abs(best))
    if name in POLYHEDRAL or solver == "clarabel" or (solver == "newton" and "p-norm" not in name):
        assert result.qp_counts[solver] > 0


@pytest.mark.parametrize("name", MODELS)
def test_no_route_fails_and_a_cone_program_is_solved_once(name):
    outcome = outcome_of(problem(name))
    assert outcome.result.success and not outcome.failures
    assert name not in SOLVED_ONCE or outcome.result.qp_counts.total() == 1


def test_an_unknown_solver_is_refused():
    with pytest.raises(lo.OptionError, match="'osqp', 'piqp'"):
        problem("lasso").solve(qp_solver="scs")
