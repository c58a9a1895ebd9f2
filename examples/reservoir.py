"""Fit a simulation through its clips: a reservoir that overflows when full and runs dry when empty."""

import numpy as np
from scipy.optimize import differential_evolution

import lipopt as lo

rng = np.random.default_rng(0)
rain = rng.exponential(6, 200) * (rng.random(200) < 0.35 + 0.3 * np.sin(np.arange(200) / 12))


def levels(runoff, draw, capacity):
    """The same code runs on numbers and on variables."""
    level, history = 10.0, []
    for today in rain:
        level = np.clip(level + runoff * today - draw, 0, capacity)
        history.append(level)
    return np.stack(history)


truth = [0.8, 1.5, 30.0]
gauge = levels(*truth) + rng.laplace(0, 0.5, rain.size)

unknowns = lo.Variable(3, name="unknowns", value=[0.5, 1, 20], bounds=(0, [1, 5, 50]))
result = lo.Problem(lo.Minimize(lo.mean(abs(levels(*unknowns) - gauge)))).solve()
print(f"runoff, draw and capacity: {unknowns.value.round(2)}, against the true {truth}")
print(f"mean error {result.fun:.4f}, after {result.nfev} simulations")


def errors(population):
    return abs(levels(*population).T - gauge).mean(axis=-1)


box = list(zip(*unknowns.bounds))
search = differential_evolution(
    errors, box, seed=0, tol=1e-7, vectorized=True, updating="deferred", polish=False
)
assert result.success and abs(result.fun - search.fun) < 1e-5
print("checked: a global search by differential evolution finds no better fit")
