"""A formula and a data frame to a model's data."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustmix.calculus import Array
from robustmix.formula.coding import code
from robustmix.formula.columns import is_number
from robustmix.formula.data import Description, Recipe, RowOptions, Sample, describe, with_response
from robustmix.formula.expressions import Reader
from robustmix.formula.factors import Columns, Factor, learn
from robustmix.formula.source import Selection, Source
from robustmix.formula.terms import Parsed, Side, parse, parse_side
from robustmix.formula.tokens import Token, tokenise

# A model's reading of the formula: the terms of each of its parts, and the formula in full.
Arrangement = Callable[[Parsed], tuple[Mapping[str, Side], str]]


def read_formula(
    formula: str,
    data: Any,
    arrange: Arrangement,
    environment: Mapping[str, Any],
    *,
    subset: Any,
    missing: str,
    shared: str | None = None,
    **per_row: Any,
) -> tuple[Description, Sample]:
    tokens = tokenise(formula)
    if shared is not None and not isinstance(shared, str):
        raise ValueError(f"shared must be terms as text, such as 'x1 + x2', not {shared!r}.")
    shared_tokens = tokenise((shared or "").strip().removeprefix("~"))
    source = Source(data)
    options = RowOptions(source, **per_row)
    borrowed = _borrowed_columns(tokens + shared_tokens, source, environment)
    reader = Reader(dict.fromkeys([*source.names, *borrowed]), environment)
    spoken_for = {*options.origins.values(), subset if isinstance(subset, str) else None}
    parsed = parse(tokens, reader, [name for name in source.names if name not in spoken_for])
    if shared_tokens:
        parsed = replace(parsed, shared=parse_side(shared_tokens, reader, []))
    sides, full_formula = arrange(parsed)

    expressions = list(dict.fromkeys(e for side in sides.values() for e in side.expressions()))
    given = {
        name: borrowed[name] if name in borrowed else source.column(name)
        for name in dict.fromkeys(c for e in (*parsed.response, *expressions) for c in e.columns)
    }
    selection = Selection.of(
        source,
        [*given.items(), *options.needed()],
        subset=subset,
        missing=missing,
        weights=options.columns.get("freq_weights"),
    )
    columns = {name: selection.take(column) for name, column in given.items()}
    index = selection.index

    response = [learn(expression, columns, index, numeric=True) for expression in parsed.response]
    offsets = {offset for side in sides.values() for offset in side.offsets}
    factors, values, contrasts = {}, {}, {}
    for e in expressions:
        factors[e.name], values[e.name], contrasts[e.name] = learn(
            e, columns, index, numeric=e in offsets
        )
    for name, value in [
        *((f.expression.name, v) for f, v, _ in response),
        *((e.name, values[e.name]) for e in offsets),
    ]:
        if value.shape[1] != 1:
            raise ValueError(f"{name!r} has {value.shape[1]} columns, where one is needed.")
    codings = {part: code(side, factors, values, contrasts) for part, side in sides.items()}
    recipe = Recipe(
        full_formula,
        factors,
        codings,
        [factor for factor, _, _ in response],
        *_screened(sides, factors, values, columns),
    )

    rows = options.apply(recipe.rows(values, len(index)), selection)
    rows = with_response(
        rows, [v[:, 0] for _, v, _ in response], [e.name for e in parsed.response], index
    )
    sample = Sample(
        replace(rows, covariates=recipe.covariates(values, columns)), selection, columns
    )
    description = describe(
        sample,
        options,
        response=parsed.response_name,
        names={part: coding.names for part, coding in codings.items()},
        terms={part: coding.terms for part, coding in codings.items()},
        labelled=True,
        recipe=recipe,
    )
    return description, sample


def _borrowed_columns(
    tokens: list[Token], source: Source, environment: Mapping[str, Any]
) -> dict[str, pd.Series]:
    """Find the caller's variables that have a value for each row: they must lose rows too."""
    borrowed = {}
    for name in {t.text.split(".")[0] for t in tokens if t.kind == "name"} - set(source.names):
        value = environment.get(name)
        is_array = isinstance(value, np.ndarray | pd.Series | pd.Categorical | list)
        if is_array and np.asarray(value, dtype=object).shape == (len(source),):
            borrowed[name] = source.per_row(name, value)
    return borrowed


def _screened(
    sides: Mapping[str, Side],
    factors: Mapping[str, Factor],
    values: Mapping[str, Array],
    columns: Columns,
) -> tuple[list[str], list[str]]:
    """Return the numeric factors, and the columns inside splines, in which a row can be outlying.

    Design columns will not do: interactions, splines and powers have long tails on clean data.
    """
    in_terms = dict.fromkeys(e for side in sides.values() for term in side.terms for e in term)
    numeric = [e for e in in_terms if factors[e.name].levels is None]
    bare = {e.columns[0] for e in numeric if e.is_column}
    single = [e for e in numeric if values[e.name].shape[1] == 1]
    in_splines = dict.fromkeys(c for e in numeric if e not in single for c in e.columns)
    return (
        [e.name for e in single if e.is_column or not set(e.columns) <= bare],
        [c for c in in_splines if c not in bare and is_number(columns[c])],
    )
