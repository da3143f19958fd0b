"""Rows with outlying covariates in a robust fit with random effects."""

from dataclasses import replace

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.estimate import Control
from robustmix.estimators.mixed.reweighting import Reweighting, Weighted
from robustmix.estimators.mixed.weights import expected_covariance, predictor_variances
from robustmix.estimators.problem import Problem
from robustmix.estimators.robust.leverage_groups import OutlyingRows, group_numbers
from robustmix.estimators.robust.pilot import Pilot, run_pilot
from robustmix.likelihoods.likelihood import Likelihood

_SCREENED_ROWS = 8192
_BEYOND_CHANCE = 1.5  # standard deviations; those beyond it still get the pilot's own test


def suspects(rows: ModelData) -> Array:
    """Number the clusters of outlying covariates that could move the fit. Other rows have -1."""
    sample = rows
    if len(rows) > 2 * _SCREENED_ROWS:
        sample = rows[np.random.default_rng(0).choice(len(rows), _SCREENED_ROWS, replace=False)]
    outlying = OutlyingRows.of(sample, list(rows.designs))
    numbers = group_numbers(outlying.distances, outlying.groups, rows)
    unseen = [len(outlying.groups)] * (sample is not rows)
    return np.where(np.isin(numbers, outlying.influential() + unseen), numbers, -1)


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
    rows = given_effects(likelihood, rows, effects)
    start = replace(control, start=sweeps.problem.reported(fit.state.params)[: likelihood.size])
    whole = Problem.of(likelihood, rows)
    return run_pilot(whole, likelihood, rows, start, n_starts=None, tuning=tuning, screens=True)


def given_effects(likelihood: Likelihood, rows: ModelData, effects: dict[int, Array]) -> ModelData:
    """Add what the ``effects`` give each predictor to the rows' offsets."""
    offsets = dict(rows.offsets)
    for key, change in effects.items():
        part = likelihood.predictors[key].part
        offsets[part] = offsets.get(part, 0.0) + change
    return replace(rows, offsets=offsets, clusters=None)
