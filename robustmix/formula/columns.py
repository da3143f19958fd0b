"""Columns in every ordinary form, brought to a few plain ones; and columns that were misread."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy.categorical
from pandas.api import types

from robustmix._typing import Array
from robustmix.exceptions import DataWarning
from robustmix.messages import listing, plural, suggestion, warn

_NUMBER_LIKE = re.compile(
    r"[-+\u2212(]?[$€£¥<>]?\s*[-+]?[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?\s*[%$€£¥)]?"
)
_DATE_LIKE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2})([ T]\d.*)?")
_BLANKS = {"", "-", "--", ".", "?", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "missing"}
_MARKER = re.compile(r"[-.?\u2013\u2014]+|n[./]?a\.?|nan|null|#n/a|#[a-z/0]+[!?]")  # but not 'none'
_OBJECT_NUMBERS = {"floating", "mixed-integer-float", "decimal"}


def by_position(values: Any) -> pd.Series:
    """Return values as a series indexed from 0. Making one is slow, so any such is kept."""
    if not isinstance(values, pd.Series):
        return pd.Series(values, copy=False)
    is_ready = _is_bare(values) and values.dtype != object  # pandas may find objects a better type
    return values if is_ready else pd.Series(values.array, copy=False)


def is_missing(column: pd.Series) -> Array:
    if is_number(column):
        return np.isnan(column.values)
    if types.is_float_dtype(column.dtype):  # Arrow tells NaN from null
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    return np.asarray(column.array.isna(), dtype=bool)


def plain(column: pd.Series) -> pd.Series:
    """Return a complete column as float64, int64, bool, categorical, dates or text."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if isinstance(dtype, np.dtype) and dtype in (float, np.int64) and _is_bare(column):
        return column
    kind = types.infer_dtype(column) if types.is_object_dtype(dtype) else ""
    if types.is_bool_dtype(dtype) or kind == "boolean":
        return pd.Series(column.to_numpy(dtype=bool), copy=False)
    if types.is_integer_dtype(dtype) or kind == "integer":
        largest = max(int(column.max()), -int(column.min()) - 1) if len(column) else 0
        if largest < 2**63 or (largest < 2**64 and column.min() >= 0):
            return pd.Series(column.to_numpy(dtype=np.int64 if largest < 2**63 else np.uint64))
        return column.astype(str)  # only ids are so long, and as floats they would merge
    if (types.is_numeric_dtype(dtype) and dtype.kind != "c") or kind in _OBJECT_NUMBERS:
        return pd.Series(column.to_numpy(dtype=float), copy=False)
    if kind in ("date", "datetime") or (isinstance(dtype, pd.ArrowDtype) and dtype.kind == "M"):
        return pd.to_datetime(column)
    return column


def _is_bare(column: pd.Series) -> bool:
    index = column.index
    return isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1


def is_number(column: pd.Series) -> bool:
    dtype = column.dtype
    return isinstance(dtype, np.dtype) and dtype.kind in "iuf"


