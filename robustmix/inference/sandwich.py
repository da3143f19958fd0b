"""The filling of a sandwich: the variance of the summed estimating functions."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.groups import Grouping
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import INDIRECT, Equations, RowTerms, chain_rule
from robustmix.estimators.expectations import expected_factors
from robustmix.estimators.hellinger.criterion import Criterion
from robustmix.numerics.blocks import map_blocks


def row_meat(equations: Equations, params: Array, bread: Array | None) -> Array:
    """Sum the rows' (or groups') outer products; given the bread, corrected for leverage."""

    def of_block(part: Equations) -> tuple[Array]:
        if part.rows.groups is not None and bread is None:
            return _by_group(part.rows, part.contributions(params))
        terms = part.terms(params)
        values = {key: function.value for key, function in terms.functions.items()}
        largest = np.zeros(len(part.rows))
        for key, leverage in () if bread is None else _leverages(part, params, terms, bread):
            values[key] = values[key] / (1 - np.clip(leverage, 0.0, 0.99))
            largest = np.maximum(largest, leverage)
        columns = chain_rule(part.likelihood, params, part.rows, values)
        columns += part.rows.extras.get(INDIRECT, 0.0)
        if part.rows.groups is None:
            # A row that the fit all but passes through shows nothing of its variance, so the
            # model's stands in. Robust equations are far from linear, and need that sooner.
            ramp = (0.98, 0.99) if terms.robustness_weights is None else (0.4, 0.7)
            modelled = ((largest - ramp[0]) / (ramp[1] - ramp[0])).clip(0.0, 1.0)
            meat = (columns.T * (part.rows.weights * (1 - modelled))) @ columns
            if modelled.any():
                scores = Equations(part.likelihood, part.rows.reweighted(modelled)[modelled > 0])
                meat += expected_factors(scores, params)[1]
            return (meat,)
        return _by_group(part.rows, columns)

    return equations.sum(of_block)[0]


def _by_group(rows: ModelData, columns: Array) -> tuple[Array]:
    assert rows.groups is not None
    sums = Grouping.of(rows.groups, rows.weights).sums(columns)
    return (sums.T @ sums,)


def _leverages(
    equations: Equations, params: Array, terms: RowTerms, bread: Array
) -> Iterator[tuple[int, Array]]:
    """Yield how far each row moves its own function, for each predictor."""
    designs = [
        [(b.span, predictor.design(b, params, equations.rows).T) for b in predictor.blocks]
        for predictor in equations.likelihood.predictors
    ]
    for key, function in terms.functions.items():
        moves: Any = sum(bread[:, span] @ design for span, design in designs[key])
        own = (
            slope * np.einsum("ij,ij->j", moves[span], design)
            for other, slope in function.partials.items()
            for span, design in designs[other]
        )
        yield key, -sum(own, np.zeros(1))


def cluster_meat(equations: Equations, params: Array) -> Array:
    groups = equations.rows.clusters
    assert groups is not None
    count = groups.max() + 1

    def of_block(block: slice) -> tuple[Array, Array]:
        rows = equations.rows[block]
        clustering = Grouping.of(groups[block], rows.weights)
        return np.unique(groups[block]), clustering.sums(equations.on(rows).contributions(params))

    sums = np.zeros((count, params.size))
    for present, block_sums in map_blocks(of_block, equations.rows, equations.rows.block_size):
        sums[present] += block_sums
    return sums.T @ sums * count / (count - 1)


def hellinger_factors(criterion: Criterion, params: Array, cov_type: str) -> tuple[Array, Array]:
    """Return a Hellinger fit's expected curvature, and the filling that ``cov_type`` asks for."""
    if cov_type == "expected":
        return criterion.sandwich(params)
    (information, influences), rows = criterion.sandwich(params, empirical=True), criterion.rows
    if rows.clusters is None:
        return information, (influences.T * rows.weights) @ influences
    sums = Grouping.of(rows.clusters, rows.weights).sums(influences)
    return information, sums.T @ sums * len(sums) / (len(sums) - 1)
