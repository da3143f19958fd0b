"""The weights that a robust fit gives to rows, and to the levels of each random term."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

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

# The standard deviations within which a weight is 1, and beyond which it is 0. They are tuned. With
# the rows' limits, groups that are shifted by five deviations would find their way back in.
Limits = tuple[float, float]
ROWS, STRICT_ROWS = (2.5, 4.685), (1.5, 3.2)
LEVELS, STRICT_LEVELS = (2.5, 4.0), (2.0, 3.5)
REJECTED = 0.01  # the rows of a level with less weight are left out
_LEAST_WEIGHT, _WIDEST = 1e-4, 1e4  # a rejected level's variance, in units, stays finite
LEAST_DEVIATION = 1e-5  # in units; below it, v says too little of a level's own effect
_DOUBT = 1.4  # puts that distance on the scale of the levels' stricter cutoff
_MOST_LEVERAGE = 0.5  # beyond it a linear correction would go too far
_MANY_LEVELS = 40
_CERTAIN = 2e-3  # a variance
_USUAL_MEDIAN = 0.7  # of a deviance: 0.45 for a normal response, and more for small counts


def row_limits(cutoff: float) -> Limits:
    """Give a cutoff the flat top that lies on the line through the usual and the strict limits."""
    slope = (ROWS[0] - STRICT_ROWS[0]) / (ROWS[1] - STRICT_ROWS[1])
    return max(ROWS[0] + slope * (cutoff - ROWS[1]), 0.0), cutoff


@dataclass(frozen=True)
class RowWeights:
    """Each row's robustness weight, and what makes a likelihood of the weighted rows.

    Its log density is multiplied by its ``weights`` and ``factors``, and its scores lose their
    ``centres``. A row at a point mass is never an outlier, and counts as others do on average.
    """

    weights: Array
    factors: Array
    centres: dict[int, Numeric]


@dataclass(frozen=True)
class RowRule:
    """A bisquare of the deviance, with a flat top between these ``limits``."""

    limits: Limits

    @cached_property
    def bisquare(self) -> Bisquare:
        return Bisquare(self.limits[1], flat=self.limits[0])

    @cached_property
    def scales(self) -> tuple[float, float]:
        """Return what multiplies a weighted score, and what multiplies a weighted curvature.

        With both, a normal response's score has a variance equal to its expected slope and to its
        curvature, as Laplace's method assumes.
        """
        z, probability = normal_rule()
        weights = taper(z * z, 1, self.limits)
        slope, variance = (probability @ (weights**power * z * z) for power in (1, 2))
        return slope / variance, slope**2 / variance / (probability @ weights)


def row_weights(
    integrand: Integrand,
    linear: Sequence[Numeric],
    rule: RowRule,
    uncertainty: Numeric = 0.0,
    ordinary: Numeric = 0.0,
    *,
    lenient: bool = False,
) -> RowWeights:
    """Weigh each row by its deviance d from its fitted mean, effects included.

    That mean's linear predictor has the variance ``uncertainty``. A row whose own value is within
    reach of that may only be showing its group's effect, and is judged by that distance instead.
    While ``lenient``, deviances are scaled down to their usual median.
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
    deviance = np.nan_to_num(np.fmin(deviance, _DOUBT * gap**2 / uncertainty), nan=np.inf)
    if lenient:
        median = weighted_quantile(deviance[is_free], rows.weights[is_free], 0.5)
        deviance = deviance / max(median / _USUAL_MEDIAN, 1.0)
    weights = np.where(is_free, rule.bisquare.weight(Dual(deviance), y, family, at).value, 1.0)
    mean, *centres = (np.nan_to_num(own.value) for own in rule.bisquare.expectations(family, at))
    by_key = {key: own * is_free for key, own in zip(component.keys, centres, strict=True)}
    if family.discrete:  # centring would cancel the score of an all but certain response
        is_open = family.moments(at).variance.value > _CERTAIN
        by_key = {key: own * is_open for key, own in by_key.items()}
    of_score, of_curvature = rule.scales
    score = np.where(weights > 0, likelihood.density(predicted, rows).log_density.gradient[0], 0.0)
    by_key[0] = by_key[0] + (1 - of_score / of_curvature) * (score - by_key[0]) * ordinary
    return RowWeights(weights, of_curvature * np.where(is_free, 1.0, mean.clip(0, 1)), by_key)


def _expected_rows(mode: Mode) -> tuple[dict[int, Array], Array]:
    """Return the rows' expected information in each predictor, which is never negative; and for
    the mean, the rate at which the log of their variance grows.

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
    slopes = [1.0 if own.slope is None else own.slope for own in predicted]
    counts = integrand.row_weights
    growth = slopes[0] * moments.variance.partials.get(0, 0.0) / moments.variance.value
    return {
        key: np.where(counts > 0, own * slopes[key] ** 2 * counts, 0.0)
        for key, own in information.items()
    }, np.nan_to_num(growth)


def expected_covariance(mode: Mode) -> Entries:
    """Return the covariance of v from the rows' expected information."""
    hessian = {(key, key): -own for key, own in _expected_rows(mode)[0].items()}
    return mode.loadings.factorised(hessian).inverse()


