"""A linear fit that up to half of the rows cannot ruin."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from robustmix._typing import Array
from robustmix.numerics.design import Design
from robustmix.numerics.linalg import ridge_solve, weighted_quantile

_FINALISTS = 3
_CUTOFF = 3.0  # in scales


@dataclass(frozen=True)
class ResistantFit:
    coefficients: Array
    scale: float


def resistant_fit(
    design: Design,
    target: Array,
    weights: Array,
    *,
    least_scale: float,
    n_starts: int,
    rng: np.random.Generator,
) -> ResistantFit:
    """Fit least trimmed squares from random elemental starts and the least-absolute fit.

    The best few are polished by bisquare steps and compared on that smoother criterion: the
    trimmed sum hardly notices a small group of rows that is fitted through its one outlier.
    """
    n, width = design.shape
    median_fit = least_absolute(design, target, weights, least_scale)
    share = min(0.5 + (width + 1) / (2 * n), 0.9)

    def residuals(candidates: Array) -> Array:
        return np.abs(target - (design @ candidates.T).T)

    candidates = median_fit[None]
    if n_starts:
        chance = rng.exponential(size=(n_starts, n)) / weights
        elemental = 1.0 * (chance <= np.sort(chance, axis=1)[:, [min(width, n) - 1]])
        candidates = np.vstack([median_fit, ridge_solve(design, target, elemental, median_fit)])
    for _ in range(3):
        distance = residuals(candidates)
        best_share = distance <= weighted_quantile(distance, weights, share)[:, None]
        candidates = ridge_solve(design, target, weights * best_share, median_fit)
    spreads = weighted_quantile(residuals(candidates), weights, share)
    scale = max(spreads.min() / special.ndtri((1 + share) / 2), least_scale)

    finalists = np.vstack([median_fit, candidates[np.argsort(spreads)[:_FINALISTS]]])
    for _ in range(8):
        closeness = np.maximum(1 - (residuals(finalists) / (_CUTOFF * scale)) ** 2, 0.0)
        finalists = ridge_solve(design, target, weights * closeness**2, median_fit)
    best = finalists[np.argmax(closeness**3 @ weights)]
    spread = weighted_quantile(residuals(best), weights, share) / special.ndtri((1 + share) / 2)
    return ResistantFit(best, max(float(spread), least_scale))


def least_absolute(design: Design, target: Array, weights: Array, least_scale: float) -> Array:
    """Approximate the L1 fit by reweighting, starting from the median."""
    residuals = target - weighted_quantile(target, weights, 0.5)
    fit = np.zeros(design.shape[1])
    for _ in range(15):
        floor = max(0.1 * float(np.median(np.abs(residuals))), 0.1 * least_scale)
        fit = ridge_solve(design, target, weights / np.maximum(np.abs(residuals), floor), fit)
        residuals = target - design @ fit
    return fit
