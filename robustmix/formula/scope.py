"""The functions that a formula can call."""

import builtins
import copy
import sys
import types
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
import patsy.builtins
import patsy.categorical

from robustmix.messages import whole_number

NOT_FOUND: Any = object()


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


_FROM_PATSY = (
    "I center standardize scale bs cr cc te Treatment Sum Poly Helmert Diff ContrastMatrix"
)
BUILT_IN: dict[str, Any] = {
    "np": np,
    "C": Categorised,
    "factor": Categorised,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
    **{name: getattr(patsy.builtins, name) for name in _FROM_PATSY.split()},
}


def resolve(name: str, environment: Mapping[str, Any], *, called: bool) -> Any:
    """Return what a name that is no column stands for.

    The caller's function wins over ours. A stray variable called ``C`` or ``log`` does not, nor
    does `math.log`, which takes no column.
    """
    value = environment.get(name, NOT_FOUND)
    module = str(getattr(value, "__module__", "")).split(".")[0]
    own_function = callable(value) and module not in ("patsy", "math", "cmath")
    if name in BUILT_IN and not own_function:
        ours = BUILT_IN[name]
        if called or (value is NOT_FOUND and isinstance(ours, type | types.ModuleType)):
            return ours
    if value is NOT_FOUND:
        builtin = getattr(builtins, name, NOT_FOUND)
        return builtin if called or builtin in (int, float, str, bool) else NOT_FOUND
    # A later change to a list of knots must not change this model's predictions.
    return copy.deepcopy(value) if isinstance(value, list | dict | np.ndarray) else value


def capture(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """Return the variables seen ``depth`` calls above the caller, as ``eval_env`` directs."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env == -1:  # statsmodels' way to ask for no variables
        return {}
    if isinstance(eval_env, patsy.EvalEnvironment):
        return ChainMap(*eval_env._namespaces)
    frame = sys._getframe(depth + 1 + whole_number("eval_env", eval_env or 0, 0))
    return ChainMap(frame.f_locals, frame.f_globals)
