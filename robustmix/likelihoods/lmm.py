"""A linear mixed model's density, from each subject's small cross-products (Woodbury).

A subject's responses have the scale matrix V = s R + U Psi U', where R is I unless the errors are
AR(1). Arrays have an axis of subjects, and parameters may have axes before it, so that many models
can be evaluated at once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from robustmix._typing import Array, Numeric
from robustmix.data.groups import Grouping
from robustmix.data.model_data import MEAN, MIXING, RANDOM, ModelData
from robustmix.likelihoods.correlation import Autoregressive


@dataclass(frozen=True)
class Successive:
    """Each pair of successive rows: their columns Z, their gap, and what sums them by subject.

    With phi = rho^gap, the inverse of an AR(1) correlation matrix R is tridiagonal, and Z'R^-1 Z is
    Z'Z plus the sum of [phi^2 (aa' + bb') - phi (ab' + ba')] / (1 - phi^2) over the pairs a, b.
    """

    earlier: Array
    later: Array
    gaps: Array
    summing: Any

    def additions(self, rho: float, *, slopes: bool = False) -> tuple[Array, Array]:
        """Return what rho adds to each Z'Z, and log |R|; or else their ``slopes`` in rho."""
        phi = rho**self.gaps
        rest = 1 - phi**2
        own, cross, log_det = phi**2 / rest, phi / rest, np.log(rest)
        if slopes:
            inner = self.gaps * rho ** (self.gaps - 1) / rest
            own, cross = 2 * cross * inner, (1 + phi**2) / rest * inner
            log_det = -2 * phi * inner
        a, b = self.earlier, self.later
        left, right = (own[:, None] * x - cross[:, None] * z for x, z in ((a, b), (b, a)))
        gram = [self.summing @ (left * a[:, [j]] + right * b[:, [j]]) for j in range(a.shape[1])]
        return np.stack(gram, axis=1), self.summing @ log_det


@dataclass(frozen=True)
class Subjects:
    """``gram`` holds the cross-products of X, U and y - X centre; centring keeps them accurate."""

    gram: Array
    sizes: Array
    mixing: Array
    centre: Array
    successive: Successive | None = None
    log_det: Numeric = 0.0  # of R

    @classmethod
    def of(cls, rows: ModelData, grouping: Grouping, centre: Array, *, ar1: bool) -> Subjects:
        residuals = rows.y - rows.offsets.get(MEAN, 0.0) - rows.matrix(MEAN) @ centre
        columns = np.column_stack([rows.matrix(MEAN), rows.matrix(RANDOM), residuals])
        gram = np.stack([grouping.sums(columns * own[:, None]) for own in columns.T], axis=1)
        sizes = grouping.sums(np.ones(len(rows)))
        subjects = cls(gram, sizes, grouping.sums(rows.matrix(MIXING)) / sizes[:, None], centre)
        if not ar1:
            return subjects
        series = Autoregressive(rows, 1.0)
        summing = grouping.summing.tocsc()[:, series.later].tocsr()
        pairs = Successive(columns[series.earlier], columns[series.later], series.gaps, summing)
        return replace(subjects, successive=pairs)

    def __getitem__(self, chosen: Array) -> Subjects:
        pairs = self.successive
        if pairs is not None:
            summing = pairs.summing[chosen]
            used = np.unique(summing.indices)
            own = pairs.earlier[used], pairs.later[used], pairs.gaps[used]
            pairs = Successive(*own, summing[:, used])
        gram, sizes, mixing = self.gram[chosen], self.sizes[chosen], self.mixing[chosen]
        return Subjects(gram, sizes, mixing, self.centre, pairs)

    def whitened(self, rho: float) -> Subjects:
        """Return the cross-products in the metric of errors with this serial correlation."""
        if self.successive is None:
            return self
        gram, log_det = self.successive.additions(rho)
        return replace(self, gram=self.gram + gram, log_det=log_det)

    @property
    def x(self) -> slice:
        return slice(0, len(self.centre))

    @property
    def u(self) -> slice:
        return slice(len(self.centre), self.gram.shape[1] - 1)

    def solve(self, beta: Array, psi: Array, s: Numeric) -> Solved:
        x, u, move = self.x, self.u, beta - self.centre
        crossed = self.gram[:, :, -1] - np.tensordot(move, self.gram[:, :, x], (-1, -1))
        crossed[..., -1] -= (crossed[..., x] @ move[..., None])[..., 0]
        psi, s, q = psi[..., None, :, :], np.asarray(s)[..., None], psi.shape[-1]
        inverse, log_det = _inverted(self.gram[:, u, u] @ psi + s[..., None, None] * np.eye(q))
        shrink = psi @ inverse
        effects = (shrink * crossed[..., None, u]).sum(axis=-1)
        distance = (crossed[..., -1] - (effects * crossed[..., u]).sum(axis=-1)) / s
        log_det = log_det + (self.sizes - q) * np.log(s) + self.log_det
        return Solved(self, crossed, shrink, effects, np.maximum(distance, 0.0), log_det)


