"""At exact ties the subgradient lies in the Clarke set: the hull of the gradients around the point.

Run this file with a first and a last seed for a longer trial.
"""

import sys

import numpy as np
import pytest
from scipy.optimize import linprog

import lipopt as lo

RADIUS = 1e-8
TOLERANCE = 1e-4
ANGLES = np.linspace(0, 2 * np.pi, 3000, endpoint=False) + 0.001
CIRCLE = np.array([np.cos(ANGLES), np.sin(ANGLES)])


def distance_to_hull(point, samples):
    """In the maximum norm, by linear programming."""
    corners = np.unique(np.round(samples, 5), axis=0).T
    n, count = corners.shape
    slack = -np.ones((n, 1))
    answer = linprog(
        np.r_[np.zeros(count), 1],
        A_ub=np.block([[corners, slack], [-corners, slack]]),
        b_ub=np.r_[point, -point],
        A_eq=[np.r_[np.ones(count), 0]],
        b_eq=[1],
    )
    assert answer.success
    return answer.fun


def sampled_gradients(function, point):
    """By complex steps, which are exact on each piece."""
    around = point[:, None] + RADIUS * CIRCLE
    return np.array([function(around + 1e-30j * step[:, None]).imag / 1e-30 for step in np.eye(2)]).T


def ranked(*args):
    table = np.array(np.broadcast_arrays(*args))
    return np.take_along_axis(table, table.real.argsort(axis=0), axis=0)


def size(a):
    return a * np.sign(a.real)


# (lipopt, complex NumPy). Each has a kink where its arguments, which come shifted by `c`, all equal `c`.
KINKS = [
    (lambda c, a, b, d: abs(a - c), lambda c, a, b, d: size(a - c)),
    (
        lambda c, a, b, d: lo.pos(a - c) - lo.neg(b - c),
        lambda c, a, b, d: ranked(a, c)[1] + ranked(b, c)[0] - 2 * c,
    ),
    (lambda c, a, b, d: lo.maximum(a, b), lambda c, a, b, d: ranked(a, b)[1]),
    (lambda c, a, b, d: lo.minimum(a, c), lambda c, a, b, d: ranked(a, c)[0]),
    (lambda c, *z: lo.max(z), lambda c, *z: ranked(*z)[2]),
    (lambda c, *z: lo.min(z), lambda c, *z: ranked(*z)[0]),
    (lambda c, a, b, d: lo.clip(a, c, c + 1), lambda c, a, b, d: ranked(a, c, c + 1)[1]),
    (lambda c, a, b, d: lo.clip(a, b, d), lambda c, a, b, d: ranked(ranked(a, b)[1], d)[0]),
    (lambda c, a, b, d: lo.where(a > b, a, b), lambda c, a, b, d: ranked(a, b)[1]),
    (
        lambda c, a, b, d: lo.where(a <= c, b + 2 * (a - c), b),
        lambda c, a, b, d: np.where(a.real <= c, b + 2 * (a - c), b),
    ),
    (lambda c, *z: lo.sum_largest([*z, c], 2), lambda c, *z: ranked(*z, c)[2:].sum(axis=0)),
    (lambda c, *z: lo.sum_smallest(z, 2), lambda c, *z: ranked(*z)[:2].sum(axis=0)),
    (
        lambda c, *z: [1, -2, 0, 3] @ lo.sort([*z, c]),
        lambda c, *z: np.tensordot([1, -2, 0, 3], ranked(*z, c), 1),
    ),
    (lambda c, *z: lo.sum(lo.cummax(z)), lambda c, *z: z[0] + ranked(*z[:2])[1] + ranked(*z)[2]),
    (lambda c, *z: lo.median(z), lambda c, *z: ranked(*z)[1]),
    (lambda c, *z: lo.median([*z, c]), lambda c, *z: ranked(*z, c)[1:3].mean(axis=0)),
    (
        lambda c, a, b, d: lo.interp(a, [c - 1, c, c + 2], [1, 0.5, 2]),
        lambda c, a, b, d: 0.5 + (a - c) * np.where(a.real > c, 0.75, -0.5),
    ),
    (lambda c, a, b, d: lo.pinball(a - c, 0.25), lambda c, a, b, d: size(a - c) / 2 - (a - c) / 4),
    (lambda c, a, b, d: lo.norm1([a - c, b - d]), lambda c, a, b, d: size(a - c) + size(b - d)),
    (lambda c, a, b, d: lo.norm_inf([a - c, b - d]), lambda c, a, b, d: ranked(size(a - c), size(b - d))[1]),
    (lambda c, a, b, d: lo.norm2([a - c, b - c]), lambda c, a, b, d: root([a - c, b - c], 2)),
    (lambda c, a, b, d: lo.norm([a - c, b - c], 3), lambda c, a, b, d: root([a - c, b - c], 3)),
    (lambda c, a, b, d: (a + 1) * (b - 2), lambda c, a, b, d: (a + 1) * (b - 2)),
    (lambda c, a, b, d: lo.sin(a) - b + d / 2, lambda c, a, b, d: np.sin(a) - b + d / 2),
]


