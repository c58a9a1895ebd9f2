"""The subdifferential as a set, against sets known in closed form and gradients sampled around the point."""

import itertools
import pickle

import numpy as np
import pytest

import lipopt as lo


def rows(points):
    return sorted(map(tuple, np.round(np.asarray(points, dtype=float), 9) + 0.0))


def assert_exactly(found, vertices):
    assert found.exact
    assert rows(found.vertices) == rows(vertices)


def box(*sides):
    return list(itertools.product(*sides))


def test_s1_only_branches_that_are_active_together_count():
    z = lo.Variable(value=0)
    assert_exactly((lo.pos(z) - lo.pos(-z)).subdifferential(z), [[1]])
    assert_exactly((lo.pos(lo.pos(z)) - lo.pos(z)).subdifferential(z), [[0]])


def test_s2_softplus_written_with_kinks():
    x = lo.Variable(value=0)
    found = (lo.pos(x) + lo.log(1 + lo.exp(-abs(x))) - x / 4).subdifferential(x)
    assert_exactly(found, [[0.25]])
    assert found.min_norm() == pytest.approx(0.25)
    assert isinstance(found.min_norm(), float)


def test_s5_buying_and_selling():
    start, a = np.array([1.0, -1]), np.array([2, -1.2])
    w = lo.Variable(2, value=start)
    p, q = lo.pos(w - start), lo.pos(start - w)
    found = (0.5 * w @ w - a @ (start + p - q) + 0.5 * lo.sum(p + q)).subdifferential(w)
    assert_exactly(found, box([-1.5, -0.5], [-0.3, 0.7]))
    assert found.min_norm() == pytest.approx([-0.5, 0])
    assert found.contains([-1, 0.7]) and [-1.5, -0.3] in found
    assert not found.contains([-1, 0.700001]) and not found.contains(0)
    assert found.contains([-1, 0.700001], tol=1e-5)


def test_s6_a_double_eigenvalue_gives_a_disc():
    x = lo.Variable(2, value=0)
    f = lo.lambda_max([[1 + x[0], x[1]], [x[1], 1 - x[0]]]) + 0.5 * lo.sum_squares(x - (3, 4))
    found, centre = f.subdifferential(x), np.array([-3, -4])
    assert not found.exact
    assert np.linalg.norm(found.vertices - centre, axis=1) == pytest.approx(1, abs=1e-12)
    assert found.min_norm() == pytest.approx([-2.4, -3.2], abs=1e-6)
    for angle in np.linspace(0.1, 6, 7):
        unit = np.array([np.cos(angle), np.sin(angle)])
        assert (found.vertices @ unit).max() > centre @ unit + 0.9999
        assert found.contains(centre + unit)
        assert not found.contains(centre + 1.00001 * unit)


