"""Random terms, and the parameters of their covariances.

A term gives each level of a grouping the effects b = L v, where v is standard normal and L is lower
triangular. Solvers work on the entries of L, which have no constraints: a variance of zero or a
correlation of one is an ordinary stationary point there (Bates, Maechler, Bolker & Walker 2015).
Users read standard deviations and correlations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from robustmix._typing import Array, Numeric
from robustmix.data.model_data import ModelData
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.numerics.linalg import factorise
from robustmix.numerics.multifrontal import Pattern


@dataclass(frozen=True)
class RandomTerm:
    """Correlated normal effects for each level of a grouping, in the predictor numbered ``key``.

    They multiply some ``columns`` of a ``design``, or 1 if that is None. A ``grouping`` of None
    stands for the rows' ``groups``. The term's parameters begin at the position ``first``.
    """

    key: int
    grouping: str | None
    design: str | None
    columns: tuple[int, ...]
    first: int = 0

    @property
    def width(self) -> int:
        return len(self.columns)

    @cached_property
    def entries(self) -> list[tuple[int, int]]:
        """Each parameter's row and column in a matrix: the diagonal, and then what is below it."""
        below = [(b, a) for a, b in combinations(range(self.width), 2)]
        return [*((a, a) for a in range(self.width)), *below]

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.entries))

    def codes(self, rows: ModelData) -> Array:
        codes = rows.groups if self.grouping is None else rows.levels[self.grouping]
        assert codes is not None
        return codes

    def matrix(self, rows: ModelData) -> Array:
        return rows.matrix(self.design)[:, list(self.columns)]

    def lower(self, params: Array) -> Array:
        """Return the term's parameters as a lower triangle."""
        matrix = np.zeros((self.width, self.width))
        matrix[tuple(np.transpose(self.entries))] = params[self.span]
        return matrix

    def packed(self, matrix: Array) -> Array:
        """Return the entries of a matrix, or of a stack of them, that are parameters."""
        return matrix[(..., *np.transpose(self.entries))]

    def root(self, reported: Array) -> Array:
        """Return a square root of the covariance that these deviations and correlations give."""
        lower = self.lower(reported)
        values, vectors = np.linalg.eigh(np.tril(lower, -1) + np.eye(self.width))
        if values[0] < -1e-8:
            return np.full_like(lower, np.nan)
        return lower.diagonal()[:, None] * vectors * np.sqrt(values.clip(0, None))


def triangular(root: Array) -> Array:
    """Return the lower triangle with the same product with its transpose, even if singular."""
    lower = np.linalg.qr(root.mT).R.mT
    return lower * np.where(np.einsum("...aa->...a", lower) < 0, -1.0, 1.0)[..., None, :]


@dataclass(frozen=True)
class RandomDesign:
    """The terms' columns in some rows, made orthonormal and multiplied by their ``units``.

    A slot is one column of one term. ``slots`` has the term and the column of each, in the order
    of the ``pattern``. A term's ``transform`` takes its effects to the scale of the data, and its
    ``positions`` are those of its effects among all, as levels by columns.
    """

    terms: Sequence[RandomTerm]
    codes: list[Array]
    columns: list[Array]  # for each term, columns by rows
    transforms: list[Array]
    units: dict[int, float]  # a sizeable change in each predictor that has effects
    slots: list[tuple[int, int]]
    positions: list[Array]
    pattern: Pattern

    @classmethod
    def of(
        cls,
        terms: Sequence[RandomTerm],
        conditional: Likelihood,
        rows: ModelData,
        typical: Numeric = 1.0,
    ) -> RandomDesign:
        """Lay the terms out. Only the ``typical`` rows set the scales."""
        weights = rows.weights * typical
        units = {term.key: 1.0 for term in terms}
        if 0 in units and conditional.family.scale == "identity" and conditional.main.link is None:
            units[0] = float(np.sqrt(np.cov(rows.y, aweights=weights, ddof=0))) or 1.0
        matrices = [term.matrix(rows) for term in terms]
        transforms = [
            factorise(own, weights).inverse() * units[term.key]
            for term, own in zip(terms, matrices, strict=True)
        ]
        columns = [t.T @ own.T for t, own in zip(transforms, matrices, strict=True)]
        codes = [term.codes(rows) for term in terms]
        members: dict[str | None, list[tuple[int, int]]] = {}
        for t, term in enumerate(terms):
            members.setdefault(term.grouping, []).extend((t, j) for j in range(term.width))
        groupings = list(members.values())
        pattern = Pattern.of([codes[own[0][0]] for own in groupings], list(map(len, groupings)))
        positions = {
            t: places[:, [s for s, (owner, _) in enumerate(own) if owner == t]]
            for own, places in zip(groupings, pattern.positions, strict=True)
            for t, _ in own
        }
        slots = [slot for own in groupings for slot in own]
        by_term = [positions[t] for t in range(len(terms))]
        return cls(terms, codes, columns, transforms, units, slots, by_term, pattern)

    @cached_property
    def keys(self) -> list[int]:
        """Each slot's predictor."""
        return [self.terms[t].key for t, _ in self.slots]

    def loadings(self, factors: Sequence[Array]) -> list[Array]:
        """Return what multiplies v in each slot, given each term's L, or its L for each level."""
        loaded = [
            np.dot(own.T, z) if own.ndim == 2 else np.einsum("ai,iab->bi", z, own[codes])
            for own, z, codes in zip(factors, self.columns, self.codes, strict=True)
        ]
        return [loaded[t][j] for t, j in self.slots]

    def working(self, reported: Array) -> Array:
        """Put the entries of each L in place of deviations and correlations."""
        params = reported.copy()
        for term, transform in zip(self.terms, self.transforms, strict=True):
            root = np.linalg.solve(transform, term.root(reported))
            params[term.span] = term.packed(triangular(root))
        return params

    def reported(self, params: Array) -> tuple[Array, Array]:
        """Return all terms' deviations and correlations, and their Jacobian in the entries of L.

        An effect that does not vary is given no correlation with the others.
        """
        start, size = self.terms[0].first, self.terms[-1].span.stop
        values, jacobian = np.zeros(size), np.zeros((size, size))
        for term, transform in zip(self.terms, self.transforms, strict=True):
            root = transform @ term.lower(params)
            deviations = np.linalg.norm(root, axis=1)
            inverse = np.divide(1, deviations, out=np.zeros(term.width), where=deviations > 0)
            directions = root * inverse[:, None]
            correlations = (directions @ directions.T).clip(-1, 1)
            values[term.span] = term.packed(np.tril(correlations, -1) + np.diag(deviations))
            for position, (a, b) in enumerate(term.entries, term.first):
                slopes = transform[:, a] * directions[:, b]
                turn = np.outer(transform[:, a] * inverse, directions[:, b])
                turn -= correlations * (slopes * inverse)[:, None]
                both = np.tril(turn + turn.T, -1) + np.diag(slopes)
                jacobian[term.span, position] = term.packed(both)
        return values[start:], jacobian[start:, start:]
