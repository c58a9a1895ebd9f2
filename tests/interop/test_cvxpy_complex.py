"""Complex data, parameters and variables, judged by CVXPY's values and by Clarabel."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from lipopt.interop.cvxpy import from_cvxpy

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy", "ignore:.*sparse CVXPY expr")

RANDOM = np.random.default_rng(0)
A, B, M, N = (RANDOM.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((8, 3), (8,), (3, 3), (3, 3)))
H, K = (root @ root.conj().T + np.eye(3) for root in (M, N))


def leaves():
    return SimpleNamespace(
        x=cp.Variable(3, value=[1, -2, 0.5]),
        z=cp.Variable(3, complex=True, value=M[0]),
        w=cp.Variable(3, imag=True, value=1j * M[1].imag),
        Z=cp.Variable((3, 3), complex=True, value=N),
        X=cp.Variable((3, 3), hermitian=True, value=H),
        Y=cp.Variable((3, 3), complex=True, PSD=True, value=K),
        D=cp.Variable((3, 3), complex=True, diag=True, value=np.diag(M[2])),
        p=cp.Parameter(3, complex=True, value=N[0]),
        P=cp.Parameter((3, 3), hermitian=True, value=K),
    )


EXPRESSIONS = {
    "arithmetic": lambda v: [A @ v.z - B, v.z @ v.Z / 2j, cp.multiply(v.p, v.w) + v.x, v.w / v.p, v.D @ v.z],
    "parts": lambda v: [cp.real(v.z), cp.imag(v.X), cp.imag(v.x), cp.conj(v.w), v.Z.H, cp.vdot(v.z, v.p)],
    "rearranged": lambda v: [cp.hstack([v.x, v.z])[::-1], cp.diag(v.z), cp.diag(v.X), cp.upper_tri(v.Y)],
    "sums": lambda v: [
        cp.sum(v.Z, axis=1),
        cp.cumsum(v.z),
        cp.trace(v.Z),
        cp.trace(v.X),
        cp.trace(v.P @ v.X),
    ],
    "products": lambda v: [cp.kron(M, v.Z), cp.convolve(B, v.z), sparse.csc_array(M) @ v.z],
    "norms": lambda v: [cp.abs(v.z), *(cp.norm(v.z, p) for p in (1, 2, 3, "inf")), cp.norm(v.Z, 2, axis=0)],
    "quadratics": lambda v: [cp.sum_squares(v.Z), cp.quad_form(v.z, H), cp.quad_form(v.z, v.P)],
    "fractions": lambda v: [cp.matrix_frac(v.z, v.X), cp.quad_over_lin(v.z, 2)],
    "singular values": lambda v: [cp.sigma_max(v.Z), cp.normNuc(v.Z[:2])],
    "eigenvalues": lambda v: [cp.lambda_max(v.X), cp.lambda_min(v.X), cp.lambda_sum_largest(v.X, 2)],
    "logarithms": lambda v: [cp.log_det(v.X), cp.von_neumann_entr(v.X)],
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_value_is_cvxpys(name):
    v = leaves()
    v.Y = v.X  # an expression alone cannot hold the constraint PSD
    for theirs in EXPRESSIONS[name](v):
        ours = from_cvxpy(theirs)[0].value
        assert_allclose(ours, np.reshape(theirs.value, theirs.shape), 1e-9, 1e-12)
        assert theirs.is_complex() or np.isrealobj(ours)


def test_the_relative_entropy_of_hermitian_matrices():
    def logarithm(matrix):
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.log(values) @ vectors.conj().T

    v = leaves()
    expected = np.trace(H @ (logarithm(H) - logarithm(K))).real
    assert from_cvxpy(cp.quantum_rel_entr(v.X, v.P))[0].value == pytest.approx(expected)


PROBLEMS = {
    "real taps": lambda v: [cp.max(cp.abs(A @ v.x - B))],
    "lasso": lambda v: [cp.sum_squares(A @ v.z - B) + 6 * cp.norm1(v.z)],
    "beam": lambda v: [cp.norm(A @ v.z), v.p @ v.z == 1 + 2j],
    "imaginary": lambda v: [cp.norm1(A @ v.w - B), cp.imag(v.w) <= 0.1],
    "real meets complex": lambda v: [cp.sum_squares(v.x), v.p @ v.x == 1j],
    "ground state": lambda v: [cp.real(cp.trace(H @ v.X)), v.X >> 0, cp.real(cp.trace(v.X)) == 1],
    "nearest semidefinite": lambda v: [cp.sum_squares(v.Y - M)],
    "nuclear norm": lambda v: [cp.normNuc(v.Z) + cp.sum_squares(v.Z - M) / 4],
    "log det": lambda v: [cp.real(cp.trace(K @ v.X)) - cp.log_det(v.X)],
    "eigenvalue": lambda v: [cp.lambda_max(v.Z) + cp.sum_squares(v.Z - M)],
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_problems_reach_clarabels_optimum(name):
    ours, theirs = (
        cp.Problem(cp.Minimize(aim), rest) for aim, *rest in map(PROBLEMS[name], (leaves(), leaves()))
    )
    for variable in ours.variables():
        variable.value = None
    theirs.solve(solver="CLARABEL")
    assert ours.solve(method="lipopt") == pytest.approx(theirs.value, rel=1e-6, abs=1e-6)
    assert ours.status == cp.OPTIMAL and ours.objective.value == pytest.approx(ours.value, abs=1e-8)
    for mine, other in zip(ours.constraints, theirs.constraints):
        assert_allclose(mine.dual_value, other.dual_value, rtol=2e-3, atol=2e-3)


def test_a_complex_diagonal_variable():
    D = leaves().D
    cp.Problem(cp.Minimize(cp.sum_squares(D - M))).solve(method="lipopt")
    assert_allclose(D.value.toarray(), np.diag(np.diag(M)), atol=1e-6)


@pytest.mark.parametrize("kind", [cp.Constant, cp.Parameter])
def test_the_rounding_of_hermitian_data_is_no_equation(kind):
    X, data = leaves().X, H + 1e-16 * np.diag([1j, -2j, 3j])
    weights = cp.Constant(data) if kind is cp.Constant else cp.Parameter((3, 3), complex=True, value=data)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X)), [cp.sum(cp.multiply(weights, X)) == 1])
    assert problem.solve(method="lipopt") == pytest.approx(1 / np.linalg.norm(H) ** 2)
    assert problem.status == cp.OPTIMAL


def test_phase_retrieval_from_the_variables_value():
    z = cp.Variable(3, complex=True, value=M[0] + 0.1 * N[0])
    problem = cp.Problem(cp.Minimize(cp.norm1(cp.abs(A @ z) - abs(A @ M[0]))))
    assert problem.solve(method="lipopt") == pytest.approx(0, abs=1e-7) and problem.status == cp.OPTIMAL
    assert_allclose(np.outer(z.value, z.value.conj()), np.outer(M[0], M[0].conj()), atol=1e-6)
