"""Smooth functions of theta, tabulated where they are needed and interpolated."""

import threading
from collections.abc import Callable, Sequence

import numpy as np

from robustmix._typing import Array
from robustmix.families.base import Parameters
from robustmix.numerics.autodiff import Dual

_KNOTS_PER_UNIT = 16  # a cubic's error falls with the fourth power of the spacing
_LOWEST, _HIGHEST = -60, 24  # beyond these, the tabulated functions are at their limits
_KNOTS = (_HIGHEST - _LOWEST) * _KNOTS_PER_UNIT + 4


class Table:
    """Cubic interpolation on a fixed lattice, for one dispersion and any numbers of trials.

    The lattice does not depend on the data, so neither does a row's value depend on other rows.
    """

    def __init__(self, function: Callable[[Parameters], Sequence[Dual]], tau: float) -> None:
        self._function = function
        self._tau = tau
        self._lock = threading.Lock()
        self._keys = np.empty(0, dtype=np.int64)
        self._values = np.empty((0, 0))
        self._partials: list[list[int]] = []

    def __call__(self, theta: Array, trials: Array | None = None) -> list[Dual]:
        position = (np.clip(np.nan_to_num(theta), _LOWEST, _HIGHEST) - _LOWEST) * _KNOTS_PER_UNIT
        cell = position.astype(np.int64)
        t = position - cell
        keys = cell if trials is None else cell + _KNOTS * trials.astype(np.int64)
        lowest = keys.min(initial=_KNOTS)
        needed = (
            np.flatnonzero(np.bincount(keys.ravel() - lowest)) + lowest if trials is None else None
        )
        with self._lock:
            self._fill(np.unique(keys) if needed is None else needed, trials is not None)
            known, values = self._keys, self._values
        if needed is None or not keys.size:
            first = np.searchsorted(known, keys)
        else:  # a search for each cell is far cheaper than one for each row
            first = np.searchsorted(known, np.arange(lowest, needed[-1] + 1)).take(keys - lowest)
        outer, inner = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
        lagrange = (outer * (2 - t), inner * (t - 1), -inner * t, outer * (t + 1))
        total = lagrange[0] * values.take(first, 1)
        for i in (1, 2, 3):
            term = values[:, i:].take(first, 1)
            total += np.multiply(term, lagrange[i], out=term)
        columns = iter(total)
        return [Dual(next(columns), {key: next(columns) for key in own}) for own in self._partials]

    def _fill(self, cells: Array, has_trials: bool) -> None:
        knots = (cells[:, None] + np.arange(4)).ravel()
        if self._keys.size:
            knots = knots[self._keys.take(np.searchsorted(self._keys, knots), mode="clip") != knots]
        keys = np.unique(knots) if knots.size else knots
        if not keys.size:
            return
        trials, knot = np.divmod(keys, _KNOTS)
        theta = _LOWEST + (knot - 1) / _KNOTS_PER_UNIT
        duals = self._function(Parameters(theta, self._tau, trials * 1.0 if has_trials else None))
        self._partials = [list(dual.partials) for dual in duals]
        values = np.array([c for dual in duals for c in (dual.value, *dual.partials.values())])
        merged = np.concatenate([self._keys, keys])
        order = np.argsort(merged)
        self._values = np.hstack([self._values.reshape(len(values), -1), values])[:, order]
        self._keys = merged[order]
