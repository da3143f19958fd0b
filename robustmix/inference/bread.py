"""The inverse of the information, apart from the directions in which it is flat.

At a boundary, such as separation, the equations no longer change along some directions. The inverse
is then that of the model with those directions held fixed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from robustmix._typing import Array
from robustmix.estimators.equations import Equations, cross_products
from robustmix.numerics.arrowhead import Arrowhead, Square, is_positive_definite, root_of
from robustmix.numerics.design import factor_terms
from robustmix.numerics.low_rank import LowRank, Matrix
from robustmix.numerics.rank import collinearity


@dataclass(frozen=True)
class Bread:
    """The ``inverse``, a ``root`` of its symmetric part, and the ``entries`` that leverages need.

    If a factor is eliminated, ``rest`` has the other parameters' positions, and ``profile`` extends
    a step in them to the levels. Otherwise the rest are all, and the profile is the identity.
    """

    inverse: Matrix
    root: Matrix
    entries: Square
    flat: Matrix
    rest: Array
    profile: Array

    @classmethod
    def of_matrix(cls, information: Array, flat: Array) -> "Bread":
        inverse, size = inverse_apart_from(information, flat), len(information)
        return cls(inverse, root_of(inverse), inverse, flat, np.arange(size), np.eye(size))


def bread_of(equations: Equations, observed: Square, information: Square) -> Bread:
    """Invert an ``information``, apart from the directions in which the ``observed`` is flat."""
    if isinstance(observed, np.ndarray):
        return Bread.of_matrix(information, flat_directions(equations, observed))
    in_levels, in_rest, flat = _flat_parts(equations, observed)
    elimination = information.eliminate(inverse_apart_from(information.padded, in_levels))
    of_schur, profile = inverse_apart_from(elimination.schur, in_rest), elimination.profile
    own = information.sparse_columns(root_of(elimination.inverses))
    root = LowRank(
        own,
        profile @ root_of(of_schur),
        np.eye(own.shape[1], len(of_schur), len(of_schur) - own.shape[1]),
    )
    inverse, entries = elimination.inverse(of_schur), elimination.inverse_entries(of_schur)
    return Bread(inverse, root, entries, flat, information.rest, profile)


def flat_directions(equations: Equations, information: Square) -> Matrix:
    """Return, as columns, the directions in which a predictor's standard error is enormous."""
    if isinstance(information, np.ndarray):
        return _flat(equations, information, None)
    return _flat_parts(equations, information)[2]


def inverse_apart_from(information: Array, flat: Array) -> Array:
    """Invert a matrix, or a stack of them, orthogonally to the orthonormal columns of ``flat``."""
    along = flat @ flat.mT
    apart = np.eye(along.shape[-1]) - along
    return apart @ _inverse(information + along) @ apart if flat.any() else _inverse(information)


def _threshold(equations: Equations) -> float:
    """Return the least information that is not flat: a standard error of 30 to 1,000.

    Newton's method leaves about 1e-10 in a direction that diverges, times the rows for each event.
    """
    return min(1e-6 + 1e-8 * equations.rows.weights.sum(), 1e-3)


def _flat(equations: Equations, information: Array, profile: Array | None) -> Array:
    threshold = _threshold(equations)
    if is_positive_definite(information, 2 * threshold):
        return np.zeros((len(information), 0))
    # Through an inverse, small singular values stay accurate beside huge ones.
    shifted = information + np.diag(threshold + 1e-14 * np.abs(np.diag(information)))
    directions, closeness, _ = np.linalg.svd(_inverse(shifted) * threshold)
    directions = directions[:, closeness > 0.5]
    steps = directions if profile is None else profile @ directions
    amounts = np.einsum("ij,ij->j", directions, information @ directions)
    seeming = [_only_looks_flat(equations, *own) for own in zip(amounts, steps.T, strict=True)]
    return directions[:, ~np.array(seeming, dtype=bool)]


def _flat_parts(equations: Equations, information: Arrowhead) -> tuple[Array, Array, Matrix]:
    """Return the flat directions of each level's block, of the Schur complement, and of all."""
    _, amounts, vectors = np.linalg.svd(information.padded)
    vectors = vectors.mT
    is_flat = amounts < _threshold(equations)
    if is_flat.any() and amounts.shape[1] > 1:
        # A level's slope can be nearly collinear with its intercept, and yet be well estimated.
        params = np.zeros(len(information))
        ones = {(key, key): 1.0 for key in range(len(equations.likelihood.predictors))}
        assembler = equations.assembler
        (sums,) = equations.sum(
            lambda block: (cross_products(assembler, block.placed(params), ones, symmetric=True),)
        )
        gram = assembler.finish(sums).blocks
        moves = np.einsum("laj,lab,lbj->lj", vectors, gram, vectors)
        is_flat &= (
            amounts * np.einsum("laa->l", gram)[:, None] <= _threshold(equations) * moves + 1e-300
        )
    in_levels = vectors * is_flat[:, None, :]
    elimination = information.eliminate(inverse_apart_from(information.padded, in_levels))
    in_rest = _flat(equations, elimination.schur, elimination.profile)
    own = information.sparse_columns(vectors)[:, np.flatnonzero(is_flat)]
    others = sparse.csr_array(elimination.profile @ in_rest)
    return in_levels, in_rest, sparse.hstack([own, others], format="csr")


def _only_looks_flat(equations: Equations, information: float, direction: Array) -> bool:
    """Spot a direction with little ``information`` only because it barely moves the rows.

    That is so of a covariate that the factors nearly determine. It is also so of one with a wild
    value, which makes its other values look tiny, though they inform it as well as usual.
    """
    rows = equations.rows
    moves = sum(p.change(direction, rows) ** 2 for p in equations.likelihood.predictors)
    has_codes = any(factor_terms(design) for design in rows.designs.values())
    if has_codes and information > _threshold(equations) * np.max(moves):
        return True
    barely = np.broadcast_to(moves < 1e-4 * np.max(moves), len(rows))
    ordinary = rows.weights @ (moves * barely)
    if not 1e-4 * ordinary < information < 1e2 * ordinary:
        return False
    # Under separation rounding moves those rows too, but they leave a coefficient unidentified.
    others = rows[barely]
    return not any(collinearity(x, others.weights) for x in others.designs.values())


def _inverse(matrix: Array) -> Array:
    scale = 1 / np.sqrt(np.abs(np.einsum("...ii->...i", matrix)) + 1e-300)
    scale = scale[..., None] * scale[..., None, :]
    return np.linalg.inv(matrix * scale) * scale