CROSS = [[1, 0], [-1, 0], [0, 1], [0, -1]]
AT_ZERO = {
    "smooth": (lambda a, b: lo.exp(a) + 2 * b, [[1, 2]]),
    "concave": (lambda a, b: -abs(a) + lo.minimum(b, 2 * b), box([-1, 1], [1, 2])),
    "nested": (lambda a, b: abs(abs(a) + b), box([-1, 1], [-1, 1])),
    "Clarke's example": (
        lambda a, b: lo.maximum(lo.minimum(a, -b), b - a),
        [[1, 0], [0, -1], [-1, 1]],
    ),
    "norm_inf": (lambda a, b: lo.norm_inf([a, b]), CROSS),
    "a piece on an edge": (lambda a, b: lo.maximum(a, b, (a + b) / 2, 0), [[1, 0], [0, 1], [0, 0]]),
    "median": (lambda a, b: lo.median([a, b, 0]), [[1, 0], [0, 1], [0, 0]]),
    "sum_largest": (lambda a, b: lo.sum_largest([a, b, -a, -b], 2), box([-1, 1], [-1, 1])),
    "sort": (lambda a, b: [1, 2, 4] @ lo.sort([a, b, 0]), list(itertools.permutations([1, 2, 4], 2))),
    "sorted columns": (
        lambda a, b: lo.sum(lo.sort([[a, 1], [0, b + 1], [5, -5]], 0)[1]),
        box([0, 1], [0, 1]),
    ),
    "a sort of kinks": (lambda a, b: lo.sort([abs(a), abs(b), 1])[1], CROSS),
    "quantile": (lambda a, b: lo.quantile([a, b, 0], 0.5), [[1, 0], [0, 1], [0, 0]]),
    "drawdown": (lambda a, b: lo.max(lo.cummax([0, a, b]) - [0, a, b]), [[0, 0], [-1, 0], [0, -1], [1, -1]]),
    "simple eigenvalues": (lambda a, b: lo.eigvalsh([[a, b], [b, 1]])[0] + abs(b), [[1, 1], [1, -1]]),
    "solve": (lambda a, b: abs(lo.solve([[2 + a, 1], [0, 1]], [b, 0])[0]), [[0, 0.5], [0, -0.5]]),
    "where": (lambda a, b: lo.where(a > b, 2 * a, a + b), [[2, 0], [1, 1]]),
    "where equal": (lambda a, b: lo.where(a == 0, 0, a) + b, [[1, 1]]),
    "interp": (lambda a, b: lo.interp(a, [-1, 0, 1], [2, 0, 3]), [[-2, 0], [3, 0]]),
    "huber": (lambda a, b: lo.huber(a + 1) + lo.huber(b - 1), [[2, -2]]),
    "a kink times zero": (lambda a, b: a * abs(b), [[0, 0]]),
    "curved pieces": (lambda a, b: lo.maximum(lo.sin(a), lo.exp(b) - 1, -a - b), [[1, 0], [0, 1], [-1, -1]]),
    "a flat piece": (lambda a, b: abs(a**3) + lo.pos(b * b), [[0, 0]]),
    "a near tie": (lambda a, b: abs(a - 1e-12), [[-1, 0]]),
}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", AT_ZERO)
def test_sets_known_in_closed_form(name, sign):
    formula, vertices = AT_ZERO[name]
    x = lo.Variable(2, value=0)
    assert_exactly((sign * formula(*x)).subdifferential(x), sign * np.array(vertices))


def test_a_tie_that_rounding_has_broken_still_counts():
    x = lo.Variable(2, value=[0.1, 0.2])
    assert_exactly(abs(x[0] + x[1] - 0.3).subdifferential(x), [[-1, -1], [1, 1]])


def ranked(*args):
    table = np.array(np.broadcast_arrays(*args))
    return np.take_along_axis(table, table.real.argsort(axis=0), axis=0)


# (lipopt, NumPy on complex numbers, ordered by their real parts)
KINKS = [
    (lambda *z: [2, 0, -1] @ lo.sort(z), lambda *z: 2 * ranked(*z)[0] - ranked(*z)[2]),
    (lambda a, b, c: abs(a), lambda a, b, c: ranked(a, -a)[1]),
    (lambda a, b, c: lo.pos(a) - abs(b), lambda a, b, c: ranked(a, 0)[1] - ranked(b, -b)[1]),
    (lambda a, b, c: lo.maximum(a, b) - c, lambda a, b, c: ranked(a, b)[1] - c),
    (lambda *z: lo.max(z), lambda *z: ranked(*z)[2]),
    (lambda *z: lo.min(z), lambda *z: ranked(*z)[0]),
    (lambda *z: lo.median(z), lambda *z: ranked(*z)[1]),
    (lambda *z: lo.sum_largest(z, 2), lambda *z: ranked(*z)[1:].sum(axis=0)),
    (lambda a, b, c: lo.where(a >= b, c + a, c + b), lambda a, b, c: c + ranked(a, b)[1]),
]
ANGLES = np.linspace(0, 2 * np.pi, 8000, endpoint=False) + 1e-4
CIRCLE = np.array([np.cos(ANGLES), np.sin(ANGLES)])


def random_function(rng, x, around):
    """A nested piecewise-linear function with whole slopes: its expression, and its values at `around`."""
    pool = []
    for slope in rng.integers(-2, 3, (4, 2)):
        shift = rng.choice([0, 0, 0, 0, 1, -1]) - slope @ x.value
        pool.append((slope @ x + shift, np.tensordot(slope, around, 1) + shift))
    for _ in range(rng.integers(1, 6)):
        ours, theirs = KINKS[rng.integers(len(KINKS))]
        expressions, values = zip(*(pool[i] for i in rng.integers(len(pool), size=3)))
        pool.append((ours(*expressions), theirs(*values)))
    signs = rng.choice([-1, 1], len(pool) - 4)
    return [sum(sign * pair[side] for sign, pair in zip(signs, pool[4:])) for side in (0, 1)]


