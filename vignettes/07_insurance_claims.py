# %% [markdown]
# # Insurance claims: what should a year of cover cost?
#
# The *pure premium* is the expected cost of a policy for a year: how often it claims, times what a
# claim costs. These data are Sweden's third-party motor insurance in 1977. A row is a cell of the
# tariff, and sums the policies with one distance class, zone, no-claims bonus and make of car.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import robustmix.formula.api as rmf
from robustmix import datasets

cells = datasets.load("motorins").assign(
    severity=lambda d: d.Payment / d.Claims, cost=lambda d: d.Payment / d.Insured
)
tariff = "C(Kilometres) + C(Zone) + C(Bonus) + C(Make)"
paid = cells.Payment.sum()
print(f"{cells.Insured.sum():,.0f} policy-years, {cells.Claims.sum():,} claims, {paid:,} kronor")
print(f"Policy-years in a cell: {cells.Insured.min()} to {cells.Insured.max():,.0f}")
print(f"{(cells.Claims == 0).sum()} of {len(cells):,} cells have no claim")

# %% [markdown]
# ## Frequency
#
# The cells differ enormously in size. With `exposure=`, the expected count is proportional to the
# policy-years, so the coefficients describe claims per policy-year. The quasi-Poisson family has
# the Poisson's estimates, and widens their errors if the counts vary more than a Poisson's.

# %%
counts = f"Claims ~ {tariff}"
frequency = rmf.glm(counts, cells, family="quasipoisson", exposure="Insured").fit()
print(f"The variance is {frequency.scale:.2f} times the mean")
print(np.exp(frequency.params.filter(like="Bonus")).round(2))

# %% [markdown]
# Actuaries call these ratios *relativities*. Other things equal, drivers in the top bonus class
# claim 0.27 times as often as those in the first.
#
# ## Severity
#
# We know only a cell's mean claim, and a mean of 1,000 claims says more than a mean of two.
# `var_weights=` tells the model how many each row averages. Cells without a claim drop out.

# %%
sizes = f"severity ~ {tariff}"
gamma = rmf.glm(sizes, cells, family="gamma", var_weights="Claims").fit()
print(f"{gamma.nobs:,} cells; one claim has the shape {gamma.params['shape']:.2f}")

# %% [markdown]
# A shape below 1 means that a claim's standard deviation exceeds its mean.
#
# The lognormal has a longer tail. A mean of lognormal claims is not lognormal, so that family
# refuses `var_weights`. Let the number of claims set the dispersion instead. The coefficients
# are still those of the log of the mean, so predictions need no correction.

# %%
lognormal = rmf.glm(sizes, cells, family="lognormal", dispersion="log(Claims)").fit()
unweighted = rmf.glm(sizes, cells, family="gamma").fit()
fits = {"gamma": gamma, "lognormal": lognormal, "unweighted gamma": unweighted}
for name, fit in fits.items():
    total = (fit.fittedvalues * cells.Claims).sum()
    print(f"{name:>16}: AIC {fit.aic:,.0f}, predicts {total / paid:.1%} of the amount paid")

# %% [markdown]
# AIC prefers the lognormal, but both reproduce the total. Without weights, the fit is much worse
# and the total is 2% short.
#
# ## The pure premium in one model
#
# A Poisson number of gamma claims has a Tweedie distribution: a mass at zero, and a skewed density
# above it. Its variance is phi times the mean to a power between 1 and 2, which is estimated unless
# you give `power=`. The response is the cost per policy-year, a mean over the cell's exposure.

# %%
costs = f"cost ~ {tariff}"
tweedie = rmf.glm(costs, cells, family="tweedie", var_weights="Insured").fit()
print(f"power = {tweedie.params['power']:.2f}")
premiums = pd.DataFrame(
    {
        "two models": frequency.predict(cells, exposure=1) * gamma.predict(cells),
        "Tweedie": tweedie.predict(cells),
    }
)
print(premiums.agg(["min", "median", "max"]).round())
for name, premium in premiums.items():
    print(f"{name:>10}: {(premium * cells.Insured).sum() / paid:.1%} of the amount paid")

figure, axes = plt.subplots(1, 2, figsize=(8, 3.5), sharey=True, layout="constrained")
for ax, factor in zip(axes, ("Bonus", "Kilometres"), strict=True):
    for name, fit, style in [
        ("frequency", frequency, "s--"),
        ("severity", gamma, "^--"),
        ("pure premium (Tweedie)", tweedie, "o-"),
    ]:
        ratios = np.exp([0, *fit.params.filter(like=factor)])
        levels = range(1, len(ratios) + 1)
        ax.plot(levels, ratios, style, label=name)
    ax.set(xlabel=f"{factor} class", xticks=levels)
