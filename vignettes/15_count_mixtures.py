# %% [markdown]
# # Mixtures for counts: kinds of firm, and kinds of hospital
#
# ## Does research spending buy every firm the same number of patents?
#
# Patent counts vary far more than one Poisson regression allows. Perhaps there are several kinds
# of firm. How many?

# %%
import matplotlib.pyplot as plt

import robustmix
import robustmix.formula.api as rmf
from robustmix import datasets

firms = datasets.load("patent")
model = rmf.mixture("Patents ~ lgRD", firms, family="poisson")
print(robustmix.select_components(model, k=range(1, 5)).round(2).to_string())

# %% [markdown]
# BIC is lowest at three. Terms after the bar let a covariate explain which kind a firm is: here,
# the share of its sales that goes to research.

# %%
result = rmf.mixture("Patents ~ lgRD | RDS", firms, k=3, family="poisson").fit()
print(result.summary())
ticks = [0, 1, 3, 10, 30, 100, 300]
result.plot_fit().axes[0].set(yscale="asinh", ylim=(-0.3, 600), yticks=ticks, yticklabels=ticks)
plt.minorticks_off()
plt.show()

# %% [markdown]
# Spending is on the log scale, so each slope is an elasticity. Component 1 gets few patents from a
# small budget, but its patents rise fastest with spending. Component 3 starts high and rises
# slowest. `mix2_RDS` is negative: the more research-intensive a firm, the less likely it is in the
# middle component.
#
# ## Do beta-blockers work, when hospitals differ?
#
# Twenty-two centres each had a treated and a control arm, and their death rates differ widely.
# `groups` keeps both arms of a centre in one component. `shared` gives the treatment one effect in
# all components.

# %%
trial = datasets.load("betablocker")
deaths = "cbind(Deaths, Total - Deaths)"
options = {"k": 3, "family": "binomial", "groups": "Center"}
common = rmf.mixture(f"{deaths} ~ 1", trial, shared="Treatment", **options).fit()
print(common.summary())
print(common.classify().groupby(trial.Center).first().value_counts().sort_index())

# %% [markdown]
# There are centres of low, middling and high risk. In all of them treatment multiplies the odds of
# death by exp(-0.26), a fall of 23%. Would a separate effect in each component be better?

# %%
separate = rmf.mixture(f"{deaths} ~ Treatment", trial, **options).fit()
print(f"BIC: {common.bic:.1f} with one effect, {separate.bic:.1f} with three")

# %% [markdown]
# No: one effect is enough.
#
# ## Limits
#
# - Components describe heterogeneity. They are no proof that distinct kinds exist: a continuous
#   distribution of risk would be fitted by a few components too.
# - Seventy firms, or 22 centres, are few. Take the standard errors of small components as rough.
#
# ## Exercises
#
# 1. Compare the patent mixture's BIC with that of `rmf.glm(..., family="negbin")`.
# 2. Ask for four components in the trial, and read the warning.
# 3. Multiply one arm's deaths by three. Compare the treatment effect under "ml" and "robust".
