"""What the compiler promises: small programs, parameters that are followed, and graphs that can be copied."""

import copy
import pickle

import numpy as np
import pytest

import lipopt as lo

N = 30
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(N, N)), RNG.normal(size=N)


def program(expression):
    return lo.compile(expression)._unbound


LOOPS = {
    "residuals": (
        lambda x: sum(abs(A[i] @ x - B[i]) for i in range(N)),
        lambda x: lo.norm1(A @ x - B),
    ),
    "chain": (
        lambda x: sum(lo.maximum(-x[i] - x[i + 1], x[i] ** 2 + x[i + 1] ** 2 - 1) for i in range(N - 1)),
        lambda x: lo.sum(lo.maximum(-x[:-1] - x[1:], x[:-1] ** 2 + x[1:] ** 2 - 1)),
    ),
    "hinges": (
        lambda x: lo.max([lo.maximum(1 - B[i] * x[i], 0) * lo.exp(x[i] / 2) for i in np.arange(N)]),
        lambda x: lo.max(lo.pos(1 - B * x) * lo.exp(x / 2)),
    ),
    "distances": (
        lambda x: sum(lo.norm2(x[:2] - row) for row in A[:, :2]),
        lambda x: lo.sum(lo.norm2(x[:2] - A[:, :2], axis=1)),
    ),
    "branches": (
        lambda x: sum(lo.where(entry > 0, entry**2, -entry) for entry in x),
        lambda x: lo.sum(lo.where(x > 0, x**2, -x)),
    ),
}


@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_compiles_to_as_many_steps_as_its_array_form(name):
    x = lo.Variable(N)
    loop, array = (form(x) for form in LOOPS[name])
    assert len(program(loop).steps) == len(program(array).steps)
    for ours, theirs in zip(lo.compile(loop)(B[::-1]), lo.compile(array)(B[::-1])):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_data_and_linear_maps_are_folded():
    x = lo.Variable(N)
    assert not program(lo.exp(B) @ (2 * x[::-1] - 1) + lo.norm1(A) + lo.trace(lo.diag(x))).steps
    assert not program(lo.sum(x) + lo.norm1(lo.Parameter(3))).steps


def test_a_repeated_subexpression_is_computed_once():
    calls = []
    counted = lo.smooth_atom("f", lambda z: calls.append(z.size) or np.sin(z), np.cos, np.sin)
    x = lo.Variable(N)
    lo.compile(lo.sum(counted(x - B)) + lo.max(counted(x - B.copy())))(np.ones(N))
    assert calls == [N]


def test_long_data_is_shared_only_if_every_entry_agrees():
    x, data = lo.Variable(20_000), np.ones(20_000)
    other = data.copy()
    other[1] = 3
    f = (
        lo.norm1(x - data)
        + lo.norm1(x - data.copy())
        + lo.norm1(other * x - other)
        + lo.norm1(data * x - other)
    )
    assert program(f).steps[0].shape == (1, 60_000)
    assert lo.compile(f)(2 * data)[0] == 80_002


def test_a_formula_of_exponential_length_compiles():
    x = y = lo.Variable(value=1)
    for _ in range(200):
        y = (abs(y) + abs(y)) / 2
    assert (y.value, y.subgradient(x), program(y).wiring.matrix.nnz) == (1, 1, 201)


def running_total(x):
    total, terms = 0, []
    for entry in x:
        total = total + entry
        terms.append(abs(total))
    return sum(terms)


def one_entry_watched(x):
    state, terms = x[:4], []
    for entry in x:
        state = state + entry
        terms.append(abs(state[0]))
    return sum(terms)


@pytest.mark.parametrize(
    "model",
    [
        lambda x: lo.norm1(x - lo.mean(x)),
        lambda x: lo.norm1(lo.cumsum(x)),
        running_total,
        one_entry_watched,
        np.std,
    ],
)
def test_the_program_grows_linearly(model):
    small, large = (program(model(lo.Variable(n))).wiring.matrix.nnz for n in (200, 800))
    assert large < 4.5 * small


