"""What a model knows about its data, whether that came as a formula or as arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, RANDOM, ModelData
from robustmix.formula.coding import Coding
from robustmix.formula.columns import group_numbers
from robustmix.formula.factors import Columns, Factor
from robustmix.formula.groupings import RandomFormula
from robustmix.formula.source import Selection, Source
from robustmix.messages import refuse_rows
from robustmix.numerics.design import Design, numeric_columns
from robustmix.numerics.linalg import is_in_span

WEIGHTS = {
    "freq_weights": "count repeated rows",
    "sample_weights": "say how many units of a population each row of a survey stands for",
    "var_weights": "say how many responses each row is the mean of",
}


@dataclass(frozen=True)
class DesignInfo:
    """How to make the same designs from other rows."""

    formula: str
    factors: Mapping[str, Factor]
    codings: Mapping[str, Coding]
    response: list[Factor]
    screened_factors: list[str]
    screened_columns: list[str]

    def columns(self) -> list[str]:
        names = (name for factor in self.factors.values() for name in factor.expression.columns)
        return list(dict.fromkeys(names))

    def evaluate(self, columns: Columns, index: pd.Index) -> dict[str, Array]:
        return {name: factor(columns, index) for name, factor in self.factors.items()}

    def covariates(self, values: Mapping[str, Array], columns: Columns) -> tuple[Array, ...]:
        """Return the numbers in which to look for outlying rows."""
        raw = (columns[name].to_numpy(dtype=float) for name in self.screened_columns)
        return (*(values[name][:, 0] for name in self.screened_factors), *raw)

    def rows(self, values: Mapping[str, Array], n: int) -> ModelData:
        """Return designs and offsets from the factors' values, with no response yet."""
        designs = {part: coding.design(values, n) for part, coding in self.codings.items()}
        return ModelData(np.zeros(n), designs, np.ones(n), self.offsets(values))

    def offsets(self, values: Mapping[str, Array]) -> dict[str, Array]:
        return {
            part: np.sum([values[name][:, 0] for name in coding.offsets], axis=0)
            for part, coding in self.codings.items()
            if coding.offsets
        }

    def complete(
        self,
        values: Mapping[str, Array],
        responses: list[Array],
        columns: Columns,
        options: RowOptions,
        selection: Selection,
    ) -> ModelData:
        """Return rows that are ready to be fitted."""
        rows = options.apply(self.rows(values, len(selection.kept)), selection)
        names = [factor.expression.name for factor in self.response]
        rows = with_response(rows, [value[:, 0] for value in responses], names, selection.index)
        return replace(options.as_totals(rows), covariates=self.covariates(values, columns))


@dataclass(frozen=True)
class Metadata:
    """All that outlives the data itself.

    ``options`` holds the per-row options that were given: a column's name, or None for an array.
    ``labelled`` says whether results come as pandas objects.
    """

    response: str
    names: Mapping[str, list[str]]
    terms: Mapping[str, Mapping[str, list[int]]]
    options: Mapping[str, str | None]
    labelled: bool
    nobs: int
    total_weight: float
    n_missing: int
    largest_response: float
    has_trials: bool
    design_info: DesignInfo | None = None
    groups: list[Any] | None = None  # their labels, in the order of their numbers
    constant: list[str] | None = None  # the parts whose columns span a constant
    random: tuple[RandomFormula, ...] = ()
    levels: Mapping[str, list[Any]] = field(default_factory=dict)  # of each of their groupings
    fixed: Mapping[str, str] = field(default_factory=dict)  # each part's other terms, as text

    @property
    def widths(self) -> dict[str, int]:
        return {part: len(names) for part, names in self.names.items()}

    @property
    def is_survey(self) -> bool:
        return "sample_weights" in self.options


@dataclass(frozen=True)
class ModelFrame:
    """The rows in use. ``columns`` are the formula's variables, before any transform."""

    rows: ModelData
    selection: Selection
    columns: Columns = field(default_factory=dict)

    def __sizeof__(self) -> int:  # Dask spills by this
        return self.rows.nbytes + self.selection.kept.nbytes + self.selection.index.nbytes

    def __getitem__(self, index: slice | Array) -> ModelFrame:
        columns = {name: pd.Series(column.array[index]) for name, column in self.columns.items()}
        selection = replace(self.selection, kept=self.selection.kept[index])
        return ModelFrame(self.rows[index], selection, columns)

    def only(self, mask: Array) -> ModelFrame:
        return self if mask.all() else self[mask]


