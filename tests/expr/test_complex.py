"""Complex expressions against NumPy, and solves whose answers are known."""

import operator
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import sympy
from matplotlib.figure import Figure
from scipy import sparse

import lipopt as lo
from lipopt import plot

STEP = 1e-6
RNG = np.random.default_rng(0)


def draw(*shape, rng=RNG):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


C, TALL, V = draw(3, 3), draw(800, 3), draw(3)
HERMITIAN = C + C.conj().T


def hermitian(Z):
    return (Z + Z.conj().T) / 2


def same(formula):
    return formula, formula


FORMULAS = {
    "parts": (lambda Z: lo.real(Z) + 2 * lo.imag(Z) + lo.conj(Z), lambda Z: Z.real + 2 * Z.imag + Z.conj()),
    "attributes": (lambda Z: Z.real * Z.imag + Z.H, lambda Z: Z.real * Z.imag + Z.conj().T),
    "numbers": same(lambda Z: (2 - Z) * 1j + (1 + 2j) / Z - Z / 4 + 3j - Z / (2 - 1j) + np.complex64(2j) * Z),
    "data": same(lambda Z: C * Z - V + Z / C + Z * C.real + Z / C.real + [1, 2j, 3]),
    "both vary": same(lambda Z: Z * Z[0] + Z / Z.T + Z[1] / (1 + abs(Z)) + Z @ Z),
    "products": same(lambda Z: (TALL @ Z)[:3] + (Z @ TALL.T)[:, :3] + C.real @ Z + V @ Z + (TALL @ Z[0])[5]),
    "sparse": same(lambda Z: sparse.csr_array(np.triu(C)) @ Z + Z @ sparse.csc_matrix(C.real)),
    "pandas": (lambda Z: pd.DataFrame(C) @ Z - pd.Series(V), lambda Z: C @ Z - V),
    "moves": same(
        lambda Z: np.hstack([Z.T.ravel(), Z[0, 1], 1j, np.diag(Z), np.diag(Z[0]).ravel(), abs(Z[0])])
    ),
    "sums": same(lambda Z: Z.sum(0) + Z.mean() + Z.cumsum(1) + Z.trace() + Z.prod(1) + np.outer(Z[0], Z[1])),
    "lists": (
        lambda Z: lo.as_expression([[Z[0, 0], 1], [2j, Z[1, 1]]]),
        lambda Z: np.array([[Z[0, 0], 1], [2j, Z[1, 1]]]),
    ),
    "powers": same(
        lambda Z: Z**0 + Z**1 + Z**2 + Z**7 / 99 + Z**-2 + Z**0.5 + Z**1j + 2**Z + Z ** np.arange(3)
    ),
    **{
        name: same(getattr(np, name))
        for name in ("abs", "exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    "where": same(lambda Z: np.where(Z.real > 0, Z, 1j) + np.where(C.real > 0, 1, Z)),
    "interp": same(lambda Z: np.interp([-1, 0.3, 1.5], [0, 1, 2], Z[0] + 0)),
    **{f"vector norm {p}": same(lambda Z, p=p: np.linalg.norm(Z, p, axis=0)) for p in (1, 2, 3, np.inf)},
    **{f"matrix norm {p}": same(lambda Z, p=p: np.linalg.norm(Z[:2], p)) for p in (1, 2, "fro", "nuc")},
    "sum_squares": (lambda Z: lo.sum_squares(Z, axis=0), lambda Z: (abs(Z) ** 2).sum(axis=0)),
    "tv": (lambda Z: lo.tv(Z[0]), lambda Z: abs(np.diff(Z[0])).sum()),
    "quad_form": (lambda Z: lo.quad_form(Z[0], C), lambda Z: Z[0].conj() @ C @ Z[0]),
    "hermitian form": (
        lambda Z: lo.quad_form(Z[0], HERMITIAN),
        lambda Z: (Z[0].conj() @ HERMITIAN @ Z[0]).real,
    ),
    "cumprod": (lambda Z: lo.cumprod(Z, axis=0), lambda Z: np.cumprod(Z, axis=0)),
    "solve": (
        lambda Z: lo.solve(Z, V) + lo.solve(C, Z) + lo.inv(Z),
        lambda Z: np.linalg.solve(Z, V) + np.linalg.solve(C, Z) + np.linalg.inv(Z),
    ),
    "eigenvalues": (
        lambda Z: lo.hstack([lo.lambda_min(Z), lo.eigvalsh(Z), lo.lambda_max(Z)]),
        lambda Z: np.linalg.eigvalsh(hermitian(Z))[[0, 0, 1, 2, 2]],
    ),
    "svdvals": (lambda Z: lo.svdvals(Z[:, :2]), lambda Z: np.linalg.svdvals(Z[:, :2])),
    "log_det": (
        lambda Z: lo.log_det(Z + 9 * np.eye(3)),
        lambda Z: np.linalg.slogdet(hermitian(Z) + 9 * np.eye(3))[1],
    ),
    "abscissa": (lo.spectral_abscissa, lambda Z: np.linalg.eigvals(Z).real.max()),
    "radius": (lo.spectral_radius, lambda Z: abs(np.linalg.eigvals(Z)).max()),
}


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("source", ["complex variable", "real variable", "parameter"])
def test_value_and_derivative(name, source):
    ours, reference = FORMULAS[name]
    rng = np.random.default_rng(1)
    if source == "real variable":
        leaf, mix = lo.Variable((3, 3), value=rng.normal(size=(3, 3))), C
    else:
        leaf, mix = (lo.Parameter if source == "parameter" else lo.Variable)((3, 3), complex=True), 1
        leaf.value = draw(3, 3, rng=rng)
    expression, expected = ours(leaf if mix is not C else mix * leaf), reference(mix * leaf.value)
    assert np.iscomplexobj(expression.value) == np.iscomplexobj(expected)
    np.testing.assert_allclose(expression.value, expected, rtol=1e-11, atol=1e-12)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(expression)).value, expression.value)
    assert repr(expression) and expression._repr_latex_()
    if source != "parameter":
        weights, direction = draw(*expression.shape, rng=rng), draw(3, 3, rng=rng)
        direction = direction.real if mix is C else direction
        up, down = (
            np.sum(weights * reference(mix * (leaf.value + h * direction))).real for h in (STEP, -STEP)
        )
        gradient = lo.real(lo.sum(weights * expression)).subgradient(leaf)
        assert np.vdot(gradient, direction).real == pytest.approx(
            (up - down) / (2 * STEP), rel=1e-6, abs=1e-7
        )


