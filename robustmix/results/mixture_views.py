"""Choosing what the picture of a mixture's fit shows."""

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
from robustmix.results.fit_state import FitState
from robustmix.results.specification import Specification

_GRID = 200


@np.errstate(all="ignore")
def plot_fit(spec: Specification, state: FitState, classes: Array, x: str | None, ax: Any) -> Any:
    rows, bulk = spec.data.rows, _bulk(spec, state)
    if x is None and not _covariates(spec):
        return _plot_histogram(spec, state.params, rows[bulk], ax)
    x, shown, ticks, curves = component_curves(spec, state, x)
    y = rows.y if rows.trials is None else rows.y / rows.trials
    titles = (x, spec.metadata.response if rows.trials is None else "proportion of successes")
    classes = np.where(bulk, classes, -1)
    return mixture_plots.plot_curves(shown, y, classes, ticks, curves, spec.components, titles, ax)


def component_curves(
    spec: Specification, state: FitState, x: str | None
) -> tuple[str, Array, Array, Array]:
    """Return a covariate's name and values, a grid of it, and each component's mean there."""
    covariates, bulk = _covariates(spec), _bulk(spec, state)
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
    curves = [
        predict(spec.likelihood, state.params, along, q) for q in component_means(spec.likelihood)
    ]
    return x, shown, ticks, np.column_stack(curves)


def average_curves(
    spec: Specification, state: FitState, x: str | None
) -> tuple[str, Array, Array, Array]:
    """Do `component_curves`, with the other covariates following x as they do in the data."""
    x, shown, ticks, curves = component_curves(spec, state, x)
    if len(_covariates(spec)) == 1 or shown.dtype == object:
        return x, shown, ticks, curves
    degree, likelihood = min(3, len(np.unique(shown)) - 1), spec.likelihood
    means = (predict(likelihood, state.params, spec.rows, q) for q in component_means(likelihood))
    fits = [np.polynomial.Polynomial.fit(shown, mean, degree)(ticks) for mean in means]
    return x, shown, ticks, np.column_stack(fits)


def _bulk(spec: Specification, state: FitState) -> Array:
    everything = np.ones(spec.metadata.nobs, dtype=bool)
    return everything if state.weights is None else state.weights >= OUTLIER_WEIGHT


def _covariates(spec: Specification) -> dict[str, pd.Series]:
    """Return the variables that the components' means depend on."""
    design_info, sample = spec.metadata.design_info, spec.data
    if design_info is None:
        return {
            name: pd.Series(column)
            for part, design in sample.rows.designs.items()
            for name, column in zip(spec.metadata.names[part], design.T, strict=True)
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

    if design_info is None:
        designs = {
            part: np.column_stack(
                [
                    grid if np.array_equal(c, covariates[x]) else typical(pd.Series(c))
                    for c in design.T
                ]
            )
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
    below = [
        [
            some.weights @ (b.prior.value * b.family.cdf(np.full(len(some), edge), b.at))
            for edge in edges
        ]
        for b in distribution.components
    ]
    if spec.likelihood.has_point_mass:
        below.append(list((some.weights @ distribution.structural.value) * np.r_[0, edges[1:] > 0]))
    observed = np.histogram(rows.y, edges, weights=rows.weights)[0]
    return mixture_plots.plot_histogram(
        edges, observed, np.diff(below).T, spec.components, spec.metadata.response, ax
    )
