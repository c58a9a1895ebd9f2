"""Weigh a network's links so that repeated averaging with neighbours converges as fast as it can.

The rate is the eigenvalue of largest size, and at the optimum eigenvalues meet, which makes a kink.
"""

import cvxpy as cp
import numpy as np

import lipopt as lo

nodes = 8
links = [(0, 1), (1, 2), (2, 3), (3, 0), (3, 4), (4, 5), (5, 6), (6, 7), (7, 4), (1, 6), (0, 2)]
incidence = np.array([np.eye(nodes)[i] - np.eye(nodes)[j] for i, j in links])
centring = np.eye(nodes) - 1 / nodes

weights = lo.Variable(len(links), name="weights", value=np.full(len(links), 0.25))
step = centring - incidence.T @ lo.diag(weights) @ incidence
rate = lo.maximum(lo.lambda_max(step), -lo.lambda_min(step))
print(f"with equal weights the error shrinks by a factor of {rate.value:.6f} a step")
result = lo.Problem(lo.Minimize(rate)).solve()
print(f"with the best weights, by {result.fun:.6f}")
print("eigenvalues:", np.linalg.eigvalsh(step.value).round(4) + 0.0)

theirs = centring - incidence.T @ cp.diag(cp.Variable(len(links))) @ incidence
reference = cp.Problem(cp.Minimize(cp.sigma_max(theirs))).solve(solver="CLARABEL")
assert result.success and abs(result.fun - reference) < 1e-6
print("checked: the semidefinite program has the same optimum")
