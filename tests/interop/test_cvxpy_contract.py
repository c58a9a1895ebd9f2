"""What CVXPY expects of a solver: duals, ids, sparse and infinite parameters, keywords and empty leaves."""

import copy
import operator
import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import lipopt as lo
from lipopt.interop.cvxpy import from_cvxpy

pytestmark = pytest.mark.filterwarnings(
    "ignore:::cvxpy", r"ignore:\s*Explicitly invoking", "ignore:.*sparse CVXPY expr"
)

INF = np.inf


def solved(objective, *constraints, **options):
    aim = objective if isinstance(objective, cp.Maximize) else cp.Minimize(objective)
    problem = cp.Problem(aim, list(constraints))
    problem.solve(method="lipopt", **options)
    assert problem.status == cp.OPTIMAL
    return problem


def near(expected):
    return pytest.approx(expected, rel=1e-6, abs=1e-6)


BODIES = {"bare": lambda x: x, "linear": lambda x: 2 * x, "curved": lambda x: cp.exp(x)}
# The constraint, and the sign of the optimal value's rate of change with b, over the dual.
WAYS = {
    "a == b": (operator.eq, -1),
    "b == a": (lambda a, b: b == a, 1),
    "a <= b": (operator.le, -1),
    "b >= a": (lambda a, b: b >= a, -1),
    "Zero": (lambda a, b: cp.Zero(a - b), -1),
    "NonNeg": (lambda a, b: cp.NonNeg(b - a), -1),
    "NonPos": (lambda a, b: cp.NonPos(a - b), -1),
}


@pytest.mark.parametrize("leaf", [cp.Constant, cp.Parameter, cp.Variable])
@pytest.mark.parametrize(("body", "aim"), [("bare", 1), ("linear", -1), ("curved", 1)])
@pytest.mark.parametrize("way", WAYS)
def test_a_dual_is_a_rate_of_change_of_the_optimal_value(way, body, leaf, aim):
    def least(level):
        x = cp.Variable()
        b = leaf(bounds=[level, level]) if leaf is cp.Variable else leaf(value=level)
        constraint, cost = WAYS[way][0](BODIES[body](x), b), (x - 3) ** 2
        return aim * solved(cost if aim > 0 else cp.Maximize(-cost), constraint).value, constraint.dual_value

    rate = (least(2.001)[0] - least(1.999)[0]) / 0.002
    assert WAYS[way][1] * least(2.0)[1] == pytest.approx(rate, rel=1e-4)


@pytest.mark.parametrize("twin_of", [copy.copy, lambda item: pickle.loads(pickle.dumps(item))])
def test_objects_of_one_id_are_one_leaf(twin_of):
    x, floor = cp.Variable(2), cp.Parameter(value=1)
    other, stale = twin_of(x), twin_of(floor)
    floor.value = 2
    problem = solved(cp.sum_squares(x) + floor, limit := other >= stale, starts=[{other: [5, 5]}])
    assert (problem.value, *x.value, *other.value, *limit.dual_value) == near((10, 2, 2, 2, 2, 4, 4))
    expression, leaves = from_cvxpy(x - other)
    assert leaves[x] is leaves[other] and len(expression.variables()) == 1
    assert from_cvxpy(twin_of(x), leaves)[0] is leaves[x]


def test_different_leaves_of_one_id_are_refused():
    x = cp.Variable(2)
    with pytest.raises(lo.ModelError, match="one .id"):
        solved(cp.sum_squares(x) + cp.Variable(var_id=x.id) ** 2)


def patterned(kind, shape, random):
    data = random.normal(size=shape) * (random.random(shape) < 0.5)
    leaf = kind(shape, sparsity=np.nonzero(data))
    leaf.value_sparse = sparse.coo_array(data)
    return leaf


