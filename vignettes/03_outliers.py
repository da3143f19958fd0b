# %% [markdown]
# # What outliers do to a zero-inflated fit
#
# Surveys often write 999 for "did not answer". Suppose that this happened to 1% of the doctor
# visits, and nobody noticed. How wrong would our conclusions be?

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import robustmix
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
# Maximum likelihood must explain every row. To make 999 plausible it raises the mean and the
# dispersion, and the wider distribution then accounts for the zeros too. So 44 rows distort both
# parts, and the fit warns that its zero part has diverged to a boundary. The two robust fits hardly
# differ.
#
# ## Which rows?
#
# The robust fit gives each row a robustness weight from 0 to 1. `outliers()` lists the rejected
# rows, which are those with a weight below 0.1.

# %%
outliers = fits["robust", "spoiled"].outliers()
print(outliers.iloc[[0, 1, -2, -1]])
print(f"{outliers.index.isin(miscoded).sum()} of the {len(miscoded)} miscoded rows are listed")

# %% [markdown]
# It also lists a few people who really did go 50 times or more. A low weight says that a row is
# unlike the others, not that it is wrong: look before you delete.
#
# ## How much influence can an outlier have?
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
# Maximum likelihood follows the outliers without limit. Clipping bounds their influence, but leaves
# some bias. The robust fit moves a little while the value is plausible, and comes back once the
# outliers' weights fall to zero.
#
# ## A bad covariate
#
# An error in a covariate can do more harm than one in the response, since the fit bends towards
# that row and leaves it a small residual. Give five people 99 chronic conditions.

# %%
slipped = clean.assign(chronic=np.where(clean.index < 5, 99, clean.chronic))
for method in ("ml", "robust"):
    result = fit(slipped, method)
    print(f"{method:>6}: {result.params['chronic']:.3f} for each condition")
print(result.outliers().query("cause == 'covariates'"))

# %% [markdown]
# ## Leverage points that mask each other
#
# A row with outlying covariates is a *leverage point*. A good one follows the model, and makes the
# slopes more precise. A bad one does not, and a cluster of them pulls a fit through itself, so that
# its residuals look fine. In these textbook data rows 0 to 9 are bad, and 10 to 13 are good.

# %%
hbk = rmf.glm("Y ~ X1 + X2 + X3", datasets.load("hbk"))
result = hbk.fit(method="robust")
print(result.summary())

figure, ax = plt.subplots(layout="constrained")
ax.plot(hbk.fit().resid, "s", label="maximum likelihood", fillstyle="none")
ax.plot(result.resid, "o", label="robust")
ax.set(xlabel="row", ylabel="residual", title="Which leverage points are the outliers?")
ax.legend()
plt.show()

# %% [markdown]
# Least squares gives the largest residuals to the good leverage points. The robust fit starts from
# the rows with ordinary covariates, and adds a distant group only if it agrees with them. The
# summary says what it decided.
#
# ## Outliers that are not far out
#
# The hardest outliers are moderate and many. They inflate the dispersion until they look ordinary.
# Add 40 visits to a tenth of the people.

# %%
raised = clean.assign(visits=clean.visits + 40 * (clean.index % 10 == 0))
model = rmf.zeroinfl(formula, raised, family="negbin")
compared = {
    "clean": fits["robust", "clean"],
    "fixed tuning": model.fit(method="robust", tuning=4.685),
    "default": model.fit(method="robust"),
}
print(pd.DataFrame({name: one.params for name, one in compared.items()}).round(2))

# %% [markdown]
# The tuning constant sets how far out a row must be to lose its weight. With the usual constant,
# the fit absorbs these outliers. By default it also tries a stricter constant. Here the two fits
# differ, so it reports the stricter one, and warns that some bias may remain.
#
# ## Distance and share
#
# How much harm remains depends on how far out the outliers are, and on how many. Raise some
# reaction times of the sleep study, and see how far the fitted mean moves.

# %%
sleep = datasets.load("sleepstudy")
before = rmf.glm("Reaction ~ Days", sleep).fit()
order = np.random.default_rng(0).permutation(len(sleep))
distances = [1, 2, 3, 4, 5, 6, 8, 12]
figure, axes = plt.subplots(1, 2, figsize=(8, 3.5), sharey=True, layout="constrained")
with warnings.catch_warnings():
    warnings.simplefilter("ignore", robustmix.MisfitWarning)  # the stricter fits, as above
    for ax, method in zip(axes, ("ml", "robust"), strict=True):
        for share in (0.05, 0.1, 0.2):
            step = before.params["sigma"] * (order < share * len(sleep))
            moved = [sleep.assign(Reaction=sleep.Reaction + d * step) for d in distances]
            refits = [rmf.glm("Reaction ~ Days", data).fit(method=method) for data in moved]
            errors = [(one.fittedvalues - before.fittedvalues).mean() for one in refits]
            ax.plot(distances, errors, "o-", label=f"{share:.0%} of the rows")
        ax.set(title=method, xlabel="distance, in standard deviations")
axes[0].set_ylabel("error of the fitted mean, in ms")
axes[1].legend()
plt.show()

# %% [markdown]
# ## Limits
#
# - An outlier is only an outlier under a family. Up to about four standard deviations, or within a
#   negative binomial's long tail, it biases the robust fit nearly as much as maximum likelihood.
# - A robust Poisson fit of overdispersed counts is biased. It warns when they are.
# - Zeros recorded in error cannot be detected: they look just like structural ones.
# - If the extreme rows are real and you want the total, such as a cost, a robust mean is too low.
# - If most rows in a level of a factor are wrong, no fit can tell which are right. A warning names
#   any level that loses a quarter of its rows, if the other levels lose fewer.
#
# ## Exercises
#
# 1. Raise the share of miscoded rows. When does the robust fit break down?
# 2. Fit the miscoded data with `cov_type="HC3"`. Do sandwich standard errors rescue maximum
#    likelihood?
# 3. Fit the clean data robustly with `family="poisson"`, and read the warning.
