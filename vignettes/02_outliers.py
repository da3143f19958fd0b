# %% [markdown]
# # What outliers do to a zero-inflated fit
#
# Surveys often write 999 for "did not answer". Suppose that this happened to 1% of the doctor
# visits, and nobody noticed. How wrong would our conclusions be?

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import robustmix.formula.api as rmf
from robustmix import datasets

formula = "visits ~ chronic + health + gender | chronic + insurance"
clean = datasets.load("nmes")
spoiled = clean.copy()
miscoded = spoiled.sample(frac=0.01, random_state=1).index
spoiled.loc[miscoded, "visits"] = 999


def fit(data, method):
    return rmf.zeroinfl(formula, data, family="negbin").fit(method=method)


fits = {
    (method, name): fit(data, method)
    for method in ("ml", "robust")
    for name, data in {"clean": clean, "spoiled": spoiled}.items()
}
print(pd.DataFrame({key: result.params for key, result in fits.items()}).round(2))

# %% [markdown]
# Maximum likelihood must explain every row. To make 999 plausible it raises the mean and stretches
# the dispersion, and the stretched distribution then accounts for the zeros too. So 44 rows wreck
# both parts, and the fit warns that its zero part has run to a boundary. The robust columns hardly
# differ.
#
# ## Which rows?
#
# The robust fit gives each row a weight from 0 to 1, and `outliers()` lists those below 0.1.

# %%
outliers = fits["robust", "spoiled"].outliers()
print(outliers.iloc[[0, 1, -2, -1]])
print(f"{outliers.index.isin(miscoded).sum()} of the {len(miscoded)} miscoded rows are listed")

# %% [markdown]
# It also lists a few people who really did go 50 times or more. A low weight says that a row is
# unlike the others, not that it is wrong: look before you delete.
#
# ## How far can an outlier pull?
#
# Let the bad value grow. `method="res"` is the estimator of Hall & Shen (2010), which clips each
# count to the 1% and 99% quantiles. `"robust"` lets a count's weight fall to zero.

# %%
values = [10, 20, 40, 80, 200, 999]
figure, ax = plt.subplots(layout="constrained")
for method, style in {"ml": "s-", "res": "^--", "robust": "o-"}.items():
    means = []
    for value in values:
        data = clean[:1500].assign(visits=lambda d, v=value: d.visits.mask(d.index % 100 == 0, v))
        means.append(fit(data, method).fittedvalues.mean())
    ax.plot(values, means, style, label=method)
ax.set(xscale="log", xlabel="value given to 1% of the rows", ylabel="fitted mean visits")
ax.legend()
plt.show()

# %% [markdown]
# Maximum likelihood follows the outliers without limit. Clipping bounds their pull, but leaves
# some. The robust fit is pulled a little while the value is plausible, and then lets go.
#
# ## A bad covariate
#
# A slip in a covariate can do more harm than one in the response, since the fit bends towards the
# row and hides it. Give five people 99 chronic conditions.

# %%
slipped = clean.assign(chronic=np.where(clean.index < 5, 99, clean.chronic))
for method in ("ml", "robust"):
    result = fit(slipped, method)
    print(f"{method:>6}: {result.params['chronic']:.3f} for each condition")
print(result.outliers().query("cause == 'covariates'"))

# %% [markdown]
# ## Limits
#
# - An outlier is only an outlier under a family. A negative binomial's long tail can explain
#   moderately wrong counts, and they bias the robust fit nearly as much as maximum likelihood.
# - A robust Poisson fit of overdispersed counts rejects many good rows. It warns when it does.
# - False zeros cannot be spotted: they look just like structural ones.
# - If the extreme rows are real and you want the total, such as a cost, a robust mean is too low.
#
# ## Exercises
#
# 1. Raise the share of miscoded rows. When does the robust fit give way?
# 2. Fit the spoiled data with `cov_type="HC3"`. Do sandwich errors rescue maximum likelihood?
# 3. Fit the clean data robustly with `family="poisson"`, and read the warning.
