"""The user's data, and which of its rows a model keeps."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from robustmix._typing import Array
from robustmix.formula.columns import as_numbers, by_position, is_missing, plain
from robustmix.formula.expressions import unknown_column
from robustmix.formula.frames import as_table, as_values
from robustmix.messages import choose, listing, plural, refuse_rows


class Source:
    """Columns by name, all of one length and addressed by position."""

    def __init__(self, data: Any) -> None:
        self._table = as_table(data)
        self.index = self._table.index
        self.names = [str(name) for name in self._table.names]

    def __len__(self) -> int:
        return len(self.index)

    def frame(self) -> pd.DataFrame:
        return self._table.frame()

    def column(self, name: str) -> pd.Series:
        if name not in self.names:
            raise ValueError(unknown_column(name, self.names))
        if self.names.count(name) > 1:
            raise ValueError(f"The data has several columns called {name!r}. Rename or drop them.")
        values = self._table.column(self.names.index(name))
        if np.ndim(values) != 1:
            raise ValueError(f"{name!r} has several values in each row. Make a column of each.")
        return by_position(values)

    def per_row(self, option: str, value: Any) -> pd.Series:
        """Return an option given as a column name, a number, or a value for each row."""
        if isinstance(value, str):
            return self.column(value)
        if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
            value = value.iloc[:, 0]
        if isinstance(value, pd.Series):
            values = self.aligned(value).array
        else:
            values = as_values(value)
            values = (
                values
                if isinstance(values, pd.api.extensions.ExtensionArray)
                else np.asarray(values)
            )
            values = np.full(len(self), value) if values.ndim == 0 else values
            values = values[:, 0] if values.shape[1:] == (1,) else values
        if values.shape != (len(self),):
            raise ValueError(
                f"{option} has shape {values.shape}, but the data has {plural(len(self), 'row')}. "
                "Give one value for each row, or a column name."
            )
        return pd.Series(values, copy=False)

    def aligned(self, values: Any) -> Any:
        """Match a pandas object to the rows by label where that is possible, else by position."""
        index = values.index
        if index.equals(self.index) or not index.is_unique or not self.index.isin(index).all():
            return values
        return values.loc[self.index]


@dataclass(frozen=True)
class Selection:
    """The positions of the rows in use, and how many were lost to missing values."""

    source: Source
    kept: Array
    n_missing: int

    @classmethod
    def of(
        cls,
        source: Source,
        needed: Iterable[tuple[str, pd.Series]],
        *,
        subset: Any = None,
        missing: str = "drop",
        weights: Iterable[pd.Series] = (),
        may_be_empty: bool = False,
    ) -> Selection:
        """Keep the rows of ``subset`` that are complete and do not have a weight of zero."""
        raising = choose("missing", missing, ("drop", "raise")) == "raise"
        wanted = _subset_mask(source, subset)
        for column in weights:
            wanted &= ~column.isin([0]).to_numpy(dtype=bool)
        complete, gaps = wanted.copy(), {}
        for name, column in needed:
            absent = is_missing(column) & wanted
            if absent.any():
                gaps[name] = int(absent.sum())
                complete &= ~absent
            if raising:
                advice = "Fill them in, or pass missing='drop'."
                refuse_rows(
                    absent, name, "is missing", np.full(len(absent), np.nan), source.index, advice
                )
        if not complete.any() and not may_be_empty:
            cause = f"missing values by column: {gaps}" if gaps else "check subset= and the weights"
            raise ValueError(
                f"None of the data's {plural(len(source), 'row')} can be used; {cause}."
            )
        return cls(source, np.flatnonzero(complete), int(wanted.sum() - complete.sum()))

    @property
    def whole(self) -> bool:
        return len(self.kept) == len(self.source)

    @property
    def index(self) -> pd.Index:
        return self.source.index if self.whole else self.source.index[self.kept]

    def take(self, column: pd.Series) -> pd.Series:
        """Return a plain copy of the rows in use."""
        return plain(by_position(column.copy() if self.whole else column.array.take(self.kept)))

    def numbers(self, name: str, column: pd.Series) -> Array:
        return finite(as_numbers(self.take(column), name), name, self.index)

    def per_row(self, option: str, value: Any) -> pd.Series:
        """Return an option of ``fit``, given for the data's rows or for the rows in use."""
        if not self.whole and np.ndim(value) == 1 and len(value) == len(self.kept):
            column = Source(pd.DataFrame(index=self.index)).per_row(option, value)
        else:
            column = self.source.per_row(option, value)
            column = column if self.whole else column.take(self.kept)
        name = value if isinstance(value, str) else option
        advice = "Fill them in, or drop those rows from the data."
        refuse_rows(
            is_missing(column), name, "is missing", np.full(len(column), np.nan), self.index, advice
        )
        return plain(column)


def finite(values: Array, name: str, index: pd.Index) -> Array:
    if not np.isfinite(values).all():
        bad = ~np.isfinite(values.reshape(len(values), -1)).all(axis=1)
        advice = (
            "A log needs positive values, and a division a nonzero one. Correct those rows, or "
            "leave them out with subset=."
        )
        refuse_rows(bad, name, "is infinite or undefined", values, index, advice)
    return values


def _subset_mask(source: Source, subset: Any) -> Array:
    """Read ``subset`` as a boolean for each row or, as statsmodels does, as index labels."""
    if subset is None:
        return np.ones(len(source), dtype=bool)
    if isinstance(subset, str) or types.infer_dtype(pd.Series(subset)) == "boolean":
        mask = source.per_row("subset", subset)
        if types.infer_dtype(mask) == "boolean":
            return mask.isin([True]).to_numpy(dtype=bool, copy=True)
        raise ValueError(f"subset={subset!r} must be a column of True and False.")
    labels = pd.Index(subset)
    if not labels.isin(source.index).all() or not labels.is_unique:
        raise ValueError(
            "subset must be True or False for each row, or distinct labels of the data's index; "
            f"it starts {listing(labels, most=5)}."
        )
    return np.array(source.index.isin(labels))
