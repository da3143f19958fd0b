"""Maxima at which the zero part is far steeper than at the usual starts."""

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import MIXING
from robustmix.estimators.equations import Equations
from robustmix.numerics.arrowhead import is_positive_definite, restricted
from robustmix.numerics.linalg import ridge_solve
from robustmix.numerics.newton import Solution

_FACTORS = (3.0, 9.0)
_CURVED = 1e-2  # with less information, a predictor's standard error is over 10
_HOPELESS = 15.0, 0.06  # a start's loss of log-likelihood: in all, and for each zero


def steeper_maxima(equations: Equations, params: Array) -> list[Solution]:
    """Climb from multiples of the zero part's slopes, and return any other finite maxima.

    The counts can explain some zeros, so a gentle and a steep zero part can both be maxima. Each
    multiple turns about the place where half of the rows are structural zeros, or else about the
    row where most are. A supremum that cuts off a few zeros exactly is not what this looks for.
    """
    likelihood, rows = equations.likelihood, equations.rows
    predictor = next((p for p in likelihood.predictors if p.part == MIXING), None)
    if predictor is None or rows.design(MIXING).shape[1] < 2:
        return []
    design, span = rows.design(MIXING), predictor.blocks[0].span
    odds, height = design @ params[span], likelihood.total(params, rows)
    pivot = np.clip(0.0, odds.min(), odds.max())
    constant = ridge_solve(design, np.ones(len(rows)), rows.weights)
    slack = _HOPELESS[0] + _HOPELESS[1] * (rows.weights @ (rows.y == 0))
    found = []
    for factor in _FACTORS:
        start = params.copy()
        start[span] = factor * params[span] - (factor - 1) * pivot * constant
        if not likelihood.total(start, rows) > height - factor * slack:
            break
        solution = equations.solve(start, maxiter=25, tol=1e-4)
        if solution.converged and is_interior(solution):
            found.append(solution)
    return found


def is_interior(solution: Solution) -> bool:
    """Say whether a maximum is curved in every direction, a dispersion at its limit aside."""
    information, last = solution.evaluation.information, np.zeros(len(solution.params))
    last[-1] = 1.0  # the dispersion comes last
    at_limit = np.abs(information @ last).max() <= 1e-3
    return is_positive_definite(restricted(information, (last == 0) | ~at_limit), _CURVED)
