"""Symmetric and semidefinite variables, and the constraints `>>` and `<<`."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import lipopt as lo

M = np.array([[1.0, 2.0, 0.0], [2.0, -1.0, 0.5], [0.0, 0.5, 3.0]])


def test_a_symmetric_variable_holds_its_triangle():
    X = lo.Variable((3, 3), name="X", symmetric=True, value=M)
    f = lo.sum(np.triu(np.ones((3, 3))) * X)
    assert f.variables()[0] is X and len(f.variables()) == 1 and repr(X.T + X) == "X.T + X"
    assert lo.compile(f).size == 6 and np.array_equal((2 * X).value, 2 * M)
    assert f.subgradient(X) == pytest.approx((1 + np.eye(3)) / 2)
    assert f.subdifferential(X).vertices.tolist() == [[1.0] * 6]
    assert str((X[1, 0] + X[0, 1]).to_sympy()) == "2*X_0_1"
    other = copy.copy(X)
    other.value = 0
    assert np.array_equal((X - other).value, M)


def test_a_subdifferential_is_a_set_of_symmetric_matrices():
    X = lo.Variable((2, 2), symmetric=True, value=0)
    found = lo.maximum(X[0, 0], X[0, 1]).subdifferential(X)
    # It joins diag(1, 0) to the matrix with 1/2 off the diagonal. The squared norm is t**2 + (1 - t)**2 / 2.
    assert found.min_norm() == pytest.approx(np.array([[1, 1], [1, 0]]) / 3)
    assert found.min_norm() in found and all(vertex in found for vertex in found.vertices)
    assert [[0, 1], [0, 0]] not in found and [[0, 1], [1, 0]] not in found and 0 not in found
    assert [[0.5, 0.3], [0.3, 0.5]] in lo.lambda_max(X).subdifferential(X)


@pytest.mark.parametrize("kind, shown", [("PSD", "X >> 0"), ("symmetric", "X << 2")])
def test_the_global_method_refuses_the_constraint_as_it_was_written(kind, shown):
    X = lo.Variable((2, 2), name="X", bounds=(-1, 1), **{kind: True})
    problem = lo.Problem(lo.Maximize(lo.norm1(X)), [] if kind == "PSD" else [X << 2])
    with pytest.raises(lo.ModelError, match=f"cannot write `{shown}`"):
        problem.solve(method="global")


def test_the_nearest_semidefinite_matrix_drops_the_negative_eigenvalues():
    X = lo.Variable((3, 3), PSD=True)
    problem, X = pickle.loads(pickle.dumps((lo.Problem(lo.Minimize(lo.sum_squares(X - M))), X)))
    result = problem.solve()
    values, vectors = np.linalg.eigh(M)
    assert result.optimality == "global" and problem.constraints == problem.parameters() == []
    assert X.value == pytest.approx(vectors * values.clip(0) @ vectors.T, abs=1e-4)
    assert np.array_equal(result[X], X.value.T)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_duals_are_those_of_cvxpy(sign):
    def solved(m):
        X = m.Variable((3, 3), symmetric=True)
        constraints = [X >> M, 4 * np.eye(3) >> X, X << 9 * np.eye(3), X[0, 1] == 1]
        cost = m.sum_squares(X - 2 * np.diag([3, 0, 1]))
        m.Problem(m.Minimize(cost) if sign > 0 else m.Maximize(-cost), constraints).solve()
        return np.array([X.value, *(each.dual_value for each in constraints[:3])])

    assert solved(lo) == pytest.approx(solved(cp), abs=5e-3)


def test_a_hermitian_dual_is_the_projector_on_the_top_eigenvector():
    H, t = np.array([[1, 2j], [-2j, 0]]), lo.Variable()
    above = t * np.eye(2) >> H
    lo.Problem(lo.Minimize(t), [above]).solve()
    top = np.linalg.eigh(H)[1][:, -1]
    assert above.dual_value == pytest.approx(np.outer(top, top.conj()), abs=1e-5)


def test_a_start_inside_the_domain_is_found():
    X, S = lo.Variable((3, 3), PSD=True), M @ M
    assert lo.Problem(lo.Maximize(lo.log_det(X) - lo.trace(S @ X))).solve().success
    assert X.value == pytest.approx(np.linalg.inv(S), abs=1e-4)


def test_mirrored_entries_share_their_bounds_and_being_whole():
    X = lo.Variable((2, 2), name="X", symmetric=True, bounds=(None, [[9, 9], [1.5, 9]]), integer=[[1], [0]])
    result = lo.Problem(lo.Maximize(lo.sum(X))).solve()
    assert result[X] == pytest.approx(np.array([[9, 1], [1, 9]])) and X.bounds[1][0, 1] == 1


def test_a_constraint_prints_and_measures_itself():
    X = lo.Variable((3, 3), name="X", value=M)
    assert repr(X >> 0) == "X >> 0" and r"\preceq" in (0 << X)._repr_latex_()
    assert (sparse.eye_array(3) << X).violation() == pytest.approx(1 - np.linalg.eigvalsh(M)[0])
    result = lo.Problem(lo.Minimize(0), [X >> 0, lo.trace(X) <= -1]).solve()
    assert result.status == "infeasible" and "`X >> 0`, broken" in result.message


@pytest.mark.parametrize(
    "slip, words",
    [
        (lambda: lo.Variable((2, 3), symmetric=True), "not square"),
        (lambda: lo.Variable(3, PSD=True), "not square"),
        (lambda: lo.Variable((2, 2), symmetric=True, value=[[0, 1], [2, 0]]), "not symmetric"),
        (lambda: lo.Variable((2, 2), PSD=True, complex=True), "Hermitian"),
        (lambda: lo.Variable(3) >> 0, "square matrices"),
        (lambda: lo.Variable() >> 0, "square matrices"),
        (lambda: lo.Variable((3, 3)) << np.ones(3), "square matrices"),
    ],
)
def test_slips_are_named(slip, words):
    with pytest.raises(lo.ModelError, match=words):
        slip()
