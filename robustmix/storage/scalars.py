"""Single values that are no plain number or text, such as dates, as a kind and plain content."""

import datetime
import decimal
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

PLAIN = (type(None), bool, int, float, str, bytes)


def _zone(value: Any) -> str | None:
    """Return the name of a time zone, unless it is a mere offset, which the text holds."""
    return getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


# Subclasses come before their parents.
_KINDS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "timestamp": (pd.Timestamp, lambda v: (v.isoformat(), _zone(v)), lambda c: _timestamp(*c)),
    "datetime": (
        datetime.datetime,
        lambda v: (v.isoformat(), _zone(v)),
        lambda c: _timestamp(*c).to_pydatetime(),
    ),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": (pd.Timedelta, lambda v: v.to_timedelta64(), pd.Timedelta),
    "timedelta": (
        datetime.timedelta,
        lambda v: (v.days, v.seconds, v.microseconds),
        lambda c: datetime.timedelta(*c),
    ),
    "period": (
        pd.Period,
        lambda v: (v.ordinal, v.freqstr),
        lambda c: pd.Period(ordinal=c[0], freq=c[1]),
    ),
    "interval": (
        pd.Interval,
        lambda v: (pack_scalar(v.left), pack_scalar(v.right), v.closed),
        lambda c: pd.Interval(unpack_scalar(c[0]), unpack_scalar(c[1]), c[2]),
    ),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "tuple": (
        tuple,
        lambda v: [pack_scalar(one) for one in v],
        lambda c: tuple(map(unpack_scalar, c)),
    ),
}


def has_kind(value: Any) -> bool:
    return value is not pd.NaT and isinstance(value, tuple(kind for kind, _, _ in _KINDS.values()))


def pack_scalar(value: Any) -> Any:
    """Return a plain value as it is, a known kind as (kind, content), and any other as text."""
    value = value.item() if isinstance(value, np.generic) else value
    if value is pd.NA or value is pd.NaT:
        return None
    if type(value) in PLAIN:
        return value
    for name, (kind, pack, _) in _KINDS.items():
        if isinstance(value, kind):
            return name, pack(value)
    return str(value)


def unpack_scalar(packed: Any) -> Any:
    return _KINDS[packed[0]][2](packed[1]) if isinstance(packed, tuple) else packed
