"""Evaluating an expression on the data, and again in the same way on new data."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from robustmix.calculus import Array
from robustmix.formula.columns import (
    as_numbers,
    categorise,
    is_missing,
    is_number,
    plain,
    refuse_misread,
    warn_of_odd_levels,
)
from robustmix.formula.expressions import Expression, placeholder
from robustmix.formula.scope import BUILT_IN, Categorised
from robustmix.formula.source import finite
from robustmix.formula.terms import MOST_COLUMNS
from robustmix.messages import listing, refuse_rows, suggestion

Columns = Mapping[str, pd.Series]
Memory = list[dict[str, Any]]  # what each call of center(), bs() and the like has learnt


@dataclass(frozen=True)
class Factor:
    """An expression with what it learnt from the data: its memory, and its levels if it has any.

    A factor is not ``repeatable`` if one row's value depends on the other rows.
    """

    expression: Expression
    memory: Memory = field(default_factory=list)
    levels: list[Any] | None = None
    repeatable: bool = True

    def __call__(self, columns: Columns, index: pd.Index) -> Array:
        """Return codes, or numbers with a column for each that the factor has."""
        name = self.expression.name
        if not self.repeatable:
            raise ValueError(
                f"{name!r} depends on the whole sample or on data outside it, so it cannot be "
                "repeated on new rows. Use center(), standardize() or C(), which remember the "
                "sample, or compute the term as a column before fitting."
            )
        value = _run(self.expression, columns, self.memory)
        value = _as_rows(value.data if isinstance(value, Categorised) else value, name, index)
        if self.levels is None:
            return _numbers(value, name, index)
        return _codes(*categorise(value), self.levels, name)


def learn(
    expression: Expression,
    columns: Columns,
    index: pd.Index,
    known: Memory | None = None,
    *,
    numeric: bool = False,
) -> tuple[Factor, Array, Any]:
    """Return the factor, its values on this data, and the contrast that C() asked for."""
    memory = list(known or ())
    value = _run(expression, columns, memory)
    box = value if isinstance(value, Categorised) else None
    value = _as_rows(value if box is None else box.data, expression.name, index)
    repeatable = expression.is_column or _is_repeatable(expression, columns, memory, value)
    if numeric or (box is None and (value.ndim == 2 or is_number(value))):
        values = _numbers(value, expression.name, index)
        return Factor(expression, memory, None, repeatable), values, None
    if value.ndim == 2:
        raise ValueError(f"{expression.name!r} has several columns, so it cannot be a category.")
    if box is None:
        refuse_misread(value, expression.name)
    codes, levels = categorise(value)
    if box is not None and box.levels is not None:
        wanted = categorise(pd.Series(pd.Categorical(box.levels, categories=box.levels)))[1]
        used = [level for level in wanted if level in set(levels)]
        codes, levels = _codes(codes, levels, used, expression.name), used
    _check_levels(levels, expression.name)
    return Factor(expression, memory, levels, repeatable), codes, box and box.contrast


def survey(
    expression: Expression, columns: Columns, index: pd.Index, known: Memory
) -> tuple[Memory, Array]:
    """Return what transforms learn from these rows alone, and the first row of each level."""
    memory = list(known)
    value = _run(expression, columns, memory)
    boxed = isinstance(value, Categorised)
    value = _as_rows(value.data if boxed else value, expression.name, index)
    if value.ndim == 2 or (is_number(value) and not boxed):
        return memory, np.empty(0, dtype=int)
    return memory, np.flatnonzero(~value.duplicated().to_numpy())[: MOST_COLUMNS + 1]


def _check_levels(levels: list[Any], name: str) -> None:
    if len(levels) > MOST_COLUMNS:
        raise ValueError(
            f"{name!r} has {len(levels):,} levels, and a design has at most {MOST_COLUMNS:,} "
            "columns. If it is an id, leave it out and fit with cov_type='cluster'."
        )
    if len(levels) == 1:
        raise ValueError(
            f"{name!r} is {levels[0]!r} in every row in use, so it has no effect to estimate. "
            "Leave it out of the formula."
        )
    warn_of_odd_levels(levels, name)


def _codes(codes: Array, found: list[Any], levels: list[Any], name: str) -> Array:
    position = {level: code for code, level in enumerate(levels)}
    unseen = [level for level in found if level not in position]
    if unseen:
        raise ValueError(
            f"{name!r} has the level {listing(unseen)}, which the model does not know."
            f"{suggestion(unseen[0], levels)} The known levels are {listing(levels, most=30)}."
        )
    return np.array([position[level] for level in found])[codes]


def _numbers(value: Any, name: str, index: pd.Index) -> Array:
    numbers = value if value.ndim == 2 else as_numbers(value, name)[:, None]
    return finite(numbers, name, index)


def _as_rows(value: Any, name: str, index: pd.Index) -> Any:
    """Return a plain series, or a matrix if there are several columns."""
    if np.shape(value)[:1] != (len(index),) or np.ndim(value) > 2:
        raise ValueError(
            f"{name!r} must give one value for each of the {len(index):,} rows in use, but has "
            f"shape {np.shape(value)}. Refer to columns of the data by their bare names."
        )
    if np.ndim(value) == 2:
        return np.asarray(value, dtype=float)
    column = pd.Series(value.array if isinstance(value, pd.Series) else value, copy=False)
    if not is_number(column):
        advice = "Make the term cover every row, or leave those rows out with subset=."
        refuse_rows(
            is_missing(column), name, "is undefined", np.full(len(index), np.nan), index, advice
        )
    return plain(column)


def _is_repeatable(expression: Expression, columns: Columns, memory: Memory, value: Any) -> bool:
    """Try the expression on two rows alone, where x - x.mean() gives itself away."""
    for row in (0, len(value) - 1):
        alone = {
            name: columns[name].iloc[[row]].reset_index(drop=True) for name in expression.columns
        }
        try:
            again = _run(expression, alone, memory)
            again = again.data if isinstance(again, Categorised) else again
            again = _as_rows(again, expression.name, pd.RangeIndex(1))
        except ValueError:
            return False  # `Factor.__call__` reports it, when it matters
        before = value[[row]] if value.ndim == 2 else value.iloc[[row]]
        if value.ndim == 2 or is_number(value):
            same = np.allclose(again, before, rtol=1e-9, atol=1e-12, equal_nan=True)
        else:
            same = categorise(again)[1] == categorise(before)[1]
        if not same:
            return False
    return True


def _run(expression: Expression, columns: Columns, memory: Memory) -> Any:
    if expression.is_column:
        return columns[expression.columns[0]]
    calls = iter(range(len(expression.code)))
    scope = {
        name: partial(_remembering, value.__patsy_stateful_transform__, memory, calls.__next__)
        if hasattr(value, "__patsy_stateful_transform__")
        else value
        for name, value in {**BUILT_IN, **expression.outside}.items()
    }
    # Products and powers of integers can overflow in silence; bitwise operators need integers.
    floats = re.search(r"\*|power|square", expression.code) and not re.search(
        "[&|~]", expression.code
    )
    for position, name in enumerate(expression.columns):
        column = columns[name]
        scope[placeholder(position)] = (
            column.astype(float) if floats and is_number(column) else column
        )
    try:
        with np.errstate(all="ignore"):
            return eval(_compiled(expression.code), {**scope, "_counted_": _counted})
    except Exception as error:
        for name in expression.columns:
            refuse_misread(columns[name], name, could_be_factor=False)
        reason = str(error)
        if "outside the outermost knots" in reason:
            reason = "bs() is not defined beyond the range it was fitted on; cr() extends linearly"
        raise ValueError(f"The term {expression.name!r} cannot be computed: {reason}.") from error


@lru_cache(maxsize=256)
def _compiled(code: str) -> CodeType:
    """Compile so that sums of booleans count, as in R. NumPy would take them for 'or'."""
    tree = ast.parse(code, mode="eval")
    for node in list(ast.walk(tree)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            node.left = ast.Call(ast.Name("_counted_", ast.Load()), [node.left], [])
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _counted(value: Any) -> Any:
    return value.astype(np.int64) if str(getattr(value, "dtype", "")) == "bool" else value


def _remembering(
    kind: type, memory: Memory, next_call: Callable[[], int], /, *args: Any, **kwargs: Any
) -> Any:
    """Apply one of patsy's stateful transforms, which learns on its first use only."""
    transform, call = kind(), next_call()
    if call == len(memory):
        transform.memorize_chunk(*args, **kwargs)
        transform.memorize_finish()
        memory.append(dict(vars(transform)))
    vars(transform).update(memory[call])
    return transform.transform(*args, **kwargs)
