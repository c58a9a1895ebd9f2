"""Models with linear, nonlinear and nonsmooth constraints. An argument is the number of variables."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.model import Model
from benchmarks.paper_models import FORMULAS


def rosen_suzuki() -> Model:
    """Rosen and Suzuki's quadratic, with its three quadratic constraints as one max."""

    def quadratic(m: Any, x: Any, squares: list[float], slopes: list[float]) -> Any:
        return m.sum(np.array(squares, float) * x**2 + np.array(slopes, float) * x)

    def worst(m: Any, x: Any) -> Any:
        return m.maximum(
            quadratic(m, x, [1, 1, 1, 1], [1, -1, 1, -1]) - 8,
            quadratic(m, x, [1, 2, 1, 2], [-1, 0, 0, -1]) - 10,
            quadratic(m, x, [2, 1, 1, 0], [2, -1, 0, -1]) - 5,
        )

    return Model(
        lambda m, x: quadratic(m, x, [1, 1, 2, 1], [-5, -5, -21, 7]), np.zeros(4), (worst,), f_best=-44.0
    )


def kinked_rosenbrock() -> Model:
    """A curved kink that meets a corner of the feasible set, from an infeasible start."""
    return Model(
        lambda m, x: 8 * m.abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2,
        np.array([-1.2, 1.0]),
        (lambda m, x: m.maximum(2**0.5 * x[0], 2 * x[1]) - 1,),
        f_best=(1 - 0.5**0.5) ** 2,
    )


def gross_exposure() -> Model:
    """A nonsmooth equality, norm1(x) = 1. It has several local minima."""
    return Model(
        lambda m, x: x[0] ** 2 + 2 * x[1] ** 2 + 4 * x[2] ** 2 - 0.4 * x[0] + 0.4 * x[1],
        np.array([0.5, -0.25, 0.25]),
        equalities=(lambda m, x: m.sum(m.abs_as_is(x)) - 1,),
        f_best=0.22,
    )


def allocation(n: int = 30) -> Model:
    """Share a budget so that the slowest job ends soonest. Every piece ties at the optimum."""
    work = np.arange(1.0, n + 1)
    return Model(
        lambda m, x: m.max(work / x),
        np.full(n, work.mean() / 5),
        equalities=(lambda m, x: m.sum(x) - work.sum() / 5,),
        lower=0.01,
        f_best=5.0,
    )


def basis_pursuit(n: int = 200) -> Model:
    """The least L1 norm under dense linear equalities."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((n // 4, n))
    b = A[:, ::20] @ rng.standard_normal(len(range(0, n, 20)))
    return Model(lambda m, x: m.norm1(x), np.zeros(n), equalities=(lambda m, x: m.dot(A, x) - b,))


def turnover(n: int = 300) -> Model:
    """A long-only factor-model portfolio with a limit on the L1 norm of its trades."""
    rng = np.random.default_rng(0)
    factors, returns, held = rng.standard_normal((5, n)), rng.uniform(0, 1, n), np.full(n, 1 / n)
    return Model(
        lambda m, x: m.sum_squares(m.dot(factors, x)) + m.sum_squares(x) - m.sum(returns * x),
        held,
        (lambda m, x: m.norm1(x - held) - 0.5,),
        (lambda m, x: m.sum(x) - 1,),
        lower=0.0,
    )


def isotonic_l1(n: int = 500) -> Model:
    """A robust fit that may not decrease: sparse linear inequalities, from an infeasible start."""
    data = np.linspace(0, 3, n) ** 2 + np.random.default_rng(0).standard_t(2, n)
    return Model(lambda m, x: m.norm1(x - data), data, (lambda m, x: x[:-1] - x[1:],))


def chained_ellipses(n: int = 1000) -> Model:
    """chained_lq with each neighbouring pair inside an ellipse, from an infeasible start."""
    return Model(
        FORMULAS["chained_lq"],
        np.full(n, -1.0),
        (lambda m, x: x[:-1] ** 2 + x[:-1] * x[1:] + x[1:] ** 2 - 1,),
        f_best=-2 * (n - 1) / 3**0.5,
    )


_BUILDERS: tuple[Callable[..., Model], ...] = (
    rosen_suzuki,
    kinked_rosenbrock,
    gross_exposure,
    allocation,
    basis_pursuit,
    turnover,
    isotonic_l1,
    chained_ellipses,
)
CONSTRAINED = {builder.__name__: builder for builder in _BUILDERS}
