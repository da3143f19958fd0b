"""The functions that a formula can call."""

import builtins
import copy
import sys
import types
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from robustmix.formula.columns import Categorised
from robustmix.formula.spline import s
from robustmix.messages import whole_number

NOT_FOUND: Any = object()


_FROM_PATSY = (
    "I center standardize scale bs cr cc te Treatment Sum Poly Helmert Diff ContrastMatrix"
)
BUILT_IN: dict[str, Any] = {
    "np": np,
    "C": Categorised,
    "factor": Categorised,
    "s": s,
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
