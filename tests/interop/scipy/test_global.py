"""`options={"method": "global"}`. The references are worked out by hand."""

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import OptimizeWarning

import lipopt as lo

pytest.importorskip("pyscipopt")
pytestmark = pytest.mark.filterwarnings("error")


def search(fun, jac=None, **options):
    options = {"method": "global", **options}
    return optimize.minimize(fun, [4.0], jac=jac, method=lo.scipy_method, bounds=[(0, 10)], options=options)


def discount(x):
    if x[0] >= 7:
        return x[0] - 6
    return 2 + abs(x[0] - 4)


@pytest.mark.parametrize(
    ("fun", "best", "where"),
    [
        (lambda x: min(abs(x[0] - 4) + 1, abs(x[0] - 9) - 2), -2, 9),
        (discount, 1, 7),
        (lambda x: (5 if x[0] > 0 else 0) + abs(x[0] - 3), 3, 0),
        (lambda x: 5 * np.sign(x[0]) + abs(x[0] - 3), 3, 0),
        (lambda x: 5 * np.heaviside(x[0], 0.2) + abs(x[0] - 3), 4, 0),
        (lambda x: 5 * ((x > 0) & (x <= 10)).sum() + abs(x[0] - 3), 3, 0),
        (lambda x: 5 * ((x > 0) | (x >= 20)).sum() + abs(x[0] - 3), 3, 0),
    ],
    ids=["two wells", "discount", "fixed charge", "sign", "heaviside", "and", "or"],
)
def test_the_best_point_is_proved(fun, best, where):
    result = search(fun)
    assert result.success and result.optimality == "global"
    assert (result.fun, result.x[0]) == pytest.approx((best, where), abs=1e-6)
    assert best - 1e-3 <= result.bound <= best + 1e-9


def test_a_function_with_a_jac_and_a_history_is_searched():
    seen = []
    assert search(lambda x: seen.append(x) or discount(x), np.sign).fun == pytest.approx(1)


def test_a_partial_formula_proves_nothing():
    def cost(x):
        price = abs(x[0] - 4) if x[0] < 9 else None
        return -1.0 if price is None else price

    with pytest.warns(OptimizeWarning, match="leaves out a branch that gives None"):
        result = search(cost)
    assert result.optimality != "global" and result.bound == -np.inf


def test_a_function_without_a_formula_is_an_error():
    with pytest.raises(lo.ModelError, match=r"needs the formula of fun.*int\(.*starts"):
        search(lambda x: int(x[0]))
    with pytest.raises(lo.ModelError, match="trace=False"):
        search(discount, trace=False)
