"""Matrices too large to write out: the inverse of an `Arrowhead`, and covariances made from it.

The functions here take NumPy and sparse matrices too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from robustmix._typing import Array

_LARGEST = 5000
Matrix: TypeAlias = Any  # a NumPy matrix, a sparse one or a `LowRank`


@dataclass(frozen=True)
class LowRank:
    """The matrix ``base + left @ right.T``, where ``base`` is sparse and the others are narrow."""

    base: sparse.csr_array
    left: Array
    right: Array
    __array_ufunc__ = None  # makes `array @ matrix` come here

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape

    def __getitem__(self, rows: slice | Array) -> LowRank:
        return LowRank(self.base[rows], self.left[rows], self.right)

    def __mul__(self, factor: float) -> LowRank:
        return LowRank(self.base * factor, self.left * factor, self.right)

    def __matmul__(self, other: Any) -> Any:
        if sparse.issparse(other):
            return LowRank(self.base @ other, self.left, other.T @ self.right)
        return self.base @ other + self.left @ (self.right.T @ other)

    def __rmatmul__(self, other: Array) -> Array:
        return other @ self.base + (other @ self.left) @ self.right.T

    def diagonal(self) -> Array:
        return self.base.diagonal() + np.einsum("ij,ij->i", self.left, self.right)

    def toarray(self) -> Array:
        return self.base.toarray() + self.left @ self.right.T


def require_small(size: int) -> None:
    """Refuse to write out a square matrix that would take over 200 MB."""
    if size > _LARGEST:
        raise ValueError(
            f"This needs a matrix of {size:,} by {size:,} parameters; the limit is {_LARGEST:,}. "
            "Use bse, or name the parameters that you need, as in cov_params('x1, x2')."
        )


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def product(left: Matrix, right: Matrix) -> Matrix:
    """Multiply, keeping a sparse matrix times a `LowRank` in that form."""
    if sparse.issparse(left) and isinstance(right, LowRank):
        return LowRank(sparse.csr_array(left @ right.base), left @ right.left, right.right)
    return left @ right


def row_products(one: Matrix, other: Matrix) -> Array:
    """Return the diagonal of ``one @ other.T``. Two `LowRank` must have the same ``right``."""
    if isinstance(one, np.ndarray):
        return np.einsum("...j,...j->...", one, other)
    if not isinstance(one, LowRank):
        return one.multiply(other).sum(axis=1)
    right = one.right
    along = one.left @ (right.T @ right) + one.base @ right
    crossed = row_products(along, other.left) + row_products(one.left, other.base @ right)
    return row_products(one.base, other.base) + crossed


def row_norms(matrix: Matrix) -> Array:
    return np.sqrt(np.maximum(row_products(matrix, matrix), 0.0))


def outer_square(matrix: Matrix) -> Array:
    """Return ``matrix @ matrix.T``, written out."""
    require_small(matrix.shape[0])
    if not isinstance(matrix, LowRank):
        return dense(matrix @ matrix.T)
    base, left, right = matrix.base, matrix.left, matrix.right
    crossed = (base @ right + left @ (right.T @ right) / 2) @ left.T
    return dense(base @ base.T) + crossed + crossed.T


def with_columns(matrix: Matrix, added: Matrix) -> Matrix:
    if isinstance(added, LowRank):
        whole = with_columns(matrix, added.base)
        right = np.pad(added.right, ((matrix.shape[1], 0), (0, 0)))
        if not isinstance(whole, LowRank):
            return LowRank(sparse.csr_array(whole), added.left, right)
        return LowRank(
            whole.base, np.hstack([whole.left, added.left]), np.hstack([whole.right, right])
        )
    if isinstance(matrix, np.ndarray):
        return np.hstack([matrix, added if isinstance(added, np.ndarray) else added.toarray()])
    if not isinstance(matrix, LowRank):
        return sparse.hstack([matrix, sparse.csr_array(added)], format="csr")
    right = np.pad(matrix.right, ((0, added.shape[1]), (0, 0)))
    return LowRank(with_columns(matrix.base, added), matrix.left, right)
