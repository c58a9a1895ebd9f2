"""Stabilise two masses on a spring with the least feedback, measuring and pushing only the first.

The closed loop decays as exp(a t), where a is its spectral abscissa, which is not convex. At the optimum two
pairs of eigenvalues share it, which makes a kink.
"""

import numpy as np

import lipopt as lo

A = np.array([[0, 1, 0, 0], [-1, 0.2, 1, 0], [0, 0, 0, 1], [1, 0, -1, 0.1]])  # the damping is negative
B, C = np.eye(4)[:, [1]], np.eye(4)[:2]
decay = 0.15

K = lo.Variable((1, 2), name="K", value=[[-1, -1]])
abscissa = lo.spectral_abscissa(A + B @ K @ C)
result = lo.Problem(lo.Minimize(lo.norm2(K)), [abscissa <= -decay]).solve()
print(f"without feedback the abscissa is {lo.spectral_abscissa(A).value:.4f}")
print(f"with the gains {K.value[0].round(4)} it is {abscissa.value:.4f}")
print("eigenvalues:", np.sort_complex(np.linalg.eigvals(A + B @ K.value @ C)).round(4))

grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 201)] * 2), axis=-1).reshape(-1, 1, 2)
stable = grid[np.linalg.eigvals(A + B @ grid @ C).real.max(axis=1) < 1e-9 - decay]
least = np.linalg.norm(stable, axis=(1, 2)).min()
assert result.success and abscissa.value < 1e-6 - decay and result.fun < least + 1e-6
print("checked: no gains on a fine grid are smaller and as stable")
