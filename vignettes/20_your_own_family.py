# %% [markdown]
# # A family of your own
#
# Newcomb timed light 66 times in 1882, and his errors have heavier tails than a normal's. The
# logistic distribution has such tails, and is not built in. To add it, give its log density with
# two derivatives, its moments, its cdf and its quantiles. `theta` is the mean, and `tau` is the log
# of the scale.

# %%
import numpy as np
import pandas as pd
from scipy import special

import robustmix.formula.api as rmf
from robustmix import datasets
from robustmix.families import TAU, THETA, ContinuousFamily, Jet, Moments, register_family


@register_family
class Logistic(ContinuousFamily):
    name, scale, dispersion = "logistic", "identity", "s"

    def log_density(self, y, at):
        s = np.exp(at.tau)
        z = (y - at.theta) / s
        psi = np.tanh(z / 2)  # minus the log density's slope in z
        slope = (1 - psi**2) / 2
        return Jet(
            special.log_expit(z) + special.log_expit(-z) - at.tau,
            {THETA: psi / s, TAU: z * psi - 1},
            {
                (THETA, THETA): -slope / s**2,
                (THETA, TAU): -(psi + z * slope) / s,
                (TAU, TAU): -z * (psi + z * slope),
            },
        )

    def moments(self, at):
        mean, tau = at.duals()
        variance = (tau * 2).exp() * np.full(at.theta.shape, np.pi**2 / 3)
        return Moments(mean, variance, 1 / variance)

    def cdf(self, y, at):
        return special.expit((y - at.theta) * np.exp(-at.tau))

    def from_normal(self, z, at):
        return at.theta + np.exp(at.tau) * (special.log_ndtr(z) - special.log_ndtr(-z))


# %% [markdown]
# Registering checks the derivatives and the moments numerically, so a slip in the algebra is an
# error here, and not a wrong estimate later. The name now works wherever a continuous family does.

# %%
newcomb = datasets.load("newcomb")
fits = {
    (family, method): rmf.glm("newcomb ~ 1", newcomb, family=family).fit(method)
    for family in ("gaussian", "logistic")
    for method in ("ml", "robust")
}
table = {key: [fit.params["Intercept"], fit.bse["Intercept"]] for key, fit in fits.items()}
print(pd.DataFrame(table, index=["mean", "std err"]).T.round(2))

# %% [markdown]
# Two low measurements pull the Gaussian mean down. The logistic's tails absorb most of that, and
# the robust fits all of it. The diagnostics come with the family:

# %%
print(fits["logistic", "robust"].outliers().round(2))
fits["logistic", "robust"].plot_qq()

# %% [markdown]
# Your family has one mean and at most one dispersion, and a continuous one must be a location or a
# scale family. [Adding a family](../docs/families.md) has the rules, and an example for counts.
