"""Rows to predict for, built as the model's own were."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, RANDOM, ModelData
from robustmix.formula.columns import is_missing
from robustmix.formula.frames import as_frame
from robustmix.formula.from_arrays import (
    ARGUMENTS,
    NamedColumns,
    array_rows,
    has_names,
    named_columns,
)
from robustmix.formula.model_frame import DesignInfo, Metadata, RowOptions, with_response
from robustmix.formula.source import Selection, Source
from robustmix.messages import listing, refuse_rows


@dataclass(frozen=True)
class NewRows:
    """The complete rows of some data, and where they stand in it."""

    rows: ModelData
    positions: Array | slice
    index: pd.Index
    labelled: bool

    def expand(self, values: Array) -> Array:
        """Put per-row values in their places, with NaN for the incomplete rows."""
        full = np.full((len(self.index), *values.shape[1:]), np.nan)
        full[self.positions] = values
        return full


def read_new(
    metadata: Metadata,
    exogs: Mapping[str, Any],
    *,
    needs_trials: bool = False,
    needs_response: bool = False,
    needs_groups: bool = False,
    endog: Any = None,
    **per_row: Any,
) -> NewRows:
    """Read new data: a frame for a formula, or else a design for each part."""
    design_info = metadata.design_info
    if design_info is None:
        source, parts = _array_parts(metadata, exogs)
        needed = [column for part in parts.values() for column in part]
    else:
        if any(exog is not None for part, exog in exogs.items() if part != MEAN):
            raise ValueError("A formula model takes all its variables from one frame.")
        source = Source(exogs[MEAN])
        needed = [(name, source.column(name)) for name in design_info.columns()]
    is_series = needs_groups and needs_response and RANDOM in metadata.names
    per_row = _row_options(
        metadata, source, per_row, ["groups"] * needs_groups + ["time"] * is_series
    )
    # A mean does not depend on the variance weight, which may well be zero in a new row.
    column = metadata.options.get("var_weights")
    if (needs_trials or needs_response) and column in source.names and "trials" not in per_row:
        per_row.setdefault("var_weights", column)
    options = RowOptions(source, **per_row)
    if metadata.has_trials and not {"trials", "var_weights"} & options.columns.keys():
        needs_response |= needs_trials or _has_complete_response(metadata, source)
    response = (
        [] if endog is None or design_info is not None else named_columns(source, "endog", endog)
    )
    if response:
        needed += response
    elif needs_response:
        needed += _response_columns(metadata, source)

    complete = np.ones(len(source), dtype=bool)
    for _, column in [*needed, *options.needed()]:
        complete &= ~is_missing(column)
    selection = Selection(source, np.flatnonzero(complete), int((~complete).sum()))
    if not complete.any():
        designs = {part: np.zeros((0, len(names))) for part, names in metadata.names.items()}
        rows = ModelData(np.zeros(0), designs, np.zeros(0))
    elif design_info is None:
        rows = options.apply(array_rows(parts, selection), selection)
        if response:
            values = [selection.numbers(*column) for column in response]
            rows = with_response(rows, values, [name for name, _ in response], selection.index)
    else:
        rows = options.apply(
            _formula_rows(design_info, needed, selection, needs_response), selection
        )
    if "trials" in options.columns and rows.trials is not None:
        bad = (rows.trials < 1) | (rows.trials != np.floor(rows.trials))
        refuse_rows(
            bad, "trials", "is not a positive whole number", rows.trials, selection.index, ""
        )
    labelled = design_info is not None or isinstance(exogs[MEAN], pd.DataFrame | pd.Series)
    return NewRows(options.as_totals(rows), selection.kept, source.index, labelled)


def _formula_rows(
    design_info: DesignInfo, needed: NamedColumns, selection: Selection, response: bool
) -> ModelData:
    columns, index = {name: selection.take(column) for name, column in needed}, selection.index
    factors = design_info.evaluate(columns, index)
    rows = replace(
        design_info.rows(factors, len(index)), covariates=design_info.covariates(factors, columns)
    )
    if not response:
        return rows
    values = [factor(columns, index)[:, 0] for factor in design_info.response]
    return with_response(rows, values, [f.expression.name for f in design_info.response], index)


def _response_names(metadata: Metadata) -> list[str]:
    factors = metadata.design_info.response if metadata.design_info else []
    return [name for factor in factors for name in factor.expression.columns]


def _has_complete_response(metadata: Metadata, source: Source) -> bool:
    names = _response_names(metadata)
    return bool(names) and all(n in source.names and source.column(n).notna().all() for n in names)


def _response_columns(metadata: Metadata, source: Source) -> NamedColumns:
    names = _response_names(metadata)
    if not names or not set(names) <= set(source.names):
        raise ValueError(
            f"This needs the response {metadata.response!r}, which the new data lacks. "
            + "For a binomial prediction, trials= will do. " * metadata.has_trials
            + "With arrays, pass endog=." * (metadata.design_info is None)
        )
    return [(name, source.column(name)) for name in names]


def _row_options(
    metadata: Metadata, source: Source, given: Mapping[str, Any], others: list[str]
) -> dict[str, Any]:
    """Take the per-row options from the arguments, or else from the same columns."""
    options, design_info = dict(given), metadata.design_info
    for option in ("offset", "exposure"):
        in_formula = design_info.codings[MEAN].offsets if design_info else []
        if in_formula and options.get(option) is not None and option not in metadata.options:
            raise ValueError(
                f"{option}= would be added to the formula's offset({in_formula[0]}). Set that "
                "term's column in the new data instead."
            )
    neutral = {"offset": "0 for none", "exposure": "1 for none", "groups": "one for all rows"}
    neutral["time"] = "if each group has one row"
    for option in ["offset", "exposure", *others]:
        if option in metadata.options and options.get(option) is None:
            options[option] = column = metadata.options[option]
            if column not in source.names:
                raise ValueError(
                    f"The model was fitted with {option}={column or '<an array>'!r}, so new rows "
                    f"need one too. Pass {option}= as an array, a column name or a number "
                    f"({neutral[option]})."
                )
    return options


def _array_parts(
    metadata: Metadata, exogs: Mapping[str, Any]
) -> tuple[Source, dict[str, NamedColumns]]:
    exogs = {part: _like_fitted(exogs.get(part), names) for part, names in metadata.names.items()}
    main = exogs[MEAN]
    index = main.index if isinstance(main, pd.DataFrame | pd.Series) else pd.RangeIndex(len(main))
    source = Source(pd.DataFrame(index=index))
    parts = {part: named_columns(source, ARGUMENTS[part], exog) for part, exog in exogs.items()}
    for part, names in metadata.names.items():
        absent = exogs[part] is None and names not in (["const"], ["Intercept"])
        given = [name for name, _ in parts[part]]
        misnamed = (
            isinstance(exogs[part], pd.DataFrame)
            and given != names
            and set(given) & set(names) - {"const"}
        )
        if absent or misnamed or len(given) != len(names):
            raise ValueError(f"Pass {ARGUMENTS[part]}= with the fitted columns: {listing(names)}.")
    return source, parts


def _like_fitted(exog: Any, names: list[str]) -> Any:
    """Order named columns as they were fitted, and take a lone vector as one row."""
    if isinstance(exog, pd.Series) and len(names) > 1:
        exog = exog.to_frame().T
    if has_names(exog):
        exog = as_frame(exog).rename(columns=str)
        return exog[names] if set(names) <= set(exog.columns) else exog
    return np.atleast_2d(exog) if np.ndim(exog) == 1 and len(names) > 1 else exog
