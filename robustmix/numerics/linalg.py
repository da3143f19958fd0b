"""Orthogonalising designs, and weighted order statistics."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from robustmix._typing import Array, Numeric
from robustmix.numerics import arrowhead
from robustmix.numerics.assembly import assembler_for, gram
from robustmix.numerics.blocks import block_size, map_blocks, sum_blocks
from robustmix.numerics.design import Design, TermDesign, numeric_columns, take_rows
from robustmix.numerics.low_rank import Matrix

_COLLINEAR = 1e-11  # of a column's length: below this, what other columns leave of it is rounding
_WELL_CONDITIONED = 1e-3  # Cholesky squares this share, and then still keeps ten digits


@dataclass(frozen=True)
class Factorisation:
    """An invertible triangle R with R'R = X'WX / sum(W), if no column is ``dependent``."""

    triangle: Array
    dependent: Array

    def inverse(self) -> Array:
        return linalg.lapack.dtrtri(self.triangle)[0] if self.triangle.size else self.triangle


def factorise(design: Array, weights: Array) -> Factorisation:
    """Factorise a design, by Cholesky where that is accurate and by QR where it is not."""
    if not design.shape[1]:
        return Factorisation(np.zeros((0, 0)), np.zeros(0, dtype=int))
    share = weights / weights.sum()
    equal = weights.min() == weights.max()

    def of_block(rows: slice) -> tuple[Array]:
        block = design[rows]
        return (block.T @ block * share[0] if equal else (block.T * share[rows]) @ block,)

    (products,) = sum_blocks(of_block, design, block_size(*design.shape))
    lengths = np.sqrt(products.diagonal())
    lengths = np.where(lengths > 0, lengths, 1.0)
    triangle, failed = linalg.lapack.dpotrf(products / (lengths * lengths[:, None]))
    if not failed and triangle.diagonal().min() >= _WELL_CONDITIONED:
        return Factorisation(triangle * lengths, np.zeros(0, dtype=int))
    triangle = np.zeros_like(products)
    for block in map_blocks(lambda rows: design[rows] * np.sqrt(share[rows, None]), design):
        triangle = np.linalg.qr(np.vstack([triangle, block / lengths]), mode="r")
    triangle *= np.where(np.diag(triangle) < 0, -1.0, 1.0)[:, None]
    dependent = np.flatnonzero(np.diag(triangle) < _COLLINEAR)
    triangle[dependent, dependent] = 1.0
    return Factorisation(triangle * lengths, dependent)


def orthonormaliser(design: Design, weights: Array) -> Matrix:
    """Return the T for which X T has orthonormal numeric columns under these weights.

    Dummies stay as they are, which keeps T sparse, and slopes by level get a mean square of one.
    """
    numeric, columns = numeric_columns(design)
    inverse = factorise(numeric, weights).inverse()
    if not isinstance(design, TermDesign):
        return inverse
    scales = np.zeros(design.shape[1])
    for term in design.factors:
        square = 1.0 if term.values is None else weights @ term.values**2 / weights.sum()
        scales[term.contrast.indices] = 1 / np.sqrt(square or 1.0)
    places = np.repeat(columns, len(columns)), np.tile(columns, len(columns))
    block = sparse.csr_array((inverse.ravel(), places), (len(scales),) * 2)
    return block + sparse.diags_array(scales, format="csr")


def transformed(design: Any, matrix: Matrix, kept: Array | None = None) -> Any:
    """Return ``design[kept] @ matrix``, column by column in memory, with no copy in between."""
    if isinstance(design, TermDesign):
        columns = design.columns
        numeric = transformed(design.numeric, matrix[columns][:, columns].toarray(), kept)
        terms = (term if kept is None else term.take(kept) for term in design.factors)
        factors = tuple(replace(term, contrast=term.contrast @ matrix) for term in terms)
        return TermDesign(numeric, columns, factors)
    product = np.empty((matrix.shape[1], len(design if kept is None else kept)))

    def fill(block: slice) -> None:
        rows = take_rows(design, block if kept is None else kept[block])
        np.matmul(matrix.T, rows.T, out=product[:, block])

    list(map_blocks(fill, product.T, block_size(*design.shape)))
    return product.T


def ridge_solve(design: Design, target: Array, weights: Array, centre: Numeric = 0.0) -> Array:
    """Solve weighted least squares on an orthonormal design, for each row of ``weights``.

    Directions that the weighted rows leave open stay at ``centre``.
    """
    width = design.shape[1]
    residuals = target - design @ np.full(width, centre) if np.count_nonzero(centre) else target
    if isinstance(design, TermDesign):
        assembler = assembler_for([(slice(0, width), design)], width)

        def step(own: Array) -> Array:
            matrix = gram(design, own, assembler)
            ridge = 1e-9 * matrix.diagonal().max() + 1e-300
            return arrowhead.solve(
                arrowhead.plus_diagonal(matrix, ridge), (own * residuals) @ design
            )

        return centre + np.apply_along_axis(step, -1, weights)
    weighted = design.T * weights[..., None, :]
    grams = weighted @ design
    diagonals = np.einsum("...ii->...i", grams)  # a view
    diagonals += 1e-9 * diagonals.sum(axis=-1, keepdims=True) + 1e-300
    return centre + np.linalg.solve(grams, (weighted @ residuals)[..., None])[..., 0]


def is_in_span(design: Design, column: Array) -> bool:
    """Say whether a column is a linear combination of the design's, up to rounding."""
    weights, left = np.ones(len(design)), column
    design = transformed(design, orthonormaliser(design, weights))
    for _ in range(4):  # each pass takes out what the ridge held back in the last
        left = left - design @ ridge_solve(design, left, weights)
        if np.abs(left).max() <= 1e-7 * np.abs(column).max() + 1e-12:
            return True
    return False


def highest_share(values: Array, weights: Array, share: float) -> Array:
    """Return how much of each value's weight is in the highest ``share``, along the last axis.

    The share is rounded up to a whole number of rows. Ties at the edge are kept in equal parts.
    """
    order = np.argsort(-values, axis=-1)
    wanted = min(np.ceil(share * weights.sum() - 1e-9), weights.sum())
    last = (np.cumsum(weights[order], axis=-1) < wanted * (1 - 1e-12)).sum(axis=-1, keepdims=True)
    edge = np.take_along_axis(
        values, np.take_along_axis(order, np.minimum(last, len(weights) - 1), -1), -1
    )
    above, tied = values > edge, values == edge
    return (
        above + tied * ((wanted - above @ weights) / np.maximum(tied @ weights, 1e-300))[..., None]
    )


def weighted_quantile(values: Array, weights: Array, level: float) -> Numeric:
    """Return a quantile along the last axis, as if each value came ``weights`` times."""
    if weights.min() == weights.max():
        return np.quantile(values, level, axis=-1, method="averaged_inverted_cdf")
    order = np.argsort(values, axis=-1)
    ordered = np.take_along_axis(values, order, axis=-1)
    share = np.cumsum(weights[order], axis=-1) / weights.sum()
    ends = [(share < level + slack).sum(axis=-1, keepdims=True) for slack in (-1e-12, 1e-12)]
    positions = np.minimum(np.concatenate(ends, axis=-1), values.shape[-1] - 1)
    return np.take_along_axis(ordered, positions, axis=-1).mean(axis=-1)


def definite(symmetric: Array) -> Array:
    """Turn negative eigenvalues positive: zero inflation need not give a concave likelihood."""
    values, vectors = np.linalg.eigh(symmetric)
    return (vectors * np.maximum(np.abs(values), 1e-10)) @ vectors.T
