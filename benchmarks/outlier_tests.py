"""The size and power of the outlier and robust deviance tests, and the share of bad rows.

Run ``python benchmarks/outlier_tests.py [samples] [tables ...]``.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import chdtrc, expit
from simulation import publish_table, run

import robustmix.formula.api as rmf

DESIGNS = {  # the model, its family and the rows
    "Gaussian, 40 rows": ("glm", "gaussian", 40),
    "Gaussian": ("glm", "gaussian", 200),
    "Poisson": ("glm", "poisson", 200),
    "ZIP": ("zeroinfl", "poisson", 300),
    "ZINB": ("zeroinfl", "negbin", 400),
}
# The effect of z that the likelihood ratio finds in about three samples of four.
EFFECTS = dict(zip(DESIGNS, (0.5, 0.22, 0.13, 0.13, 0.18), strict=True))


def draw(design, seed, bad=0.0, effect=0.0):
    """Return rows whose first share ``bad`` have a gross response."""
    (model, family, n), rng = DESIGNS[design], np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "w"])
    eta, is_bad = 1 + 0.4 * data.x + effect * data.z, np.arange(n) < round(bad * n)
    if family == "gaussian":
        return data.assign(y=rng.normal(eta) + is_bad * rng.uniform(8, 15, n), bad=is_bad)
    y = rng.poisson(np.exp(eta) * (1 if family == "poisson" else rng.gamma(2, 0.5, n)))
    y *= (rng.random(n) > expit(0.5 * data.x - 1)) | (model == "glm")
    gross = np.ceil((np.exp(eta) + 2) * rng.uniform(1, 2, n) * (5 if family == "poisson" else 15))
    return data.assign(y=np.where(is_bad, gross, y), bad=is_bad)


def build(design, data, terms="x"):
    model, family, _ = DESIGNS[design]
    return getattr(rmf, model)(f"y ~ {terms}" + " | x" * (model != "glm"), data, family=family)


def outlier_test(design, seed):
    clean, data = draw(design, seed), draw(design, seed, 0.05)
    wrong, found = (
        build(design, own).fit("robust").outlier_test().outlier for own in (clean, data)
    )
    by_ml = build(design, data).fit().outlier_test().outlier
    return wrong.any(), found[data.bad].mean(), found[~data.bad].any(), by_ml[data.bad].mean()


def robust_deviance(design, seed):
    def rejects(data):
        full = build(design, data, "x + z + w").fit("robust")
        try:
            return float(full.robust_deviance_test("z = 0, w = 0").pvalue < 0.05)
        except ValueError:  # counted in the last column
            return np.nan

    def ratio_rejects(data):
        full, small = (build(design, data, terms).fit() for terms in ("x + z + w", "x"))
        return chdtrc(2, max(2 * (full.llf - small.llf), 0)) < 0.05

    clean, spoiled = draw(design, seed), draw(design, seed, 0.05)
    moved = draw(design, seed, effect=EFFECTS[design])
    robust = rejects(clean), rejects(spoiled), rejects(moved)
    return *robust, ratio_rejects(moved), np.isnan(robust).mean()


def outlier_share(design, seed):
    found = []
    for bad in (0.0, 0.05, 0.15):
        n = DESIGNS[design][2]  # a random number of bad rows, which the interval allows for
        data = draw(design, seed, np.random.default_rng([seed, 1]).binomial(n, bad) / n)
        share = build(design, data).fit("contamination", inlier_prob="estimate").outlier_share()
        found += [share.estimate, share.conf_low <= bad <= share.conf_high]
    return found


TABLES = {
    outlier_test: ["any flagged, clean", "bad rows found", "any good row flagged", "found by ML"],
    robust_deviance: ["size, clean", "size, 5% bad", "power", "LR's power", "refused"],
    outlier_share: ["none bad", "coverage", "5% bad", "coverage", "15% bad", "coverage"],
}

if __name__ == "__main__":
    samples = int(sys.argv[1]) if sys.argv[1:] else 500
    for study, header in TABLES.items():
        if study.__name__ in (sys.argv[2:] or [study.__name__]):
            rows = [
                [own, *np.nanmean(run(partial(study, own), samples), axis=0)] for own in DESIGNS
            ]
            publish_table(study.__name__, ["design", *header], rows)
