"""A fixed order for a mixture's components, and telling two solutions apart."""

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, ModelData
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.numerics.newton import Evaluation, Solution


def ascending(likelihood: Likelihood, rows: ModelData, params: Array) -> Array:
    """Return the matrix that puts the components in order of their mean linear predictor."""
    means = (likelihood.predictors[c.keys[0]].linear(params, rows) for c in likelihood.families)
    order = np.argsort([rows.fitting_weights(MEAN) @ mean for mean in means], kind="stable")
    return _reordering(likelihood, order)


def nearest(likelihood: Likelihood, rows: ModelData, params: Array, reference: Array) -> Array:
    """Return the matrix that gives each component the label of its nearest in ``reference``."""
    if len(likelihood.families) == 1:
        return np.eye(len(params))

    def densities(of: Array) -> Array:
        predicted, family = likelihood.predict(of, rows), likelihood.family
        points = (component.point(predicted, rows) for component in likelihood.families)
        return special.softmax([family.log_density(rows.y, at).value for at in points], axis=0)

    costs = np.abs(densities(reference)[:, None] - densities(params)).sum(axis=2)
    return _reordering(likelihood, optimize.linear_sum_assignment(np.nan_to_num(costs))[1])


def _reordering(likelihood: Likelihood, order: Array) -> Array:
    components, identity = likelihood.components, np.eye(likelihood.size)
    originals = [components[j] for j in order] + list(components[len(order) :])

    def own(key: int | None) -> Array | float:
        return 0.0 if key is None else identity[likelihood.predictors[key].blocks[0].span]

    matrix = identity.copy()
    for target, original in zip(components, originals, strict=True):
        for to, key in zip(target.keys, original.keys, strict=True):
            matrix[likelihood.predictors[to].blocks[0].span] = own(key)
        if target.odds is not None:
            span = likelihood.predictors[target.odds].blocks[0].span
            matrix[span] = own(original.odds) - own(originals[0].odds)
    return matrix


def relabelled(solution: Solution, matrix: Array) -> Solution:
    inverse, evaluation = np.linalg.inv(matrix), solution.evaluation
    gradient = inverse.T @ evaluation.gradient
    information = inverse.T @ evaluation.information @ inverse
    return replace(
        solution,
        params=matrix @ solution.params,
        evaluation=Evaluation(evaluation.value, gradient, information, evaluation.support),
        path=[(matrix @ params, value) for params, value in solution.path],
    )


def disagreement(one: Array, other: Array) -> float:
    """Return the share of rows that two sets of posteriors class differently, labels aside."""
    costs = np.abs(one[:, None] - other[None]).mean(axis=2)
    return float(costs[optimize.linear_sum_assignment(np.nan_to_num(costs, nan=1.0))].sum() / 2)
