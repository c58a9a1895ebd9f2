"""A success on every branch of the tied kinks, and the label that says what it rests on."""

import numpy as np
import pytest

import lipopt as lo
from lipopt.solvers.verdict import branches
from tests.solvers.test_random_ties import trial


def solved(cost, constraints=()):
    return lo.Problem(lo.Minimize(cost), constraints).solve()


@pytest.mark.parametrize("seed", range(4))
def test_the_one_orthant_that_descends_is_found(seed):
    """A random probe would hit it once in 4096 tries."""
    signs = np.random.default_rng(seed).choice([-1, 1], 12)
    x = lo.Variable(12, value=0, bounds=(-1, 1))
    result = solved(-lo.pos(lo.min(signs * x)) + lo.norm1(x) / 24)
    assert result.success and result.fun == pytest.approx(-0.5) and x.value == pytest.approx(signs)


@pytest.mark.parametrize("sign", [1, -1])
def test_complementarity_leaves_its_corner_along_either_branch(sign):
    x = lo.Variable(2, value=0, bounds=(0, 3))
    result = solved(sign * (x[0] - x[1]), [lo.minimum(x[0], x[1]) == 0])
    assert result.optimality == "directional" and result.fun == pytest.approx(-3)


def test_a_model_that_is_convex_by_its_bounds_has_its_ties_checked():
    x = lo.Variable(3, nonneg=True, value=0)
    rows = np.array([[-1, 0, -2], [2, 0, 1], [2, -2, 0]])
    for order in ([0, 1, 2], [1, 2, 0], [2, 0, 1]):
        x.value = 0
        result = solved(lo.pos(lo.min(rows[order] @ x)) + lo.norm1(x - [1, -2, -1]))
        assert result.success and result.fun == pytest.approx(3)


@pytest.mark.parametrize("seed", [608, 649, 656, 727, 1363, 1862, 2600, 9219, 9268])
def test_degenerate_random_models(seed):
    assert trial(seed).fault is None


def test_a_lasso_is_global_and_is_not_told_to_try_more_starts():
    x = lo.Variable(3)
    result = solved(lo.sum_squares(x - [3, 0.2, -2]) + lo.norm1(x))
    assert x.value == pytest.approx([2.5, 0, -1.5], abs=1e-7) and result.optimality == "global"
    assert "global optimum" in result.message and "starts" not in str(result.explain())


def test_a_failure_has_no_label():
    x = lo.Variable()
    assert solved(x).optimality is None


def test_branches_beyond_the_limit_are_not_called_decided(monkeypatch):
    def tied():
        x = lo.Variable(3, value=0)
        return solved(
            lo.norm1(x) + lo.max(x) - abs(x[0] + x[1]) - lo.min(x) - abs(x[1] - x[2]) / 4 + x[0] / 8 + 1
        )

    assert (tied().optimality, tied().fun) == ("directional", pytest.approx(1))
    monkeypatch.setattr(branches, "MAX_BINARIES", 0)
    monkeypatch.setattr(
        "lipopt.solvers.verdict.descent.shortfalls", lambda model, *_: np.ones(model.count, bool)
    )
    assert (tied().optimality, tied().fun) == ("clarke", pytest.approx(1))


def test_a_variable_without_effect_is_named():
    x, knee = lo.Variable(name="x"), lo.Variable(name="knee", value=50)
    result = solved(lo.norm1(x + lo.pos(np.arange(5) - knee) - [0, 0, 0, 1, 2]))
    assert result.success and "knee" in result.message


def test_a_count_is_no_success():
    threshold = lo.Variable(value=0.37)
    result = solved(lo.sum(lo.where(np.linspace(0, 1, 20) > threshold, 1, 0)))
    assert result.status == "stalled" and "step function" in result.message