SPARSE = {
    "product": lambda A, x: A @ x,
    "from the left": lambda A, x: x[:3] @ A,
    "transposed": lambda A, x: -A.T @ x[:3],
    "matrices": lambda A, x: cp.outer(x, x[:3]) @ (A @ cp.outer(x, x)[:, :2]),
    "matrix on the left": lambda A, x: cp.outer(x, x[:3]) @ A,
    "scaled": lambda A, x: (x[0] * A / 4 + 2 * A - sparse.eye_array(3, 4)) @ x,
    "shifted": lambda A, x: (A + 1) @ x,
    "masked": lambda A, x: cp.multiply(cp.outer(x[:3], x), A) / np.arange(1, 5),
    "both sparse": lambda A, x: cp.multiply(A, A) @ cp.diag(x) @ sparse.eye_array(4, k=1) @ x,
    "sparse mask": lambda A, x: cp.multiply(A, sparse.eye_array(3, 4)) @ x,
    "sums": lambda A, x: cp.hstack([cp.sum(A @ cp.diag(x)), cp.sum(A), cp.sum(A, axis=0), cp.sum(A, axis=1)]),
    "diagonal": lambda A, x: cp.trace(cp.diag(x) + cp.diag(x[:3], 1)) + cp.quad_form(np.ones(4), cp.diag(x)),
    "whole": lambda A, x: cp.abs(A)[1] + x,
}


@pytest.mark.parametrize("kind", [cp.Parameter, cp.Variable])
@pytest.mark.parametrize("name", SPARSE)
def test_sparse_leaves_have_cvxpys_values(name, kind):
    random = np.random.default_rng(1)
    A, x = patterned(kind, (3, 4), random), cp.Variable(4, value=random.normal(size=4))
    theirs = SPARSE[name](A, x)
    weights = random.normal(size=theirs.shape)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(weights, theirs))))
    expected = problem.objective.value
    with pytest.warns(UserWarning, match="iteration_limit"):
        problem.solve(method="lipopt", max_iter=0)
    assert problem.solver_stats.extra_stats.history[0].fun == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("declared", ["sparsity", "diag", "vector"])
def test_a_sparse_parameter_is_never_made_dense(declared):
    n = 3000
    x, entries = cp.Variable(n), np.linspace(1, 2, n)
    if declared == "sparsity":
        A = cp.Parameter((n, n), sparsity=np.diag_indices(n))
        A.value_sparse = sparse.diags_array(entries).tocoo()
    elif declared == "diag":
        A = cp.Parameter((n, n), diag=True, value=sparse.diags_array(entries))
    else:
        A = cp.diag(cp.Parameter(n, value=entries))
    tracemalloc.start()
    try:
        solved(cp.sum_squares((2 * A.T) @ x - 1))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_allclose(x.value, 0.5 / entries, rtol=1e-6)
    assert peak < 4 * n * n  # half of the dense matrix


def test_patterned_variables_and_their_bounds():
    target, pattern = np.arange(9.0).reshape(3, 3), ([0, 2, 1], [1, 0, 1])
    S, D = cp.Variable((3, 3), sparsity=pattern, bounds=[0, 5]), cp.Variable((3, 3), diag=True, nonneg=True)
    solved(cp.sum_squares(S - target) + cp.sum_squares(D - target + 1))
    assert_allclose(S.value_sparse.toarray(), [[0, 1, 0], [0, 4, 0], [5, 0, 0]], atol=1e-6)
    assert_allclose(D.value.toarray(), np.diag([0, 3, 7]), atol=1e-6)


LIMITS = {
    "bare": lambda x, u: x <= u,
    "scaled": lambda x, u: 2 * u >= 2 * x,
    "in a sum": lambda x, u: x - u <= 0,
    "from below": lambda x, u: u + 1 - x >= 1,
    "of a kink": lambda x, u: cp.abs(x) <= u,
    "in a minimum": lambda x, u: x <= cp.minimum(u, 20 - x),
    "in a cone": lambda x, u: cp.NonNeg(u - x),
}


