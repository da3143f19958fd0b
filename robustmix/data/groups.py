"""Sums over groups of rows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from robustmix._typing import Array


@dataclass(frozen=True)
class Grouping:
    """Each row's group, numbered from 0 without gaps, and the weighted sum over each group."""

    of_row: Array
    summing: sparse.csr_array

    @classmethod
    def of(cls, labels: Array, weights: Array, count: int | None = None) -> "Grouping":
        """Group by any labels; or, given their ``count``, by numbers that may have gaps."""
        of_row = np.unique(labels, return_inverse=True)[1] if count is None else labels
        entries = (weights, (of_row, np.arange(len(labels))))
        shape = count or int(of_row.max(initial=-1)) + 1, len(labels)
        return cls(of_row, sparse.csr_array(entries, shape=shape))

    def sums(self, values: Array) -> Array:
        return self.summing @ values

    @property
    def shares(self) -> Array:
        """For each row, one over its group's total weight."""
        return (1 / self.sums(np.ones(len(self.of_row))))[self.of_row]
