"""The methods of a result that predict, and that set the rows beside their predictions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.estimators.robust_function import OUTLIER_WEIGHT
from robustmix.inference import prediction
from robustmix.messages import number_between, whole_number
from robustmix.results import effects, predictions
from robustmix.results.dask import by_partition, lazy_on_dask
from robustmix.results.diagnosis import Diagnosis


class FittedValues(Diagnosis):
    """A part of `Results`."""

    # Predictions

    @lazy_on_dask
    def predict(self, exog: Any = None, which: str = "mean", **inputs: Any) -> Any:
        """Predict for new rows, or for the rows in use.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New data for a formula model, or else the main design. Incomplete rows get NaN.
        which : str
            ``"mean"``, ``"var"``, ``"mean-main"`` (the family's own mean, before zeros are added
            or removed), ``"mean-nonzero"``, ``"linear"``, ``"prob-inflate"`` (of the point mass),
            ``"prob-main"`` (one minus that), ``"prob-zero"``, or ``"prob"`` (a column per count).
            A binomial's means and variance are those of the proportion.
        **inputs
            ``exog_infl``, the zero part's design in a model from arrays; ``offset``, ``exposure``
            and binomial ``trials``, each a column name, an array or a number; and ``y_values``,
            the counts for ``"prob"``.

        Examples
        --------
        >>> result.predict({"ment": [0, 20]}, which="prob-zero").round(2).tolist()
        [0.46, 0.12]
        """
        with np.errstate(all="ignore"):
            return predictions.predict(self._spec, self._state.all_params, exog, which, **inputs)

    def get_prediction(
        self, exog: Any = None, which: str = "mean", **inputs: Any
    ) -> predictions.Prediction:
        """Predict with standard errors and intervals. The arguments are those of `predict`.

        Returns
        -------
        Prediction
            Has ``predicted``, ``se``, ``conf_int(alpha, obs=False)`` and ``summary_frame(alpha)``.
            The ``obs`` interval is for a new response.

        Examples
        --------
        >>> result.get_prediction({"ment": [20]}).summary_frame().round(1)
           predicted   se  ci_lower  ci_upper  obs_ci_lower  obs_ci_upper
        0        2.4  0.1       2.2       2.5           0.0           6.0
        """
        quantity = predictions.quantity_called(which)
        new = predictions.rows_to_predict(self._spec, exog, quantity, **inputs)
        return predictions.Prediction(
            self._spec, self._state.all_params, self._state.joint, new, quantity
        )

    @np.errstate(all="ignore")
    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, dummy: bool = False, which: str = "mean"
    ) -> effects.MarginalEffects:
        """Return each variable's effect on a prediction, through all its terms in every part.

        A robust fit leaves out the rows whose covariates it rejected.

        Parameters
        ----------
        at : {"overall", "mean", "median"}
            Average the rows' effects, or set each numeric column of the data, and each factor's
            dummies, to their mean or median.
        method : {"dydx", "eyex", "dyex", "eydx"}
            A slope, an elasticity or a semi-elasticity. A factor has no effect per log x.
        dummy : bool
            For factors and 0/1 variables, give the jump from the reference level, not the slope.
        which : str
            What is affected, as in `predict`.

        Examples
        --------
        >>> result.get_margeff().summary_frame()["dy/dx"].round(3).to_dict()
        {'ment': 0.065}
        """
        return effects.marginal_effects(
            self._spec, self._state, at=at, method=method, dummy=dummy, which=which
        )

    @np.errstate(all="ignore")
    def simulate(self, nsim: int = 1, seed: Any = 0) -> Any:
        """Draw new responses for the rows in use, a column for each of ``nsim`` samples.

        A binomial's draws are numbers of successes.

        Examples
        --------
        >>> result.simulate(3, seed=1).shape
        (915, 3)
        """
        rng, spec = np.random.default_rng(seed), self._spec
        draws = [
            prediction.simulate(spec.likelihood, self._state.all_params, spec.data.rows, rng)
            for _ in range(whole_number("nsim", nsim, 1))
        ]
        return spec.by_row(np.column_stack(draws))

    # The rows

    @property
    def fittedvalues(self) -> Any:
        """The mean of each row in use."""
        return self.predict()

    @property
    @lazy_on_dask
    def resid(self) -> Any:
        """Responses less their means; for a binomial, as proportions."""
        return self._observed() - self.fittedvalues

    @property
    @lazy_on_dask
    def resid_pearson(self) -> Any:
        """`resid` over its standard deviation under the model."""
        return self.resid / np.sqrt(np.maximum(self.predict(which="var"), 1e-300))

    def _observed(self) -> Array:
        rows = self._spec.data.rows
        return rows.y if rows.trials is None else rows.y / rows.trials

    @property
    @lazy_on_dask
    def weights(self) -> Any:
        """How far the fit believed each row, from 0 to 1. Maximum likelihood believes them all."""
        weights = self._state.weights
        return self._spec.by_row(
            np.ones(self._spec.metadata.nobs) if weights is None else weights.copy()
        )

    def outliers(self, threshold: float = OUTLIER_WEIGHT) -> pd.DataFrame:
        """List the rows whose weight is below ``threshold``, worst first.

        A maximum-likelihood fit distrusts no row, and so lists none.

        Returns
        -------
        DataFrame
            With the data's index: ``weight``, ``observed``, ``fitted`` and ``cause``, which is
            ``"covariates"`` for a bad leverage point and otherwise ``"response"``.

        Examples
        --------
        >>> spoiled = datasets.load("bioChemists")
        >>> spoiled.loc[7, "art"] = 99
        >>> robust = rmf.glm("art ~ kid5", spoiled, family="negbin").fit(method="robust")
        >>> robust.outliers().head(1).round(1)
           weight  observed  fitted     cause
        7     0.0      99.0     1.5  response
        """
        threshold = number_between("threshold", threshold, -np.inf, np.inf)
        if self._spec.dask_data is None:
            table = self._outliers(threshold)
        else:
            table = by_partition(self, lambda local: local._outliers(threshold)).compute()
        order = np.lexsort((-table["distance"], table["weight"]))
        return table.drop(columns="distance").iloc[order]

    def _outliers(self, threshold: float) -> pd.DataFrame:
        weights, leverage_weights = np.asarray(self.weights), self._state.leverage_weights
        leverage = (
            np.zeros(self._spec.metadata.nobs, dtype=bool)
            if leverage_weights is None
            else (leverage_weights**2 <= weights) & (leverage_weights < 1)
        )
        table = pd.DataFrame(
            {
                "weight": weights,
                "observed": self._observed(),
                "fitted": np.asarray(self.fittedvalues),
                "cause": np.where(leverage, "covariates", "response"),
                "distance": np.abs(np.asarray(self.resid_pearson)),
            },
            index=self._spec.data.selection.index,
        )
        return table[weights < threshold]