def test_the_flat_vector_has_the_real_parts_first():
    t, z, p = lo.Variable(), lo.Variable(2, complex=True), lo.Parameter(complex=True, value=1j)
    f = t + lo.real(p * z[0]) + 3 * z[1].real
    oracle = lo.compile(f)
    assert list(map(id, oracle.variables)) == list(map(id, f.variables())) == [id(t), id(z)]
    assert f.parameters()[0] is p and z.variables()[0] is z and not z.parameters()
    assert oracle.size == 5 and oracle(np.arange(5))[1].tolist() == [1, 0, 3, -1, 0]
    p.value = 2
    assert oracle(np.arange(5))[1].tolist() == [1, 2, 3, 0, 0]
    assert z.value is None and (z + 1).value is None


def test_the_modulus_at_zero_has_a_disc_of_subgradients():
    z = lo.Variable(complex=True, value=0)
    f = abs(z) + lo.real((3 - 4j) * z)
    assert abs(f.subgradient(z) - (3 + 4j)) == pytest.approx(1)
    found = f.subdifferential(z)
    assert found.min_norm() == pytest.approx(2.4 + 3.2j, abs=1e-6)
    assert found.contains(3 + 5j) and not found.contains(3 + 5.001j) and not found.contains(0)
    assert (abs(1j * z) - abs(z)).subgradient(z) == pytest.approx(0)


