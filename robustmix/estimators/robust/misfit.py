"""Signs that the family does not suit the bulk of the rows, which biases a robust fit."""

from functools import partial

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations, cross_products, summed_chain_rule
from robustmix.estimators.expectations import function_values
from robustmix.estimators.psi import Bisquare
from robustmix.estimators.robust_function import DEFAULT_TUNING, RobustFunction
from robustmix.estimators.starts import pilot_rows, with_capped_weights
from robustmix.exceptions import FitWarning
from robustmix.families.base import THETA, Family, Parameters
from robustmix.families.table import Table
from robustmix.likelihoods.likelihood import ComponentDensity, Likelihood
from robustmix.numerics.arrowhead import plus_diagonal, solve
from robustmix.numerics.autodiff import Dual, Jet

_SIGNIFICANT = 3.0  # standard errors; more where the counts are large, and the bias is small
_MATERIAL = 0.1  # the least excess variance worth a warning, as a share of the family's
# The share of the expected weight that may be lost before a warning. A family with a dispersion
# absorbs overdispersion, so its losses are mostly real outliers, and it is allowed more.
_TOLERABLE_LOSS, _TOLERABLE_WITH_DISPERSION = 0.12, 0.35


def misfit_warnings(
    equations: Equations, params: Array, *, sensitive: bool
) -> tuple[FitWarning, ...]:
    """Warn of a great loss of weight; or else, if ``sensitive``, of overdispersion."""
    likelihood = equations.likelihood
    rows = pilot_rows(likelihood, with_capped_weights(equations.rows), np.random.default_rng(0))
    family, lost = likelihood.family, _lost_weight(equations.on(rows), params)
    name, wider = family.name, family.overdispersed
    advice = "the family does not suit the response"
    if family.is_canonical:
        cause = f": try family={wider!r}" if wider else ", or a covariate is missing"
        advice = f"the counts are overdispersed{cause}"
    if lost:
        message = (
            f"The robust fit downweights far more than the {name} family predicts: {lost:.0%} of "
            "the expected weight is lost. Unless that many rows are really bad (see outliers()), "
            f"{advice}."
        )
        return (FitWarning("many-outliers", message),)
    z = overdispersion(equations.on(rows), params) if sensitive else None
    if z is None:
        return ()
    cure = f"Try family={wider!r}" if wider else "Look for a missing covariate"
    message = (
        f"The counts are overdispersed for the {name} family, even without the outliers "
        f"(z = {z:.1f}). The robust fit takes the long tail for outliers, so its means are "
        f"biased. {cure}, or use method='ml' with cov_type='HC3'."
    )
    return (FitWarning("overdispersion", message),)


def _lost_weight(equations: Equations, params: Array) -> float:
    """Return the share of the expected bisquare weight that is lost, if that is far too much."""
    likelihood, bisquare = equations.likelihood, Bisquare(DEFAULT_TUNING["bisquare"])

    def weights(rows: ModelData) -> tuple[float, float]:
        density = likelihood.density(likelihood.predict(params, rows), rows, resistant=True)
        observed = expected = 0.0
        for component, posterior in zip(density.states, density.posteriors, strict=True):
            if component is not None:
                bounded = bisquare(rows.y, component)
                observed += rows.weights @ (posterior * bounded.weight)
                expected += rows.weights @ (posterior * bounded.expected_mixing_weight.value)
        return observed, expected

    observed, expected = equations.rows.sum(weights)
    tolerable = _TOLERABLE_WITH_DISPERSION if likelihood.family.dispersion else _TOLERABLE_LOSS
    # The second bound allows for chance in a small sample.
    if expected - observed < max(tolerable * expected, 3.0 + 0.5 * np.sqrt(expected)):
        return 0.0
    return float(1 - observed / expected)


