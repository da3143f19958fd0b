"""Expectations of estimating functions under the model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations, cross_products
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.predictive import Distribution
from robustmix.numerics.arrowhead import Square
from robustmix.numerics.assembly import Assembler

_NODE_ROWS = 128  # each becomes up to a hundred rows, and those should stay in the cache


def expect(
    likelihood: Likelihood, params: Array, rows: ModelData, function: Callable[[ModelData], Array]
) -> Array:
    """Return each row's expectation of the columns that ``function`` gives for any rows."""

    def of_block(some: ModelData) -> Array:
        y, probability = Distribution.of(likelihood, likelihood.predict(params, some), some).nodes()
        row, node = np.nonzero(np.abs(probability) > 1e-14)
        values = function(replace(some[row], y=y[row, node])).T * probability[row, node]
        return np.column_stack([np.bincount(row, own, len(some)) for own in values])

    return rows.stack(of_block, _NODE_ROWS)


def function_values(equations: Equations, params: Array) -> Mapping[int, Array]:
    """Return each row's estimating function, by linear predictor."""
    return {key: f.value for key, f in equations.terms(params).functions.items()}


def expected_sums(
    equations: Equations, params: Array, assembler: Assembler, active: Array | None = None
) -> tuple[Any, Any]:
    """Return the sums for E(f s') and E(f f'), where f is the estimating function and s the score.

    As f has mean zero, the first is minus its expected derivative. ``active`` says which
    predictors count in each row; by default all.
    """
    likelihood, rows = equations.likelihood, equations.rows
    keys = range(len(likelihood.predictors))
    pairs = list(product(keys, keys))

    def products(possible: ModelData) -> Array:
        functions = function_values(equations.on(possible), params)
        plain = Equations(likelihood, replace(possible, leverage_weights={}))
        others = function_values(plain, params), functions
        return np.array([functions[a] * other[b] for other in others for a, b in pairs]).T

    halves = np.split(expect(likelihood, params, rows, products).T * rows.weights, 2)
    if active is not None:
        halves = [np.where([active[a] & active[b] for a, b in pairs], half, 0.0) for half in halves]
    placed = equations.placed(params)
    information, meat = (
        cross_products(assembler, placed, dict(zip(pairs, half, strict=True)), symmetric=False)
        for half in halves
    )
    return information, meat


def expected_factors(equations: Equations, params: Array) -> tuple[Square, Square]:
    """Return the sandwich's information and meat, as expectations under the fitted model."""
    assembler = equations.assembler
    information, meat = equations.sum(lambda block: expected_sums(block, params, assembler))
    return assembler.finish(information), assembler.finish(meat)
