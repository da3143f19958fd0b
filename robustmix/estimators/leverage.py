"""Weights that keep rows with outlying covariates from steering a fit."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, MIXING, SHARED, ModelData
from robustmix.numerics.arrowhead import inverse_entries, plus_diagonal
from robustmix.numerics.assembly import Placed, assembler_for, gram
from robustmix.numerics.design import Design, side_by_side
from robustmix.numerics.linalg import orthonormaliser, transformed

# `distance_weights` fall from 1 to 0 between these distances from the median, in standard
# deviations. A normal covariate is hardly ever beyond the first.
_FULL_WEIGHT, _REJECTED = 4.0, 7.0
_NORMAL_Q90 = 1.2816  # the standard normal's 90% quantile

Spread = tuple[float, float, float]  # a median, and the standard deviations below and above it
Screen = Callable[[ModelData], ModelData]


def screen(rows: ModelData, x_weights: str | Array) -> Screen:
    """Return a function that gives any rows their leverage weights.

    "robust" weights need a fit, so they are left for `run_pilot` to decide.
    """
    parts = [part for part in (MEAN, MIXING) if part in rows.designs]
    if not isinstance(x_weights, str):
        return lambda some: replace(some, leverage_weights=dict.fromkeys(parts, x_weights))
    if x_weights == "hat":
        return partial(_by_hat, {part: _hat_values(rows, part) for part in parts})
    return lambda some: some


def distance_weights(covariates: Iterable[Array], weights: Array) -> Array:
    """Weight each row by its most outlying covariate: a quick screen, for starting values."""
    largest = np.zeros(len(weights))
    for values in covariates:
        median, below, above = _spread(values, weights)
        far = np.flatnonzero(
            (values > median + _FULL_WEIGHT * above) | (values < median - _FULL_WEIGHT * below)
        )
        gaps = values[far] - median
        largest[far] = np.maximum(largest[far], np.maximum(gaps / above, -gaps / below))
    excess = np.clip((largest - _FULL_WEIGHT) / (_REJECTED - _FULL_WEIGHT), 0.0, 1.0)
    return (1 - excess**2) ** 2


def _own_design(rows: ModelData, part: str) -> Design:
    parts = (MEAN, SHARED) if part == MEAN and SHARED in rows.designs else (part,)
    return side_by_side([rows.designs[one] for one in parts])


def _hat_values(rows: ModelData, part: str) -> Callable[[ModelData], Array]:
    """Return a function for any rows' hat values x'(X'WX)^-1 x.

    X is the design of these ``rows``, and W holds their frequency weights.
    """
    transform = orthonormaliser(_own_design(rows, part), rows.weights)
    span = slice(0, transform.shape[0])

    def placed(some: ModelData) -> Placed:
        return span, transformed(_own_design(some, part), transform)

    assembler = assembler_for([placed(rows[:0])], span.stop)
    (matrix,) = rows.sum(lambda some: (gram(placed(some)[1], some.weights, assembler),))
    # The ridge is for a resample that lacks a level.
    inverse = assembler.by_level(
        inverse_entries(plus_diagonal(matrix, 1e-13 * matrix.diagonal().max()))
    )
    return lambda some: assembler.row_forms(inverse, *[placed(some)] * 2)


def _by_hat(hat_values: Mapping[str, Callable[[ModelData], Array]], rows: ModelData) -> ModelData:
    """Give each part the leverage weights sqrt(1 - h), with h the hat values of its own design.

    These are the weights of Hall & Shen (2010, section 2.1).
    """
    # The only row of a level has h = 1. The floor keeps it in, or the level could not be fitted.
    weights = {p: np.sqrt(np.maximum(1 - rows.stack(of), 1e-4)) for p, of in hat_values.items()}
    return replace(rows, leverage_weights=weights)


def _in_order(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the sorted values, and the share of the weight before each and after the last."""
    if weights.min() == weights.max():
        return np.sort(values), np.linspace(0, 1, len(values) + 1)
    order = np.argsort(values)
    return values[order], (total := np.append(0, np.cumsum(weights[order]))) / total[-1]


def _spread(values: Array, weights: Array) -> Spread:
    """Measure each side of the median by its own spread, so that a skewed tail is no outlier."""
    ordered, before = _in_order(values, weights)

    def quantile(level: float) -> float:
        ends = np.searchsorted(before, [level - 1e-12, level + 1e-12]) - 1
        return float(ordered[ends.clip(0, len(ordered) - 1)].mean())

    median = quantile(0.5)
    below, through = (before[np.searchsorted(ordered, median, side)] for side in ("left", "right"))
    shares = [below, 1 - through]
    # The column's 10% (or 90%) quantile. Where ties leave a thin side, that side's own 80%.
    tails = [0.1 if share >= 0.2 else 0.2 * share for share in shares]
    widths = [median - quantile(tails[0]), quantile(1 - tails[1]) - median]
    spreads = [r / _NORMAL_Q90 if s > 0 else np.inf for r, s in zip(widths, shares, strict=True)]
    for this, other in ((0, 1), (1, 0)):
        if shares[this] < 0.1 <= shares[other]:  # these few may all be outliers
            spreads[this] = spreads[other]
    return median, spreads[0], spreads[1]
