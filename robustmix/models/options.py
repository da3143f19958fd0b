"""The arguments of ``fit``, checked and made plain."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.clusters import Clusters
from robustmix.estimators.registry import Method
from robustmix.formula.columns import as_numbers
from robustmix.messages import choose, listing, number_between, refuse_rows
from robustmix.models.clusters import read_clusters
from robustmix.results.specification import Specification

X_WEIGHT_RULES = ("hat", "robust", "none")
_PER_ROW = ("x_weights", "outlier_density")
_BY_MODEL = ("nonrobust", "expected")


def start_vector(spec: Specification, start_params: Any) -> Array | None:
    if start_params is None:
        return None
    start = spec.parameter_vector(start_params, "start_params")
    for part, positions in spec.located_parts():
        if part.is_random:  # an earlier fit may be on its boundary
            inside = start[positions].clip(*part.bounds or (0.0, np.inf)) == start[positions]
            if inside.all() and np.isfinite(start[positions]).all():
                continue
        if not np.isfinite(start[positions]).all() or (
            not (part.design or part.signed) and start[positions].min() <= 0
        ):
            kind = "finite" if part.design else "positive"
            raise ValueError(f"start_params must be {kind} for {listing(part.names)}.")
        for value in start[positions] if part.bounds else ():
            number_between(f"start_params for {listing(part.names)}", value, *part.bounds or ())
    return start


def covariance_choice(
    spec: Specification, method: Method, cov_type: str | None, cov_kwds: Mapping[str, Any] | None
) -> tuple[str, Clusters | None]:
    """Return the covariance's name and any clusters. Without them, each row is its own."""
    grouped, is_survey = spec.rows.groups, spec.metadata.is_survey
    available = [
        kind
        for kind in method.cov_types
        if kind != "expected" or grouped is None or kind == method.cov_types[0]
    ]
    if is_survey and str(cov_type).lower() in _BY_MODEL:
        raise ValueError(
            f"cov_type={cov_type!r} takes the weights to count rows, which sample_weights do not. "
            "Leave cov_type out, for design-based errors."
        )
    if is_survey and cov_type is None and (cov_kwds or available[0] in _BY_MODEL):
        cov_type = "cluster"
    if cov_type == "nonrobust" and "nonrobust" not in available and "expected" in available:
        cov_type = "expected"  # the information understates any other estimator's variance
    cov_type = available[0] if cov_type is None else choose("cov_type", cov_type, available)
    if cov_type != "nonrobust":
        spec.require_independent_groups(f"cov_type={cov_type!r}")
    if cov_type == "cluster" and not cov_kwds and (grouped is not None or is_survey):
        return cov_type, None if grouped is None else Clusters(grouped)
    given = {key: value for key, value in (cov_kwds or {}).items() if value is not None}
    if set(given) - {"groups", "strata"} or bool(given) != (cov_type == "cluster"):
        raise ValueError(
            "cov_type='cluster' goes with cov_kwds={'groups': ..., 'strata': ...}, each a column "
            "name or an array, of which one may be left out. No other cov_type takes cov_kwds. "
            f"Got {cov_type!r} with {list(cov_kwds or ())}."
        )
    return cov_type, read_clusters(spec, **given) if given else None


def per_row_options(spec: Specification, options: Mapping[str, Any]) -> dict[str, Any]:
    """Cut the options that were given row by row down to the rows in use."""
    if spec.dask_data is not None:
        return dict(options)
    options, selection = dict(options), spec.data.selection
    for option in _PER_ROW:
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


def for_any_rows(spec: Specification, options: Mapping[str, Any]) -> dict[str, Any]:
    """Give the arrays among ``fit``'s options all the data's rows, for any subset of them."""
    selection = spec.data.selection

    def widened(value: Any) -> Any:
        if selection.whole or np.ndim(value) != 1 or len(value) != len(selection.kept):
            return value
        column = selection.per_row("an option", value).set_axis(selection.kept)
        return column.reindex(range(len(selection.source))).array

    options = {k: widened(v) if k in _PER_ROW else v for k, v in options.items()}
    if options.get("cov_kwds"):
        given = options["cov_kwds"].items()
        options["cov_kwds"] = {
            k: v if isinstance(v, list | tuple) and len(v) < 4 else widened(v) for k, v in given
        }
    return options


def read_cov_struct(cov_struct: Any, known: Collection[str]) -> str:
    name = cov_struct if isinstance(cov_struct, str) else type(cov_struct).__name__
    name = "ar1" if name.lower() == "autoregressive" else name  # statsmodels' objects work too
    return choose("cov_struct", name, known)
