"""How food spending spreads with income: quantile regression, re-solved for each quantile.

The data are Ernst Engel's budgets of 235 Belgian households (1857), as used by Koenker and Bassett (1982).
They are in the public domain, and statsmodels ships them.
"""

import matplotlib.pyplot as plt
import numpy as np
import statsmodels.api as sm

import lipopt as lo

data = sm.datasets.engel.load_pandas().data
base, slope, q = lo.Variable(name="base"), lo.Variable(name="slope"), lo.Parameter(name="q")
residual = data["foodexp"] - (base + slope * data["income"])
problem = lo.Problem(lo.Minimize(lo.sum(lo.pinball(residual, q))))

figure, ax = plt.subplots(layout="constrained")
ax.plot(data["income"], data["foodexp"], ".", color="grey")
ends = np.array([data["income"].min(), data["income"].max()])
for q.value, style in ((0.9, "C0--"), (0.5, "k-"), (0.1, "C1-.")):
    result = problem.solve()
    print(f"quantile {q.value}: spending = {base.value:6.2f} + {slope.value:.4f} * income")
    reference = sm.QuantReg(data["foodexp"], sm.add_constant(data["income"])).fit(q.value).params
    assert result.success and np.allclose(result.x, reference, rtol=1e-4)
    ax.plot(ends, base.value + slope.value * ends, style, label=f"quantile {q.value}")
print("checked: statsmodels' QuantReg finds the same lines")

ax.set(xlabel="yearly income (francs)", ylabel="spending on food (francs)")
ax.legend()
figure.savefig("quantile_regression.png")
