"""The results of a mixture."""

from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.diagnostics import mixture_plots
from robustmix.inference.prediction import confidence_limits
from robustmix.results import mixture_views
from robustmix.results.dask import lazy_on_dask
from robustmix.results.results import Results


class MixtureResults(Results):
    """A fitted mixture: all of `Results`, and what concerns the components.

    `predict` also takes ``which="mean-components"``, ``"prob-components"`` (the mixing
    probabilities) and ``"posterior"``. These, and ``"linear"``, give a column per component.

    Examples
    --------
    >>> tones = datasets.load("tonedata")
    >>> result = rmf.mixture("tuned ~ stretchratio", tones, equal_scale=True).fit()
    >>> result.mixing_proportions.round(2)
           proportion    se  ci_lower  ci_upper
    comp1        0.67  0.06      0.55      0.78
    comp2        0.33  0.06      0.22      0.45
    >>> result.classify().value_counts().to_dict()
    {1: 122, 2: 28}
    """

    @property
    def posterior(self) -> Any:
        """Each row's probability of each component. For new rows, use ``which="posterior"``."""
        return self.predict(which="posterior")

    def predict(self, exog: Any = None, which: str = "mean", **inputs: Any) -> Any:
        """Predict as `Results.predict` does, or for each component.

        A posterior needs the response and any groups in the new data. For a model from arrays,
        pass ``endog=`` and ``groups=``, and the design of any shared terms as ``shared=``.

        Examples
        --------
        >>> model = rmf.mixture("tuned ~ stretchratio", datasets.load("tonedata"), equal_scale=True)
        >>> model.fit().predict({"stretchratio": 3}, which="mean-components").round(1)
           comp1  comp2
        0    2.1    3.0
        """
        if which == "posterior" and not self._spec.methods[self.method].maximises_likelihood:
            inputs = {**inputs, "resistant": True}
        return super().predict(exog, which, **inputs)

    @lazy_on_dask
    def classify(self, exog: Any = None, **inputs: Any) -> Any:
        """Return each row's likeliest component, from 1 to k, or 0 for a structural zero.

        The arguments are those of `predict`. Incomplete new rows get NaN.
        """
        posterior = self.predict(exog, which="posterior", **inputs)
        values = np.asarray(posterior)
        classes = (values.argmax(axis=1) + 1) % (len(self._spec.likelihood.families) + 1)
        incomplete = np.isnan(values[:, 0])
        classes = np.where(incomplete, np.nan, classes) if incomplete.any() else classes
        return (
            classes
            if posterior is values
            else pd.Series(classes, posterior.index, name="component")
        )

    @property
    def mixing_proportions(self) -> pd.DataFrame:
        """Each component's share of the rows (or groups), with its error and 95% interval."""
        values, errors = (self._state.mixture[key] for key in ("proportions", "errors"))
        with np.errstate(all="ignore"):
            table = np.column_stack(
                [values, errors, confidence_limits(values, errors, "logit", 0.05)]
            )
        columns = ["proportion", "se", "ci_lower", "ci_upper"]
        return pd.DataFrame(table, index=self._spec.components, columns=columns)

    @property
    def icl(self) -> float:
        """BIC plus a penalty for rows that are hard to classify. Like `bic`, for ML fits only."""
        return self.bic + self._state.mixture["classification_cost"]

    def plot_fit(self, x: str | None = None, ax: Any = None) -> Any:
        """Plot the rows by class and the components' means against a covariate.

        With no covariate, plot the response's histogram and the components' frequencies.

        Parameters
        ----------
        x : str, optional
            The covariate; by default the first numeric one. The others are held at their median
            or commonest level, so the rows scatter around the curves more than they really do.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> model = rmf.mixture("tuned ~ stretchratio", datasets.load("tonedata"), equal_scale=True)
        >>> model.fit().plot_fit().axes[0].get_xlabel()
        'stretchratio'
        """
        classes: Array = np.asarray(self.predict(which="posterior")).argmax(axis=1)
        return mixture_views.plot_fit(self._spec, self._state, classes, x, ax)

    def plot_posterior(self, ax: Any = None) -> Any:
        """Plot how sure the rows' classes are: well separated components pile up at 1.

        Examples
        --------
        >>> model = rmf.mixture("tuned ~ stretchratio", datasets.load("tonedata"), equal_scale=True)
        >>> model.fit().plot_posterior().axes[0].get_ylabel()
        'rows'
        """
        weights, names = self._spec.data.rows.weights, self._spec.components
        return mixture_plots.plot_posteriors(np.asarray(self.posterior), weights, names, ax)
