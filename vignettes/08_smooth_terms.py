# %% [markdown]
# # Smooth terms: does each year of age bring more visits to the doctor?
#
# A coefficient says that every year counts the same. With `s()` the data choose the shape of an
# effect, and how smooth it is. Here both parts of a hurdle model get curves.

# %%
import matplotlib.pyplot as plt

import robustmix
import robustmix.formula.api as rmf
from robustmix import datasets

nmes = datasets.load("nmes").assign(years=lambda d: 10 * d.age)
formula = "visits ~ health + s(years) + s(chronic) | insurance + s(years) + s(chronic)"
smooth = rmf.hurdle(formula, nmes, family="negbin").fit()
print(smooth.summary())

# %% [markdown]
# Each curve has one line. Its effective degrees of freedom, the edf, say how much it bends: 1 is a
# straight line. A curve has no coefficient to read, so we plot it.

# %%
_, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
smooth.plot_effect("years", ax=axes[0])
smooth.plot_effect("chronic", ax=axes[1])
plt.show()
line = rmf.hurdle(formula.replace("s(", "("), nmes, family="negbin").fit()
print(robustmix.compare({"curves": smooth, "lines": line})[["n_params", "aic"]].round(1))

# %% [markdown]
# Visits rise a little up to the age of 75, and then fall. A straight line would show almost no
# effect of age. The first few chronic conditions add the most visits. The bands widen where people
# are few, and AIC, which counts the edf, prefers the curves.
#
# ## A curve bends to reach outliers
#
# Suppose that 29 people in their early eighties were recorded with 199 visits.

# %%
spoiled = nmes.copy()
spoiled.loc[nmes.index[nmes.years.between(80, 82)][::12], "visits"] = 199
both = robustmix.compare_robust(rmf.hurdle(formula, spoiled, family="negbin"))
print(both)
_, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
for ax, fit in zip(axes, (both.ml, both.robust), strict=True):
    fit.plot_effect("years", ax=ax)
    ax.set_title(fit.method)
plt.show()

# %% [markdown]
# Maximum likelihood finds a peak at 81, with a convincing band, and even asks for more knots. The
# robust fit rejects those rows when it chooses the smoothness too, and keeps the gentle curve.
#
# ## Groups can pass for wiggles
#
# Grouse chicks of one brood live at one height, and have similar numbers of ticks.

# %%
ticks = datasets.load("grouseticks")
for groups in ("", " + (1 | BROOD)"):
    fit = rmf.glm(f"TICKS ~ YEAR + s(HEIGHT){groups}", ticks, family="negbin").fit()
    print(f"{fit.model.formula}: edf = {fit.smooths.edf.iloc[0]:.1f}")

# %% [markdown]
# Taken as independent, the chicks give a curve that chases single broods. With a random intercept
# for each brood (lesson 12), the effect of height is a straight line.
#
# ## Limits
#
# - A curve has one covariate, and goes on straight beyond the data.
# - The p-values are approximate, and the bands hold on average along the curve.
# - Where rows are sparse, no method can tell a few wrong ones from a real bend.
#
# ## Exercises
#
# 1. Plot `which="prob-zero"` against `years`. Who is most likely to stay away?
# 2. Does age act alike on men and women? Try `gender + s(years, by=gender)`.
# 3. Refit with `s(years, k=30)`. Why does the edf hardly change?
