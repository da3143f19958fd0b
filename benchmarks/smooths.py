"""Smooth terms: their error beside mgcv's, their bands and tests, and outliers.

Run ``python benchmarks/smooths.py [samples] [additive | zeros | checks]``. The first needs R.
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import semiparametric
from simulation import publish_table, run

import robustmix.formula.api as rmf


def gu_wahba(x):
    """Gu & Wahba's (1991) three curves; a fourth covariate has no effect."""
    bump = 0.2 * x[2] ** 11 * (10 * (1 - x[2])) ** 6 + 10 * (10 * x[2]) ** 3 * (1 - x[2]) ** 10
    return 0.2 * (2 * np.sin(np.pi * x[0]) + np.exp(2 * x[1]) + bump)


def uniform(rng, shape):
    return rng.random(shape)


def normal(rng, shape):
    return rng.standard_normal(shape)


def skewed(rng, shape):
    return rng.exponential(size=shape)


DESIGNS = {  # rows, covariates, their distribution, and the log mean
    "Gu & Wahba": (400, 4, uniform, gu_wahba),
    "two waves": (500, 2, uniform, lambda x: 1 + np.sin(2 * np.pi * x[0]) + 0.5 * np.cos(4 * x[1])),
    "normal x": (300, 2, normal, lambda x: 1.5 + 0.8 * np.tanh(2 * x[0]) + 0.3 * x[1]),
    "skewed x": (1000, 1, skewed, lambda x: 0.5 + 3 * x[0] * np.exp(-x[0])),
}


def sample(design, family, seed, rows=None):
    count, width, draw, curve = DESIGNS[design]
    rng = np.random.default_rng(seed)
    x = draw(rng, (width, rows or count))
    mean = np.exp(eta := curve(x))
    y = rng.poisson(mean * (rng.gamma(4, 1 / 4, len(mean)) if family == "negbin" else 1))
    bad = rng.permutation(len(y)) < len(y) / 20
    spoiled = np.where(bad, np.round(8 * mean + 30), y)
    columns = {f"x{j}": own for j, own in enumerate(x)}
    return pd.DataFrame({**columns, "y": y, "spoiled": spoiled, "eta": eta, "seed": seed})


def terms(design):
    return " + ".join(f"s(x{j})" for j in range(DESIGNS[design][1]))


def with_band(fit, which="mean"):
    prediction = fit.get_prediction(which=which)
    return np.column_stack([prediction.predicted, prediction.conf_int()]).T


def errors(design, family, seed):
    data, outcome = sample(design, family, seed), []
    for response, method in (
        ("y", "ml"),
        ("y", "robust"),
        ("spoiled", "robust"),
        ("spoiled", "ml"),
    ):
        fit = rmf.glm(f"{response} ~ {terms(design)}", data, family=family).fit(method)
        mean, low, high = np.log(with_band(fit))
        covered = np.mean((low < data.eta) & (data.eta < high))
        outcome.append([np.mean((mean - data.eta) ** 2), covered, fit.converged])
    return outcome


def by_mgcv(design, family, count):
    data = pd.concat([sample(design, family, seed) for seed in range(count)], ignore_index=True)
    with tempfile.TemporaryDirectory() as folder:
        given, fitted = Path(folder, "samples.csv"), Path(folder, "fitted.csv")
        data.to_csv(given, index=False)
        script = Path(__file__).with_suffix(".R")
        subprocess.run(
            ["Rscript", script, given, f"y ~ {terms(design)}", family, fitted], check=True
        )
        theirs = pd.read_csv(fitted)
    gaps = theirs["fit"] - data.eta
    return np.mean(gaps**2), np.mean(np.abs(gaps) < 1.96 * theirs["se.fit"])


def additive(count):
    lines = []
    for design in DESIGNS:
        for family in ("poisson", "negbin"):
            outcome = np.array(run(partial(errors, design, family), count))
            (mse, covered, converged), (theirs, their_band) = (
                outcome.mean(axis=0).T,
                by_mgcv(design, family, count),
            )
            ratios = [f"{ratio:.2f}" for ratio in (mse[0] / theirs, *mse[1:] / mse[0])]
            lines.append([design, family, *ratios, their_band, *covered[:3], converged[:3].min()])
    header = ["design", "family", "ML / mgcv", "robust / ML", "robust, outliers", "ML, outliers"]
    header += ["mgcv covers", "ML covers", "robust covers", "with outliers", "converged"]
    publish_table("smooths additive", header, lines)


def zero_errors(design, seed):
    data, curve = semiparametric.samples(design, seed), semiparametric.DESIGNS[design][2]
    truth, outcome = curve(data["clean"].x), []
    for kind in data:
        for method in ("ml", "robust"):
            fit = rmf.zeroinfl("y ~ x | s(x)", data[kind]).fit(method)
            pi, low, high = with_band(fit, "prob-inflate")
            covered = np.mean((low < truth) & (truth < high))
            outcome.append([np.sqrt(np.mean((pi - truth) ** 2)), covered, fit.converged])
    return outcome


def zeros(count):
    lines = []
    for design in ("section 2.4", "appendix"):
        outcome = np.array(run(partial(zero_errors, design), count))
        fits = [(kind, method) for kind in ("clean", "contaminated") for method in ("ml", "robust")]
        for (kind, method), own in zip(fits, outcome.transpose(1, 2, 0), strict=True):
            rase = f"{own[0].mean():.4f} ± {own[0].std() / np.sqrt(count):.4f}"
            lines.append([design, kind, f"`{method}`", rase, *own[1:].mean(axis=1)])
    publish_table(
        "smooths zeros", ["design", "sample", "fit", "RASE", "covers", "converged"], lines
    )


def findings(family, method, seed):
    data = sample("Gu & Wahba", family, seed)
    fit = rmf.glm(f"y ~ {terms('Gu & Wahba')}", data, family=family).fit(method)
    small = rmf.glm("y ~ s(x0) + s(x1) + s(x2, k=3)", data, family=family).fit(method)
    warns = [any(own.kind == "small-basis" for own in one.warnings) for one in (fit, small)]
    return [fit.smooths.p_value.iloc[3] < 0.05, *warns]


def checks(count):
    lines = [
        [family, f"`{method}`", *np.mean(run(partial(findings, family, method), count), axis=0)]
        for family in ("poisson", "negbin")
        for method in ("ml", "robust")
    ]
    header = ["family", "fit", "size of the test", "warns at k = 10", "warns at k = 3"]
    publish_table("smooths checks", header, lines)


if __name__ == "__main__":
    studies = {"additive": additive, "zeros": zeros, "checks": checks}
    for name in sys.argv[2:] or studies:
        studies[name](int(sys.argv[1]) if sys.argv[1:] else 200)
