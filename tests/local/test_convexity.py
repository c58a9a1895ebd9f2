"""The proof of convexity: it finds what users and CVXPY know, and sampled chords never contradict it."""

import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.special import entr, rel_entr

import lipopt as lo
from lipopt.expr.compiler.program import Program
from lipopt.expr.ops.smooth import RULES, Named
from lipopt.interop.cvxpy._domains import _fenced, _floored
from lipopt.local.convexity import is_convex, is_sum_of_misfits
from lipopt.local.convexity.rules import PROFILES
from lipopt.local.least import least_of
from lipopt.problem.lowering import Lowered

INF = np.inf
FREE, RIGHT, LEFT, UNIT = (-INF, INF), (0, INF), (-INF, 0), (-1, 1)
rng = np.random.default_rng(0)
TALL, THIN = rng.standard_normal((900, 3)), rng.standard_normal((3, 2))


def compiled(objective, x, constraints=()):
    return (
        Lowered(objective, 1.0, constraints, [x]).program.bound()
        if constraints
        else Program([objective], [x]).bound()
    )


def proved(objective, x, constraints=()):
    program = compiled(objective, x, constraints)
    return is_convex(program, program.lower, program.upper)


def given(value):
    return lo.Parameter(np.shape(value), value=value)


def stock(x, step, periods=300):
    level, total = 1.0, 0.0
    for period in range(periods):
        level = step(level + x[period % 3] - 0.1)
        total = total + level
    return total, level