def overdispersion(equations: Equations, params: Array) -> float | None:
    """Return the z of a robust test for overdispersion, if that is significant and material.

    With s the score of the mean, h = s^2 + s' is the score for the variance of a random intercept
    (Dean, 1992). The test sums u (h - E(u h) / E(u)), where u is the bisquare weight.
    """
    likelihood, rows, function = equations.likelihood, equations.rows, equations.function
    if not (likelihood.family.is_canonical and np.max(likelihood.family.largest(rows.trials)) > 1):
        return None
    assert isinstance(function, RobustFunction)
    table = Table(partial(_expectations, likelihood.family, function.bisquare), 0.0)
    density = likelihood.density(likelihood.predict(params, rows), rows, resistant=True)
    terms, slopes, extra_z = np.zeros((3, len(rows)))
    for component, posterior in zip(density.states, density.posteriors, strict=True):
        if component is not None:
            centre, slope, information = (own.value for own in table(component.at))
            weight = function.bisquare.weights(rows.y, component)
            excess = np.where(weight > 0, _variance_score(component.log_density) - centre, 0.0)
            terms += posterior * weight * excess / (1 + information)
            slopes += posterior * (weight > 0) * slope / (1 + information) / (information + 1e-12)
            extra_z += np.minimum(information / 5, 1.0) / len(likelihood.families)
    # What the estimated parameters can absorb is no part of the test's variance.
    fitted = _projection(equations, params, terms)
    total = rows.weights @ (terms - fitted)
    z = total / np.sqrt(rows.weights_of_squares @ (terms - fitted) ** 2 + 1e-300)
    significant = z > _SIGNIFICANT + np.average(extra_z, weights=rows.weights)
    return float(z) if significant and total > _MATERIAL * (rows.weights @ slopes) else None


def _projection(equations: Equations, params: Array, target: Array) -> Array:
    """Return the least-squares fit of a column on the rows' estimating functions."""
    likelihood, rows, assembler = equations.likelihood, equations.rows, equations.assembler
    values, placed = function_values(equations, params), equations.placed(params)
    products = {(a, b): rows.weights * values[a] * values[b] for a in values for b in values}
    gram = assembler.finish(cross_products(assembler, placed, products, symmetric=True))
    crossed = summed_chain_rule(likelihood, params, rows, values, rows.weights * target)
    step = solve(plus_diagonal(gram, 1e-12 * gram.diagonal().max() + 1e-300), crossed)
    return equations.along(params, step)


def is_binary(equations: Equations) -> bool:
    likelihood, trials = equations.likelihood, equations.rows.trials
    single = len(likelihood.components) == 1 and (trials is None or trials.max() == 1)
    return likelihood.family.has_trials and single


def pearson_residuals(likelihood: Likelihood, params: Array, rows: ModelData) -> Array:
    """Return each row's residuals about the components, clipped and weighted by its posteriors."""

    def of_block(some: ModelData) -> Array:
        density = likelihood.density(likelihood.predict(params, some), some, resistant=True)
        total = np.zeros(len(some))
        for component, posterior in zip(density.states, density.posteriors, strict=True):
            if component is not None:
                moments = component.family.moments(component.at)
                pearson = (some.y - moments.mean.value) / np.sqrt(moments.variance.value)
                total += posterior * np.nan_to_num(pearson).clip(-3.0, 3.0)
        return total

    return rows.stack(of_block)


def _variance_score(log_density: Jet) -> Array:
    """Return h = s^2 + s', the score for the variance of a random intercept."""
    return log_density.gradient[THETA] ** 2 + log_density.hessian[THETA, THETA]


def _expectations(family: Family, bisquare: Bisquare, at: Parameters) -> list[Dual]:
    """Return h's centre, the test's slope in the random variance, and the mean's information."""
    nodes = family.nodes(at)
    weight = bisquare.weights(nodes.y, ComponentDensity(family, (), at[:, None], nodes.log_density))
    h, score = _variance_score(nodes.log_density), nodes.log_density.gradient[THETA]
    mass = nodes.probability * weight
    centre = (mass * h).sum(axis=1) / (mass.sum(axis=1) + 1e-12)
    information = (nodes.probability * score**2).sum(axis=1)
    # A shift of the mean explains part of h, and the fit makes that shift.
    skew = (nodes.probability * h * score).sum(axis=1) / (information + 1e-300)
    slope = (mass * (h - centre[:, None]) * (h - skew[:, None] * score)).sum(axis=1) / 2
    return [Dual(centre), Dual(slope), Dual(information)]
