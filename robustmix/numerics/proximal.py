"""The minimum of a quadratic plus weighted norms of groups of coordinates."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from robustmix._typing import Array

_MOST_ROUNDS = 60


def group_norms(values: Array, groups: Array, count: int = 0) -> Array:
    return np.sqrt(np.bincount(groups, values * values, count))


def violations(x: Array, gradient: Array, groups: Array, weights: Array) -> Array:
    """Return each group's distance from the optimality condition of f(x) + sum_g w_g |x_g|."""
    norms = group_norms(x, groups, len(weights))
    pulled = gradient + (weights / np.where(norms > 0, norms, np.inf))[groups] * x
    return np.maximum(group_norms(pulled, groups, len(weights)) - weights * (norms == 0), 0.0)


@dataclass(frozen=True)
class GroupLasso:
    """The function x'H x / 2 - c'x + sum_g w_g |x_g|, with H positive definite."""

    hessian: Array
    linear: Array
    groups: Array  # each coordinate's number
    weights: Array

    def minimum(self, x: Array, tolerances: Array) -> Array:
        """Go from ``x`` until each group's violation is within its tolerance.

        Gradient steps find which groups are zero, and are enough if H is well conditioned. A Newton
        step on the others does not mind correlation, but costs about as much as size / 25 of them.
        """
        sizes = np.bincount(self.groups, minlength=len(self.weights)).clip(1)
        metric = np.bincount(self.groups, self.hessian.diagonal(), len(sizes)) / sizes + 1e-300
        for _ in range(_MOST_ROUNDS):
            x, metric, is_done = self._descend(x, metric, 3 + len(x) // 25, tolerances)
            if is_done or self._is_done(x := self._newton_step(x), self.hessian @ x, tolerances):
                break
        return x

    def _is_done(self, x: Array, product: Array, tolerances: Array) -> bool:
        gaps = violations(x, product - self.linear, self.groups, self.weights)
        return bool((gaps <= tolerances).all())

    def _descend(
        self, x: Array, metric: Array, steps: int, tolerances: Array
    ) -> tuple[Array, Array, bool]:
        """Take accelerated proximal gradient steps (Beck & Teboulle 2009)."""
        groups, product = self.groups, self.hessian @ x
        ahead, ahead_product, run = x, product, 0
        while steps:
            moved = ahead - (ahead_product - self.linear) / metric[groups]
            norms = group_norms(moved, groups, len(metric)) + 1e-300
            new = moved * np.maximum(1 - self.weights / metric / norms, 0.0)[groups]
            new_product, step = self.hessian @ new, new - ahead
            bound = step @ (metric[groups] * step)
            if (
                step @ (new_product - ahead_product)
                > 1.001 * bound
                > 1e-28 * abs(new @ new_product)
            ):
                metric = 1.5 * metric
                continue
            if self._is_done(new, new_product, tolerances):
                return new, metric, True
            run = run + 1 if step @ (new - x) >= 0 else 1  # momentum that leads uphill is dropped
            momentum = (run - 1) / (run + 2)
            ahead = new + momentum * (new - x)
            ahead_product = new_product + momentum * (new_product - product)
            x, product, steps = new, new_product, steps - 1
        return x, metric, False

    def _newton_step(self, x: Array) -> Array:
        """Move the groups that are not zero. Any that would pass through zero stops there."""
        count = len(self.weights)
        norms = group_norms(x, self.groups, count)
        own = np.flatnonzero(((norms > 0) | (self.weights == 0))[self.groups])
        if not own.size:
            return x
        groups, start, hessian = self.groups[own], x[own], self.hessian[np.ix_(own, own)]
        lengths = np.where(norms > 0, norms, 1.0)[groups]
        units, bends = start / lengths, self.weights[groups] / lengths
        gradient = hessian @ start - self.linear[own]
        matrix = hessian.copy()
        shared = np.flatnonzero(np.bincount(groups, minlength=count)[groups] > 1)
        across = np.eye(len(shared)) - np.outer(units[shared], units[shared])
        same = groups[shared] == groups[shared, None]
        matrix[np.ix_(shared, shared)] += across * same * bends[shared]
        matrix[np.diag_indices(len(own))] *= 1 + 1e-12
        _, step, failed = lapack.dposv(matrix, -gradient - self.weights[groups] * units)
        if failed:
            return x
        inward = -np.bincount(groups, step * units, count) * (self.weights > 0)
        crossings = np.where(inward > 0, norms / np.where(inward > 0, inward, 1.0), np.inf)
        first = min(crossings.min(), 1.0)
        for share in dict.fromkeys([1.0, max(0.3, first), *(first / 2.0 ** np.arange(6))]):
            there = np.where(crossings[groups] <= share, 0.0, start + share * step)
            move = there - start
            gain = -move @ (gradient + hessian @ move / 2)
            if gain > self.weights @ (group_norms(there, groups, count) - norms):
                x = x.copy()
                x[own] = there
                break
        return x
