"""The rows that a robust fit leaves out whatever their weights, as a rule for any rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, MIXING, ModelData
from robustmix.estimators.equations import Equations
from robustmix.estimators.robust.distances import Distances
from robustmix.estimators.robust.ends import End
from robustmix.estimators.robust.leverage_groups import Group, group_numbers
from robustmix.estimators.robust_function import OUTLIER_WEIGHT, robustness_weights
from robustmix.numerics.design import with_covariates


@dataclass(frozen=True)
class Exclusion:
    """The rule that gives leverage weight 0 to some groups, and to ends of covariates."""

    distances: Distances
    groups: list[Group]
    dropped: list[int]  # the numbers of the groups that are left out
    isolated: list[int]  # those of the groups that a gap separates from the other rows
    centre: Mapping[str, Array]  # the bulk's mean covariates, for each part
    ends: list[End]

    def __bool__(self) -> bool:
        return bool(self.dropped or self.ends)

    def __call__(self, rows: ModelData) -> ModelData:
        """Give rows their leverage weights: 0 if they are left out, and otherwise 1."""
        out = [end.contains(rows) for end in self.ends]
        if self.dropped:
            out.append(np.isin(self._numbers(rows), self.dropped))
        # One weight for all parts: a wrong covariate in either spoils the row's posterior.
        parts = [part for part in (MEAN, MIXING) if part in rows.designs]
        return (
            replace(rows, leverage_weights=dict.fromkeys(parts, 1.0 - np.any(out, axis=0)))
            if out
            else rows
        )

    def bad_leverage(self, equations: Equations, params: Array, weights: Array) -> Array:
        """Mark the rejected rows whose covariates, and not their responses, are the likely cause.

        They are outlying, and either isolated or with a response that would suit an average row.
        """
        bad, rejected = np.zeros(len(weights), bool), np.flatnonzero(weights < OUTLIER_WEIGHT)
        if rejected.size:
            rows = equations.rows[rejected].ungrouped()
            numbers = self._numbers(rows)
            designs = {
                part: with_covariates(rows.designs[part], np.tile(mean, (len(rows), 1)))
                for part, mean in self.centre.items()
            }
            central = robustness_weights(equations.on(replace(rows, designs=designs)), params)
            explained = (central >= OUTLIER_WEIGHT) | np.isin(numbers, self.isolated)
            bad[rejected] = (numbers >= 0) & explained
        return bad

    def _numbers(self, rows: ModelData) -> Array:
        return rows.ungrouped().stack(partial(group_numbers, self.distances, self.groups))
