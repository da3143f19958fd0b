"""The methods of a result that show what moved it, and whether its model fits."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.diagnostics import influence, residuals
from robustmix.exceptions import ConvergenceWarning
from robustmix.formula.new_data import NewRows
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.messages import number_between, plural, warn, whole_number
from robustmix.results import predictions
from robustmix.results.fit_state import FitState
from robustmix.results.refits import fitted, require_plain
from robustmix.results.specification import Specification


class Diagnosis:
    """A part of `Results`."""

    model: Any
    _state: FitState

    @property
    def _spec(self) -> Specification:
        return self.model._spec

    @np.errstate(all="ignore")
    def influence(self, new: Any = None, **inputs: Any) -> Any:
        """Return the influence function, rows by parameters.

        Adding a row to the n in use moves the estimates by about its influence over n. For a
        Hellinger fit this describes only small changes: see `alpha_influence`.

        Parameters
        ----------
        new : DataFrame, optional
            Rows with their responses. By default the rows in use.
        **inputs
            As in `predict`. A model from arrays takes the responses as ``endog=``.

        Examples
        --------
        >>> result.influence({"ment": 5, "art": [10, 20]})["Intercept"].round().tolist()
        [10.0, 24.0]
        """
        fit = fitted(self._spec, self._state)
        if new is None:
            return self._spec.by_row(influence.influence(fit, None), self._spec.names)
        rows = self._new_rows(new, inputs)
        return predictions.present(rows, influence.influence(fit, rows.rows), self._spec.names)

    @np.errstate(all="ignore")
    def alpha_influence(self, new: Any, alpha: float = 0.05, **inputs: Any) -> Any:
        """Refit with a share ``alpha`` of the data at each new row; return the change over alpha.

        Unlike `influence`, this shows what a finite amount of contamination does.

        Examples
        --------
        >>> result.alpha_influence({"ment": 5, "art": 20}, alpha=0.01)["Intercept"].round().tolist()
        [21.0]
        """
        rows, alpha = self._new_rows(new, inputs), number_between("alpha", alpha, 0, 0.5)
        values = influence.alpha_influence(fitted(self._spec, self._state), rows.rows, alpha)
        failed = np.isnan(values[:, 0]).sum()
        if failed:
            warn(f"{plural(failed, 'refit')} did not converge, and gave NaN.", ConvergenceWarning)
        return predictions.present(rows, values, self._spec.names)

    def _new_rows(self, new: Any, inputs: dict[str, Any]) -> NewRows:
        return predictions.rows_to_predict(self._spec, new, None, needs_response=True, **inputs)

    @np.errstate(all="ignore")
    def efficiency(self, params: Any = None) -> Any:
        """Return each parameter's asymptotic efficiency against maximum likelihood.

        This is the price of robustness if the model is right: at 0.95, the method needs about 5%
        more rows for the same precision.

        Parameters
        ----------
        params : array, optional
            Where to take it. By default at the estimates.

        Examples
        --------
        >>> line = rmf.glm("calls ~ year", datasets.load("phones")).fit("res")
        >>> line.efficiency().round(2).tolist()
        [0.95, 0.95, 0.54]
        """
        require_plain(self._spec, "efficiency()")
        if self._state.method == "trimmed" or self._spec.data.rows.groups is not None:
            raise ValueError(
                "An efficiency needs a consistent method and independent rows, so there is none "
                "for 'trimmed' or with groups. Compare standard errors, or use bootstrap()."
            )
        fit = fitted(self._spec, self._state)
        if params is not None:
            fit = replace(fit, params=self.model._parameter_vector(params), at_boundary=False)
        values = influence.efficiency(fit)
        errors = self._state.covariance.deviations(np.eye(len(values)))
        return self._spec.by_parameter(np.where((errors > 0) & (errors < np.inf), values, np.nan))

    @property
    def _at_estimates(self) -> tuple[Likelihood, Array, ModelData]:
        return self._spec.likelihood, self._state.all_params, self._spec.data.rows

    @np.errstate(all="ignore")
    def resid_quantile(self, seed: Any = 0) -> Any:
        """Return randomized quantile residuals, which are standard normal if the model is right.

        Examples
        --------
        >>> round(float(result.resid_quantile().std()), 1)
        1.1
        """
        # A stream of its own: data simulated from the same seed must not share these numbers.
        rng = np.random.default_rng(seed).spawn(1)[0]
        return self._spec.by_row(residuals.quantile_residuals(*self._at_estimates, rng))

    @property
    @np.errstate(all="ignore")
    def resid_lindsay(self) -> pd.Series:
        """Observed over fitted frequency, less one: by count, or else by interval."""
        likelihood, params, rows = self._at_estimates
        if residuals.has_few_counts(likelihood, rows):
            index = pd.Index(
                np.union1d(np.arange(min(rows.y.max(), 200) + 1), np.unique(rows.y)[-200:]).astype(
                    np.int64
                )
            )
            observed, expected = residuals.by_count(likelihood, params, rows, index.to_numpy())
        else:
            table = residuals.frequencies(
                likelihood, params, rows, residuals.even_cuts(likelihood, rows, 20)
            )
            observed, expected, index = (
                table.observed,
                table.expected,
                pd.IntervalIndex.from_breaks(table.edges),
            )
        ratios = observed / np.maximum(expected, 1e-290)
        return pd.Series(ratios - 1, index.rename(self._spec.metadata.response), name="lindsay")

    @np.errstate(all="ignore")
    def resid_chisquare(self, bins: Any = None) -> pd.Series:
        """Return (observed - fitted)^2 / fitted for the frequencies in bins of the response.

        Parameters
        ----------
        bins : int or sequence, optional
            A number of bins, or the values that end each bin but the last. By default the finest
            bins that each expect five rows.

        Examples
        --------
        >>> result.resid_chisquare([0, 1, 2, 5]).index[1]
        Interval(0.0, 1.0, closed='right')
        """
        table = self._frequencies(bins)
        index = pd.IntervalIndex.from_breaks(table.edges, name=self._spec.metadata.response)
        return pd.Series(table.chi_square, index, name="chisquare")

    def _frequencies(self, bins: Any) -> residuals.Frequencies:
        likelihood, params, rows = self._at_estimates
        if bins is None:
            return residuals.pooled(likelihood, params, rows)
        if np.ndim(bins) == 0:
            cuts = residuals.even_cuts(likelihood, rows, whole_number("bins", bins, 2))
        else:
            cuts = np.unique(np.asarray(bins, dtype=float))
        return residuals.frequencies(likelihood, params, rows, cuts[np.isfinite(cuts)])