CONVEX = {
    "lasso": (FREE, lambda x: lo.sum_squares(TALL @ x - 1) + given(2.0) * lo.norm1(x)),
    "no weight": (FREE, lambda x: x @ x - given(0.0) * lo.norm1(x)),
    "negative divisor": (FREE, lambda x: lo.min(x) / given(-2.0)),
    "cube on the right": (RIGHT, lambda x: lo.sum(x**3)),
    "cube on the left": (LEFT, lambda x: -lo.sum(x**3)),
    "reciprocal": (RIGHT, lambda x: lo.sum(1 / x + x**-2 + 2 / lo.sqrt(x))),
    "reciprocal on the left": (LEFT, lambda x: lo.sum(x**-2 - 1 / x)),
    "powers": (FREE, lambda x: lo.sum(x ** np.array([1.5, 2, 4]) + 2**x + 0.5 ** lo.minimum(x, 1))),
    "own product": (FREE, lambda x: (0.5 * x @ x) ** 2 + (x[0] - 1) * (x[0] - 2) + abs(x[1]) * abs(x[1])),
    "cross term": (FREE, lambda x: x[0] ** 2 + x[0] * x[1] + x[1] ** 2 + lo.pos(x[2]) ** 2),
    "difference of squares": (FREE, lambda x: 3 * x @ x - lo.sum(x) ** 2),
    "singular form": (FREE, lambda x: lo.quad_form(x, THIN @ THIN.T)),
    "form of a parameter": (FREE, lambda x: lo.quad_form(x - 1, given(THIN @ THIN.T))),
    "form in factors": (FREE, lambda x: x @ (TALL.T @ (TALL @ x))),
    "form of running sums": (FREE, lambda x: lo.cumsum(x) @ x),
    "root of a form": (
        FREE,
        lambda x: lo.sqrt(lo.quad_form(x - 1, TALL.T @ TALL)) + lo.sqrt(x @ (2 * x) + 1),
    ),
    "log_sum_exp": (FREE, lambda x: lo.sum(lo.log_sum_exp(lo.vstack([abs(x), -x]), axis=0))),
    "logistic": (FREE, lambda x: lo.sum(lo.log(1 + lo.exp(x)) + lo.log1p(lo.exp(-x)) + lo.softplus(x))),
    "huber": (FREE, lambda x: lo.sum(lo.huber(TALL @ x) + lo.huber(x, np.array([0, 1, 2]))[1])),
    "norms": (FREE, lambda x: lo.norm2(lo.pos(x)) + lo.norm(x, 3) + lo.sum(abs(x) ** 3) ** (1 / 3)),
    "spectra": (FREE, lambda x: lo.norm_nuc(lo.outer(x, [1, 2])) - lo.lambda_min(lo.diag(x) + 1)),
    "quad_over_lin": (RIGHT, lambda x: (lo.sum_squares(x[:2] - 1) + 1) / lo.sqrt(x[2])),
    "geo_mean": (RIGHT, lambda x: -lo.prod(x ** np.full(3, 1 / 3)) - lo.sum(x**0.5) ** 2),
    "barrier": (FREE, lambda x: -lo.log(1 - x @ x) - lo.sum(lo.log(x))),
    "dense weights": (FREE, lambda x: lo.max(np.abs(TALL) @ abs(x)) + lo.sum((np.abs(TALL) @ abs(x)) ** 2)),
    "running sums": (FREE, lambda x: lo.sum_squares(lo.cumsum(lo.pos(x)))),
    "clip within the bounds": (UNIT, lambda x: lo.sum(lo.clip(x, 0, 2) - abs(x + 1))),
    "where on data": (FREE, lambda x: lo.sum(lo.where(given(np.array([1, -1, 1])) > 0, abs(x), x**2))),
    "rising weights": (FREE, lambda x: [-1, 0, 2] @ lo.sort(x) + [0, 1, 1] @ lo.sort(abs(x))),
    "eigenvalues": (FREE, lambda x: [0, 1, 1] @ lo.eigvalsh(lo.diag(x) + 1) - lo.log_det(lo.diag(x) + 1)),
    "singular values": (FREE, lambda x: [2, 1, 0] @ lo.svdvals(lo.diag(x) + 1)),
    "entropy": (FREE, lambda x: lo.sum(-entr(x) + x * lo.log(x / 3) + 2 * lo.log(1 - x) * (1 - x))),
    "relative entropy": (FREE, lambda x: [1, 2] @ rel_entr(x[:2], lo.sqrt(x[2])) + rel_entr(x[0], 1 - x[1])),
    "guards of the bridge": (FREE, lambda x: x[0] ** 2 / _fenced(x[1]) + rel_entr(_floored(x[2]), x[1])),
    "stock": (FREE, lambda x: stock(x, lo.pos)[0]),
    "last stock": (FREE, lambda x: stock(x, lo.pos)[1] ** 2),
}
NOT_CONVEX = {
    "cube": (FREE, lambda x: lo.sum(x**3)),
    "reciprocal": (FREE, lambda x: lo.sum(1 / x)),
    "pole": (UNIT, lambda x: lo.sum(x**-2)),
    "pole under a hinge": (FREE, lambda x: lo.sum(lo.pos(x) + given(0.0) / x)),
    "negative weight": (FREE, lambda x: given(-1.0) * lo.norm1(x)),
    "square of a signed kink": (FREE, lambda x: (lo.norm1(x) - 1) ** 2),
    "median": (FREE, lo.median),
    "where": (FREE, lambda x: lo.sum(lo.where(x > 0, x + 1, -x))),
    "clip": (FREE, lambda x: lo.sum(lo.clip(x, 0, 1))),
    "domain with a hole": (FREE, lambda x: (x @ x - 1) ** 1.5),
    "idle domain with a hole": (FREE, lambda x: x @ x + given(0.0) * lo.log(x @ x - 1)),
    "large cross term": (FREE, lambda x: x[0] ** 2 + 2.0001 * x[0] * x[1] + x[1] ** 2),
    "cross term in odd units": (FREE, lambda x: 1e12 * x[0] ** 2 + 3 * x[0] * x[1] + 1e-12 * x[1] ** 2),
    "root of a parabola": (FREE, lambda x: lo.sqrt((x[0] - 1) * (x[0] + 1))),
    "root of a product": (RIGHT, lambda x: lo.sqrt(x[0] * x[1])),
    "cross term of kinks": (FREE, lambda x: x @ x + abs(x[0]) * x[1] + x[0] * x[2]),
    "quad_over_lin of any sign": (FREE, lambda x: x[0] ** 2 / x[1]),
    "power over lin": (RIGHT, lambda x: x[0] ** 1.5 / x[1]),
    "product of roots": (RIGHT, lambda x: -(x[0] ** 0.6) * x[1] ** 0.5),
    "log of a difference": (FREE, lambda x: lo.log(lo.sum(lo.exp(x)) - 1)),
    "far log_sum_exp": ((-2000, -1000), lambda x: -lo.log_sum_exp(x)),
    "dense weights": (FREE, lambda x: lo.max(TALL @ abs(x))),
    "running sums": (FREE, lambda x: lo.cumsum(lo.hstack([-abs(x[0]), x[1]]))[1]),
    "user's function": (FREE, lambda x: lo.function(lambda z: (z @ z, 2 * z), x)),
    "falling weights": (FREE, lambda x: [0, 2, 1] @ lo.sort(x)),
    "range of kinks": (FREE, lambda x: [-1, 0, 1] @ lo.sort(abs(x))),
    "middle eigenvalue": (FREE, lambda x: lo.eigvalsh(lo.diag(x))[1]),
    "least singular value": (FREE, lambda x: [1, 0, -1] @ lo.svdvals(lo.diag(x))),
    "log_det of kinks": (FREE, lambda x: -lo.log_det(lo.diag(abs(x)))),
    "cross entropy": (RIGHT, lambda x: -entr(x[2]) - x[0] * lo.log(x[1])),
    "two cross entropies": (RIGHT, lambda x: rel_entr(x[0], x[1]) - x[0] * lo.log(x[2])),
    "entropy against a convex law": ((1, 2), lambda x: rel_entr(x[0], x[1] ** 4)),
    "borrowed name": (FREE, lambda x: lo.smooth_atom("exp", np.sin, np.cos, lambda z: -np.sin(z))(x[0])),
    "capped stock": (FREE, lambda x: stock(x, lambda z: lo.clip(z, 0, 5))[0]),
    "stock of a concave order": (FREE, lambda x: stock(x, lo.pos)[1] + stock(1 - abs(x), lo.pos)[1]),
}


