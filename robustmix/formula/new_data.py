"""Rows to predict for, built as the model's own were."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robustmix.calculus import Array
from robustmix.formula.columns import is_missing
from robustmix.formula.data import Description, Recipe, RowOptions, with_response
from robustmix.formula.from_arrays import (
    ARGUMENTS,
    NamedColumns,
    array_rows,
    has_names,
    named_columns,
)
from robustmix.formula.source import Selection, Source
from robustmix.formula.tables import as_frame
from robustmix.likelihoods.rows import MAIN, Rows
from robustmix.messages import listing, refuse_rows


@dataclass(frozen=True)
class NewRows:
    """The complete rows of some data, and where they stand in it."""

    rows: Rows
    positions: Array | slice
    index: pd.Index
    labelled: bool

    def expand(self, values: Array) -> Array:
        """Put per-row values in their places, with NaN for the incomplete rows."""
        full = np.full((len(self.index), *values.shape[1:]), np.nan)
        full[self.positions] = values
        return full


def read_new(
    description: Description,
    exogs: Mapping[str, Any],
    *,
    needs_trials: bool = False,
    needs_response: bool = False,
    endog: Any = None,
    **per_row: Any,
) -> NewRows:
    """Read new data: a frame for a formula, or else a design for each part."""
    recipe = description.recipe
    if recipe is None:
        source, parts = _array_parts(description, exogs)
        needed = [column for part in parts.values() for column in part]
    else:
        if any(exog is not None for part, exog in exogs.items() if part != MAIN):
            raise ValueError("A formula model takes all its variables from one frame.")
        source = Source(exogs[MAIN])
        needed = [(name, source.column(name)) for name in recipe.columns()]
    options = RowOptions(source, **_row_options(description, source, per_row, needs_response))
    if description.has_trials and "trials" not in options.columns:
        needs_response |= needs_trials or _has_complete_response(description, source)
    response = [] if endog is None or recipe is not None else named_columns(source, "endog", endog)
    if response:
        needed += response
    elif needs_response:
        needed += _response_columns(description, source)

    complete = np.ones(len(source), dtype=bool)
    for _, column in [*needed, *options.needed()]:
        complete &= ~is_missing(column)
    selection = Selection(source, np.flatnonzero(complete), int((~complete).sum()))
    if not complete.any():
        designs = {part: np.zeros((0, len(names))) for part, names in description.names.items()}
        rows = Rows(np.zeros(0), designs, np.zeros(0))
    elif recipe is None:
        rows = options.apply(array_rows(parts, selection), selection)
        if response:
            values = [selection.numbers(*column) for column in response]
            rows = with_response(rows, values, [name for name, _ in response], selection.index)
    else:
        rows = options.apply(_formula_rows(recipe, needed, selection, needs_response), selection)
    if rows.trials is not None:
        bad = (rows.trials < 1) | (rows.trials != np.floor(rows.trials))
        refuse_rows(
            bad, "trials", "is not a positive whole number", rows.trials, selection.index, ""
        )
    labelled = recipe is not None or isinstance(exogs[MAIN], pd.DataFrame | pd.Series)
    return NewRows(rows, selection.kept, source.index, labelled)


def _formula_rows(
    recipe: Recipe, needed: NamedColumns, selection: Selection, response: bool
) -> Rows:
    columns, index = {name: selection.take(column) for name, column in needed}, selection.index
    factors = recipe.evaluate(columns, index)
    rows = replace(recipe.rows(factors, len(index)), covariates=recipe.covariates(factors, columns))
    if not response:
        return rows
    values = [factor(columns, index)[:, 0] for factor in recipe.response]
    return with_response(rows, values, [f.expression.name for f in recipe.response], index)


def _response_names(description: Description) -> list[str]:
    factors = description.recipe.response if description.recipe else []
    return [name for factor in factors for name in factor.expression.columns]


def _has_complete_response(description: Description, source: Source) -> bool:
    names = _response_names(description)
    return bool(names) and all(n in source.names and source.column(n).notna().all() for n in names)


def _response_columns(description: Description, source: Source) -> NamedColumns:
    names = _response_names(description)
    if not names or not set(names) <= set(source.names):
        raise ValueError(
            f"This needs the response {description.response!r}, which the new data lacks. "
            + "For a binomial prediction, trials= will do. " * description.has_trials
            + "With arrays, pass endog=." * (description.recipe is None)
        )
    return [(name, source.column(name)) for name in names]


def _row_options(
    description: Description, source: Source, given: Mapping[str, Any], with_groups: bool
) -> dict[str, Any]:
    """Take the per-row options from the arguments, or else from the same columns."""
    options, recipe = dict(given), description.recipe
    for option in ("offset", "exposure"):
        in_formula = recipe.codings[MAIN].offsets if recipe else []
        if in_formula and options.get(option) is not None and option not in description.options:
            raise ValueError(
                f"{option}= would be added to the formula's offset({in_formula[0]}). Set that "
                "term's column in the new data instead."
            )
    neutral = {"offset": "0 for none", "exposure": "1 for none", "groups": "one for all rows"}
    for option in ["offset", "exposure"] + ["groups"] * with_groups:
        if option in description.options and options.get(option) is None:
            options[option] = column = description.options[option]
            if column not in source.names:
                raise ValueError(
                    f"The model was fitted with {option}={column or '<an array>'!r}, so new rows "
                    f"need one too. Pass {option}= as an array, a column name or a number "
                    f"({neutral[option]})."
                )
    return options


def _array_parts(
    description: Description, exogs: Mapping[str, Any]
) -> tuple[Source, dict[str, NamedColumns]]:
    exogs = {
        part: _like_fitted(exogs.get(part), names) for part, names in description.names.items()
    }
    main = exogs[MAIN]
    index = main.index if isinstance(main, pd.DataFrame | pd.Series) else pd.RangeIndex(len(main))
    source = Source(pd.DataFrame(index=index))
    parts = {part: named_columns(source, ARGUMENTS[part], exog) for part, exog in exogs.items()}
    for part, names in description.names.items():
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
