"""The numbers that a model is fitted to."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from robustmix._typing import Array, Numeric
from robustmix.data.clusters import Clusters
from robustmix.numerics.blocks import (
    BLOCK_ROWS,
    LONG_BLOCK,
    add_up,
    block_size,
    stack_blocks,
    sum_blocks,
)
from robustmix.numerics.design import Design, TermDesign, numeric_columns, stacked, take_rows
from robustmix.numerics.partitions import Partitions

MEAN, MIXING = "main", "mixing"  # the parts before and after the bar
DISPERSION, POWER, CORRELATION = "dispersion", "power", "correlation"
ONES = "ones"  # the design of a point mass at one
RANDOM = "random"  # the design of random effects; those of a formula's terms are numbered
SHARED = "shared"  # the design whose coefficients all components have in common
_GROUPED_BLOCK = 4096  # rows of whole groups, whose quadrature nodes then fit in the cache


@dataclass(frozen=True)
class ModelData:
    """Responses and everything else that comes one to a row.

    Designs, offsets and ``leverage_weights`` (the leverage weights of a robust fit) are keyed by
    part. ``covariates`` are the numeric columns in which a row can be outlying.

    ``weights`` count repeated rows; or, if the rows are a survey, they are its sampling weights,
    scaled to a mean of one. Rows that share any of their ``levels`` are in one of the ``groups``.
    With ``var_weights``, a count's ``y`` is the total of that many.

    If the data are on a cluster, these rows are a sample that is weighted to stand for the
    ``whole``. Then `sum`, `collect` and `map` reach the whole, and all else sees the sample.
    """

    y: Array
    designs: Mapping[str, Design]
    weights: Array
    offsets: Mapping[str, Array] = field(default_factory=dict)
    trials: Array | None = None
    covariates: tuple[Array, ...] = ()
    groups: Array | None = None  # numbers; the rows of a group are in one component
    leverage_weights: Mapping[str, Array] = field(default_factory=dict)
    clusters: Clusters | None = None
    extras: Mapping[str, Array] = field(default_factory=dict)  # a method's per-row options
    time: Array | None = None  # the order within a group
    whole: Partitions | None = None
    var_weights: Array | None = None
    is_survey: bool = False
    levels: Mapping[str, Array] = field(default_factory=dict)  # by random effects' grouping

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, index: slice | Array) -> ModelData:
        return ModelData(
            self.y[index],
            {part: take_rows(design, index) for part, design in self.designs.items()},
            self.weights[index],
            {part: offset[index] for part, offset in self.offsets.items()},
            None if self.trials is None else self.trials[index],
            tuple(covariate[index] for covariate in self.covariates),
            None if self.groups is None else self.groups[index],
            {
                part: leverage_weights[index]
                for part, leverage_weights in self.leverage_weights.items()
            },
            None if self.clusters is None else self.clusters[index],
            {name: values[index] for name, values in self.extras.items()},
            None if self.time is None else self.time[index],
            None,
            None if self.var_weights is None else self.var_weights[index],
            self.is_survey,
            {name: codes[index] for name, codes in self.levels.items()},
        )

    @property
    def block_size(self) -> int:
        """A row's density depends on its whole group, so grouped rows are one block."""
        if self.groups is not None or len(self.y) <= BLOCK_ROWS:
            return max(len(self.y), 1)
        designs = self.designs.values()
        size = block_size(len(self), sum(numeric_columns(x)[0].shape[1] for x in designs))
        coded = [x for x in designs if isinstance(x, TermDesign)]
        if not coded:
            return size
        # A block fills tables of levels by columns, and must have the rows to repay that.
        width = sum(x.shape[1] for x in designs)
        others = width - sum(x.largest.levels for x in coded)
        return max(size, LONG_BLOCK, width * max(others, 16) // 4)

    def collect(self, function: Callable[[ModelData], Any]) -> list[Any]:
        """Return a function's value for each partition; rows in memory are one partition."""
        return [function(self)] if self.whole is None else self.whole.collect(function)

    def sum(
        self, function: Callable[[ModelData], tuple[Any, ...]], size: int | None = None
    ) -> tuple[Any, ...]:
        """Add up the small sums that each block of rows gives."""

        def of_partition(rows: ModelData) -> tuple[Any, ...]:
            if rows.groups is not None:
                return add_up(function(rows[block]) for block in rows._whole_groups())
            if len(rows) <= (length := size or rows.block_size):
                return function(rows)
            return sum_blocks(lambda block: function(rows[block]), rows, length)

        return add_up(self.collect(of_partition))

    def stack(self, function: Callable[[ModelData], Array], size: int | None = None) -> Array:
        """Join the per-row results that each block of these rows gives."""
        if self.groups is not None and len(self) > _GROUPED_BLOCK:
            blocks = self._whole_groups()
            values = np.concatenate([function(self[block]) for block in blocks])
            return values[np.argsort(np.concatenate(blocks))]
        size = size or self.block_size
        if self.whole is None and len(self) <= size:
            return function(self)
        return stack_blocks(lambda block: function(self[block]), self, size)

    def _whole_groups(self) -> list[Any]:
        assert self.groups is not None
        if len(self) <= _GROUPED_BLOCK:
            return [slice(None)]
        order = np.argsort(self.groups, kind="stable")
        ordered = self.groups[order]
        starts = np.unique(np.searchsorted(ordered, ordered[::_GROUPED_BLOCK]))
        return np.split(order, starts[1:])

    def map(self, function: Callable[[ModelData], ModelData]) -> ModelData:
        changed = function(self)
        return changed if self.whole is None else replace(changed, whole=self.whole.map(function))

    @property
    def nbytes(self) -> int:
        arrays = (self.y, self.weights, *self.designs.values(), *self.offsets.values())
        return sum(array.nbytes for array in (*arrays, *self.covariates))

    def design(self, part: str | None) -> Design:
        """Return a part's design; a parameter that belongs to no part has a column of ones."""
        return np.ones((len(self), 1)) if part is None else self.designs[part]

    def matrix(self, part: str | None) -> Array:
        """Return a part's design with all its columns written out."""
        return np.asarray(self.design(part))

    def with_matrices(self) -> ModelData:
        """Write out every design, for the methods that do not work row by row."""
        return replace(self, designs={part: self.matrix(part) for part in self.designs})

    def leverage_weights_of(self, part: str) -> Array | None:
        """Return a part's leverage weights. Only the mixing part has others than the mean."""
        return self.leverage_weights.get(MIXING if part == MIXING else MEAN)

    @property
    def weights_of_squares(self) -> Array:
        """What a row's squared term is multiplied by, in the variance of a weighted sum."""
        return self.weights**2 if self.is_survey else self.weights

    def variance_terms(self, weighted: Array) -> Array:
        """Return what each row adds to the variance of a sum, given its ``weighted`` term."""
        return weighted**2 if self.is_survey else weighted**2 / self.weights.clip(1e-300)

    def fitting_weights(self, part: str) -> Array:
        return (
            self.weights * self.leverage_weights[part]
            if part in self.leverage_weights
            else self.weights
        )

    @staticmethod
    def join(several: list[ModelData]) -> ModelData:
        """Stack rows that have the same fields, and no groups."""

        def joined(values: list[Any]) -> Any:
            if isinstance(values[0], Mapping):
                return {key: joined([value[key] for value in values]) for key in values[0]}
            if isinstance(values[0], tuple):
                return tuple(map(np.concatenate, zip(*values, strict=True)))
            return values[0] if isinstance(values[0], bool | None) else stacked(values)

        return ModelData(
            *(joined([getattr(rows, f.name) for rows in several]) for f in fields(ModelData))
        )

    def followed_by(self, new: ModelData) -> ModelData:
        """Append rows, which get the median of any per-row options."""
        if self.groups is not None:
            raise ValueError(
                "With groups, a new row has no influence of its own, to compute or to plot: a "
                "whole group does. Add up influence() by group, or refit with the new group."
            )

        def joined(ours: Array | None, theirs: Array | None, default: Numeric = 0.0) -> Any:
            return (
                None
                if ours is None
                else np.concatenate(
                    [ours, default + np.zeros(len(new)) if theirs is None else theirs]
                )
            )

        offsets = {
            part: self.offsets.get(part, np.zeros(len(self)))
            for part in {*self.offsets, *new.offsets}
        }
        return ModelData(
            joined(self.y, new.y),
            {part: stacked([design, new.designs[part]]) for part, design in self.designs.items()},
            joined(self.weights, new.weights),
            {part: joined(offset, new.offsets.get(part)) for part, offset in offsets.items()},
            joined(self.trials, new.trials),
            tuple(map(joined, self.covariates, new.covariates)),
            extras={
                name: joined(values, None, np.median(values))
                for name, values in self.extras.items()
            },
            var_weights=joined(self.var_weights, new.var_weights, 1.0),
            is_survey=self.is_survey,
        )

    def ungrouped(self) -> ModelData:
        return self if self.groups is None else replace(self, groups=None)

    def reweighted(self, factor: Array) -> ModelData:
        return replace(self, weights=self.weights * factor)
