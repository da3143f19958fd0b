"""The designs of the robustness study: a clean sample, and a way to spoil it.

Unless a design says otherwise there are 300 rows and two standard normal covariates, the linear
predictor is 1.5 + 0.5 x1 - 0.3 x2, and a model for zeros has 30% of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

import robustmix.formula.api as rmf

TRIALS = 20


def normal(rng, n, width):
    return rng.normal(size=(n, width))


def correlated(rho):
    def covariates(rng, n, width):
        return np.sqrt(rho) * rng.normal(size=(n, 1)) + np.sqrt(1 - rho) * normal(rng, n, width)

    return covariates


def first_is(draw):
    return lambda rng, n, width: np.c_[draw(rng, n), normal(rng, n, width - 1)]


def second_is_dummy(share):
    return lambda rng, n, width: np.c_[rng.normal(size=n), np.arange(n) < share * n]


@dataclass(frozen=True)
class Design:
    """``spoil(x, y, eta, rng)`` changes the covariates or the responses in place."""

    name: str
    family: str
    spoil: Callable | None = None
    model: str = "glm"
    n: int = 300
    beta: tuple = (1.5, 0.5, -0.3)
    covariates: Callable = normal
    alpha: float = 0.5
    terms: str | None = None  # if not simply the covariates; the further coefficients are zero
    options: dict = field(default_factory=dict)
    drawn_from: str | None = None  # if not the family that is fitted

    @property
    def label(self):
        family = "logit" if self.family == "bernoulli" else self.family
        return family if self.model == "glm" else f"{self.model} {family}"

    def samples(self, seed):
        """Return the clean model and the spoiled one."""
        rng = np.random.default_rng([sum(f"{self.name} {self.label}".encode()), seed])
        x = self.covariates(rng, self.n, len(self.beta) - 1) * 1.0
        eta = self.beta[0] + x @ self.beta[1:]
        if self.model == "mixture":
            eta += self.gap * (rng.random(self.n) < self.options.get("share", 0.4))
        y = self._draw(eta, rng) * 1.0
        while self.model == "hurdle" and not y.all():
            y[y == 0] = self._draw(eta[y == 0], rng)
        if self.model in ("zeroinfl", "hurdle"):
            y *= rng.random(self.n) > 0.3
        clean = self._model(x, y)
        if self.spoil is None:
            return clean, clean
        x, y = x.copy(), y.copy()
        self.spoil(x, y, eta, rng)
        return clean, self._model(x, y)

    @property
    def gap(self):
        """The distance between the intercepts of a mixture's two components."""
        return 6.0 if self.family == "gaussian" else 1.5

    def truth(self, names):
        """Return the true coefficients of the means, by name."""
        own = [name for name in names if not name.startswith(("inflate", "nonzero", "mix"))]
        own = [name for name in own if not name.endswith(("alpha", "sigma", "shape", "phi", "nu"))]
        if self.model == "mixture":
            return pd.Series([*self.beta, self.beta[0] + self.gap, *self.beta[1:]], own)
        return pd.Series(np.r_[self.beta, np.zeros(len(own) - len(self.beta))], own)

    def _draw(self, eta, rng):
        family = self.drawn_from or self.family
        if family == "gaussian":
            return eta + rng.normal(size=len(eta))
        if family in ("bernoulli", "binomial"):
            return rng.binomial(1 if family == "bernoulli" else TRIALS, expit(eta))
        if family == "gamma":
            return rng.gamma(4, np.exp(eta) / 4)
        frailty = rng.gamma(1 / self.alpha, self.alpha, len(eta)) if family == "negbin" else 1
        return rng.poisson(np.exp(eta) * frailty)

    def _model(self, x, y):
        names = [f"x{j + 1}" for j in range(x.shape[1])]
        data = pd.DataFrame(x, columns=names).assign(y=y)
        response = f"cbind(y, {TRIALS} - y)" if self.family == "binomial" else "y"
        formula = f"{response} ~ {self.terms or ' + '.join(names)}"
        formula += " | 1" * (self.model in ("zeroinfl", "hurdle"))
        family = "binomial" if self.family == "bernoulli" else self.family
        return getattr(rmf, self.model)(formula, data, family=family)


def moved(share, *place, noise=0.1):
    """Move the first covariates of the last rows, and leave their responses."""

    def spoil(x, y, eta, rng):
        count = round(share * len(y))
        x[-count:, : len(place)] = place + noise * rng.normal(size=(count, len(place)))

    return spoil


