"""Each kind of model as a `Likelihood` of the parameters that users read."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from robustmix.data.model_data import (
    CORRELATION,
    DISPERSION,
    MEAN,
    MIXING,
    ONES,
    POWER,
    RANDOM,
    SHARED,
)
from robustmix.families.base import Family
from robustmix.families.gaussian import Gaussian
from robustmix.families.links import LINKS, sharp_limit
from robustmix.families.truncated import without_zero
from robustmix.likelihoods.interpolant import Interpolant
from robustmix.likelihoods.likelihood import Component, Likelihood
from robustmix.likelihoods.lmm_mixture import MixedMixture, QuadraticForm
from robustmix.likelihoods.mixed.likelihood import MixedLikelihood
from robustmix.likelihoods.mixed.terms import RandomTerm
from robustmix.likelihoods.nonlinear import Curve
from robustmix.likelihoods.predictors import Block, Predictor

_NO_DESIGNS: Mapping[str, int] = MappingProxyType({})


def single(
    family: Family, link: str, width: int, others: Mapping[str, int] = _NO_DESIGNS
) -> Likelihood:
    """Return a generalized linear model. ``others`` are the widths of any further designs."""
    return _with_masses(family, [_mean(family, link, width)], None, [], others)


def nonlinear(family: Family, curve: Curve) -> Likelihood:
    linear = single(family, family.scale, len(curve.start))
    return replace(linear, predictors=(replace(linear.main, curve=curve), *linear.predictors[1:]))


def with_zeros(
    family: Family,
    link: str,
    width: int,
    zero_link: str,
    zero_width: int,
    others: Mapping[str, int] = _NO_DESIGNS,
    *,
    hurdle: bool,
) -> Likelihood:
    """Return a zero-inflated model, or a hurdle, whose odds are those of a nonzero response."""
    span = slice(width, width + zero_width)
    odds = Predictor((Block(MIXING, span),), MIXING, LINKS["logit"][zero_link])
    predictors = [_mean(family, link, width), odds]
    if hurdle:
        return _with_masses(without_zero(family), predictors, 1, [Component(None)], others)
    return _with_masses(_beside_zeros(family), predictors, None, [Component(None, odds=1)], others)


def _with_masses(
    family: Family,
    predictors: list[Predictor],
    odds: int | None,
    masses: list[Component],
    widths: Mapping[str, int],
) -> Likelihood:
    """Finish a model of one family, with any point mass at one, dispersion and power."""
    if ONES in widths:
        masses = [Component(None, odds=len(predictors), at=1.0), *masses]
        predictors.append(Predictor((_next_block(predictors, ONES, widths[ONES]),), ONES))
    first = len(predictors)
    _add_dispersions(predictors, family, widths, 1)
    keys = (0, *range(first, len(predictors)))
    return Likelihood(tuple(predictors), (Component(family, keys, odds), *masses))


def _beside_zeros(family: Family) -> Family:
    """Return the family as it is beside a point mass at zero, which a density cannot share."""
    return family if family.parent.has_zero_mass else without_zero(family)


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
    """Return a mixture with parameters in the order: own, shared, dispersions, power, log odds."""
    end = k * widths[MEAN]
    shared = [Block(SHARED, slice(end, end + widths[SHARED]))] if SHARED in widths else []
    own = [Block(MEAN, slice(j * widths[MEAN], (j + 1) * widths[MEAN])) for j in range(k)]
    predictors = [replace(_mean(family, link, 0), blocks=(one, *shared)) for one in own]
    scales = 1 if equal_scale else k
    _add_dispersions(predictors, family, widths, scales)
    first_odds = len(predictors)
    for _ in range(k - 1 + zero_inflated):
        predictors.append(Predictor((_next_block(predictors, MIXING, widths[MIXING]),), MIXING))

    components = [
        Component(
            _beside_zeros(family) if zero_inflated else family,
            (j, k + j % scales, k + scales)[: len(family.keys)],
            first_odds + j - 1 if j else None,
        )
        for j in range(k)
    ]
    point_mass = [Component(None, odds=first_odds + k - 1)] * zero_inflated
    return Likelihood(tuple(predictors), (*components, *point_mass))


def _mean(family: Family, link: str, width: int) -> Predictor:
    block, totals = Block(MEAN, slice(0, width)), float(family.discrete)
    return Predictor((block,), MEAN, LINKS[family.scale][link], per_weight=totals)


def _next_block(predictors: list[Predictor], design: str | None, width: int = 1) -> Block:
    first = max(block.span.stop for predictor in predictors for block in predictor.blocks)
    return Block(design, slice(first, first + width))


def _add_dispersions(
    predictors: list[Predictor], family: Family, widths: Mapping[str, int], count: int
) -> None:
    """Append ``count`` dispersions, each a number or a regression of its log; and one power."""
    for _ in range(count if family.dispersion else 0):
        own = positive(_next_block(predictors, None).span.start)
        if DISPERSION in widths:
            # An amount's limits only keep a fit from rounding errors, so `Problem` adds those.
            limit = family.parent.tau_limit(np.ones(1)) if family.discrete else None
            block = _next_block(predictors, DISPERSION, widths[DISPERSION])
            own = Predictor((block,), DISPERSION, limit and sharp_limit(*limit))
        predictors.append(replace(own, per_weight=family.tau_per_weight or 0.0))
    if family.power_range:
        predictors.append(Predictor((_next_block(predictors, None),), POWER))


def with_random_terms(
    plain: Likelihood, terms: Sequence[RandomTerm], points: int = 1
) -> MixedLikelihood:
    """Add the terms' standard deviations and correlations after the other parameters."""
    placed, size = [], plain.size
    for term in terms:
        placed.append(replace(term, first=size))
        size += len(term.entries)
    own = [Predictor((Block(None, slice(j, j + 1)),), RANDOM) for j in range(plain.size, size)]
    return MixedLikelihood((*plain.predictors, *own), plain.components, tuple(placed), points)


def mixed_mixture(k: int, widths: Mapping[str, int], df: float | str, *, ar1: bool) -> MixedMixture:
    """Order the parameters as: coefficients, covariances, sigmas, dfs, rhos, log odds."""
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
    rhos = added(k * ar1, None)
    for key in rhos:  # which may be negative
        predictors[key] = replace(predictors[key], part=CORRELATION, link=None)
    odds = [None, *added(k - 1, MIXING, widths[MIXING])]
    keys = [own for own in (means, sigmas, covariances, (dfs * k)[:k], rhos) if own]
    components = [Component(Gaussian(), tuple(own[j] for own in keys), odds[j]) for j in range(k)]
    return MixedMixture(
        tuple(predictors), tuple(components), df=np.nan if dfs else float(df), ar1=ar1
    )


def positive(position: int) -> Predictor:
    # Users read such a parameter itself, and likelihoods take its log.
    return Predictor(
        (Block(None, slice(position, position + 1)),), DISPERSION, LINKS["log"]["identity"]
    )


def with_widths(likelihood: Likelihood, widths: Mapping[str, int]) -> Likelihood:
    """Return a model of one family with other numbers of columns in its designs, and no smooths."""
    predictors, first = [], 0
    for predictor in likelihood.predictors:
        design = predictor.blocks[0].design
        block = Block(design, slice(first, first + (1 if design is None else widths[design])))
        predictors.append(replace(predictor, blocks=(block,), smooths=()))
        first = block.span.stop
    return Likelihood(tuple(predictors), likelihood.components)