class RowOptions:
    """The options that have a value for each row, such as ``exposure``.

    ``totaller`` turns means of counts into their totals. Sampling weights are divided by
    ``mean_weight``, which is by default that of these rows.
    """

    def __init__(
        self,
        source: Source,
        totaller: Callable[[ModelData], ModelData] | None = None,
        mean_weight: float | None = None,
        **given: Any,
    ) -> None:
        self._totaller, self._mean_weight = totaller, mean_weight
        given = {option: value for option, value in given.items() if value is not None}
        self.origins = {o: value if isinstance(value, str) else None for o, value in given.items()}
        self.columns = {option: source.per_row(option, value) for option, value in given.items()}
        self.labels: list[Any] | None = None

    def needed(self) -> list[tuple[str, pd.Series]]:
        return [(self._name(option), column) for option, column in self.columns.items()]

    @property
    def weights(self) -> list[pd.Series]:
        """The columns in which a zero leaves its row out."""
        return [column for option, column in self.columns.items() if option in WEIGHTS]

    def as_totals(self, rows: ModelData) -> ModelData:
        return rows if self._totaller is None else self._totaller(rows)

    def apply(self, rows: ModelData, selection: Selection) -> ModelData:
        offsets = dict(rows.offsets)
        for option, column in self.columns.items():
            name = self._name(option)
            if option == "groups":
                groups, self.labels = group_numbers(selection.take(column), name)
                rows = replace(rows, groups=groups)
                continue
            values = selection.numbers(name, column)
            if option in WEIGHTS:
                advice = f"{option} {WEIGHTS[option]}. Correct those rows, or use subset=."
                refuse_rows(values < 0, name, "is negative", values, selection.index, advice)
                refuse_rows(values == 0, name, "is zero", values, selection.index, advice)
            if option == "freq_weights":
                rows = replace(rows, weights=values)
            elif option == "sample_weights":
                mean = self._mean_weight or values.mean()
                rows = replace(rows, weights=values / mean, is_survey=True)
            elif option == "var_weights":
                rows = replace(rows, var_weights=values)
            elif option == "time":
                rows = replace(rows, time=values)
            elif option == "trials":
                rows = replace(rows, trials=values)
            else:
                if option == "exposure":
                    advice = "An exposure must be positive. Leave those rows out with subset=."
                    refuse_rows(
                        values <= 0, name, "is zero or negative", values, selection.index, advice
                    )
                    values = np.log(values)
                offsets[MEAN] = offsets.get(MEAN, 0.0) + values
        return replace(rows, offsets=offsets)

    def _name(self, option: str) -> str:
        return self.origins[option] or option


def with_response(
    rows: ModelData, response: list[Array], names: list[str], index: pd.Index
) -> ModelData:
    """Add one column of responses, or successes and failures."""
    if len(response) == 1:
        return replace(rows, y=_unrounded(response[0]))
    successes, failures = map(_unrounded, response)
    both = np.column_stack([successes, failures])
    advice = "The response is cbind(successes, failures), and successes cannot exceed the trials."
    refuse_rows(failures < 0, names[1], "is negative", failures, index, advice)
    advice = "Failures are whole numbers."
    refuse_rows(
        failures != np.floor(failures), names[1], "is not a whole number", failures, index, advice
    )
    advice = "Such a row says nothing; leave it out with subset=."
    refuse_rows(~both.any(axis=1), ", ".join(names), "has no trials", both, index, advice)
    return replace(rows, y=successes, trials=successes + failures)


def _unrounded(values: Array) -> Array:
    """Restore whole numbers that arithmetic, such as a proportion times its trials, has blurred."""
    whole = np.rint(values)
    if (whole == values).all():
        return whole + 0.0
    is_blurred = np.abs(values[:100] - whole[:100]).max(initial=0) < 1e-6 and whole.any()
    return whole + 0.0 if is_blurred and np.allclose(values, whole, 1e-13, 1e-11) else values


def spans_constant(design: Design) -> bool:
    """Say whether a design has an intercept, by any name, or columns that add up to one."""
    numeric = numeric_columns(design)[0]
    some = numeric[:: 1 + len(numeric) // 200]
    for j in np.flatnonzero((some == some[0]).all(axis=0) & (some[0] != 0)):
        if (numeric[:, j] == some[0, j]).all():
            return True
    return is_in_span(design, np.ones(len(design)))


def describe(sample: ModelFrame, options: RowOptions, **known: Any) -> Metadata:
    rows = sample.rows
    return Metadata(
        options=options.origins,
        nobs=len(rows),
        total_weight=float(len(rows) if rows.is_survey else rows.weights.sum()),
        n_missing=sample.selection.n_missing,
        largest_response=float(rows.y.max()),
        has_trials=rows.trials is not None,
        groups=options.labels,
        constant=[
            part
            for part, x in rows.designs.items()
            if not part.startswith(RANDOM) and spans_constant(x)
        ],
        **known,
    )
