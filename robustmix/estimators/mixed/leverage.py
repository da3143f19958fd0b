"""Rows with outlying covariates in a robust fit with random effects."""

from dataclasses import replace

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.estimate import Control
from robustmix.estimators.mixed.reweighting import Reweighting, Weighted
from robustmix.estimators.mixed.weights import expected_covariance, predictor_variances
from robustmix.estimators.robust.pilot import Pilot
from robustmix.estimators.smooth.held import Held
from robustmix.likelihoods.likelihood import Likelihood

_BEYOND_CHANCE = 1.5  # standard deviations; those beyond it still get the pilot's own test


def screen(
    likelihood: Likelihood,
    rows: ModelData,
    numbers: Array,
    sweeps: Reweighting,
    fit: Weighted,
    control: Control,
    tuning: float,
) -> Pilot:
    """Tell good leverage points from bad as a plain robust fit does, given the effects.

    The ``fit`` is without the suspects. A cluster of them may add what it shows of its own levels'
    effects, unless it pulls them all one way: random slopes would otherwise absorb bad points.
    """
    effects = fit.effects_in_rows()
    if (numbers >= 0).any() and 0 in effects:
        everyone = replace(sweeps, used=np.ones(len(rows), dtype=bool)).settle(fit, 5)
        pulls, mode = everyone.effects_in_rows()[0] - effects[0], fit.state.mode
        deviations = np.sqrt(np.clip(predictor_variances(mode, expected_covariance(mode)), 0, None))
        for own in (numbers == number for number in np.unique(numbers[numbers >= 0])):
            chance = max(
                np.linalg.norm(np.bincount(codes[own], np.asarray(deviations)[own]))
                for codes in sweeps.problem.design.codes
            )
            if abs(pulls[own].sum()) < _BEYOND_CHANCE * chance:
                effects[0] = effects[0] + pulls * own
    params = sweeps.problem.reported(fit.state.params)[: likelihood.size]
    held = Held.of(likelihood, given_effects(likelihood, rows, effects), params)
    return held.pilot(control, tuning, screens=True)


def given_effects(likelihood: Likelihood, rows: ModelData, effects: dict[int, Array]) -> ModelData:
    """Add what the ``effects`` give each predictor to the rows' offsets."""
    offsets = dict(rows.offsets)
    for key, change in effects.items():
        part = likelihood.predictors[key].part
        offsets[part] = offsets.get(part, 0.0) + change
    return replace(rows, offsets=offsets, clusters=None)