def sampled_points(program, shape):
    """Points of the box, many of them on its faces, but none at zero, where 1 / x has no sign."""
    rng = np.random.default_rng(0)
    points = rng.standard_normal((*shape, program.n)) * 10 ** rng.uniform(-1, 0.7, (shape[-1], 1))
    points = np.where(program.lower >= 0, abs(points), np.where(program.upper <= 0, -abs(points), points))
    return np.clip(points, program.lower, program.upper)


def chords_hold(program):
    """Between sampled points of the domain, no output is undefined or above its chord."""
    with np.errstate(all="ignore"):
        for a, b in zip(*sampled_points(program, (2, 40))):
            ends = np.array([program.forward(point).outputs for point in (a, b)])
            if np.isfinite(ends).all():
                slack = 1e-9 * (1 + np.abs(ends).sum(axis=0))
                if not (program.forward((a + b) / 2).outputs <= ends.mean(axis=0) + slack).all():
                    return False
    return True


@pytest.mark.parametrize("name", CONVEX)
def test_proves_what_users_know(name):
    bounds, formula = CONVEX[name]
    x = lo.Variable(3, bounds=bounds)
    assert proved(formula(x), x)


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_proves_nothing_else(name):
    bounds, formula = NOT_CONVEX[name]
    x = lo.Variable(3, bounds=bounds)
    assert not proved(formula(x), x)


@pytest.mark.parametrize(
    ("formula", "is_sum"),
    [
        (
            lambda x, p: (
                lo.norm1(p * x - 1) + 2 * lo.sum(lo.huber(x / p)) + lo.norm(x) + lo.sum_squares(x) - 5
            ),
            True,
        ),
        (lambda x, p: lo.norm1(x) - abs(x[0] - 1), False),
        (lambda x, p: p * lo.norm1(x), False),
        (lambda x, p: lo.norm1(x) + x[0], False),
        (lambda x, p: lo.norm1(x) + p, False),
        (lambda x, p: lo.norm1(abs(x) - 1), False),
        (lambda x, p: abs(x[0] * x[1]), False),
        (lambda x, p: lo.sum(lo.maximum(x, 2 * x)), False),
        (lambda x, p: lo.sum(x**3), False),
    ],
)
def test_a_sum_of_misfits_is_known_by_its_pattern(formula, is_sum):
    x, p = lo.Variable(3), lo.Parameter(value=-2.0)
    task = Lowered(formula(x, p), 1.0, [], [x], [p]).task()
    assert is_sum_of_misfits(task.program) == is_sum
    assert task.is_convex == is_convex(task.program, task.program.lower, task.program.upper)
    assert task.least.value == least_of(task.program).value


