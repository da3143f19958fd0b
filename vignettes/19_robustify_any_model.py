# %% [markdown]
# # Robustifying any model: how fast is light?
#
# Rohan (2011) suggests a recipe that works for every likelihood. Suppose that each row comes from
# the model with probability 0.95, and otherwise from a flat density of outliers. Fit that mixture,
# and each row is weighted by the probability that it is not an outlier. This is the contamination
# fit.
#
# ## A mean

# %%
import matplotlib.pyplot as plt
import numpy as np
import statsmodels.api as sm
from statsmodels.base.model import GenericLikelihoodModel

import robustmix
import robustmix.formula.api as rmf
from robustmix import datasets

light = rmf.glm("newcomb ~ 1", datasets.load("newcomb"))
for method in ("ml", "contamination"):
    print(method, light.fit(method).params.round(2).to_dict())
print(light.fit("contamination").outliers().round(2))

# %% [markdown]
# Two of Newcomb's 66 measurements lower the mean by 1.5, and double the standard deviation. The
# 0.95 need not be assumed: it can be estimated, which gives the share of bad measurements.

# %%
print(light.fit("contamination", inlier_prob="estimate").outlier_share().round(3))

# %% [markdown]
# ## A logistic regression: who survives leukaemia for a year?

# %%
patients = datasets.load("leuk").assign(wbc=lambda d: d.wbc / 10_000)
survival = rmf.glm("time >= 52 ~ wbc + ag", patients, family="binomial")
fits = {method: survival.fit(method) for method in ("ml", "contamination")}
robustmix.plot_coefficients(fits)
plt.show()
print(patients.loc[fits["contamination"].outliers().index])

# %% [markdown]
# One patient with the highest white cell count lived for 65 weeks, and under maximum likelihood
# this one row masks most of the count's effect. With 33 patients, either estimate is uncertain.
#
# How much would one long survivor move the slope, at each white cell count? The one-step influence
# holds the patients' weights fixed. The true one lets them respond, which here changes little.

# %%
figure, ax = plt.subplots(layout="constrained")
for one_step in (False, True):
    fits["contamination"].plot_influence("wbc", y_values=1, x="wbc", one_step=one_step, ax=ax)
plt.show()

# %% [markdown]
# ## A curve: how fast does an enzyme work?
#
# `nls` takes the mean as an arithmetic expression, with a starting value for each parameter. We
# turn one run into an outlier.

# %%
runs = datasets.load("Puromycin").query("state == 'treated'").copy()
runs.loc[4, "rate"] = 230
enzyme = rmf.nls("rate ~ vmax * conc / (km + conc)", runs, start={"vmax": 200, "km": 0.1})
grid = {"conc": np.linspace(0, 1.1, 100)}
figure, ax = plt.subplots(layout="constrained")
ax.scatter(runs.conc, runs.rate, color="0.3")
for method, style in {"ml": "--", "robust": "-"}.items():
    ax.plot(grid["conc"], enzyme.fit(method).predict(grid), style, label=method)
ax.set(xlabel="concentration", ylabel="velocity")
ax.legend()
plt.show()

# %% [markdown]
# ## Your own likelihood: how fast did phone calls grow?
#
# `robustify` takes any statsmodels model with `loglikeobs`. For some years, these data record
# minutes and not calls.


# %%
class Line(GenericLikelihoodModel):
    def loglikeobs(self, params):
        residuals = (self.endog - self.exog @ params[:2]) / np.exp(params[2])
        return -0.5 * residuals**2 - params[2] - 0.5 * np.log(2 * np.pi)


phones = datasets.load("phones")
model = Line(phones.calls, sm.add_constant(phones[["year"]]), extra_params_names=["log_sigma"])
print(robustmix.robustify(model).summary())

# %% [markdown]
# Calls grew by 1.1 million a year; least squares says 5.
#
# ## Limits
#
# - Downweighting alone makes scales too small, so a consistency correction is applied by default.
#   For your own likelihood, that needs a density which sums to one over the responses; the summary
#   says if the correction was left out.
# - Unless the outliers are far out, the method resists only a modest share of them.
# - A nonlinear regression needs starting values near the solution.
#
# ## Exercises
#
# 1. Fit Newcomb's data with `consistent=False`. Which estimate changes, and in which direction?
# 2. Lower `inlier_prob` to 0.5 for the leukaemia data. What happens, and why?
# 3. Write a gamma likelihood for the survival times, and robustify it.
