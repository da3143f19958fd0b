"""Square matrices that are block diagonal apart from a border, as a large factor's information is.

With A the diagonal blocks, one for each level, the matrix is [[A, B], [C, D]]. Eliminating A leaves
the Schur complement D - C A^-1 B, so the cost is linear in the number of levels. The functions at
the end take a NumPy matrix too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from robustmix._typing import Array, Numeric
from robustmix.numerics.low_rank import LowRank, require_small

Square: TypeAlias = Any  # a NumPy matrix or an `Arrowhead`


@dataclass(frozen=True)
class Arrowhead:
    """A matrix whose rows and columns are those of the ``levels``, and the ``rest``.

    ``levels`` has each level's m positions, or -1 where it has none, as a reference level has not.
    ``blocks`` is A (levels by m by m), ``upper`` is B and ``lower`` the transpose of C (both levels
    by m by the rest), and ``corner`` is D. The entries at a position of -1 are zero.
    """

    levels: Array
    rest: Array
    blocks: Array
    upper: Array
    lower: Array
    corner: Array
    __array_ufunc__ = None  # makes `vector @ matrix` come here

    def __len__(self) -> int:
        return int(np.count_nonzero(self.levels >= 0)) + len(self.rest)

    def split(self, values: Array) -> tuple[Array, Array]:
        """Return the levels' rows of a vector or a matrix, and the rest's."""
        return np.concatenate([values, np.zeros_like(values[:1])])[self.levels], values[self.rest]

    def join(self, of_levels: Array, of_rest: Array) -> Array:
        values = np.empty((len(self) + 1, *of_rest.shape[1:]))
        values[self.levels], values[self.rest] = of_levels, of_rest
        return values[:-1]

    @property
    def T(self) -> Arrowhead:
        return Arrowhead(
            self.levels, self.rest, self.blocks.mT, self.lower, self.upper, self.corner.T
        )

    @property
    def entries(self) -> tuple[Array, ...]:
        return self.blocks, self.upper, self.lower, self.corner

    def __add__(self, other: Arrowhead) -> Arrowhead:
        return Arrowhead(self.levels, self.rest, *map(np.add, self.entries, other.entries))

    def __mul__(self, factor: float) -> Arrowhead:
        return Arrowhead(self.levels, self.rest, *(own * factor for own in self.entries))

    def __matmul__(self, vector: Array) -> Array:
        own, rest = self.split(vector)
        return self.join(
            np.einsum("lab,lb->la", self.blocks, own) + np.tensordot(self.upper, rest, 1),
            np.tensordot(own, self.lower, 2) + self.corner @ rest,
        )

    def __rmatmul__(self, vector: Array) -> Array:
        return self.T @ vector

    def sum(self) -> float:
        return float(sum(own.sum() for own in self.entries))

    def diagonal(self) -> Array:
        return self.join(np.einsum("laa->la", self.blocks), self.corner.diagonal())

    @property
    def padded(self) -> Array:
        """The blocks, with a one on the diagonal wherever a level has no position."""
        return self.blocks + _diagonals(1.0 * (self.levels < 0))

    def eliminate(self, inverses: Array | None = None) -> Elimination:
        """Eliminate the levels, by their blocks' inverses or by these generalised ones."""
        inverses = _inverses(self.padded) if inverses is None else inverses
        across = _each(inverses, self.upper)
        schur = self.corner - np.tensordot(self.lower, across, ((0, 1), (0, 1)))
        return Elimination(self, inverses, across, schur)

    def sparse_blocks(self, blocks: Array) -> sparse.csr_array:
        """Return the whole matrix that has these blocks, and zeros elsewhere."""
        rows, columns = np.broadcast_arrays(self.levels[:, :, None], self.levels[:, None, :])
        used = (rows >= 0) & (columns >= 0)
        return sparse.csr_array((blocks[used], (rows[used], columns[used])), (len(self),) * 2)

    def sparse_columns(self, blocks: Array) -> sparse.csr_array:
        """Return m columns for each level, from its block, and an empty one for each other."""
        count, m = self.levels.shape
        numbers = np.arange(count * m).reshape(count, 1, m)
        rows, columns = np.broadcast_arrays(self.levels[:, :, None], numbers)
        used, shape = rows >= 0, (len(self), count * m + len(self.rest))
        return sparse.csr_array((blocks[used], (rows[used], columns[used])), shape)

    def bordered(self, of_levels: Array) -> Array:
        """Return a column for each of the rest: a one in its own row, and these in the levels'."""
        return self.join(of_levels, np.eye(len(self.rest)))

    def toarray(self) -> Array:
        require_small(len(self))
        matrix, nothing = self.sparse_blocks(self.blocks).toarray(), 0 * self.corner
        matrix[:, self.rest] = self.join(self.upper, self.corner)
        matrix[self.rest] += self.join(self.lower, nothing).T
        return matrix