def test_constraints_count():
    x = lo.Variable(3)
    assert proved(x[0], x, [x @ x <= 1, lo.log(x[1]) >= abs(x[2]), x[0] ** 2 + x[0] * x[1] <= -(x[1] ** 2)])
    assert not proved(x[0], x, [x @ x >= 1])
    assert not proved(x[0], x, [x @ x == 1])


@pytest.mark.parametrize("cross", [1.9, 2.1])
def test_large_quadratics(cross):
    x = lo.Variable(3000)
    a, b = x[:-1], 3 * x[1:]
    assert proved(x[0], x, [a**2 + cross * a * b + b**2 <= 1]) == (cross < 2)
    steps = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(2998, 3000))
    assert proved(lo.quad_form(x, steps.T @ steps + 1e-3 * (2 - cross) * sparse.eye_array(3000)), x) == (
        cross < 2
    )
    y, root = lo.Variable(300), np.random.default_rng(1).standard_normal((300, 20))
    assert proved(lo.quad_form(y, root @ root.T + 1e-3 * (2 - cross) * np.eye(300)), y) == (cross < 2)


@pytest.mark.parametrize("name", sorted(PROFILES.keys() & RULES.keys()))
def test_profiles_agree_with_differences(name):
    profile = PROFILES[name]
    z = np.linspace(max(profile.floor + 0.01, -3), 3, 400)
    steps = np.diff(Named(name).value(z))
    assert (steps[z[1:] <= profile.bottom] < 0).all() and (steps[z[:-1] >= profile.bottom] > 0).all()
    for sign, (start, end) in ((1, profile.convex), (-1, profile.concave)):
        assert (sign * np.diff(steps)[(z[:-2] >= start) & (z[2:] <= end)] > 0).all()


def least_value(program):
    return least_of(program).value


def test_least_value():
    x = lo.Variable(3, bounds=(-1, INF))
    assert least_value(compiled(lo.norm1(TALL @ x) + x @ x + lo.sqrt(abs(x[0])) + 2, x)) == 2
    assert least_value(compiled(stock(x, lo.pos)[0], x)) >= 0
    assert least_value(compiled(lo.sum(x), x)) == -3
    assert least_value(compiled(lo.norm1(x) - x[0], x)) == -INF


def shared_atoms(m):
    """What lipopt and CVXPY both have, from vectors of three entries to another."""
    ones = np.ones(3)
    return [
        *(lambda a, b, f=f: f(a) for f in (m.abs, m.pos, m.neg, m.exp, m.square, m.huber, m.cumsum)),
        *(lambda a, b, f=f: f(a) * ones for f in (m.max, m.min, m.norm1, m.norm2, m.norm_inf, m.log_sum_exp)),
        lambda a, b: m.sum_largest(a, 2) * ones,
        lambda a, b: m.maximum(a, b),
        lambda a, b: m.minimum(a, b),
        lambda a, b: a + b,
        lambda a, b: a - b,
        lambda a, b: -a,
        lambda a, b: a - 1,
        lambda a, b: m.Parameter(value=-0.5, **({"nonpos": True} if m is cp else {})) * a,
        lambda a, b: np.abs(TALL[:3]) @ a,
        lambda a, b: a**4,
    ]


