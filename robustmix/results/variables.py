"""A fit's variables, and its rows with some of them changed."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, MIXING, ModelData
from robustmix.formula.coding import Coding
from robustmix.formula.columns import by_position, categorise, is_number, plain_level
from robustmix.formula.expressions import Expression
from robustmix.formula.factors import Columns, Factor
from robustmix.formula.model_frame import DesignInfo, ModelFrame
from robustmix.formula.source import Selection, Source
from robustmix.inference.margins import typical
from robustmix.messages import listing, suggestion
from robustmix.results.fit import Fit
from robustmix.results.specification import Specification

FEW_VALUES = 12  # a number with no more, such as a month, may be a factor's codes
_TO_OFFSET: Mapping[str, Any] = {"exposure": np.log, "offset": np.positive}


@dataclass(frozen=True)
class Variables:
    """A model's data, with its numeric columns at their mean or median if ``at`` says so.

    ``offsets`` names the columns that are the "offset" and the "exposure". The ``fixed`` columns
    have one value for all rows.
    """

    design_info: DesignInfo
    sample: ModelFrame
    offsets: Mapping[str, str]
    at: str = "overall"
    fixed: Columns = field(default_factory=dict)

    @classmethod
    def of(cls, fit: Fit) -> Variables:
        """Return a fit's variables, in the rows whose covariates it did not reject."""
        spec, sample, design_info = fit.spec, fit.spec.data, fit.spec.metadata.design_info
        if design_info is None:
            design_info, columns = _from_arrays(spec)
            sample = replace(sample, columns=columns)
        offsets, columns = offset_columns(spec, design_info, sample)
        sample = replace(sample, columns={**sample.columns, **columns})
        if fit.state.leverage_weights is not None:
            sample = sample.only(fit.state.leverage_weights > 0)
        return cls(design_info, sample, offsets)

    def __getitem__(self, rows: slice | Array) -> Variables:
        return replace(self, sample=self.sample[rows])

    def in_rows(self, positions: Array, columns: Columns) -> Variables:
        """Return other values of the variables, in rows that are otherwise like these of ours."""
        count = len(positions)
        selection = Selection(Source(pd.DataFrame(index=range(count))), np.arange(count), 0)
        rows = replace(self.sample.rows, designs={}, covariates=())[positions]
        return replace(self, sample=ModelFrame(rows, selection, columns))

    # What the variables are

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.design_info.columns(), *self.offsets.values()]))

    def column(self, name: Any) -> pd.Series:
        if name not in self.names:
            terms = self.design_info.factors
            near = terms[name].expression.columns[0] if name in terms else name
            raise ValueError(
                f"The model has no variable {name!r}.{suggestion(near, self.names)} Its "
                f"variables are {listing(self.names, 30) or 'none'}."
            )
        return self.sample.columns[name]

    @cached_property
    def contrasts(self) -> dict[str, Any]:
        """Each of the terms' factors, in order, with its contrasts unless it is numeric."""
        found: dict[str, Any] = {}
        for coding in self.design_info.codings.values():
            for name, contrast in (entry for product in coding.products for entry in product):
                found.setdefault(name, contrast)
        return found

    def reference(self, factor: str) -> int:
        """Return the number of the level that has no column, or else 0."""
        contrast = self.contrasts.get(factor)
        return 0 if contrast is None else int(np.argmax(abs(contrast).sum(axis=1) == 0))

    @cached_property
    def spellings(self) -> dict[str, str]:
        """For each column that some term makes a factor of, level by level, the first such term."""
        found: dict[str, str] = {}
        for name in self.contrasts:
            factor = self.design_info.factors[name]
            if factor.levels is not None and len(set(factor.expression.columns)) == 1:
                column = factor.expression.columns[0]
                is_plain = factor.expression.is_column or name == f"C({column})"
                if is_plain or self.sample.columns[column].nunique() == len(factor.levels):
                    found.setdefault(column, name)
        return found

    def is_numeric(self, column: str) -> bool:
        """Say whether a column is a number, and not a factor that is spelt as several dummies."""
        values, using = self.sample.columns[column], self.using(column).values()
        dummies = len(using) > 1 and all(factor.levels is not None for factor in using)
        is_factor = column in self.spellings or (dummies and values.nunique() <= FEW_VALUES)
        return is_number(values) and not is_factor

    def using(self, column: str) -> dict[str, Factor]:
        return {n: f for n, f in self.design_info.factors.items() if column in f.expression.columns}

    def levels(self, name: str) -> pd.Series:
        """Return each of a column's values once, in the order of its factor's levels."""
        distinct = pd.Series(self.column(name).unique())
        if (factor := self.design_info.factors.get(self.spellings.get(name, ""))) is None:
            codes = categorise(distinct)[0]
        else:
            codes = factor({name: distinct}, distinct.index)
        return pd.Series(distinct.array.take(np.argsort(codes)))

    def reference_level(self, name: str) -> Any:
        """Return the value of a column that is its factor's reference."""
        levels, spelt = self.levels(name), self.spellings[name]
        codes = self.design_info.factors[spelt]({name: levels}, levels.index)
        return levels[np.argmax(codes == self.reference(spelt))]

    def read(self, name: Any, given: Any) -> pd.Series:
        """Return a user's value or values of a variable, in the type that its column has."""
        column, values = self.column(name), list(given) if np.ndim(given) else [given]
        if not values:
            raise ValueError(f"Give {name!r} at least one value.")
        if not self.is_numeric(name):
            levels = self.levels(name)
            known = [plain_level(level) for level in levels]
            for value in (own for own in values if plain_level(own) not in known):
                raise ValueError(
                    f"{name!r} has no level {value!r}.{suggestion(value, known)} Its levels are "
                    f"{listing(known, 30)}."
                )
            return pd.Series(levels.array.take([known.index(plain_level(v)) for v in values]))
        least = 0 if name == self.offsets.get("exposure") else -np.inf
        for value in values:
            if not isinstance(value, int | float | np.number) or not least < value < np.inf:
                kind = "finite" if least else "positive"
                raise ValueError(f"{name!r} takes {kind} numbers, and {value!r} is not one.")
        numbers = pd.Series(values, dtype=float)
        return (
            numbers.astype(column.dtype)
            if (numbers == numbers.astype(column.dtype)).all()
            else numbers
        )

    # The rows

    @property
    def is_altered(self) -> bool:
        return self.at != "overall" or bool(self.fixed)

    def observed(self, factor: str) -> Array:
        """Return the values of one of the terms' factors, in the data as it is."""
        return self.design_info.factors[factor](self.sample.columns, self._index)

    @cached_property
    def columns(self) -> Columns:
        weights, columns = self.sample.rows.weights, dict(self.sample.columns)
        for name in self.names if self.at != "overall" else ():
            if self.is_numeric(name):
                value = typical(columns[name].to_numpy(dtype=float), weights, self.at)
                columns[name] = pd.Series(np.repeat(value, len(weights)))
        return columns | {name: _spread(own, len(weights)) for name, own in self.fixed.items()}

    @cached_property
    def _values(self) -> Callable[[str], Array]:
        """What gives a factor's values. One that is always replaced is never evaluated."""
        factors, columns, index = self.design_info.factors, self.columns, self._index
        return cache(lambda name: factors[name](columns, index))

    @cached_property
    def _index(self) -> pd.Index:
        return self.sample.selection.index

    def constant_factors(self, changed: Columns) -> dict[str, Array]:
        """Return the factors that depend only on these columns, which have one value each."""
        factors = self.design_info.factors.items()
        own = ((name, f) for name, f in factors if changed.keys() >= {*f.expression.columns})
        return {name: factor(changed, pd.RangeIndex(1)) for name, factor in own}

    def is_additive(self, names: Set[str]) -> bool:
        """Say whether setting these columns moves all rows of the designs alike, and no offset."""
        factors, codings = self.design_info.factors, self.design_info.codings.values()

        def columns_of(terms: Iterable[str]) -> set[str]:
            return {column for term in terms for column in factors[term].expression.columns}

        offsets = columns_of(term for own in codings for term in own.offsets)
        used = (columns_of(term for term, _ in one) for own in codings for one in own.products)
        return not names & {*offsets, *self.offsets.values()} and all(
            own <= names or not own & names for own in used
        )

    def with_columns(
        self, changed: Columns, known: Mapping[str, Array] | None = None, *, steps: bool = True
    ) -> ModelData:
        """Return the rows with some columns replaced, each by one value or by one for each row.

        Their `constant_factors` may be ``known``. Without ``steps``, categorical factors stay.
        """
        columns, factors, count = {**self.columns, **changed}, dict(known or {}), len(self._index)
        for name, factor in self.design_info.factors.items():
            used = factor.expression.columns
            if name not in factors and changed.keys() & used and (steps or factor.levels is None):
                given = {own: _spread(columns[own], count) for own in used}
                factors[name] = factor(given, self._index)
        return self.rows(factors, columns)

    def rows(self, changed: Mapping[str, Array], columns: Columns | None = None) -> ModelData:
        """Return the rows with some of the terms' factors changed, and no response."""
        rows, count = self.sample.rows, len(self.sample.rows)
        spread = {
            name: np.broadcast_to(own, (count, *own.shape[1:])) for name, own in changed.items()
        }
        others = {name: self._values(name) for name in self.design_info.factors.keys() - changed}
        new = self.design_info.rows(others | spread, count)
        offsets = dict(new.offsets)
        for option, name in self.offsets.items():
            given = _TO_OFFSET[option]((columns or self.columns)[name].to_numpy(float))
            offsets[MEAN] = offsets.get(MEAN, np.zeros(count)) + given
        return replace(rows, y=new.y, designs=new.designs, offsets=offsets)