@dataclass(frozen=True)
class Elimination:
    """A matrix with A^-1, A^-1 B and the Schur complement."""

    matrix: Arrowhead
    inverses: Array
    across: Array
    schur: Array

    def solve(self, vector: Array) -> Array:
        own, rest = self.matrix.split(vector)
        own = np.einsum("lab,lb->la", self.inverses, own)
        rest = np.linalg.solve(self.schur, rest - np.tensordot(own, self.matrix.lower, 2))
        return self.matrix.join(own - np.tensordot(self.across, rest, 1), rest)

    @property
    def profile(self) -> Array:
        """For a step in each of the rest, the whole step in which the levels follow it."""
        return self.matrix.bordered(-self.across)

    def inverse(self, of_schur: Array) -> LowRank:
        """Return the whole inverse, given that of the Schur complement."""
        back = self.matrix.bordered(-_each(self.inverses.mT, self.matrix.lower))
        return LowRank(self.matrix.sparse_blocks(self.inverses), self.profile @ of_schur, back)

    def inverse_entries(self, of_schur: Array) -> Arrowhead:
        """Return those entries of `inverse` that are in the blocks and the border."""
        back = _each(self.inverses.mT, self.matrix.lower)
        upper, lower = -np.tensordot(self.across, of_schur, 1), -np.tensordot(back, of_schur.T, 1)
        blocks = self.inverses - np.einsum("laq,lbq->lab", upper, back)
        return replace(self.matrix, blocks=blocks, upper=upper, lower=lower, corner=of_schur)


def _diagonals(values: Array) -> Array:
    return values[..., None] * np.eye(values.shape[-1])


def _inverses(blocks: Array) -> Array:
    return 1 / blocks if blocks.shape[-1] == 1 else np.linalg.inv(blocks)


def _each(blocks: Array, border: Array) -> Array:
    return blocks * border if blocks.shape[-1] == 1 else blocks @ border


def zeros_like(matrix: Square) -> Square:
    if isinstance(matrix, np.ndarray):
        return np.zeros_like(matrix)
    return Arrowhead(matrix.levels, matrix.rest, *map(np.zeros_like, matrix.entries))


def plus_diagonal(matrix: Square, diagonal: Numeric) -> Square:
    if isinstance(matrix, np.ndarray):
        matrix = matrix.copy()
        matrix.flat[:: len(matrix) + 1] += diagonal
        return matrix
    own, rest = matrix.split(diagonal + np.zeros(len(matrix)))
    return replace(
        matrix, blocks=matrix.blocks + _diagonals(own), corner=matrix.corner + np.diag(rest)
    )


def scaled(matrix: Square, factors: Array) -> Square:
    """Multiply each row and each column by its factor."""
    if isinstance(matrix, np.ndarray):
        return matrix * factors * factors[:, None]
    own, rest = matrix.split(factors)
    border = own[..., None] * rest
    blocks = matrix.blocks * own[:, None, :] * own[:, :, None]
    entries = blocks, matrix.upper * border, matrix.lower * border, scaled(matrix.corner, rest)
    return Arrowhead(matrix.levels, matrix.rest, *entries)


