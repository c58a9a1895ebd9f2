"""Time loops compile to a few steps, and give what the plain Python loop gives."""

import pickle
from fractions import Fraction

import numpy as np
import pytest

import lipopt as lo
from lipopt.expr import build, graph
from lipopt.expr.compiler.program import Program
from lipopt.expr.ops.smooth import RULES, Named

T = 60
RNG = np.random.default_rng(0)
DATA = RNG.normal(size=T)
TURN = 0.99 * np.linalg.qr(RNG.normal(size=(3, 3)))[0]
LARGE = np.linalg.qr(RNG.normal(size=(50, 50)))[0]
DENSE = RNG.normal(size=(T, T)) / 8
WAVE = lo.smooth_atom("wave", np.sin, np.cos, lambda z: -np.sin(z))


def looped(step, start=0.3, before=lambda x: x, after=lambda states: np.sum(np.abs(states - 0.1))):
    """A model in NumPy's functions, which take numbers and expressions alike."""

    def model(x):
        inputs, state, states = before(x), start, []
        for t in range(T):
            state = step(state, inputs[t], t)
            states.append(state)
        return after(np.stack(states))

    return model


def store(s, u, t):
    return np.clip(0.9 * s + u + DATA[t], -1, 1)


def reservoir(s, u, t):
    level = np.maximum(s + 1 + DATA[t] + u, 0)
    return (level - np.maximum(level - 2, 0)) * (0.8 + 0.1 * np.sin(u))


def smooth(s, u, t):
    rises = np.exp(-(s**2)) + np.log(2 + np.cos(s)) + np.arctan(s) + (2 + s * s) ** 0.3
    return np.tanh(0.2 * rises + u / (2 + s * s))


MODELS = {
    "clip": looped(store),
    "reservoir": looped(reservoir),
    "where": looped(lambda s, u, t: np.where(s + u > 0, 0.9 * (s + u), 0.5 * (s + u)) - 0.1),
    "jump": looped(lambda s, u, t: 0.8 * s + np.where(s >= 0.2, -1.0, 1.0) + 0.1 * u),
    "smooth": looped(smooth),
    "largest of three": looped(lambda s, u, t: np.max(np.stack([0.5 * s + u, -s, 0.3 * s - 1]))),
    "powers": looped(lambda s, u, t: np.sin((1 + np.abs(s)) ** np.tanh(u) + u)),
    "own function": looped(lambda s, u, t: (WAVE if isinstance(s + u, lo.Expression) else np.sin)(s + u)),
    "small state": looped(lambda s, u, t: np.clip(TURN @ s + u, -1, 1), np.ones(3)),
    "norm": looped(lambda s, u, t: (TURN @ s + u) / np.maximum(np.linalg.norm(s + u), 1), np.ones(3)),
    "dense product": looped(lambda s, u, t: np.clip(LARGE @ s + u, -1, 1), np.ones(50)),
    "running sum": looped(lambda s, u, t: np.tanh(np.cumsum(s + u) / 3), np.ones(3)),
    "scenarios": looped(lambda s, u, t: np.maximum(s * np.cos(u) + LARGE[t % 50] + u, 0), np.ones(50)),
    "products around": looped(
        store, before=lambda x: DENSE @ np.maximum(x, -1), after=lambda s: np.max(np.cumsum(DENSE @ s))
    ),
    "spectral after": looped(store, after=lambda s: np.linalg.norm(s.reshape(6, -1), 2)),
    "two loops": looped(store, after=lambda s: looped(store)(DENSE @ s)),
}


def compiled(model, **options):
    x = lo.Variable(T)
    return Program([model(x)], [x], **options).bound()


@pytest.mark.parametrize("name", MODELS)
def test_a_loop_has_few_steps_and_the_value_and_slope_of_the_plain_loop(name):
    model, oracle = MODELS[name], lo.compile(MODELS[name](lo.Variable(T)))
    assert oracle._unbound.recursive
    assert len(oracle._unbound.steps) <= 14
    for x, d in np.random.default_rng(1).normal(size=(2, 2, T)):
        value, gradient = oracle(x)
        assert value == pytest.approx(model(x), rel=1e-11)
        assert gradient @ d == pytest.approx((model(x + 1e-7 * d) - model(x - 1e-7 * d)) / 2e-7, rel=1e-5)


