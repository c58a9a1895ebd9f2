"""Why gradient descent and SciPy's BFGS stop short at a kink, and Algorithm 1 does not.

The valley's floor is a kink. The gradient on either wall is almost at right angles to it, so a method that
knows one gradient zigzags in tiny steps. SciPy's BFGS gives up when its line search fails: that search
asks for a nearly level slope, and across a kink the slope only jumps. Algorithm 1 gathers the gradients of
both walls, and the shortest vector between them points along the floor.
"""

import numpy as np
from scipy import optimize

import lipopt as lo
import lipopt.plot

start = np.array([-1.2, 1.0])
x = lo.Variable(2, name="x", value=start)
f = 8 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2
oracle = lo.compile(f)

points = [start]
for _ in range(1000):
    (value, gradient), length = oracle(points[-1]), 1.0
    while oracle(points[-1] - length * gradient)[0] > value - 1e-4 * length * gradient @ gradient:
        length /= 2
    points.append(points[-1] - length * gradient)
descent = oracle(points[-1])[0]
bfgs = optimize.minimize(oracle, start, jac=True, method="BFGS")
problem = lo.Problem(lo.Minimize(f))
result = problem.solve(method="nqsn")

print(f"gradient descent: f = {descent:.1e}")
print(f"SciPy's BFGS:     f = {bfgs.fun:.1e}  {bfgs.message}")
print(f"Algorithm 1:      f = {result.fun:.1e}  {result.status}")
assert result.success and np.allclose(x.value, [1, 1], atol=1e-4) and min(descent, bfgs.fun) > 1e-3
print("checked: only Algorithm 1 reached the minimum, f = 0 at (1, 1)")

ax = lipopt.plot.path(problem, result, labels=["Algorithm 1"], limits=[(-1.8, 1.8), (-0.6, 2.4)])
ax.plot(*points[-1], "X", color="#0072B2", markersize=11, zorder=6, label="gradient descent stops")
ax.plot(*bfgs.x, "P", color="#009E73", markersize=11, zorder=6, label="SciPy's BFGS stops")
ax.legend(loc="upper center")
ax.figure.savefig("why_kinks_matter.png")
