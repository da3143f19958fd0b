"""What ``get_prediction`` returns: predictions with their errors and intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.formula.new_data import NewRows
from robustmix.inference import prediction
from robustmix.inference.covariance import Covariance
from robustmix.inference.margins import credible
from robustmix.inference.prediction import QUANTITIES, Target
from robustmix.inference.wald import normal_alpha
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.predictive import Distribution, average_quantile
from robustmix.messages import choose, number_between
from robustmix.numerics.blocks import stack_blocks
from robustmix.results.predictions import Predictive, predict_in_range, present
from robustmix.results.specification import Specification


@dataclass(frozen=True)
class Prediction:
    """Predictions with delta-method standard errors, from ``get_prediction``."""

    _model: Predictive
    _quantity: Target

    @property
    def _spec(self) -> Specification:
        return self._model.spec

    @property
    def _new(self) -> NewRows:
        return self._model.new

    @cached_property
    def _fit(self) -> tuple[Likelihood, Array, Covariance]:
        return self._spec.likelihood, self._model.draws[0], self._model.covariance()

    @property
    def predicted(self) -> Any:
        return present(self._new, self._values())

    @property
    def se(self) -> Any:
        return present(self._new, self._errors())

    predicted_mean, se_mean = predicted, se  # the names that statsmodels' GLM uses

    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> Array:
        """Return limits for the predicted quantity or, with ``obs``, for a new response."""
        alpha = number_between("alpha", alpha, 0, 1)
        with np.errstate(all="ignore"):
            if not obs:
                limits = self._limits(alpha)
            elif self._predicts_responses():
                limits = self._observation_limits(alpha)
            else:
                raise ValueError(
                    "An interval for a new response goes with which='mean', and for a binomial "
                    "needs trials= or the response's columns. A quasi family has none."
                )
        return self._new.expand(limits)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions, their errors and both kinds of interval, a row for each."""
        columns = ["predicted", "se", "ci_lower", "ci_upper"]
        blocks = [self.predicted, self.se, self.conf_int(alpha)]
        if self._predicts_responses():
            columns += ["obs_ci_lower", "obs_ci_upper"]
            blocks.append(self.conf_int(alpha, obs=True))
        return pd.DataFrame(np.column_stack(blocks), index=self._new.index, columns=columns)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _limits(self, alpha: float) -> Array:
        scale, alpha = self._model.scale(self._quantity), normal_alpha(alpha, self._model.t_df)
        return prediction.confidence_limits(self._values(), self._errors(), scale, alpha)

    def _observation_limits(self, alpha: float) -> Array:
        factor, df = self._model.least_squares_factor, self._model.t_df
        if factor > 1 and np.isfinite(df):  # the exact interval of least squares
            noise = factor * prediction.predict(*self._fit[:2], self._new.rows, QUANTITIES["var"])
            errors, alpha = np.sqrt(self._errors() ** 2 + noise), normal_alpha(alpha, df)
            return prediction.confidence_limits(self._values(), errors, "identity", alpha)
        return prediction.observation_limits(*self._fit, self._new.rows, alpha)

    def _predicts_responses(self) -> bool:
        lacks_trials = self._spec.metadata.has_trials and self._new.rows.trials is None
        has_distribution = self._spec.likelihood.family.has_likelihood and not lacks_trials
        return self._quantity is QUANTITIES["mean"] and has_distribution

    @np.errstate(all="ignore")
    def _values(self) -> Array:
        return predict_in_range(self._spec, self._model.draws[0], self._new.rows, self._quantity)

    @np.errstate(all="ignore")
    def _errors(self) -> Array:
        return prediction.standard_errors(*self._fit, self._new.rows, self._quantity)


@dataclass(frozen=True, repr=False)
class PosteriorPrediction(Prediction):
    """Posterior means, standard deviations and intervals."""

    def _over_draws(self, reduce: Any) -> Array:
        likelihood, rows = self._spec.likelihood, self._new.rows

        def of_block(block: slice) -> Array:
            some = rows[block]
            values = [
                prediction.predict(likelihood, p, some, self._quantity) for p in self._model.draws
            ]
            return reduce(np.array(values))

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
        draws = self._model.draws[:: 1 + len(self._model.draws) // 200]

        def of_block(block: slice) -> Array:
            some = rows[block]
            by_draw = [
                Distribution.of(likelihood, likelihood.predict(p, some), some) for p in draws
            ]
            return np.column_stack(
                [average_quantile(by_draw, q) for q in (alpha / 2, 1 - alpha / 2)]
            )

        return stack_blocks(of_block, rows) / (1.0 if rows.trials is None else rows.trials[:, None])


@dataclass(frozen=True)
class ComponentPredictions:
    """A `Prediction` for each component of a mixture. Index it by a component's name for one."""

    _each: Mapping[str, Prediction]

    def __getitem__(self, component: str) -> Prediction:
        return self._each[choose("component", component, self._each)]

    @property
    def predicted(self) -> Any:
        return self._side_by_side([own.predicted for own in self._each.values()])

    @property
    def se(self) -> Any:
        return self._side_by_side([own.se for own in self._each.values()])

    predicted_mean, se_mean = predicted, se

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the limits, as rows by components by two."""
        return np.stack([own.conf_int(alpha) for own in self._each.values()], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the components' tables, one below the other."""
        tables = {name: own.summary_frame(alpha) for name, own in self._each.items()}
        return pd.concat(tables, names=["component"])

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _side_by_side(self, columns: list[Any]) -> Any:
        values = np.column_stack(columns)
        if isinstance(columns[0], pd.Series):
            return pd.DataFrame(values, columns[0].index, list(self._each))
        return values


def with_intervals(model: Predictive, quantities: Mapping[str, Target]) -> Any:
    kind = Prediction if len(model.draws) == 1 else PosteriorPrediction
    each = {name: kind(model, quantity) for name, quantity in quantities.items()}
    return each[""] if "" in each else ComponentPredictions(each)
