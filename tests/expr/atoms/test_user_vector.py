"""`lo.function` with several results, against the same model written with atoms."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import lipopt as lo

A = np.random.default_rng(0).standard_normal((3, 4))


def residuals(x, shift):
    return np.abs(A @ x) + shift, (sparse.csr_array(np.sign(A @ x)[:, None] * A)), np.ones(3)


def test_values_and_subgradients():
    x, shift = lo.Variable(4, value=[1, -2, 3, 0.5]), lo.Variable(value=2)
    ours, same = lo.function(residuals, x**2, shift, size=3), abs(A @ x**2) + shift
    assert_allclose(ours.value, same.value)
    z = np.array([0.3, 2, -1, 1, 5])
    for oracle in (lo.compile(ours @ [1, -2, 3]), pickle.loads(pickle.dumps(lo.compile(ours @ [1, -2, 3])))):
        assert_allclose(np.append(*oracle(z)), np.append(*lo.compile(same @ [1, -2, 3])(z)))
    largest = lo.function(residuals, x, shift, size=3).max()
    assert largest.subdifferential(x).contains(abs(A @ x).max().subgradient(x))


@pytest.mark.parametrize("sign", [1, -1], ids=["convex, held below", "concave, held above"])
def test_as_a_constraint_with_kinks(sign):
    x = lo.Variable(4)
    goal = lo.Minimize(lo.sum_squares(x - [0.1, 3, -2, 1]))
    expected = lo.Problem(goal, [abs(A @ x) - 0.5 <= 0]).solve()
    x.value = np.zeros(4)
    signed = lo.function(lambda *args: [sign * part for part in residuals(*args)], x, -0.5, size=3)
    result = lo.Problem(goal, [sign * signed <= 0]).solve()
    assert result.success and result.fun == pytest.approx(expected.fun, rel=1e-6)


@pytest.mark.parametrize(
    ("answer", "words"),
    [((np.ones(3), A.T), r"needs shape \(3, 4\)"), ((np.ones(2), A), "the values"), (np.ones(3), "Jacobian")],
)
def test_a_wrong_answer_is_named(answer, words):
    with pytest.raises(lo.LipoptError, match=words):
        _ = lo.function(lambda x: answer, lo.Variable(4, value=0), size=3).value


def test_slopes_that_are_differences_are_asked_for_only_where_they_are_needed():
    valued, sloped = set(), set()

    def cost(x):
        valued.add(key := x.tobytes())
        return np.abs(A @ x - 1).sum() + x @ x, lambda: sloped.add(key) or np.sign(A @ x - 1) @ A + 2 * x

    x = lo.Variable(4, value=[3, 1, -2, 5])
    result = lo.Problem(lo.Minimize(lo.function(cost, x, noise=1e-16))).solve()
    expected = lo.Problem(lo.Minimize(lo.norm1(A @ x - 1) + x @ x)).solve()
    assert result.success and result.fun == pytest.approx(expected.fun, rel=1e-5)
    assert len(sloped) < len(valued) / 2
    with pytest.raises(lo.ModelError, match="noise"):
        lo.function(cost, x, noise=2)
