"""A model with its curves held fixed, in which the checks of a plain robust fit can run.

A curve follows the rows at an outlying value of its covariate without moving elsewhere, and its
basis is no set of covariates. So only the ordinary terms can make a row a leverage point.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control
from robustmix.estimators.problem import Problem
from robustmix.estimators.robust.pilot import Pilot, run_pilot
from robustmix.estimators.robust_function import RobustFunction
from robustmix.likelihoods.builders import with_widths
from robustmix.likelihoods.likelihood import Likelihood


@dataclass(frozen=True)
class Held:
    """The ordinary terms' model, with the curves in its rows' offsets."""

    likelihood: Likelihood
    rows: ModelData
    params: Array  # as reported
    columns: Mapping[str, Array]  # where those of each changed design stand in the whole one

    @classmethod
    def of(cls, likelihood: Likelihood, rows: ModelData, params: Array) -> Held:
        if not likelihood.smooths:
            return cls(likelihood, rows, params, {})
        designs, offsets, columns, kept = dict(rows.designs), dict(rows.offsets), {}, []
        for predictor in likelihood.predictors:
            part, span = predictor.part, predictor.blocks[0].span
            own = params[span]
            if predictor.smooths:
                curves = np.concatenate([smooth.positions for smooth in predictor.smooths])
                is_curve, design = np.isin(np.r_[span], curves), rows.matrix(part)
                offsets[part] = offsets.get(part, 0.0) + design @ (own * is_curve)
                columns[part], designs[part] = np.flatnonzero(~is_curve), design[:, ~is_curve]
                own = own[~is_curve]
                if not own.size:
                    designs[part], own = np.ones((len(rows), 1)), np.zeros(1)
            kept.append(own)
        narrow = with_widths(likelihood, {part: x.shape[1] for part, x in designs.items()})
        rows = replace(rows, designs=designs, offsets=offsets)
        return cls(narrow, rows, np.concatenate(kept), columns)

    def into(self, whole: Likelihood, params: Array, own: Array) -> Array:
        """Put new values of this model's parameters among those of the ``whole`` one."""
        params = params.copy()
        for theirs, ours in zip(whole.predictors, self.likelihood.predictors, strict=True):
            places = np.r_[theirs.blocks[0].span][self.columns.get(ours.part, slice(None))]
            params[places] = own[ours.blocks[0].span][: len(places)]
        return params

    def pilot(
        self, control: Control, tuning: float | None, *, screens: bool, size: float | None = None
    ) -> Pilot:
        """Do `run_pilot` from these parameters. Its choices number the whole designs' columns."""
        likelihood, rows, start = self.likelihood, self.rows, replace(control, start=self.params)
        problem = Problem.of(likelihood, rows)
        pilot = run_pilot(
            problem,
            likelihood,
            rows,
            start,
            n_starts=None,
            tuning=tuning,
            screens=screens,
            size=size,
        )
        ends = tuple(
            (part, int(self.columns[part][column]) if part in self.columns else column, side, edge)
            for part, column, side, edge in pilot.choices.ends
        )
        return replace(pilot, choices=replace(pilot.choices, ends=ends))

    def bad_leverage(self, pilot: Pilot, function: RobustFunction, weights: Array) -> Array:
        equations = Equations(self.likelihood, self.rows, function)
        return pilot.exclusion.bad_leverage(equations, self.params, weights)


def ordinary_rows(likelihood: Likelihood, rows: ModelData) -> ModelData:
    """Return the rows with only the ordinary terms' columns."""
    return Held.of(likelihood, rows, np.zeros(likelihood.size)).rows
