"""A typical row's influence on one parameter, against its response, a covariate or its share."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.diagnostics import influence, plots
from robustmix.exceptions import ConvergenceWarning
from robustmix.likelihoods.var_weights import divisor
from robustmix.messages import choose, number_between, plural, switch, warn
from robustmix.results.comparison import require_plain
from robustmix.results.fit import Fit
from robustmix.results.variables import Variables

_COVARIATE_POINTS, _REFITS = 121, 20


def influence_of(fit: Fit, new: ModelData | None, one_step: bool) -> Array:
    fitted = fit.refittable()
    fit.spec.require_independent_groups("influence()")
    if switch("one_step", one_step):
        require_plain(fit.spec, "The one-step influence")
        if not (fit.method.maximises_likelihood or fit.state.settings.get("inlier_prob")):
            raise ValueError(
                "The one-step influence is that of an EM iteration, so it needs method="
                f"'contamination', 'em' or 'ml', and not {fit.state.method!r}."
            )
    return influence.influence(fitted, new, one_step=one_step)


def alpha_influence_of(fit: Fit, new: ModelData, alphas: Any) -> Array:
    """Return the alpha-influence of each new row, for each of the ``alphas`` in turn."""
    fitted, shares = fit.refittable(), [number_between("alpha", own, 0, 0.5) for own in alphas]
    values = np.vstack([influence.alpha_influence(fitted, new, own) for own in shares])
    if failed := np.isnan(values[:, 0]).sum():
        warn(f"{plural(failed, 'refit')} did not converge, and gave NaN.", ConvergenceWarning)
    return values


def plot_influence(
    fit: Fit, param: str | None, y_values: Any, x: Any, one_step: bool, ax: Any
) -> Any:
    column, label = _column(fit, param), _label(fit) + ", one step" * bool(one_step)
    if x is None:
        rows = _typical_rows(fit, y_values)
        places, name = rows.y, _response(fit, rows)
    else:
        name, places, rows = _along_covariate(fit, x, y_values)
    values = influence_of(fit, rows, one_step)[:, column]
    return plots.curves(
        places, {label: values}, (name, f"influence on {fit.spec.names[column]}"), ax
    )


def plot_alpha_influence(fit: Fit, param: str | None, y_values: Any, alpha: Any, ax: Any) -> Any:
    column, rows, name = _column(fit, param), _typical_rows(fit, y_values), "alpha"
    if np.ndim(alpha) and len(rows) > 1:
        raise ValueError("To plot against alpha, give one response, as in y_values=20.")
    if y_values is None:  # each costs a fit
        rows = rows[np.unique(np.linspace(0, len(rows) - 1, _REFITS).round().astype(int))]
    values = alpha_influence_of(fit, rows, _numbers("alpha", alpha).tolist())[:, column]
    places, name = (np.array(alpha), name) if np.ndim(alpha) else (rows.y, _response(fit, rows))
    titles = name, f"alpha-influence on {fit.spec.names[column]}"
    return plots.curves(places, {_label(fit): values}, titles, ax)


def _column(fit: Fit, param: str | None) -> int:
    names = fit.spec.names
    return 0 if param is None else names.index(choose("param", param, names))


def _label(fit: Fit) -> str:
    method, psi = fit.state.method, fit.state.settings.get("psi")
    return f"res ({psi})" if method == "res" and psi else method


def _response(fit: Fit, rows: ModelData) -> str:
    name, size = fit.spec.metadata.response, divisor(fit.spec.likelihood.family, rows)
    if size is None or "var_weights" not in fit.spec.metadata.options:
        return name
    return f"{name} times the row's weight of {size[0]:g}"


def _numbers(option: str, given: Any) -> Array:
    values = pd.to_numeric(pd.Series(np.ravel(given)), errors="coerce").to_numpy(float)
    if not values.size or not np.isfinite(values).all():
        raise ValueError(f"{option} takes one or more finite numbers, not {given!r}.")
    return values


def _typical_rows(fit: Fit, y_values: Any) -> ModelData:
    return influence.typical_rows(
        *fit.at_estimates, y_values if y_values is None else _numbers("y_values", y_values)
    )


def _along_covariate(fit: Fit, x: Any, y: Any) -> tuple[str, Array, ModelData]:
    """Return a variable's name and values, and the typical row with each of them."""
    if not (isinstance(x, str) or (isinstance(x, dict) and len(x) == 1)):
        raise ValueError("x= is one variable's name, or a dict that gives it its values.")
    if np.size(y) != 1:
        raise ValueError("To plot against a covariate, give one response, as in y_values=20.")
    variables = Variables.of(replace(fit, state=replace(fit.state, leverage_weights=None)))
    name = next(iter(x)) if isinstance(x, dict) else x
    column = variables.column(name)
    if not variables.is_numeric(name):
        raise ValueError(f"{name!r} is a factor. Pass rows with its levels to influence().")
    grid = pd.Series(np.linspace(column.min(), column.max(), _COVARIATE_POINTS))
    if isinstance(x, dict):
        grid = variables.read(name, x[name]).sort_values(ignore_index=True)
    typical = influence.typical_row(variables.sample.rows).repeat(len(grid))
    columns = {own: pd.Series(v.array.take(typical)) for own, v in variables.sample.columns.items()}
    rows = variables.in_rows(typical, columns | {name: grid}).rows({})
    y = variables.sample.rows.y[typical] if y is None else _numbers("y_values", y).repeat(len(grid))
    return name, grid.to_numpy(float), replace(rows, y=y)
