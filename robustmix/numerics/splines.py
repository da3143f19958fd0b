"""Cubic spline bases whose roughness penalty is diagonal."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.interpolate import CubicSpline

from robustmix._typing import Array

_SAME = 1e-9  # of the values' spread: closer ones differ by rounding alone


@dataclass(frozen=True)
class SplineBasis:
    """Functions that have these ``values`` at the ``knots``, a column for each.

    They are natural cubic splines, and so lines beyond the knots; or else they have a ``period``.
    """

    knots: Array
    values: Array
    period: float | None = None

    def __call__(self, x: Array) -> Array:
        spline, knots = self._spline(), self.knots
        if self.period is not None:
            return spline(x)
        columns = spline(x.clip(knots[0], knots[-1]))
        for end, beyond in ((knots[0], x < knots[0]), (knots[-1], x > knots[-1])):
            columns[beyond] += np.outer(x[beyond] - end, spline(end, 1))
        return columns

    def roughness_root(self) -> Array:
        """Return the D for which |D b|^2 is the integral of f''^2, with f = sum_j b_j f_j."""
        spline = self._spline()
        widths = np.diff(spline.x)
        # Gauss's two-point rule is exact for the square of a line.
        nodes = spline.x[:-1] + widths * (1 + np.array([[-1], [1]]) / np.sqrt(3)) / 2
        return spline(nodes.ravel(), 2) * np.sqrt(np.tile(widths, 2) / 2)[:, None]

    def _spline(self) -> CubicSpline:
        if self.period is None:
            return CubicSpline(self.knots, self.values, bc_type="natural")
        knots = np.append(self.knots, self.knots[0] + self.period)
        return CubicSpline(knots, np.vstack([self.values, self.values[:1]]), bc_type="periodic")


def distinct_values(x: Array, period: float | None = None) -> Array:
    """Return the sorted values, within one period if there is one."""
    values = np.unique(x if period is None else np.round(x / period, 9) % 1 * period)
    spread = np.subtract(*np.quantile(values, [0.75, 0.25]))
    least = np.maximum(_SAME * spread, 1e-14 * np.abs(values))
    return values[np.diff(values, prepend=-np.inf) > least]


def quantile_knots(distinct: Array, count: int, period: float | None = None) -> Array:
    """Place knots evenly among the ``distinct`` values; with few of those, one at each."""
    if len(distinct) <= count:
        return distinct
    if period is None:
        return np.quantile(distinct, np.linspace(0, 1, count))
    return np.quantile(np.append(distinct, distinct[0] + period), np.arange(count) / count)


def diagonal_basis(x: Array, knots: Array, period: float | None) -> tuple[SplineBasis, Array]:
    """Return Demmler & Reinsch's (1975) basis without its constant, and each column's roughness.

    Over ``x`` the columns have mean 0 and mean square 1, and are uncorrelated. The smoothest comes
    first, and is a line unless there is a ``period``. Roughness is in arbitrary units.
    """
    free = np.ones((len(knots), 1))
    if period is None:
        free = np.column_stack([free, (knots - np.median(x)) / np.ptp(knots)])
    values = np.hstack([free, linalg.null_space(free.T)])
    triangle = np.linalg.qr(SplineBasis(knots, values, period)(x), mode="r") / np.sqrt(len(x))
    values = values @ np.linalg.inv(triangle) * np.sign(triangle.diagonal())
    line, curved = values[:, 1 : free.shape[1]], values[:, free.shape[1] :]
    if not curved.size:
        return SplineBasis(knots, line), np.zeros(1)
    root = SplineBasis(knots, curved, period).roughness_root()
    _, sizes, axes = np.linalg.svd(root / np.abs(root).max(), full_matrices=False)
    curved = curved @ axes[::-1].T
    # Signs are arbitrary, so fix them by a sum that no symmetry of the knots makes zero.
    curved *= np.where(np.exp(-np.arange(len(knots))) @ curved < 0, -1.0, 1.0)
    roughness = np.append(np.zeros(line.shape[1]), (sizes[::-1] / np.median(sizes)) ** 2)
    return SplineBasis(knots, np.hstack([line, curved]), period), roughness