def restricted(matrix: Square, kept: Array) -> Square:
    """Put the identity in place of the rows and columns that are not ``kept``."""
    return plus_diagonal(scaled(matrix, 1.0 * kept), 1.0 * ~kept)


def solve(matrix: Square, vector: Array) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.linalg.solve(matrix, vector)
    return matrix.eliminate().solve(vector)


def inverse(matrix: Square) -> Array | LowRank:
    if isinstance(matrix, np.ndarray):
        return np.linalg.inv(matrix)
    elimination = matrix.eliminate()
    return elimination.inverse(np.linalg.inv(elimination.schur))


def inverse_entries(matrix: Square) -> Square:
    """Return as much of the inverse as a row's leverage needs."""
    if isinstance(matrix, np.ndarray):
        return np.linalg.inv(matrix)
    elimination = matrix.eliminate()
    return elimination.inverse_entries(np.linalg.inv(elimination.schur))


def is_positive_definite(matrix: Square, margin: float = 0.0) -> bool:
    """Say whether every eigenvalue of the symmetric part is above ``margin``."""
    doubled = plus_diagonal(matrix + matrix.T, -2 * margin) if margin else matrix + matrix.T
    if isinstance(doubled, np.ndarray):
        return lapack.dpotrf(doubled)[1] == 0
    blocks = doubled.padded
    least = blocks[:, 0, 0] if blocks.shape[-1] == 1 else np.linalg.eigvalsh(blocks)[:, 0]
    return bool((least > 0).all()) and is_positive_definite(doubled.eliminate().schur)


def made_definite(matrix: Square, lift: Callable[[Array], Array]) -> Square:
    """Add what ``lift`` asks for, given the symmetric part of a matrix or of a stack of them."""
    symmetric = (matrix + matrix.T) * 0.5
    if isinstance(matrix, np.ndarray):
        return matrix + lift(symmetric)
    used = matrix.levels >= 0
    lifts = lift(symmetric.padded) * (used[:, None, :] & used[:, :, None])
    schur = replace(symmetric, blocks=symmetric.blocks + lifts).eliminate().schur
    return replace(matrix, blocks=matrix.blocks + lifts, corner=matrix.corner + lift(schur))


def root_of(matrix: Square) -> Any:
    """Return an R with R R' equal to the symmetric part; sparse for an `Arrowhead`."""
    if isinstance(matrix, np.ndarray):
        vectors, values, scale = _spectrum(matrix)
        return scale[..., None] * vectors * np.sqrt(values)[..., None, :]
    vectors, values, scale = _spectrum(matrix.blocks)
    roots = scale[..., None] * vectors * np.sqrt(values)[..., None, :]
    # A level whose block is singular has no border in that direction either.
    reciprocals = np.where(values > 0, 1 / np.sqrt(values + 1e-300), 0.0)
    border = _each((vectors * reciprocals[..., None, :]).mT / scale[..., None, :], matrix.upper)
    corner = root_of(matrix.corner - np.tensordot(border, border, ((0, 1), (0, 1))))
    of_levels = matrix.sparse_columns(roots)
    of_rest = sparse.coo_array(np.hstack([border.reshape(matrix.levels.size, -1).T, corner]))
    places = matrix.rest[of_rest.row], of_rest.col
    return of_levels + sparse.csr_array((of_rest.data, places), of_levels.shape)


def _spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the eigenvectors and values of a stack of matrices scaled to a unit diagonal."""
    scale = np.sqrt(np.abs(np.einsum("...ii->...i", matrix))) + 1e-150
    values, vectors = np.linalg.eigh(
        (matrix + matrix.mT) / (2 * scale[..., None] * scale[..., None, :])
    )
    # A negative value is rounding, or is met by a fit that did not converge and says so.
    values = np.abs(values)
    return vectors, values * (values > 1e-14 * values.max(axis=-1, keepdims=True, initial=0)), scale
