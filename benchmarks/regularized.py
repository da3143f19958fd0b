"""Selection among many covariates of a zero-inflated Poisson, with and without outliers.

Run ``python benchmarks/regularized.py [samples] [selection | designs]``.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal, special
from simulation import publish_table, run

import robustmix.formula.api as rmf

COUNT = {"x0": 0.5, "x1": 0.3, "x4": -0.4, "x20": 0.35, "x50": -0.45}
ZERO = {"x2": 1.0, "x10": -1.0}


def covariates(rng, rows, columns):
    """Return standard normal columns with correlations 0.5^|i - j|."""
    noise = rng.standard_normal((rows, columns))
    noise[:, 1:] *= np.sqrt(0.75)
    return pd.DataFrame(signal.lfilter([1], [1, -0.5], noise)).add_prefix("x")


def sample(seed, model="zeroinfl", family="poisson", rows=400, columns=100):
    """Return clean data, and the same with a twentieth of the responses far too large."""
    rng = np.random.default_rng(seed)
    data = covariates(rng, rows, columns)
    mean = np.exp(1 + data[list(COUNT)] @ pd.Series(COUNT))
    y = rng.poisson(mean * (rng.gamma(4, 1 / 4, rows) if family == "negbin" else 1))
    if model == "zeroinfl":
        y *= rng.random(rows) > special.expit(-1 + data[list(ZERO)] @ pd.Series(ZERO))
    if family == "gaussian":
        y = np.log(mean) + rng.standard_normal(rows)
    far = y + 10 if family == "gaussian" else np.round(8 * mean + 30)
    return data.assign(y=y), data.assign(y=np.where(rng.permutation(rows) < rows / 20, far, y))


def found(design, fits, seed):
    outcome, true = [], {*COUNT, *(f"inflate_{name}" for name in ZERO)}
    for data in sample(seed, *design):
        model = getattr(rmf, design[0])("y ~ .", data, family=design[1])
        for options in fits:
            fit = model.fit_regularized(*options)
            chosen = set(fit.selected)
            error = fit.params.filter(regex="^x").sub(pd.Series(COUNT), fill_value=0)
            right = chosen >= set(COUNT), chosen >= true - set(COUNT)
            outcome.append([*right, len(chosen - true), error @ error, fit.converged])
    return np.reshape(outcome, (2, len(fits), -1))


def selection(count):
    fits = [("scad", "bic", "ml"), ("scad", "bic", "robust"), ("lasso", "bic", "ml")]
    fits += [("lasso", "bic", "robust")]
    means = np.mean(run(partial(found, ("zeroinfl", "poisson"), fits), count), axis=0)
    lines = [
        [kind, f"`{penalty}`", f"`{method}`", *own]
        for kind, table in zip(("clean", "outliers"), means, strict=True)
        for (penalty, _, method), own in zip(fits, table, strict=True)
    ]
    header = ["sample", "penalty", "method", "all five", "both zero terms", "false terms"]
    publish_table("regularized selection", [*header, "squared error", "converged"], lines)


def designs(count):
    fits, lines = [("scad", "bic", "ml"), ("scad", "bic", "robust")], []
    for design in (
        ("glm", "poisson", 150, 300),
        ("glm", "negbin", 400, 100),
        ("glm", "gaussian", 400, 100),
        ("zeroinfl", "negbin", 800, 100),
    ):
        means = np.mean(run(partial(found, design, fits), count), axis=0).reshape(4, -1)
        title = "`{}`, {}, {} by {}".format(*design)
        lines.append([title, *(f"{own[0]:.2f} ({own[2]:.1f})" for own in means)])
    header = ["design", "ML", "robust", "ML, outliers", "robust, outliers"]
    publish_table("regularized designs", header, lines)


if __name__ == "__main__":
    studies = {"selection": selection, "designs": designs}
    for name in sys.argv[2:] or studies:
        studies[name](int(sys.argv[1]) if sys.argv[1:] else 200)