def root(parts, p):
    total = sum(size(part) ** p for part in parts)
    return np.where(total.real > 1e-14**p, total ** (1 / p), 0)


# Without the two atoms that sort, the seeds draw the models of the first release's test.
UNSORTED = KINKS[:12] + KINKS[14:]


def random_model(rng, unit, kinks=KINKS):
    """A point, and a function of (x, side) that builds the model in lipopt (side 0) or NumPy (side 1)."""
    point = unit * rng.integers(-4, 5, 2)
    rows = unit * rng.integers(-6, 7, (3, 2)) + [[1, 0], [0, 1], [0, 0]]
    steps = []

    def nodes(x, side):
        made = [row[0] * x[0] + row[1] * x[1] for row in rows]
        for kink, level, picks, shifts in steps:
            made.append(kink[side](level, *(made[i] + shift for i, shift in zip(picks, shifts))))
        return made

    for _ in range(rng.integers(2, 7)):
        values = [float(np.real(value)) for value in nodes(point + 0j, 1)]
        level, picks = unit * rng.integers(-3, 4), rng.choice(len(values), 3, replace=False)
        steps.append((kinks[rng.integers(len(kinks))], level, picks, [level - values[i] for i in picks]))
    signs = rng.choice([-1.0, 1.0], len(steps))
    return point, lambda x, side: sum(sign * node for sign, node in zip(signs, nodes(x, side)[3:]))


def trial(seeds, unit, kinks):
    """The seeds whose subgradient is outside the hull, and how many of the points are at a kink."""
    outside, kinked = [], 0
    for seed in seeds:
        point, model = random_model(np.random.default_rng(seed), unit, kinks)
        x = lo.Variable(2, value=point)
        gradients = sampled_gradients(lambda z, model=model: model(z, 1), point)
        kinked += np.ptp(gradients, axis=0).max() > 0.01
        found = model(x, 0).subgradient(x)
        is_sampled = np.abs(gradients - found).max(axis=1).min() <= TOLERANCE
        if not is_sampled and distance_to_hull(found, gradients) > TOLERANCE:
            outside.append(seed)
    return outside, kinked


UNITS = {"dyadic": 0.25, "tenths": 0.1, "thirds": 1 / 3}


@pytest.mark.parametrize("kinks", [KINKS, UNSORTED], ids=["all", "unsorted"])
@pytest.mark.parametrize("unit", UNITS)
def test_random_nested_kinks(unit, kinks):
    outside, kinked = trial(range(70), UNITS[unit], kinks)
    assert not outside
    assert kinked > 55


def test_a_tie_keeps_the_error_of_the_piece_that_gave_the_value():
    assert trial([51], 0.1, UNSORTED) == ([], 1)


def test_a_tie_keeps_the_error_of_constants_that_cancel():
    assert trial([839], 0.1, UNSORTED) == ([], 1)


def test_large_constants_that_cancel_exactly_make_no_tie():
    x = lo.Variable(2)
    oracle = lo.compile(abs(x[0] + 1.7e9 - 1.7e9) + abs(x[1]))
    assert [oracle([side, 0])[1][0] for side in (-1e-8, 1e-8)] == [-1, 1]


def test_the_hull_test_catches_the_naive_chain_rule():
    gradients = sampled_gradients(lambda z: ranked(z[0], 0)[1] - ranked(-z[0], 0)[1], np.zeros(2))
    assert distance_to_hull(np.array([1.0, 0]), gradients) < 1e-9
    assert distance_to_hull(np.array([2.0, 0]), gradients) == pytest.approx(1)


ROTATION = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
SHEAR = np.triu(np.ones((3, 3)))


def rotated(entries):
    return ROTATION @ lo.diag(entries) @ ROTATION.T


