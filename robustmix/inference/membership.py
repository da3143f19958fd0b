"""A mixture's overall proportions, and how clearly it classifies its rows."""

import numpy as np

from robustmix._typing import Array
from robustmix.data.groups import Grouping
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import summed_chain_rule
from robustmix.likelihoods.likelihood import Likelihood


def unit_weights(rows: ModelData) -> Array:
    """Return weights under which each group counts once, if there are groups."""
    return rows.weights * (
        1.0 if rows.groups is None else Grouping.of(rows.groups, rows.weights).shares
    )


def proportions(likelihood: Likelihood, params: Array, rows: ModelData) -> tuple[Array, Array]:
    """Return the mean mixing probabilities, and their gradients in the parameters."""

    def of_block(part: ModelData) -> tuple[Array, Array]:
        weights = unit_weights(part)
        priors = likelihood.priors(likelihood.predict(params, part), part)
        gradients = [
            summed_chain_rule(likelihood, params, part, p.partials, weights) for p in priors
        ]
        return np.array([weights @ prior.value for prior in priors]), np.array(gradients)

    values, gradients = rows.sum(of_block)
    return values / values.sum(), gradients / values.sum()


def classification_cost(likelihood: Likelihood, params: Array, rows: ModelData) -> float:
    """Return what ICL adds to BIC: minus twice the log posterior of the assigned components."""

    def of_block(part: ModelData) -> tuple[float]:
        return (unit_weights(part) @ np.log(likelihood.posteriors(params, part).max(axis=1)),)

    return float(-2 * rows.sum(of_block)[0])
