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
# Score tests need only the simple model. Both reject it, but each fault mimics the other: more
# spread brings more zeros. So mend one, and ask about the other.

# %%
inflated = rmf.zeroinfl(f"{terms} | 1", students).fit()
negbin = rmf.glm(terms, students, family="negbin").fit()
print(inflated.test_overdispersion())
print(negbin.test_zero_inflation())

# %% [markdown]
# Inflation leaves overdispersion behind, while the negative binomial needs no extra zeros.
#
# ## Nested models
#
# The Poisson is the negative binomial with alpha = 0, which is the edge of alpha's range. The usual
# chi-square does not hold there, and `compare_lr_test` applies the right rule by itself.

# %%
print(negbin.compare_lr_test(poisson))

# %% [markdown]
# A zero part with covariates has no such rule, since its slopes mean nothing when there is no
# inflation. Then the null distribution is simulated. With 19 samples, the smallest p is 0.05; leave
# `reps` out to get 199.

# %%
both = rmf.zeroinfl(f"{terms} | ment", students, family="negbin").fit()
print(both.compare_lr_test(negbin, reps=19))

# %% [markdown]
# No simulated statistic came near. So there is inflation after all, but only among students whose
# mentors hardly publish: too few to show in a test of constant inflation.
#
# ## Models that are not nested
#
# Vuong's test is for these alone. It is often misused to test for inflation, which is refused here.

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