# Pairs that are one function, so their difference has the subdifferential {0} everywhere.
IDENTITIES = {
    "lambda_max": lambda x: lo.lambda_max(rotated(x)) - lo.max(x),
    "lambda_min": lambda x: lo.lambda_min(rotated(x)) - lo.min(x),
    "sigma_max": lambda x: lo.sigma_max(rotated(x)) - lo.norm_inf(x),
    "norm_nuc": lambda x: lo.norm_nuc(rotated(x)) - lo.norm1(x),
    "column": lambda x: lo.norm_nuc(x[:, None]) + lo.sigma_max(x[None, :]) - 2 * lo.norm2(x),
    "two by two": lambda x: lo.lambda_max([[x[0], x[1]], [x[1], -x[0]]]) - lo.norm2(x[:2]),
    "rotation": lambda x: lo.norm2(ROTATION @ x) - lo.norm2(x),
    "root": lambda x: lo.sqrt(x @ x) - lo.norm2(x),
    "hidden root": lambda x: lo.sqrt(lo.quad_form(x, np.diag([1.0, 4, 9]))) - lo.norm2([1, 2, 3] * x),
    "cube root": lambda x: lo.sum(abs(x) ** 3) ** (1 / 3) - lo.norm(x, 3),
    "root of a square": lambda x: lo.sum(lo.sqrt(x**2) - abs(x)),
    "square of a root": lambda x: lo.sum(lo.sqrt(abs(x)) ** 2 - abs(x)),
    "signed roots": lambda x: lo.sum(lo.signed_power(x, 1 / 3) ** 3 - x),
    "root times root": lambda x: lo.sum(lo.sqrt(lo.pos(x)) * lo.sqrt(lo.pos(x)) - lo.pos(x)),
    "median": lambda x: lo.median(x) + lo.max(x) + lo.min(x) - lo.sum(x),
    "largest": lambda x: lo.sum_largest(x, 2) + lo.min(x) - lo.sum(x),
    "where": lambda x: lo.sum(lo.where(x >= 0, x, -x) - abs(x) + lo.where(x == 0, 0, x) - x),
    "band": lambda x: lo.sum(lo.where((x > 0) & (x < 1), x * (1 - x), 0) - lo.pos(x * (1 - x))),
    "log_sum_exp": lambda x: lo.log_sum_exp(x) - lo.log(lo.sum(lo.exp(x))),
    "sort": lambda x: [1, 2, 4] @ lo.sort(x) - lo.min(x) - 2 * lo.median(x) - 4 * lo.max(x),
    "quantile": lambda x: lo.quantile(x, 0.75) - (lo.median(x) + lo.max(x)) / 2,
    "cummax": lambda x: lo.sum(lo.cummax(x)) - x[0] - lo.max(x[:2]) - lo.max(x),
    "cummin": lambda x: lo.sum(lo.cummin(x)) - x[0] - lo.min(x[:2]) - lo.min(x),
    "cumprod": lambda x: lo.cumprod(abs(x))[-1] - abs(lo.prod(x)),
    "eigvalsh": lambda x: [1, -2, 4] @ (lo.eigvalsh(rotated(x)) - lo.sort(x)),
    "svdvals": lambda x: [1, -2, 4] @ (lo.svdvals(rotated(x) @ np.eye(3, 4, 1)) + lo.sort(-abs(x))),
    "spectral_abscissa": lambda x: lo.spectral_abscissa(SHEAR @ lo.diag(x) @ lo.inv(SHEAR)) - lo.max(x),
    "spectral_radius": lambda x: lo.spectral_radius(SHEAR @ lo.diag(x) @ lo.inv(SHEAR)) - lo.norm_inf(x),
    "solve": lambda x: lo.sum(lo.solve(lo.diag(1 + abs(x)), x) - x / (1 + abs(x))),
    "inv": lambda x: lo.trace(lo.inv(rotated(1 + abs(x)))) - lo.sum(1 / (1 + abs(x))),
    "log_det": lambda x: lo.log_det(rotated(1 + abs(x))) - lo.sum(lo.log1p(abs(x))),
    "unknown knots": lambda x: lo.interp(x[0], [x[1], x[1] + 2], [0, 4]) - 2 * lo.clip(x[0] - x[1], 0, 2),
    "modulus": lambda x: abs((x[0] + 1j * x[1]) * np.exp(0.3j)) - lo.norm2(x[:2]),
    "hermitian": lambda x: lo.eigvalsh([[0, x[0] + 1j * x[1]], [x[0] - 1j * x[1], 0]])[0] + lo.norm2(x[:2]),
    "det": lambda x: np.linalg.det(rotated(abs(x))) - abs(lo.prod(x)),
    "prod": lambda x: lo.prod(x) - x[0] * x[1] * x[2],
}


@pytest.mark.parametrize("name", IDENTITIES)
def test_two_ways_to_write_one_function_have_one_subgradient(name):
    x = lo.Variable(3)
    oracle = lo.compile(IDENTITIES[name](x))
    for point in ([0, 0, 0], [1, 1, 1], [0.1, 0.1, -0.1], [0, 0, 0.7], [-1, -1, 0], [0.3, 0, 0.3]):
        value, gradient = oracle(point)
        assert abs(value) < 1e-12
        assert np.abs(gradient).max() < 1e-6, point


