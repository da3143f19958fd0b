"""Tail probabilities in log space, for responses far beyond where a cdf reaches 0 or 1."""

import numpy as np
from scipy import special

from robustmix.calculus import IMPOSSIBLE, Array
from robustmix.families.base import Family, Point
from robustmix.families.quadrature import summation_rule

_FAR = 1e-7


def log_tail(family: Family, y: Array, at: Point, *, upper: bool) -> Array:
    """Return log P(Y > y), or log P(Y < y)."""
    direct = 1 - family.cdf(y, at) if upper else family.cdf(y - family.discrete, at)
    logs, far = np.log(direct.clip(0, None)), np.flatnonzero(direct < _FAR)
    if far.size:
        logs[far] = (_summed if family.discrete else _extrapolated)(
            family, y[far], at[far], 1 if upper else -1
        )
    return logs


def _summed(family: Family, y: Array, at: Point, side: int) -> Array:
    """Sum the probabilities over as many counts as it takes them to die out."""
    first, second = (
        family.log_density(np.maximum(y + side * step, 0.0), at).value for step in (1, 2)
    )
    length = np.ceil(40 / (first - second).clip(1e-12, None)).clip(2, None)
    low, high = (y + 1, y + length) if side > 0 else (np.maximum(y - length, 0.0), y - 1)
    if family.name == "binomial":
        high = np.minimum(high, 1.0 if at.trials is None else at.trials)
    nodes, weights = summation_rule(low, high)
    logs = np.where(weights != 0, family.log_density(nodes, at[:, None]).value, IMPOSSIBLE)
    peak = logs.max(axis=1)
    return peak + np.log((weights * np.exp(logs - peak[:, None])).sum(axis=1).clip(0, None))


def _extrapolated(family: Family, y: Array, at: Point, side: int) -> Array:
    if family.name == "gaussian":
        return special.log_ndtr(-side * (y - at.theta) * np.exp(-at.tau))
    if family.name == "t":  # by symmetry, the upper tail is a lower one
        return np.log(family.cdf(at.theta - side * (y - at.theta), at).clip(1e-300, None))
    shape = np.exp(at.tau)
    x = np.maximum(y, 0) * np.exp(at.tau - at.theta)
    exact = special.gammaincc(shape, x) if side > 0 else special.gammainc(shape, x)
    # Beyond the range of floats, the tail is the density over its rate of decay.
    limit = shape * np.log(x) - x - special.gammaln(shape) - np.log(np.abs(x - shape))
    return np.where(exact > 1e-300, np.log(exact), limit)
