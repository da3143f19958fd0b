"""Marginal means against one variable, as a plot."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from robustmix.diagnostics import estimate_plots
from robustmix.messages import listing
from robustmix.results.marginal_means import (
    MarginalMeans,
    has_more_values,
    label_of,
    read_names,
    read_settings,
)
from robustmix.results.variables import Variables

_CURVE_POINTS = 41  # each costs a pass over the rows
_MOST_LINES = 12


def plot_effect(
    means_of: Callable[..., MarginalMeans],
    variables: Variables,
    x: str,
    by: Any,
    at: Any,
    alpha: float,
    ax: Any,
) -> Any:
    """Draw what ``means_of(by, at)`` gives along ``x``."""
    column, by = variables.column(x), [name for name in read_names("by", by) if name != x]
    settings = read_settings(variables, by, at)
    is_curve = variables.is_numeric(x) and has_more_values(column, 2)
    if is_curve and x not in settings:
        grid = np.linspace(column.min(), column.max(), _CURVE_POINTS)
        is_count = (column % 1 == 0).all()  # a term may be undefined between whole numbers
        settings[x] = pd.Series(np.unique(grid.round()) if is_count else grid)
    lines = [name for name, own in settings.items() if name != x and (name in by or len(own) > 1)]
    if (count := math.prod(len(settings[name]) for name in lines)) > _MOST_LINES:
        raise ValueError(
            f"{listing(lines)} would give {count:,} lines; the limit is {_MOST_LINES}. Choose some "
            "values with at=."
        )
    if is_curve:
        settings[x] = settings[x].sort_values()
    means = means_of([*lines, x], settings)
    table = means.summary_frame(alpha)
    others = table.index.names[:-1]
    groups = table.groupby(others, sort=False, observed=True) if others else [((), table)]
    curves = {
        ", ".join(map(label_of, key)): own[["estimate", "conf_low", "conf_high"]].to_numpy()
        for key, own in groups
    }
    places = table.index.get_level_values(-1).unique()
    titles = x, means._quantity, ", ".join(others)
    if not is_curve:
        return estimate_plots.effect_points([label_of(own) for own in places], curves, titles, ax)
    return estimate_plots.effect_curves(
        places.to_numpy(float), curves, column.to_numpy(float), titles, ax
    )
