"""Designs whose factors stay integer codes.

A design is a NumPy matrix or, if it has many dummy columns, a `TermDesign`. Either gives X b as
``design @ b`` and X' v as ``v @ design``. X' diag(w) Z is in `assembly`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from robustmix._typing import Array, Numeric

MOST_COLUMNS = 2000  # of a design that is written out, whose cross-products cost their square
MOST_LEVELS = 100_000


@dataclass(frozen=True)
class FactorTerm:
    """The columns of a factor or an interaction: row i is ``values[i] * contrast[codes[i]]``.

    ``contrast`` has a row for each level (or cell), and a column for each of the whole design's.
    With ``values`` the term is a slope for each level. Terms with one ``name`` have the same codes.
    """

    name: str
    codes: Array
    contrast: sparse.csr_array
    values: Array | None = None

    @property
    def levels(self) -> int:
        return self.contrast.shape[0]

    @property
    def is_dummy_coded(self) -> bool:
        """Whether no two levels share a column, and none has two."""
        per_level, per_column = np.diff(self.contrast.indptr), np.bincount(self.contrast.indices)
        return bool(per_level.max() == per_column.max() == 1)

    def times(self, values: Numeric) -> Numeric:
        return values if self.values is None else values * self.values

    def sums(self, values: Array) -> Array:
        """Return each level's sum of ``values`` times the term's own."""
        return np.bincount(self.codes, self.times(values), self.levels)

    def take(self, index: slice | Array) -> FactorTerm:
        values = None if self.values is None else self.values[index]
        return FactorTerm(self.name, self.codes[index], self.contrast, values)


@dataclass(frozen=True)
class TermDesign:
    """A design as a sum of terms: the ``numeric`` columns, at ``columns``, and the factors."""

    numeric: Array
    columns: Array
    factors: tuple[FactorTerm, ...]
    __array_ufunc__ = None  # makes `vector @ design` come here

    def __len__(self) -> int:
        return len(self.numeric)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.numeric), self.factors[0].contrast.shape[1]

    @property
    def nbytes(self) -> int:
        per_row = sum(1 if term.values is None else 2 for term in self.factors)
        return self.numeric.nbytes + 8 * per_row * len(self)

    @property
    def largest(self) -> FactorTerm:
        return max(self.factors, key=lambda term: term.levels)

    def __getitem__(self, index: slice | Array) -> TermDesign:
        factors = tuple(term.take(index) for term in self.factors)
        return TermDesign(take_rows(self.numeric, index), self.columns, factors)

    def __matmul__(self, coefficients: Array) -> Array:
        total = self.numeric @ coefficients[self.columns]
        for term in self.factors:
            effects = (term.contrast @ coefficients).take(term.codes, axis=0)
            total += term.times(effects.T).T
        return total

    def __rmatmul__(self, values: Array) -> Array:
        total = np.zeros(self.shape[1])
        total[self.columns] = values @ self.numeric
        for term in self.factors:
            levels = np.repeat(term.sums(values), np.diff(term.contrast.indptr))
            total += np.bincount(term.contrast.indices, levels * term.contrast.data, len(total))
        return total

    def __mul__(self, factor: Numeric) -> TermDesign:
        """Multiply by a number, or by a column with one for each row."""
        by_row = np.ravel(factor) + np.zeros(len(self))
        factors = tuple(replace(term, values=term.times(by_row)) for term in self.factors)
        return TermDesign(self.numeric * factor, self.columns, factors)

    def __add__(self, other: TermDesign) -> TermDesign:
        """Add a design with the same columns. The sum has products with vectors only."""
        return TermDesign(self.numeric + other.numeric, self.columns, self.factors + other.factors)

    def __sub__(self, other: TermDesign) -> TermDesign:
        return self + other * -1.0

    def tocsr(self) -> sparse.csr_array:
        count, width = self.numeric.shape
        entries = self.numeric.ravel(), np.tile(self.columns, count), np.arange(count + 1) * width
        total = sparse.csr_array(entries, shape=self.shape)
        for term in self.factors:
            entries = term.times(np.ones(count)), term.codes, np.arange(count + 1)
            total += sparse.csr_array(entries, shape=(count, term.levels)) @ term.contrast
        return total

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if self.shape[1] > MOST_COLUMNS:
            raise ValueError(
                f"This needs a column for each level, and {self.largest.name!r} has "
                f"{self.largest.levels:,}; the limit is {MOST_COLUMNS:,} columns. Merge levels. "
                "Fits by 'ml' or 'robust', with their tests and predictions, have no such need."
            )
        return self.tocsr().toarray(order="F")


Design: TypeAlias = Array | TermDesign


@dataclass(frozen=True)
class ShiftedDesign:
    """A design with one ``shift`` added to every row, which is not written out. For predictions."""

    design: Design
    shift: Array
    __array_ufunc__ = None

    def __matmul__(self, coefficients: Array) -> Array:
        return self.design @ coefficients + self.shift @ coefficients

    def __rmatmul__(self, values: Array) -> Array:
        return values @ self.design + values.sum() * self.shift

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.design) + self.shift


def take_rows(design: Any, index: slice | Array) -> Any:
    """Return ``design[index]``, with its columns still in one piece each if they were."""
    if (
        isinstance(index, np.ndarray)
        and isinstance(design, np.ndarray)
        and design.flags.f_contiguous
    ):
        return design.T.take(np.flatnonzero(index) if index.dtype == bool else index, axis=1).T
    return design[index]


def factor_terms(design: Design) -> tuple[FactorTerm, ...]:
    return design.factors if isinstance(design, TermDesign) else ()


def numeric_columns(design: Design) -> tuple[Array, Array]:
    """Return the columns that are written out, and their positions."""
    if isinstance(design, TermDesign):
        return design.numeric, design.columns
    return design, np.arange(design.shape[1])


def covariates_of(design: Design) -> Array:
    """Return the numeric columns, and then each covariate that has a slope for every level."""
    slopes = [term.values for term in factor_terms(design) if term.values is not None]
    numeric = numeric_columns(design)[0]
    return np.vstack([numeric.T, *slopes]).T if slopes else numeric


def covariate_positions(design: Design) -> list[int]:
    """Return the design's column for each of `covariates_of`; for slopes, the first."""
    slopes = [t.contrast.indices.min() for t in factor_terms(design) if t.values is not None]
    return [int(position) for position in (*numeric_columns(design)[1], *slopes)]


