"""Score tests of a maximum-likelihood fit against a wider model, which need not be fitted.

Roemmele (2019, section 1.3) reviews them.
"""

from collections.abc import Mapping

import numpy as np

from robustmix._typing import Array, Numeric
from robustmix.data.groups import Grouping
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations, summed_chain_rule, through_links
from robustmix.estimators.estimate import Estimate
from robustmix.estimators.expectations import expect, expected_factors, function_values
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.numerics.arrowhead import plus_diagonal, solve


def zero_inflation(estimate: Estimate, clusters: Array | None) -> float:
    """Return the z for extra zeros in a GLM of any count family (van den Broek, 1995).

    A row's score is 1(y = 0) / P(Y = 0) - 1, whose variance is 1 / P(Y = 0) - 1.
    """
    likelihood, rows, params = _at_solution(estimate)
    predicted = likelihood.predict(params, rows)
    at = likelihood.components[0].point(predicted, rows)
    log_zero = likelihood.family.log_density(np.zeros(len(rows)), at).first_order()
    inverse = np.exp(np.minimum(-log_zero.value, 600.0))
    covariances = through_links(log_zero, predicted).partials
    return _standardised(estimate, (rows.y == 0) * inverse - 1, inverse - 1, covariances, clusters)


def overdispersion(estimate: Estimate, clusters: Array | None) -> float:
    """Return the z for alpha > 0 in a Poisson GLM, ZIP or hurdle.

    A count's score is ((y - mu)^2 - y) / 2 (Dean, 1992), times the posterior probability that it is
    no structural zero (Ridout, Hinde & Demetrio, 2001).
    """
    likelihood, rows, params = _at_solution(estimate)
    keys = range(len(likelihood.predictors))

    def products(possible: ModelData) -> Array:
        own = _alpha_score(likelihood, params, possible)
        scores = function_values(Equations(likelihood, possible), params)
        return (np.array([own, *(scores[key] for key in keys)]) * own).T

    variances, *covariances = expect(likelihood, params, rows, products).T
    scores = _alpha_score(likelihood, params, rows)
    return _standardised(estimate, scores, variances, dict(enumerate(covariances)), clusters)


def _at_solution(estimate: Estimate) -> tuple[Likelihood, ModelData, Array]:
    return estimate.problem.likelihood, estimate.problem.rows, estimate.solution.params


def _standardised(
    estimate: Estimate,
    scores: Array,
    variances: Array,
    covariances: Mapping[int, Numeric],
    clusters: Array | None,
) -> float:
    """Return the z of the rows' ``scores``, given their covariances with each predictor's score.

    The variance is what the model's own scores leave unexplained. With clusters it is multiplied
    by the design effect of that part. The clusters' own variance would not do: rare zeros dominate
    the true one.
    """
    likelihood, rows, params = _at_solution(estimate)
    equations, weights = estimate.equations, rows.weights
    information = expected_factors(equations, params)[1]
    crossed = summed_chain_rule(likelihood, params, rows, covariances, weights)
    # The ridge holds a parameter that is at a boundary.
    slopes = solve(plus_diagonal(information, 1e-14 * information.diagonal().max()), crossed)
    variance = weights @ variances - crossed @ slopes
    if not variance > 1e-9 * (weights @ variances):
        raise ValueError(
            "The model already fits what this would test exactly, so there is no test."
        )
    if clusters is not None:
        residuals = scores - equations.along(params, slopes)
        sums = Grouping.of(clusters, weights).sums(residuals)
        variance = variance * (sums @ sums) / (weights @ residuals**2)
    return float(weights @ scores / np.sqrt(variance))


def _alpha_score(likelihood: Likelihood, params: Array, rows: ModelData) -> Array:
    density = likelihood.density(likelihood.predict(params, rows), rows)
    assert density.states[0] is not None
    mean = np.exp(density.states[0].at.theta)
    score = (rows.y - mean) ** 2 - rows.y
    if likelihood.family is not likelihood.family.parent:
        score += mean**2 / np.expm1(mean)
    return density.posteriors[0] * score / 2
