"""Shen's (2006, equation 3.4.13) conditional density of counts, after Hyndman & Yao (2002).

At each x and y, the estimate is exp(a), where a and c minimise

    sum_i W((x_i - x) / h) [K_b(y_i - y) - exp(a + c (x_i - x))]^2,

for Gaussian kernels K and W. Given c, the best a has a closed form, so c is found on a grid.
"""

from dataclasses import dataclass

import numpy as np

from robustmix._typing import Array
from robustmix.data.groups import Grouping
from robustmix.data.model_data import ModelData
from robustmix.estimators.hellinger.cells import Cells, indicators, mid_ranks
from robustmix.likelihoods.likelihood import Likelihood

_GROUPS = 100  # of rows with neighbouring x, in each stratum, which keeps the cost linear
_STEEPEST = 3.0  # of c h, which keeps a sparse tail from diverging
_BANDWIDTHS = np.geomspace(0.04, 1, 9)  # as shares of the covariate's range


@dataclass(frozen=True)
class LocalDensity:
    """The groups of rows, each one's probabilities of the counts, and the two bandwidths."""

    cells: Cells
    frequencies: Array
    bandwidth: float
    response_bandwidth: float


def local_density(
    likelihood: Likelihood,
    rows: ModelData,
    x: Array,
    strata: Array,
    counts: Array,
    bandwidth: float | None,
    bulk: Array,
) -> LocalDensity:
    """Estimate it in each stratum. With no ``bandwidth``, cross-validation chooses h.

    b is chosen from the ``bulk`` of the rows, since one gross response would make it huge.
    """
    x, weights = (x - x.min()) / np.ptp(x), rows.weights
    grouping = Grouping.of(
        strata * _GROUPS + (mid_ranks(x, strata, weights) * _GROUPS).astype(int), weights
    )
    sizes = grouping.sums(np.ones(len(x)))
    places, own_strata = (grouping.sums(own) / sizes for own in (x, strata))

    width = _normal_reference(x, rows.y, weights * (bulk & likelihood.is_informative(rows.y)))
    seen, numbers = np.unique(rows.y, return_inverse=True)
    table = (grouping.summing @ indicators(numbers)) @ _kernel(likelihood, seen, counts, width)
    members = [np.flatnonzero(own_strata.round() == one) for one in np.unique(strata)]

    def fitted(h: float, *, leave_out: bool) -> Array:
        own = (_fit(places[m], sizes[m], table[m], h, leave_out) for m in members)
        return np.vstack(list(own))

    def left_out_error(h: float) -> float:
        values = fitted(h, leave_out=True)
        return float((values * (sizes[:, None] * values - 2 * table)).sum())

    bandwidth = bandwidth or float(min(_BANDWIDTHS, key=left_out_error))
    values = fitted(bandwidth, leave_out=False)
    values /= values.sum(axis=1, keepdims=True) + 1e-300
    return LocalDensity(indicators(grouping.of_row), values, bandwidth, width)


def _normal_reference(x: Array, y: Array, weights: Array) -> float:
    """Return the b that would be best if x, and y about its least-squares line, were normal."""
    (of_x, cross), (_, of_y) = np.cov(x, y, ddof=0, aweights=weights)
    slope = abs(cross) / (of_x + 1e-300)
    noise = max(of_y - slope**2 * of_x, 0.0) ** 0.5
    return float(1.05 * 0.916 * (of_x**0.5 * noise**5 * slope / weights.sum()) ** (1 / 6))


def _kernel(likelihood: Likelihood, seen: Array, counts: Array, width: float) -> Array:
    """Share each seen response among the counts. A point mass's zeros stay where they are."""
    gaps = seen[:, None] - counts
    is_smoothed = likelihood.is_informative(seen)[:, None] & likelihood.is_informative(counts)
    kernel = np.where(is_smoothed, np.exp(-0.5 * (gaps / (width + 1e-3)) ** 2), gaps == 0)
    return kernel / np.maximum(kernel.sum(axis=1, keepdims=True), 1.0)  # a far one stays outside


def _fit(places: Array, sizes: Array, table: Array, h: float, leave_out: bool) -> Array:
    """Return exp(a) at each place and count, from each place's sums of K."""
    gaps = ((places - places[:, None]) / h).clip(-15, 15)
    window = np.exp(-0.5 * gaps**2) * (1 - leave_out * np.eye(len(places)))
    slopes = np.linspace(-_STEEPEST, _STEEPEST, 25 if leave_out else 201)
    curves = np.exp(slopes[:, None, None] * gaps)
    products, squares = (window * curves) @ table, (window * curves**2) @ sizes + 1e-300
    heights = products / squares[..., None]
    return np.take_along_axis(heights, (heights * products).argmax(axis=0)[None], axis=0)[0]
