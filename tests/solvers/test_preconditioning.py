"""Changes of coordinates must mend ill-conditioned data, and leave sparse or degenerate models alone."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import lipopt as lo
from lipopt.solvers import preconditioning
from tests.solvers.outcomes import outcome_of
from tests.solvers.test_random_coordinates import trial


def degenerate_qp(seed):
    """Sparse, with redundant equations, free directions and bounds that hold with no force."""
    random, n = np.random.default_rng(seed), 240
    rows = sparse.random_array((120, n), density=0.02, rng=random, format="csr")
    rows = sparse.diags_array(10 ** random.uniform(-2, 2, 120)) @ rows
    rows, point = sparse.vstack([rows, rows[:20] + rows[20:40]], format="csr"), random.random(n)
    point[random.random(n) < 0.5] = 0
    cost = random.standard_normal(140) @ rows + (point == 0) * random.integers(0, 2, n)
    x = lo.Variable(n, nonneg=True)
    objective = cost @ x + lo.sum_squares(x[:30] - point[:30])
    return lo.Problem(lo.Minimize(objective), [rows @ x == rows @ point]), cost @ point


@pytest.mark.parametrize("seed", range(3))
def test_the_first_answer_to_a_degenerate_sparse_qp_stands(seed):
    problem, best = degenerate_qp(seed)
    outcome = outcome_of(problem)
    assert outcome.result.optimality == "global" and outcome.result.fun == pytest.approx(best, rel=1e-7)
    assert not outcome.retries and not outcome.failures


def panel(groups):
    years = np.tile(2000.0 + np.arange(6), groups)
    indicators = sparse.kron(sparse.eye_array(groups), np.ones((6, 1)), format="csr")
    levels = np.random.default_rng(0).standard_normal(years.size) + (years - 2003) ** 2
    centred = np.c_[indicators.toarray(), years - 2003, (years - 2003) ** 2]
    fit = indicators @ lo.Variable(groups) + np.c_[years, years**2] @ lo.Variable(2)
    return lo.Problem(lo.Minimize(lo.sum_squares(fit - levels))), np.linalg.lstsq(centred, levels)[1][0]


def test_only_the_nearly_dependent_columns_become_dense(monkeypatch):
    made, make = [], preconditioning._coordinates
    monkeypatch.setattr(preconditioning, "_coordinates", lambda *a: made.append(make(*a)) or made[-1])
    problem, best = panel(300)
    result = problem.solve()
    assert result.optimality == "global" and result.fun == pytest.approx(best, rel=1e-7)
    assert made and all(each.basis.matrix.nnz <= 3 * 302 for each in made)


def test_a_valley_that_cannot_be_mended_earns_no_success(monkeypatch):
    monkeypatch.setattr(preconditioning, "_coordinates", lambda *_: None)
    years = np.arange(1995.0, 2020)
    errors = np.vander(years, 5) @ lo.Variable(5) - np.sin(years / 3)
    result = lo.Problem(lo.Minimize(lo.norm1(errors))).solve()
    assert result.status == "stalled" and "nearly dependent" in result.message


def test_coordinates_from_poor_multipliers_are_checked_again_at_the_answer():
    success, error = trial(100036)
    assert success and error <= 1


def metric(m, times, units):
    """The semidefinite matrix under which points of one class lie close, and those of two far apart."""
    random = np.random.default_rng(0)
    classes = random.integers(2, size=(2, 200))
    first, second = random.standard_normal((2, 200, 5)) + 2 * classes[..., None] * [1, 0, 1, 0, 1]
    d, sign = (first - second) * units, np.where(classes[0] == classes[1], 1.0, -1.0)
    x = m.Variable((5, 5), symmetric=True)
    margins = times(sign, m.sum(times(d, d @ x), axis=1) - 2)
    rule = x >> 0
    return m.Problem(m.Minimize(m.sum(m.pos(1 + margins)) + m.trace(np.diag(units**2) @ x)), [rule]), x, rule


def test_a_semidefinite_metric_does_not_depend_on_the_units_of_the_measurements():
    units = np.array([0.01, 1, 0.1, 3000, 50])
    reference, _, known = metric(cp, cp.multiply, np.ones(5))
    best = reference.solve(solver="CLARABEL")
    problem, x, rule = metric(lo, np.multiply, units)
    result = problem.solve()
    assert result.optimality == "global" and result.fun == pytest.approx(best, rel=1e-6) and result.nit <= 2
    assert result.violation == pytest.approx(max(-np.linalg.eigvalsh(x.value)[0], 0), abs=1e-12)
    assert rule.dual_value / np.outer(units, units) == pytest.approx(known.dual_value, abs=1e-2)
