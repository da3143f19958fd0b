"""The results of a model with random effects."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.diagnostics import estimate_plots, residuals
from robustmix.estimators.robust_function import OUTLIER_WEIGHT
from robustmix.formula.new_data import NewRows
from robustmix.inference.prediction import Target
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.mixed.likelihood import MixedLikelihood
from robustmix.messages import choose, number_between
from robustmix.results import predictions
from robustmix.results.base import Results
from robustmix.results.bootstrap import generator
from robustmix.results.effects import GivenEffects, by_grouping
from robustmix.results.predictions import Predictive

_LEVELS = ("population", "typical", "group")


class MixedResults(Results):
    """All of `Results`, and the random effects of a `GLM`, `ZeroInflated` or `Hurdle` formula.

    `predict` is for the population unless it is told otherwise. `fittedvalues`, the residuals and
    their plots are given each group's effects, as in lme4.

    Examples
    --------
    >>> epil = datasets.load("epil")
    >>> fit = rmf.glm("y ~ lbase + (1 | subject)", epil, family="poisson").fit()
    >>> fit.params.round(2).to_dict()
    {'Intercept': 1.63, 'lbase': 1.0, 'subject_sd[Intercept]': 0.54}
    >>> int(fit.random_effects["subject"]["Intercept"].idxmax())
    10
    """

    _residual_level = "group"

    @property
    def random_effects(self) -> Any:
        """A table for each grouping, by name, with its levels' likeliest effects given the rows."""
        return by_grouping(self._fit, self._state.details["effects"]["modes"])

    @property
    def random_effects_sd(self) -> Any:
        """The standard deviations of `random_effects`, given the rows and the parameters."""
        return by_grouping(self._fit, self._state.details["effects"]["deviations"])

    @property
    def group_weights(self) -> Any:
        """A series for each grouping, by name, with its levels' robustness weights from 0 to 1.

        A level with several terms has the least of their weights. Under "ml" all are 1.
        """
        return self._group_weights()

    def _group_weights(self) -> dict[str, pd.Series]:
        effects = self._state.details["effects"]
        weights = effects.get("weights") or [np.ones(1)] * len(effects["modes"])
        columns = [
            own[:, None] + 0 * modes for own, modes in zip(weights, effects["modes"], strict=True)
        ]
        tables = by_grouping(self._fit, columns)
        return {name: table.min(axis=1).rename("weight") for name, table in tables.items()}

    @np.errstate(all="ignore")
    def predict(
        self, exog: Any = None, which: str = "mean", *, level: str = "population", **inputs: Any
    ) -> Any:
        """Predict as `Results.predict` does, at one of three levels.

        Parameters
        ----------
        level : {"population", "typical", "group"}
            Average over the effects of all possible groups; set the effects to zero; or use those
            of each row's own groups, and average over any that the fit has not seen.

        Examples
        --------
        >>> epil = datasets.load("epil")
        >>> fit = rmf.glm("y ~ lbase + (1 | subject)", epil, family="poisson").fit()
        >>> new = {"lbase": [0, 0], "subject": [56, 1000]}
        >>> for level in ("population", "typical", "group"):
        ...     print(fit.predict(new, level=level).round(1).tolist())
        [5.9, 5.9]
        [5.1, 5.1]
        [12.8, 5.9]
        """
        y_values = inputs.pop("y_values", None)
        model = self._predictive(exog, predictions.reading_for(which), level=level, **inputs)
        return predictions.predict(model.spec, model.draws[0], model.new, which, y_values)

    def get_prediction(
        self, exog: Any = None, which: str = "mean", *, level: str = "population", **inputs: Any
    ) -> Any:
        """Predict with standard errors and intervals. The arguments are those of `predict`.

        At the level "group", the errors include those of the groups' effects.

        Examples
        --------
        >>> sleep = datasets.load("sleepstudy")
        >>> fit = rmf.glm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> fit.get_prediction({"Days": [9], "Subject": [308]}, level="group").se.round().tolist()
        [14.0]
        """
        return super().get_prediction(exog, which, level=level, **inputs)

    def _predictive(
        self, exog: Any, quantity: Target | None, *, level: str = "population", **inputs: Any
    ) -> Predictive:
        spec, state, level = self._spec, self._state, choose("level", level, _LEVELS)
        mixed = spec.likelihood
        assert isinstance(mixed, MixedLikelihood)
        if level == "group":
            new, codes = self._in_groups(exog, quantity, inputs)
            given = GivenEffects(self._fit, new.rows, codes)
            spec = replace(spec, likelihood=given.likelihood)
            new = replace(new, rows=given.rows)
            return Predictive(spec, given.params[None], lambda: given.covariance, new, state.t_df)
        new = predictions.rows_to_predict(spec, exog, quantity, **inputs)
        if level == "typical":
            spec = replace(spec, likelihood=mixed.conditional)
        size = spec.likelihood.size
        return Predictive(
            spec, state.params[None, :size], lambda: state.joint.leading(size), new, state.t_df
        )

    def _in_groups(
        self, exog: Any, quantity: Target | None, inputs: dict[str, Any]
    ) -> tuple[NewRows, list[Array]]:
        return predictions.in_levels(self._spec, exog, quantity, **inputs)

    def _fitted(self, which: str) -> Any:
        return self.predict(which=which, level=self._residual_level)

    def _own_rows(self) -> Predictive:
        return self._predictive(None, None, level=self._residual_level)

    @property
    def _for_residuals(self) -> tuple[Likelihood, Array, ModelData]:
        model = self._own_rows()
        return model.spec.likelihood, model.draws[0], model.new.rows

    @np.errstate(all="ignore")
    def _normal_residuals(self, seed: Any) -> Array:
        """The likeliest effects shrink the residuals; given a draw of them, they are normal."""
        if self._residual_level != "group":
            return super()._normal_residuals(seed)
        (new, codes), rng = self._in_groups(None, None, {}), generator(seed).spawn(1)[0]
        given = GivenEffects(self._fit, new.rows, codes)
        return residuals.quantile_residuals(given.likelihood, given.draw(rng), given.rows, rng)

    def plot_random_effects(
        self, grouping: str | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw a caterpillar plot: each level's effects with intervals, in order of the first.

        The levels that a robust fit rejected are marked.

        Parameters
        ----------
        grouping : str, optional
            By default the first.
        alpha : float
            The intervals have the level ``1 - alpha``, and take the parameters as known.
        ax : Axes or sequence of Axes, optional
            One for each column of the grouping's `random_effects`.

        Examples
        --------
        >>> sleep = datasets.load("sleepstudy")
        >>> fit = rmf.glm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> [ax.get_title() for ax in fit.plot_random_effects().axes]
        ['Intercept', 'Days']
        """
        effects = self._state.details["effects"]
        modes, errors = (by_grouping(self._fit, effects[key]) for key in ("modes", "deviations"))
        name = next(iter(modes)) if grouping is None else choose("grouping", grouping, modes)
        level = 1 - number_between("alpha", alpha, 0, 1)
        reach = errors[name] * special.ndtri((1 + level) / 2)
        rejected = self._group_weights()[name].to_numpy() < OUTLIER_WEIGHT
        return estimate_plots.caterpillar(modes[name], reach, rejected, level, ax)


class MixedZeroInflatedResults(MixedResults):
    """All of `MixedResults`, for the one grouping of `robustmix.formula.api.mixed_zeroinfl`.

    So `random_effects`, `random_effects_sd` and `group_weights` are single tables. Fitted values
    and residuals are for the population. New rows name their group as the data did, or by
    ``groups=``, and at the level "group" it must be one of the fit's.

    Examples
    --------
    >>> fit = rmf.mixed_zeroinfl("y ~ lbase | 1", datasets.load("epil"), groups="subject").fit()
    >>> int(fit.random_effects["Intercept"].idxmax())
    10
    """

    _residual_level = "population"

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each group's conditional modes: its likeliest intercepts, given its rows."""
        return super().random_effects[self._spec.effects[0].grouping]

    @property
    def random_effects_sd(self) -> pd.DataFrame:
        """The conditional standard deviations of `random_effects`, given the parameters."""
        return super().random_effects_sd[self._spec.effects[0].grouping]

    @property
    def group_weights(self) -> pd.Series:
        """Each group's robustness weight, from 0 to 1. Under "ml" all are 1."""
        return super().group_weights[self._spec.effects[0].grouping]

    def _in_groups(
        self, exog: Any, quantity: Target | None, inputs: dict[str, Any]
    ) -> tuple[NewRows, list[Array]]:
        new, numbers = predictions.in_known_groups(self._spec, exog, quantity, **inputs)
        return new, [numbers] * len(self._spec.effects)