OTHER_ATOMS = [
    *(lambda a, b, f=f: f(a) for f in (lo.log, lo.log1p, lo.sqrt, lo.tanh, lo.sinh, lo.cosh, lo.softplus)),
    *(lambda a, b, p=p: a**p for p in (3, -1, -2, 1.5, -0.5, 0.3, np.array([2, 0.5, -3]))),
    lambda a, b: a * b,
    lambda a, b: a * (1 - 2 * a),
    lambda a, b: a * a + 1.5 * a * b + b**2,
    lambda a, b: lo.sqrt(a * a + a * b + b**2),
    lambda a, b: a / b,
    lambda a, b: a**2 / b,
    lambda a, b: -2 / a,
    lambda a, b: 0.5**a,
    lambda a, b: a**0.5 * b**0.4,
    lambda a, b: a * lo.log(a),
    lambda a, b: a * lo.log(b),
    lambda a, b: rel_entr(a, b),
    lambda a, b: lo.cumsum(lo.sort(a)[::-1]),
    lambda a, b: np.array([-1, 0, 2]) * lo.sort(a),
    lambda a, b: np.array([0, 1, 1]) * lo.eigvalsh(lo.diag(a) + 1),
    lambda a, b: np.array([2, 1, 0]) * lo.svdvals(lo.diag(a) + 1),
    lambda a, b: lo.log(lo.exp(a) + b),
    lambda a, b: lo.signed_power(a, 1.5),
    lambda a, b: lo.where(a >= 0, b, -b),
    lambda a, b: lo.clip(a, -1, 1),
    lambda a, b: lo.median(a) + 0 * b,
    lambda a, b: (TALL @ a)[:3],
]


def random_formula(rng, atoms, x, depth):
    if depth == 0:
        return [x, x[::-1], TALL[:3] @ x + 1, 2 - x][rng.integers(4)]
    atom = atoms[rng.integers(len(atoms))]
    return atom(random_formula(rng, atoms, x, depth - 1), random_formula(rng, atoms, x, rng.integers(depth)))


def test_proves_all_that_cvxpy_does(count=300):
    known = 0
    for seed in range(count):
        x, y = lo.Variable(3, nonneg=seed % 2 == 0), cp.Variable(3, nonneg=seed % 2 == 0)
        ours, theirs = (
            m.sum(random_formula(np.random.default_rng(seed), shared_atoms(m), z, 1 + seed % 4))
            for m, z in ((lo, x), (cp, y))
        )
        if theirs.is_convex():
            known += 1
            assert proved(ours, x), (seed, ours)
    assert known > count / 4


def test_no_chord_contradicts_a_proof(count=600):
    proofs = refuted = 0
    for seed in range(count):
        rng = np.random.default_rng(seed)
        x = lo.Variable(3, bounds=[FREE, RIGHT, LEFT, UNIT, (0.5, 3)][seed % 5])
        formula = random_formula(rng, shared_atoms(lo) + OTHER_ATOMS, x, 1 + seed % 3)
        program = compiled(rng.choice([-1, 1]) * lo.sum(formula), x)
        with np.errstate(all="ignore"):
            value = program.forward(sampled_points(program, (1,))[0]).outputs[0]
        assert not float(value) + 1e-9 * (1 + abs(float(value))) < least_value(program), (seed, formula)
        if is_convex(program, program.lower, program.upper):
            proofs += 1
            assert chords_hold(program), (seed, formula)
        elif seed % 10 == 0:
            refuted += not chords_hold(program)
    assert proofs > count / 6 and refuted > count / 60


def test_a_recursion_is_judged_as_its_levels_are(count=40):
    """One period in 40, chosen at random, takes another rule."""
    rules = [lo.pos, lo.softplus, lambda z: lo.maximum(z, 0.5 * z), lambda z: given(0.9) * lo.pos(z)]
    others = [*rules, abs, lambda z: -z, lambda z: lo.minimum(z, 5), lambda z: given(-1.0) * z]
    proofs = 0
    for seed in range(count):
        rng, x, level, total = np.random.default_rng(seed), lo.Variable(3), 0.0, 0.0
        rule, other, odd = rules[rng.integers(4)], others[rng.integers(8)], rng.integers(40)
        for period in range(40):
            level = (other if period == odd else rule)(level + x[period % 3] - 0.1)
            total = total + level
        families, levels = (
            Program([total if seed % 2 else level], [x], families=f).bound() for f in (True, False)
        )
        assert families.recursive and not levels.recursive
        verdict = is_convex(families, families.lower, families.upper)
        assert verdict == is_convex(levels, levels.lower, levels.upper), seed
        assert not verdict or chords_hold(families), seed
        proofs += verdict
    assert count / 4 < proofs < count


if __name__ == "__main__":
    test_proves_all_that_cvxpy_does(int(sys.argv[1]))
    test_no_chord_contradicts_a_proof(int(sys.argv[1]))
