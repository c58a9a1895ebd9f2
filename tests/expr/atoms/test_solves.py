"""Models with order statistics and functions of matrices, solved and compared with independent optima."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize

import lipopt as lo

RNG = np.random.default_rng(0)
RETURNS = RNG.standard_t(5, (60, 5)) * np.linspace(0.5, 1.5, 5)
PENCIL = RNG.normal(size=(4, 5, 5))
PENCIL += PENCIL.mT
RANKS = np.linspace(-1, 1, 60)
POINTS = RNG.normal(size=(12, 3))


def combined(x):
    return PENCIL[0] + sum(x[i] * PENCIL[i + 1] for i in range(3))


def information(m, w):
    return POINTS.T @ m.diag(w) @ POINTS


# The size of x, the objective in lipopt and in CVXPY, and whether x is a point of the simplex.
CONVEX = {
    "sort": (5, lambda w: RANKS @ lo.sort(RETURNS @ w), lambda w: cp.dotsort(RETURNS @ w, RANKS), True),
    "quantile": (5, lambda w: lo.quantile(RETURNS @ w, 1), lambda w: cp.max(RETURNS @ w), True),
    "cummax": (5, lambda w: lo.sum(lo.cummax(RETURNS @ w)), lambda w: cp.sum(cp.cummax(RETURNS @ w)), True),
    "eigvalsh": (
        3,
        lambda x: lo.sum(lo.eigvalsh(combined(x))[-2:]),
        lambda x: cp.lambda_sum_largest(combined(x), 2),
        False,
    ),
    "svdvals": (
        3,
        lambda x: lo.sum(lo.svdvals(combined(x)[:3])),
        lambda x: cp.normNuc(combined(x)[:3]),
        False,
    ),
    "log_det": (
        12,
        lambda w: -lo.log_det(information(lo, w)),
        lambda w: -cp.log_det(information(cp, w)),
        True,
    ),
    "slogdet": (
        12,
        lambda w: -np.linalg.slogdet(information(lo, w))[1],
        lambda w: -cp.log_det(information(cp, w)),
        True,
    ),
    "inv": (
        12,
        lambda w: lo.trace(lo.inv(information(lo, w))),
        lambda w: cp.tr_inv(information(cp, w)),
        True,
    ),
    "solve": (
        12,
        lambda w: np.ones(3) @ lo.solve(information(lo, w) + np.eye(3), np.ones(3)),
        lambda w: cp.matrix_frac(np.ones(3), information(cp, w) + np.eye(3)),
        True,
    ),
}


@pytest.mark.parametrize("name", CONVEX)
def test_a_convex_model_reaches_the_optimum_of_a_conic_solver(name):
    size, ours, theirs, simplex = CONVEX[name]
    x, y = lo.Variable(size, value=1 / size, nonneg=simplex), cp.Variable(size, nonneg=simplex)
    result = lo.Problem(lo.Minimize(ours(x)), [lo.sum(x) == 1] * simplex).solve()
    best = cp.Problem(cp.Minimize(theirs(y)), [cp.sum(y) == 1] * simplex).solve(solver="CLARABEL")
    assert result.success and result.fun == pytest.approx(best, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_quantile_leaves_a_tie_from_which_it_can_fall(sign):
    x = lo.Variable(value=0, bounds=(-1, 1))
    result = lo.Problem(lo.Minimize(lo.quantile([0, sign * x, 2 * sign * x, -3 * sign * x, 5], 0.25))).solve()
    assert result.success and (result.fun, x.value) == pytest.approx((-1, -sign))


def test_unknown_knots_are_recovered():
    at = np.linspace(0, 10, 60)
    knots, heights = lo.Variable(2, value=[2.5, 6]), lo.Variable(4, value=[0, 1, 0, 1])
    misfit = lo.interp(at, lo.hstack([0, knots, 10]), heights) - np.interp(at, [0, 3, 7, 10], [1, 4, 0, 2])
    result = lo.Problem(
        lo.Minimize(lo.sum_squares(misfit)), [lo.diff(lo.hstack([0, knots, 10])) >= 0.5]
    ).solve()
    assert result.success and knots.value == pytest.approx([3, 7], abs=1e-5)


def test_the_least_spectral_radius_along_a_line():
    A, t = np.array([[1.0, 2, 0], [0, -2, 1], [0.2, 0, 0.5]]), lo.Variable(value=2)
    result = lo.Problem(lo.Minimize(lo.spectral_radius(A + t * np.eye(3)))).solve()
    best = optimize.minimize_scalar(lambda s: abs(np.linalg.eigvals(A) + s).max(), bracket=(0, 2), tol=1e-12)
    assert result.success and result.fun == pytest.approx(best.fun, abs=1e-6)
