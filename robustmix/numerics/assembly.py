"""Cross-products X' diag(w) Z of designs, gathered into one matrix for all the parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from robustmix._typing import Array, Numeric
from robustmix.numerics.arrowhead import Arrowhead, Square
from robustmix.numerics.autodiff import Dual
from robustmix.numerics.design import Design, FactorTerm, factor_terms, numeric_columns

Placed: TypeAlias = tuple[slice, Design]  # the positions of some parameters, and their design
_Term: TypeAlias = Array | FactorTerm
_Place: TypeAlias = slice | int  # among the rest, or else among an eliminated level's parameters
LEAST_ELIMINATED = 64  # levels; with fewer, a plain matrix is as quick
_MOST_STACKED = 40_000  # predictors x parameters x rows; beyond, arithmetic costs more than calls


def cross_product(left: Array, weights: Numeric, right: Array) -> Array:
    """Return left' diag(weights) right, weighting whichever is smaller."""
    if left.shape[1] <= right.shape[1]:
        return (left.T * weights) @ right
    return left.T @ (right.T * weights).T


@dataclass(frozen=True)
class Assembler:
    """Adds up cross-products of designs that are written out.

    Each block of rows fills `zeros` by `add`. The blocks' sums are added, and go through `finish`.
    """

    size: int

    @property
    def eliminates(self) -> bool:
        """Whether the finished matrix is an `Arrowhead`."""
        return False

    def zeros(self) -> Any:
        return np.zeros((self.size, self.size))

    def add(self, sums: Any, one: Any, weights: Numeric, other: Any, *, mirror: bool) -> None:
        """Add X' diag(w) Z, for two `Placed` designs; and, to ``mirror`` it, its transpose."""
        product = cross_product(np.asarray(one[1]), weights, np.asarray(other[1]))
        sums[one[0], other[0]] += product
        if mirror:
            sums[other[0], one[0]] += product.T

    def finish(self, sums: Any) -> Square:
        return sums

    def by_level(self, matrix: Square) -> Any:
        """Put a finished matrix in the form of the sums, for `row_forms`."""
        return matrix

    def row_forms(self, sums: Any, one: Any, other: Any) -> Array:
        """Return x' M z for each row, with x and z from two `Placed` designs."""
        x, z = np.asarray(one[1]), np.asarray(other[1])
        return np.einsum("ij,ij->j", sums[one[0], other[0]].T @ x.T, z.T)


@dataclass(frozen=True)
class TermAssembler(Assembler):
    """Adds up tables of levels by levels, and applies the factors' contrasts once, at the end.

    ``places`` has those of each design's terms, by its first position. ``contrast`` takes the
    parameters of the ``rest`` to a value for each numeric column and level. The eliminated factor's
    ``levels`` are positions as in `Arrowhead`, and ``scales`` the entries of its contrasts.
    """

    places: dict[int, list[_Place]]
    rest: Array
    contrast: sparse.csr_array
    levels: Array
    scales: Array

    @property
    def eliminates(self) -> bool:
        return bool(self.levels.size)

    def zeros(self) -> Arrowhead:
        (count, m), width = self.levels.shape, self.contrast.shape[0]
        shapes = (count, m, m), (count, m, width), (count, m, width), (width, width)
        return Arrowhead(self.levels, self.rest, *map(np.zeros, shapes))

    def add(self, sums: Any, one: Any, weights: Numeric, other: Any, *, mirror: bool) -> None:
        weights, same = np.broadcast_to(weights, len(one[1])), one[0] == other[0]
        # Every factor needs the weighted numeric columns, so they are made once.
        first = numeric_columns(one[1])[0].T * weights
        weighted = first, first if same else numeric_columns(other[1])[0].T * weights
        for i, j, (term, place), (other_term, other_place) in self._pairs(one, other):
            if same and j < i:
                continue
            table = _table(term, weights, other_term, weighted)
            copies = 1 + (same and mirror)
            _view(sums, place, other_place, table.ndim == 1)[...] += copies * table
            if j > i if same else mirror:
                _view(sums, other_place, place, table.ndim == 1)[...] += copies * table.T

    def finish(self, sums: Arrowhead) -> Square:
        corner = self.contrast.T @ sums.corner @ self.contrast
        if not self.eliminates:
            return corner
        return self._rescaled(sums, self.contrast, corner)

    def by_level(self, matrix: Square) -> Arrowhead:
        if self.eliminates:
            corner = self.contrast @ matrix.corner @ self.contrast.T
            return self._rescaled(matrix, self.contrast.T, corner)
        sums = self.zeros()
        sums.corner[...] = self.contrast @ matrix @ self.contrast.T
        return sums

    def row_forms(self, sums: Any, one: Any, other: Any) -> Array:
        total = np.zeros(len(one[1]))
        for _, _, (term, place), (other_term, other_place) in self._pairs(one, other):
            table = _view(sums, place, other_place, _same_codes(term, other_term))
            total += _lookup(term, table, other_term)
        return total

    def _pairs(self, one: Placed, other: Placed) -> Iterator[tuple[int, int, Any, Any]]:
        ours, theirs = (
            list(zip(_terms(design), self.places[span.start], strict=True))
            for span, design in (one, other)
        )
        return ((i, j, a, b) for i, a in enumerate(ours) for j, b in enumerate(theirs))

    def _rescaled(self, matrix: Arrowhead, contrast: Any, corner: Array) -> Arrowhead:
        def border(values: Array) -> Array:
            flat = values.reshape(self.scales.size, -1) @ contrast
            return flat.reshape(*self.scales.shape, -1) * self.scales[..., None]

        blocks = matrix.blocks * self.scales[:, None, :] * self.scales[:, :, None]
        return Arrowhead(
            self.levels, self.rest, blocks, border(matrix.upper), border(matrix.lower), corner
        )


