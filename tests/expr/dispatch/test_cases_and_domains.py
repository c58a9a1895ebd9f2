"""Where NumPy's and SciPy's functions treat some entries apart, the atoms do too."""

import numpy as np
import pytest
from scipy import special

import lipopt as lo

DATA = np.array([[1.0, -2, 3], [4, 0.5, -1]])
HIGH = DATA > 0.7


@pytest.mark.parametrize(
    "piece", [np.cumsum, np.sum, np.sort, lambda v: v - v.mean(), lambda v: v[::-1], np.exp]
)
@pytest.mark.parametrize("conditions", [[HIGH], [HIGH, DATA > 3.5], np.array([HIGH, DATA < -1.5])])
@pytest.mark.parametrize("has_default", [False, True])
def test_a_piece_gets_only_its_own_entries(piece, conditions, has_default):
    pieces = [piece] * (np.size(conditions) // DATA.size + has_default)
    found = np.piecewise(lo.Variable(DATA.shape, value=DATA), conditions, pieces)
    assert found.value == pytest.approx(np.piecewise(DATA, conditions, pieces))


def test_a_piece_with_no_entries_is_not_called():
    x = lo.Variable(2, value=[1, 2])
    assert np.piecewise(x, [[False, False]], [np.max, np.negative]).value == pytest.approx([-1, -2])


@pytest.mark.parametrize("piece", [np.cumsum, np.max, lambda v: v[::-1], lambda v: v / np.linalg.norm(v)])
def test_a_piece_may_not_mix_entries_that_a_variable_picks(piece):
    x = lo.Variable(4)
    for pieces in ([piece, 0], [0, piece]):
        with pytest.raises(lo.ModelTypeError, match="mixes entries"):
            np.piecewise(x, [x > 0], pieces)


def test_entrywise_pieces_may_use_the_whole_array_and_any_atom():
    def formula(z):
        pieces = [lambda v: np.hypot(v, 2) - z.mean(), lambda v: np.interp(v, [0, 2], [1, 5]), lambda v: 3]
        return np.piecewise(z, [z < 0, z > 0.7], pieces)

    assert formula(lo.Variable(DATA.shape, value=DATA)).value == pytest.approx(formula(DATA))


@pytest.mark.parametrize("name", ["kl_div", "rel_entr", "xlogy", "xlog1py"])
@pytest.mark.parametrize("wrap", [np.array, lambda counts: lo.Parameter(2, value=counts)])
@pytest.mark.parametrize("first", [-2, -1e-9, 0, 3])
def test_a_zero_count_has_the_domain_that_scipy_gives_it(name, wrap, first):
    function, counts, point = getattr(special, name), [0.0, 2.0], np.array([first, 4.0])
    total = lo.sum(function(wrap(counts), lo.Variable(2, value=point)))
    expected = function(counts, point).sum()
    value, slopes = lo.compile(total)(point)
    if np.isfinite(expected):
        assert [total.value, value, slopes[0]] == pytest.approx([expected, expected, float(name == "kl_div")])
    else:
        assert not np.isfinite([total.value, value]).any()


@pytest.mark.parametrize("seed", [2, 4])
def test_a_fitted_rate_may_end_on_its_constraint_at_zero(seed):
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(20), rng.normal(size=(20, 2))]
    counts = rng.poisson(np.maximum(A @ [1, 1.5, 0], 0))
    x = lo.Variable(3, value=[2, 0, 0])
    result = lo.Problem(lo.Minimize(lo.sum(special.kl_div(counts, A @ x))), [A @ x >= 0]).solve()
    assert result.optimality == "global"
    assert (A @ x.value).min() == pytest.approx(0, abs=1e-7)


def test_a_divergence_with_a_zero_count_is_convex_and_never_negative():
    counts = np.array([0.0, 1, 4])
    x = lo.Variable(3, value=2, nonneg=True)
    result = lo.Problem(lo.Minimize(lo.sum(special.kl_div(counts, x)))).solve()
    assert (result.optimality, result.fun) == ("global", pytest.approx(0, abs=1e-7))
    free = lo.Variable(3, value=2, bounds=(-3, 9))
    assert lo.Problem(lo.Minimize(lo.sum(special.kl_div(counts, free)))).solve().fun >= -1e-9


@pytest.mark.parametrize("other", [0, 1.0, True, np.False_, np.zeros(2), lo.Variable(), lo.Variable() > 0])
def test_a_comparison_has_no_truth_value_to_compare(other):
    x = lo.Variable()
    for condition in (x >= 0, x < 0, (x > 0) & (x < 1)):
        for compare in (lambda a, b: a == b, lambda a, b: a != b, lambda a, b: b == a):
            with pytest.raises(lo.ModelTypeError):
                compare(condition, other)


def test_constraints_can_still_be_looked_up():
    x = lo.Variable()
    first, second = x >= 0, x <= 1
    assert [None, "floor", first, second].index(second) == 3
    assert first != second
    assert {first: 1, second: 2}[second] == 2