@pytest.mark.parametrize("families", [True, False])
@pytest.mark.parametrize("magnitudes", [True, False])
@pytest.mark.parametrize("name", ["reservoir", "where", "small state", "products around", "two loops"])
def test_the_linear_sweeps_solve_their_equations(name, magnitudes, families):
    program, rng = compiled(MODELS[name], families=families), np.random.default_rng(2)
    sweep = program.forward(rng.normal(size=T))
    slopes = [s if s.dtype == bool else s * rng.choice([0, 0.3, 1], s.shape) for s in sweep.slopes]
    matrix = abs(program.wiring.matrix) if magnitudes else program.wiring.matrix
    extra, sources = rng.normal(size=matrix.shape[0]), rng.normal(size=(matrix.shape[1], 3))

    adjoint, weights = program.adjoints(slopes, np.array([2.0]), extra, magnitudes=magnitudes)
    tape, arguments = program.propagate(slopes, sources[:, 1], magnitudes=magnitudes)
    assert (adjoint[-1], *tape[:T]) == (2, *sources[:T, 1])
    pairs = [(weights, matrix.T @ adjoint), (arguments, matrix @ tape)]
    for (op, shape, rows, results, _), slope in zip(program.steps, slopes):
        op.pull(slope, weights[results], pulled := np.empty(shape))
        pairs.append((adjoint[rows], pulled.ravel() + extra[rows]))
        pairs.append((tape[results], sources[results, 1] + op.push(slope, arguments[rows].reshape(shape))))
    tapes, tables = program.propagate(slopes, sources, magnitudes=magnitudes)
    for ours, expected in [*pairs, (tapes[:, 1], tape), (tables[:, 1], arguments)]:
        np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-10)


KINKS = [
    (lambda a, b: lo.pos(a) - lo.neg(b) / 2, lambda a, b: max(a, 0) - max(-b, 0) * Fraction(1, 2)),
    (lambda a, b: abs(a) - b, lambda a, b: abs(a) - b),
    (lambda a, b: lo.maximum(a, b), max),
    (lambda a, b: lo.minimum(a, b, 0), lambda a, b: min(a, b, 0)),
    (lambda a, b: lo.where(a >= b, a, 2 * b - a), lambda a, b: a if a >= b else 2 * b - a),
]


