"""Seeded data for every model and family, drawn without robustmix's own samplers."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import robustmix.formula.api as rmf

DATA = Path(__file__).parent / "data"
COUNTS = ["poisson", "negbin", "geometric", "binomial", "genpois", "compois"]
FAMILIES = [*COUNTS, "gaussian", "gamma"]
MODELS = ["glm", "zeroinfl", "hurdle"]
# Every family once, and every model with a count and with a continuous family.
PAIRS = [
    *[("glm", family) for family in ("poisson", "compois", "gamma")],
    *[("zeroinfl", family) for family in ("negbin", "binomial", "gaussian")],
    *[("hurdle", family) for family in ("geometric", "genpois", "gamma")],
]
DISPERSION = {"negbin": 0.4, "genpois": 2.0, "compois": 0.6, "gaussian": 0.5, "gamma": 3.0}
SUPPORT = np.arange(400)


def private_data(name):
    """Read a data set that may not be redistributed, or skip the test."""
    folder = os.environ.get("ROBUSTMIX_CHECK_DATA")
    if not folder:
        pytest.skip("ROBUSTMIX_CHECK_DATA is not set")
    return pd.read_csv(Path(folder) / name)


def genpois_pmf(mean, phi):
    t, slope = mean / np.sqrt(phi), 1 - 1 / np.sqrt(phi)
    w = t + slope * SUPPORT
    return np.exp(np.log(t) + (SUPPORT - 1) * np.log(w) - w - special.gammaln(SUPPORT + 1))


def compois_pmf(mean, nu):
    def pmf(log_rate):
        return special.softmax(log_rate * SUPPORT - nu * special.gammaln(SUPPORT + 1))

    return pmf(optimize.brentq(lambda a: pmf(a) @ SUPPORT - mean, -30, 30, xtol=1e-14))


def draw(family, eta, trials, rng):
    mean, dispersion = np.exp(eta), DISPERSION.get(family, 1.0)
    if family in ("genpois", "compois"):
        pmf = genpois_pmf if family == "genpois" else compois_pmf
        return np.array([np.searchsorted(pmf(m, dispersion).cumsum(), rng.random()) for m in mean])
    if family in ("negbin", "geometric"):
        return rng.negative_binomial(1 / dispersion, 1 / (1 + dispersion * mean))
    if family == "binomial":
        return rng.binomial(trials, special.expit(eta - 1.5))
    if family == "gaussian":
        return rng.normal(eta, dispersion)
    return rng.gamma(dispersion, mean / dispersion) if family == "gamma" else rng.poisson(mean)


def sample(model="zeroinfl", family="poisson", n=300, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"x": rng.normal(size=n), "z": rng.random(n), "g": rng.choice(list("abc"), n)}
    )
    data["n"] = rng.integers(20, 25, n)
    eta = (1.4 + 0.4 * data.x + 0.3 * (data.g == "b")).to_numpy()
    y = draw(family, eta, data.n.to_numpy(), rng)
    while model == "hurdle" and (y == 0).any():
        y[y == 0] = draw(family, eta[y == 0], data.n.to_numpy()[y == 0], rng)
    data["y"] = y * (model == "glm" or rng.random(n) > special.expit(-1 + data.z))
    return data


def build(model="zeroinfl", family="poisson", data=None, **options):
    data = sample(model, family) if data is None else data
    response = "cbind(y, n - y)" if family == "binomial" else "y"
    formula = f"{response} ~ x + g" + " | z" * (model != "glm")
    return getattr(rmf, model)(formula, data, family=family, **options)


def numerical_jacobian(function, at, step=1e-6):
    at = np.asarray(at, dtype=float)
    columns = [(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))]
    return np.stack(columns, axis=-1)
