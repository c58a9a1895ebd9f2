"""Every public atom of CVXPY is translated to the value that CVXPY gives it, or refused by name."""

import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import lipopt as lo
from lipopt.interop.cvxpy import from_cvxpy

pytestmark = pytest.mark.filterwarnings(
    "ignore:::cvxpy", "ignore:conv is deprecated", "ignore:Initializing a Constant"
)

SHAPES = [(), (4,), (3, 4), (2, 3, 4)]
AXES = [((4,), None), ((4,), 0), ((3, 4), None), ((3, 4), 0), ((3, 4), 1)]


class Draw:
    """Makes variables with random values."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def data(self, *shape):
        return self.random.standard_normal(shape)

    def __call__(self, *shape):
        return cp.Variable(shape, value=self.data(*shape))

    def positive(self, *shape):
        return cp.Variable(shape, pos=True, value=self.random.uniform(0.1, 0.9, shape))

    def definite(self, n):
        root = self.data(n, n)
        return cp.Variable((n, n), symmetric=True, value=root @ root.T + np.eye(n))


def elementwise(atom, *more):
    return lambda v: [atom(v(*shape), *more) for shape in SHAPES]


def on_positives(atom, *more):
    return lambda v: [atom(v.positive(*shape), *more) for shape in SHAPES]


def reducing(atom, *more, positive=False):
    return lambda v: [
        atom((v.positive if positive else v)(*shape), *more, axis=axis, keepdims=keep)
        for shape, axis in AXES
        for keep in (False, True)
    ]


def scanning(atom):
    return lambda v: [atom(v(5)), atom(v(3, 4)), atom(v(3, 4), axis=1)]


def paired(atom):
    return lambda v: [atom(v.positive(3, 4), y) for y in (v.positive(3, 4), v.positive(), 0.5)]


def on_definite(atom, *more):
    return lambda v: [atom(v.definite(n), *more) for n in (3, 4)]


def of_matrices(atom, *more):
    return lambda v: [atom(v(*shape), *more) for shape in ((3, 4), (4, 3), (3, 3))]


def perspective(v):
    x = v(3)
    return [
        cp.perspective(f, cp.Variable(nonneg=True, value=0.7))
        for f in (cp.sum_squares(x) + 1, cp.norm1(x - 1))
    ]


def named(names, cases, module=cp):
    return {name: cases(getattr(module, name)) for name in names.split()}


CASES = {
    **named("abs exp pos neg square logistic real conj", elementwise),
    "imag": elementwise(lambda x: cp.imag(x) + cp.imag((1 + 2j) * x)),
    **named("sin cos tan sinh tanh asinh normcdf", elementwise, cp.nlp),
    **named("log log1p sqrt inv_pos entr xexp one_minus_pos loggamma", on_positives),
    **named("max min sum mean ptp prod norm1 norm_inf log_sum_exp sum_squares", reducing),
    **named("cumsum cummax cumprod diff", scanning),
    **named("kl_div rel_entr maximum minimum multiply", paired),
    **named("lambda_max lambda_min log_det tr_inv condition_number von_neumann_entr", on_definite),
    **named("psd_wrap symmetric_wrap hermitian_wrap trace upper_tri", on_definite),
    **named("sigma_max normNuc mixed_norm", of_matrices),
    "atanh": on_positives(cp.nlp.atanh),
    "log_normcdf": lambda v: [cp.log_normcdf(v(4)), cp.log_normcdf(v(3, 2))],
    "huber": lambda v: [cp.huber(3 * v(3, 4), M) for M in (1, 0.4, cp.Parameter(nonneg=True, value=2))],
    "scalene": elementwise(cp.scalene, 2, 0.5),
    "power": lambda v: [
        *(cp.power(v.positive(4), p, approx=a) for p in (0, 1, 3, 0.3, -1.5, np.pi) for a in (True, False)),
        *(v(3, 4) ** p for p in (2, 4)),
        cp.power(v.positive(4), cp.Parameter(value=1.7)),
    ],
    "sum_largest": lambda v: [*reducing(cp.sum_largest, 2)(v), cp.sum_largest(v(5), 2.5)],
    "sum_smallest": reducing(cp.sum_smallest, 2),
    "norm": lambda v: [
        *(cp.norm(v(3, 4), p) for p in (1, 2, "inf", "fro", "nuc")),
        *(cp.norm(v(4), p) for p in (1, 2, 3, "inf")),
        *(each for p in (1, 2, "inf") for each in reducing(cp.norm, p)(v)),
    ],
    "norm2": lambda v: [cp.norm2(v(*shape), axis=axis) for shape, axis in AXES],
    "pnorm": lambda v: [
        *(cp.pnorm(v(3, 4), p, approx=approx) for p in (2, 1.5, np.pi) for approx in (True, False)),
        *(cp.pnorm(v.positive(4), p) for p in (0.5, -1)),
    ],
    "std": lambda v: [cp.std(v(4)), cp.std(v(3, 4), ddof=1), cp.std(v(3, 4), axis=0, keepdims=True)],
    "var": lambda v: [cp.var(v(4)), cp.var(v(3, 4), ddof=1)],
    "cvar": lambda v: [cp.cvar(v(10), beta) for beta in (0.5, 0.83)],
    "dotsort": lambda v: [cp.dotsort(v(3, 2), w) for w in (v.data(4), cp.Parameter(3, value=v.data(3)))],
    "geo_mean": lambda v: [*reducing(cp.geo_mean, positive=True)(v), cp.geo_mean(v.positive(3), [1, 0, 2])],
    "harmonic_mean": lambda v: [cp.harmonic_mean(v.positive(4))],
    "inv_prod": lambda v: [cp.inv_prod(v.positive(3))],
    "diff_pos": lambda v: [cp.diff_pos(1 + v.positive(3), v.positive(3))],
    "quad_over_lin": lambda v: reducing(cp.quad_over_lin, v.positive())(v),
    "quad_form": lambda v: [cp.quad_form(v(3), np.diag([1, -2, 3])), cp.quad_form(v.data(3), v.definite(3))],
    "matrix_frac": lambda v: [cp.matrix_frac(x, v.definite(3)) for x in (v(3), v(3, 2), v.data(3))],
    "dist_ratio": lambda v: [cp.dist_ratio(v(3), v.data(3), v.data(3))],
    "tv": lambda v: [cp.tv(v(5)), cp.tv(v(3, 4)), cp.tv(v(3, 4), v(3, 4))],
    "perspective": perspective,
    "lambda_sum_largest": on_definite(cp.lambda_sum_largest, 2),
    "lambda_sum_smallest": on_definite(cp.lambda_sum_smallest, 2),
    "gen_lambda_max": lambda v: [cp.gen_lambda_max(v.definite(3), v.definite(3))],
    "pf_eigenvalue": lambda v: [cp.pf_eigenvalue(v.positive(3, 3))],
    "eye_minus_inv": lambda v: [cp.eye_minus_inv(v.positive(3, 3) / 3)],
    "resolvent": lambda v: [cp.resolvent(v.positive(3, 3), 4.0)],
    "gmatmul": lambda v: [cp.gmatmul(v.data(2, 3), v.positive(3, 4))],
    "quantum_rel_entr": lambda v: [cp.quantum_rel_entr(v.definite(3), v.definite(3))],
    "quantum_cond_entr": lambda v: [cp.quantum_cond_entr(v.definite(4), (2, 2))],
    "matmul": lambda v: [
        *(v(*a) @ v(*b) for a, b in [((3,), (3,)), ((2, 3), (3,)), ((3,), (3, 2)), ((2, 3), (3, 4))]),
        *(v.data(2, 3) @ v(3, 4), v(2, 3) @ v.data(3), sparse.csc_array(v.data(2, 3)) @ v(3)),
        cp.Parameter((2, 3), value=v.data(2, 3)) @ v(3),
    ],
    "einsum": lambda v: [cp.einsum("ij,jk->ki", v(2, 3), v.data(3, 4)), cp.einsum("ii->i", v(3, 3))],
    "kron": lambda v: [cp.kron(v.data(2, 3), v(3, 2)), cp.kron(v(2, 2), np.eye(3))],
    "conv": lambda v: [cp.conv(v.data(3), v(5))],
    "convolve": lambda v: [cp.convolve(v.data(3), v(5))],
    "outer": lambda v: [cp.outer(v(3), v(2))],
    "vdot": lambda v: [cp.vdot(v(3, 2), v.data(3, 2))],
    "scalar_product": lambda v: [cp.scalar_product(v(3), v(3))],
    "diag": lambda v: [cp.diag(x, k) for x in (v(3), v(3, 3)) for k in (-1, 0, 2)],
    "reshape": lambda v: [cp.reshape(v(3, 4), shape, order=o) for shape in ((2, 6), (12,)) for o in "CF"],
    "vec": lambda v: [cp.vec(v(3, 4), order=order) for order in "CF"],
    "deep_flatten": lambda v: [cp.deep_flatten([v(2, 3), v(2)])],
    "vec_to_upper_tri": lambda v: [cp.vec_to_upper_tri(v(6), strict=strict) for strict in (False, True)],
    "hstack": lambda v: [cp.hstack([v(2), 1.0, v()]), cp.hstack([v(2, 3), v.data(2, 1)])],
    "vstack": lambda v: [cp.vstack([v(2), v(2)]), cp.vstack([v(2, 3), v.data(3)])],
    "stack": lambda v: [cp.stack([v(2, 3), v(2, 3)], axis=axis) for axis in range(3)],
    "concatenate": lambda v: [cp.concatenate([v(2, 3), v(2, 3)], axis=axis) for axis in (0, 1, None)],
    "bmat": lambda v: [cp.bmat([[v(2, 2), v(2, 1)], [v.data(1, 2), v(1, 1)]])],
    "transpose": lambda v: [v(3, 4).T, v(3).T, cp.transpose(v(2, 3, 4), (1, 2, 0))],
    "permute_dims": lambda v: [cp.permute_dims(v(2, 3, 4), (2, 0, 1))],
    "swapaxes": lambda v: [cp.swapaxes(v(2, 3, 4), 0, 2)],
    "moveaxis": lambda v: [cp.moveaxis(v(2, 3, 4), [0], [2])],
    "squeeze": lambda v: [cp.squeeze(v(2, 1, 4))],
    "promote": lambda v: [cp.promote(v(), (2, 3))],
    "broadcast_to": lambda v: [cp.broadcast_to(v(3), (2, 3))],
    "partial_trace": lambda v: [cp.partial_trace(v(6, 6), (2, 3), axis) for axis in (0, 1)],
    "partial_transpose": lambda v: [cp.partial_transpose(v(6, 6), (2, 3), axis) for axis in (0, 1)],
    "skew_symmetric_wrap": lambda v: [cp.skew_symmetric_wrap((x := v(3, 3)) - x.T)],
}
OPERATORS = {
    "arithmetic": lambda v: [v(3, 4) - v(4) / v.positive(3, 4), -v(3) * 2 + 1, v(2, 3) + [[1, 2]] * 3],
    "indexing": lambda v: [
        v(3, 4)[key]
        for key in (1, (1, -1), np.s_[::-1, 3:0:-2], [2, 0, 2], ([0, 1], [3, 2]), v.data(3, 4) > 0, (..., 1))
    ],
}
REFUSED = ["ceil", "floor", "sign", "length"]


def nodes(expression):
    return [expression, *(node for arg in expression.args for node in nodes(arg))]


def public_atoms():
    members = [(name, getattr(module, name)) for module in (cp, cp.nlp) for name in dir(module)]
    return {
        name: member
        for name, member in members
        if callable(member) and getattr(member, "__module__", "").startswith("cvxpy.atoms")
    }


@pytest.mark.parametrize("name", CASES | OPERATORS)
@pytest.mark.parametrize("seed", range(2))
def test_value_is_cvxpys(name, seed):
    if name.startswith("quantum") and cp.__version__ == "1.9.3":
        pytest.skip("this CVXPY gives a relative entropy a wrong value")
    for theirs in (CASES | OPERATORS)[name](Draw(seed)):
        ours, _ = from_cvxpy(theirs)
        assert ours.shape == theirs.shape
        assert_allclose(ours.value, np.reshape(theirs.value, theirs.shape), 1e-7, 1e-10, err_msg=str(theirs))


@pytest.mark.parametrize("name", CASES)
def test_slopes_match_differences(name):
    draw, step = Draw(0), 1e-6
    ours, _ = from_cvxpy(CASES[name](draw)[-1])
    oracle = lo.compile(lo.sum(draw.data(*ours.shape) * ours))
    z = np.concatenate([np.ravel(x.value) for x in oracle.variables])
    d = draw.data(z.size)
    difference = (oracle(z + step * d)[0] - oracle(z - step * d)[0]) / (2 * step)
    assert oracle(z)[1] @ d == pytest.approx(difference, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("name", REFUSED)
def test_discontinuous_atoms_are_refused_by_name(name):
    with pytest.raises(lo.ModelError, match=f"atom {name}: it jumps"):
        from_cvxpy(getattr(cp, name)(cp.Variable(3)))


def test_every_public_atom_is_tested_and_documented():
    built = {type(node) for cases in CASES.values() for each in cases(Draw(0)) for node in nodes(each)}
    built |= {type(node) for each in OPERATORS["arithmetic"](Draw(0)) for node in nodes(each)}
    classes = {name for name, atom in public_atoms().items() if name[0].isupper()}
    assert all(any(issubclass(kind, public_atoms()[name]) for kind in built) for name in classes)
    assert set(public_atoms()) - classes == {*CASES, *REFUSED}
    page = Path(__file__).parents[2].joinpath("docs", "cvxpy.md").read_text(encoding="utf-8")
    assert {*CASES, *REFUSED} <= set(re.findall(r"`(\w+)`", page))


@pytest.mark.parametrize(
    "atom",
    [cp.tr_inv, cp.condition_number, lambda X: cp.matrix_frac(X[0], X), lambda X: cp.gen_lambda_max(X, X)],
)
def test_an_atom_of_definite_matrices_is_not_finite_beyond_them(atom):
    oracle = lo.compile(from_cvxpy(atom(cp.Variable((2, 2))))[0])
    assert np.isfinite(oracle([2, 0, 0, 1])[0]) and np.isnan(oracle([2, 0, 0, -1])[0])


def test_the_entropy_of_a_pure_state_is_zero():
    X = cp.Variable((3, 3), symmetric=True, value=np.outer([1, 2, 2], [1, 2, 2]) / 9)
    assert from_cvxpy(cp.von_neumann_entr(X))[0].value == pytest.approx(0, abs=1e-12)


def test_a_subclass_is_not_taken_for_its_parent():
    class doubled(cp.abs):
        def numeric(self, values):
            return 2 * abs(values[0])

    with pytest.raises(lo.ModelError, match="doubled"):
        from_cvxpy(doubled(cp.Variable()))


def test_two_expressions_can_share_their_leaves():
    x, p = cp.Variable(2, name="x", value=[1, -2], bounds=[-3, 3]), cp.Parameter(name="p", value=4)
    first, leaves = from_cvxpy(p * cp.norm1(x))
    second, _ = from_cvxpy(cp.max(x), leaves)
    leaves[x].value, leaves[p].value = [2, 3], 10
    assert (first.value, second.value, leaves[x].name) == (50, 3, "x")
    assert_allclose(leaves[x].bounds, [[-3, -3], [3, 3]])
