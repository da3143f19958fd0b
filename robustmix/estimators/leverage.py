"""Weights that keep rows with outlying covariates from steering a fit."""

from collections.abc import Iterable

import numpy as np

from robustmix.calculus import Array
from robustmix.solvers.blocks import stack_blocks
from robustmix.solvers.linear import factorise, weighted_quantile

_TRUSTED, _REJECTED = 4.0, 7.0  # distances from the median, in normal standard deviations
_NORMAL_Q90 = 1.2816


def hat_weights(design: Array, weights: Array) -> Array:
    """Return sqrt(1 - h), with h the diagonal of the design's hat matrix."""
    inverse = factorise(design, weights).inverse()
    hat = stack_blocks(lambda rows: ((design[rows] @ inverse) ** 2).sum(axis=1), design)
    # The only row of a level has h = 1, and is all that there is to fit that level to.
    return np.sqrt(np.maximum(1 - hat / weights.sum(), 1e-4))


def distance_weights(covariates: Iterable[Array], weights: Array) -> Array:
    """Weight each row by its most outlying covariate."""
    largest = np.zeros(len(weights))
    for values in covariates:
        largest = np.maximum(largest, _distance(values, weights))
    excess = np.clip((largest - _TRUSTED) / (_REJECTED - _TRUSTED), 0.0, 1.0)
    return (1 - excess**2) ** 2


def _distance(values: Array, weights: Array) -> Array:
    """Measure each side of the median by its own spread, so that a skewed tail is no outlier."""
    deviation = values - weighted_quantile(values, weights, 0.5)
    sides = [deviation > 0, deviation < 0]
    shares = [weights @ side / weights.sum() for side in sides]
    spreads = [
        # The column's 90% (or 10%) quantile. Where ties leave a thin side, that side's own 80%.
        weighted_quantile(
            np.abs(deviation[side]), weights[side], 1 - 0.1 / share if share >= 0.2 else 0.8
        )
        if share
        else np.inf
        for side, share in zip(sides, shares, strict=True)
    ]
    for own, other in ((0, 1), (1, 0)):
        if shares[own] < 0.1 <= shares[other]:  # these few may all be outliers
            spreads[own] = spreads[other]
    return np.abs(deviation) * _NORMAL_Q90 / np.where(sides[0], *spreads)