def test_basis_pursuit_agrees_with_cvxpy():
    rng = np.random.default_rng(2)
    A, b = draw(4, 9, rng=rng), draw(4, rng=rng)
    z, w = lo.Variable(9, complex=True), cp.Variable(9, complex=True)
    ours, theirs = A @ z == b, A @ w == b
    problem = lo.Problem(lo.Minimize(lo.norm1(z)), [ours])
    result, best = problem.solve(), cp.Problem(cp.Minimize(cp.norm1(w)), [theirs]).solve(solver="CLARABEL")
    assert result.success and result.fun == pytest.approx(best, rel=1e-6)
    assert problem.variables()[0] is z and result.x.tolist() == [*z.value.real, *z.value.imag]
    assert ours.shape == ours.violation().shape == (4,) and ours.violation().max() < 1e-8
    assert ours.dual_value == pytest.approx(theirs.dual_value, abs=1e-3)


def test_starts_may_be_complex():
    z = lo.Variable(complex=True)
    problem = lo.Problem(lo.Minimize(abs(z**2 + 4)))
    for start, root in ((0.5 - 1j, -2j), ({z: 1j}, 2j), ([0.5, -1], -2j)):
        assert problem.solve(starts=[start]).success and z.value == pytest.approx(root, abs=1e-6)


def test_a_pickled_problem_keeps_its_complex_variable():
    z = lo.Variable(2, complex=True, name="z")
    problem, copy = pickle.loads(pickle.dumps((lo.Problem(lo.Minimize(lo.norm1(z - [1j, 2]))), z)))
    assert problem.solve().success and copy.value == pytest.approx([1j, 2], abs=1e-6) and z.value is None


def test_a_broken_complex_equality_is_named():
    x = lo.Variable(2, name="x")
    result = lo.Problem(lo.Minimize(lo.norm1(x)), [x == [1, 1j]]).solve()
    assert result.status == "infeasible" and "`x == [1, 1j]` at entry 1" in result.message


def test_printing_and_sympy():
    z = lo.Variable(name="z", complex=True)
    assert repr(abs((1 - 2j) * z.conj() + 3j) + z.real) == "abs((1-2j) * conj(z) + 3j) + real(z)"
    assert repr(TALL @ lo.Variable(3, name="h") - z) == "<complex 800x3> @ h - z"
    a, b = sympy.symbols("z_re z_im", real=True)
    assert z.to_sympy() == a + sympy.I * b and abs(z).to_sympy() == sympy.sqrt(a**2 + b**2)


@pytest.mark.parametrize(
    "slip",
    [
        *(lambda z: lo.Minimize(z[0]), lambda z: lo.compile(z[0]), lambda z: operator.le(z, 1)),
        *(lo.max, lo.min, lo.median, lo.sort, lo.cummin, lo.pos, lo.huber, lo.softplus, lo.log_sum_exp),
        *(lambda z: lo.maximum(z, 0), lambda z: lo.clip(z, 0, 1), lambda z: lo.where(z == 0, 1, 2)),
        lambda z: lo.function(np.sum, z),
    ],
)
def test_what_needs_an_order_refuses_complex_numbers(slip):
    with pytest.raises(lo.ModelTypeError, match="needs real numbers, but z.* is complex. Take abs"):
        slip(lo.Variable(3, name="z", complex=True))


def test_bad_complex_input_is_named():
    with pytest.raises(lo.ModelError, match="no bounds"):
        lo.Variable(complex=True, nonneg=True)
    with pytest.raises(lo.ModelError, match="index 1"):
        lo.Variable(2) * [1, complex(0, np.nan)]
    with pytest.raises(lo.ModelError, match="entry 1 is zero"):
        lo.Variable(2) / np.array([1j, 0])


def test_a_change_of_the_returned_value_is_not_silently_lost():
    with pytest.raises(ValueError, match="read-only"):
        lo.Variable(2, complex=True, value=1j).value[0] = 2


def test_a_complex_variable_is_drawn_in_its_plane():
    z = lo.Variable(name="z", complex=True, value=1j)
    problem = lo.Problem(lo.Minimize(abs(z - 1j) + 3 * z.imag**2))
    tip = plot.subdifferential(problem.objective.expr, z, ax=Figure().subplots()).lines[1].get_xydata()[1]
    assert tip == pytest.approx([0, 5], abs=1e-6)
    result = problem.solve(keep_iterates=True)
    for ax in (
        plot.function(abs(z), resolution=20, ax=Figure().subplots()),
        plot.path(problem, result, resolution=20, ax=Figure().subplots()),
    ):
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("real(z)", "imag(z)")
