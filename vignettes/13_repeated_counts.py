# %% [markdown]
# # Repeated counts: does progabide prevent seizures?
#
# Fifty-nine patients counted their seizures in four periods of two weeks. A patient's four counts
# are correlated, so there are not 236 independent rows. First pretend that there are.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import robustmix
import robustmix.formula.api as rmf
from robustmix import datasets

epil = datasets.load("epil")
formula = "y ~ trt + lbase + period | 1"
naive = rmf.zeroinfl(formula, epil).fit()
print(naive.summary2().tables[1].round(3))

# %% [markdown]
# ## A random intercept for each patient
#
# A random intercept gives each patient a rate of their own.

# %%
mixed = rmf.mixed_zeroinfl(formula, epil, groups="subject", family="negbin").fit()
print(mixed.summary())
print(mixed.compare_lr_test(rmf.zeroinfl(formula, epil, family="negbin").fit()))

# %% [markdown]
# Patients with the same baseline still differ by a factor of exp(0.47) = 1.6 either way. The drug
# lowers a patient's rate by 1 - exp(-0.35), or 30%. Its standard error is three times the naive
# one, because treatment varies only between patients, and not between a patient's rows.

# %%
print(mixed.random_effects.nlargest(3, "Intercept").round(2))
worst = epil[epil.subject == 49]
levels = {level: mixed.predict(worst, level=level) for level in ("population", "group")}
print(worst[["period", "y"]].assign(**levels).round())

# %% [markdown]
# For a new patient with patient 49's baseline we expect about 30 seizures. For patient 49, whose
# counts we know, we expect twice that.
#
# ## The population's average
#
# Generalized estimating equations (GEE) model each row's marginal distribution, over all patients,
# and use a working correlation only to weight the rows. Their standard errors hold even if that
# correlation is wrong. They have a robust form too.

# %%
marginal = rmf.gee_zeroinfl(formula, epil, groups="subject", family="negbin")
fits = {"naive": naive, "mixed": mixed, "GEE": marginal.fit(), "robust GEE": marginal.fit("robust")}
print(fits["GEE"].working_correlation.round(2))
print(epil.loc[fits["robust GEE"].outliers().index, ["subject", "period", "y", "base"]])
robustmix.plot_coefficients(fits, ["trt[T.progabide]", "lbase", "period"])
plt.show()
drug = {name: fit.conf_int().loc["trt[T.progabide]"] for name, fit in fits.items()}
print(pd.DataFrame(drug).T.set_axis(["lower", "upper"], axis=1).round(2))

# %% [markdown]
# The robust fit rejects one row: 76 seizures in one period of patient 25. Every fit estimates that
# the drug helps, but the GEE intervals include zero. The evidence is suggestive, and rests on how
# the few patients with many seizures are modelled.
#
# ## Limits
#
# - The mixed model takes the intercepts to be normal. Lesson 12 has its robust fit, and more terms.
# - A GEE relies on the family to separate structural zeros from sampling zeros, so the family must
#   be right for the marginal distribution. If groups differ in their rates, use `negbin`.
# - With fewer than about 40 groups, a GEE's standard errors are too small.
#
# ## Exercises
#
# 1. Refit the mixed model with `quadrature_points=1`, which is Laplace's method. Does it matter?
# 2. Try `cov_struct="ar1"` with `time="period"`.
# 3. Leave out patient 49 with `subset=`. Which fit changes most?
