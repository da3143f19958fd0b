"""What a fit on the path is judged by: its rows' losses, and the price of its terms."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from robustmix._typing import Array
from robustmix.estimators.regularized.solver import Point
from robustmix.estimators.regularized.standardised import Standardised

_MOST_LOSS = 6.0  # that one row can cost a robust fit: a deviance residual of 3.5


def total_loss(model: Standardised, point: Point, weights: Array, *, is_robust: bool) -> float:
    if is_robust:
        return float(weights[weights > 0] @ row_losses(model, point, weights > 0, is_robust=True))
    return -point.value * weights.sum()


def row_losses(model: Standardised, point: Point, some: Array, *, is_robust: bool) -> Array:
    """Return minus the rows' log densities; if robust, at most a constant above their best."""
    rows = replace(model.problem.rows, designs={})[some]
    density = model.problem.likelihood.density(model.predicted(point.linear, some, rows), rows)
    own, losses = density.states[0], -density.log_density.value
    assert own is not None
    if is_robust:
        is_mass = np.isin(rows.y, model.problem.likelihood.masses)
        best = np.where(is_mass, 0.0, own.family.saturated(rows.y, own.at).value)
        return np.fmin(losses, _MOST_LOSS - best)
    if model.is_least_squares:  # an overfitted sigma would exaggerate the errors of held-out rows
        return (rows.y - own.at.theta) ** 2 * (
            1.0 if rows.var_weights is None else rows.var_weights
        )
    return losses


def can_collapse(model: Standardised) -> bool:
    """Say whether a search among so many terms could drive a free dispersion to nothing."""
    is_wide = np.count_nonzero(model.ranks) > model.problem.rows.weights.sum() / 2
    return bool(is_wide and model.problem.likelihood.family.dispersion)


def search_price(is_in: Array, total: float) -> float:
    """Return what Chen & Chen's (2008) extended BIC adds: 2 gamma log C(candidates, chosen).

    Gamma is the least that makes it consistent, which is 0 up to sqrt(n) candidates. Past half of
    them the count of models falls again, and must not reward a larger one.
    """
    candidates, chosen = len(is_in), min(int(is_in.sum()), len(is_in) // 2)
    gamma = 1 - np.log(total) / (2 * np.log(max(candidates, 2)))
    ways = -special.betaln(chosen + 1, candidates - chosen + 1) - np.log(candidates + 1)
    return float(2 * max(gamma, 0.0) * ways)
