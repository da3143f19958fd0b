# %% [markdown]
# # Random effects: ticks on grouse chicks
#
# Elston and others counted the ticks on 403 chicks. Chicks of one brood share a mother and a nest,
# and broods of one location share a hillside. Do chicks have fewer ticks higher up? `HEIGHT` is in
# hundreds of metres.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import robustmix
import robustmix.formula.api as rmf
from robustmix import datasets

ticks = datasets.load("grouseticks")
formula = "TICKS ~ YEAR + HEIGHT + (1 | LOCATION/BROOD)"
nested = rmf.glm(formula, ticks, family="negbin").fit()
print(nested.summary())

# %% [markdown]
# `(1 | LOCATION/BROOD)` gives an intercept to each location, and to each brood within it. A hundred
# metres divides a chick's ticks by exp(2.37) = 11. Broods at one location differ by a factor of
# exp(0.70) = 2 either way, and locations by nearly as much.
#
# ## Do the groups matter?

# %%
plain = rmf.glm("TICKS ~ YEAR + HEIGHT", ticks, family="negbin").fit()
broods = rmf.glm("TICKS ~ YEAR + HEIGHT + (1 | BROOD)", ticks, family="negbin").fit()
print(pd.Series({"plain": plain.bse["HEIGHT"], "nested": nested.bse["HEIGHT"]}).round(2))
print(broods.compare_lr_test(plain), nested.compare_lr_test(broods), sep="\n")
nested.plot_random_effects("LOCATION")
plt.show()

# %% [markdown]
# Broods certainly do, and ignoring them makes the error for height far too small. Locations add
# less. A variance cannot be negative, so these tests use a mixture of chi-squares. In the plot most
# locations' intervals cover zero: a brood or two say little about a hillside.
#
# ## Three kinds of prediction

# %%
new = pd.DataFrame({"YEAR": "y96", "HEIGHT": -0.31, "LOCATION": [7, 999], "BROOD": 9999})
for level in ("typical", "population", "group"):
    print(level, nested.get_prediction(new, level=level).summary_frame().round(1), sep="\n")

# %% [markdown]
# A typical brood has effects of zero. The population's mean is higher, because a brood that is
# twice as infested adds more ticks than one that is half as infested takes away. At the level
# `"group"`, the first row is a new brood at location 7, which we know. The second is at a new
# location, and gets the population's mean.
#
# ## Maximum likelihood beside the robust fit
#
# On these data the two agree. Now suppose that six counts were typed as 99, and that at three high
# locations someone added 40 to every count.

# %%
spoiled = ticks.copy()
spoiled.loc[::70, "TICKS"] = 99
spoiled.loc[spoiled.LOCATION.isin([46, 51, 56]), "TICKS"] += 40
model = rmf.glm(formula, spoiled, family="negbin")
fits = {"ML": nested, "robust": nested.model.fit("robust")}
fits |= {"ML, spoiled": model.fit(), "robust, spoiled": model.fit("robust")}
print(pd.DataFrame({name: fit.params for name, fit in fits.items()}).round(2))
robustmix.plot_coefficients(fits, ["YEAR[T.y96]", "YEAR[T.y97]", "HEIGHT"])
plt.show()

# %%
robust = fits["robust, spoiled"]
print(spoiled.loc[robust.outliers().index].groupby("LOCATION").TICKS.agg(list))
print(robust.group_weights["LOCATION"].nsmallest(4).round(2))

# %% [markdown]
# Maximum likelihood loses nearly a third of the effect of height, and doubles the locations'
# deviation. The robust fit stays close to the clean one. It rejects five of the typing errors, one
# real count and two of the locations, and discounts the third. It warns that it had to be strict,
# since such counts lie near a negative binomial's tail. Location 7, the most infested of the real
# ones, loses some weight too: always look at what was rejected.
#
# ## A wrong family looks like outliers

# %%
poisson = rmf.glm(formula, ticks, family="poisson").fit("robust")
print(f"{np.mean(poisson.weights < 0.1):.0%} of the real counts are rejected")

# %% [markdown]
# Chicks of one brood vary more than a Poisson allows, so its robust fit rejects real rows, and
# warns. The negative binomial rejected none of them.
#
# ## Limits
#
# - The effects are normal, and their integral is Laplace's approximation. With one grouping,
#   `quadrature_points=15` checks it.
# - Simulation supports the robust fit, and no proof does. It removes a group only if that lies
#   about four standard deviations out, so the more that groups differ, the less it can do.
# - A variance needs levels: with under ten it is poorly known.
#
# ## Exercises
#
# 1. Make `YEAR` a random term. What do three levels tell you of its variance?
# 2. Let broods differ in their chance of having any ticks, with `hurdle` and `| HEIGHT + (1 |
#    BROOD)`.
# 3. In `sleepstudy`, test `(Days | Subject)` against `(Days || Subject)`, with `reml=True`.
