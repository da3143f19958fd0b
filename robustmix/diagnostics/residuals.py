"""Residuals that suit counts and mixtures."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.predictive import Distribution
from robustmix.numerics.blocks import stack_blocks, sum_blocks
from robustmix.numerics.linalg import weighted_quantile

_MOST_BINS = 200
_LEAST_EXPECTED = 5.0


def quantile_residuals(
    likelihood: Likelihood, params: Array, rows: ModelData, rng: np.random.Generator
) -> Array:
    """Return normal scores of the responses, spread at random over the jump at each count."""
    shares = rng.uniform(1e-12, 1, len(rows))

    def of_block(block: slice) -> Array:
        part, share = rows[block], shares[block]
        distribution = Distribution.of(likelihood, likelihood.predict(params, part), part)
        y, structural = part.y, np.log(distribution.structural.value)
        below, on, above = (
            [np.where(side, structural, -np.inf)] for side in (y > 0, y == 0, y < 0)
        )
        for component in distribution.components:
            prior = np.log(component.prior.value)
            below.append(prior + component.family.log_tail(y, component.at, upper=False))
            above.append(prior + component.family.log_tail(y, component.at, upper=True))
            if component.family.discrete:
                on.append(prior + component.family.log_density(y, component.at).value)
        less, equal, more = (np.logaddexp.reduce(terms) for terms in (below, on, above))
        lower, upper = (
            np.logaddexp(less, equal + np.log(share)),
            np.logaddexp(more, equal + np.log1p(-share)),
        )
        return special.ndtri_exp(np.minimum(lower, upper).clip(-1e100, 0)) * np.where(
            lower < upper, 1, -1
        )

    return stack_blocks(of_block, rows)


@dataclass(frozen=True)
class Frequencies:
    """Observed and expected rows in bins, each from one edge (excluded) to the next."""

    edges: Array
    observed: Array
    expected: Array

    @property
    def chi_square(self) -> Array:
        return (self.observed - self.expected) ** 2 / self.expected

    def recounted(self, y: Array, weights: Array) -> "Frequencies":
        bins = np.searchsorted(self.edges, y) - 1
        return Frequencies(
            self.edges, np.bincount(bins, weights, len(self.expected)), self.expected
        )


def frequencies(likelihood: Likelihood, params: Array, rows: ModelData, cuts: Array) -> Frequencies:
    """Count in the bins that ``cuts`` separate. The first and the last are open."""

    def of_block(block: slice) -> tuple[Array]:
        part = rows[block]
        distribution = Distribution.of(likelihood, likelihood.predict(params, part), part)
        return (
            np.array([part.weights @ distribution.cdf(np.full(len(part), cut)) for cut in cuts]),
        )

    expected = np.diff(np.r_[0, sum_blocks(of_block, rows)[0], rows.weights.sum()]).clip(
        1e-300, None
    )
    return Frequencies(np.r_[-np.inf, cuts, np.inf], expected, expected).recounted(
        rows.y, rows.weights
    )


def by_count(
    likelihood: Likelihood, params: Array, rows: ModelData, counts: Array
) -> tuple[Array, Array]:
    """Return the observed and expected rows at single counts, accurately however few."""

    def of_block(block: slice) -> tuple[Array, Array]:
        part = rows[block]
        distribution = Distribution.of(likelihood, likelihood.predict(params, part), part)
        expected = [part.weights @ distribution.probability(float(count)).value for count in counts]
        return np.array([part.weights @ (part.y == count) for count in counts]), np.array(expected)

    observed, expected = sum_blocks(of_block, rows)
    return observed, expected


def has_few_counts(likelihood: Likelihood, rows: ModelData) -> bool:
    return likelihood.family.discrete and weighted_quantile(rows.y, rows.weights, 0.9) < _MOST_BINS


def even_cuts(likelihood: Likelihood, rows: ModelData, bins: int) -> Array:
    """Cut the range of the bulk of the responses evenly."""
    low, high = (weighted_quantile(rows.y, rows.weights, level) for level in (0.1, 0.9))
    inside = rows.y[(rows.y >= 2 * low - high) & (rows.y <= 2 * high - low)]
    cuts = np.linspace(inside.min(), inside.max(), bins + 1)[1:-1]
    return np.unique(np.floor(cuts) if likelihood.family.discrete else cuts)


def pooled(likelihood: Likelihood, params: Array, rows: ModelData) -> Frequencies:
    """Return the finest bins that each expect five rows, as a chi-square needs."""
    cuts = even_cuts(likelihood, rows, 30)
    if has_few_counts(likelihood, rows):
        cuts = np.arange(min(rows.y.max(), _MOST_BINS))
    below, kept, last = np.cumsum(frequencies(likelihood, params, rows, cuts).expected), [], 0.0
    for cut, total in zip(cuts, below, strict=False):
        if total - last >= _LEAST_EXPECTED and below[-1] - total >= _LEAST_EXPECTED:
            kept.append(cut)
            last = total
    return frequencies(likelihood, params, rows, np.array(kept))
