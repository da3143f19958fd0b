# %% [markdown]
# # A smooth zero probability: at what age do people stay away from the doctor?
#
# A zero-inflated model assumes that the log odds of a structural zero are linear in the covariates,
# which need not be true. Among people aged 66 and over, does staying away simply fade with age?
# Roemmele's (2019) kernel estimate answers that, and comes with a test against the straight line.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import robustmix.formula.api as rmf
from robustmix import datasets

nmes = datasets.load("nmes").assign(years=lambda d: 10 * d.age)
counts = "visits ~ chronic + health + gender"
smooth = rmf.semiparametric_zeroinfl(f"{counts} | years", nmes, family="negbin").fit()
print(smooth.summary())

# %% [markdown]
# The count part reads as usual, and its standard errors allow for the curve's being estimated. The
# zero part has no coefficients, so we plot it, together with the linear model's.

# %%
line = rmf.zeroinfl(f"{counts} | years", nmes, family="negbin").fit()
smooth.plot_zero_probability(line)
plt.show()
print(smooth.zero_probability([66, 75, 85, 95]).round(3))

# %% [markdown]
# About 6% of the youngest stay away, and next to nobody at 75. Among the very old the share seems
# to rise again, but the rug shows that they are few, and the confidence band there is wide.
#
# ## Is the bend real?
#
# A curve always fits better than a line. The bootstrap test compares its gain in likelihood with
# the gains on samples drawn from the linear model. We take 39 samples, to be quick; a report should
# take the default or more.

# %%
print(smooth.compare_lr_test(line, reps=39))

# %% [markdown]
# The result is borderline, so the bend would need confirming in other data.
#
# ## Or a spline
#
# A plain `zeroinfl` can bend too, with a spline after the bar.

# %%
bent = f"{counts} | cr(years, df=3, constraints='center')"
spline = rmf.zeroinfl(bent, nmes, family="negbin").fit()
smooth.plot_zero_probability(spline)
plt.show()
fits = {"line": line, "spline": spline, "smooth": smooth}
print(
    pd.DataFrame({name: [f.aic, f.params.chronic] for name, f in fits.items()}, ["AIC", "chronic"])
)

# %% [markdown]
# The spline finds the same dip with three parameters, and its AIC is nearly as low. The effect of
# a chronic condition hardly depends on the choice.
#
# - Prefer the **kernel curve** to explore: the data choose how much it bends, and it can be tested
#   against any parametric shape.
# - Prefer **`s()`**, of lesson 8, when the zero part needs other terms too, or the counts a curve.
# - Prefer a **spline** of fixed size for a method such as `"bayes"`. You choose its `df`, and its
#   tests do not allow for that choice.
#
# ## Limits
#
# - The curve has one covariate, and is flat beyond the data.
# - The band ignores smoothing bias, which flattens peaks. `bandwidth="undersmooth"` trades some of
#   that bias for variance.
#
# ## Exercises
#
# 1. Refit with `degree=1`, and with `bandwidth=5`. Which changes the curve more at the ends?
# 2. Draw `smooth.bootstrap(199)`, and pass it to `plot_zero_probability` as `band=`.
# 3. Use `school` in place of age. Is a straight line enough there?
