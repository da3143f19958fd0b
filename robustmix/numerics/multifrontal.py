"""Factorising I + Z'WZ, where Z has a few columns for each level of several groupings.

The grouping with the most columns is eliminated level by level, and so is each grouping that it is
nested in, from the inside out. That fills in nothing but a dense corner for the crossed groupings.
It is the multifrontal method (Duff & Reid 1983), with a front for each level. The entries of the
inverse on the pattern of the matrix follow by the recurrence of Takahashi, Fagan & Chin (1973).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, sparse

from robustmix._typing import Array, Numeric
from robustmix.numerics.low_rank import Matrix, dense

MOST_CROSSED = 5000  # columns of the dense corner, which then takes 200 MB a copy
_CHUNK = 2_000_000  # entries of the border that are written out at once
_LEAST_CURVATURE = 1e-4  # a smaller eigenvalue is raised, so that a step leads uphill


def is_nested(inner: Array, outer: Array) -> bool:
    """Say whether each level of ``inner`` occurs with only one of ``outer``."""
    return bool((_parents(inner, outer, inner.max() + 1)[inner] == outer).all())


def _parents(inner: Array, outer: Array, levels: int) -> Array:
    parents = np.zeros(levels, dtype=np.intp)
    parents[inner] = outer
    return parents


def elimination_order(codes: Sequence[Array], widths: Sequence[int]) -> tuple[list[int], list[int]]:
    """Return the groupings to eliminate, each nested in the next, and those left for the corner."""
    order = sorted(range(len(codes)), key=lambda g: -widths[g])
    finest_first = sorted(order, key=lambda g: -codes[g].max())
    chains = []
    for position, first in enumerate(finest_first):
        chain = [first]
        for g in finest_first[position + 1 :]:
            chain += [g] * is_nested(codes[chain[-1]], codes[g])
        chains.append(chain)
    chain = max(chains, key=lambda own: sum(widths[g] for g in own))
    return chain, [g for g in order if g not in chain]


@dataclass(frozen=True)
class Stage:
    """An eliminated grouping. A cell is a level and a column of the corner that share a row.

    ``own`` has each level's positions in the matrix, and ``above`` those of the levels that hold
    it. ``parent`` and ``parent_cell`` number the next stage's level and cell.
    """

    own: Array
    above: Array
    cell_level: Array
    cell_column: Array
    parent: Array
    parent_cell: Array
    width: int  # of the corner

    def chunks(self, values: Array) -> Iterator[tuple[slice, Array, Matrix]]:
        """Yield runs of cells, their places in a matrix of levels by columns, and that matrix."""
        is_dense, runs = self._runs
        for cells, starts, places in runs:
            shape = len(starts) - 1, self.width
            if is_dense:
                matrix: Matrix = np.zeros(shape)
                matrix.ravel()[places] = values[cells]
            else:
                matrix = sparse.csr_array((values[cells], self.cell_column[cells], starts), shape)
            yield cells, places, matrix

    @cached_property
    def _runs(self) -> tuple[bool, list[tuple[slice, Array, Array]]]:
        levels, width, runs = len(self.own), self.width, []
        starts = np.append(0, np.bincount(self.cell_level, minlength=levels).cumsum())
        for first in range(0, levels, length := _CHUNK // width):
            own = starts[first : first + length + 1]
            cells = slice(own[0], own[-1])
            places = (self.cell_level[cells] - first) * width + self.cell_column[cells]
            runs.append((cells, own - own[0], places))
        # BLAS does a few hundred multiplications in the time that a sparse product takes for one.
        return levels * width * (width + 60) < 300 * (np.diff(starts) ** 2).sum(), runs


@dataclass(frozen=True)
class Entries:
    """A symmetric matrix on a `Pattern`: the first stage's fronts and cells, and the corner."""

    fronts: Array
    border: Array
    corner: Array