@pytest.mark.parametrize("way", [*LIMITS, "bounds"])
def test_a_parameter_may_hold_infinite_limits(way):
    u = cp.Parameter(2)
    x = cp.Variable(2, bounds=[-u, u] if way == "bounds" else None)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), [] if way == "bounds" else [LIMITS[way](x, u)])
    for u.value in ([1, 2], [1, INF], [2, INF], [INF, 0.5], [INF, INF], [2, 1], [1, 1]):
        assert problem.solve(method="lipopt") == near(np.sum(np.maximum(3 - u.value, 0) ** 2))
        assert problem.status == cp.OPTIMAL
        for limit in problem.constraints:
            assert list(limit.dual_value > 1e-6) == list(u.value < INF)


def test_an_infinite_coefficient_is_refused():
    with pytest.raises(lo.ModelError, match="inf"):
        solved(cp.sum_squares(cp.Variable(2) - cp.Parameter(2, value=[1, INF])))


def two_wells():
    x = cp.Variable()
    x.sample_bounds = (40, 60)
    return x, cp.minimum(cp.abs(x) + 1, cp.abs(x - 50))


@pytest.mark.parametrize(("option", "best"), [({"starts": 1}, 1), ({"starts": 3}, 0), ({"best_of": 1}, 0)])
def test_starts_are_drawn_from_sample_bounds(option, best):
    x, cost = two_wells()
    x.value = 0
    problem = solved(cost, **option)
    assert problem.value == near(best)
    assert len(problem.solver_stats.extra_stats.runs) == next(iter(option.values()))


def test_sampled_starts_are_seeded_and_moved_into_the_domain():
    def starts(**options):
        cost, y = two_wells()[1], cp.Variable()
        runs = solved(cost + y - cp.log(y - 4), best_of=3, **options).solver_stats.extra_stats.runs
        assert [run.fun for run in runs] == near([5] * 3)
        return [run.history[0].fun for run in runs]

    assert starts() == starts() != starts(seed=1)


def test_best_of_without_sample_bounds():
    x = cp.Variable(bounds=[-9, 60], value=0)
    assert solved(cp.minimum(cp.abs(x) + 1, cp.abs(x - 50)), best_of=10, nlp=True).value == near(0)


@pytest.mark.parametrize("box", [(0, INF), (2, 1), ([0, 0, 0], 1), 3, (1, 2, 3)])
def test_bad_sample_bounds(box):
    x = cp.Variable(2, name="x")
    x.sample_bounds = box
    with pytest.raises(lo.OptionError, match="sample_bounds of x"):
        solved(cp.norm1(x), starts=2)


@pytest.mark.parametrize("options", [{"best_of": 0}, {"best_of": 2.5}, {"best_of": 2, "starts": 2}])
def test_bad_best_of(options):
    with pytest.raises(lo.OptionError, match="best_of"):
        solved(cp.abs(cp.Variable()), **options)


def test_cvxpys_own_keywords(capsys):
    cost = cp.abs(cp.Variable() - 1)
    solved(cost, verbose=True, solver_verbose=False, use_quad_obj=False, qcp=True, low=0, high=9)
    assert not capsys.readouterr().out
    assert solved(cost, solver_verbose=True).compilation_time >= 0
    assert "stationary" in capsys.readouterr().out


def test_what_is_empty_gets_an_empty_value():
    x, none, table, idle = cp.Variable(), cp.Variable(0), cp.Variable((0, 3), nonneg=True), cp.Variable(2)
    constraints = [none >= cp.Parameter(0, value=[]), table == 1, idle[:0] <= 1, cp.hstack([x, none]) >= 2]
    problem = solved(x + cp.sum(none) + np.ones(0) @ none, *constraints)
    assert problem.value == near(2)
    assert [each.value.shape for each in (none, table, idle)] == [(0,), (0, 3), (2,)]
    assert [each.dual_value.shape for each in constraints] == [(0,), (0, 3), (0,), (1,)]
    assert solved(cp.sum(none) + 1).value == 1
