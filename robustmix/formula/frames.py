"""Tables of other libraries as pandas objects, a column at a time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Table:
    """An index, the columns' names, and what gives the column at a position."""

    index: pd.Index
    names: list[Any]
    column: Callable[[int], Any]

    def frame(self) -> pd.DataFrame:
        columns = {j: self.column(j) for j in range(len(self.names))}
        return pd.DataFrame(columns, index=self.index).set_axis(self.names, axis=1)


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and hasattr(data, "columns")


def is_polars(data: Any) -> bool:
    return type(data).__module__.startswith("polars")


def as_table(data: Any) -> Table:
    """Read a pandas, polars or Arrow table, a dict or a record array; columns only on demand."""
    if is_polars(data) and hasattr(data, "get_columns"):
        return Table(pd.RangeIndex(len(data)), data.columns, partial(_polars_column, data))
    if hasattr(data, "column_names") and hasattr(data, "schema"):
        return _arrow_table(data)
    frame = _pandas_frame(data)
    return Table(frame.index, list(frame.columns), partial(_pandas_column, frame))


def as_frame(data: Any) -> pd.DataFrame:
    """Convert every column."""
    return data if isinstance(data, pd.DataFrame) else as_table(data).frame()


def as_values(values: Any) -> Any:
    """Return one column as an array. Whole numbers stay so beside a missing value.

    As floats, ids above 2^53 would merge.
    """
    if is_polars(values) and hasattr(values, "null_count"):
        kind = type(values.dtype).__name__
        if kind == "Enum":
            return pd.Categorical(values.to_list(), categories=values.dtype.categories.to_list())
        exact = values.dtype.is_integer() and (values.null_count() or kind.endswith("128"))
        return np.array(values.to_list(), dtype=object) if exact else values.to_numpy()
    if hasattr(values, "to_pylist") and hasattr(values, "type"):
        return values.to_pandas(integer_object_nulls=True).array
    if isinstance(values, list | tuple) and any(value is None for value in values):
        return np.array(values, dtype=object)
    return values


def matrix_columns(name: str, matrix: Any) -> dict[str, Any]:
    """Return a matrix's columns, under the names by which a formula finds them."""
    return {f"{name}[{j}]": column for j, column in enumerate(np.asarray(matrix).T)}


def _pandas_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[data.name or 0])
    if isinstance(data, pd.DataFrame):
        return data
    if is_dask(data):
        raise ValueError(
            "A Dask DataFrame suits zeroinfl(), hurdle(), glm(), mixture() and their predict(). "
            "For this, pass data.compute(), or a sample that fits in memory."
        )
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if getattr(getattr(data, "dtype", None), "names", None):
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        columns: dict[Any, Any] = {}
        for name, values in data.items():
            values = as_values(values)
            columns |= matrix_columns(name, values) if np.ndim(values) == 2 else {name: values}
        lengths = {name: len(column) for name, column in columns.items() if np.ndim(column)}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The data's columns differ in length: {lengths}.")
        return pd.DataFrame(columns, index=None if lengths else [0])
    if isinstance(data, list) and all(isinstance(row, Mapping) for row in data):
        names = dict.fromkeys(name for row in data for name in row)
        return _pandas_frame({name: [row.get(name) for row in data] for name in names})
    raise ValueError(
        f"A formula needs data with named columns, such as a DataFrame or a dict, not a "
        f"{type(data).__name__}."
    )


def _pandas_column(frame: pd.DataFrame, position: int) -> pd.Series:
    labels = frame.columns
    if labels.is_unique and isinstance(label := labels[position], str):
        return frame[label]  # in half the time
    return frame.iloc[:, position]


def _polars_column(frame: Any, position: int) -> Any:
    return as_values(frame.to_series(position))


def _arrow_table(table: Any) -> Table:
    """A table that came from pandas remembers its index, as columns or as a range."""
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    labels = [name for name in stored if name in table.column_names]
    index: pd.Index = pd.RangeIndex(len(table))
    if labels:
        index = table.select(labels).to_pandas().index
    elif stored and isinstance(stored[0], dict):
        saved = pd.RangeIndex(*(stored[0][key] for key in ("start", "stop", "step")))
        index = saved if len(saved) == len(table) else index
    rest = table.select([j for j, name in enumerate(table.column_names) if name not in labels])
    return Table(index, rest.column_names, partial(_arrow_column, rest))


def _arrow_column(table: Any, position: int) -> Any:
    return as_values(table.column(position))
