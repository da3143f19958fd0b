"""Seeded data for every model and family, drawn without robustmix's own samplers."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import robustmix.formula.api as rmf
from robustmix import datasets

DATA = Path(__file__).parent / "data"
COUNTS = [
    "poisson",
    "negbin",
    "geometric",
    "binomial",
    "genpois",
    "compois",
    "negbin1",
    "betabinomial",
]
FAMILIES = [*COUNTS[:6], "gaussian", "gamma", *COUNTS[6:], "lognormal", "tweedie", "beta"]
WITH_TRIALS = ("binomial", "betabinomial")
MODELS = ["glm", "zeroinfl", "hurdle"]
# Every family once, and every model with a count and with a continuous family.
PAIRS = [
    *[("glm", family) for family in ("poisson", "compois", "gamma")],
    *[("zeroinfl", family) for family in ("negbin", "binomial", "gaussian")],
    *[("hurdle", family) for family in ("geometric", "genpois", "gamma")],
    *[("glm", "tweedie"), ("glm", "betabinomial"), ("zeroinfl", "beta"), ("zeroinfl", "tweedie")],
    *[("hurdle", "negbin1"), ("hurdle", "lognormal"), ("hurdle", "tweedie")],
]
DISPERSION = {"negbin": 0.4, "genpois": 2.0, "compois": 0.6, "gaussian": 0.5, "gamma": 3.0}
DISPERSION |= {"negbin1": 1.5, "betabinomial": 25.0, "lognormal": 0.4, "tweedie": 0.7, "beta": 30.0}
POWER = 1.4
SUPPORT = np.arange(400)


def private_data(name):
    """Read a data set that may not be redistributed, or skip the test."""
    folder = os.environ.get("ROBUSTMIX_CHECK_DATA")
    if not folder:
        pytest.skip("ROBUSTMIX_CHECK_DATA is not set")
    return pd.read_csv(Path(folder) / name)


def reference_data(entry):
    """Return the rows of a reference fit: bundled, made up for the tests, or private."""
    name, made_up = entry["data"], DATA / f"{entry['data']}.csv"
    if not entry["bundled"]:
        return private_data(name)
    data = pd.read_csv(made_up) if made_up.exists() else datasets.load(name)
    return data.query(entry["query"]) if "query" in entry else data


def genpois_pmf(mean, phi):
    t, slope = mean / np.sqrt(phi), 1 - 1 / np.sqrt(phi)
    w = t + slope * SUPPORT
    return np.exp(np.log(t) + (SUPPORT - 1) * np.log(w) - w - special.gammaln(SUPPORT + 1))


def compois_pmf(mean, nu):
    def pmf(log_rate):
        return special.softmax(log_rate * SUPPORT - nu * special.gammaln(SUPPORT + 1))

    return pmf(optimize.brentq(lambda a: pmf(a) @ SUPPORT - mean, -30, 30, xtol=1e-14))


def draw(family, eta, trials, rng, dispersion=None):
    mean = np.exp(eta)
    dispersion = DISPERSION.get(family, 1.0) if dispersion is None else dispersion
    if family in ("beta", "betabinomial"):
        share = rng.beta(*dispersion * special.expit([eta - 1.5, 1.5 - eta]))
        return share if family == "beta" else rng.binomial(trials, share)
    if family == "tweedie":
        claims = rng.poisson(mean ** (2 - POWER) / dispersion / (2 - POWER))
        size = dispersion * (POWER - 1) * mean ** (POWER - 1)
        return rng.gamma(claims * (2 - POWER) / (POWER - 1), size)
    if family == "lognormal":
        return rng.lognormal(eta - dispersion**2 / 2, dispersion)
    if family == "negbin1":
        return rng.negative_binomial(mean / dispersion, 1 / (1 + dispersion))
    if family in ("genpois", "compois"):
        pmf = genpois_pmf if family == "genpois" else compois_pmf
        return np.array(
            [
                np.searchsorted(pmf(*own).cumsum(), rng.random())
                for own in np.broadcast(mean, dispersion)
            ]
        )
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


def grouped(
    model="zeroinfl",
    family="poisson",
    *,
    groups=30,
    size=10,
    sd=0.5,
    slope=0.0,
    other=0.0,
    zero=0.0,
    zero_by="id",
    seed=0,
):
    """Rows whose effects have these deviations: by ``id``, crossed, and in the zero part."""
    rng, n = np.random.default_rng(seed), groups * size
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.random(n), "n": 40})
    data["id"], data["other"] = np.arange(n) // size, rng.integers(12, size=n)
    effects = rng.normal(0, [sd, slope, other, zero], (max(groups, 12), 4)).T
    eta = 1.4 + effects[0, data.id] + (0.4 + effects[1, data.id]) * data.x + effects[2, data.other]
    eta, trials = eta.to_numpy(), data.n.to_numpy()
    y = draw(family, eta, trials, rng)
    while model == "hurdle" and (y == 0).any():
        y[y == 0] = draw(family, eta[y == 0], trials[y == 0], rng)
    structural = rng.random(n) < special.expit(-1.5 + data.z + effects[3, data[zero_by]])
    return data.assign(y=y * (model == "glm" or ~structural))


def build(model="zeroinfl", family="poisson", data=None, **options):
    data = sample(model, family) if data is None else data
    response = "cbind(y, n - y)" if family in WITH_TRIALS else "y"
    formula = f"{response} ~ x + g" + " | z" * (model != "glm")
    return getattr(rmf, model)(formula, data, family=family, **options)


def outlying(family, trials, values):
    """Return responses that are far too high: these values, if the family's support has room."""
    return trials if family in WITH_TRIALS else 1 - 1e-9 if family == "beta" else values


def support(family, trials, *, has_zeros):
    """Return responses, and the widths that make a sum over their densities an expectation."""
    if family in COUNTS:
        y = np.arange(trials[0] + 1 if family in WITH_TRIALS else 400.0)
        return y, np.ones(len(y))
    scale, step = np.linspace(-12, 7, 4000, retstep=True)
    y, slope = (scale, 1.0) if family == "gaussian" else (np.exp(scale), np.exp(scale))
    if family == "beta":
        y, slope = special.expit(scale), special.expit(scale) * special.expit(-scale)
    return np.r_[y, 0], np.r_[step * slope + 0 * y, has_zeros or family == "tweedie"]


def numerical_jacobian(function, at, step=1e-6):
    at = np.asarray(at, dtype=float)
    columns = [(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))]
    return np.stack(columns, axis=-1)