def corners(points):
    """The extreme points of whole points in the plane: each leads alone in some direction of the circle."""
    points = np.unique(points, axis=0)
    return points[np.unique((points @ CIRCLE).argmax(axis=0))]


@pytest.mark.parametrize("seed", range(150))
def test_random_piecewise_linear_functions_agree_with_sampled_gradients(seed):
    rng = np.random.default_rng(seed)
    x = lo.Variable(2, value=rng.integers(-3, 4, 2))
    complex_steps = 1e-30j * np.eye(2)[:, :, None]
    f, values = random_function(rng, x, (x.value[:, None] + 1e-4 * CIRCLE)[:, None] + complex_steps)
    sampled = np.round(values.imag.T / 1e-30)
    found = f.subdifferential(x)
    assert_exactly(found, corners(sampled))
    assert found.contains(f.subgradient(x))
    shortest = found.min_norm()
    assert found.contains(shortest) and (sampled @ shortest).min() >= shortest @ shortest - 1e-9


def test_a_branch_on_a_cusp_is_never_left_out_of_an_exact_set():
    a, b = x = lo.Variable(2, value=0)
    found = lo.clip(b, -(a**2), a**2).subdifferential(x)  # the slope is (0, 1) between the parabolas
    assert found.contains([0, 0])
    assert not found.exact or found.contains([0, 1])


def test_a_condition_with_no_slope():
    z = lo.Variable(value=0)
    assert rows(lo.where(z**3 > 0, z, -2 * z).subdifferential(z).vertices) == [(-2,), (1,)]


def test_a_norm_on_a_line_is_exact():
    z = lo.Variable(value=0)
    assert_exactly(lo.norm2([3 * z, 4 * z]).subdifferential(z), [[-5], [5]])


@pytest.mark.parametrize("scale", [1e-150, 1e-12, 1e12, 1e150])
def test_the_scale_does_not_matter(scale):
    x = lo.Variable(2, value=0)
    found = (scale * (lo.norm1(x) + 3 * x[0])).subdifferential(x)
    assert found.exact and rows(found.vertices / scale) == box([2, 4], [-1, 1])
    assert found.min_norm() / scale == pytest.approx([2, 0])
    assert found.contains([3 * scale, 0]) and not found.contains([0, 0])


def test_a_thin_set_keeps_its_corners():
    x = lo.Variable(2, value=0)
    found = lo.norm1([1e9, 1e-9] * x).subdifferential(x)
    assert found.exact and rows(found.vertices / [1e9, 1e-9]) == box([-1, 1], [-1, 1])


def test_ten_independent_kinks_are_listed_and_eleven_are_not():
    x = lo.Variable(10, value=0)
    assert_exactly(lo.norm1(x).subdifferential(x), box(*[[-1, 1]] * 10))
    x = lo.Variable(11, value=0)
    found = lo.norm1(x).subdifferential(x)
    assert not found.exact and (np.abs(found.vertices) == 1).all()
    assert found.contains(np.linspace(-1, 1, 11)) and not found.contains(np.linspace(-1, 1.01, 11))


def test_many_kinks_through_one_point_of_a_plane_are_listed():
    angles = np.pi * np.arange(40) / 40
    A = np.column_stack([np.cos(angles), np.sin(angles)])
    x = lo.Variable(2, value=0)
    assert_exactly(lo.norm1(A @ x).subdifferential(x), np.unique(np.sign(A @ CIRCLE).T, axis=0) @ A)


def test_few_ties_among_many_variables():
    x = lo.Variable(5000, value=np.arange(5000))
    assert_exactly(lo.norm1(x).subdifferential(x), [np.r_[sign, np.ones(4999)] for sign in (-1, 1)])


def test_far_past_the_limit_every_vertex_is_still_a_subgradient():
    x = lo.Variable(20_000, value=0)
    found = lo.norm1(x).subdifferential(x)
    assert not found.exact and (np.abs(found.vertices) == 1).all()
    assert np.abs(found.min_norm()).max() < 1e-9


def test_the_shortest_vector_of_a_ball_in_many_dimensions():
    c = np.linspace(1, 2, 30)
    x = lo.Variable(30, value=0)
    found = (lo.norm2(x) + c @ x).subdifferential(x)
    assert found.min_norm() == pytest.approx(c - c / np.linalg.norm(c), abs=1e-5)


