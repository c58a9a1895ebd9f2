"""The local model's curvature, against finite differences."""

import numpy as np
import pytest

import lipopt as lo
from lipopt._matrices import to_dense
from lipopt.local.basis import Basis
from lipopt.local.curvature import hessian_terms
from lipopt.local.jacobians import Jacobians
from lipopt.local.least import least_of
from lipopt.local.model import LocalModel

A = np.random.default_rng(0).standard_normal((6, 4))
FORMULAS = {
    "squares": lambda x: lo.sum_squares(lo.sin(A @ x) - 1),
    "products": lambda x: lo.sum((A @ x)[:4] * lo.exp(x) / (2 + x[::-1] ** 2)),
    "norm": lambda x: lo.norm2(lo.tanh(A @ x) + 1),
    "kinks of both signs": lambda x: lo.max((A @ x) ** 3) - abs(x[0] * x[1]),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_the_hessian_in_other_units(name):
    x, units, seed, step = np.array([0.3, -0.8, 0.5, 1.1]), np.array([1, 0.1, 5, 2]), np.ones(1), 1e-6
    program = lo.Problem(lo.Minimize(FORMULAS[name](lo.Variable(4))))._lowered.task().program
    with np.errstate(all="ignore"):
        sweep = program.forward(x)
        model = LocalModel(Jacobians(program, sweep, Basis(units)), sweep, 0.0, (), least_of(program))
        hessian = sum(
            to_dense(rows).T * w @ to_dense(rows) for rows, w in hessian_terms(model, seed, None)[0]
        )
    above, below = (
        np.array([program.gradient(program.forward(x + e), seed) for e in sign * step * np.diag(units)])
        for sign in (1, -1)
    )
    assert hessian == pytest.approx((above - below) * units / (2 * step), rel=1e-5, abs=1e-6)
