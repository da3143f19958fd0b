# %% [markdown]
# # Influence and diagnostics: does the model fit, and which rows matter most?
#
# A robust fit is only as good as its model for the bulk of the rows. Look at a zero-inflated
# Poisson for doctor visits.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import robustmix
import robustmix.formula.api as rmf
from robustmix import datasets

nmes = datasets.load("nmes")[:1500]
formula = "visits ~ chronic + health | chronic"
rmf.zeroinfl(formula, nmes).fit().plot_diagnostics().suptitle("Zero-inflated Poisson, by ML")
plt.show()

# %% [markdown]
# - In the **rootogram** the observed bars hang from the fitted curve, and should end near zero.
#   Here they form a wave: too few ones are predicted, and too many fives.
# - **Quantile residuals** are standard normal under the right model, whatever the family. These
#   have a long upper tail.
# - The **chi-square residuals**, one for each bin of visits, leave their simulated envelope.
# - **Lindsay's residuals** show counts that occur over a thousand times as often as predicted.
#
# A few outliers could not cause all this. The family is wrong, so try the negative binomial.

# %%
model = rmf.zeroinfl(formula, nmes, family="negbin")
robust = model.fit(method="robust")
robust.plot_diagnostics().suptitle("Zero-inflated negative binomial, robustly")
plt.show()

# %% [markdown]
# Now the bulk fits, and what stands out is a handful of very frequent visitors.
#
# ## Which rows are outliers?
#
# Among 1,500 people, some are bound to be far out. `outlier_test` flags only those too far out for
# chance, given that all were tested. The plot adds whether a row's covariates are unusual too.

# %%
print(robust.outlier_test().nsmallest(3, "p_value").join(nmes.visits))
robust.plot_leverage().suptitle("Residuals against leverage")
plt.show()

# %% [markdown]
# Do such rows decide whether health matters? The robust deviance test is the likelihood ratio's
# counterpart. The tuning path shows the estimates from nearly maximum likelihood, on the left, to a
# strict fit.

# %%
smaller = rmf.zeroinfl("visits ~ chronic | chronic", nmes, family="negbin").fit(method="robust")
print(robust.robust_deviance_test(smaller))
robustmix.tuning_path(model, [30, 10, 6, 4.685, 4]).plot(["chronic", "alpha"])
plt.show()

# %% [markdown]
# ## How much can one row change the fit?
#
# The influence function is the change in an estimate from adding one row, times the number of rows.

# %%
fits = {"ml": model.fit(), "huber": model.fit(method="res", psi="huber"), "robust": robust}
figure, ax = plt.subplots(layout="constrained")
for fit in fits.values():
    fit.plot_influence("Intercept", y_values=range(80), ax=ax)
ax.set_title("The influence of one typical person")
plt.show()

# %% [markdown]
# Under maximum likelihood it grows without limit. Under Huber's function it levels off, and under
# the robust fit it returns to zero. These are the rows with the most influence on the ML
# coefficient of chronic conditions:

# %%
pull = fits["ml"].influence()["chronic"] / len(nmes)
print(nmes.loc[pull.abs().nlargest(3).index, ["visits", "chronic"]].assign(pull=pull.round(4)))

# %% [markdown]
# `alpha_influence` refits with a finite share of bad rows, here 2%. `efficiency` gives the cost of
# robustness when the model is right: the variance of maximum likelihood divided by that of the
# method.

# %%
bad = pd.DataFrame({"visits": [200], "chronic": 1, "health": "average"})
for name, fit in fits.items():
    shift = 0.02 * fit.alpha_influence(bad, alpha=0.02).Intercept.iloc[0]
    print(f"{name:>6}: intercept moves {shift:5.2f}; efficiency {fit.efficiency().Intercept:.2f}")

figure, ax = plt.subplots(layout="constrained")
for fit in fits.values():
    fit.plot_alpha_influence("Intercept", y_values=200, alpha=[0.005, 0.01, 0.02, 0.05], ax=ax)
ax.set_title("A growing share of people with 200 visits")
plt.show()

# %% [markdown]
# ## Limits
#
# - Quantile residuals of counts are randomized. Try another `seed` before interpreting small
#   departures.
# - The envelopes and bands ignore that the parameters were estimated, so they are a little wide.
# - Outliers can mask each other under maximum likelihood: judge rows from a robust fit.
#
# ## Exercises
#
# 1. Fit with `tuning="auto"`, and read the constant that gives 95% efficiency from the summary.
# 2. Plot the quantile residuals against `age`. Is a covariate missing?
# 3. Compare `influence` and `alpha_influence` for a fit by `"mchd"`.
