# %% [markdown]
# # Hellinger fits and tests: were the four groups of teachers alike?
#
# Before a trial of violence prevention began, 86 teachers said how often students had insulted
# them in the past month. The four treatment groups should not have differed yet. Did they?

# %%
import pandas as pd

import robustmix.formula.api as rmf
from robustmix import datasets

teachers = datasets.load("teachers")
print(pd.crosstab(teachers.treatment, teachers.insults))

# %% [markdown]
# There are many zeros, and one answer of 30. Fit a zero-inflated Poisson to each group, and test it
# against one for all.

# %%
separate = rmf.zeroinfl("insults ~ 0 + C(treatment)", teachers)
common = rmf.zeroinfl("insults ~ 1", teachers)
print(separate.fit().compare_lr_test(common.fit()))

# %% [markdown]
# By maximum likelihood the groups differ beyond doubt. But in a likelihood, one very improbable row
# can outweigh dozens of ordinary ones. The Hellinger distance instead compares the *square roots*
# of observed and fitted frequencies. A count that the model all but rules out then adds the same
# small amount to the distance, however far off it is.

# %%
result = separate.fit(method="mchd")
print(pd.DataFrame({"ml": separate.fit().params, "mchd": result.params, "se": result.bse}).round(2))
print(result.outliers().round(2))
print(result.hellinger_deviance_test(common.fit(method="mchd")))

# %% [markdown]
# Group 2's log mean falls from 1.77 to 0.85, close to those of the other groups, and the evidence
# of a difference is gone. It rested on three teachers.
#
# ## A single contrast, and the bootstrap
#
# The test also takes a constraint in place of a second fit. With 20 teachers a group, it is wise to
# check the large-sample standard errors against the bootstrap.

# %%
print(result.hellinger_deviance_test("C(treatment)[2] = C(treatment)[4]"))
print(common.fit(method="mchd").bootstrap(40, kind="cases"))

# %% [markdown]
# Use several hundred bootstrap samples for real work. `debias=False` gives the estimator exactly as
# Shen (2006) published it for these data.
#
# ## A continuous covariate
#
# With no groups to count frequencies in, the fit smooths over the covariate. Shen's own smoother,
# `"local"`, smooths the data alone, which flattens slopes, so it warns. The default smooths the
# model likewise.

# %%
articles = rmf.zeroinfl("art ~ log(ment + 1) | 1", datasets.load("bioChemists"))
ways = {"default": {}, "cv": {"bandwidth": "cv"}, "local": {"conditioning": "local"}}
print(
    pd.DataFrame({name: articles.fit("mchd", **own).params for name, own in ways.items()}).round(2)
)

# %% [markdown]
# ## Limits
#
# - Hellinger fits need enough rows with similar covariates to estimate the response's distribution.
#   With many covariates they are less precise than `method="robust"`.
# - `method="mhd"` looks only at the overall frequencies. Keep it for models without covariates.
# - The teachers with 10 and 30 insults may be telling the truth. The robust test compares the
#   remaining teachers.
#
# ## Exercises
#
# 1. Drop the teacher with 30 insults. What does the likelihood-ratio test say now?
# 2. Fit `family="negbin"` by maximum likelihood. Is 30 still an outlier?
# 3. Try `separate.fit(method="mhd")`, and explain the refusal.
