"""Find the outliers in a regression by leaving the worst residuals out of the loss: least trimmed squares.

The data are 21 days of stack loss at an ammonia plant, from Brownlee (1965). They are in the public domain,
and statsmodels ships them.
"""

from itertools import combinations

import numpy as np
import statsmodels.api as sm

import lipopt as lo

data = sm.datasets.stackloss.load_pandas()
A, b, kept = sm.add_constant(data.exog).to_numpy(), data.endog.to_numpy(), 17

beta = lo.Variable(4, name="beta")
squares = (A @ beta - b) ** 2
lo.Problem(lo.Minimize(lo.norm1(A @ beta - b))).solve()  # a convex robust fit makes a good start
result = lo.Problem(lo.Minimize(lo.sum_smallest(squares, kept))).solve()

print("least squares:", np.linalg.lstsq(A, b)[0].round(3))
print("trimmed:      ", beta.value.round(3))
print("days left out:", np.sort(np.argsort(squares.value)[kept:]) + 1)
least = min(np.linalg.lstsq(A[rows, :], b[list(rows)])[1][0] for rows in combinations(range(len(b)), kept))
assert result.success and np.isclose(result.fun, least)
print(f"checked: no other choice of {kept} days has a smaller sum of squares than {result.fun:.4f}")
