"""Each kind of model as a `Likelihood` of the parameters that users read."""

from collections.abc import Mapping
from dataclasses import replace

from robustmix.families.base import Family
from robustmix.families.links import LINKS
from robustmix.families.truncated import without_zero
from robustmix.likelihoods.curve import Curve
from robustmix.likelihoods.interpolant import Interpolant
from robustmix.likelihoods.likelihood import Block, Component, Likelihood, Predictor
from robustmix.likelihoods.rows import MAIN, MIXING, SHARED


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

    own = [block(MAIN) for _ in range(k)]
    shared = [block(SHARED)] if SHARED in widths else []
    means = [Predictor((one, *shared), MAIN, LINKS[family.scale][link]) for one in own]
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
    return Predictor((Block(MAIN, slice(0, width)),), MAIN, LINKS[family.scale][link])


def _dispersion(family: Family, position: int) -> tuple[Predictor, ...]:
    if family.dispersion is None:
        return ()
    # Users read the dispersion itself, and families take its log.
    block = Block(None, slice(position, position + 1))
    return (Predictor((block,), MAIN, LINKS["log"]["identity"]),)
