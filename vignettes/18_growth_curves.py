# %% [markdown]
# # Growth curves: does everyone slow down without sleep?
#
# Eighteen people slept three hours a night for ten days, and their reaction times were taken daily.
# A linear mixed model gives each of them a line of their own, scattered around the average line.
# That is a mixture with one component.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import robustmix.formula.api as rmf
from robustmix import datasets

sleep = datasets.load("sleepstudy")
model = rmf.mixedlm_mixture("Reaction ~ Days", sleep, k=1, groups="Subject", re_formula="Days")
normal = model.fit()
print(normal.summary())

# %% [markdown]
# A day costs about 10 ms on average. The slopes' variance is 33, so people differ by nearly 6 ms a
# day.
#
# ## Erratic subjects
#
# The normal model gives everyone the same error variance. The t model lets a whole subject be
# noisier than the rest, and downweights those who are.

# %%
heavy = model.fit("t")
print(heavy.group_weights.nsmallest(3).round(2))
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
heavy.plot_trajectories(ax=left)
heavy.plot_df_profile(ax=right)
plt.show()
print(pd.DataFrame({"normal": normal.params, "t": heavy.params}).round(2))

# %% [markdown]
# Subjects 332 and 308, the dashed lines, are erratic, and get weights of about a fifth and a
# quarter. The profile likelihood rules out the large degrees of freedom that would mean normal
# errors. With those two subjects downweighted, a day costs 9.6 ms.
#
# ## Do bad days come in runs?
#
# With `time=`, a person's errors are correlated from one day to the next. Test that against
# independent errors, with a random slope in both.

# %%
options = {"groups": "Subject", "re_formula": "0 + Days"}
plain = rmf.mixedlm_mixture("Reaction ~ Days", sleep, k=1, **options).fit()
serial = rmf.mixedlm_mixture("Reaction ~ Days", sleep, k=1, time="Days", **options).fit()
print(serial.params.round(2), serial.compare_lr_test(plain), sep="\n")

# %% [markdown]
# They do: successive days' errors have a correlation of 0.55.
#
# ## Two kinds of sleeper?
#
# Perhaps some people resist the loss of sleep. Drop the random slopes, and ask for two classes with
# a slope each.

# %%
classes = rmf.mixedlm_mixture("Reaction ~ Days", sleep, k=2, groups="Subject").fit("t")
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
classes.plot_trajectories(ax=left)
classes.plot_random_effects(ax=right)
plt.show()
print(classes.params.filter(like="Days").round(1), classes.classify().value_counts(), sep="\n")
print({"one class, random slopes": round(heavy.bic), "two classes": round(classes.bic)})

# %% [markdown]
# Four people lose under 3 ms a day, and fourteen lose 12. That is plausible, but BIC prefers one
# class with random slopes. A mixture finds classes whenever it is asked to, so always compare it
# with a model that has none.
#
# ## Predicting
#
# A new person gets the average line. A known one gets their own, shrunk towards the average.

# %%
last_day = pd.DataFrame({"Days": 9, "Subject": [309, 337]})
levels = {level: heavy.predict(last_day, level=level) for level in ("population", "group")}
print(last_day.assign(**levels).round())

# %% [markdown]
# ## Limits
#
# - The t model downweights whole subjects, so one outlying row lowers the weight of its subject's
#   other rows too.
# - Each class has its own covariance of random effects, which takes dozens of subjects to estimate.
#
# ## Exercises
#
# 1. Set one reaction time to 2,000. How far do the normal and the t slopes move?
# 2. Fit two classes with random slopes by `"ml"`, and read the warning. Who is in the second class?
# 3. Compare `heavy.bse` with `heavy.bootstrap(199, "cases").bse`, which resamples subjects.
