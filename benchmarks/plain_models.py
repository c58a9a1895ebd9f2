"""Objectives as SciPy's users write them: Python loops, `if`, pandas, single precision and an ODE solver."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import rosen

from benchmarks.model import Array


class Plain(NamedTuple):
    """The arguments of `scipy.optimize.minimize`."""

    fun: Callable[[Array], float]
    x0: Any
    bounds: Any = None
    constraints: Sequence[dict[str, Any]] = ()

    def violation(self, x: Array) -> float:
        values = [(item["type"], np.atleast_1d(item["fun"](x))) for item in self.constraints]
        broken = [np.abs(value) if kind == "eq" else -value for kind, value in values]
        if self.bounds is not None:
            lower, upper = np.transpose(self.bounds)
            broken += [lower - x, x - upper]
        return float(np.concatenate([[0.0], *broken]).max())


def depots() -> Plain:
    """Three depots on a road, which start at one place."""
    towns = (0, 1, 10, 11, 20, 21)
    return Plain(lambda sites: sum(min(abs(site - town) for site in sites) for town in towns), [10.5] * 3)


def battery() -> Plain:
    """Two days of a home battery, with an `if` for its losses."""
    rng, hours = np.random.default_rng(0), np.arange(48) % 24
    sun = 4 * np.maximum(np.sin((hours - 6) * np.pi / 12), 0)
    demand = 1 + 1.5 * np.exp(-((hours - 19) ** 2) / 6) + 0.3 * rng.random(48) - sun
    price = np.select([hours < 6, hours < 17, hours < 22], [0.12, 0.2, 0.35], 0.2) + 0.01 * rng.random(48)

    def bill(flows: Array) -> float:
        return sum(max(p * (d + flow), 0.05 * (d + flow)) for p, d, flow in zip(price, demand, flows))

    def charges(flows: Array) -> Array:
        levels = [2.0]
        for flow in flows:
            if flow > 0:
                levels.append(levels[-1] + 0.93 * flow)
            else:
                levels.append(levels[-1] + flow / 0.93)
        return np.array(levels[1:])

    limits = [{"type": "ineq", "fun": charges}, {"type": "ineq", "fun": lambda flows: 10 - charges(flows)}]
    return Plain(bill, np.zeros(48), [(-3, 3)] * 48, limits)


def single_precision() -> Plain:
    """An L1 fit that is computed in float32."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 4), dtype=np.float32)
    y = X @ np.float32([1, -2, 0.5, 3]) + rng.laplace(size=200).astype(np.float32)
    return Plain(lambda w: float(np.abs(y - X @ w.astype(np.float32)).mean()), np.ones(4))


def degree_days() -> Plain:
    """The temperatures at which heating and cooling begin, from a frame with gaps."""
    import pandas as pd

    rng = np.random.default_rng(0)
    heat = pd.Series(12 - 13 * np.cos(np.linspace(0, 2 * np.pi, 365)) + 3 * rng.standard_normal(365))

    def predicted(p: Sequence[float]) -> Any:
        return p[0] + p[1] * (p[2] - heat).clip(lower=0) + p[3] * (heat - p[4]).clip(lower=0)

    used = (predicted([900, 70, 11, 110, 19]) + 40 * rng.standard_normal(365)).mask(rng.random(365) < 0.03)
    return Plain(lambda p: (used - predicted(p)).abs().mean(), [1000.0, 10, 15, 10, 21])


def drawdown() -> Plain:
    """The best mean return whose worst fall from a peak is limited."""
    rng = np.random.default_rng(1)
    returns = 4e-4 + 0.006 * rng.standard_normal((750, 1))
    returns = returns + rng.standard_normal((750, 20)) * np.linspace(0.005, 0.02, 20)

    def slack(weights: Array) -> float:
        wealth = np.cumsum(returns @ weights)
        return 0.12 - (np.maximum.accumulate(wealth) - wealth).max()

    limits = [{"type": "ineq", "fun": slack}, {"type": "eq", "fun": lambda weights: weights.sum() - 1}]
    return Plain(lambda weights: -252 * (returns @ weights).mean(), np.full(20, 0.05), [(0, 1)] * 20, limits)


def epidemic() -> Plain:
    """An L1 fit through an adaptive ODE solver, which has noise and no formula."""
    days = np.arange(0, 60, 2.0)

    def infected(rates: Sequence[float]) -> Array:
        def change(time: float, state: Array) -> list[float]:
            new = rates[0] * state[0] * state[1]
            return [-new, new - rates[1] * state[1]]

        return solve_ivp(change, (0, 60), [0.99, 0.01], t_eval=days, rtol=1e-6, atol=1e-9).y[1]

    seen = infected([0.4, 0.12]) + 0.01 * np.random.default_rng(0).laplace(size=days.size)
    return Plain(lambda rates: np.abs(infected(rates) - seen).mean(), [0.3, 0.2], [(0.01, 2)] * 2)


def rosenbrock() -> Plain:
    """A smooth function."""
    return Plain(lambda x: 1 + rosen(x), np.zeros(10))


PLAIN = {
    model.__name__: model
    for model in (depots, battery, single_precision, degree_days, drawdown, epidemic, rosenbrock)
}