def with_covariates(design: Design, values: Array) -> Design:
    """Return the design with other values in place of `covariates_of`."""
    if not isinstance(design, TermDesign):
        return values
    slopes = iter(values.T[len(design.columns) :])
    factors = tuple(
        t if t.values is None else replace(t, values=next(slopes)) for t in design.factors
    )
    return TermDesign(values[:, : len(design.columns)], design.columns, factors)


def elementwise(design: Design, function: Callable[[Array], Array]) -> Design:
    """Apply a function with f(0) = 0, f(1) = 1 and f(a b) = f(a) f(b), such as a square."""
    if not isinstance(design, TermDesign):
        return function(design)

    def applied(term: FactorTerm) -> FactorTerm:
        contrast = term.contrast.copy()
        contrast.data = 1.0 * function(contrast.data)
        return replace(term, contrast=contrast)

    design = replace(design, factors=tuple(map(applied, design.factors)))
    return with_covariates(design, 1.0 * function(covariates_of(design)))


def side_by_side(designs: Sequence[Design]) -> Design:
    """Join the columns of designs that have the same rows."""
    if len(designs) == 1:
        return designs[0]
    starts = np.cumsum([0, *(design.shape[1] for design in designs)])
    values, columns, factors = [], [], []
    for design, start in zip(designs, starts, strict=False):
        numeric, positions = numeric_columns(design)
        values.append(numeric)
        columns.append(positions + start)
        for term in factor_terms(design):
            own = term.contrast
            moved = sparse.csr_array(
                (own.data, own.indices + start, own.indptr), (term.levels, starts[-1])
            )
            factors.append(replace(term, contrast=moved))
    numeric = np.hstack(values)
    return TermDesign(numeric, np.concatenate(columns), tuple(factors)) if factors else numeric


def stacked(designs: Sequence[Any]) -> Any:
    """Join the rows of designs that have the same terms, or of any arrays."""
    if not all(isinstance(design, TermDesign) for design in designs):
        return np.concatenate([np.asarray(design) for design in designs])
    factors = tuple(
        replace(
            terms[0],
            codes=stacked([term.codes for term in terms]),
            values=None if terms[0].values is None else stacked([term.values for term in terms]),
        )
        for terms in zip(*(design.factors for design in designs), strict=True)
    )
    return TermDesign(stacked([design.numeric for design in designs]), designs[0].columns, factors)


def level_weights(design: Design, weights: Array) -> list[Array]:
    """Return, for each factor, the total weight of each level."""
    return [np.bincount(term.codes, weights, term.levels) for term in factor_terms(design)]


def rough_leverages(design: Design, totals: Sequence[Array]) -> Array:
    """Return about n times the hat values, if the numeric columns are orthonormal.

    ``totals`` are the `level_weights` of all the data, of which these rows may be a part.
    """
    numeric = numeric_columns(design)[0]
    lengths = np.einsum("ij,ij->i", numeric, numeric)
    for term, own in zip(factor_terms(design), totals, strict=True):
        lengths += (own.sum() / np.maximum(own, 1e-300)).take(term.codes)
    return lengths
