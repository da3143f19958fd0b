# %% [markdown]
# # Posteriors and maps: how many students would never publish?
#
# Under a negative binomial, the biochemists' zeros leave little room for inflation. The likelihood
# is then skewed, and a symmetric Wald interval describes it badly. A posterior interval need not be
# symmetric. This lesson needs the `bayes` extra.

# %%
import arviz
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import robustmix.formula.api as rmf
from robustmix import datasets

students = datasets.load("bioChemists")
formula = "art ~ fem + kid5 + ment | ment"
model = rmf.zeroinfl(formula, students, family="negbin")
posterior = model.fit("bayes", chains=2)
print(posterior.summary())

# %% [markdown]
# Read the last two columns first. An R-hat near 1 says that the chains agree, and the effective
# sample size (ESS) is the number of independent draws that they are worth. Then read the priors.
# They are stated per standard deviation of each covariate, so that its units do not matter.

# %%
mentors = pd.DataFrame({"fem": "Men", "kid5": 0, "ment": [0, 3, 10]})
for name, fit in {"ml": model.fit(), "bayes": posterior}.items():
    print(name, fit.get_prediction(mentors, "prob-inflate").summary_frame().round(3), sep="\n")

# %% [markdown]
# Both put the structural zeros among students whose mentors published next to nothing. They differ
# on how many, because the data say little about that and the prior matters. In such a case, try
# another `prior_sd` before relying on the answer.
#
# ArviZ compares models by leave-one-out cross-validation.

# %%
poisson = rmf.zeroinfl(formula, students).fit("bayes", chains=2)
rivals = {"negbin": posterior.to_arviz(), "poisson": poisson.to_arviz()}
print(arviz.compare(rivals).iloc[:, :4].round(1))

# %% [markdown]
# The negative binomial wins by about 50 in expected log predictive density.
#
# ## Counts on a map
#
# **These counts are simulated**, so that we know the answer. A grid has 100 areas, whose risk rises
# around one spot. Each has three yearly counts, of which a quarter are lost as structural zeros.

# %%
rng = np.random.default_rng(1)
north, east = np.divmod(np.arange(100), 10)
risk = 1.2 * np.exp(-((north - 6) ** 2 + (east - 3) ** 2) / 12)
cases = pd.DataFrame({"area": np.repeat(np.arange(100), 3)})
cases["people"] = rng.uniform(0.5, 3, 100)[cases.area]
cases["y"] = rng.poisson(cases.people * np.exp(risk[cases.area])) * (rng.random(300) > 0.25)
adjacent = np.abs(north - north[:, None]) + np.abs(east - east[:, None]) == 1

spatial = rmf.spatial_zeroinfl(
    "y ~ 1 | 1", cases, area="area", neighbours=adjacent, exposure="people"
).fit(chains=2)
print(spatial.summary())

# %%
totals = cases.groupby("area").sum()
maps = {
    "raw log rate": np.log((totals.y + 0.5) / totals.people),
    "area effects": spatial.area_effects()["mean"],
    "truth": pd.Series(risk),
}
figure, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
for ax, (title, values) in zip(axes, maps.items(), strict=True):
    centred = (values - values.mean()).to_numpy().reshape(10, 10)
    image = ax.imshow(centred, cmap="RdBu_r", vmin=-1.2, vmax=1.2, origin="lower")
    ax.set(title=title, xticks=[], yticks=[])
figure.colorbar(image, ax=axes)
plt.show()
print(pd.DataFrame(maps).corr()["truth"].round(2))

# %% [markdown]
# The raw rates are mostly noise. The model shrinks each area's effect towards its neighbours', by
# an amount that `rho` controls, and recovers the high-risk spot. If the losses varied over the map
# too, `random_zero=True` would give them area effects of their own. If there were none,
# `zero_inflated=False` would leave out the zero part.
#
# ## Limits
#
# - A posterior is no more robust than its likelihood. Look for outliers with `"robust"` first.
# - Area effects can absorb a covariate that varies smoothly over the map, and widen its interval.
#
# ## Exercises
#
# 1. Refit the students with `prior_sd=1`. Which parameters move?
# 2. Find the posterior probability that children lower the count, from `posterior.draws`.
# 3. Shuffle `risk` before simulating. What happens to `rho`?