@dataclass(frozen=True)
class Pattern:
    """Where Z is not zero. A row has one entry for each slot, in the column that ``index`` gives.

    The slots are those of each grouping in turn. ``positions`` has each grouping's columns, as
    levels by slots. ``in_front`` has a slot's place in a front, or None if it is in the corner.
    """

    positions: list[Array]
    index: list[Array]
    in_front: list[int | None]
    stages: list[Stage]
    level_of_row: Array
    cell_of_row: dict[int, Array]
    size: int
    corner: int

    @classmethod
    def of(cls, codes: Sequence[Array], sizes: Sequence[int]) -> Pattern:
        """Lay out groupings that have these ``codes`` in the rows, and so many slots."""
        widths = [(int(own.max()) + 1) * size for own, size in zip(codes, sizes, strict=True)]
        chain, crossed = elimination_order(codes, widths)
        ends = dict(
            zip(chain + crossed, np.cumsum([widths[g] for g in chain + crossed]), strict=True)
        )
        positions = [
            np.arange(ends[g] - widths[g], ends[g]).reshape(-1, size)
            for g, size in enumerate(sizes)
        ]
        slots = [(g, j) for g, size in enumerate(sizes) for j in range(size)]
        index = [positions[g][:, j].take(codes[g]) for g, j in slots]
        front = [slot for g in chain for slot in slots if slot[0] == g]
        in_front = [front.index(slot) if slot in front else None for slot in slots]
        first, corner = int(ends[chain[-1]]), sum(widths[g] for g in crossed)
        others = [s for s, place in enumerate(in_front) if place is None]
        keys = [codes[chain[0]] * corner + index[s] - first for s in others]
        cells, of_row = np.unique(np.array(keys, dtype=np.intp).ravel(), return_inverse=True)
        stages = []
        for number, g in enumerate(chain):
            levels, outer = len(positions[g]), chain[number + 1 :]
            parents = [_parents(codes[g], codes[h], levels) for h in outer]
            above = [positions[h][own] for h, own in zip(outer, parents, strict=True)]
            level, column = np.divmod(cells, max(corner, 1))
            parent = parent_cell = np.zeros(0, dtype=np.intp)
            if outer:
                parent = parents[0]
                cells, parent_cell = np.unique(parent[level] * corner + column, return_inverse=True)
            held = np.hstack([positions[g][:, :0], *above])
            stages.append(Stage(positions[g], held, level, column, parent, parent_cell, corner))
        by_slot = dict(zip(others, of_row.reshape(-1, len(codes[0])), strict=True))
        return cls(
            positions, index, in_front, stages, codes[chain[0]], by_slot, sum(widths), corner
        )

    def assemble(self, product: Callable[[int, int], Array | None]) -> Entries:
        """Sum each row's ``product`` for each pair of slots, which is None if it is zero."""
        first = self.stages[0]
        width = first.own.shape[1] + first.above.shape[1]
        fronts = np.zeros((len(first.own), width, width))
        border, corner = np.zeros((len(first.cell_level), width)), np.zeros((self.corner,) * 2)
        entries = Entries(fronts, border, corner)
        for j, k in combinations_with_replacement(range(len(self.index)), 2):
            if (values := product(j, k)) is None:
                continue
            view, places = self._view(entries, j, k)
            sums = np.bincount(places, values, len(view))
            view += sums
            if j != k and self.in_front[j] is self.in_front[k] is None:
                corner += sums.reshape(corner.shape).T
            elif j != k and None not in (self.in_front[j], self.in_front[k]):
                self._view(entries, k, j)[0][:] = sums
        return entries

    def lookup(self, entries: Entries, j: int, k: int) -> Array:
        """Return each row's entry for two of its slots."""
        view, places = self._view(entries, j, k)
        return view.take(places)

    def _view(self, entries: Entries, j: int, k: int) -> tuple[Array, Array]:
        """Return the entries that two slots can have, and each row's place among them."""
        one, other = self.in_front[j], self.in_front[k]
        if one is not None and other is not None:
            return entries.fronts[:, one, other], self.level_of_row
        if one is not None or other is not None:
            place, slot = (other, j) if one is None else (one, k)
            return entries.border[:, place], self.cell_of_row[slot]
        row, column = (self.index[slot] - (self.size - self.corner) for slot in (j, k))
        if j == k:
            return np.einsum("ii->i", entries.corner), row
        return entries.corner.ravel(), row * self.corner + column