axes[0].set_ylabel("relative to class 1")
axes[1].legend()
plt.show()

# %% [markdown]
# The two routes give similar premiums, and both come within about 0.1% of the total. Tweedie needs
# no claim counts. The two models say more: the bonus and the distance act mostly on how often a
# driver claims, and little on what a claim costs.
#
# ## Why not price with a robust mean?
#
# An insurer pays every claim, and a few large ones make up much of the bill. To a robust fit they
# look like outliers. We can see individual claims in the cells that had exactly one.

# %%
single = cells[cells.Claims == 1]
model = rmf.glm("Payment ~ 1", single, family="gamma")
ordinary, robust = model.fit(), model.fit(method="robust")
print(f"{len(single)} claims cost {single.Payment.sum():,} kronor")
for fit in (ordinary, robust):
    total = fit.fittedvalues.sum()
    print(f"{fit.method:>6} predicts {total:,.0f}, or {total / single.Payment.sum():.0%}")
rejected = single.Payment[robust.outliers().index]
print(
    f"{len(rejected)} rejected claims are {rejected.sum() / single.Payment.sum():.0%} of the cost"
)
print("Their amounts:", rejected.unique())

figure, ax = plt.subplots(layout="constrained")
ax.hist(single.Payment, bins=np.arange(0, 33_000, 1000), color="lightgray")
ax.axvline(ordinary.fittedvalues.mean(), color="C0", label="mean by maximum likelihood")
ax.axvline(robust.fittedvalues.mean(), color="C1", linestyle="--", label="robust mean")
ax.set(xlabel="payment for one claim, in kronor", ylabel="claims")
ax.legend()
plt.show()

# %% [markdown]
# The robust fit describes the ordinary claims, and a premium based on it would cover 43% of the
# bill. It rejects 27 claims that are 62% of the cost. All 27 are for exactly 31,442 kronor, which
# suggests that large claims were entered at a standard amount. That is worth knowing, but it is no
# reason to leave them out of the price.
#
# The shortfall depends on the rows. A cell's mean blends its large claims with the rest, so on the
# whole table the robust fit rejects nothing, and is only 0.2% short:

# %%
blended = rmf.glm(sizes, cells, family="gamma", var_weights="Claims").fit(method="robust")
total = (blended.fittedvalues * cells.Claims).sum()
print(f"{len(blended.outliers())} cells rejected; predicts {total / paid:.1%} of the amount paid")

# %% [markdown]
# ## What a robust fit is good for
#
# It finds rows to check. Suppose that one large cell's payment had been entered in öre, which are
# hundredths of a krona.

# %%
slipped = cells.assign(severity=cells.severity.mask(cells.index == 8, 100 * cells.severity))
model = rmf.glm(sizes, slipped, family="gamma", var_weights="Claims")
for method in ("ml", "robust"):
    fit = model.fit(method=method)
    total = (fit.fittedvalues * cells.Claims).sum()
    print(f"{method:>6} predicts {total / paid:.1%} of the true amount")
print(fit.outliers().round())

# %% [markdown]
# Maximum likelihood is now 71% too high. The robust fit hardly moves, and names the row.
#
# The claim counts have suspects of their own, with no help from us. The quasi-Poisson family has no
# robust fit, so use the negative binomial.

# %%
screen = rmf.glm(counts, cells, family="negbin", exposure="Insured").fit(method="robust")
print(cells.loc[:, :"Claims"].join(screen.outliers().fitted.round(1), how="inner"))

# %% [markdown]
# Row 936 has 45 claims where 109 are expected. Is the exposure wrong, or were those drivers really
# so safe? Only the records can say. Screen with a robust fit, correct what proves to be an error,
# and then price by maximum likelihood with every real claim left in.
#
# ## Limits
#
# - The totals are checked on the data that were fitted. Judge a real tariff on another year.
# - The single claims come from small cells and are not a random sample, so 43% illustrates the
#   shortfall and does not estimate it for the portfolio.
# - With no single claim above 31,442 kronor, these data say little about the far tail.
# - The relativities multiply, with no interactions. A rejected cell may show that one is missing.
# - A pure premium leaves out expenses, inflation and a margin for risk.
#
# ## Exercises
#
# 1. Refit the Tweedie model with `power=1.2` and `power=1.8`. How far do the premiums move?
# 2. Add `C(Kilometres):C(Bonus)` to the frequency model. What happens to `scale`?
# 3. Fit the single claims robustly with `family="lognormal"`. Does a longer tail close the gap?
