"""Each kind of model as a `Likelihood` of the parameters that users read."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from robustmix.data.model_data import DISPERSION, MEAN, MIXING, RANDOM, SHARED
from robustmix.families.base import Family
from robustmix.families.gaussian import Gaussian
from robustmix.families.links import LINKS
from robustmix.families.truncated import without_zero
from robustmix.likelihoods.glmm import RandomIntercepts
from robustmix.likelihoods.interpolant import Interpolant
from robustmix.likelihoods.likelihood import Component, Likelihood
from robustmix.likelihoods.lmm_mixture import MixedMixture, QuadraticForm
from robustmix.likelihoods.nonlinear import Curve
from robustmix.likelihoods.predictors import Block, Predictor

DEFAULT_POINTS = {1: 15, 2: 9}  # of quadrature, along each random intercept


def single(family: Family, link: str, width: int) -> Likelihood:
    """Return a generalized linear model."""
    predictors = (_mean(family, link, width), *_dispersion(family, width))
    return Likelihood(predictors, (Component(family, tuple(range(len(predictors)))),))


def nonlinear(family: Family, curve: Curve) -> Likelihood:
    linear = single(family, family.scale, len(curve.start))
    return replace(linear, predictors=(replace(linear.main, curve=curve), *linear.predictors[1:]))


def with_zeros(
    family: Family, link: str, width: int, zero_link: str, zero_width: int, *, hurdle: bool
) -> Likelihood:
    """Return a zero-inflated model, or a hurdle, whose odds are those of a nonzero response."""
    end = width + zero_width
    odds = Predictor((Block(MIXING, slice(width, end)),), MIXING, LINKS["logit"][zero_link])
    predictors = (_mean(family, link, width), odds, *_dispersion(family, end))
    keys = (0, 2) if family.dispersion else (0,)
    if hurdle:
        return Likelihood(predictors, (Component(without_zero(family), keys, 1), Component(None)))
    counts = family if family.discrete else without_zero(family)
    return Likelihood(predictors, (Component(counts, keys), Component(None, odds=1)))


def with_smooth_zeros(family: Family, link: str, width: int, curve: Interpolant) -> Likelihood:
    """Return a zero-inflated model whose log odds are a curve. Its heights come last."""
    plain = with_zeros(family, link, width, "logit", 0, hurdle=False)
    heights = Block(MIXING, slice(plain.size, plain.size + len(curve.grid)))
    mean, _, *dispersion = plain.predictors
    return replace(
        plain, predictors=(mean, Predictor((heights,), MIXING, curve=curve), *dispersion)
    )


def mixture(
    family: Family,
    link: str,
    k: int,
    widths: Mapping[str, int],
    *,
    equal_scale: bool,
    zero_inflated: bool,
) -> Likelihood:
    """Return a mixture with parameters in the order: own, shared, dispersions, log odds."""
    end = 0

    def block(design: str) -> Block:
        nonlocal end
        end += widths[design]
        return Block(design, slice(end - widths[design], end))

    own = [block(MEAN) for _ in range(k)]
    shared = [block(SHARED)] if SHARED in widths else []
    means = [Predictor((one, *shared), MEAN, LINKS[family.scale][link]) for one in own]
    dispersions = [p for j in range(1 if equal_scale else k) for p in _dispersion(family, end + j)]
    end += len(dispersions)
    odds = [Predictor((block(MIXING),), MIXING) for _ in range(k - 1 + zero_inflated)]

    first_odds = k + len(dispersions)
    kind = without_zero(family) if zero_inflated and not family.discrete else family
    components = [
        Component(
            kind,
            (j, k + j % len(dispersions)) if dispersions else (j,),
            first_odds + j - 1 if j else None,
        )
        for j in range(k)
    ]
    point_mass = [Component(None, odds=first_odds + k - 1)] * zero_inflated
    return Likelihood((*means, *dispersions, *odds), (*components, *point_mass))


def _mean(family: Family, link: str, width: int) -> Predictor:
    return Predictor((Block(MEAN, slice(0, width)),), MEAN, LINKS[family.scale][link])


def _dispersion(family: Family, position: int) -> tuple[Predictor, ...]:
    return () if family.dispersion is None else (positive(position),)


def with_random_intercepts(plain: Likelihood, effects: int) -> RandomIntercepts:
    """Give the count part, and then the zero part, a normal intercept for each group."""
    deviations = [positive(plain.size + j) for j in range(effects)]
    points = DEFAULT_POINTS[effects]
    return RandomIntercepts((*plain.predictors, *deviations), plain.components, effects, points)


def mixed_mixture(k: int, widths: Mapping[str, int], df: float | str) -> MixedMixture:
    """Order the parameters as: coefficients, covariances, sigmas, degrees of freedom, log odds."""
    predictors: list[Predictor] = []

    def added(count: int, part: str | None, width: int = 1, curve: Any = None) -> list[int]:
        for _ in range(count):
            first = predictors[-1].blocks[0].span.stop if predictors else 0
            block = Block(part, slice(first, first + width))
            predictors.append(
                positive(first) if part is None else Predictor((block,), part, curve=curve)
            )
        return list(range(len(predictors) - count, len(predictors)))

    form = QuadraticForm(widths[RANDOM])
    means, covariances = added(k, MEAN, widths[MEAN]), added(k, RANDOM, len(form.start), form)
    sigmas, dfs = added(k, None), added({"common": 1, "separate": k}.get(str(df), 0), None)
    odds = [None, *added(k - 1, MIXING, widths[MIXING])]
    components = [
        Component(Gaussian(), (means[j], sigmas[j], covariances[j], *(dfs * k)[j : j + 1]), odds[j])
        for j in range(k)
    ]
    return MixedMixture(tuple(predictors), tuple(components), df=np.nan if dfs else float(df))


def positive(position: int) -> Predictor:
    # Users read such a parameter itself, and likelihoods take its log.
    return Predictor(
        (Block(None, slice(position, position + 1)),), DISPERSION, LINKS["log"]["identity"]
    )
