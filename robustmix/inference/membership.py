"""How a mixture shares out its rows."""

import numpy as np

from robustmix.calculus import Array
from robustmix.estimators.equations import spread
from robustmix.likelihoods.groups import Grouping
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.rows import Rows
from robustmix.solvers.blocks import sum_blocks


def unit_weights(rows: Rows) -> Array:
    """Return weights under which each group counts once, if there are groups."""
    return rows.weights * (
        1.0 if rows.groups is None else Grouping.of(rows.groups, rows.weights).shares
    )


def proportions(likelihood: Likelihood, params: Array, rows: Rows) -> tuple[Array, Array]:
    """Return the mean mixing probabilities, and their gradients in the parameters."""
    weights = unit_weights(rows)

    def of_block(block: slice) -> tuple[Array, Array]:
        part, share = rows[block], weights[block] / weights.sum()
        priors = likelihood.priors(likelihood.predict(params, part), part)
        gradients = [share @ spread(likelihood, params, part, prior.partials) for prior in priors]
        return np.array([share @ prior.value for prior in priors]), np.array(gradients)

    values, gradients = sum_blocks(of_block, rows)
    return values, gradients


def classification_cost(likelihood: Likelihood, params: Array, rows: Rows) -> float:
    """Return what ICL adds to BIC: minus twice the log posterior of the assigned components."""
    return float(-2 * unit_weights(rows) @ np.log(likelihood.posteriors(params, rows).max(axis=1)))
