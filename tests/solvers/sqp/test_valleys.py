"""Curved valleys and curved kinks, which only second-order corrections follow in few steps."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import lipopt as lo


def test_nesterovs_curved_kinks():
    x = lo.Variable(4, value=[-1, 1, 1, 1])
    result = lo.Problem(lo.Minimize((x[0] - 1) ** 2 / 4 + lo.norm1(x[1:] - 2 * x[:-1] ** 2 + 1))).solve()
    assert result.success and result.fun < 1e-8 and result.nit < 120


def test_a_small_sum_of_squares_is_found_to_its_own_size():
    t = np.linspace(0, 1.15, 24)
    data = np.round(0.1 * np.exp(-t) + 0.9 * np.exp(-3 * t) + 1.5 * np.exp(-5 * t), 4)

    def residuals(m, p):
        return sum(p[k] * m.exp(-p[k + 1] * t) for k in (0, 2, 4)) - data

    p = lo.Variable(6, value=[0.5, 0.7, 3.6, 4.2, 4, 6.3])
    result = lo.Problem(lo.Minimize(lo.sum_squares(residuals(lo, p)))).solve()
    polished = least_squares(lambda q: residuals(np, q), p.value, xtol=1e-15, ftol=1e-15, gtol=1e-15)
    assert result.success and result.fun < 1e-7 and result.nit < 80
    assert result.fun == pytest.approx(2 * polished.cost, rel=1e-7, abs=0)