def _spread(column: pd.Series, count: int) -> pd.Series:
    return column if len(column) == count else pd.Series(column.array.repeat(count))


def offset_columns(
    spec: Specification, design_info: DesignInfo, sample: ModelFrame
) -> tuple[dict[str, str], Columns]:
    """Return the names of ``exposure=`` and ``offset=``, and their values. Rows keep their sum."""
    given = {option: name for option, name in spec.metadata.options.items() if option in _TO_OFFSET}
    if not given:
        return {}, {}
    selection, terms = sample.selection, design_info.codings[MEAN].offsets
    in_formula = (design_info.factors[term](sample.columns, selection.index) for term in terms)
    rest = sample.rows.offsets[MEAN] - sum(own[:, 0] for own in in_formula)
    names, columns = {}, {}
    for option, name in given.items():
        if name and (name in sample.columns or (len(given) > 1 and name in selection.source.names)):
            own = (
                sample.columns[name] if name in sample.columns else selection.per_row(option, name)
            )
            names[option], columns[name] = name, by_position(own)
            rest = rest - _TO_OFFSET[option](own.to_numpy(float))
    if unknown := sorted(given.keys() - names.keys()):
        option, name = unknown[-1], " and ".join(given[own] or own for own in unknown)
        name += "=" * (name in sample.columns)
        names[option], columns[name] = name, pd.Series(rest if option == "offset" else np.exp(rest))
    return names, columns


def _from_arrays(spec: Specification) -> tuple[DesignInfo, Columns]:
    """Make a variable of each column of the designs. Columns that are equal are one variable."""
    columns: dict[str, pd.Series] = {}
    codings, prefixes = {}, {part.design: part.prefix for part in reversed(spec.parts)}
    for part in sorted(spec.rows.designs, key=lambda part: part not in prefixes):
        names = []
        for label, values in zip(spec.metadata.names[part], spec.rows.matrix(part).T, strict=True):
            same = (name for name, own in columns.items() if np.array_equal(own, values))
            is_bare = spec.components and part != MIXING and label not in columns
            name = next(same, label if is_bare else prefixes.get(part, f"{part}_") + label)
            columns.setdefault(name, pd.Series(values))
            names.append(name)
        terms = {name: [j] for j, name in enumerate(names)}
        codings[part] = Coding(names, terms, [[(name, None)] for name in names], [])
    factors = {name: Factor(Expression.of_column(name)) for name in columns}
    return DesignInfo("", factors, codings, [], [], []), columns