def as_numbers(column: pd.Series, name: str) -> Array:
    """Return a complete column as floats, or say which cells are not numbers."""
    if is_number(column):
        return np.asarray(column.values, dtype=float)
    column = plain(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = plain(column.astype(object))
    if is_number(column) or column.dtype == bool:
        return column.to_numpy(dtype=float)
    refuse_misread(column, name, could_be_factor=False)
    first = column.iloc[0]
    raise ValueError(
        f"{name!r} must be numeric, but holds values such as {listing(column.unique(), most=3)}. "
        f"Convert it; or, for a yes-or-no value in a formula, compare: I({name} == {first!r})."
    )


def refuse_misread(column: pd.Series, name: str, *, could_be_factor: bool = True) -> None:
    """Refuse dates, and text that is nearly all numbers: neither is meant as a factor."""
    if isinstance(column.dtype, pd.CategoricalDtype) or is_number(column) or column.dtype == bool:
        return
    as_factor = f", or write C({name}) if each value is a category" if could_be_factor else ""
    codes, found = column.array.factorize()
    distinct, rows = found.tolist(), np.bincount(codes[codes >= 0])
    cells = [str(cell).strip() for cell in distinct]
    filled = rows[[cell.casefold() not in _BLANKS for cell in cells]].sum()
    dates = rows[[bool(_DATE_LIKE.fullmatch(cell)) for cell in cells]].sum()
    if (
        column.dtype.kind in "mM"
        or isinstance(column.dtype, pd.PeriodDtype)
        or dates > 0.8 * filled
    ):
        raise ValueError(
            f"{name!r} holds dates or times, such as {listing(cells, most=2)}. Make it a number, "
            f"such as the days since a start{as_factor}."
        )
    numbers = np.array([bool(_NUMBER_LIKE.fullmatch(cell)) for cell in cells], dtype=bool)
    if rows[numbers].sum() <= (0.5 if numbers.sum() > 10 else 0.75) * filled:
        return
    faulty = {c: n for c, n in zip(distinct, rows, strict=True) if not _is_clean_number(c)}
    culprits = f"They are stored as text, such as {listing(distinct, most=3)}"
    if faulty:
        affected = plural(sum(faulty.values()), "row")
        culprits = f"The cells at fault are {listing(faulty, most=6)} ({affected})"
    # A comma before anything but three digits cannot separate thousands.
    commas = any(re.search(r"\d,(\d{1,2}|\d{4,})\b|\b0,\d", cell) for cell in cells)
    options = "decimal=','" if commas else "decimal=, thousands= or na_values="
    raise ValueError(
        f"{name!r} is text, but nearly all of it is numbers. {culprits}. Read the file with "
        f"{options}, or use pd.to_numeric{as_factor}."
    )


def _is_clean_number(cell: Any) -> bool:
    return bool(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", str(cell)))


def categorise(column: pd.Series) -> tuple[Array, list[Any]]:
    """Return codes and the levels that occur: in a categorical's own order, or else sorted."""
    codes, found = column.array.factorize()
    levels = [plain_level(value) for value in found.tolist()]
    if isinstance(column.dtype, pd.CategoricalDtype):
        keys = list(column.cat.categories.get_indexer(found))
    else:
        keys = [(isinstance(level, str), level) for level in levels]
    order = sorted(range(len(levels)), key=keys.__getitem__)
    return np.argsort(order)[codes], [levels[position] for position in order]


def plain_level(value: Any) -> str | bool | int | float:
    """Return a level as a plain value. A missing value elsewhere must not turn 1 into 1.0."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, bool | int | float) else str(value)


def appearance(level: str) -> str:
    """Return what is left of a level without the differences that a reader would miss."""
    text = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", level).casefold())
    visible = (c for c in text if c.isspace() or unicodedata.category(c) not in ("Cc", "Cf"))
    text = " ".join("".join(visible).split())
    return text if _MARKER.fullmatch(text) else text.rstrip(".\u3002 ")


def _spelt(level: Any) -> str:
    """Quote a level so that it can be told from its look-alikes."""
    is_usual = not isinstance(level, str) or unicodedata.is_normalized("NFKC", level)
    return repr(level) if is_usual else ascii(level)


def warn_of_odd_levels(levels: list[Any], name: str, own: str = "coefficient") -> None:
    spellings = defaultdict(list)
    for level in levels:
        spellings[appearance(level) if isinstance(level, str) else str(level)].append(level)
    twins = [", ".join(map(_spelt, same)) for same in spellings.values() if len(same) > 1]
    if twins:
        warn(
            f"{name!r} has levels that differ only in case or spaces, Unicode form, invisible "
            f"characters or a final full stop, and each gets its own {own}: "
            f"{'; '.join(twins[:6])}. Merge them, as with "
            ".str.normalize('NFKC').str.strip().str.lower().",
            DataWarning,
        )
    markers = [level for key, same in spellings.items() if _MARKER.fullmatch(key) for level in same]
    if markers:
        warn(
            f"{name!r} has cells such as {listing(markers, 4)}, which get their own {own}. If they "
            "mark missing values, make them NaN, as read_csv(na_values=) does.",
            DataWarning,
        )
    if "" in spellings:
        warn(
            f"{name!r} has blank cells, which count as a level. If they are missing values, "
            "make them NaN.",
            DataWarning,
        )


def group_numbers(column: pd.Series, name: str) -> tuple[Array, list[Any]]:
    numbers, labels = categorise(column)
    if column.dtype.kind == "f" and np.abs(column).max() >= 2.0**53:
        warn(
            f"{name!r} holds floats above 2^53, where distinct ids may have been rounded into one. "
            "Read the column as text, or with dtype='Int64'.",
            DataWarning,
        )
    warn_of_odd_levels([label for label in labels if isinstance(label, str)], name, "group")
    return numbers, labels


def recoded(codes: Array, found: list[Any], levels: list[Any], name: str) -> Array:
    """Turn codes for the levels ``found`` into codes for the known ``levels``."""
    position = {level: code for code, level in enumerate(levels)}
    unseen = [level for level in found if level not in position]
    if unseen:
        raise ValueError(
            f"{name!r} has the level {listing(unseen)}, which the model does not know."
            f"{suggestion(unseen[0], levels)} The known levels are {listing(levels, most=30)}."
        )
    return np.array([position[level] for level in found])[codes]


@dataclass(frozen=True)
class Categorised:
    """What ``C(values, contrast, levels)`` returns."""

    data: Any
    contrast: Any = None
    levels: Any = None


def unbox(value: Any) -> tuple[Any, Categorised | None]:
    """Return the data inside any calls of C(), ours or patsy's, and the outermost options."""
    box = None
    while isinstance(value, Categorised | patsy.categorical._CategoricalBox):
        outer = box or Categorised(None)
        contrast = value.contrast if outer.contrast is None else outer.contrast
        box = Categorised(None, contrast, value.levels if outer.levels is None else outer.levels)
        value = value.data
    return value, box
