"""Local likelihood for the probability of a structural zero, given the count part.

Given the count part, a row says only whether it is zero, which it is with probability
pi + (1 - pi) p0. So rows can be pooled in cells. Arrays are grid points by cells.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from robustmix._typing import Array, Numeric
from robustmix.likelihoods.interpolant import Interpolant

# Each kernel's shape, and the bandwidth that gives it a standard deviation of one.
KERNELS: dict[str, tuple[Callable[[Array], Array], float]] = {
    "gaussian": (lambda u: np.exp(-0.5 * np.minimum(u * u, 200.0)), 1.0),
    "epanechnikov": (lambda u: np.maximum(1 - u * u, 0.0), 5**0.5),
    "uniform": (lambda u: 1.0 * (np.abs(u) <= 1 + 1e-12), 3**0.5),
}
_MOST_CELLS = 2000  # with more rows, pooling saves much time and loses little
_FEW_VALUES, _HEAVILY_TIED = 12, 3.0  # distinct values, and rows for each
_MASS_POINT = 20.0  # times the rows of a typical value
_LEVELS = 6  # of p0, within a stretch of the covariate
_NEIGHBOURS = 5  # rows that a window widens to reach, in a gap
_PRIOR_ROWS = 0.1  # at the overall level, to keep the log odds finite where a window has no zeros
_SLOPE_PRECISION = 0.05  # a weak ridge, to keep a local slope finite under separation


def cell_numbers(w: Array, p0: Array, grid: Array) -> Array:
    """Give each row a cell: its own, or with many rows one that it shares with similar ones."""
    if len(w) <= _MOST_CELLS:
        return np.arange(len(w))
    stretch = np.round(2 * np.interp(w, grid, np.arange(len(grid))))
    level = np.minimum(np.floor(_LEVELS * np.sqrt(p0)), _LEVELS - 1)
    return np.unique(stretch * _LEVELS + level, return_inverse=True)[1]


@dataclass(frozen=True)
class Cells:
    """Each cell's mean covariate and mean p0, and the weights of its zeros and of all its rows."""

    w: Array
    p0: Array
    zeros: Array
    total: Array

    @classmethod
    def of(cls, numbers: Array, w: Array, p0: Array, zero: Array, weights: Array) -> Cells:
        positive = weights + 1e-200  # a cell with no weight still has a place
        total = np.bincount(numbers, positive)
        w, p0 = (np.bincount(numbers, positive * values) / total for values in (w, p0))
        return cls(w, p0, np.bincount(numbers, weights * zero), total)


@dataclass(frozen=True)
class LocalFit:
    """Log odds and slopes on the grid, and each window's 2 by 2 curvature and information."""

    heights: Array
    slopes: Array
    converged: bool
    distances: Array
    sensitivity: Array
    information: Array
    expected_information: Array

    @cached_property
    def gradient(self) -> Array:
        """The derivative of the heights in each cell's zeros."""
        return self._through(*self.information)

    @property
    def noise(self) -> Array:
        """The same by the information, which does not take a height pinned near zero as known."""
        return self._through(*self.expected_information)

    def _through(self, a: Array, b: Array, c: Array) -> Array:
        arms = c[:, None] - b[:, None] * self.distances if b.any() else c[:, None]
        return self.sensitivity * arms / (_determinant(a, b, c)[:, None] + 1e-100)


