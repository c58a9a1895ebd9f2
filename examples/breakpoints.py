"""Fit a broken line whose breakpoints are unknown."""

import matplotlib.pyplot as plt
import numpy as np

import lipopt as lo

rng = np.random.default_rng(0)
t = np.linspace(0, 10, 120)
y = np.interp(t, [0, 3, 7, 10], [1, 4, 3, 8]) + 0.15 * rng.standard_normal(t.size)

line, bends = lo.Variable(2, name="line"), lo.Variable(2, name="bends")
breaks = lo.Variable(2, name="breaks", value=[2, 5], bounds=(t.min(), t.max()))
fit = line[0] + line[1] * t + lo.pos(t[:, None] - breaks) @ bends
problem = lo.Problem(lo.Minimize(lo.sum_squares(fit - y)), [breaks[0] <= breaks[1]])
result = problem.solve(starts=10)  # noise leaves shallow local minima between neighbouring points
print(f"breakpoints {breaks.value.round(3)}, sum of squares {result.fun:.5f}")


def best_for(pair):
    """With the breakpoints fixed, the fit is linear least squares."""
    columns = np.column_stack([np.ones(t.size), t, np.maximum(t[:, None] - pair, 0)])
    return np.linalg.lstsq(columns, y)[1][0]


grid = np.arange(0.5, 9.5, 0.1)
assert result.success and result.fun <= min(best_for([a, b]) for a in grid for b in grid if a < b)
print("checked: no pair of breakpoints on a grid of step 0.1 fits better")

figure, ax = plt.subplots(layout="constrained")
ax.plot(t, y, ".", color="grey", label="data")
ax.plot(t, fit.value, linewidth=2, label="fit")
ax.vlines(breaks.value, y.min(), y.max(), "C1", "--", label="breakpoints")
ax.set(xlabel="t", ylabel="y")
ax.legend()
figure.savefig("breakpoints.png")
