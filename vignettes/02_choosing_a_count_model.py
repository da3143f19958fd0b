# %% [markdown]
# # Choosing among count models: do some students never publish?
#
# Of 915 doctoral students in biochemistry, 30% published nothing. Is there a class of students who
# would never publish, or do students just differ a lot?

# %%
import pandas as pd

import robustmix.formula.api as rmf
from robustmix import datasets

students = datasets.load("bioChemists")
terms = "art ~ fem + mar + kid5 + ment"
poisson = rmf.glm(terms, students, family="poisson").fit()
print(poisson.test_zero_inflation())
print(poisson.test_overdispersion())

# %% [markdown]
# A score test needs only the fit of the simpler model. Both tests reject the Poisson, but zero
# inflation and overdispersion mimic each other: a larger variance also gives more zeros. So allow
# for one, and test for the other.

# %%
inflated = rmf.zeroinfl(f"{terms} | 1", students).fit()
negbin = rmf.glm(terms, students, family="negbin").fit()
print(inflated.test_overdispersion())
print(negbin.test_zero_inflation())

# %% [markdown]
# The zero-inflated Poisson is still overdispersed, while the negative binomial needs no extra
# zeros.
#
# ## Nested models
#
# The Poisson is the negative binomial with alpha = 0, which is on the boundary of the parameter
# space. The usual chi-square distribution does not hold there, so `compare_lr_test` uses an equal
# mixture of two chi-squares.

# %%
print(negbin.compare_lr_test(poisson))

# %% [markdown]
# That does not work for a zero part with covariates, whose slopes are not identified when there is
# no inflation. The test then simulates the null distribution by a parametric bootstrap. With 19
# samples, the smallest p is 0.05; leave `reps` out to get 199.

# %%
both = rmf.zeroinfl(f"{terms} | ment", students, family="negbin").fit()
print(both.compare_lr_test(negbin, reps=19))

# %% [markdown]
# No simulated statistic came near the observed one. So there is inflation after all, but only among
# students whose mentors hardly publish: too few to show in a test of constant inflation.
#
# ## Models that are not nested
#
# Vuong's test applies only to models that are not nested. It is often misused to test for zero
# inflation, and robustmix refuses that comparison.

# %%
hurdle = rmf.hurdle(f"{terms} | ment", students, family="negbin").fit()
print(both.vuong_test(hurdle))
fits = {"poisson": poisson, "inflated": inflated, "negbin": negbin, "both": both, "hurdle": hurdle}
print(pd.DataFrame({name: {"AIC": f.aic, "BIC": f.bic} for name, f in fits.items()}).round())
print(f"Adjusted pseudo R-squared: {both.pseudo_rsquared():.2f}")

# %% [markdown]
# ## Limits
#
# - All of this rests on the likelihood, which one bad row can ruin. Look at a robust fit first.
# - P-values from a model that was chosen by testing are too small.
#
# ## Exercises
#
# 1. Predict `which="prob-inflate"` for mentors with 0, 1, 2 and 5 articles.
# 2. Add `family="genpois"` to the comparison.
# 3. Set one student's articles to 60, and repeat the first two tests.
