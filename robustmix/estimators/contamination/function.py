"""The per-row estimating function of the contamination fit, and the outliers' density."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from robustmix._typing import Array, Numeric
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import RowTerms
from robustmix.families.quadrature import NODE_ROWS
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.predictive import Distribution, at_nodes
from robustmix.likelihoods.predictors import PredictorValue
from robustmix.numerics.autodiff import Dual, Jet

LOG_DENSITY = "log outlier density"  # a key of `ModelData.extras`
# The width of the default outlier density, in the model's standard deviations. A normal residual
# then has half weight at about three of them.
_WIDTH = 10.0
_SURE_INLIER = 700.0  # log odds whose exponential is still finite
_SURE_OUTLIER = -50.0  # log odds below which the model's density is lost in rounding


@dataclass(frozen=True)
class Contaminated:
    """The per-row estimating function of the contamination fit (Rohan 2011, chapters 5 to 8).

    With p the model's density, g the outliers' and lambda the ``inlier_prob``, a row's robustness
    weight is its posterior probability of being an inlier:

        u(y) = lambda p(y) / (lambda p(y) + (1 - lambda) g(y)).

    With s its score, the published function is u s. The ``consistent`` one, an extension, is
    centred under the model:

        u (s - E[u s] / E[u]).

    g is the function ``of_y``; or else it is in the rows' extras; or else `default_log_density`.
    It is multiplied by ``factor``. With ``holds_weights``, derivatives take u as fixed, as EM does.
    """

    inlier_prob: float
    consistent: bool
    of_y: Callable[[Array], Numeric] | None = None
    factor: float = 1.0
    holds_weights: bool = False

    block_rows = NODE_ROWS

    def __call__(
        self, likelihood: Likelihood, predicted: Sequence[PredictorValue], rows: ModelData
    ) -> RowTerms:
        log_density = likelihood.density(predicted, rows).log_density
        threshold = self._threshold(likelihood, predicted, rows)
        log_odds = self._inlier_log_odds(likelihood, log_density, threshold, rows.y)
        weight = _expit(Dual(log_odds.value) if self.holds_weights else log_odds)
        value = np.log(self.inlier_prob) + np.logaddexp(
            log_density.value, log_density.value - log_odds.value
        )
        value = np.where(
            log_odds.value < _SURE_OUTLIER,
            np.log(self.inlier_prob) + self._threshold_at(threshold, rows.y),
            value,
        )
        scores = {key: log_density.score(key) for key in log_density.gradient}
        if not self.consistent:
            return RowTerms(
                value, {key: weight * score for key, score in scores.items()}, weight.value
            )

        y, probability = Distribution.of(likelihood, predicted, rows).nodes()
        node_density = at_nodes(likelihood, predicted, rows, y)
        columns = threshold.map(lambda values: np.reshape(values, (-1, 1)))
        mass = _expit(self._inlier_log_odds(likelihood, node_density, columns, y))
        mass *= node_density.first_order().compose(probability, probability)
        mean_weight = _total(mass).at_least(1e-12)
        functions = {
            key: weight * (score - _total(mass * node_density.score(key)) / mean_weight)
            for key, score in scores.items()
        }
        return RowTerms(value, functions, weight.value)

    def log_odds(
        self, likelihood: Likelihood, predicted: Sequence[PredictorValue], rows: ModelData
    ) -> Dual:
        """Return logit(u) at the rows' responses."""
        log_density = likelihood.density(predicted, rows).log_density
        threshold = self._threshold(likelihood, predicted, rows)
        return self._inlier_log_odds(likelihood, log_density, threshold, rows.y)

    def _threshold(
        self, likelihood: Likelihood, predicted: Sequence[PredictorValue], rows: ModelData
    ) -> Dual:
        """Return log(g (1 - lambda) / lambda), the log density at which u = 1/2.

        If g is a function of y, it is left for `_threshold_at` to add.
        """
        odds = np.log(self.factor) - special.logit(self.inlier_prob)
        if self.of_y is not None:
            return Dual(np.full(len(rows), odds))
        if LOG_DENSITY in rows.extras:
            return Dual(rows.extras[LOG_DENSITY] + odds)
        return default_log_density(likelihood, predicted, rows) + odds

    def _threshold_at(self, threshold: Dual, y: Array) -> Array:
        if self.of_y is None:
            return threshold.value
        return threshold.value + log_of_density(
            np.broadcast_to(self.of_y(y.ravel()), y.size)
        ).reshape(y.shape)

    def _inlier_log_odds(
        self, likelihood: Likelihood, log_density: Jet, threshold: Dual, y: Array
    ) -> Dual:
        """Return logit(u)."""
        log_odds = log_density.first_order() - Dual(
            self._threshold_at(threshold, y), threshold.partials
        )
        # A zero may be structural, and a probability is no density, so these are never outliers.
        is_judged = likelihood.is_informative(y)
        return Dual(np.where(is_judged, log_odds.value, _SURE_INLIER), log_odds.partials)


def log_of_density(density: Numeric) -> Array:
    density = np.asarray(density, dtype=float)
    if not (np.isfinite(density) & (density >= 0)).all():
        raise ValueError("outlier_density must be finite and not negative, at every response.")
    return np.log(np.maximum(density, 1e-300))


def default_log_density(
    likelihood: Likelihood, predicted: Sequence[PredictorValue], rows: ModelData
) -> Dual:
    """Return log g, uniform over ten standard deviations of the row and at least ten counts.

    A binomial with fewer possible counts than that has g uniform over those.
    """
    distribution = Distribution.of(likelihood, predicted, rows)

    def deviation(component: Any) -> Dual:
        variance = component.lift(component.family.moments(component.at).variance)
        return (variance + float(component.family.discrete)).sqrt()

    share = distribution.average(lambda component: Dual(1.0)).at_least(1e-100)
    log_density = (
        share.log() * 2.0 - (distribution.average(deviation) * _WIDTH).at_least(1e-200).log()
    )
    if not likelihood.family.has_trials:
        return log_density
    even = share.log() - np.log1p(likelihood.family.largest(rows.trials))
    return even + (log_density - even).at_least(0.0)


def _expit(log_odds: Dual) -> Dual:
    weight = special.expit(log_odds.value)
    return log_odds.compose(weight, weight * (1 - weight))


def _total(values: Dual) -> Dual:
    """Sum over each row's quadrature nodes."""
    shape = values.value.shape
    return values.map(lambda own: np.broadcast_to(own, shape).sum(axis=1))