@pytest.mark.parametrize(("epsilon", "vertices"), [(0.05, [(1,)]), (0.11, [(-1,), (1,)])])
def test_epsilon_reaches_a_kink_nearby(epsilon, vertices):
    z = lo.Variable(value=0.1)
    found = abs(z).subdifferential(z, epsilon)
    assert not found.exact and rows(found.vertices) == vertices


def test_epsilon_is_a_euclidean_radius():
    x = lo.Variable(2, value=[3, 4])
    found = (lo.sum_squares(x) / 2).subdifferential(x, epsilon=0.5)
    assert np.linalg.norm(found.vertices - [3, 4], axis=1) == pytest.approx(0.5)
    assert found.min_norm() == pytest.approx([2.7, 3.6], abs=1e-6)


def test_epsilon_keeps_within_the_bounds():
    z = lo.Variable(value=0.1, nonneg=True)
    assert rows((z**2).subdifferential(z, epsilon=1).vertices) == [(0,), (2.2,)]


def test_a_users_function_is_probed_from_all_sides():
    x = lo.Variable(2, value=0)
    found = lo.function(lambda v: (np.abs(v).sum(), np.where(v < 0, -1, 1)), x).subdifferential(x)
    assert not found.exact and rows(found.vertices) == box([-1, 1], [-1, 1])


def test_a_function_that_is_not_lipschitz_is_not_called_exact():
    z = lo.Variable(value=0)
    assert not lo.sqrt(abs(z)).subdifferential(z).exact
    assert not lo.where(z > 0, 1, z).subdifferential(z).exact


def test_other_variables_and_parameters_are_held_at_their_values():
    x, y, unused = lo.Variable(value=1), lo.Variable(value=1), lo.Variable(2, value=0)
    weight = lo.Parameter(value=3)
    f = weight * abs(x - y) + x * y
    assert_exactly(f.subdifferential(x), [[-2], [4]])
    assert_exactly(f.subdifferential(unused), [[0, 0]])
    y.value, weight.value = 2, 5
    assert_exactly(f.subdifferential(x), [[-3]])


def test_a_matrix_variable():
    X = lo.Variable((2, 2), value=[[0, 3], [3, 1]])
    found = lo.max(X).subdifferential(X)
    assert_exactly(found, [[0, 1, 0, 0], [0, 0, 1, 0]])
    assert found.min_norm() == pytest.approx(np.array([[0, 0.5], [0.5, 0]]))
    assert found.contains(found.min_norm()) and found.contains(found.vertices[0])


def test_the_set_outlives_changes_and_pickling():
    x, radius = lo.Variable(2, value=0), lo.Parameter(value=1)
    found = (radius * lo.norm2(x)).subdifferential(x)
    x.value, radius.value = [5, 5], 9
    found.vertices[:] = 7
    for copy in (found, pickle.loads(pickle.dumps(found))):
        assert isinstance(copy, lo.Subdifferential)
        assert copy.contains([0.6, 0.8]) and not copy.contains([0.8, 0.8])


def test_printing():
    z = lo.Variable(value=0)
    assert repr(abs(z).subdifferential(z)) == "Subdifferential (exact) with 2 vertices:\n[[-1.]\n [ 1.]]"


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda x: abs(x).subdifferential(x), lo.ModelError, "must be a scalar"),
        (lambda x: lo.norm1(x).subdifferential(x[0]), lo.ModelTypeError, "whole Variable"),
        (lambda x: lo.norm1(x).subdifferential(x, -1), lo.OptionError, "epsilon"),
        (lambda x: lo.norm1(x).subdifferential(x, np.nan), lo.ModelError, "epsilon"),
        (lambda x: lo.norm1(x).subdifferential(x, "1"), lo.ModelTypeError, "epsilon"),
        (lambda x: lo.norm1(x - lo.Variable(name="y")).subdifferential(x), lo.ModelError, "y has no value"),
        (lambda x: lo.log(x[0] - 1).subdifferential(x), lo.DomainError, "no subdifferential"),
        (lambda x: lo.norm1(x).subdifferential(x).contains([1, 2, 3]), lo.ModelError, "shape"),
        (lambda x: lo.norm1(x).subdifferential(x).contains(1), lo.ModelError, "shape"),
        (lambda x: lo.norm1(x).subdifferential(x).contains([0, 0], tol=-1), lo.OptionError, "tol"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call(lo.Variable(2, value=0))
