# %% [markdown]
# # Selecting terms: which of many things predict visits to the doctor?
#
# The survey has thirteen covariates. With all their pairs, in both parts, a hurdle model has over
# 260 parameters. We fit to half of the people, and judge each fit by its mean log-likelihood on the
# other half, where higher is better.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import robustmix.formula.api as rmf
from robustmix import datasets

nmes = datasets.load("nmes")
nmes = nmes[["visits", *nmes.loc[:, "health":]]]
train, test = nmes[::2], nmes[1::2]
pairs = rmf.hurdle(f"visits ~ ({' + '.join(nmes.columns[1:])})**2", train, family="negbin")
fits = {
    "ML": pairs.fit(),
    "lasso, by cross-validation": pairs.fit_regularized("lasso", "cv"),
    "lasso, by BIC": pairs.fit_regularized("lasso", "bic"),
}
scores = {name: [(f.params != 0).sum(), f.log_score(test).mean()] for name, f in fits.items()}
print(pd.DataFrame(scores, ["parameters", "held-out score"]).T.round(3))

# %% [markdown]
# Maximum likelihood fits the noise, and one rare pair even has no finite estimate. The lasso sets
# most terms to zero and predicts better. Cross-validation keeps more terms than BIC does.
#
# ## Which terms matter?
#
# SCAD selects as the lasso does, but leaves large effects unshrunk. We go back to the covariates
# themselves.

# %%
model = rmf.hurdle("visits ~ .", train, family="negbin")
scad = model.fit_regularized("scad")
print(scad.summary())
scad.plot_path()
plt.show()
print(f"held-out score: {scad.log_score(test).mean():.3f}")

# %% [markdown]
# Terms enter from left to right as the penalty falls, and BIC stops at six. They predict about as
# well as the lasso on all pairs. The factor `health` enters with both its levels.
#
# The summary has no p-values. `refit()` gives them, but they are too small, since the same rows
# chose the terms. Those from the other half are valid.

# %%
refit = scad.refit()
fresh = rmf.hurdle(refit.model.formula, test, family="negbin").fit()
print(pd.DataFrame({"z, same rows": refit.tvalues, "z, other half": fresh.tvalues}).round(1))

# %% [markdown]
# ## Outliers select their own terms
#
# Now let 1% of the counts be miscoded as 999.

# %%
spoiled = train.copy()
spoiled.loc[::100, "visits"] = 999
model = rmf.hurdle("visits ~ .", spoiled, family="negbin")
for method in ("ml", "robust"):
    print(method, model.fit_regularized("scad", method=method).selected)

# %% [markdown]
# Maximum likelihood picks whatever those few people have in common. The robust fit selects the
# same terms as on the clean data.
#
# ## Limits
#
# - A selected term predicts. It need not be a cause, and a correlated one might have done as well.
# - A term that is left out may have an effect that is too small for these rows to show.
#
# ## Exercises
#
# 1. Swap the two halves. Which terms are selected both times?
# 2. Keep `insurance` in the count part with `keep=["insurance"]`.
# 3. Try `"ridge"` on all pairs. How does it predict?
