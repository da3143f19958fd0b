"""Score tests of a maximum-likelihood fit against a wider model, which need not be fitted."""

from collections.abc import Callable

import numpy as np

from robustmix._typing import Array, Numeric
from robustmix.data.groups import Grouping
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations, chain_rule, through_links
from robustmix.estimators.estimate import Estimate
from robustmix.estimators.expectations import possible_rows
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.numerics.blocks import sum_blocks

_NODE_ROWS = 512


def zero_inflation(estimate: Estimate, clusters: Array | None) -> float:
    """Return van den Broek's z for extra zeros, for a GLM of any count family."""
    likelihood, rows, params = (
        estimate.problem.likelihood,
        estimate.problem.rows,
        estimate.solution.params,
    )
    predicted = likelihood.predict(params, rows)
    at = likelihood.components[0].point(predicted, rows)
    log_zero = likelihood.family.log_density(np.zeros(len(rows)), at).first_order()
    inverse = np.exp(np.minimum(-log_zero.value, 600.0))
    covariances = rows.weights @ chain_rule(
        likelihood, params, rows, through_links(log_zero, predicted).partials
    )
    information = _information(estimate, lambda rows: np.zeros(len(rows)))[:-1, :-1]
    slopes, unadjusted = np.linalg.lstsq(information, covariances)[0], rows.weights @ (inverse - 1)
    _require_variance(variance := unadjusted - covariances @ slopes, unadjusted)
    return _standardised(estimate, (rows.y == 0) * inverse - 1, slopes, variance, clusters)


def overdispersion(estimate: Estimate, clusters: Array | None) -> float:
    """Return the z for alpha > 0 in a Poisson GLM (Dean), ZIP (Ridout et al.) or hurdle."""
    likelihood, rows, params = (
        estimate.problem.likelihood,
        estimate.problem.rows,
        estimate.solution.params,
    )
    information = _information(estimate, lambda some: _alpha_score(likelihood, params, some))
    covariances = information[:-1, -1]
    slopes, unadjusted = np.linalg.lstsq(information[:-1, :-1], covariances)[0], information[-1, -1]
    _require_variance(variance := unadjusted - covariances @ slopes, unadjusted)
    scores = _alpha_score(likelihood, params, rows)
    return _standardised(estimate, scores, slopes, variance, clusters)


def _require_variance(variance: Numeric, unadjusted: Numeric) -> None:
    if not variance > 1e-9 * unadjusted:
        raise ValueError(
            "The model already fits what this would test exactly, so there is no test."
        )


def _standardised(
    estimate: Estimate, scores: Array, slopes: Array, variance: Numeric, clusters: Array | None
) -> float:
    """Return the z of the rows' ``scores``, which have these ``slopes`` on the model's own.

    With clusters, the model's variance is multiplied by the design effect of what those slopes
    leave. The clusters' own variance would not do: rare zeros dominate the true one.
    """
    weights = estimate.problem.rows.weights
    if clusters is not None:
        own = estimate.equations.contributions(estimate.solution.params)
        left = scores - own @ slopes
        sums = Grouping.of(clusters, weights).sums(left)
        variance = variance * (sums @ sums) / (weights @ left**2)
    return float(weights @ scores / np.sqrt(variance))


def _alpha_score(likelihood: Likelihood, params: Array, rows: ModelData) -> Array:
    density = likelihood.density(likelihood.predict(params, rows), rows)
    assert density.states[0] is not None
    mean = np.exp(density.states[0].at.theta)
    score = (rows.y - mean) ** 2 - rows.y
    if likelihood.family is not likelihood.family.parent:
        score += mean**2 / np.expm1(mean)
    return density.posteriors[0] * score / 2


def _information(estimate: Estimate, extra: Callable[[ModelData], Array]) -> Array:
    """Return the expected information of the model's parameters and one more."""
    likelihood, rows, params = (
        estimate.problem.likelihood,
        estimate.problem.rows,
        estimate.solution.params,
    )

    def of_block(block: slice) -> tuple[Array]:
        possible = possible_rows(likelihood, params, rows[block])
        scores = np.column_stack(
            [Equations(likelihood, possible).contributions(params), extra(possible)]
        )
        return ((scores.T * possible.weights) @ scores,)

    return sum_blocks(of_block, rows, _NODE_ROWS)[0]
