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
from patsy import Sum, Treatment

from robustmix._typing import Array
from robustmix.formula.columns import (
    as_numbers,
    by_position,
    categorise,
    is_missing,
    is_number,
    plain,
    plain_level,
    recoded,
    refuse_misread,
    unbox,
    warn_of_odd_levels,
)
from robustmix.formula.expressions import STACKED, Expression, placeholder
from robustmix.formula.repeatable import is_repeatable
from robustmix.formula.scope import BUILT_IN
from robustmix.formula.source import finite
from robustmix.messages import listing, refuse_rows
from robustmix.numerics.design import MOST_LEVELS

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
        value = _as_rows(unbox(_run(self.expression, columns, self.memory))[0], name, index)
        if self.levels is None:
            return _numbers(value, name, index)
        return recoded(*categorise(value), self.levels, name)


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
    value, box = unbox(_run(expression, columns, memory))
    value = _as_rows(value, expression.name, index)
    repeatable = expression.is_column or _is_repeatable(expression, columns, memory, value)
    if numeric or (box is None and (value.ndim == 2 or is_number(value))):
        values = _numbers(value, expression.name, index)
        return Factor(expression, memory, None, repeatable), values, None
    if value.ndim == 2:
        raise ValueError(f"{expression.name!r} has several columns, so it cannot be a category.")
    if box is None:
        refuse_misread(value, expression.name)
    codes, levels = categorise(value)
    declared = levels
    if box is not None and box.levels is not None:
        declared = [plain_level(level) for level in box.levels]
        present = set(levels)
        used = [level for level in declared if level in present]
        codes, levels = recoded(codes, levels, used, expression.name), used
    elif isinstance(value.dtype, pd.CategoricalDtype):
        declared = [plain_level(level) for level in value.cat.categories]
    _check_levels(levels, expression.name)
    contrast = box and _by_level(box.contrast, declared, levels, expression.name)
    return Factor(expression, memory, levels, repeatable), codes, contrast


def _by_level(contrast: Any, declared: list[Any], used: list[Any], name: str) -> Any:
    """Name a contrast's reference by its level: a position counts the unused levels too."""
    attribute = {Treatment: "reference", Sum: "omit"}.get(type(contrast))
    if attribute is None or getattr(contrast, attribute) is None:
        return contrast
    level = plain_level(getattr(contrast, attribute))
    if level not in declared and isinstance(level, int) and -len(declared) <= level < len(declared):
        level = declared[level]
    if level in declared and level not in used:
        raise ValueError(
            f"The reference level of {name!r} is {level!r}, which no row in use has. Choose one "
            f"of {listing(used)}."
        )
    return type(contrast)(level)


def survey(
    expression: Expression, columns: Columns, index: pd.Index, known: Memory
) -> tuple[Memory, Array]:
    """Return what transforms learn from these rows alone, and the first row of each level."""
    memory = list(known)
    value, box = unbox(_run(expression, columns, memory))
    value = _as_rows(value, expression.name, index)
    if value.ndim == 2 or (is_number(value) and box is None):
        return memory, np.empty(0, dtype=int)
    return memory, np.flatnonzero(~value.duplicated().to_numpy())[: MOST_LEVELS + 1]


def _check_levels(levels: list[Any], name: str) -> None:
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"{name!r} has {len(levels):,} levels, and the limit is {MOST_LEVELS:,}. "
            "If it is an id, leave it out and fit with cov_type='cluster'."
        )
    if len(levels) == 1:
        raise ValueError(
            f"{name!r} is {levels[0]!r} in every row in use, so it has no effect to estimate. "
            "Leave it out of the formula."
        )
    warn_of_odd_levels(levels, name)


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
    column = by_position(value)
    if not is_number(column):
        advice = "Make the term cover every row, or leave those rows out with subset=."
        refuse_rows(
            is_missing(column), name, "is undefined", np.full(len(index), np.nan), index, advice
        )
    return plain(column)


def _is_repeatable(expression: Expression, columns: Columns, memory: Memory, value: Any) -> bool:
    def evaluate(some: Columns) -> Any:
        index = next(iter(some.values())).index
        return _as_rows(unbox(_run(expression, some, memory))[0], expression.name, index)

    own = {name: columns[name] for name in expression.columns}
    return bool(own) and is_repeatable(expression.code, own, value, evaluate)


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
    given = {placeholder(j): columns[name] for j, name in enumerate(expression.columns)}
    # Products and powers of integers can overflow in silence; bitwise operators need integers.
    if re.search(r"\*|power|square", expression.code) and not re.search("[&|~]", expression.code):
        given = {key: own.astype(float) if is_number(own) else own for key, own in given.items()}
    helpers = {"_counted_": _counted, "_position_": _position, STACKED: np.column_stack}
    try:
        with np.errstate(all="ignore"):
            return eval(_compiled(expression.code), {**scope, **given, **helpers})
    except Exception as error:
        for name in expression.columns:
            refuse_misread(columns[name], name, could_be_factor=False)
        reason = str(error).rstrip(".")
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
        elif isinstance(node, ast.Subscript) and isinstance(
            node.slice, ast.BinOp | ast.Name | ast.Call
        ):
            node.slice = ast.Call(ast.Name("_position_", ast.Load()), [node.slice], [])
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _counted(value: Any) -> Any:
    return value.astype(np.int64) if str(getattr(value, "dtype", "")) == "bool" else value


def _position(index: Any) -> Any:
    """Make whole numbers of a subscript that arithmetic has left as floats."""
    is_float = getattr(getattr(index, "dtype", None), "kind", "") == "f"
    return index.astype(np.int64) if is_float and (index % 1 == 0).all() else index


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
