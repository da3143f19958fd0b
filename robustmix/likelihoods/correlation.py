"""Working correlations within groups, which are never written out as matrices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from robustmix._typing import Array
from robustmix.data.groups import Grouping
from robustmix.data.model_data import ModelData
from robustmix.likelihoods.predictive import Rowwise

_STRONGEST = 0.95  # keeps a correlation matrix well away from singular


class Independence:
    def __init__(self, rows: ModelData) -> None:
        assert rows.groups is not None
        self.grouping, self.weights = Grouping.of(rows.groups, rows.weights), rows.weights

    def estimate(self, residuals: Array) -> float:
        return 0.0

    def solve(self, rho: float, columns: Array) -> Array:
        """Multiply by the inverse correlation matrix."""
        return columns

    def draw(self, rho: float, rng: np.random.Generator) -> Array:
        """Return standard normals with this correlation."""
        return rng.standard_normal(len(self.weights))

    def variance(self, residuals: Array) -> float:
        return float(np.average(residuals**2, weights=self.weights)) + 1e-300


class Exchangeable(Independence):
    def __init__(self, rows: ModelData) -> None:
        super().__init__(rows)
        self.sizes = 1 / self.grouping.shares

    def estimate(self, residuals: Array) -> float:
        pairs = self.weights @ (self.sizes - 1)
        if pairs < 0.5:
            return 0.0
        products = (self.grouping.sums(residuals) ** 2).sum() - self.weights @ residuals**2
        least = -_STRONGEST / max(self.sizes.max() - 1, 1.0)
        return float(np.clip(products / pairs / self.variance(residuals), least, _STRONGEST))

    def solve(self, rho: float, columns: Array) -> Array:
        sums = self.grouping.sums(columns)[self.grouping.of_row]
        return (columns - sums * (rho / (1 + (self.sizes - 1) * rho))[:, None]) / (1 - rho)

    def draw(self, rho: float, rng: np.random.Generator) -> Array:
        own = rng.standard_normal(len(self.weights))
        mean = self.grouping.sums(own)[self.grouping.of_row] / self.sizes
        return np.sqrt(1 - rho) * (own - mean) + np.sqrt(1 + (self.sizes - 1) * rho) * mean


class Autoregressive(Independence):
    """Rows ``gap`` apart have the correlation rho^gap, with gaps in a ``unit`` of time.

    By default that is the ``typical`` gap.
    """

    def __init__(self, rows: ModelData, unit: float | None = None) -> None:
        super().__init__(rows)
        of_row = self.grouping.of_row
        order = np.lexsort((np.arange(len(rows)) if rows.time is None else rows.time, of_row))
        follows = of_row[order[1:]] == of_row[order[:-1]]
        self.earlier, self.later = order[:-1][follows], order[1:][follows]
        gaps = np.ones(len(self.later))
        if rows.time is not None:
            gaps = rows.time[self.later] - rows.time[self.earlier]
        self.typical = float(np.quantile(gaps, 0.5, method="lower")) if gaps.size else 1.0
        self.unit = unit or self.typical
        self.gaps = np.round(gaps / self.unit, 9)
        # A negative rho has no fractional powers, and shows only between neighbours.
        self.is_signed = bool((self.gaps % 1 == 0).all() and (self.gaps == 1).any())

    def is_like(self, other: "Autoregressive") -> bool:
        return np.array_equal(self.later, other.later) and np.allclose(self.gaps, other.gaps)

    def estimate(self, residuals: Array) -> float:
        if not self.gaps.size or not np.isfinite(residuals).all():
            return 0.0
        seen = np.mean(residuals[self.earlier] * residuals[self.later]) / self.variance(residuals)
        gaps, counts = np.unique(self.gaps, return_counts=True)

        def excess(rho: float) -> float:
            return float(np.average(rho**gaps, weights=counts) - seen)

        least = -_STRONGEST if self.is_signed else 0.0
        low, high = (0.0, _STRONGEST) if seen > 0 else (least, 0.0)
        if excess(low) * excess(high) >= 0:
            return high if seen > 0 else float(max(seen, low))
        return float(optimize.brentq(excess, low, high))

    def solve(self, rho: float, columns: Array) -> Array:
        link = (rho**self.gaps)[:, None]
        innovations = columns.copy()
        innovations[self.later] -= link * columns[self.earlier]
        innovations[self.later] /= 1 - link**2
        innovations[self.earlier] -= link * innovations[self.later]
        return innovations

    def draw(self, rho: float, rng: np.random.Generator) -> Array:
        values = rng.standard_normal(len(self.weights))
        for before, row, link in zip(self.earlier, self.later, rho**self.gaps, strict=True):
            values[row] = link * values[before] + np.sqrt(1 - link**2) * values[row]
        return values


STRUCTURES = {"exchangeable": Exchangeable, "independence": Independence, "ar1": Autoregressive}


@dataclass(frozen=True)
class Marginal(Rowwise):
    """A model of each row alone, whose groups have a working correlation and no likelihood."""

    structure: str = "independence"

    def draw(
        self,
        params: Array,
        rows: ModelData,
        rng: np.random.Generator,
        rho: Sequence[float] = (0.0, 0.0),
    ) -> Array:
        """Join the counts, and the structural zeros, by normal copulas with these ``rho``."""
        structure = STRUCTURES[self.structure](replace(rows, weights=np.ones(len(rows))))
        return self.from_normal(params, rows, [structure.draw(own, rng) for own in rho])