@dataclass(frozen=True)
class StackedDesign:
    """Small designs side by side, so that one matrix product gives all of their sums.

    It does several times the arithmetic of an `Assembler`, in a fraction of the calls to NumPy.
    ``columns`` has a row for each parameter and a last row of ones, and ``owners`` numbers the
    predictor of each. The ones belong to a predictor after the last.
    """

    columns: Array
    owners: Array
    weighted: Array  # rows by parameters, times the frequency weights
    scales: Array  # predictors by parameters: one over the unit for a predictor's own, or zero

    @classmethod
    def of(
        cls, placed: Sequence[Sequence[Placed]], weights: Array, units: Sequence[float]
    ) -> StackedDesign | None:
        """Stack each predictor's designs, unless they are large, coded or share parameters."""
        blocks = [(key, span, x) for key, own in enumerate(placed) for span, x in own]
        size, count = max(span.stop for _, span, _ in blocks), len(placed)
        if (
            count * size * len(weights) > _MOST_STACKED
            or sum(x.shape[1] for _, _, x in blocks) != size
            or not all(isinstance(x, np.ndarray) for _, _, x in blocks)
        ):
            return None
        columns, owners = np.ones((size + 1, len(weights))), np.full(size + 1, count)
        scales = np.zeros((count, size))
        for key, span, design in blocks:
            columns[span], owners[span] = np.asarray(design).T, key
            scales[key, span] = 1 / units[key]
        return cls(columns, owners, (columns[:-1] * weights).T, scales)

    def sums(self, functions: Mapping[int, Dual]) -> tuple[Array, Array]:
        """Return the weighted sums X_a' f_a over the rows, and their Jacobian."""
        count, size = self.scales.shape
        table = np.zeros((count, count + 1, len(self.weighted)))
        for a, function in functions.items():
            table[a, count] = function.value
            for b, partial in function.partials.items():
                table[a, b] = partial
        left = table.take(self.owners, axis=1)
        left *= self.columns
        sums = (left @ self.weighted)[self.owners[:-1], :, np.arange(size)]
        return sums[:, -1], sums[:, :-1]

    def changes(self, step: Array) -> Array:
        """Return how far a step moves each predictor in each row, in units."""
        return (self.scales * step).dot(self.columns[:-1])


def eliminated_factor(designs: Sequence[Design]) -> str | None:
    """Name the dummy-coded factor with the most levels, if it has enough to be eliminated."""
    terms = (t for x in designs for t in factor_terms(x) if t.levels >= LEAST_ELIMINATED)
    largest = max((t for t in terms if t.is_dummy_coded), key=lambda t: t.levels, default=None)
    return None if largest is None else largest.name


