"""The projection onto each set of multipliers, against Moreau's identity and finite differences."""

import cvxpy as cp
import numpy as np
import pytest

from lipopt.solvers.qp.balls import Balls
from lipopt.solvers.qp.sets import Box, Simplices
from lipopt.solvers.qp.spectral import Ordered


def wide(z):
    return cp.reshape(z[:6], (2, 3), order="C")


def symmetric(z):
    square = cp.reshape(z[:9], (3, 3), order="C")
    return (square + square.T) / 2


# Each set, with its term as an objective and constraints.
SETS = {
    "box": (Box(np.array([1, 0.3]), 1, 1), lambda z: (cp.pos(z[:2]) @ [1, 0.3], [z[2] <= 0, z[3] == 0])),
    "simplices": (
        Simplices(np.array([0, 1, 0, 0, 1]), np.array([1.0, 3.0])),
        lambda z: (cp.pos(cp.max(z[[0, 2, 3]])) + 3 * cp.pos(cp.max(z[[1, 4]])), []),
    ),
    "balls": (Balls(2, 2, np.array([0.5, 2.0])), lambda z: (cp.norm(z[:2]) / 2 + 2 * cp.norm(z[2:]), [])),
    "cone": (Balls(1, 3, None), lambda z: (0, [cp.norm(z[:3]) + z[3] <= 0])),
    "largest two": (
        Ordered("entries", (5, 1), np.array([1.0, 1, 0, 0, 0]), False),
        lambda z: (cp.sum_largest(z, 2), []),
    ),
    "eigenvalue": (
        Ordered("eigenvalues", (3, 3), np.eye(3)[0], False),
        lambda z: (cp.lambda_max(symmetric(z)), []),
    ),
    "semidefinite": (
        Ordered("eigenvalues", (3, 3), np.eye(3)[0], True),
        lambda z: (0, [cp.lambda_max(symmetric(z)) + z[9] <= 0]),
    ),
    "nuclear": (Ordered("singular values", (2, 3), np.ones(2), False), lambda z: (cp.normNuc(wide(z)), [])),
    "spectral ball": (
        Ordered("singular values", (2, 3), np.eye(2)[0], True),
        lambda z: (0, [cp.sigma_max(wide(z)) + z[6] <= 0]),
    ),
}


def matrix_of(derivative):
    size = derivative.diagonal.size
    if derivative.operator is not None:
        return derivative.operator(np.eye(size))
    matrix = np.diag(derivative.diagonal)
    for group, row, value, weight in derivative.outers:
        vectors = np.zeros((weight.size, size))
        vectors[group, row] = value
        matrix += vectors.T * weight @ vectors
    return matrix


@pytest.mark.parametrize("name", SETS)
def test_a_point_is_its_projection_plus_the_terms_proximal_point(name):
    (each, term), random = SETS[name], np.random.default_rng(0)
    z, given = cp.Variable(each.size), cp.Parameter(each.size)
    cost, constraints = term(z)
    problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(z - given) / 2), constraints)
    for v in (*2 * random.standard_normal((3, each.size)), np.ones(each.size), np.zeros(each.size)):
        given.value = v
        problem.solve(solver="CLARABEL")
        with np.errstate(all="ignore"):
            y = each.project(v)[0]
        assert v - y == pytest.approx(z.value, abs=5e-4)
        assert each.measure(v - y, y)[1:] == pytest.approx((0, 0), abs=1e-12)


@pytest.mark.parametrize("name", SETS)
def test_the_derivative_matches_differences(name):
    each, step = SETS[name][0], 1e-6
    for v in 2 * np.random.default_rng(1).standard_normal((6, each.size)):
        with np.errstate(all="ignore"):
            changes = [each.project(v + e)[0] - each.project(v - e)[0] for e in step * np.eye(v.size)]
            assert matrix_of(each.project(v)[1]()) == pytest.approx(np.array(changes) / (2 * step), abs=1e-6)
