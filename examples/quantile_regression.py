"""How food spending spreads with income: quantile regression, with bands from the bootstrap.

The data are Ernst Engel's budgets of 235 Belgian households (1857), as used by Koenker and Bassett (1982).
They are in the public domain, and statsmodels ships them.
"""

import matplotlib.pyplot as plt
import numpy as np
import statsmodels.api as sm

import lipopt as lo

data = sm.datasets.engel.load_pandas().data
n = len(data)
base, slope, q = lo.Variable(name="base"), lo.Variable(name="slope"), lo.Parameter(name="q")
weight = lo.Parameter(n, name="weight", value=1)
residual = data["foodexp"] - (base + slope * data["income"])
problem = lo.Problem(lo.Minimize(weight @ lo.pinball(residual, q)))

# A resample draws the households with replacement. Each one's weight is how often it was drawn.
resamples = np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), size=100)


def by_statsmodels(counts):
    drawn = data.loc[data.index.repeat(counts)]
    return (
        sm.QuantReg(drawn["foodexp"], sm.add_constant(drawn["income"])).fit(q.value, max_iter=10_000).params
    )


figure, ax = plt.subplots(layout="constrained")
ax.plot(data["income"], data["foodexp"], ".", color="grey")
incomes = np.linspace(data["income"].min(), data["income"].max())
line = base + slope * incomes
for q.value, colour, dashes in ((0.9, "C0", "--"), (0.5, "k", "-"), (0.1, "C1", "-.")):
    fit = problem.solve()
    refits = problem.solve_each({weight: counts} for counts in resamples)
    errors = np.std([refit.x for refit in refits], axis=0, ddof=1)
    print(
        f"quantile {q.value}: spending = {fit[base]:6.2f} (± {errors[0]:.0f}) "
        f"+ {fit[slope]:.4f} (± {errors[1]:.3f}) * income"
    )
    assert all(result.success for result in (fit, *refits))
    assert np.allclose(fit.x, by_statsmodels(1), rtol=1e-4)
    assert np.allclose(errors, np.std([by_statsmodels(c) for c in resamples], axis=0, ddof=1), rtol=0.02)
    ax.plot(incomes, fit[line], dashes, color=colour, label=f"quantile {q.value}")
    band = np.percentile([refit[line] for refit in refits], [5, 95], axis=0)
    ax.fill_between(incomes, *band, color=colour, alpha=0.15, linewidth=0)
print("checked: statsmodels' QuantReg finds the same lines, and the same standard errors on these resamples")

ax.set(xlabel="yearly income (francs)", ylabel="spending on food (francs)")
ax.legend(title="with 90% bands")
figure.savefig("quantile_regression.png")