@dataclass(frozen=True)
class Smoother:
    curve: Interpolant
    degree: int
    bandwidth: float
    level: float  # the probability that a window with no information falls back on
    cells: Cells
    dispersions: Numeric = 1.0  # each cell's mean of `dispersions_of_ties`

    @cached_property
    def windows(self) -> tuple[Array, Array]:
        """The kernel's weights, and the distances that a local slope multiplies."""
        grid, cells = self.curve.grid, self.cells
        gaps = cells.w - grid[:, None]
        # In a gap, reach the nearest few rows. The running total counts repeated rows.
        order = np.argsort(cells.w)
        w, before = cells.w[order], np.cumsum(cells.total[order])
        wanted = min(_NEIGHBOURS, before[-1] / 4)
        last = np.searchsorted(before, before - cells.total[order] + wanted - 1e-9)
        first = np.flatnonzero(last < len(w))
        reach = np.maximum(grid[:, None] - w[first], w[last[first]] - grid[:, None]).min(axis=1)
        shape, unit = KERNELS[self.curve.kernel]
        widths = np.maximum(self.bandwidth, reach * unit / 1.5)[:, None]
        return shape(gaps / widths), gaps / np.minimum(widths / unit, np.ptp(grid) / 4)

    def fit(self, cells: Cells, start: LocalFit | None = None, tol: float = 1e-9) -> LocalFit:
        """Maximise every window's likelihood at once, by Newton's method."""
        kernel, x = self.windows
        heights = np.full(len(x), special.logit(self.level)) if start is None else start.heights
        slopes = np.zeros(len(x)) if start is None else start.slopes
        total, zeros, p0 = kernel * cells.total, kernel * cells.zeros, cells.p0
        for _ in range(100):
            centre = special.expit(heights)
            pi = centre[:, None]
            if self.degree:
                pi = 1 / (1 + np.exp(-(heights[:, None] + slopes[:, None] * x).clip(-30, 30)))
            posterior = pi / (p0 + (1 - p0) * pi)  # that a zero is structural
            structural, expected = zeros * posterior, total * pi
            score = structural - expected
            observed = expected * (1 - pi) - structural * (1 - posterior)
            prior = _PRIOR_ROWS * centre * (1 - centre)
            a, b, c = self._moments(observed, prior)
            fisher = self._moments(expected * (1 - pi) * posterior * (1 - p0), prior)
            safe = (a > 0.3 * fisher[0]) & (a * c - b * b > 0.1 * _determinant(*fisher))
            a, b, c = np.where(safe, (a, b, c), fisher)
            level_score = score.sum(axis=1) + _PRIOR_ROWS * (self.level - centre)
            slope_score = _dot(score, x) - _SLOPE_PRECISION * slopes if self.degree else 0.0
            steps = np.array([c * level_score - b * slope_score, a * slope_score - b * level_score])
            steps /= _determinant(a, b, c)
            longest = np.abs(steps).max(axis=0)
            steps /= np.maximum(longest, 1.0)
            heights, slopes = heights + steps[0], slopes + steps[1]
            if converged := bool(longest.max() ** 2 < tol):
                break
        expected_information = np.array([fisher[0] - prior, *fisher[1:]])
        information = np.array([a, b, c])
        return LocalFit(
            heights, slopes, converged, x, kernel * posterior, information, expected_information
        )

    def _moments(self, weights: Array, prior: Array) -> tuple[Array, Array, Array]:
        x, level = self.windows[1], weights.sum(axis=1) + prior
        if not self.degree:
            return level, 0 * level, 0 * level + 1
        return level, _dot(weights, x), _dot(weights * x, x) + _SLOPE_PRECISION

    def self_influence(self, fit: LocalFit) -> tuple[Array, Array]:
        """Return each cell's pi, and its derivative in the cell's own zeros."""
        basis = self.curve.basis(self.cells.w)
        pi = special.expit(basis @ fit.heights)
        own = fit.gradient.T[np.arange(len(pi))[:, None], basis.indices.reshape(-1, 2)]
        return pi, pi * (1 - pi) * _dot(own, basis.data.reshape(-1, 2))

    def effective_df(self, fit: LocalFit, weights: Numeric = 1.0) -> float:
        own = self.self_influence(fit)[1] * (1 - self.cells.p0)
        return float(self.cells.total @ (weights * own))

    def held_out(self, fit: LocalFit) -> float:
        """Return the log-likelihood of each row under the curve without it, by one Newton step."""
        cells, (pi, gradient) = self.cells, self.self_influence(fit)
        gradient = gradient * np.minimum(cells.total, 1.0)
        gradient = gradient / np.maximum(1 - gradient * (1 - cells.p0), 0.05)
        chance = cells.p0 + (1 - cells.p0) * pi
        without_zero = np.maximum(pi - gradient * (1 - chance), 0.05 * pi)
        without_count = np.maximum(1 - pi - gradient * chance, 0.05 * (1 - pi))
        of_zeros = cells.zeros @ np.log(cells.p0 + (1 - cells.p0) * without_zero)
        return float(of_zeros + (cells.total - cells.zeros) @ np.log(without_count))


def dispersions_of_ties(values: Cells, level: float) -> Array:
    """Return the overdispersion of the zeros at each of the ``values`` of w.

    Rows with the same value often have more in common, such as a site or a person. Then a row's
    ties predict it, and leaving it out alone rewards a curve that follows each value. So each value
    gets a random departure from the curve, whose variance shows in its gap to the line through its
    neighbours (Gasser, Sroka & Jennen-Steinmetz 1986). That takes many ties, and a clear excess.
    """
    count = len(values.w)
    if count < _FEW_VALUES or values.total.sum() < _HEAVILY_TIED * count:
        return np.ones(count)
    rest = np.maximum(1 - values.p0, 1e-6)
    pi = (values.zeros / values.total - values.p0) / rest
    chance = 1 - rest * (1 - level)
    variances = chance * (1 - chance) / (values.total * rest**2)
    share = np.diff(values.w)[1:] / (values.w[2:] - values.w[:-2])
    gaps = pi[1:-1] - share * pi[:-2] - (1 - share) * pi[2:]
    noise = variances[1:-1] + share**2 * variances[:-2] + (1 - share) ** 2 * variances[2:]
    excess = np.mean(gaps**2 / noise) - 1
    # A median, since a real peak or step makes a few large gaps. The limit is 2.5 of its errors.
    if np.median(gaps**2 / noise) / special.chdtri(1, 0.5) < 1 + 8 / np.sqrt(count) or excess < 0:
        return np.ones(count)
    departure = excess / np.mean((1 + share**2 + (1 - share) ** 2) / noise)
    # A mass point, such as a dose of zero, is many sites or persons, and its level is to be kept.
    return 1 + departure / np.maximum(variances, np.median(variances) / _MASS_POINT)


def cross_validated(smoother: Smoother) -> float:
    """Return the bandwidth of the highest held-out likelihood, searching from wide to narrow."""
    grid = smoother.curve.grid
    unit = KERNELS[smoother.curve.kernel][1]
    narrowest = unit * np.median(np.diff(grid)) / (1.0 if len(grid) >= 60 else 2.5)
    best, highest, fit = np.nan, -np.inf, None
    for bandwidth in _candidates(unit * np.ptp(grid), narrowest):
        trial = replace(smoother, bandwidth=bandwidth)
        fit = trial.fit(trial.cells, fit, tol=1e-2)
        height = trial.held_out(fit) - trial.effective_df(fit, trial.dispersions - 1)
        if height > highest:
            best, highest = bandwidth, height
        elif height < highest - 5 * np.mean(trial.dispersions):
            break
    return float(best)


def _candidates(widest: float, narrowest: float) -> list[float]:
    """Take long strides while windows are so wide that the curve hardly changes."""
    candidates = [2 * widest, widest / 2, widest / 3]
    while candidates[-1] / 1.25 >= narrowest and len(candidates) < 80:
        candidates.append(candidates[-1] / 1.25)
    return candidates


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


def _determinant(a: Array, b: Array, c: Array) -> Array:
    return a * c - b * b
