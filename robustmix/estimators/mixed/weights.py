"""The weights that a robust fit gives to rows, and to the levels of each random term."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from robustmix._typing import Array, Numeric
from robustmix.estimators.mixed.marginal import level_covariances
from robustmix.estimators.psi import Bisquare
from robustmix.families.quadrature import normal_rule
from robustmix.families.truncated import without_zero
from robustmix.likelihoods.mixed.integrand import Integrand
from robustmix.likelihoods.mixed.laplace import row_covariances
from robustmix.likelihoods.mixed.mode import Mode
from robustmix.numerics.autodiff import Dual
from robustmix.numerics.linalg import weighted_quantile
from robustmix.numerics.multifrontal import Entries

FLAT = 2.5  # standard deviations, within which a row or a level has its full weight
_GROUP_CUTOFF = 4.0  # at 4.685, groups that are shifted by five deviations find their way back in
_LEAST_WEIGHT, _WIDEST = 1e-4, 1e4  # a rejected level's variance, in units, stays finite
LEAST_DEVIATION = 1e-5  # in units; below it, v says too little of a level's own effect
_USUAL_MEDIAN = 0.7  # of a deviance: 0.45 for a normal response, and more for small counts


@dataclass(frozen=True)
class RowWeights:
    """Each row's robustness weight, and what makes its weighted scores have mean zero.

    A row at a point mass is never an outlier, and ``counts`` as much as others do on average.
    """

    weights: Array
    counts: Array
    centres: dict[int, Numeric]


def row_weights(
    integrand: Integrand,
    linear: Sequence[Numeric],
    bisquare: Bisquare,
    uncertainty: Numeric = 0.0,
    *,
    lenient: bool = False,
) -> RowWeights:
    """Weigh each row by its deviance d from its fitted mean, effects included.

    That mean's linear predictor has the variance ``uncertainty``, h. If it is g from the row's own
    value, d becomes 1 / (1 / d + h / g^2), which for a normal response is the squared residual
    over its whole variance. While ``lenient``, deviances are scaled down to their usual median.
    """
    likelihood, rows = integrand.likelihood, integrand.rows
    predicted, (component, *_) = integrand.natural(linear, rows), likelihood.components
    family, at = likelihood.family, component.point(predicted, rows)
    if likelihood.has_point_mass and not family.is_truncated:
        family = without_zero(family)
    is_free = ~np.isin(rows.y, likelihood.masses)
    y = np.where(is_free, rows.y, rows.y[is_free].min())
    deviance = np.maximum(family.deviance(y, at, family.log_density(y, at)).value, 1e-300)
    slope = 1.0 if predicted[0].slope is None else predicted[0].slope
    gap = (family.parent.rough_theta(y, rows.trials) - at.theta) / slope
    deviance = np.nan_to_num(1 / (1 / deviance + uncertainty / (gap**2 + 1e-300)), nan=np.inf)
    if lenient:
        median = weighted_quantile(deviance[is_free], rows.weights[is_free], 0.5)
        deviance = deviance / max(median / _USUAL_MEDIAN, 1.0)
    weights = np.where(is_free, bisquare.weight(Dual(deviance), y, family, at).value, 1.0)
    mean, *centres = (np.nan_to_num(own.value) for own in bisquare.expectations(family, at))
    by_key = {key: own * is_free for key, own in zip(component.keys, centres, strict=True)}
    return RowWeights(weights, np.where(is_free, 1.0, mean.clip(0, 1)), by_key)


def expected_covariance(mode: Mode) -> Entries:
    """Return the covariance of v from the rows' expected information, which is never negative.

    A zero that may be structural counts by the probability that it is not.
    """
    integrand = mode.loadings.integrand
    likelihood, rows = integrand.likelihood, integrand.rows
    predicted = integrand.natural(mode.point.linear, rows)
    density = likelihood.density(predicted, rows)
    moments = likelihood.family.moments(likelihood.components[0].point(predicted, rows))
    information = {
        0: density.posteriors[0] * moments.mean.partials[0] ** 2 / moments.variance.value
    }
    if likelihood.has_point_mass:
        information[1] = special.expit(predicted[1].value) * special.expit(-predicted[1].value)
    hessian = {}
    for key, own in information.items():
        slope = 1.0 if predicted[key].slope is None else predicted[key].slope
        weighted = own * slope**2 * integrand.row_weights
        hessian[key, key] = -np.where(integrand.row_weights > 0, weighted, 0.0)
    return mode.loadings.factorised(hessian).inverse()


def predictor_variances(mode: Mode, covariance: Entries) -> Numeric:
    """Return the variance that the effects leave in the linear predictor of each row's mean."""
    return row_covariances(mode, covariance)[1].get(0, {}).get(0, 0.0)


@dataclass(frozen=True)
class Levels:
    """One term's ``weights``, and the covariance that each level's own estimate of its effects has."""

    weights: Array
    covariances: Array

    @property
    def excess(self) -> Array:
        """What must be added to a level's covariance for it to count by its weight."""
        factors = 1 / np.maximum(self.weights, _LEAST_WEIGHT) - 1
        values, vectors = np.linalg.eigh(self.covariances[factors > 0])
        values = (values * factors[factors > 0, None]).clip(1e-12, _WIDEST)
        excess = np.zeros_like(self.covariances)
        excess[factors > 0] = (vectors * values[:, None]) @ vectors.mT
        return excess

    @property
    def bonus(self) -> Array:
        """What makes up, in the covariance's score, for the weight that clean levels lose."""
        precisions = np.linalg.inv(self.covariances)
        return _shortfall(precisions.shape[1]) * np.tensordot(self.weights, precisions, 1)


def level_weights(mode: Mode, params: Array, covariance: Entries) -> list[Levels]:
    """Weigh each level by x' V^-1 x, where x estimates its effects from its own rows alone.

    With A the information that those rows have, x is about normal with the covariance
    V = L L' + A^-1. Both follow from the mode v and its covariance C, as I + L'A L = C^-1.
    """
    design, found = mode.loadings.integrand.design, []
    blocks = level_covariances(design, covariance)
    for t, (term, block) in enumerate(zip(design.terms, blocks, strict=True)):
        eye, common = np.eye(term.width), term.lower(params)
        inverse = np.linalg.inv(mode.loadings.factors[t])
        precision, v = np.linalg.inv(block), mode.point.effects[design.positions[t]]
        noise = np.linalg.inv(inverse.mT @ (precision - eye) @ inverse + eye / _WIDEST**1.5)
        own = noise @ inverse.mT @ precision @ v[:, :, None]
        covariances = common @ common.T + (noise + noise.mT) / 2
        distances = (own * np.linalg.solve(covariances, own)).sum(axis=(1, 2))
        found.append(Levels(taper(distances, term.width), covariances))
    return found


def taper(distances: Array, width: int) -> Array:
    """Return the weights of chi-square distances, as for one effect with the same tail area."""
    if width > 1:
        distances = special.chdtri(1, special.chdtrc(width, distances.clip(0, 200)))
    return (1 - ((distances - FLAT**2) / (_GROUP_CUTOFF**2 - FLAT**2)).clip(0, 1)) ** 2


@cache
def _shortfall(width: int) -> float:
    """Return 1 - E[w^2 d] / (q E[w]), for a chi-square distance d of q effects."""
    z, probability = normal_rule()
    distances = special.chdtri(width, special.ndtr(z))
    weights = taper(distances, width)
    return float(1 - probability @ (weights**2 * distances) / (width * probability @ weights))
