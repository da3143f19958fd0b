"""Which rows a robust path leaves out, in view of all the columns and then of the selected ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.leverage import distance_weights
from robustmix.estimators.regularized.path import Path
from robustmix.estimators.regularized.standardised import Standardised, narrowed
from robustmix.estimators.res import fit_robust
from robustmix.estimators.robust_function import OUTLIER_WEIGHT, robustness_weights
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.numerics.linalg import weighted_quantile
from robustmix.numerics.proximal import group_norms

_MOST_SCREENED = 0.2  # of the rows: any more are the long tails of many columns, and not errors
_LEAST_CLUSTER = 0.03  # of the rows; fewer cannot hide from `distance_weights`
_NEAR, _GAP = 4.5, 2.0  # median absolute deviations: about 3 and 1.3 standard deviations
_MOST_CHECKED = 100  # parameters
_MOST_RERUNS = 2


@dataclass(frozen=True)
class Screened:
    """A path, and the ``weights`` with which the rows entered it."""

    model: Standardised
    path: Path
    weights: Array
    near_outliers: bool = False  # some were left out by a strict fit

    def row_weights(self, number: int) -> Array:
        """Return those weights times the robustness weights at one step."""
        problem, step = self.model.problem, self.path.steps[number]
        equations = Equations(problem.likelihood, problem.rows, step.function)
        return np.nan_to_num(self.weights * robustness_weights(equations, step.params)).clip(0, 1)


def screened_path(
    likelihood: Likelihood, rows: ModelData, fit: Callable[[Array], Screened], control: Control
) -> Screened:
    """``fit`` a path, and again if `fit_robust` on its terms rejects other rows.

    Only that fit sees through masking, and tells good leverage points from bad.
    """
    far = distance_weights(rows.covariates, rows.weights)
    far = far if _loses_few(far, rows) else np.ones(len(rows))
    clustered = far * ~_in_far_clusters(rows)
    found = fit(clustered if _loses_few(clustered, rows) else far)
    for _ in range(_MOST_RERUNS):
        if (check := _robust_refit(likelihood, rows, found, control)) is None:
            break
        assert check.weights is not None and check.choices is not None
        weights = far * (check.weights > OUTLIER_WEIGHT / 10)
        kept = found.row_weights(found.path.chosen)
        if likelihood.family.dispersion:  # one that falls late lets many terms in at once
            kept = np.maximum(kept, found.row_weights(0))
        is_masked = (weights == 0) & (kept > 2 * OUTLIER_WEIGHT)
        is_cleared = (found.weights == 0) & (weights * check.weights > 2 * OUTLIER_WEIGHT)
        if rows.weights @ (is_masked | is_cleared) < 0.01 * rows.weights.sum():
            break
        found = replace(fit(weights), near_outliers=check.choices.near_outliers)
    return found


def _loses_few(weights: Array, rows: ModelData) -> bool:
    return bool(np.average(1 - weights, weights=rows.weights) < _MOST_SCREENED)


def _in_far_clusters(rows: ModelData) -> Array:
    """Mark the rows beyond a gap in any covariate, if they are enough to inflate its spread."""
    marked, total = np.zeros(len(rows), dtype=bool), rows.weights.sum()
    for values in rows.covariates:
        distances = np.abs(values - weighted_quantile(values, rows.weights, 0.5))
        spread = float(weighted_quantile(distances, rows.weights, 0.5))
        tail = np.sort(distances[distances >= spread])
        edges = tail[1:][(np.diff(tail) > _GAP * spread) & (tail[1:] > _NEAR * spread)]
        if (
            spread
            and edges.size
            and rows.weights @ (distances >= edges[0]) > _LEAST_CLUSTER * total
        ):
            marked |= distances >= edges[0]
    return marked


def _robust_refit(
    likelihood: Likelihood, rows: ModelData, found: Screened, control: Control
) -> Estimate | None:
    """Return the robust fit of the selected terms, if the rows can support one."""
    model, params = found.model, found.path.steps[found.path.chosen].params
    is_in = (group_norms(params, model.groups) > 0) | (model.ranks == 0)
    likelihood, rows = narrowed(likelihood, rows, is_in[model.groups])
    if likelihood.size > min(rows.weights.sum() / 5, _MOST_CHECKED):
        return None
    if not likelihood.is_identified(rows):
        return None
    estimate = fit_robust(likelihood, rows, control)
    return estimate if estimate.solution.converged else None
