# %% [markdown]
# # From data to a report: who sees the doctor?
#
# Zeileis, Kleiber and Jackman (2008) modelled how often 4,406 older Americans visited a
# physician. We repeat their choice of model, and then make a report's tables and figure. Do people
# with private insurance go more often?
#
# ## Choose a model

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from statsmodels.imputation.mice import MICEData

import robustmix
import robustmix.formula.api as rmf
from robustmix import datasets

pd.set_option("display.width", 100, "display.max_columns", 12, "display.precision", 3)
nmes = datasets.load("nmes")
counts = "visits ~ hospital + health + chronic + gender + school + insurance"
both = f"{counts} | hospital + chronic + insurance + school + gender"
models = {
    "Poisson": rmf.glm(counts, nmes, family="poisson"),
    "negbin": rmf.glm(counts, nmes, family="negbin"),
    "hurdle": rmf.hurdle(both, nmes, family="negbin"),
    "zero-inflated": rmf.zeroinfl(both, nmes, family="negbin"),
}
fits = {name: model.fit() for name, model in models.items()}
zeros = {name: fit.predict(which="prob-zero").sum() for name, fit in fits.items()}
print(robustmix.compare(fits).assign(zeros=pd.Series(zeros)).round(2))

# %% [markdown]
# The data have 683 zeros. The Poisson is hopeless, and a part for the zeros improves on the
# negative binomial. AIC cannot tell the two such models apart. Nor can held-out rows, where a
# higher log score is better:

# %%
print(pd.DataFrame({name: robustmix.cross_validate(m).mean() for name, m in models.items()}).T)

# %% [markdown]
# All four predict the mean about equally well. They differ in the probabilities. We take the
# hurdle, whose parts are easy to name: whether a person goes at all, and how often if so.
#
# ## Do a few rows decide it?

# %%
check = robustmix.compare_robust(models["hurdle"])
print(check)
print(check.outliers.head(3))

# %% [markdown]
# No coefficient differs by more than chance. Only `alpha` does, mostly for ten very frequent
# visitors. They are real people and no errors, so we report maximum likelihood.
#
# ## The table of ratios

# %%
fit = fits["hurdle"]
table = fit.tidy(exponentiate=True).query("term != 'Intercept' and part != 'dispersion'")
print(table[["estimate", "conf_low", "conf_high", "p_value"]].round(3))

# %% [markdown]
# The first rows are rate ratios of the count part, and the `nonzero_` rows are odds ratios of
# going at all. Insurance doubles those odds, and raises the rate by a tenth. `table.to_csv` and
# `table.to_latex` take it from here.
#
# ## Adjusted means and contrasts
#
# Neither ratio is the effect on visits, which runs through both parts. For that, predict everyone's
# visits as if insured and as if not, and average.

# %%
insurance = fit.marginal_means("insurance")
print(insurance, insurance.contrasts("reference"), sep="\n")
print(insurance.contrasts("reference", scale="ratio"))

# %% [markdown]
# The insured make about one more visit, or a fifth more, than they would otherwise. With three
# levels there are three comparisons, and Tukey's method allows for that. Any prediction can be
# averaged, such as the probability of no visit.

# %%
print(fit.marginal_means("health").contrasts(scale="ratio", adjust="tukey"))
print(fit.marginal_means("insurance", at={"chronic": [0, 3]}, which="prob-zero").contrasts())

# %% [markdown]
# Insurance matters most for whether healthy people go at all.
#
# ## The figure

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
fit.plot_effect("chronic", by="insurance", ax=left)
fit.plot_effect("chronic", by="insurance", which="prob-zero", ax=right)
for ax in (left, right):
    ax.set_xlabel("chronic conditions")
plt.show()

# %% [markdown]
# ## Missing values
#
# Suppose that schooling were unknown for a third of the people. statsmodels imputes it several
# times, and `pool` combines a fit to each version, with errors that allow for the guessing. The
# imputation must know what the model uses, so it gets whether a person went at all.

# %%
np.random.seed(0)  # noqa: NPY002
numbers = nmes[["visits", "hospital", "chronic", "income", "age", "school"]].astype(float)
numbers = numbers.assign(insured=1.0 * (nmes.insurance == "yes"), went=1.0 * (nmes.visits > 0))
numbers.loc[::3, "school"] = np.nan
imputer, imputed = MICEData(numbers), []
for _ in range(10):
    filled = nmes.assign(school=imputer.next_sample().school)
    imputed.append(rmf.hurdle(both, filled, family="negbin").fit())
pooled = robustmix.pool(imputed)
print(pooled.tidy(exponentiate=True).query("term == 'school'").iloc[:, 2:])
print(pooled.marginal_means("insurance").contrasts("reference"))

# %% [markdown]
# ## Limits
#
# - "As if insured" changes a column, and nothing else. It is a causal effect only if the model
#   holds every confounder, and this survey cannot show that.
# - The errors take the model as given, though we chose it from the same rows.
# - A robust fit's means describe the bulk of the people. Frequent visitors are real, and belong in
#   a total.
#
# ## Exercises
#
# 1. Use `weights="equal"`. Why is every mean different, and why is the ratio nearly the same?
# 2. In the zero-inflated fit, which zeros have the highest `which="posterior-inflate"`?
# 3. Code a hundredth of the visits as 999, and run `compare_robust` again.
