"""Maxima at which the zero part is far steeper than at the usual starts."""

from collections.abc import Callable, Iterator

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import MIXING
from robustmix.estimators.equations import Equations
from robustmix.numerics.arrowhead import is_positive_definite, restricted
from robustmix.numerics.linalg import ridge_solve
from robustmix.numerics.newton import Solution

_FACTORS = (3.0, 9.0)  # by nine times its slopes, a zero part is nearly a step
_LEAST_INFORMATION = 1e-2  # with less, a predictor's standard error is over 10
# A start is skipped if it loses more log-likelihood, in all plus for each zero, times its factor.
_LARGEST_LOSS = 15.0, 0.06


def can_steepen(equations: Equations) -> bool:
    """Say whether there is a zero part with slopes, and not with a large factor's levels."""
    design = equations.rows.designs.get(MIXING)
    return (
        equations.likelihood.has_point_mass
        and isinstance(design, np.ndarray)
        and design.shape[1] > 1
    )


def steeper_maxima(
    equations: Equations, first: Solution, is_known: Callable[[Array, float], bool]
) -> Iterator[Solution]:
    """Maximise from multiples of the zero part's slopes, and yield the finite maxima reached.

    The counts can explain some zeros, so a gentle and a steep zero part can both be maxima. Each
    multiple turns about the place where half of the rows are structural zeros, or else about the
    row where most are. A supremum that cuts off a few zeros exactly is not what this looks for.
    """
    if not can_steepen(equations):
        return
    likelihood, rows, params = equations.likelihood, equations.rows, first.params
    design = rows.matrix(MIXING)
    span = next(p for p in likelihood.predictors if p.part == MIXING).blocks[0].span
    odds = design @ params[span]
    pivot = min(max(0.0, odds.min()), odds.max())
    constant = ridge_solve(design, np.ones(len(rows)), rows.weights)
    slack = _LARGEST_LOSS[0] + _LARGEST_LOSS[1] * (rows.weights @ (rows.y == 0))
    for factor in _FACTORS:
        start = params.copy()
        start[span] = factor * params[span] - (factor - 1) * pivot * constant
        there = equations.evaluate(start)
        if not there.value > first.evaluation.value - factor * slack:
            break
        solution = equations.solve(start, maxiter=25, tol=1e-4, until=is_known, first=there)
        is_old = is_known(solution.params, solution.evaluation.value)
        if is_old or (solution.converged and is_interior(solution)):
            yield solution


def is_interior(solution: Solution) -> bool:
    """Say whether a maximum has information in every direction, a dispersion at its limit aside."""
    information, last = solution.evaluation.information, np.zeros(len(solution.params))
    last[-1] = 1.0  # the dispersion comes last
    at_limit = np.abs(information @ last).max() <= _LEAST_INFORMATION / 10
    return is_positive_definite(
        restricted(information, (last == 0) | ~at_limit), _LEAST_INFORMATION
    )