@dataclass(frozen=True)
class Solved:
    """The subjects under one model, whose residuals are r."""

    subjects: Subjects
    crossed: Array  # [X U r]'r
    shrink: Array  # K, in V^-1 = (I - U K U') / s
    effects: Array  # the predicted random effects
    distance: Array  # r'V^-1 r
    log_det: Array  # of V

    def log_density(self, df: float) -> Array:
        n = self.subjects.sizes
        if np.isinf(df):
            return -0.5 * (n * np.log(2 * np.pi) + self.log_det + self.distance)
        constant = special.gammaln((df + n) / 2) - special.gammaln(df / 2)
        tail = (df + n) * np.log1p(self.distance / df)
        return constant - 0.5 * (n * np.log(df * np.pi) + self.log_det + tail)

    def weights(self, df: float) -> Array:
        """Return each subject's expected precision, which is 1 under the normal."""
        if np.isinf(df):
            return np.ones_like(self.distance)
        return (df + self.subjects.sizes) / (df + self.distance)

    def derivatives(self, sigma: float, df: float, shares: Array) -> tuple[Array, Array]:
        """Return each subject's gradient, and the Hessians' sum under ``shares``.

        The parameters are beta, Psi's upper triangle, sigma and, if it is finite, df.
        """
        distance, log_det = self._pieces(sigma**2)
        weights = self.weights(df)
        gradient = -0.5 * (log_det[0] + weights[:, None] * distance[0])
        hessian = -0.5 * (
            np.tensordot(shares, log_det[1], 1) + np.tensordot(shares * weights, distance[1], 1)
        )
        if np.isfinite(df):
            n, spread = self.subjects.sizes, df + self.distance
            hessian += (distance[0].T * (shares * weights / spread / 2)) @ distance[0]
            excess = (self.distance - n) / spread
            ends = (df + n) / 2, df / 2
            slope = special.digamma(ends[0]) - special.digamma(ends[1]) + excess
            curvature = (special.zeta(2, ends[0]) - special.zeta(2, ends[1])) / 2
            curvature += self.distance / (df * spread) - excess / spread
            cross = (-0.5 * shares * excess / spread) @ distance[0]
            gradient = np.column_stack([gradient, (slope - np.log1p(self.distance / df)) / 2])
            hessian = np.block([[hessian, cross[:, None]], [cross, shares @ curvature / 2]])
        last = distance[0].shape[1] - 1  # from the variance to sigma
        factors = np.where(np.arange(len(hessian)) == last, 2 * sigma, 1.0)
        hessian *= np.outer(factors, factors)
        hessian[last, last] += 2 * shares @ gradient[:, last]
        return gradient * factors, hessian

    def rho_score(self, beta: Array, sigma: float, rho: float, df: float) -> Array:
        """Return each subject's score for the serial correlation."""
        subjects, count = self.subjects, len(self.distance)
        assert subjects.successive is not None
        gram, log_det = subjects.successive.additions(rho, slopes=True)
        moves = np.tile(subjects.centre - beta, (count, 1))
        errors = np.column_stack([moves, -self.effects, np.ones(count)])  # as a mix of the columns
        distance = np.einsum("gi,gij,gj->g", errors, gram, errors) / sigma**2
        log_det = log_det + np.einsum("gij,gji->g", self.shrink, gram[:, subjects.u, subjects.u])
        return -0.5 * (log_det + self.weights(df) * distance)

    def _pieces(self, s: float) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Return the gradients and Hessians of r'V^-1 r and of log |V|, in beta, Psi and s."""
        x, u, n = self.subjects.x, self.subjects.u, self.subjects.sizes
        plain = self.subjects.gram.copy()
        plain[:, -1], plain[:, :, -1] = self.crossed, self.crossed
        # With Z = [X U r], V^-1 Z = Z step. So Z'V^-1 Z is `once`, and Z'V^-2 Z is `twice`.
        step = np.tile(np.eye(plain.shape[1]) / s, (len(n), 1, 1))
        step[:, u] -= self.shrink @ plain[:, u] / s
        once = plain @ step
        twice = once.transpose(0, 2, 1) @ step
        thrice = np.einsum("gi,gi->g", twice[:, -1], step[:, :, -1])
        units = symmetric_units(self.effects.shape[1])
        moved = np.tensordot(once[:, u, -1], units, (1, 2))
        v, size = slice(x.stop, x.stop + len(units)), x.stop + len(units) + 1

        in_psi = -np.einsum("gaq,gq->ga", moved, once[:, u, -1])
        slopes = np.column_stack([-2 * once[:, x, -1], in_psi, -twice[:, -1, -1]])
        half = np.empty((len(n), size, size))  # of the Hessians of r'V^-1 r
        half[:, x, x], half[:, x, -1], half[:, -1, -1] = once[:, x, x], twice[:, x, -1], thrice
        half[:, v, x], half[:, v, v] = moved @ once[:, u, x], moved @ once[:, u, u] @ moved.mT
        half[:, v, -1] = np.einsum("gaq,gq->ga", moved, twice[:, u, -1])
        half[:, x, v], half[:, -1, :-1] = half[:, v, x].mT, half[:, :-1, -1]

        hat, turned = self.shrink @ plain[:, u, u], np.tensordot(once[:, u, u], units, (2, 1))
        trace, square = np.einsum("gii->g", hat), np.einsum("gij,gji->g", hat, hat)
        gradient, hessian = np.zeros_like(slopes), np.zeros_like(half)  # of log |V|
        gradient[:, v], gradient[:, -1] = np.einsum("giai->ga", turned), (n - trace) / s
        hessian[:, v, v] = -np.einsum("giaj,gjbi->gab", turned, turned)
        cross = -np.tensordot(twice[:, u, u], units, ((1, 2), (1, 2)))
        hessian[:, v, -1] = hessian[:, -1, v] = cross
        hessian[:, -1, -1] = -(n - 2 * trace + square) / s**2
        return (slopes, 2 * half), (gradient, hessian)


def symmetric_units(q: int) -> Array:
    """Return a symmetric matrix's derivative in each entry of its upper triangle."""
    rows, columns = np.triu_indices(q)
    units = np.zeros((len(rows), q, q))
    units[np.arange(len(rows)), rows, columns] = units[np.arange(len(rows)), columns, rows] = 1.0
    return units


def _inverted(matrices: Array) -> tuple[Array, Array]:
    """Return inverses and log determinants. LAPACK is slow on thousands of tiny matrices."""
    q = matrices.shape[-1]
    if q == 1:
        return 1 / matrices, np.log(matrices[..., 0, 0])
    if q > 2:
        usable = np.isfinite(matrices).all(axis=(-1, -2), keepdims=True)
        matrices = np.where(usable, matrices, np.eye(q))
        sign, log_det = np.linalg.slogdet(matrices)
        usable &= (sign > 0)[..., None, None]
        inverse = np.linalg.inv(np.where(usable, matrices, np.eye(q)))
        return inverse, np.where(usable[..., 0, 0], log_det, np.nan)
    det = matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    adjugate = matrices[..., ::-1, ::-1].mT * np.array([[1.0, -1.0], [-1.0, 1.0]])
    return adjugate / det[..., None, None], np.log(det)
