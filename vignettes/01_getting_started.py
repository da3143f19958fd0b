# %% [markdown]
# # Getting started: who sees a doctor, and how often?
#
# A survey asked 4,406 elderly Americans how often they had visited a physician. About one in six
# had not gone at all. Are those the healthy, or the uninsured? And among people who do go, what
# makes them go more often?

# %%
import matplotlib.pyplot as plt
import pandas as pd

import robustmix
import robustmix.formula.api as rmf
from robustmix import datasets

nmes = datasets.load("nmes")
print(datasets.describe("nmes"))

# %% [markdown]
# ## Two parts, one formula
#
# A zero-inflated model says that some people would never go (*structural* zeros), and that the rest
# have an ordinary count, which may be zero by chance. The terms before the bar explain the count.
# Those after it explain the probability $\pi$ of a structural zero. With $f$ the count
# distribution, $P(y = 0) = \pi + (1 - \pi) f(0)$, and $P(y) = (1 - \pi) f(y)$ for any other count.

# %%
counts, zeros = "visits ~ chronic + health + gender", "chronic + insurance"
model = rmf.zeroinfl(f"{counts} | {zeros}", nmes, family="negbin")
result = model.fit()
print(result.summary())

# %% [markdown]
# The count part is on the log scale: each chronic condition multiplies the visits by about
# exp(0.15), or 16% more. The zero part is on the log-odds scale, and its negative signs mean
# *fewer* structural zeros: the insured and the chronically ill seldom stay away altogether.
#
# ## Is this the right model?
#
# A hurdle model has just one kind of zero: one part models whether a person goes at all, and the
# other how often if so. Compare the candidates by AIC (lower is better), and by the frequencies
# that they predict.

# %%
fits = {
    "Poisson": rmf.glm(counts, nmes, family="poisson").fit(),
    "zero-inflated Poisson": rmf.zeroinfl(f"{counts} | {zeros}", nmes).fit(),
    "zero-inflated negbin": result,
    "hurdle negbin": rmf.hurdle(f"{counts} | {zeros}", nmes, family="negbin").fit(),
}
print(pd.Series({name: round(fit.aic) for name, fit in fits.items()}, name="AIC"))

visits = range(21)
figure, ax = plt.subplots(layout="constrained")
observed = nmes.visits.value_counts().reindex(visits, fill_value=0)
ax.bar(visits, observed, color="0.85", label="observed")
for (name, fit), style in zip(fits.items(), ["s:", "^:", "o-", "x--"], strict=True):
    ax.plot(visits, fit.predict(which="prob", y_values=visits).sum(), style, ms=4, label=name)
ax.set(xlabel="visits", ylabel="people", xticks=visits[::2])
ax.legend()
plt.show()

# %% [markdown]
# Inflating the Poisson's zeros is not enough, since the positive counts are overdispersed too.
# Both negative binomial models follow the data, and there is little to choose between them.
#
# ## Tests and effects
#
# `wald_test_terms` tests each term in each part, and jointly where it is in both. Marginal effects
# combine both parts, and are measured in visits.

# %%
print(result.wald_test_terms())
print(result.get_margeff(dummy=True).summary())

# %% [markdown]
# One more chronic condition means about one more visit.
#
# ## Prediction
#
# `ci` is a confidence interval for the mean of such people. `obs_ci` is a prediction interval for
# one person's count, and is far wider.

# %%
people = pd.DataFrame(
    {"chronic": [0, 3], "health": ["excellent", "poor"], "gender": "female", "insurance": "no"}
)
print(result.get_prediction(people).summary_frame().round(1))
print(result.predict(people, which="prob-inflate").round(2))

# %% [markdown]
# ## Would a robust fit agree?
#
# It should, if no small group of rows has too much influence.

# %%
both = robustmix.compare_robust(model)
print(both)
print(both.outliers.head().round(2))

# %% [markdown]
# The slopes agree, and so do the conclusions. A few people with 50 or more visits
# get almost no weight, so the robust fit has a slightly lower mean and less dispersion: it
# describes the bulk of the people.
#
# ## Limits
#
# The two kinds of zero are never observed, only inferred from the shape of the counts. A different
# family gives a different split, so do not read the zero part too literally. These are
# associations in a survey, not effects of insurance.
#
# ## Exercises
#
# 1. Add `hospital` and `school` to both parts. Which of the four new coefficients matter?
# 2. Fit `"visits ~ chronic | insurance"` with `family="negbin"`, and explain the warning.
# 3. Why do the signs after the bar flip in the hurdle model?
