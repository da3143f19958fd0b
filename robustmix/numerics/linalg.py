"""Orthogonalising designs, and weighted order statistics."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from robustmix._typing import Array, Numeric
from robustmix.numerics.blocks import block_size, map_blocks, sum_blocks

_COLLINEAR = 1e-11  # of a column's length: below this, what other columns leave of it is rounding
_WELL_CONDITIONED = 1e-3


@dataclass(frozen=True)
class Factorisation:
    """An invertible triangle R with R'R = X'WX / sum(W), if no column is ``dependent``."""

    triangle: Array
    dependent: Array

    def inverse(self) -> Array:
        return linalg.lapack.dtrtri(self.triangle)[0] if self.triangle.size else self.triangle


def factorise(design: Array, weights: Array) -> Factorisation:
    """Factorise a design, by Cholesky where that is accurate and by QR where it is not."""
    share = weights / weights.sum()
    equal = weights.min() == weights.max()

    def of_block(rows: slice) -> tuple[Array]:
        block = design[rows]
        return (block.T @ block * share[0] if equal else (block.T * share[rows]) @ block,)

    (gram,) = sum_blocks(of_block, design, block_size(*design.shape))
    lengths = np.sqrt(np.diag(gram))
    lengths = np.where(lengths > 0, lengths, 1.0)
    triangle, failed = linalg.lapack.dpotrf(gram / np.outer(lengths, lengths))
    if failed or np.diag(triangle).min(initial=1.0) < _WELL_CONDITIONED:
        triangle = np.zeros_like(gram)
        for block in map_blocks(lambda rows: design[rows] * np.sqrt(share[rows, None]), design):
            triangle = np.linalg.qr(np.vstack([triangle, block / lengths]), mode="r")
        triangle *= np.where(np.diag(triangle) < 0, -1.0, 1.0)[:, None]
    dependent = np.flatnonzero(np.diag(triangle) < _COLLINEAR)
    triangle[dependent, dependent] = 1.0
    return Factorisation(triangle * lengths, dependent)


def take_rows(design: Array, index: slice | Array) -> Array:
    """Return ``design[index]``, with its columns still in one piece each if they were."""
    if isinstance(index, np.ndarray) and design.flags.f_contiguous:
        return design.T.take(np.flatnonzero(index) if index.dtype == bool else index, axis=1).T
    return design[index]


def transformed(design: Array, matrix: Array, kept: Array | None = None) -> Array:
    """Return ``design[kept] @ matrix``, column by column in memory, with no copy in between."""
    product = np.empty((matrix.shape[1], len(design if kept is None else kept)))

    def fill(block: slice) -> None:
        rows = take_rows(design, block if kept is None else kept[block])
        np.matmul(matrix.T, rows.T, out=product[:, block])

    list(map_blocks(fill, product.T, block_size(*design.shape)))
    return product.T


def ridge_solve(design: Array, target: Array, weights: Array, centre: Numeric = 0.0) -> Array:
    """Solve weighted least squares on an orthonormal design, for each row of ``weights``.

    Directions that the weighted rows leave open stay at ``centre``.
    """
    centre = np.broadcast_to(centre, design.shape[1])
    weighted = design.T * weights[..., None, :]
    gram = weighted @ design
    ridge = 1e-9 * np.trace(gram, axis1=-2, axis2=-1)[..., None, None] + 1e-300
    gradient = weighted @ (target - design @ centre)
    return centre + np.linalg.solve(gram + ridge * np.eye(len(centre)), gradient[..., None])[..., 0]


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
