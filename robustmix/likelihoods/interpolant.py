"""A function of one covariate, given by its heights on a grid."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from robustmix._typing import Array


@dataclass(frozen=True)
class Interpolant:
    """Linear between the grid's points, and constant beyond its ends."""

    grid: Array
    kernel: str

    def value(self, heights: Array, covariate: Array) -> Array:
        return np.interp(covariate[:, 0], self.grid, heights)

    def basis(self, w: Array) -> sparse.csr_array:
        position = np.interp(w, self.grid, np.arange(len(self.grid)))
        left = np.minimum(position.astype(int), len(self.grid) - 2)
        shares = np.column_stack([left + 1 - position, position - left]).ravel()
        entries = shares, (left[:, None] + [0, 1]).ravel(), np.arange(0, 2 * len(w) + 1, 2)
        return sparse.csr_array(entries, shape=(len(w), len(self.grid)))

    def jacobian(self, heights: Array, covariate: Array) -> Array:
        return self.basis(covariate[:, 0]).toarray()


def grid_for(w: Array) -> Array:
    """Space points evenly in the mean of rank and position: none of the range or rows lacks any."""
    distinct = np.unique(w)
    size = 60 if len(distinct) <= 2000 else 120
    if len(distinct) <= size:
        return distinct
    progress = np.linspace(0, 1, len(distinct)) + (distinct - distinct[0]) / np.ptp(distinct)
    return np.interp(np.linspace(0, 2, size), progress, distinct)
