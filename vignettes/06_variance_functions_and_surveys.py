# %% [markdown]
# # Variance functions and survey weights: getting the errors right
#
# A standard error rests on two things that the formula does not say: how the response varies about
# its mean, and how the rows were sampled. This lesson takes them in turn.
#
# ## How does the variance grow with the mean?
#
# Doctor visits vary far more than Poisson counts. These models share a formula for the mean, mu:
#
# | Family | Variance |
# |---|---|
# | `poisson` | mu |
# | `quasipoisson` | scale times mu, with no distribution assumed |
# | `negbin1` (NB1) | mu (1 + alpha) |
# | `negbin` (NB2) | mu + alpha mu² |
# | `negbin` with `dispersion=` | the same, with terms for the log of alpha |

# %%
import matplotlib.pyplot as plt
import pandas as pd

import robustmix.formula.api as rmf
from robustmix import datasets

nmes = datasets.load("nmes")
terms = "chronic + health + gender + school + insurance"
formula = f"visits ~ {terms}"
fits = {
    "Poisson": rmf.glm(formula, nmes, family="poisson").fit(),
    "quasi-Poisson": rmf.glm(formula, nmes, family="quasipoisson").fit(),
    "NB1": rmf.glm(formula, nmes, family="negbin1").fit(),
    "NB2": rmf.glm(formula, nmes, family="negbin").fit(),
    "NB2, dispersion": rmf.glm(formula, nmes, family="negbin", dispersion=terms).fit(),
}
slopes = {name: [fit.params["chronic"], fit.bse["chronic"]] for name, fit in fits.items()}
print(pd.DataFrame(slopes, ["chronic", "std err"]).T.round(4))
print(f"Quasi-Poisson scale: {fits['quasi-Poisson'].scale:.1f}")

# %% [markdown]
# The variance is seven times the mean, so the Poisson's error is less than half of any other. The
# quasi-Poisson keeps the Poisson's estimate and scales its error. The negative binomials also move
# the estimate, because they weight the rows differently.
#
# To see which variance suits the data, sort the people into ten groups by fitted mean. In each,
# compare the mean squared residual with the variance that each model predicts.

# %%
mean = fits["Poisson"].fittedvalues
tenth = pd.qcut(mean, 10, labels=False)
centres = mean.groupby(tenth).mean()
squares = ((nmes.visits - mean) ** 2).groupby(tenth)
figure, ax = plt.subplots(layout="constrained")
ax.errorbar(centres, squares.mean(), 2 * squares.sem(), fmt="ko", label="observed, ± 2 errors")
for (name, fit), style in zip(fits.items(), [":", "--", "-.", "x--", "-"], strict=True):
    ax.plot(centres, fit.predict(which="var").groupby(tenth).mean(), style, label=name)
ax.set(xlabel="fitted mean visits", ylabel="variance")
ax.legend()
plt.show()

# %%
print(pd.Series({name: fit.aic for name, fit in fits.items() if name != "quasi-Poisson"}).round())

# %% [markdown]
# The observed variance rises roughly in a line. NB2's curve is far too high at the largest mean,
# and AIC prefers NB1 to it by 89. The quasi-Poisson's line follows the points well too.
# It is fitted to squared residuals and not by a likelihood, so it has no AIC.
#
# ## A formula for the dispersion
#
# The lowest AIC belongs to the model whose alpha depends on the covariates. Who is less
# predictable?

# %%
varying = fits["NB2, dispersion"]
print(varying.compare_lr_test(fits["NB2"]))
people = pd.DataFrame({"chronic": [0, 0, 3, 3], "insurance": ["no", "yes", "no", "yes"]})
alike = people.assign(health="average", gender="female", school=12)
alpha = varying.predict(alike, which="dispersion")
print(people.assign(mean=varying.predict(alike), alpha=alpha).round(2))

# %% [markdown]
# Relative to their mean, people with no chronic condition and no private insurance vary the most.
# Alpha falls as the mean rises, which is what NB1 assumes and NB2 does not.
#
# If you want only the mean's coefficients, the quasi-Poisson or `cov_type="HC3"` is enough.
# Probabilities, simulation and robust fits need a whole distribution.
#
# ## Proportions vary too much, too
#
# Cattle in a herd infect each other, so the cases among them are not independent trials. The
# beta-binomial gives each row its own risk, drawn about the mean with the precision phi.