def test_repeated_eigenvalues_give_a_point_of_the_spectraplex():
    X = lo.Variable((3, 3), value=ROTATION @ np.diag([2.0, 2, 1]) @ ROTATION.T)
    G = lo.lambda_max(X).subgradient(X)
    assert np.trace(G) == pytest.approx(1)
    assert np.linalg.eigvalsh(G).min() > -1e-12
    assert np.sum(G * X.value) == pytest.approx(2)


@pytest.mark.parametrize(("atom", "dual"), [(lo.sigma_max, "nuc"), (lo.norm_nuc, 2), (lo.norm2, "fro")])
@pytest.mark.parametrize("values", [[0, 0, 0], [2, 2, 0], [1, 0, 0], [3, 3, 3]])
def test_a_matrix_norm_has_a_subgradient_in_the_dual_ball(atom, dual, values):
    X = lo.Variable((3, 4), value=ROTATION @ np.diag(values) @ np.eye(3, 4, 1))
    G = atom(X).subgradient(X)
    assert np.linalg.norm(G, dual) <= 1 + 1e-12
    assert np.sum(G * X.value) == pytest.approx(atom(X).value)


def test_s1_cancelling_kinks():
    z = lo.Variable(value=0)
    assert (lo.pos(z) - lo.pos(-z)).subgradient(z) == 1
    assert (lo.pos(lo.pos(z)) - lo.pos(z)).subgradient(z) == 0


def test_s2_softplus_written_with_kinks():
    x = lo.Variable(value=0)
    f = lo.pos(x) + lo.log(1 + lo.exp(-abs(x))) - x / 4
    assert (f.value, f.subgradient(x)) == pytest.approx((np.log(2), 0.25))


def test_s3_a_norm_and_then_a_square():
    x = lo.Variable(2, value=0)
    f = lo.norm2(x - (2, -4)) ** 2 + lo.norm2(x) ** 2
    assert (f.value, *f.subgradient(x)) == pytest.approx((20, -4, 8))


@pytest.mark.filterwarnings("error")
def test_s4_a_branch_not_taken_is_outside_its_domain():
    x = lo.Variable(value=-3)
    f = (lo.where(x > 1, lo.sqrt(x), x) - 2) ** 2
    assert (f.value, f.subgradient(x)) == (25, -10)


def test_s5_buying_and_selling():
    start, a = np.array([1.0, -1]), np.array([2, -1.2])
    w = lo.Variable(2, value=start)
    p, q = lo.pos(w - start), lo.pos(start - w)
    f = 0.5 * w @ w - a @ (start + p - q) + 0.5 * lo.sum(p + q)
    assert f.value == pytest.approx(-2.2)
    assert np.abs(f.subgradient(w) - [-1, 0.2]).max() <= 0.5 + 1e-12


def test_s6_a_double_eigenvalue():
    x = lo.Variable(2, value=0)
    f = lo.lambda_max([[1 + x[0], x[1]], [x[1], 1 - x[0]]]) + 0.5 * lo.sum_squares(x - (3, 4))
    assert f.value == pytest.approx(13.5)
    assert np.linalg.norm(f.subgradient(x) + (3, 4)) <= 1 + 1e-12


@pytest.mark.filterwarnings("error")
def test_entries_that_are_not_used_may_be_outside_the_domain():
    x = lo.Variable(3, value=[-1, 0, 4])
    for f in (lo.sqrt(x)[2], lo.sum(lo.where([False, False, True], lo.sqrt(x), 0))):
        assert (f.value, *f.subgradient(x)) == pytest.approx((2, 0, 0, 0.25))


def test_a_tie_that_an_added_constant_rounds():
    x = lo.Variable(value=0)
    for sign in (1, -1):
        assert lo.median([lo.minimum(x + 5, -2 / 3) + 1, 1 / 3, 1 / 3 + sign * x]).subgradient(x) == 0


def test_a_tie_far_from_the_origin():
    a, b = w = lo.Variable(2, value=1e6 + 0.1)
    f = lo.pos(0.3 * a - 0.1 * b - 0.2 * b) - lo.pos(0.3 * b - 0.1 * a - 0.2 * a) - 0.3 * (a - b)
    assert np.abs(f.subgradient(w)).max() < 1e-12


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:]))
    wrong = [trial(seeds, unit, kinks)[0] for kinks in (KINKS, UNSORTED) for unit in UNITS.values()]
    print("Seeds with a wrong subgradient, for each kind of model:", wrong)
    sys.exit(any(wrong))
