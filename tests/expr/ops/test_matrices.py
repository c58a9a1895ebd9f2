"""The primitives of whole matrices and of order: each derivative that a solver reads, against differences."""

import numpy as np
import pytest
import sympy
from scipy import sparse

import lipopt as lo
from lipopt._matrices import to_dense
from lipopt.expr.ops.matrices import Determinant, LogDet, Solve
from lipopt.expr.ops.spectra import Eigenvalues, SingularValues, Sort

STEP = 1e-6
SMOOTH = [(Solve(3), 12), (Solve(2), 10), (Solve(1), 2), (LogDet(3), 9), (LogDet(1), 1)]
SMOOTH += [(Determinant(n, log), n * n) for n in (1, 2, 4) for log in (False, True)]
ORDERED = [(Sort(5), 5), (Eigenvalues(3), 9), (SingularValues(2), 6), (SingularValues(3), 9)]


def table_for(op, k, m):
    z = np.random.default_rng(k).normal(size=(k, m))
    if isinstance(op, Solve | LogDet):
        z[: op.rows**2] += 4 * np.eye(op.rows).reshape(-1, 1)
    return z


def pulled(op, slopes, weight, shape):
    out = np.empty(shape)
    op.pull(slopes, weight, out)
    return out.ravel()


def differences(function, z):
    steps = STEP * np.eye(z.size).reshape(-1, *z.shape)
    return np.array([(function(z + step) - function(z - step)) / (2 * STEP) for step in steps]).T


@pytest.mark.parametrize("m", [1, 3])
@pytest.mark.parametrize(("op", "k"), SMOOTH + ORDERED, ids=str)
def test_pull_push_and_chain_are_one_jacobian(op, k, m):
    z, rng = table_for(op, k, m), np.random.default_rng(0)
    u, slopes, tied = op.evaluate(z, 0.0)
    assert u.shape == (op.results(k) * m,) and op.width(z.size, u.size) == m and not tied
    jacobian = differences(lambda table: op.evaluate(table, 0.0)[0], z)
    weight, tangent, inner = rng.normal(size=u.size), rng.normal(size=z.shape), rng.normal(size=(z.size, 4))
    assert pulled(op, slopes, weight, z.shape) == pytest.approx(weight @ jacobian, abs=1e-7)
    assert op.push(slopes, tangent) == pytest.approx(jacobian @ tangent.ravel(), abs=1e-7)
    assert op.chain(slopes, inner) == pytest.approx(jacobian @ inner, abs=1e-7)
    assert op.chain(slopes, sparse.csr_array(inner)).toarray() == pytest.approx(jacobian @ inner, abs=1e-7)
    for sizes in (np.abs(slopes), op.steepest(slopes)):
        assert (op.push(sizes, abs(tangent)) >= abs(jacobian) @ abs(tangent).ravel() - 1e-7).all()
        assert (pulled(op, sizes, abs(weight), z.shape) >= abs(weight) @ abs(jacobian) - 1e-7).all()


def assert_hessian(op, z):
    u = op.evaluate(z, 0.0)[0]
    weight = np.random.default_rng(1).normal(size=u.size)
    expected = differences(lambda table: pulled(op, op.evaluate(table, 0.0)[1], weight, z.shape), z)
    for jacobian in (np.eye(z.size), sparse.eye_array(z.size, format="csr")):
        terms = [(to_dense(rows), w) for rows, w in op.curvature_terms(z, u, weight, jacobian)]
        found = sum(rows.T @ (w[:, None] * rows) for rows, w in terms)
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("m", [1, 3])
@pytest.mark.parametrize(("op", "k"), SMOOTH, ids=str)
@np.errstate(all="ignore")
def test_second_derivatives(op, k, m):
    assert_hessian(op, table_for(op, k, m))


@np.errstate(all="ignore")
def test_a_determinant_is_smooth_at_a_singular_matrix():
    z = np.arange(9.0)[:, None]
    assert Determinant(3).evaluate(z, 0.0)[1].ravel() == pytest.approx([-3, 6, -3, 6, -12, 6, -3, 6, -3])
    assert_hessian(Determinant(3), z)
    assert_hessian(Determinant(3), np.ones((9, 1)))


@pytest.mark.filterwarnings("error")
def test_one_matrix_outside_the_domain_spoils_only_its_own_results():
    X = lo.Variable((2, 2, 2), value=[np.ones((2, 2)), 2 * np.eye(2)])
    assert np.isnan(lo.inv(X).value[0]).all() and lo.inv(X).value[1] == pytest.approx(np.eye(2) / 2)
    assert lo.log_det(X - 0.5 * np.eye(2)).value == pytest.approx([np.nan, np.log(2.25)], nan_ok=True)
    assert lo.trace(lo.inv(X)[1]).subgradient(X)[1] == pytest.approx(-np.eye(2) / 4)
    for atom in (lo.sort, lo.eigvalsh, lo.svdvals, lo.spectral_radius):
        values = atom(lo.sqrt(X - [[[2]], [[0]]])).value
        assert np.isnan(values[0]).all() and np.isfinite(values[1]).all()


def test_a_system_with_a_fixed_matrix_is_a_linear_constraint():
    x, A = lo.Variable(2), lo.Parameter((2, 2), value=[[2, 1], [0, 1]])
    result = lo.Problem(lo.Minimize(lo.norm1(x)), [lo.solve(A, x) == [1, 2]]).solve()
    assert result.success and x.value == pytest.approx([4, 2])


def test_a_defective_eigenvalue_has_a_steep_finite_slope():
    k = lo.Variable(2, value=0)
    f = lo.spectral_abscissa([[0, 1], -k])
    assert f.value == 0 and np.isfinite(f.subgradient(k)).all()
    found = f.subdifferential(k)
    assert not found.exact and found.vertices[:, 0].min() < -1000


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: lo.inv(x), "inv needs a square matrix, but x has shape"),
        (lambda x: lo.eigvalsh(lo.outer(x, [1, 2])), "needs a square matrix"),
        (lambda x: lo.solve(np.eye(2), x), r"A of shape \(2, 2\) with b of shape \(3,\)"),
        (lambda x: lo.solve(np.ones((3, 3)), x), "is singular"),
        (lambda x: lo.quantile(x, 1.5), "q=1.5"),
        (lambda x: lo.quantile(x, 0.5, method="best"), "best"),
        (lambda x: lo.quantile(x, x[0]), "must be real data"),
        (lambda x: lo.cummax(x, axis=(0,)), "one axis"),
        (lambda x: lo.sort(x, 1), "axis=1"),
    ],
)
def test_a_faulty_argument_is_named(build, message):
    with pytest.raises(lo.LipoptError, match=message):
        build(lo.Variable(3, name="x"))


@pytest.mark.parametrize(
    "atom", [lo.sort, lo.cummax, lo.cumprod, lo.inv, lo.log_det, lambda X: lo.solve(X, X[0] ** 2)]
)
def test_sympy_has_the_same_values(atom):
    X = lo.Variable((2, 2), name="X", value=[[3, -1], [0.5, 2]])
    point = {sympy.Symbol(f"X_{i}_{j}", real=True): X.value[i, j] for i, j in np.ndindex(2, 2)}
    assert np.array(atom(X).to_sympy().subs(point), dtype=float) == pytest.approx(atom(X).value)