def predictor_variances(mode: Mode, covariance: Entries) -> Numeric:
    """Return the variance that the effects leave in the linear predictor of each row's mean."""
    return row_covariances(mode, covariance)[1].get(0, {}).get(0, 0.0)


def overfit(mode: Mode) -> Numeric:
    """Return what to take from each row's predictor for its residual to have the family's variance.

    Fitted effects shrink a residual by the root of 1 - h, where h is the row's leverage.
    """
    jet, variances = mode.point.jet, predictor_variances(mode, expected_covariance(mode))
    variances = variances / mode.loadings.integrand.rows.weights  # the jet counts a row's repeats
    hat = np.clip(-jet.hessian[0, 0] * variances, 1e-3, _MOST_LEVERAGE)
    return jet.gradient[0] * variances * (1 / np.sqrt(1 - hat) - 1) / hat


@dataclass(frozen=True)
class Levels:
    """One term's ``weights``, and the covariance of each level's own estimate of its effects."""

    weights: Array
    covariances: Array
    limits: Limits = LEVELS
    distances: Numeric = 1.0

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
        return _shortfall(precisions.shape[1], self.limits) * np.tensordot(
            self.weights, precisions, 1
        )


def level_weights(
    mode: Mode, params: Array, covariance: Entries, limits: Sequence[Limits]
) -> list[Levels]:
    """Weigh each level by x' V^-1 x, where x estimates its effects from its own rows alone.

    With A the information that those rows have, x is about normal with the covariance
    V = L L' + A^-1. Both follow from the mode v and its covariance C, as I + L'A L = C^-1.
    """
    design, found = mode.loadings.integrand.design, []
    blocks, (information, growth) = level_covariances(design, covariance), _expected_rows(mode)
    for t, (term, block) in enumerate(zip(design.terms, blocks, strict=True)):
        eye, common, factors = np.eye(term.width), term.lower(params), mode.loadings.factors[t]
        inverse, between = np.linalg.inv(factors), common @ common.T
        precision, v = np.linalg.inv(block), mode.point.effects[design.positions[t]][:, :, None]
        noise = np.linalg.inv(inverse.mT @ (precision - eye) @ inverse + eye / _WIDEST**1.5)
        own, noise = noise @ inverse.mT @ precision @ v, (noise + noise.mT) / 2
        covariances, codes = between + noise, design.codes[t]
        if term.key == 0 and np.any(growth):
            skews = [np.bincount(codes, information[0] * growth * z) for z in design.columns[t]]
            means = np.transpose(skews / (np.bincount(codes, information[0]) + 1e-300))
            own, noise = _unskewed(own, factors @ v, noise, between, means[:, None])
        distances = (own * np.linalg.solve(between + noise, own)).sum(axis=(1, 2))
        own_limits = _for_few(limits[t], len(v))
        weights = taper(distances, term.width, own_limits)
        found.append(Levels(weights, covariances, own_limits, distances))
    return found


def _unskewed(
    own: Array, fitted: Array, noise: Array, between: Array, growth: Array
) -> tuple[Array, Array]:
    """Correct x and A^-1 so that the distance is a deviance, and not a Pearson statistic.

    Otherwise two events where none were expected would make a level an outlier. Its information
    is taken to change by the factor exp(growth b), as a Poisson's does with a growth of 1.
    """
    growth = growth * (growth @ own > 0)
    rise = (growth @ (own - fitted)).clip(1e-4, None)
    own, least = fitted + (own - fitted) * np.log1p(rise) / rise, noise / (1 + rise)
    for _ in range(3):
        gap = (growth @ noise @ np.linalg.solve(between + noise, own)).clip(1e-4, None)
        noise = least * gap**2 / (2 * (np.expm1(-gap) + gap))
    return own, noise


def _for_few(limits: Limits, count: int) -> Limits:
    """Widen the limits when the other levels are too few to show how far one may lie."""
    factor = 1 + 2 * max(1 / max(count - 2, 1) - 1 / _MANY_LEVELS, 0.0)
    return factor * limits[0], factor * limits[1]


def taper(distances: Array, width: int, limits: Limits) -> Array:
    """Return the weights of chi-square distances, as for one effect with the same tail area."""
    if width > 1:
        distances = special.chdtri(1, special.chdtrc(width, distances.clip(0, 200)))
    flat, cutoff = np.square(limits)
    return (1 - ((distances - flat) / (cutoff - flat)).clip(0, 1)) ** 2


@cache
def _shortfall(width: int, limits: Limits) -> float:
    """Return 1 - E[w^2 d] / (q E[w]), for a chi-square distance d of q effects."""
    z, probability = normal_rule()
    distances = special.chdtri(width, special.ndtr(z))
    weights = taper(distances, width, limits)
    return float(1 - probability @ (weights**2 * distances) / (width * probability @ weights))