def raised(share, by):
    def spoil(x, y, eta, rng):
        y[: round(share * len(y))] += by

    return spoil


def reading(share, value):
    def spoil(x, y, eta, rng):
        y[: round(share * len(y))] = value

    return spoil


def at_end(share, value, column=0, side=1):
    def spoil(x, y, eta, rng):
        y[np.argsort(side * x[:, column])[-round(share * len(y)) :]] = value

    return spoil


def flipped(share):
    def spoil(x, y, eta, rng):
        rows = rng.choice(np.argsort(np.abs(eta))[-len(y) // 4 :], round(share * len(y)), False)
        y[rows] = 1 - y[rows]

    return spoil


def miscoded_dummy(x, y, eta, rng):
    x[-6:, 1] = 9


def scattered_slips(x, y, eta, rng):
    """Multiply one covariate by ten in each of 5% of the rows."""
    rows = np.arange(len(y) // 20)
    x[rows, rng.integers(x.shape[1], size=len(rows))] *= 10


def scattered_widely(x, y, eta, rng):
    x[: len(y) // 10] = rng.normal(0, 5, (len(y) // 10, x.shape[1]))


def nearly_squared(rng, n, width):
    x = rng.normal(size=n)
    return np.c_[x, x**2 + 0.3 * rng.normal(size=n)]


def discrete(rng, n, width):
    return np.c_[rng.poisson(0.3, n), rng.integers(1, 6, n), rng.random(n) < 0.1]


def skewed_together(rng, n, width):
    return np.exp(correlated(0.7)(rng, n, width))


lognormal = first_is(lambda rng, n: rng.lognormal(0, 1.5, n))
distant_group = first_is(lambda rng, n: rng.normal(size=n) + 8 * (np.arange(n) < 0.08 * n))
mostly_zero = first_is(lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.2))
STEEP, CLOSE = (0, 2, -1.5), {"covariates": correlated(0.9)}
SIX = (1, 0.4, -0.3, 0.2, 0, 0, 0.1)

SPOILED = [
    Design("2% at (2, -2), correlation 0.9", "poisson", moved(0.02, 2, -2), **CLOSE),
    Design("5% at (2, -2), correlation 0.9", "poisson", moved(0.05, 2, -2), **CLOSE),
    Design("5% at (2, -2), correlation 0.9", "poisson", moved(0.05, 2, -2), "zeroinfl", **CLOSE),
    Design("5% at (2, -2), correlation 0.9", "gaussian", moved(0.05, 2, -2), **CLOSE),
    Design("5% at (2, -2), correlation 0.9", "bernoulli", moved(0.05, 2, -2), **CLOSE),
    Design("12% of x1 at 10", "gaussian", moved(0.12, 10)),
    Design("12% of x1 at 10", "poisson", moved(0.12, 10)),
    Design(
        "six zeros of a rare dummy coded 9",
        "poisson",
        miscoded_dummy,
        beta=(1.5, 0.5, 0.5),
        covariates=second_is_dummy(0.05),
    ),
    Design("10% of y raised by 30", "negbin", raised(0.1, 30)),
    Design("20% of y raised by 60", "negbin", raised(0.2, 60)),
    Design("10% of y raised by 60", "negbin", raised(0.1, 60), "zeroinfl"),
    Design("the 10% with the largest x1 read -2", "gaussian", at_end(0.1, -2)),
    Design("the 10% with the largest x1 read 2", "poisson", at_end(0.1, 2)),
    Design("5% of the labels flipped, among the surest", "bernoulli", flipped(0.05), beta=STEEP),
    Design("10% of y read 50", "gaussian", reading(0.1, 50)),
    Design("30% of y read 50", "gaussian", reading(0.3, 50)),
    Design(
        "8 of a level's 20 rows read 50",
        "poisson",
        reading(0.04, 50),
        "zeroinfl",
        200,
        (1.5, 0.5, 0.5),
        second_is_dummy(0.1),
    ),
    Design(
        "none, but the counts are negbin",
        "poisson",
        n=3000,
        beta=(-0.5, 0.5, -0.3),
        alpha=1,
        drawn_from="negbin",
    ),
]
VARIED = [
    Design(
        "5% at (2, -2), correlation 0.9", "bernoulli", moved(0.05, 2, -2), beta=(0, 1, -1), **CLOSE
    ),
    Design("5% at (2, -2), correlation 0.9", "poisson", moved(0.05, 2, -2), "mixture", **CLOSE),
    Design(
        "10% at (-1.5, 1.5), correlation 0.8",
        "gamma",
        moved(0.1, -1.5, 1.5),
        covariates=correlated(0.8),
    ),
    Design(
        "5% at (2, -2, 2), six covariates, 1,000 rows",
        "negbin",
        moved(0.05, 2, -2, 2),
        "hurdle",
        1000,
        SIX,
        correlated(0.6),
    ),
    Design("12% of x1 at 10", "poisson", moved(0.12, 10), "hurdle"),
    Design("12% of x1 at 10", "gaussian", moved(0.12, 10), "mixture"),
    Design("20% of x1 around -6", "negbin", moved(0.2, -6, noise=1), "zeroinfl", 500),
    Design("10% of x1 at 5, 80 rows", "binomial", moved(0.1, 5), n=80, beta=(-0.5, 0.5, -0.3)),
    Design(
        "3% of x1 at 99, with a weak effect",
        "gaussian",
        moved(0.03, 99, noise=0),
        beta=(1, 0.1, 0.5),
    ),
    Design(
        "8% of x1 at 8, 30 covariates, 600 rows",
        "gaussian",
        moved(0.08, 8),
        n=600,
        beta=(1, 0.5, *[0.1] * 29),
    ),
    Design("slips of the decimal point, six covariates", "poisson", scattered_slips, beta=SIX),
    Design(
        "5% of y raised by 40, a lognormal x1",
        "gaussian",
        raised(0.05, 40),
        beta=(1, 0.1, 0.5),
        covariates=lognormal,
    ),
    Design("15% of y raised by 40", "negbin", raised(0.15, 40), "hurdle", 500),
    Design("15% of y raised by 30", "gamma", raised(0.15, 30)),
    Design("15% of y raised by 5", "gaussian", raised(0.15, 5)),
    Design("the 20% with the largest x1 read -2", "gaussian", at_end(0.2, -2)),
    Design("the 10% with the smallest x1 read 15", "poisson", at_end(0.1, 15, side=-1), "zeroinfl"),
    Design("the 10% with the largest x2 read 30", "negbin", at_end(0.1, 30, column=1), n=500),
    Design(
        "the 8% with the largest x1 read 3", "binomial", at_end(0.08, 3), beta=(-0.5, 0.5, -0.3)
    ),
    Design(
        "3% of the labels flipped, 1,000 rows",
        "bernoulli",
        flipped(0.03),
        n=1000,
        beta=(0.5, 1.5, -1.5, 1),
    ),
    Design(
        "10% of the rows' covariates drawn with an SD of 5",
        "gaussian",
        scattered_widely,
        beta=SIX[:4],
    ),
]
CLEAN = [
    *(Design("normal", family) for family in ("gaussian", "poisson", "negbin", "gamma")),
    Design("normal", "bernoulli", beta=STEEP),
    Design("normal", "negbin", model="zeroinfl"),
    Design("normal", "poisson", model="hurdle"),
    Design("normal", "poisson", model="mixture"),
    Design("a component of 10%", "gaussian", model="mixture", options={"share": 0.1}),
    Design("40 rows", "gaussian", n=40),
    Design("60 rows", "negbin", n=60),
    Design("100 rows", "bernoulli", n=100, beta=(0, 1, -1)),
    Design("low means", "poisson", beta=(-1.5, 0.5, -0.3)),
    Design("correlation 0.9", "poisson", model="zeroinfl", **CLOSE),
    Design("correlation 0.99", "gaussian", covariates=correlated(0.99)),
    Design("lognormal x1", "gaussian", beta=(1, 0.1, 0.5), covariates=lognormal),
    Design("lognormal x1, with no effect", "poisson", beta=(1, 0, 0.5), covariates=lognormal),
    Design("a distant group of 8%", "gaussian", covariates=distant_group),
    Design("a distant group of 8%", "poisson", covariates=distant_group),
    Design(
        "three correlated lognormals", "negbin", beta=(1, 0.1, -0.1, 0), covariates=skewed_together
    ),
    Design("x2 nearly x1 squared", "gaussian", covariates=nearly_squared),
    Design("discrete", "poisson", beta=(1, 0.3, 0.1, 0.5), covariates=discrete),
    Design("x1 mostly zero", "gamma", covariates=mostly_zero),
    Design("a cubic and an interaction", "gaussian", terms="x1 + x2 + x1:x2 + I(x1**2) + I(x1**3)"),
    Design("40 covariates, 200 rows", "gaussian", n=200, beta=(0, *[0.2] * 40)),
    Design("20 covariates", "poisson", beta=(1, *[0.1] * 20)),
]