@pytest.mark.parametrize("rows", [3, 1000])
def test_an_oracle_follows_its_parameters(rows):
    x, M, w = lo.Variable(3), lo.Parameter((rows, 3), value=1), lo.Parameter(value=0)
    oracle, z = lo.compile(lo.exp(w) * lo.norm1(M @ x - w)), np.array([1.0, -2, 0.5])
    compiled = oracle._unbound
    for seed in range(3):
        M.value, w.value = np.random.default_rng(seed).normal(size=M.shape), seed
        for _ in range(2):
            residual, (value, gradient) = M.value @ z - seed, oracle(z)
            assert value == pytest.approx(np.exp(seed) * abs(residual).sum())
            np.testing.assert_allclose(gradient, np.exp(seed) * np.sign(residual) @ M.value)
            M.value[0] += 1
    assert oracle._unbound is compiled


def test_the_flat_vector_is_in_order_of_creation_and_results_are_the_callers():
    a, b = lo.Variable((2, 2)), lo.Variable()
    oracle = lo.compile(5 * b + lo.sum([[1, 2], [3, 4]] * a))
    oracle(np.zeros(5))[1][:] = 0
    assert oracle(np.zeros(5))[1].tolist() == [1, 2, 3, 4, 5]
    assert a.value is None


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_a_copy_keeps_which_variable_is_which(duplicate):
    x, y, p = (
        lo.Variable(2, name="x", value=[1, -2], bounds=(-5, 5)),
        lo.Variable(value=3),
        lo.Parameter(value=2),
    )
    f = y * lo.sum(lo.where((x > 0) & (x < 9), p * x, lo.exp(x[::-1]))) + lo.median([x[0], x[1], y])
    f2, limit, oracle, x2, y2, p2 = duplicate((f, x <= y, lo.compile(f), x, y, p))
    assert repr(f2) == repr(f)
    assert list(map(id, f2.variables())) == list(map(id, oracle.variables)) == [id(x2), id(y2)]
    x2.value, p2.value = [4, 1], 10
    assert f2.value == oracle([4, 1, 3])[0] == 153
    assert limit.violation().tolist() == [1, 0]
    assert x2.bounds[1].tolist() == [5, 5]
    assert f.value == pytest.approx(3 * (2 + np.e) + 1)


LONG = {
    "chain": lambda x, s: np.sum(np.maximum(x[:-1] ** 2 + x[1:] ** 2 - 1, x[1:] - 2 * x[:-1])),
    "broadcast": lambda x, s: np.sum(np.abs(x - 3 * s)) + s * s,
    "stretches": lambda x, s: np.sum(x[:900]) + 2 * np.sum(np.cos(x[1000:])) + np.sum(np.cos(x[::-1] - 1)),
    "stride": lambda x, s: np.sum(np.abs(x[::2] - x[1::2]) * np.exp(x[:1500]) * np.exp(-x[700:2200])),
    "stencil": lambda x, s: (
        np.sum(np.abs(np.diff(x.reshape(3, -1), 2)) ** 2) + np.sum(np.abs(np.roll(x, 1) - x))
    ),
}


@pytest.mark.parametrize("name", LONG)
def test_long_slices_and_shared_entries(name):
    x, s = lo.Variable(3000), lo.Variable()
    oracle = lo.compile(LONG[name](x, s) + s)
    z, d = np.random.default_rng(0).standard_normal((2, 3001))

    def reference(z):
        return LONG[name](z[:-1], z[-1]) + z[-1]

    value, gradient = oracle(z)
    assert value == pytest.approx(reference(z), rel=1e-12)
    assert gradient @ d == pytest.approx((reference(z + 1e-7 * d) - reference(z - 1e-7 * d)) / 2e-7, rel=1e-5)
