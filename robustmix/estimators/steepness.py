"""Maxima at which the zero part is far steeper than at the usual starts."""

from collections.abc import Callable, Iterator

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


def can_steepen(equations: Equations) -> bool:
    """Say whether there is a zero part with slopes, and not with a large factor's levels."""
    design = equations.rows.designs.get(MIXING)
    return (
        equations.likelihood.has_point_mass
        and isinstance(design, np.ndarray)
        and design.shape[1] > 1
    )


def steeper_maxima(
    equations: Equations, first: Solution, is_known: Callable[[Array], bool]
) -> Iterator[Array]:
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
    slack = _HOPELESS[0] + _HOPELESS[1] * (rows.weights @ (rows.y == 0))
    for factor in _FACTORS:
        start = params.copy()
        start[span] = factor * params[span] - (factor - 1) * pivot * constant
        there = equations.evaluate(start)
        if not there.value > first.evaluation.value - factor * slack:
            break
        solution = equations.solve(start, maxiter=25, tol=1e-4, until=is_known, first=there)
        if is_known(solution.params) or (solution.converged and is_interior(solution)):
            yield solution.params


def is_interior(solution: Solution) -> bool:
    """Say whether a maximum is curved in every direction, a dispersion at its limit aside."""
    information, last = solution.evaluation.information, np.zeros(len(solution.params))
    last[-1] = 1.0  # the dispersion comes last
    at_limit = np.abs(information @ last).max() <= 1e-3
    return is_positive_definite(restricted(information, (last == 0) | ~at_limit), _CURVED)
