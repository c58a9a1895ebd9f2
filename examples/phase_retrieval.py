"""Recover a signal from the sizes of its measurements, when a tenth of them are corrupted.

The loss has a kink inside a kink, so it is neither smooth nor convex.
"""

import numpy as np

import lipopt as lo

rng = np.random.default_rng(0)
m, n, corrupted = 400, 50, 40
signal = rng.standard_normal(n)
A = rng.standard_normal((m, n))
b = np.abs(A @ signal)
b[:corrupted] = rng.uniform(0, 3 * b.mean(), corrupted)

# The rows with the smallest measurements are nearly orthogonal to the signal, which gives a rough start.
quiet = A[b < np.median(b)]
start = np.linalg.svd(quiet, full_matrices=False).Vh[-1] * b.mean()

x = lo.Variable(n, name="x", value=start)
problem = lo.Problem(lo.Minimize(lo.norm1(abs(A @ x) - b)))
result = problem.solve()


def error(guess):
    """The relative distance from the signal, whose sign the measurements cannot tell."""
    return min(np.linalg.norm(guess - sign * signal) for sign in (1, -1)) / np.linalg.norm(signal)


print(problem)
print(f"{n} unknowns, {m} measurements, {corrupted} of them corrupted")
print(f"{result.status} after {result.nit} iterations, f = {result.fun:.6f}")
print(f"error in the signal: {error(start):.2f} at the start, {error(x.value):.1e} at the end")
assert result.success and error(x.value) < 1e-7
print("checked: this is the signal that made the data")
