"""The results of a mixture, and the curves that its plots show."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.data.model_data import MIXING, ModelData
from robustmix.diagnostics import mixture_plots
from robustmix.estimators.robust_function import OUTLIER_WEIGHT
from robustmix.formula.columns import categorise, is_number
from robustmix.inference.prediction import component_means, predict
from robustmix.likelihoods.predictive import Distribution
from robustmix.messages import choose
from robustmix.results.base import Results
from robustmix.results.dask import lazy_on_dask
from robustmix.results.fit import Fit
from robustmix.results.specification import Specification
from robustmix.results.summary import proportions_table

_GRID = 200


class MixtureResults(Results):
    """A fitted mixture: all of `Results`, and what concerns the components.

    `predict` also takes ``which="mean-components"``, ``"prob-components"`` (the mixing
    probabilities) and ``"posterior"``. These, and ``"linear"``, give a column per component.
    `get_prediction`, `get_margeff`, `marginal_means` and `plot_effect` take all but the posterior.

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
        if str(which).startswith("posterior") and not self._fit.method.maximises_likelihood:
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
        if posterior is values:
            return classes
        return pd.Series(classes, posterior.index, name="component")

    @property
    def mixing_proportions(self) -> pd.DataFrame:
        """Each component's share of the rows (or groups), with its error and 95% interval."""
        table = proportions_table(self._fit, 0.05).iloc[:, [0, 1, 4, 5]]
        return table.set_axis(["proportion", "se", "ci_lower", "ci_upper"], axis=1)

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
            or commonest level, so the rows spread around the curves more than they really do.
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
        return _plot_fit(self._fit, classes, x, ax)

    def plot_posterior(self, ax: Any = None) -> Any:
        """Plot how sure the rows' classes are: well separated components pile up at 1.

        Examples
        --------
        >>> model = rmf.mixture("tuned ~ stretchratio", datasets.load("tonedata"), equal_scale=True)
        >>> model.fit().plot_posterior().axes[0].get_ylabel()
        'rows'
        """
        weights, names = self._spec.data.rows.weights, self._spec.components
        return mixture_plots.plot_posteriors(np.asarray(self.posterior), weights, names, "rows", ax)


@np.errstate(all="ignore")
def _plot_fit(fit: Fit, classes: Array, x: str | None, ax: Any) -> Any:
    spec, rows, bulk = fit.spec, fit.spec.data.rows, fit.weights >= OUTLIER_WEIGHT
    if x is None and not _covariates(spec):
        return _plot_histogram(spec, fit.state.params, rows[bulk], ax)
    x, shown, ticks, curves = _component_curves(fit, x)
    titles = (x, spec.metadata.response if rows.trials is None else "proportion of successes")
    y, classes = spec.observed, np.where(bulk, classes, -1)
    return mixture_plots.plot_curves(shown, y, classes, ticks, curves, spec.components, titles, ax)


def _component_curves(fit: Fit, x: str | None) -> tuple[str, Array, Array, Array]:
    """Return a covariate's name and values, a grid of it, and each component's mean there."""
    spec, covariates, bulk = fit.spec, _covariates(fit.spec), fit.weights >= OUTLIER_WEIGHT
    if not covariates:
        raise ValueError("The model has no covariate to plot against. Use plot_fit().")
    if x is None:
        x = max(covariates, key=lambda name: is_number(covariates[name]))
    values = covariates[x := choose("x", x, covariates)]
    if is_number(values):
        grid = pd.Series(np.linspace(values[bulk].min(), values[bulk].max(), _GRID))
        shown, ticks = values.to_numpy(), grid.to_numpy()
    else:
        grid = pd.Series(categorise(values)[1])
        shown, ticks = (
            np.array([str(v) for v in column], dtype=object) for column in (values, grid)
        )
    along = _rows_along(spec, covariates, x, grid)
    return x, shown, ticks, np.column_stack(_means(fit, along))


