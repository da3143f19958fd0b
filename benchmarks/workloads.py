"""The data of the speed benchmark."""

import io
import subprocess

import numpy as np
import pandas as pd
from scipy.special import expit

COUNT_TERMS = " + ".join(f"x{j}" for j in range(9))
TWO_PARTS = f"y ~ {COUNT_TERMS} | x0 + x1 + x2"
ONE_PART = f"y ~ {COUNT_TERMS}"
THREE_FACTORS = "y ~ x0 + x1 + x2 + f0 + f1 + f2"
ONE_FACTOR = "y ~ x0 + x1 + x2 + f0"
MIXTURE = "y ~ x0 + x1"
CROSSED = "y ~ x0 + x1 + (1 | f0) + (1 | f1)"
FOUR_SMOOTHS = "y ~ s(x0) + s(x1) + s(x2) + s(x3)"
RATINGS = "y ~ x0 + (1 | f0) + (1 | f1) + (1 | f2)"


def counts(rows, *, alpha=0.0, inflated=True, level=0.7, seed=0):
    """Nine normal covariates, three of which also make structural zeros."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(9, rows)).T
    mean = np.exp(level + x @ np.linspace(-0.2, 0.2, 9))
    if alpha:
        mean *= rng.gamma(1 / alpha, alpha, rows)
    structural = rng.random(rows) < expit(-0.7 + x[:, :3] @ [0.5, -0.3, 0.2])
    data = pd.DataFrame(x, copy=False).add_prefix("x")
    return data.assign(y=rng.poisson(mean) * ~(structural & inflated))


def uneven_counts(rows):
    """Zero-inflated negative binomial counts, whose dispersion depends on x0 and x1."""
    data = counts(rows)
    rng, x = np.random.default_rng(1), data.drop(columns="y").to_numpy()
    alpha, mean = np.exp(-0.7 + x[:, :2] @ [0.4, -0.3]), np.exp(0.7 + x @ np.linspace(-0.2, 0.2, 9))
    structural = rng.random(rows) < expit(-0.7 + x[:, :3] @ [0.5, -0.3, 0.2])
    return data.assign(y=rng.poisson(mean * rng.gamma(1 / alpha, alpha)) * ~structural)


def claims(rows):
    """Tweedie amounts with a power of 1.5 and phi = 2, a quarter of them zero."""
    data = counts(rows)
    rng, x = np.random.default_rng(1), data.drop(columns="y").to_numpy()
    root = np.exp((0.7 + x @ np.linspace(-0.2, 0.2, 9)) / 2)  # of the mean
    return data.assign(y=rng.gamma(rng.poisson(root), root))


def factors(rows, levels, *, inflated=False):
    """Three normal covariates, and a factor of each size: f0, f1 and so on, as level numbers."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(3, rows)).T).add_prefix("x")
    eta = data.to_numpy() @ [0.3, -0.2, 0.1] - 0.5
    for j, count in enumerate(levels):
        data[f"f{j}"] = rng.integers(count, size=rows)
        eta += rng.normal(0, 0.3, count)[data[f"f{j}"]]
    structural = rng.random(rows) < expit(-1 + 0.5 * data.x0)
    return data.assign(y=rng.poisson(np.exp(eta)) * ~(structural & inflated))


def with_categories(data):
    return data.astype({name: int for name in data if name[0] == "f"}).astype(
        {name: "category" for name in data if name[0] == "f"}
    )


def three_components(rows, family):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 2))])
    coefficients = np.array([[0.5, 0.3, -0.2], [1.8, -0.3, 0.2], [3.0, 0.1, 0.3]])
    eta = (x * coefficients[rng.choice(3, rows, p=[0.3, 0.4, 0.3])]).sum(axis=1)
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.4)
    return pd.DataFrame({"x0": x[:, 1], "x1": x[:, 2], "y": y})


def repeated_counts(groups, size=10):
    """Zero-inflated Poisson counts with a normal intercept for each group."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(groups * size, 2))).add_prefix("x")
    data["group"] = np.repeat(np.arange(groups), size)
    eta = 0.8 + 0.3 * data.x0 - 0.2 * data.x1 + rng.normal(0, 0.5, groups)[data.group]
    structural = rng.random(len(data)) < expit(-0.8 + 0.5 * data.x0)
    return data.assign(y=rng.poisson(np.exp(eta)) * ~structural)


def crossed_counts(rows, levels, *, inflated=False):
    """Poisson counts with two covariates, and normal intercepts for two crossed groupings."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 2))).add_prefix("x")
    eta = 0.5 + 0.3 * data.x0 - 0.2 * data.x1
    for name, count, deviation in zip(("f0", "f1"), levels, (0.5, 0.3), strict=True):
        data[name] = rng.integers(count, size=rows)
        eta += rng.normal(0, deviation, count)[data[name]]
    return data.assign(y=rng.poisson(np.exp(eta)) * ~(inflated & (rng.random(rows) < expit(-1))))


def additive_counts(rows):
    """Negative binomial counts on Gu & Wahba's three curves, and a covariate of no effect."""
    from smooths import sample

    return sample("Gu & Wahba", "negbin", 0, rows)[["x0", "x1", "x2", "x3", "y"]]


def wide_counts(rows, columns):
    """Poisson counts on five of many correlated covariates."""
    from regularized import sample

    return sample(0, "glm", "poisson", rows, columns)[0]


def ratings():
    """lme4's InstEval, from R: ratings by service, student, lecturer and department."""
    code = "write.csv(data.matrix(lme4::InstEval), row.names = FALSE)"
    text = subprocess.run(
        ["Rscript", "-e", code], capture_output=True, text=True, check=True
    ).stdout
    names = {"y": "y", "service": "x0", "s": "f0", "d": "f1", "dept": "f2"}
    return pd.read_csv(io.StringIO(text))[list(names)].rename(columns=names)
