"""How often `compare_robust` marks a gap, and whether pooled intervals and contrasts hold.

Run ``python benchmarks/after_fit.py [samples]``.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from simulation import publish_table, run

import robustmix
import robustmix.formula.api as rmf

DESIGNS = {  # the model, its formula, its family and the rows
    "Gaussian, 40 rows": ("glm", "y ~ x + z", "gaussian", 40),
    "Gaussian": ("glm", "y ~ x + z + g", "gaussian", 300),
    "Poisson": ("glm", "y ~ x + z + g", "poisson", 300),
    "Poisson, 5,000 rows": ("glm", "y ~ x + z + g", "poisson", 5000),
    "logistic": ("glm", "y ~ x + z + g", "binomial", 300),
    "gamma": ("glm", "y ~ x + z + g", "gamma", 300),
    "ZIP": ("zeroinfl", "y ~ x + g | z", "poisson", 300),
    "ZINB": ("zeroinfl", "y ~ x + g | z", "negbin", 600),
    "negbin hurdle": ("hurdle", "y ~ x + g | z", "negbin", 600),
    "Poisson, random intercepts": ("glm", "y ~ x + g + (1 | id)", "poisson", 300),
    "Gaussian mixture, one scale": ("mixture", "y ~ x", "gaussian", 300),
}


def draw(design, rng):
    model, formula, family, n = DESIGNS[design]
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.random(n), "id": np.arange(n) // 10})
    data["g"] = rng.choice(list("abc"), n)
    eta = 1 + 0.4 * data.x.to_numpy()
    eta += rng.normal(0, 0.5, n)[data.id] * ("id" in formula)
    eta += 5 * (rng.random(n) < 0.4) * (model == "mixture")

    def responses():
        if family == "gaussian":
            return rng.normal(eta)
        if family == "binomial":
            return rng.binomial(1, expit(3 * (eta - 1)))
        mean = np.exp(eta) * (1 if family == "poisson" else rng.gamma(2, 0.5, n))
        return mean if family == "gamma" else rng.poisson(mean)

    y = responses()
    while model == "hurdle" and not y.all():
        y = np.where(y == 0, responses(), y)
    is_zero = (rng.random(n) < expit(data.z - 1.3)) & (model in ("zeroinfl", "hurdle"))
    return data.assign(y=y * ~is_zero)


def compared(design, seed):
    """Return whether clean and spoiled samples are marked, and the share of bad rows named."""
    model, formula, family, n = DESIGNS[design]
    rng = np.random.default_rng(seed)
    data = draw(design, rng)

    def compare(data):
        # With a scale of its own, a component can collapse onto the bad rows, and ML has no fit.
        options = {"family": family} | ({"equal_scale": True} if model == "mixture" else {})
        return robustmix.compare_robust(getattr(rmf, model)(formula, data, **options))

    clean, bad = compare(data).table.differs.any(), np.arange(max(n // 50, 1)) * 37 % n
    if family == "binomial":  # no single response is gross, so the covariate is
        data.loc[bad, "x"] = 10 - 20 * data.y[bad]
    else:
        data.loc[bad, "y"] = 15 if family == "gaussian" and model == "glm" else 100
    both = compare(data)
    return clean, both.table.differs.any(), np.isin(bad, both.outliers.index).mean()


def pooled(count, seed):
    """Return whether t and normal intervals cover, and whether the F test rejects a true null."""
    rng, n = np.random.default_rng(seed), 200
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "y"])
    missing, design, fits = rng.random(n) < 0.5, data[["x", "z"]].assign(one=1).to_numpy(), []
    seen, y = design[~missing], data.y[~missing].to_numpy()
    estimate, (squares,), *_ = np.linalg.lstsq(seen, y)
    for _ in range(count):  # draws from the posterior predictive distribution
        variance = squares / rng.chisquare(len(y) - 3)
        slopes = rng.multivariate_normal(estimate, variance * np.linalg.inv(seen.T @ seen))
        filled = data.y.mask(missing, rng.normal(design @ slopes, np.sqrt(variance)))
        fits.append(rmf.glm("y ~ x + z", data.assign(y=filled)).fit())
    by_t, normal = (robustmix.pool(fits, use_t=own) for own in (True, False))
    return by_t.pvalues["x"] > 0.05, normal.pvalues["x"] > 0.05, by_t.f_test("x, z").pvalue < 0.05


if __name__ == "__main__":
    samples = int(sys.argv[1]) if sys.argv[1:] else 200
    rows = [[own, *np.mean(run(partial(compared, own), samples), axis=0)] for own in DESIGNS]
    header = ["design", "marked, clean", "marked, 2% bad rows", "bad rows named"]
    publish_table("compare_robust", header, rows)
    rows = [[own, *np.mean(run(partial(pooled, own), 10 * samples), axis=0)] for own in (5, 20)]
    header = ["imputations", "coverage", "coverage with `use_t=False`", "size of the F test"]
    publish_table("pool", header, rows)
