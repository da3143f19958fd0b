"""Residuals that suit counts and mixtures."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.starts import informative
from robustmix.inference.bootstrap import single_copies, with_weight_one
from robustmix.inference.covariance import Covariance
from robustmix.inference.prediction import plausible_predictors, simulate
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.predictive import Distribution
from robustmix.messages import whole_number
from robustmix.numerics.blocks import stack_blocks, sum_blocks
from robustmix.numerics.linalg import weighted_quantile

_MOST_BINS = 200  # each costs a pass over the rows
_LEAST_EXPECTED = 5.0  # Cochran's rule for a chi-square


def quantile_residuals(
    likelihood: Likelihood, params: Array, rows: ModelData, rng: np.random.Generator
) -> Array:
    """Return normal scores of the responses, spread at random over the jump at each count."""
    shares = rng.uniform(1e-12, 1, len(rows))

    def of_block(block: slice) -> Array:
        part, share = rows[block], shares[block]
        distribution = Distribution.of(likelihood, likelihood.predict(params, part), part)
        less, equal, more = distribution.log_tails(part.y)
        lower = np.logaddexp(less, equal + np.log(share))
        upper = np.logaddexp(more, equal + np.log1p(-share))
        scores = special.ndtri_exp(np.minimum(lower, upper).clip(-1e100, 0))
        return np.where(lower < upper, scores, -scores)

    return stack_blocks(of_block, rows)


def predictive_scores(
    likelihood: Likelihood, draws: Array, covariance: Covariance | None, rows: ModelData
) -> Array:
    """Return signed normal scores whose two-sided p-values are 2 min(P(Y <= y), P(Y >= y)).

    The probabilities are averaged over the error in the estimates: over a posterior's ``draws``, or
    by the ``covariance`` of a single one, as in a prediction interval.
    """

    def of_block(block: slice) -> Array:
        part = rows[block]
        if covariance is None:
            plausible = [likelihood.predict(params, part) for params in draws]
        else:
            plausible = plausible_predictors(likelihood, draws[0], covariance, part)
        tails = [Distribution.of(likelihood, own, part).log_tails(part.y) for own in plausible]
        less, equal, more = np.logaddexp.reduce(tails) - np.log(len(tails))
        lower, upper = np.logaddexp(less, equal), np.logaddexp(more, equal)
        scores = special.ndtri_exp(np.minimum(lower, upper).clip(-1e100, np.log(0.5)))
        return np.where(lower < upper, scores, -scores)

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
        below = [part.weights @ distribution.cdf(np.full(len(part), cut)) for cut in cuts]
        return (np.array(below),)

    cumulative = np.r_[0, sum_blocks(of_block, rows)[0], rows.weights.sum()]
    edges, expected = np.r_[-np.inf, cuts, np.inf], np.diff(cumulative).clip(1e-300, None)
    return Frequencies(edges, expected, expected).recounted(rows.y, rows.weights)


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
    """Cut the range of the bulk of the responses evenly; of amounts, of those that are not zero."""
    rows = rows if likelihood.family.discrete else informative(likelihood, rows)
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


def binned(likelihood: Likelihood, params: Array, rows: ModelData, bins: Any) -> Frequencies:
    """Count in a number of even bins, or between given cuts, or else in `pooled` bins."""
    if bins is None:
        return pooled(likelihood, params, rows)
    if np.ndim(bins) == 0:
        cuts = even_cuts(likelihood, rows, whole_number("bins", bins, 2))
    else:
        cuts = np.unique(np.asarray(bins, dtype=float))
    return frequencies(likelihood, params, rows, cuts[np.isfinite(cuts)])


def simulated_chi_squares(
    likelihood: Likelihood,
    params: Array,
    rows: ModelData,
    table: Frequencies,
    reps: int,
    rng: np.random.Generator,
) -> Array:
    """Return the chi-square residuals of simulated samples, in the bins of ``table``."""
    rows = rows if rows.is_survey else with_weight_one(rows, single_copies(rows))
    draws = (simulate(likelihood, params, rows, rng) for _ in range(whole_number("reps", reps, 2)))
    return np.array([table.recounted(y, rows.weights).chi_square for y in draws])


def lindsay_residuals(likelihood: Likelihood, params: Array, rows: ModelData) -> pd.Series:
    """Return observed over fitted frequency, less one: by count, or else by interval."""
    if has_few_counts(likelihood, rows):
        small, large = np.arange(min(rows.y.max(), _MOST_BINS) + 1), np.unique(rows.y)[-_MOST_BINS:]
        index = pd.Index(np.union1d(small, large).astype(np.int64))
        observed, expected = by_count(likelihood, params, rows, index.to_numpy())
    else:
        table = binned(likelihood, params, rows, 20)
        index = pd.IntervalIndex.from_breaks(table.edges)
        observed, expected = table.observed, table.expected
    return pd.Series(observed / np.maximum(expected, 1e-290) - 1, index, name="lindsay")


def last_shown(rows: ModelData) -> float:
    """Return where an axis of counts ends: at thrice the ninth decile, and not at an outlier."""
    return float(min(rows.y.max(), 3 * weighted_quantile(rows.y, rows.weights, 0.9) + 3))


def rootogram_bars(
    likelihood: Likelihood, params: Array, rows: ModelData
) -> tuple[Array, float, Array, Array]:
    """Return the bars' middles and width, and their observed and expected frequencies."""
    if has_few_counts(likelihood, rows):
        counts = np.arange(last_shown(rows) + 1)
        return counts, 1.0, *by_count(likelihood, params, rows, counts)
    cuts = even_cuts(likelihood, rows, int(np.clip(np.sqrt(len(rows)), 8, 25)))
    table = frequencies(likelihood, params, rows, cuts)
    width = float(np.diff(cuts).mean()) if len(cuts) > 1 else 1.0
    return np.append(cuts, cuts[-1] + width) - width / 2, width, table.observed, table.expected
