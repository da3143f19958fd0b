"""A formula and a data frame to a model's data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.data.model_data import DISPERSION, MEAN, MIXING, RANDOM
from robustmix.formula.coding import code
from robustmix.formula.columns import is_number
from robustmix.formula.expressions import Expression, Reader
from robustmix.formula.factors import Columns, Factor, Memory, learn
from robustmix.formula.frames import matrix_columns
from robustmix.formula.groupings import RandomFormula, independent_groups, learn_levels
from robustmix.formula.model_frame import DesignInfo, Metadata, ModelFrame, RowOptions, describe
from robustmix.formula.parser import Parsed, Side, parse, parse_side
from robustmix.formula.smooths import check_placement, warn_of_missing_levels
from robustmix.formula.source import Selection, Source
from robustmix.formula.tokens import Token, tokenise

# A model's reading of the formula: the terms of each of its parts, and the formula in full.
Arrangement = Callable[[Parsed], tuple[Mapping[str, Side], str]]


@dataclass(frozen=True)
class Terms:
    """A formula as a model has arranged it, before anything is learnt from the rows."""

    parsed: Parsed
    sides: Mapping[str, Side]
    formula: str
    borrowed: Mapping[str, pd.Series]
    random: tuple[RandomFormula, ...] = ()

    @property
    def expressions(self) -> list[Expression]:
        return list(dict.fromkeys(e for side in self.sides.values() for e in side.expressions()))

    @property
    def column_names(self) -> list[str]:
        everything: tuple[Any, ...] = (*self.parsed.response, *self.expressions)
        names = (name for own in (*everything, *self.random) for name in own.columns)
        return list(dict.fromkeys(names))

    def select(
        self, source: Source, options: RowOptions, **choices: Any
    ) -> tuple[Selection, Columns]:
        """Return the rows to use, and the formula's columns in them."""
        given = {
            name: self.borrowed[name] if name in self.borrowed else source.column(name)
            for name in self.column_names
        }
        needed = [*given.items(), *options.needed()]
        selection = Selection.of(source, needed, weights=options.weights, **choices)
        return selection, {name: selection.take(column) for name, column in given.items()}


def read_formula(
    formula: str,
    data: Any,
    arrange: Arrangement,
    environment: Mapping[str, Any],
    *,
    subset: Any,
    missing: str,
    shared: str | None = None,
    dispersion: str | None = None,
    takes_penalised: bool = False,
    **per_row: Any,
) -> tuple[Metadata, ModelFrame]:
    source = Source(data)
    options = RowOptions(source, **per_row)
    terms = read_terms(
        formula,
        source,
        arrange,
        environment,
        shared,
        dispersion,
        [subset, *per_row.values()],
        takes_penalised,
    )
    selection, columns = terms.select(source, options, subset=subset, missing=missing)
    return learn_sample(terms, options, selection, columns, {})


def read_terms(
    formula: str,
    source: Source,
    arrange: Arrangement,
    environment: Mapping[str, Any],
    shared: str | None,
    dispersion: str | None,
    options: list[Any],
    takes_penalised: bool,
) -> Terms:
    """Parse the formula. Its '.' leaves out the columns that ``options`` name."""
    tokens = tokenise(formula)
    shared_tokens = _tokens_of_terms("shared or random terms", shared)
    dispersion_tokens = _tokens_of_terms("the terms of dispersion=", dispersion)
    borrowed = _borrowed_columns(tokens + shared_tokens + dispersion_tokens, source, environment)
    reader = Reader(dict.fromkeys([*source.names, *borrowed]), environment)
    spoken_for = {value for value in options if isinstance(value, str)}
    parsed = parse(
        tokens,
        reader,
        [name for name in source.names if name not in spoken_for],
        takes_penalised=takes_penalised,
    )
    if shared_tokens:
        parsed = replace(parsed, shared=parse_side(shared_tokens, reader, []))
    sides, text = arrange(parsed)
    if dispersion is not None:
        if not dispersion_tokens or any(
            token.text in ("~", "|", ".") for token in dispersion_tokens
        ):
            raise ValueError(
                f"dispersion={dispersion!r} must be a sum of terms, such as 'x + g', with no "
                "response, '|' or '.'. Write '1' for a constant."
            )
        sides = {**sides, DISPERSION: parse_side(dispersion_tokens, reader, [])}
        if (name := parsed.response[0].name) in (e.name for e in sides[DISPERSION].expressions()):
            raise ValueError(f"dispersion= cannot use the response {name!r}. Use its covariates.")
    random, designs = [], dict[str, Side]()
    for part in (MEAN, MIXING):
        for own in sides[part].random if part in sides else ():
            designs[design := f"{RANDOM}{len(designs) + 1}"] = own.effects
            random.append(
                RandomFormula(part, design, own.effects.text, own.columns, own.correlated)
            )
    check_placement(parsed, {**sides, **designs}, is_allowed=takes_penalised)
    return Terms(parsed, {**sides, **designs}, text, borrowed, tuple(random))


