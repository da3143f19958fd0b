# %% [markdown]
# # Fixed effects: each patient as their own control
#
# Do seizures become rarer as the trial goes on? Patients differ a great deal, and a fixed effect
# for each removes all that is constant about them, measured or not. It is an ordinary factor.

# %%
import numpy as np
import pandas as pd

import robustmix.formula.api as rmf
from robustmix import datasets

epil = datasets.load("epil")
model = rmf.glm("y ~ period + C(subject)", epil, family="poisson")
result = model.fit(cov_type="cluster", cov_kwds={"groups": "subject"})
print(result.summary(max_levels=20))

# %% [markdown]
# The summary folds the patients into one line, as it does unasked above 100 levels. Seizures fall
# by about 6% a period within a patient, which could be chance. The errors are clustered, because
# the counts vary more than a Poisson's even within patients.
#
# One warning says that the patients' own errors are too small, since each rests on one cluster.
# The other names a patient who had no seizures, and whose effect is therefore minus infinity.
# Such a patient says nothing about the trend, and leaving them out changes nothing:

# %%
some = epil[epil.groupby("subject").y.transform("sum") > 0]
print(rmf.glm("y ~ period + C(subject)", some, family="poisson").fit().params["period"].round(4))

# %% [markdown]
# ## What fixed effects cannot estimate
#
# Each patient had one treatment, so its effect is absorbed by theirs. Its interaction with time
# varies within patients, and can be estimated.

# %%
try:
    rmf.glm("y ~ trt + period + C(subject)", some, family="poisson")
except ValueError as error:
    print(error)

# %%
model = rmf.glm("y ~ trt:period + C(subject)", some, family="poisson")
trends = model.fit(cov_type="cluster", cov_kwds={"groups": "subject"})
print(trends.summary2().tables[1].filter(like="period", axis=0).round(3))

# %% [markdown]
# With four rows a patient, only the Poisson model is safe from bias: a negative binomial would
# understate its dispersion. Lesson 12 fits random effects, which avoid that and can estimate the
# treatment's effect, but assume that the patients' effects are unrelated to the covariates.
#
# ## Twenty thousand levels
#
# The call is the same for a large panel. These data are simulated, with a covariate that is higher
# in the units with higher rates, so a model without the units overstates its slope of 0.3.

# %%
rng = np.random.default_rng(0)
unit = np.repeat(np.arange(20_000), 10)
effect = rng.normal(0, 0.5, 20_000)[unit]
x = effect + rng.normal(size=len(unit))
panel = pd.DataFrame({"unit": unit, "x": x, "y": rng.poisson(np.exp(1.5 + effect + 0.3 * x))})
print(rmf.glm("y ~ x", panel, family="poisson").fit().params["x"].round(3))
print(rmf.glm("y ~ x + C(unit)", panel, family="poisson").fit().summary())

# %% [markdown]
# One factor may have up to 100,000 levels. [Factors with many levels](../docs/factors.md) has the
# method and its limits.