def _means(fit: Fit, rows: ModelData) -> list[Array]:
    likelihood = fit.spec.likelihood
    return [predict(likelihood, fit.state.params, rows, q) for q in component_means(likelihood)]


def average_curves(fit: Fit, x: str | None) -> tuple[str, Array, Array, Array]:
    """Do `_component_curves`, with the other covariates following x as they do in the data."""
    x, shown, ticks, curves = _component_curves(fit, x)
    if len(_covariates(fit.spec)) == 1 or shown.dtype == object:
        return x, shown, ticks, curves
    degree, means = min(3, len(np.unique(shown)) - 1), _means(fit, fit.spec.rows)
    fits = [np.polynomial.Polynomial.fit(shown, mean, degree)(ticks) for mean in means]
    return x, shown, ticks, np.column_stack(fits)


def _covariates(spec: Specification) -> dict[str, pd.Series]:
    """Return the variables that the components' means depend on."""
    design_info, sample = spec.metadata.design_info, spec.data
    if design_info is None:
        return {
            name: pd.Series(column)
            for part, design in sample.rows.designs.items()
            for name, column in zip(spec.metadata.names[part], np.transpose(design), strict=True)
            if part != MIXING and np.ptp(column) > 0
        }
    products = (
        p for part, coding in design_info.codings.items() if part != MIXING for p in coding.products
    )
    factors = (design_info.factors[name] for product in products for name, _ in product)
    return {name: sample.columns[name] for factor in factors for name in factor.expression.columns}


def _rows_along(
    spec: Specification, covariates: dict[str, pd.Series], x: str, grid: pd.Series
) -> ModelData:
    """Return rows in which ``x`` runs through the grid, and all else is typical."""
    design_info, sample, n = spec.metadata.design_info, spec.data, len(grid)

    def typical(values: pd.Series) -> pd.Series:
        middle = (
            values.quantile(0.5, interpolation="lower") if is_number(values) else values.mode()[0]
        )
        return pd.Series([middle] * n)

    def along(column: Array) -> pd.Series:
        return grid if np.array_equal(column, covariates[x]) else typical(pd.Series(column))

    if design_info is None:
        designs: dict[str, Any] = {
            part: np.column_stack([along(column) for column in np.transpose(design)])
            for part, design in sample.rows.designs.items()
        }
    else:
        columns = {**{name: typical(values) for name, values in sample.columns.items()}, x: grid}
        designs = dict(design_info.rows(design_info.evaluate(columns, grid.index), n).designs)
    offsets = {part: np.full(n, np.median(offset)) for part, offset in sample.rows.offsets.items()}
    return ModelData(np.zeros(n), designs, np.ones(n), offsets)


def _plot_histogram(spec: Specification, params: Array, rows: ModelData, ax: Any) -> Any:
    edges = np.histogram_bin_edges(rows.y, bins=int(np.clip(2 * np.sqrt(len(rows)), 10, 40)))
    if spec.likelihood.family.discrete:
        width = max(np.ceil(edges[1] - edges[0]), 1)
        edges = np.arange(rows.y.min() - 0.5, rows.y.max() + width, width)
    some = rows[:: 1 + len(rows) // 2000]
    some = replace(some, weights=some.weights * rows.weights.sum() / some.weights.sum())
    distribution = Distribution.of(spec.likelihood, spec.likelihood.predict(params, some), some)
    at_edges = [np.full(len(some), edge) for edge in edges]
    below = [
        [some.weights @ (c.prior.value * c.family.cdf(y, c.at)) for y in at_edges]
        for c in distribution.components
    ]
    if spec.likelihood.has_point_mass:
        below.append(list((some.weights @ distribution.structural.value) * np.r_[0, edges[1:] > 0]))
    observed = np.histogram(rows.y, edges, weights=rows.weights)[0]
    return mixture_plots.plot_histogram(
        edges, observed, np.diff(below).T, spec.components, spec.metadata.response, ax
    )
