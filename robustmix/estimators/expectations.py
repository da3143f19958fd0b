"""Expectations of estimating functions under the model."""

from dataclasses import replace

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.predictive import Distribution


def possible_rows(likelihood: Likelihood, params: Array, rows: ModelData) -> ModelData:
    """Repeat each row with every response it could have, weighted by that one's probability."""
    y, probability = Distribution.of(likelihood, likelihood.predict(params, rows), rows).nodes()
    row, node = np.nonzero(np.abs(probability) > 1e-14)
    return replace(rows[row], y=y[row, node]).reweighted(probability[row, node])


def expected_factors(equations: Equations, params: Array) -> tuple[Array, Array]:
    """Return both factors of the sandwich as expectations under the fitted model."""
    likelihood = equations.likelihood

    def of_block(block: Equations) -> tuple[Array, Array]:
        possible = possible_rows(likelihood, params, block.rows)
        functions = block.on(possible).contributions(params)
        scores = Equations(likelihood, replace(possible, leverage_weights={})).contributions(params)
        # A function with mean zero has minus its expected derivative equal to E(function score').
        weighted = functions.T * possible.weights
        return weighted @ scores, weighted @ functions

    information, meat = equations.sum(of_block, size=128)
    return information, meat
