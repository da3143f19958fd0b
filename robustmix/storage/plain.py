"""pandas objects and a formula's outside variables as strings, numbers and NumPy arrays.

Such data loads under any later pandas, and names no class that could move.
"""

import importlib
import pickle
import sys
import types
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from robustmix.exceptions import DataWarning
from robustmix.messages import warn
from robustmix.storage.scalars import PLAIN, has_kind, pack_scalar, unpack_scalar

_CONTAINERS = {"list": list, "tuple": tuple, "set": set}


def pack_values(values: pd.Index | pd.Series) -> dict[str, Any]:
    """Pack an index or a column."""
    if isinstance(values, pd.RangeIndex):
        packed: dict[str, Any] = {"range": (values.start, values.stop, values.step)}
    elif isinstance(values, pd.MultiIndex):
        return {"levels": [pack_values(values.get_level_values(i)) for i in range(values.nlevels)]}
    elif isinstance(values.dtype, pd.CategoricalDtype):
        array = pd.Categorical(values)
        packed = {"codes": np.array(array.codes), "categories": pack_values(array.categories)}
        packed["ordered"] = bool(array.ordered)
    elif isinstance(values.dtype, pd.DatetimeTZDtype):
        packed = {
            "utc": pd.DatetimeIndex(values).tz_convert(None).to_numpy(),
            "zone": str(values.dtype.tz),
        }
    elif isinstance(values.dtype, pd.PeriodDtype):
        periods = pd.PeriodIndex(values)
        packed = {"starts": periods.to_timestamp().to_numpy(), "frequency": periods.freqstr}
    elif isinstance(values.dtype, np.dtype) and values.dtype != object:
        packed = {"values": values.to_numpy()}
    else:
        packed = {"values": [pack_scalar(value) for value in values.tolist()]}
    return {**packed, "name": pack_scalar(values.name)}


def unpack_values(packed: dict[str, Any]) -> pd.Index:
    if "levels" in packed:
        return pd.MultiIndex.from_arrays([unpack_values(level) for level in packed["levels"]])
    values: Any
    if "range" in packed:
        values = pd.RangeIndex(*packed["range"])
    elif "codes" in packed:
        categories = unpack_values(packed["categories"])
        values = pd.Categorical.from_codes(packed["codes"], categories, packed["ordered"])
    elif "utc" in packed:
        values = pd.DatetimeIndex(packed["utc"], tz="UTC").tz_convert(packed["zone"])
    elif "starts" in packed:
        values = pd.DatetimeIndex(packed["starts"]).to_period(packed["frequency"])
    else:
        values = packed["values"]
        values = [unpack_scalar(one) for one in values] if isinstance(values, list) else values
    return pd.Index(values, name=unpack_scalar(packed["name"]), tupleize_cols=False)


@dataclass(frozen=True)
class Unsaved:
    """Stands for something that a file could not hold, and complains when it is used."""

    name: str

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise ValueError(f"{self.name} was not saved with the result, or cannot be imported here")


def pack_variable(value: Any, name: str) -> tuple[str, Any]:
    """Pack a variable of a formula as (kind, content). Functions and modules go by name."""
    if type(value) in PLAIN:
        return "plain", value
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        # Extended precision differs from one machine to the next.
        return "plain", value.astype(float) if value.dtype == np.longdouble else value
    if isinstance(value, pd.Series):
        return "series", (pack_values(value), pack_values(value.index))
    if isinstance(value, np.ndarray | pd.Index | range):
        value = list(value)
    if isinstance(value, dict):
        return "dict", pack_variable(list(value.items()), name)
    if type(value) in _CONTAINERS.values():
        return type(value).__name__, [pack_variable(item, name) for item in value]
    if has_kind(value):
        return "scalar", pack_scalar(value)
    address = _address(value)
    if address is not None:
        return "import", address
    warn(
        f"The fit uses {name!r}, which a file cannot hold, so the saved result cannot do what "
        "needs it, such as predict for new data. Define it in a module that can be imported, or "
        "compute the term as a column.",
        DataWarning,
    )
    return "unsaved", name


def unpack_variable(packed: tuple[str, Any]) -> Any:
    kind, content = packed
    if kind == "series":
        return pd.Series(unpack_values(content[0]), index=unpack_values(content[1]))
    if kind == "dict":
        return dict(unpack_variable(content))
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](map(unpack_variable, content))
    if kind == "import":
        for module in _public_first(content[0])[::-1]:  # a private one may have moved since
            if (found := _imported(module, content[1:])) is not None:
                return found
        return Unsaved(".".join(content))  # only new predictions need it, and they will say so
    if kind == "scalar":
        return unpack_scalar(content)
    return Unsaved(content) if kind == "unsaved" else content


def _address(value: Any) -> list[str] | None:
    """Return the module and attribute under which another process can find ``value``."""
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    name = getattr(value, "__name__", None)
    if not isinstance(name, str):
        return None
    module = pickle.whichmodule(value, name)  # type: ignore[attr-defined]
    for public in _public_first(module) if module != "__main__" else ():
        if getattr(sys.modules.get(public), name, None) is value:
            return [public, name]
    return None


def _public_first(module: str) -> list[str]:
    """Return the packages that may export what a private module has, and then the module."""
    parts = module.split(".")
    private = next((j for j, part in enumerate(parts) if part.startswith("_")), 0)
    return [*(".".join(parts[:j]) for j in range(private, 0, -1)), module]


def _imported(module: str, attributes: list[str]) -> Any:
    try:
        return reduce(getattr, attributes, importlib.import_module(module))
    except (ImportError, AttributeError):
        return None