@dataclass(frozen=True)
class _Eliminated:
    """With D a level's block: R with RR' = D^-1, and D^-1 times its front's and its cells' rest."""

    root: Array
    above: Array
    cells: Array


@dataclass(frozen=True)
class Factors:
    """The factors of H = I + Z'WZ. The logs of the ``pivots`` add up to half of log |H|."""

    pattern: Pattern
    eliminated: list[_Eliminated]
    corner: Array  # the lower Cholesky factor of what is left there
    pivots: Array

    @classmethod
    def of(cls, pattern: Pattern, entries: Entries) -> Factors:
        """Factorise I plus the ``entries``. A block that is barely definite, or less, is raised."""
        fronts, border = entries.fronts, entries.border
        corner = entries.corner + np.eye(pattern.corner)
        eliminated, pivots = [], []
        for stage in pattern.stages:
            size = stage.own.shape[1]
            lower = _cholesky(fronts[:, :size, :size] + np.eye(size))
            inverse = 1 / lower if size == 1 else np.linalg.inv(lower)
            of_cells = inverse.take(stage.cell_level, axis=0)
            above, cells = inverse @ fronts[:, :size, size:], _each(of_cells, border[:, :size])
            for column in cells.T if pattern.corner else ():
                for _, _, chunk in stage.chunks(column):
                    corner -= dense(chunk.T @ chunk)
            eliminated.append(
                _Eliminated(inverse.mT, inverse.mT @ above, _each(of_cells.mT, cells))
            )
            pivots.append(np.einsum("laa->la", lower).ravel())
            if stage.parent.size:
                fronts = _sums(stage.parent, fronts[:, size:, size:] - above.mT @ above)
                left = border[:, size:] - _each(above.mT[stage.cell_level], cells)
                border = _sums(stage.parent_cell, left)
        lower = _cholesky(corner[None])[0]
        return cls(pattern, eliminated, lower, np.concatenate([*pivots, lower.diagonal()]))

    def solve(self, vector: Array) -> Array:
        """Return H^-1 times a vector."""
        pattern, x = self.pattern, vector.copy()
        steps, last = (
            list(zip(pattern.stages, self.eliminated, strict=True)),
            x[len(x) - pattern.corner :],
        )
        for stage, own in steps:
            values = x[stage.own]
            if stage.parent.size:
                x -= np.bincount(stage.above.ravel(), _each(own.above.mT, values).ravel(), len(x))
            if pattern.corner:
                terms = np.einsum("ca,ca->c", own.cells, values.take(stage.cell_level, axis=0))
                last -= np.bincount(stage.cell_column, terms, pattern.corner)
        if pattern.corner:
            last[:] = linalg.cho_solve((self.corner, True), last, check_finite=False)
        for stage, own in reversed(steps):
            values = _each(own.root, _each(own.root.mT, x[stage.own]))
            if stage.parent.size:
                values -= _each(own.above, x[stage.above])
            if pattern.corner:
                terms = own.cells * last.take(stage.cell_column)[:, None]
                values -= _sums(stage.cell_level, terms, len(values))
            x[stage.own] = values
        return x

    def inverse(self) -> Entries:
        """Return the entries of H^-1 that lie on the pattern."""
        width, corner = self.pattern.corner, self.corner
        if width:
            corner = np.tril(linalg.lapack.dpotri(corner, lower=True)[0])
            corner = np.ascontiguousarray(corner + np.tril(corner, -1).T)
        fronts = border = np.zeros(0)
        for stage, own in zip(self.pattern.stages[::-1], self.eliminated[::-1], strict=True):
            levels, cells = len(stage.own), np.zeros_like(own.cells)
            for a, column in enumerate(own.cells.T if width else ()):
                for run, places, chunk in stage.chunks(column):
                    cells[run, a] = -(chunk @ corner).take(places)
            block = own.root @ own.root.mT
            if stage.parent.size:
                fronts, border = fronts[stage.parent], border[stage.parent_cell]
                cells -= _each(own.above[stage.cell_level], border)
                through = _sums(stage.cell_level, own.cells[:, :, None] * border[:, None], levels)
                above = -own.above @ fronts - through
                block -= own.above @ above.mT
            if width:
                block -= _sums(stage.cell_level, own.cells[:, :, None] * cells[:, None], levels)
            if stage.parent.size:
                fronts = np.block([[block, above], [above.mT, fronts]])
                border = np.hstack([cells, border])
            else:
                fronts, border = block, cells
        return Entries(fronts, border, corner)

    def as_sparse(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return a strictly upper triangular T and an R, with (I + T)^-1 R a root of H^-1."""
        pattern, couplings, roots = self.pattern, [], []
        first = pattern.size - pattern.corner
        for stage, own in zip(pattern.stages, self.eliminated, strict=True):
            couplings.append((own.above, stage.own[:, :, None], stage.above[:, None]))
            columns = first + stage.cell_column[:, None]
            couplings.append((own.cells, stage.own[stage.cell_level], columns))
            roots.append((own.root, stage.own[:, :, None], stage.own[:, None]))
        if pattern.corner:
            row, column = np.triu_indices(pattern.corner)
            inverse = linalg.lapack.dtrtri(self.corner, lower=True)[0]
            roots.append((inverse[column, row], first + row, first + column))
        return scattered(couplings, pattern.size), scattered(roots, pattern.size)


def scattered(pieces: Sequence[tuple[Numeric, Array, Array]], size: int) -> sparse.csr_array:
    """Return a square matrix from pieces of values, rows and columns, which broadcast."""
    flat = [[own.ravel() for own in np.broadcast_arrays(*piece)] for piece in pieces]
    values, rows, columns = map(np.concatenate, zip(*flat, strict=True))
    return sparse.csr_array((values, (rows, columns)), (size, size))


def _cholesky(blocks: Array) -> Array:
    """Factorise a stack of matrices, with small and negative eigenvalues raised."""
    if blocks.shape[-1] <= 1:
        return np.sqrt(np.maximum(np.abs(blocks), _LEAST_CURVATURE))
    if not np.isfinite(blocks.sum()):
        return np.full_like(blocks, np.nan)
    try:
        lower = np.linalg.cholesky(blocks)
        if np.einsum("laa->la", lower).min() ** 2 >= _LEAST_CURVATURE:
            return lower
    except np.linalg.LinAlgError:
        pass  # some block is not definite, which is mended next
    values, vectors = np.linalg.eigh(blocks)
    values = np.maximum(np.abs(values), _LEAST_CURVATURE + 1e-14 * np.abs(values[:, -1:]))
    return np.linalg.cholesky((vectors * values[:, None]) @ vectors.mT)


def _each(matrices: Array, vectors: Array) -> Array:
    if vectors.shape[1] == 1:
        return matrices[:, :, 0] * vectors
    return np.einsum("lab,lb->la", matrices, vectors)


def _sums(codes: Array, values: Array, count: int = 0) -> Array:
    """Sum arrays of any shape by their codes."""
    count = count or int(codes.max(initial=-1)) + 1
    columns = values.reshape(len(codes), np.prod(values.shape[1:], dtype=int)).T
    sums = np.array([np.bincount(codes, column, count) for column in columns])
    return sums.T.reshape(count, *values.shape[1:])
