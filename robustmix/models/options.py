"""The arguments of ``fit``, checked and made plain."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.estimators.registry import Method
from robustmix.formula.columns import as_numbers
from robustmix.formula.model_frame import group_numbers
from robustmix.messages import choose, listing, refuse_rows
from robustmix.results.specification import Specification

X_WEIGHT_RULES = ("hat", "robust", "none")


def start_vector(spec: Specification, start_params: Any) -> Array | None:
    if start_params is None:
        return None
    start = spec.parameter_vector(start_params, "start_params")
    for part, positions in spec.located_parts():
        if not np.isfinite(start[positions]).all() or (
            not (part.design or part.signed) and start[positions].min() <= 0
        ):
            kind = "finite" if part.design else "positive"
            raise ValueError(f"start_params must be {kind} for {listing(part.names)}.")
    return start


def covariance_choice(
    spec: Specification, method: Method, cov_type: str | None, cov_kwds: Mapping[str, Any] | None
) -> tuple[str, Array | None]:
    """Return the covariance's name and, for clusters, each row's cluster number."""
    grouped = spec.rows.groups
    available = [
        kind
        for kind in method.cov_types
        if kind != "expected" or grouped is None or kind == method.cov_types[0]
    ]
    if cov_type == "nonrobust" and "nonrobust" not in available and "expected" in available:
        cov_type = "expected"  # the information understates any other estimator's variance
    cov_type = available[0] if cov_type is None else choose("cov_type", cov_type, available)
    if cov_type == "cluster" and not cov_kwds and grouped is not None:
        return cov_type, grouped
    if set(cov_kwds or ()) != ({"groups"} if cov_type == "cluster" else set()):
        raise ValueError(
            "cov_type='cluster' goes with cov_kwds={'groups': a column name or an array}, and "
            f"no other cov_type takes cov_kwds. Got {cov_type!r} with {list(cov_kwds or ())}."
        )
    if not cov_kwds:
        return cov_type, None
    given = cov_kwds["groups"]
    column = spec.data.selection.per_row("groups", given)
    clusters, labels = group_numbers(column, given if isinstance(given, str) else "groups")
    if len(labels) < 2:
        raise ValueError("cov_type='cluster' needs at least two groups, and all rows are in one.")
    if grouped is not None and pd.Series(clusters).groupby(grouped).nunique().max() > 1:
        raise ValueError("Each of the model's groups must lie inside one cluster.")
    return cov_type, clusters


def per_row_options(spec: Specification, options: Mapping[str, Any]) -> dict[str, Any]:
    """Cut the options that were given row by row down to the rows in use."""
    if spec.dask_data is not None:
        return dict(options)
    options, selection = dict(options), spec.data.selection
    for option in ("x_weights", "outlier_density"):
        given: Any = options.get(option)
        is_column = isinstance(given, str) and (
            option != "x_weights"
            or (given in selection.source.names and given.lower() not in X_WEIGHT_RULES)
        )
        if is_column or np.ndim(given):
            options[option] = as_numbers(selection.per_row(option, given), option)
    weights = options.get("x_weights")
    if weights is not None and not isinstance(weights, str):
        weights = options["x_weights"] = weights + np.zeros(len(selection.kept))
        advice = "Leverage weights lie between 0 and 1, and some are positive."
        bad = (weights < 0) | (weights > 1) | ~weights.any()
        refuse_rows(bad, "x_weights", "is out of range", weights, selection.index, advice)
    return options
