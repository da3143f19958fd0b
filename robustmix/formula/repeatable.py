"""Telling whether a term's value in one row depends on the other rows."""

import ast
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.formula.columns import is_number, plain_level

# A summary can leave every trial alone, as a clip at ten standard deviations does.
_SUMMARY_NAMES = """mean average median std var sem mad iqr quantile percentile min max amin amax
    ptp sum prod mode nunique value_counts rank rankdata argsort zscore winsorize qcut cumsum"""
_SUMMARIES = frozenset(_SUMMARY_NAMES.split())
_MOST_LEVELS = 8
_TRIAL_ROWS = 200


def is_repeatable(
    code: str,
    columns: Mapping[str, pd.Series],
    value: Any,
    evaluate: Callable[[Mapping[str, pd.Series]], Any],
) -> bool:
    """Say whether the ``code`` has no summary of a column, and gives ``value`` on any few rows."""
    if _summarises(ast.parse(code, mode="eval")):
        return False
    for rows in _trials([*columns.values(), *_as_columns(value)], len(value)):
        try:
            again = evaluate({name: _alone(column, rows) for name, column in columns.items()})
        except ValueError:
            return False  # `Factor.__call__` reports it, when it matters
        if not _same(again, value[rows] if value.ndim == 2 else value.iloc[rows]):
            return False
    return True


def _summarises(tree: ast.AST) -> bool:
    def is_summary(call: ast.Call) -> bool:
        if not isinstance(call.func, ast.Attribute) or any(k.arg == "axis" for k in call.keywords):
            return False
        # Of an outside table, or inside a lambda, a summary says nothing of the other rows.
        names = (n.id for n in ast.walk(call) if isinstance(n, ast.Name))
        of_columns = any(name.startswith("_column") for name in names)
        across = any(isinstance(a, ast.List | ast.Tuple) for a in call.args[:1]) or (
            len(call.args) == 1
            and isinstance(call.args[0], ast.Constant)
            and call.args[0].value == 1
        )
        return call.func.attr.removeprefix("nan") in _SUMMARIES and of_columns and not across

    return any(is_summary(node) for node in ast.walk(tree) if isinstance(node, ast.Call))


def _trials(columns: list[pd.Series], count: int) -> Iterator[Array]:
    """Yield single rows, at the ends and in each level of each column; and then sets of rows."""
    singles, halves = {0, count - 1}, []
    some = np.unique(np.linspace(0, count - 1, _TRIAL_ROWS).astype(int))
    for column in columns:
        if is_number(column):
            values = column.to_numpy()
            singles |= {int(values.argmin()), int(values.argmax())}
            halves += np.array_split(some[np.argsort(values[some])], 2)
        else:
            singles |= set(np.flatnonzero(~column.duplicated().to_numpy())[:_MOST_LEVELS])
    yield from (np.array([row]) for row in sorted(singles))
    yield from (rows for rows in [*halves[:4], np.append(some[::-1], some[:3])] if rows.size)


def _as_columns(value: Any) -> list[pd.Series]:
    return [pd.Series(value[:, 0])] if value.ndim == 2 else [value]


def _alone(column: pd.Series, rows: Array) -> pd.Series:
    """Return the rows as new data would have them, with no memory of the other categories."""
    some = column.iloc[rows].reset_index(drop=True)
    is_plain = isinstance(some.dtype, pd.CategoricalDtype) and not some.cat.ordered
    return some.cat.remove_unused_categories() if is_plain else some


def _same(again: Any, before: Any) -> bool:
    if again.shape != before.shape:
        return False
    if before.ndim == 2 or (is_number(before) and is_number(again)):
        size = np.abs(np.nan_to_num(np.asarray(before, dtype=float))).max()
        return bool(np.allclose(again, before, rtol=1e-9, atol=1e-12 * size, equal_nan=True))
    return [plain_level(one) for one in again] == [plain_level(one) for one in before]
