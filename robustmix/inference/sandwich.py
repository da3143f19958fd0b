"""The filling of a sandwich: the variance of the summed estimating functions."""

import numpy as np

from robustmix.calculus import Array
from robustmix.estimators.equations import Equations, spread
from robustmix.estimators.expectations import expected_factors
from robustmix.estimators.hellinger.criterion import Criterion
from robustmix.likelihoods.groups import Grouping
from robustmix.solvers.blocks import map_blocks, sum_blocks


def row_meat(equations: Equations, params: Array, bread: Array | None) -> Array:
    """Sum the rows' (or groups') outer products; given the bread, corrected for leverage."""

    def of_block(block: slice) -> tuple[Array]:
        part = equations.on(equations.rows[block])
        terms = part.terms(params)
        values = {key: function.value for key, function in terms.functions.items()}
        largest = np.zeros(len(part.rows))
        for key, function in terms.functions.items() if bread is not None else ():
            own = spread(part.likelihood, params, part.rows, {key: np.ones(1)})
            slope = spread(part.likelihood, params, part.rows, function.partials)
            leverage = -np.einsum("ij,ij->i", slope @ bread, own)
            values[key] = values[key] / (1 - np.clip(leverage, 0.0, 0.99))
            largest = np.maximum(largest, leverage)
        columns = spread(part.likelihood, params, part.rows, values)
        if part.rows.groups is None:
            # A row that the fit all but passes through shows nothing of its variance, so the
            # model's stands in. Robust equations are far from linear, and need that sooner.
            ramp = (0.98, 0.99) if terms.kept is None else (0.4, 0.7)
            modelled = np.interp(largest, ramp, (0.0, 1.0))
            meat = (columns.T * (part.rows.weights * (1 - modelled))) @ columns
            if modelled.any():
                scores = Equations(part.likelihood, part.rows.reweighted(modelled)[modelled > 0])
                meat += expected_factors(scores, params)[1]
            return (meat,)
        sums = Grouping.of(part.rows.groups, part.rows.weights).sums(columns)
        return (sums.T @ sums,)

    return sum_blocks(of_block, equations.rows, equations.rows.block_size)[0]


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
    (curvature, influences), rows = criterion.sandwich(params, empirical=True), criterion.rows
    if rows.clusters is None:
        return curvature, (influences.T * rows.weights) @ influences
    sums = Grouping.of(rows.clusters, rows.weights).sums(influences)
    return curvature, sums.T @ sums * len(sums) / (len(sums) - 1)