def assembler_for(placed: Sequence[Placed], size: int, *, eliminate: bool = True) -> Assembler:
    """Return the assembler of these designs. It holds none of their rows."""
    if all(isinstance(design, np.ndarray) for _, design in placed):
        return Assembler(size)
    name = eliminated_factor([design for _, design in placed]) if eliminate else None
    places: dict[int, list[_Place]] = {}
    contrasts: list[sparse.csr_array] = []
    levels: list[Array] = []
    scales: list[Array] = []
    for span, design in {span.start: (span, design) for span, design in placed}.values():
        columns, places[span.start] = numeric_columns(design)[1], []
        count = len(columns)
        own = [(np.ones(count), columns, np.arange(count + 1), False)]
        for term in factor_terms(design):
            matrix, eliminated = term.contrast, term.name == name and term.is_dummy_coded
            own.append((matrix.data, matrix.indices, matrix.indptr, eliminated))
        for data, indices, starts, eliminated in own:
            if eliminated:
                places[span.start].append(len(levels))
                absent = np.diff(starts) == 0
                levels.append(
                    np.where(absent, -1, indices.take(starts[:-1], mode="clip") + span.start)
                )
                scales.append(np.where(absent, 0.0, data.take(starts[:-1], mode="clip")))
            else:
                first, count = sum(one.shape[0] for one in contrasts), len(starts) - 1
                places[span.start].append(slice(first, first + count))
                contrasts.append(
                    sparse.csr_array((data, indices + span.start, starts), (count, size))
                )
    positions = np.array(levels, dtype=int, ndmin=2).T
    is_rest = np.ones(size + 1, dtype=bool)
    is_rest[positions] = False
    rest = np.flatnonzero(is_rest[:size])
    contrast = sparse.vstack(contrasts, format="csr")[:, rest]
    return TermAssembler(size, places, rest, contrast, positions, np.array(scales, ndmin=2).T)


def gram(design: Design, weights: Numeric, assembler: Assembler | None = None) -> Square:
    """Return X' diag(w) X."""
    placed = slice(0, design.shape[1]), design
    assembler = assembler or assembler_for([placed], design.shape[1])
    sums = assembler.zeros()
    assembler.add(sums, placed, weights, placed, mirror=False)
    return assembler.finish(sums)


def _terms(design: Design) -> list[_Term]:
    return [numeric_columns(design)[0], *factor_terms(design)]


def _same_codes(one: _Term, other: _Term) -> bool:
    return isinstance(one, FactorTerm) and isinstance(other, FactorTerm) and one.name == other.name


def _table(one: _Term, weights: Array, other: _Term, weighted: tuple[Array, Array]) -> Array:
    """Return the weighted sums by level and column, or for one factor just their diagonal.

    ``weighted`` holds the numeric columns of the two terms' designs, times the weights.
    """
    if not isinstance(one, FactorTerm):
        if isinstance(other, FactorTerm):
            return _table(other, weights, one, weighted[::-1]).T
        return weighted[0] @ other
    if not isinstance(other, FactorTerm):
        return np.reshape([one.sums(column) for column in weighted[1]], (-1, one.levels)).T
    if _same_codes(one, other):
        return one.sums(other.times(weights))
    cells, size = one.codes * other.levels + other.codes, one.levels * other.levels
    return np.bincount(cells, one.times(other.times(weights)), size).reshape(one.levels, -1)


def _lookup(one: _Term, table: Array, other: _Term) -> Numeric:
    """Return each row's entries of a `_table`, times its values."""
    if not isinstance(one, FactorTerm):
        if isinstance(other, FactorTerm):
            return _lookup(other, table.T, one)
        return np.einsum("ij,ij->j", table.T @ one.T, other.T)
    if not isinstance(other, FactorTerm):
        return one.times(np.einsum("ij,ij->j", table.T.take(one.codes, axis=1), other.T))
    entries = table[one.codes] if table.ndim == 1 else table[one.codes, other.codes]
    return one.times(other.times(entries))


def _view(sums: Arrowhead, place: _Place, other: _Place, diagonal: bool) -> Array:
    """Return the part of the sums that two terms' table belongs in."""
    if isinstance(place, int):
        view = (
            sums.blocks[:, place, other] if isinstance(other, int) else sums.upper[:, place, other]
        )
    else:
        view = (
            sums.lower[:, other, place].T if isinstance(other, int) else sums.corner[place, other]
        )
    return np.einsum("ii->i", view) if diagonal and view.ndim == 2 else view
