"""Finding the columns of a design that the others determine."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from robustmix._typing import Array
from robustmix.numerics import arrowhead
from robustmix.numerics.arrowhead import Arrowhead
from robustmix.numerics.assembly import gram
from robustmix.numerics.design import Design, TermDesign, numeric_columns
from robustmix.numerics.linalg import factorise, orthonormaliser, transformed

_ROUNDING = 1e-11  # of a column's sum of squares: with less left by the others, it is dependent


@dataclass(frozen=True)
class Collinearity:
    """The ``dependent`` columns, and the ``partners`` that make up the first, if any do."""

    dependent: Array
    partners: Array


def collinearity(design: Design, weights: Array) -> Collinearity | None:
    """Look among the numeric columns, where QR is accurate, and then among all."""
    numeric, columns = numeric_columns(design)
    factorisation = factorise(numeric, weights)
    if factorisation.dependent.size:
        first, triangle = factorisation.dependent[0], factorisation.triangle
        shares = np.linalg.solve(triangle[:first, :first], triangle[:first, first])
        shares *= np.linalg.norm(triangle[:, :first], axis=0) * numeric[:, first].any()
        return Collinearity(columns[factorisation.dependent], columns[_material(shares)])
    if not isinstance(design, TermDesign):
        return None
    matrix = gram(transformed(design, orthonormaliser(design, weights)), weights)
    squares = matrix.diagonal()
    if not squares.all():
        return Collinearity(np.flatnonzero(squares == 0), np.zeros(0, dtype=int))
    matrix = arrowhead.scaled(matrix, 1 / np.sqrt(squares))
    return _with_levels(matrix) if isinstance(matrix, Arrowhead) else _in_gram(matrix)


def _with_levels(matrix: Arrowhead) -> Collinearity | None:
    blocks = matrix.padded
    singular = np.flatnonzero(np.linalg.eigvalsh(blocks)[:, 0] < _ROUNDING / 2)
    if singular.size:  # a covariate is constant in a level that has a slope for it
        positions = matrix.levels[singular]
        last, first = positions.max(axis=1), positions[0]
        return Collinearity(last, first[(first >= 0) & (first != last[0])])
    elimination = matrix.eliminate()
    found = _in_gram(elimination.schur)
    if found is None:
        return None
    first, partners = found.dependent[0], found.partners
    combination = np.eye(len(matrix.rest))[first]
    combination[partners] = -np.linalg.solve(
        elimination.schur[np.ix_(partners, partners)], elimination.schur[partners, first]
    )
    involved = _material(elimination.profile @ combination)
    return Collinearity(matrix.rest[found.dependent], involved[involved != matrix.rest[first]])


def _in_gram(matrix: Array) -> Collinearity | None:
    """Run Cholesky's method, passing over each column that has nothing left."""
    triangle, failed = lapack.dpotrf(matrix)
    if not failed and triangle.diagonal().min(initial=1.0) ** 2 > _ROUNDING:
        return None
    lower = np.zeros_like(matrix)
    for j in range(len(matrix)):
        left = matrix[j:, j] - lower[j:, :j] @ lower[j, :j]
        lower[j:, j] = left / np.sqrt(left[0]) if left[0] > _ROUNDING else 0.0
    dependent = np.flatnonzero(lower.diagonal() == 0)
    if not dependent.size:
        return None
    first = dependent[0]
    shares = np.linalg.solve(matrix[:first, :first], matrix[:first, first])
    return Collinearity(dependent, _material(shares))


def _material(shares: Array) -> Array:
    return np.flatnonzero(np.abs(shares) > 1e-6 * np.abs(shares).max(initial=0.0))