@pytest.mark.parametrize("copies", [1, 60], ids=["narrow", "wide"])
@pytest.mark.parametrize("unit", [Fraction(1, 4), Fraction(1, 10)], ids=["dyadic", "tenths"])
@pytest.mark.parametrize("seed", range(len(KINKS)))
def test_ties_get_the_slopes_that_exact_arithmetic_finds_along_the_tangent(seed, unit, copies):
    steps, rng = 24, np.random.default_rng(seed)
    point = [unit * int(k) for k in rng.integers(-2, 3, steps)]
    shifts, signs = rng.integers(-1, 2, (2, steps)).tolist()
    kinks = [KINKS[k] for k in rng.choice([seed, seed, seed - 1], steps)]

    def model(x, side):
        total, last, state = 0, x[0], x[1]
        for t, kink in enumerate(kinks):
            shift = shifts[t] * (unit if side else float(unit))
            a, b = state + x[t] + shift, last - x[t - 1]
            if t % 2:  # every other step is put on its kink
                if len(levels) <= t // 2:
                    levels.append((a, b))
                a, b = (z - (level if side else float(level)) for z, level in zip((a, b), levels[t // 2]))
            last, state = state, kink[side](a, b)
            total = total + signs[t] * state
        return total

    levels, x = [], lo.Variable(steps)
    model(point, 1)
    entries = list(x) if copies == 1 else [entry * np.ones(copies) for entry in x]
    program = Program([lo.mean(model(entries, 0))], [x]).bound()
    assert program.recursive
    found = set()
    for tangent in rng.normal(size=(3, steps)):
        near = [p + Fraction(d) / 10**30 for p, d in zip(point, tangent)]
        tiny, value = Fraction(1, 10**60), model(near, 1)
        expected = [
            (model([*near[:k], near[k] + tiny, *near[k + 1 :]], 1) - value) / tiny for k in range(steps)
        ]
        gradient = program.gradient(program.forward(np.array(point, dtype=float), tangent), np.ones(1))
        np.testing.assert_allclose(gradient, np.array(expected, dtype=float), atol=1e-10)
        found.add(tuple(expected))
    assert len(found) > 1


@pytest.mark.parametrize("families", [True, False])
def test_a_tie_elsewhere_leaves_the_clear_branches_of_a_long_loop_alone(families):
    rain = np.random.default_rng(3).gamma(2, 1, 300)

    def model(x, maximum):
        level, total = 10.0, 0.0
        for inflow in rain:
            level = level + inflow - x[0]
            level = level - maximum(level - x[1], 0)
            total = total + level
        return total + maximum(x[2], 0) - maximum(-x[2], 0)

    x, point = lo.Variable(3), np.array([1.0, 12, 0])
    program = Program([model(x, lo.maximum)], [x], families=families).bound()
    expected = [(model(point + d, max) - model(point - d, max)) / 2e-6 for d in 1e-6 * np.eye(3)]
    for sign in (1, -1):
        sweep = program.forward(point, sign * np.ones(3))
        np.testing.assert_allclose(program.gradient(sweep, np.ones(1)), expected, rtol=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "step",
    [
        lambda s, u, t: np.exp(s) + u,
        lambda s, u, t: np.maximum(np.log(s + u - 2), 0),
        lambda s, u, t: np.maximum(u, (s + u - 2) ** 0.5),
        lambda s, u, t: np.tanh(u / (np.abs(s + u) - (s + u))),
        lambda s, u, t: np.where(np.log(s + u - 2) > 0, u, s),
    ],
)
def test_a_loop_leaves_the_domain_as_its_value_does(step):
    x = lo.Variable(T, value=1)
    f = looped(step)(x)
    np.testing.assert_allclose(lo.compile(f)(x.value)[0], f.value)


@pytest.mark.filterwarnings("error")
def test_a_branch_not_taken_may_be_outside_its_domain():
    x = lo.Variable(T)
    f = looped(lambda s, u, t: lo.where(s + u > 1, lo.sqrt(s + u), s + u), after=lambda s: s[-1])(x)
    value, gradient = lo.compile(f)(-np.ones(T))
    assert (value, *gradient) == pytest.approx((0.3 - T, *np.ones(T)))


@pytest.mark.parametrize("name", RULES)
def test_each_smooth_function_has_its_own_value_in_a_loop(name):
    x = state = lo.Variable(value=0.4)
    for _ in range(T):
        state = build.elementwise(Named(name), name, (name == "arccosh") + 0.5 + lo.sin(state + x) / 4)
    assert lo.compile(state)(0.4)[0] == pytest.approx(state.value, rel=1e-12)


def test_a_loop_follows_its_parameters_and_survives_pickling():
    x, matrix, limit = lo.Variable(T), lo.Parameter((3, 3)), lo.Parameter()

    def model(matrix, limit):
        return looped(lambda s, u, t: np.clip(matrix @ s + u, -limit, 1), np.ones(3))

    f = model(matrix, limit)(x)
    unbound = Program([f], graph.leaves_of([f])[0])
    assert unbound.recursive
    for matrix.value, limit.value in ((TURN, 1), (TURN.T / 2, 0.2)):
        program = unbound.bound()
        for each in (program, pickle.loads(pickle.dumps(program))):
            assert each.forward(DATA).outputs[0] == pytest.approx(model(matrix.value, limit.value)(DATA))


def test_a_loop_through_an_op_that_cannot_recur_keeps_its_running_order():
    def radius(v):
        return np.max(np.abs(np.linalg.eigvals(TURN + np.diag(v))))

    model = looped(lambda s, u, t: (TURN @ s + u) / (1 + radius(s + u)), np.ones(3))
    program = compiled(model)
    assert not program.recursive
    assert program.forward(DATA).outputs[0] == pytest.approx(model(DATA))
