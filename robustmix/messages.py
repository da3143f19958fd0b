"""Pieces that error messages and warnings are made of."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable
from types import FrameType
from typing import Any

import numpy as np

from robustmix._typing import Array, Numeric

_NOT_THE_USERS = ("robustmix.", "numpy.", "contextlib", "functools")


def listing(items: Iterable[Any], most: int = 12) -> str:
    """Quote the first few items."""
    quoted = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def plural(count: Numeric, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if round(count) == 1 else 's'}"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """Offer the known name that is nearest to a misspelt one, if any is near."""
    folded = {str(option).strip().casefold(): option for option in known}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


# What users of pscl and statsmodels write, and what it is called here.
_HABITS = {
    ("which", "response"): "which='mean'",
    ("which", "count"): "which='mean-main'",
    ("which", "zero"): "which='prob-zero', or for zeroinfl()'s structural zeros 'prob-inflate'",
    ("link", "probit"): "zero_link='probit', for the zero part",
    ("link", "cloglog"): "zero_link='cloglog', for the zero part",
    ("link", "logit"): "zero_link='logit', for the zero part",
    ("missing", "none"): "missing='raise'",
}


_OTHER_MODELS = {
    "nb1": " Did you mean 'negbin1'?",
    "normal": " Did you mean 'gaussian'?",
    **dict.fromkeys(
        ("nb", "nb2", "nbinom", "negbin2", "negativebinomial"), " Did you mean 'negbin'?"
    ),
}


def _misspelling(name: str, known: Collection[str]) -> str:
    """Suggest only for a slip: a name within another, as log in logit, is another model."""
    name = name.casefold()
    near = difflib.get_close_matches(name, known, n=1, cutoff=0.8)
    return suggestion(name, [one for one in near if one not in name and name not in one])


def choose(option: str, value: Any, known: Collection[str]) -> str:
    """Return the known spelling of ``value``, in whatever letter case it came."""
    for name in known:
        if isinstance(value, str) and value.casefold() == name.casefold():
            return name
    habit = _HABITS.get((option, str(value)))
    hint = f" Did you mean {habit}?" if habit else suggestion(value, known)
    if not habit and option in ("family", "link", "zero_link"):
        hint = _OTHER_MODELS.get(str(value).casefold()) or _misspelling(str(value), known)
    raise ValueError(
        f"{option}={value!r} is not available.{hint} Choose from {listing(known, 20)}."
    )


def whole_number(option: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def as_seed(seed: Any) -> int:
    """Return a seed as a number, which serves any number of fresh generators."""
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**31))
    if seed is None or isinstance(
        seed, np.random.Generator | np.random.SeedSequence | list | tuple
    ):
        return int(np.random.default_rng(seed).integers(2**63))
    return whole_number("seed", seed, 0)


def switch(option: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def number_between(option: str, value: Any, low: float, high: float) -> float:
    if not isinstance(value, int | float | np.number) or not low < value < high:
        raise ValueError(f"{option} must be a number between {low:g} and {high:g}, not {value!r}.")
    return float(value)


def refuse_rows(
    bad: Numeric, name: str, fault: str, values: Array, index: Any, advice: str
) -> None:
    """If any row is ``bad``, raise an error with the column, the count and an example."""
    if bad.any():
        first = int(np.argmax(bad))
        example = ", ".join(_digits(value) for value in np.atleast_1d(values[first]))
        raise ValueError(
            f"{name!r} {fault} in {plural(bad.sum(), 'row')} "
            f"(for example {example} in row {listing([index[first]])}). {advice}"
        )


def _digits(value: float) -> str:
    """Show a number with enough digits that it does not pass for a whole one."""
    short = f"{value:.15g}"
    return repr(float(value)) if value != np.floor(value) and short.lstrip("-").isdigit() else short


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first line of the call stack that is the user's."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def progress_bar(total: int, title: str, shown: bool | None) -> Any:
    """Return a tqdm bar, which by default shows only in a terminal or a notebook."""
    from tqdm import tqdm

    return tqdm(total=total, desc=title, disable=None if shown is None else not shown)