def _tokens_of_terms(what: str, text: str | None) -> list[Token]:
    if text is not None and not isinstance(text, str):
        raise ValueError(f"Give {what} as text, such as 'x1 + x2', not {text!r}.")
    return tokenise((text or "").strip().removeprefix("~"))


def learn_sample(
    terms: Terms,
    options: RowOptions,
    selection: Selection,
    columns: Columns,
    memories: Mapping[str, Memory],
) -> tuple[Metadata, ModelFrame]:
    """Learn levels, and whatever transforms have no ``memories`` of, and build the designs."""
    parsed, sides, index = terms.parsed, terms.sides, selection.index
    response = [
        learn(e, columns, index, memories.get(e.name), numeric=True) for e in parsed.response
    ]
    offsets = {offset for side in sides.values() for offset in side.offsets}
    factors, values, contrasts = {}, {}, {}
    for e in terms.expressions:
        factors[e.name], values[e.name], contrasts[e.name] = learn(
            e, columns, index, memories.get(e.name), numeric=e in offsets
        )
    for name, value in [
        *((f.expression.name, v) for f, v, _ in response),
        *((e.name, values[e.name]) for e in offsets),
    ]:
        if value.shape[1] != 1:
            raise ValueError(f"{name!r} has {value.shape[1]} columns, where one is needed.")

    warn_of_missing_levels(sides, factors)
    codings = {part: code(side, factors, values, contrasts) for part, side in sides.items()}
    design_info = DesignInfo(
        terms.formula,
        factors,
        codings,
        [factor for factor, _, _ in response],
        *_screened(sides, factors, values, columns),
    )
    responses = [value for _, value, _ in response]
    rows, random = design_info.complete(values, responses, columns, options, selection), {}
    if terms.random:
        codes, levels = learn_levels(terms.random, columns)
        rows = replace(rows, levels=codes, groups=independent_groups(codes))
        fixed = {part: sides[part].text for part in (MEAN, MIXING) if part in sides}
        random = {"random": terms.random, "levels": levels, "fixed": fixed}
    sample = ModelFrame(rows, selection, columns)
    metadata = describe(
        sample,
        options,
        response=parsed.response_name,
        names={part: coding.names for part, coding in codings.items()},
        terms={part: coding.terms for part, coding in codings.items()},
        labelled=True,
        design_info=design_info,
        **random,
    )
    return metadata, sample


def _borrowed_columns(
    tokens: list[Token], source: Source, environment: Mapping[str, Any]
) -> dict[str, pd.Series]:
    """Find the caller's variables that have a value for each row: they must lose rows too."""
    borrowed = {}
    for name in {t.text.split(".")[0] for t in tokens if t.kind == "name"} - set(source.names):
        value = environment.get(name)
        is_array = isinstance(value, np.ndarray | pd.Series | pd.Categorical | list)
        shape = (
            np.shape(value if isinstance(value, np.ndarray) else np.asarray(value, object))
            if is_array
            else ()
        )
        if shape == (len(source),):
            borrowed[name] = source.per_row(name, value)
        elif len(shape) == 2 and shape[0] == len(source):
            borrowed |= {key: pd.Series(own) for key, own in matrix_columns(name, value).items()}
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
