"""The meat of a sandwich: the variance of the summed estimating functions."""

from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from robustmix._typing import Array
from robustmix.data.groups import Grouping
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import (
    INDIRECT,
    Equations,
    chain_rule,
    cross_products,
    sparse_chain_rule,
)
from robustmix.estimators.expectations import expected_sums, function_values
from robustmix.estimators.hellinger.criterion import Criterion
from robustmix.numerics.arrowhead import Square, root_of
from robustmix.numerics.assembly import TermAssembler, cross_product
from robustmix.numerics.blocks import sum_blocks
from robustmix.numerics.low_rank import Matrix, dense

# A row that the fit all but passes through shows nothing of its variance, so the model's takes over
# between these leverages. Robust equations are far from linear, and need that sooner.
_MODELLED_ML, _MODELLED_ROBUST = (0.98, 0.99), (0.4, 0.7)


def row_meat(equations: Equations, params: Array, bread: Square | None) -> Square:
    """Sum the rows' (or groups') outer products of the estimating functions.

    Given the entries of the bread, each function is divided by one minus its leverage, as in HC3
    (MacKinnon & White, 1985).
    """
    assembler = equations.assembler
    inverse = None if bread is None else assembler.by_level(bread)

    def of_block(block: Equations) -> tuple[Any]:
        likelihood, rows = block.likelihood, block.rows
        if rows.groups is not None and inverse is None:
            return _by_group(rows, block.contributions(params))
        terms, placed = block.terms(params), block.placed(params)
        values = {key: function.value for key, function in terms.functions.items()}
        largest, is_active = np.zeros(len(rows)), np.zeros((len(placed), len(rows)), dtype=bool)
        for key, function in () if inverse is None else terms.functions.items():
            leverage = -sum(
                slope * assembler.row_forms(inverse, other, own)
                for other_key, slope in function.partials.items()
                for other, own in product(placed[other_key], placed[key])
            )
            values[key] = values[key] / (1 - np.clip(leverage, 0.0, 0.99))
            largest, is_active[key] = np.maximum(largest, leverage), np.abs(leverage) > 1e-9
        if rows.groups is not None:
            return _by_group(rows, chain_rule(likelihood, params, rows, values))
        low, high = _MODELLED_ML if terms.robustness_weights is None else _MODELLED_ROBUST
        modelled = ((largest - low) / (high - low)).clip(0.0, 1.0)
        weights = rows.weights * (1 - modelled)
        if INDIRECT in rows.extras:
            columns = chain_rule(likelihood, params, rows, values) + rows.extras[INDIRECT]
            sums = cross_product(columns, weights, columns)
        else:
            products = {
                (a, b): weights * values[a] * values[b] for a in values for b in values if a >= b
            }
            sums = cross_products(assembler, placed, products, symmetric=True)
        if modelled.any():
            scores = Equations(likelihood, rows.reweighted(modelled)[modelled > 0])
            # A predictor that the row does not inform may have diverged, and its variance with it.
            sums = sums + expected_sums(scores, params, assembler, is_active[:, modelled > 0])[1]
        return (sums,)

    return assembler.finish(equations.sum(of_block)[0])


def _by_group(rows: ModelData, columns: Array) -> tuple[Array]:
    assert rows.groups is not None
    sums = Grouping.of(rows.groups, rows.weights).sums(columns)
    return (sums.T @ sums,)


def cluster_root(equations: Equations, params: Array) -> Matrix:
    """Return a root of G / (G - 1) times the sum of the G clusters' outer products."""
    rows, clusters = equations.rows, equations.rows.clusters
    assert clusters is not None
    count = clusters.max() + 1
    is_sparse = isinstance(equations.assembler, TermAssembler)

    def of_block(block: slice) -> tuple[Matrix]:
        own = equations.on(rows[block])
        entries = own.rows.weights, clusters[block], np.arange(len(own.rows) + 1)
        summing = sparse.csc_array(entries, shape=(count, len(own.rows))).tocsr()
        if not is_sparse:
            return (summing @ own.contributions(params),)
        values = function_values(own, params)
        return (summing @ sparse_chain_rule(own.likelihood, params, own.rows, values),)

    size = max(rows.block_size, count)  # each block's sums have a row for every cluster
    sums = sum_blocks(of_block, rows, size)[0] * np.sqrt(count / (count - 1))
    return sums.T.tocsr() if equations.assembler.eliminates else root_of(dense(sums.T @ sums))


def hellinger_factors(criterion: Criterion, params: Array, cov_type: str) -> tuple[Array, Array]:
    """Return a Hellinger fit's expected information, and the meat that ``cov_type`` asks for."""
    if cov_type == "expected":
        return criterion.sandwich(params)
    (information, influences), rows = criterion.sandwich(params, empirical=True), criterion.rows
    if rows.clusters is None:
        return information, (influences.T * rows.weights) @ influences
    sums = Grouping.of(rows.clusters, rows.weights).sums(influences)
    return information, sums.T @ sums * len(sums) / (len(sums) - 1)