# %%
cbpp = datasets.load("cbpp")
cases = "cbind(incidence, size - incidence) ~ period"
binomial = rmf.glm(cases, cbpp, family="binomial").fit()
beta = rmf.glm(cases, cbpp, family="betabinomial").fit()
for name, fit in {"binomial": binomial, "beta-binomial": beta}.items():
    change, error = fit.params["period[T.p2]"], fit.bse["period[T.p2]"]
    print(f"{name:>13}: second quarter {change:.2f} (std err {error:.2f}), AIC {fit.aic:.0f}")
print(f"Correlation within a row: {1 / (1 + beta.params['phi']):.2f}")

# %% [markdown]
# A correlation of only 0.08 between animals raises the error from 0.29 to 0.41, and lowers AIC by
# 20. The fall in the log odds after the first quarter is still there, but less certain.
#
# ## Survey weights
#
# How many students does a Californian school have, on average? This sample was drawn separately
# from three *strata*: elementary, high and middle schools. A row's weight, `pw`, is the number of
# schools that it stands for.

# %%
schools = datasets.load("apistrat")
strata = schools.groupby("stype").agg(
    sampled=("pw", "size"), weight=("pw", "mean"), state=("pw", "sum"), enroll=("enroll", "mean")
)
print(strata.round(1))

# %% [markdown]
# High schools are the largest, and make up a quarter of the sample but an eighth of the state.
# Estimate the mean in four ways.

# %%
design = {"cov_type": "cluster", "cov_kwds": {"strata": "stype"}}
weighted = rmf.glm("enroll ~ 1", schools, sample_weights="pw")
means = {
    "no weights": rmf.glm("enroll ~ 1", schools).fit(),
    "freq_weights": rmf.glm("enroll ~ 1", schools, freq_weights="pw").fit(),
    "sample_weights": weighted.fit(),
    "sample_weights, strata": weighted.fit(**design),
}
rows = {name: [fit.params["Intercept"], fit.bse["Intercept"]] for name, fit in means.items()}
print(pd.DataFrame(rows, ["mean", "std err"]).T.round(1))

# %% [markdown]
# - **No weights** gives 747 students instead of 595. That is the mean of the sample, not the state.
# - **`freq_weights`** gives the right estimate, but counts 6,194 schools as observed when 200 were.
#   Its error of 5.6 is less than a third of the right one.
# - **`sample_weights`** gives a design-based error, 26.6, whatever the scale of the weights.
# - **The strata** lower that to 18.9. The number of schools of each type was fixed, so the
#   differences between the types add no sampling error.
#
# Had whole districts been sampled, `cov_kwds` would name them too, as `"groups"`.
#
# ## A regression on a survey
#
# Are schools with more poor students smaller? `meals` is the percentage of students who are
# eligible for subsidized meals.

# %%
size = "enroll ~ meals"
survey = rmf.glm(size, schools, family="gamma", sample_weights="pw").fit(**design)
naive = rmf.glm(size, schools, family="gamma", freq_weights="pw").fit()
for name, fit in {"survey": survey, "freq_weights": naive}.items():
    slope, error, p = fit.params["meals"], fit.bse["meals"], fit.pvalues["meals"]
    print(f"{name:>12}: {slope:.4f} (std err {error:.4f}), p = {p:.3f}")
print(f"Bootstrap std err: {survey.bootstrap(499).bse['meals']:.4f}")

# %% [markdown]
# The sample cannot tell, though `freq_weights` makes the same slope look significant. The bootstrap
# resamples within the strata, and agrees with the design-based error.
#
# ## Limits
#
# - AIC says which distribution fits best, not that any fits. Here NB1 wins over NB2, but its line
#   lies below most of the points. Lesson 2 has models with extra zeros.
# - The `nmes` data come from a survey too, but have no weights: those fits describe the sample.
# - The beta-binomial treats a herd's quarters as independent. Lesson 13 is about repeated counts.
# - A fit with `sample_weights` has no AIC or likelihood-ratio test. Use `wald_test_terms()`.
# - The design-based errors have no finite population correction, so they are a little too large
#   when much of a stratum is sampled.
#
# ## Exercises
#
# 1. Fit NB1 with `dispersion=terms`. Why is its AIC the same as that of NB2 with those terms?
# 2. Fit the herds with `family="quasibinomial"`, and then with errors clustered by herd.
# 3. Divide `pw` by its mean, and repeat the four estimates. Which errors change?
