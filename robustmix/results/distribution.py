"""The fitted distribution of each row, with the methods of a frozen SciPy distribution."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.families.quasi import Quasi
from robustmix.formula.new_data import NewRows
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.predictive import Distribution, average_quantile
from robustmix.messages import as_seed
from robustmix.numerics.blocks import BLOCK_ROWS, stack_blocks

_ByDraw = Callable[[list[Distribution], Array, ModelData], Array]


@dataclass(frozen=True, repr=False)
class FittedDistribution:
    """One distribution for each row. Arguments broadcast against the rows, as in SciPy.

    Incomplete rows give NaN. That of a posterior is the average over its ``_draws``.
    """

    _likelihood: Likelihood
    _draws: Array
    _new: NewRows

    def __post_init__(self) -> None:
        if isinstance(family := self._likelihood.family, Quasi):
            raise family.refusal("A distribution")

    def __repr__(self) -> str:
        return f"<the fitted distributions of {len(self._new.index):,} rows>"

    def logpdf(self, y: Any) -> Array:
        """Return the log density; or the log probability, of a response that has one."""

        def log_density(each: list[Distribution], y: Array, rows: ModelData) -> Array:
            family = self._likelihood.family
            outside = np.isinf(y) | (y > family.largest(rows.trials))
            for violated, _, _ in family.parent.support_violations(y):
                outside |= violated
            logs = [own.log_density(np.where(outside, 0.0, y)) for own in each]
            return np.where(outside, -np.inf, np.logaddexp.reduce(logs) - np.log(len(each)))

        return self._at(y, log_density)

    def pdf(self, y: Any) -> Array:
        return np.exp(self.logpdf(y))

    logpmf, pmf = logpdf, pdf

    def cdf(self, y: Any) -> Array:
        """Return P(Y <= y)."""
        return self._tail(y, upper=False)

    def sf(self, y: Any) -> Array:
        """Return P(Y > y)."""
        return self._tail(y, upper=True)

    def ppf(self, q: Any) -> Array:
        """Return the least response whose `cdf` is at least ``q``."""

        def quantile(each: list[Distribution], q: Array, rows: ModelData) -> Array:
            inside = average_quantile(each, np.where((q > 0) & (q < 1), q, 0.5))
            ends = self._least, self._likelihood.family.largest(rows.trials)
            return np.select([q == 0, q == 1, (q > 0) & (q < 1)], [*ends, inside], np.nan)

        return self._at(q, quantile)

    def median(self) -> Array:
        return self.ppf(0.5)

    def interval(self, confidence: float) -> tuple[Array, Array]:
        return self.ppf((1 - confidence) / 2), self.ppf((1 + confidence) / 2)

    def mean(self) -> Array:
        return self._at(0.0, lambda each, *_: np.mean([own.mean().value for own in each], axis=0))

    def var(self) -> Array:
        def variance(each: list[Distribution], *_: Any) -> Array:
            within = np.mean([own.variance().value for own in each], axis=0)
            return within + np.var([own.mean().value for own in each], axis=0)

        return self._at(0.0, variance)

    def std(self) -> Array:
        return np.sqrt(self.var())

    def stats(self) -> tuple[Array, Array]:
        """Return the mean and the variance."""
        return self.mean(), self.var()

    def rvs(self, size: Any = None, random_state: Any = None) -> Array:
        """Draw independent responses. The last axis of ``size`` runs over the rows."""
        rng = np.random.default_rng(as_seed(random_state))

        def draw(each: list[Distribution], y: Array, _: ModelData) -> Array:
            chosen = rng.integers(len(each), size=len(y))
            return np.array([own.draw(rng) for own in each])[chosen, np.arange(len(y))]

        return self._at(np.zeros(() if size is None else size), draw)

    @property
    def _least(self) -> float:
        return -np.inf if self._likelihood.family.scale == "identity" else 0.0

    def _tail(self, y: Any, *, upper: bool) -> Array:
        family = self._likelihood.family

        def tail(each: list[Distribution], y: Array, rows: ModelData) -> Array:
            y = np.floor(y) if family.discrete else y
            is_below = (y < self._least) | np.isneginf(y)
            is_above = y >= family.largest(rows.trials)
            y = np.where(is_below | is_above, 0.0, y)
            less, equal, more = np.exp([own.log_tails(y) for own in each]).mean(axis=0)
            inside = np.minimum(more if upper else less + equal, 1.0)
            return np.select([is_below, is_above], [1.0 * upper, 1.0 - upper], inside)

        return self._at(y, tail)

    @np.errstate(all="ignore")
    def _at(self, values: Any, function: _ByDraw) -> Array:
        """Pair each value with its row, and apply a function of those rows' distributions."""
        likelihood, rows = self._likelihood, self._new.rows
        numbers = self._new.expand(np.arange(len(rows)))
        values, numbers = np.broadcast_arrays(np.asarray(values, dtype=float), numbers)
        known, result = ~np.isnan(values + 0 * numbers), np.full(values.shape, np.nan)
        values, positions = values[known], numbers[known].astype(int)

        def of_block(block: slice) -> Array:
            some = rows[positions[block]]
            each = [
                Distribution.of(likelihood, likelihood.predict(p, some), some) for p in self._draws
            ]
            return function(each, values[block], some)

        if known.any():
            result[known] = stack_blocks(of_block, values, BLOCK_ROWS // min(len(self._draws), 8))
        return result
