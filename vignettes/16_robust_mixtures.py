# %% [markdown]
# # Robust mixtures of regressions: how does a musician hear an octave?
#
# A musician heard a tone whose overtones had been stretched, and tuned a second tone to the octave
# above. One theory says that musicians remember the interval, and tune to a ratio of 2 whatever
# the stretch. Another says that they match the overtones, and so follow the stretch. Which is it?

# %%
import matplotlib.pyplot as plt
import pandas as pd

import robustmix.formula.api as rmf
from robustmix import datasets

tones = datasets.load("tonedata")
result = rmf.mixture("tuned ~ stretchratio", tones, k=2, equal_scale=True).fit()
print(result.summary())
result.plot_fit()
plt.show()

# %% [markdown]
# Both, at different times. One line is nearly flat at 2, and the other has a slope of 1. The data
# do not say which trial follows which line, so the model gives each row a *posterior* probability
# of belonging to each.

# %%
print(pd.concat([tones, result.posterior], axis=1).iloc[[0, 10, 29]].round(2))
result.plot_posterior()
plt.show()

# %% [markdown]
# Many rows cannot be classified with confidence, since near a stretch of 2 both theories predict
# the same tuning.
#
# ## Ten bad rows
#
# Add ten impossible trials at (0, 4), as Bai (2014) does.

# %%
bad = pd.DataFrame({"stretchratio": [0.0] * 10, "tuned": 4.0})
model = rmf.mixture(
    "tuned ~ stretchratio", pd.concat([tones, bad], ignore_index=True), equal_scale=True
)
fits = {method: model.fit(method) for method in ("ml", "robust")}
print(pd.DataFrame({method: fit.params for method, fit in fits.items()}).round(3))

figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
for ax, (method, fit) in zip(axes, fits.items(), strict=True):
    fit.plot_fit(ax=ax)
    ax.set_title(method)
plt.show()

# %% [markdown]
# Maximum likelihood uses a whole component for the outliers, which leaves one line for the two
# theories. The robust fit finds both lines. Its error scale is small, so it also rejects some real
# trials in which the musician followed neither.
#
# ## One data set, several solutions
#
# A mixture's estimating equations have many solutions, or roots, and a fit tries many starts.
# `roots` lists where they ended, with the chosen solution first.

# %%
print(fits["robust"].roots.filter(regex="starts|comp").round(2).to_string())

# %% [markdown]
# The other roots put a line through the outliers. They have the higher likelihood, which is why a
# robust fit does not choose by it. Bai's own rule, `root="modal"`, goes by the column `starts`.
# To rule out very narrow components, give the model her bound, such as `min_scale_ratio=0.1`.
#
# ## Limits
#
# - A tight cluster of outliers looks like a small component. From about a tenth of the rows, a
#   robust fit will take it for one. Only knowledge of the subject can say which it is.
# - Standard errors describe the chosen solution. They do not allow for the choice among solutions.
#
# ## Exercises
#
# 1. Fit the clean data without `equal_scale`, and look at `roots`. How do the two best differ?
# 2. Fit the contaminated data with `method="trimmed"`, and again with `trim=0.03`. Explain the
#    change.
# 3. Test whether the second slope is 1, with `t_test`.
