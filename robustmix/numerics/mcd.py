"""The minimum covariance determinant: a centre and a scatter that a minority cannot mask."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from robustmix._typing import Array
from robustmix.numerics.linalg import weighted_quantile

_SHARE = 0.7  # of the rows, whose covariance has the least determinant
_REWEIGHTING = 0.98
_RIDGE = 1e-4  # lets columns be collinear
_MANY_COLUMNS = 30  # beyond this, further starts cost much and find little


@dataclass(frozen=True)
class Scatter:
    """A row's robust distance is the length of ``(row - centre) @ whitening``.

    ``count`` is the weight of the rows that the estimates rest on.
    """

    centre: Array
    whitening: Array
    count: float

    @classmethod
    def of(cls, values: Array, weights: Array, inflation: float = 1.0) -> "Scatter":
        centre = weights @ values / weights.sum()
        centred = values - centre
        covariance = (centred.T * weights) @ centred * (inflation / weights.sum())
        lower = np.linalg.cholesky(covariance + _RIDGE * np.eye(len(centre)))
        return cls(centre, np.linalg.inv(lower).T, float(weights.sum()))

    def whiten(self, values: Array) -> Array:
        return (values - self.centre) @ self.whitening

    def squared_distances(self, values: Array) -> Array:
        white = self.whiten(values)
        return np.einsum("ij,ij->i", white, white)

    def limit(self, level: float) -> float:
        """Return a quantile of a new normal row's squared distance (Hotelling's distribution)."""
        width = len(self.centre)
        spare = max(self.count - width, 3.0)
        return float(width * (self.count + 1) / spare * special.fdtri(width, spare, level))


def mcd(values: Array, weights: Array) -> Scatter:
    """Return the reweighted MCD of columns that have a median of 0 and a spread of about 1.

    Concentration steps (Rousseeuw & Van Driessen, 1999) run from a few fixed starts, as in
    Hubert, Rousseeuw & Verdonck (2012), so no seed is needed.
    """
    width = values.shape[1]
    lengths = np.einsum("ij,ij->i", values, values)
    starts = [lengths]
    if 1 < width <= _MANY_COLUMNS:
        for bounded in (np.tanh(values), values / np.sqrt(lengths[:, None] + 1e-12)):
            axes = np.linalg.eigh((bounded.T * weights) @ bounded)[1]
            scores = (values @ axes).T
            scores -= weighted_quantile(scores, weights, 0.5)[:, None]
            spreads = weighted_quantile(np.abs(scores), weights, 0.5) + np.sqrt(_RIDGE)
            starts.append(((scores / spreads[:, None]) ** 2).sum(axis=0))
    steps = 6 if width <= _MANY_COLUMNS else 1
    ends = [_concentrate(values, weights, start, steps) for start in starts]
    best = max(ends, key=lambda one: np.log(one.whitening.diagonal()).sum())

    # Cutting off a normal's tails shrinks its covariance by a known factor.
    shrinkage = special.chdtr(width + 2, special.chdtri(width, 1 - _REWEIGHTING)) / _REWEIGHTING
    for _ in range(3):
        inside = best.squared_distances(values) <= best.limit(_REWEIGHTING)
        best = Scatter.of(values[inside], weights[inside], 1 / shrinkage)
    return best


def _concentrate(values: Array, weights: Array, distances: Array, steps: int) -> Scatter:
    width = values.shape[1]
    shrinkage = special.chdtr(width + 2, special.chdtri(width, 1 - _SHARE)) / _SHARE
    # The nearest half is likelier than a larger share to start free of outliers.
    for share in (0.5, *[_SHARE] * steps):
        inside = distances <= weighted_quantile(distances, weights, share) * (1 + 1e-9)
        scatter = Scatter.of(values[inside], weights[inside], 1 / shrinkage)
        distances = scatter.squared_distances(values)
    return scatter
