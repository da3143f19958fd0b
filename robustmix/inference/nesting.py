"""Whether one model is a special case of another, and whether that case is on a boundary."""

from dataclasses import dataclass

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import DISPERSION, MEAN, MIXING, ONES, RANDOM, ModelData
from robustmix.likelihoods.correlation import Autoregressive
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.lmm_mixture import DF, MixedMixture
from robustmix.likelihoods.mixed.likelihood import MixedLikelihood
from robustmix.likelihoods.mixed.terms import RandomTerm
from robustmix.numerics.design import Design, side_by_side
from robustmix.numerics.linalg import is_in_span, orthonormaliser
from robustmix.numerics.multifrontal import is_nested


@dataclass(frozen=True)
class Nesting:
    """``boundaries`` counts the parameters that the null puts at an end of their range.

    It is ``irregular`` if the null leaves parameters unidentified, as an absent component does.
    """

    df: int
    boundaries: int
    irregular: bool


def nesting(
    small: Likelihood, small_rows: ModelData, large: Likelihood, large_rows: ModelData
) -> Nesting | None:
    """Return how the small model is nested in the large one, or None if it is not."""
    if isinstance(small, MixedMixture) and isinstance(large, MixedMixture):
        return _of_mixed_mixtures(small, small_rows, large, large_rows)
    if isinstance(small, MixedMixture) or isinstance(large, MixedMixture):
        return None
    at_limit = large.family.parent.nests(small.family.parent)
    added = len(large.families) - len(small.families)
    effects = [sum(term.width for term in _terms(one)) for one in (small, large)]
    added_zeros = large.has_point_mass - small.has_point_mass
    has_odds = any(predictor.part == MIXING for predictor in small.predictors)
    if (
        at_limit is None
        or (1.0 in small.masses) != (1.0 in large.masses)
        or (1.0 in small.masses and not spans(small, small_rows, large, large_rows, ONES))
        or not all(_has_term(term, small_rows, large, large_rows) for term in _terms(small))
        or not _spans_dispersion(small_rows, large_rows)
        or min(added, added_zeros, effects[1] - effects[0], large.size - small.size - 1) < 0
        or small.family.is_truncated != large.family.is_truncated
        or small.has_separate_dispersions > large.has_separate_dispersions
        or not spans(small, small_rows, large, large_rows, MEAN)
        or (has_odds and not spans(small, small_rows, large, large_rows, MIXING))
        or (
            len(small.families) > 1
            and not _inside(small_rows.design(MEAN), large_rows.design(MEAN))
        )
    ):
        return None
    dispersions = sum(predictor.is_dispersion for predictor in large.predictors)
    irregular = added > 0 or (added_zeros > 0 and large_rows.design(MIXING).shape[1] > 1)
    if at_limit and DISPERSION in large_rows.designs:  # where any slopes of it mean nothing
        irregular |= large_rows.design(DISPERSION).shape[1] > 1
    boundaries = added_zeros + effects[1] - effects[0] + dispersions * bool(at_limit)
    return Nesting(large.size - small.size, boundaries, irregular)


def _of_mixed_mixtures(
    small: MixedMixture, small_rows: ModelData, large: MixedMixture, large_rows: ModelData
) -> Nesting | None:
    k, added = len(large.components), len(large.components) - len(small.components)
    dfs = [len({one.key(c, DF) for c in one.components} - {None}) for one in (small, large)]
    series = [Autoregressive(rows, 1.0) for rows in (small_rows, large_rows)]
    if (
        min(added, large.ar1 - small.ar1, dfs[1] - dfs[0], large.size - small.size - 1) < 0
        or not (dfs[1] or small.df == large.df)
        or not np.array_equal(small_rows.groups, large_rows.groups)  # type: ignore[arg-type]
        or not spans(small, small_rows, large, large_rows, MEAN)
        or not _inside(small_rows.design(RANDOM), large_rows.design(RANDOM))
        or (len(small.components) > 1 and not spans(small, small_rows, large, large_rows, MIXING))
        or (small.ar1 and not series[0].is_like(series[1]))
    ):
        return None
    boundaries = k * (large.q - small.q) + dfs[1] * bool(np.isinf(small.df))
    boundaries += k * (large.ar1 > small.ar1 and not series[1].is_signed)
    return Nesting(large.size - small.size, boundaries, added > 0)


def spans(
    small: Likelihood, small_rows: ModelData, large: Likelihood, large_rows: ModelData, part: str
) -> bool:
    """Say whether the large model's predictor for this ``part`` can equal any of the small's."""
    predictors = [next(p for p in one.predictors if p.part == part) for one in (small, large)]
    inner, outer = (
        side_by_side([rows.design(block.design) for block in predictor.blocks])
        for predictor, rows in zip(predictors, (small_rows, large_rows), strict=True)
    )
    if predictors[0].link is not predictors[1].link and np.ptp(_combination(inner)) > 0:
        return False
    shift = small_rows.offsets.get(part, 0.0) - large_rows.offsets.get(part, 0.0)
    return _inside(inner, outer) and is_in_span(outer, shift + np.zeros(len(inner)))


def _terms(likelihood: Likelihood) -> tuple[RandomTerm, ...]:
    return likelihood.terms if isinstance(likelihood, MixedLikelihood) else ()


def _has_term(term: RandomTerm, rows: ModelData, large: Likelihood, large_rows: ModelData) -> bool:
    """Say whether one of the large model's random terms can equal this one."""
    codes = term.codes(rows)
    return any(
        other.key == term.key
        and is_nested(codes, other.codes(large_rows))
        and is_nested(other.codes(large_rows), codes)
        and _inside(term.matrix(rows), other.matrix(large_rows))
        for other in _terms(large)
    )


def _spans_dispersion(small: ModelData, large: ModelData) -> bool:
    """Do `spans` for the dispersion, which without a formula is a constant."""
    inner, outer = (
        rows.design(DISPERSION if DISPERSION in rows.designs else None) for rows in (small, large)
    )
    shift = small.offsets.get(DISPERSION, 0.0) - large.offsets.get(DISPERSION, 0.0)
    return _inside(inner, outer) and is_in_span(outer, shift + np.zeros(len(inner)))


def _inside(inner: Design, outer: Design) -> bool:
    return is_in_span(outer, _combination(inner))


def _combination(design: Design) -> Array:
    """Return a random mix of the columns, which lies in a space only if they all do."""
    transform = orthonormaliser(design, np.ones(len(design)))
    return design @ (transform @ np.random.default_rng(0).uniform(1, 2, design.shape[1]))
