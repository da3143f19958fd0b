"""Predictions that are summarised over a posterior's draws."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.inference import prediction
from robustmix.likelihoods.predictive import Distribution, average_quantile
from robustmix.messages import number_between
from robustmix.numerics.blocks import stack_blocks
from robustmix.results import predictions


def credible(draws: Array, alpha: float) -> Array:
    alpha = number_between("alpha", alpha, 0, 1)
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T


@dataclass(frozen=True, repr=False)
class PosteriorPrediction(predictions.Prediction):
    """Posterior means, standard deviations and intervals. ``_params`` has a row for each draw."""

    def _over_draws(self, reduce: Any) -> Array:
        likelihood, rows = self._spec.likelihood, self._new.rows

        def of_block(block: slice) -> Array:
            some = rows[block]
            return reduce(
                np.array(
                    [prediction.predict(likelihood, p, some, self._quantity) for p in self._params]
                )
            )

        with np.errstate(all="ignore"):
            return stack_blocks(of_block, rows)

    def _values(self) -> Array:
        return self._over_draws(lambda values: values.mean(axis=0))

    def _errors(self) -> Array:
        return self._over_draws(lambda values: values.std(axis=0, ddof=1))

    def _limits(self, alpha: float) -> Array:
        return self._over_draws(lambda values: credible(values, alpha))

    def _observation_limits(self, alpha: float) -> Array:
        likelihood, rows = self._spec.likelihood, self._new.rows
        draws = self._params[:: 1 + len(self._params) // 200]

        def of_block(block: slice) -> Array:
            some = rows[block]
            plausible = [
                Distribution.of(likelihood, likelihood.predict(p, some), some) for p in draws
            ]
            return np.column_stack(
                [average_quantile(plausible, q) for q in (alpha / 2, 1 - alpha / 2)]
            )

        return stack_blocks(of_block, rows) / (1.0 if rows.trials is None else rows.trials[:, None])
