"""Keeping a bisquare fit on its path, where missing terms make good rows look outlying."""

from __future__ import annotations

from copy import copy
from functools import cache

import numpy as np
from scipy import special

from robustmix._typing import Array
from robustmix.estimators.regularized.criteria import total_loss
from robustmix.estimators.regularized.solver import Solver
from robustmix.estimators.regularized.standardised import Standardised
from robustmix.estimators.robust_function import DEFAULT_TUNING, RobustFunction
from robustmix.numerics.linalg import weighted_quantile
from robustmix.numerics.proximal import group_norms

_SUSPICION = 0.05  # the level, over all terms, at which one goes with the rejected rows
_HUBER, _HUBER_STEPS = RobustFunction.of("huber", DEFAULT_TUNING["huber"], m_scale=False), 30
_MEDIAN_DEVIANCE = 0.455  # that of a chi-square with one degree of freedom
_ROUGH = 0.05  # Huber's tolerance, in standard errors


def retune(solver: Solver, alphas: Array, *, tol: float, maxiter: int) -> None:
    """Suit the bisquare to the last fit, unless a narrower one would lose hold of that fit."""
    function = bisquare_for(solver.model, solver.point.params)
    if function is not solver.function:
        trial = copy(solver)
        trial.use(function)
        solve_robustly(trial, alphas, tol=tol, maxiter=maxiter)
        if bisquare_for(solver.model, trial.point.params).tuning < 1.5 * function.tuning:
            solver.use(function)
            solver.point = trial.point


def solve_robustly(solver: Solver, alphas: Array, *, tol: float, maxiter: int) -> bool:
    """Solve from the last fit, and again by way of Huber's if a term goes with the rejected rows.

    A strong effect makes its rows outliers until it is fitted, and a bisquare gives those no pull.
    """
    converged, total = solver.solve(alphas, tol=tol, maxiter=maxiter), solver.weights.sum()
    if not rejected_with(solver).any():
        return converged
    other = copy(solver)
    other.use(_HUBER)
    other.solve(alphas, tol=_ROUGH / np.sqrt(total), maxiter=_HUBER_STEPS)
    other.use(solver.function)
    if not other.solve(alphas, tol=tol, maxiter=maxiter):
        return converged

    def bic(own: Solver) -> float:
        loss = total_loss(own.model, own.point, own.weights, is_robust=True)
        return float(2 * loss + np.count_nonzero(own.point.params) * np.log(total))

    solver.take_better(converged, other, bic, margin=1)
    return True


def rejected_with(solver: Solver) -> Array:
    """Return the share of the variance in rejection that each term explains, or 0 if by chance."""
    model, shares = solver.model, solver.weights / solver.weights.sum()
    assert solver.point.kept is not None
    lost, is_used = np.zeros(len(shares)), shares > 0
    lost[is_used] = (1 - solver.point.kept / shares[is_used]) ** 2
    lost -= shares @ lost
    block, products = solver.likelihood.predictors[0].blocks[0], np.zeros(len(model.groups))
    products[block.span] = (shares * lost) @ model.problem.rows.design(block.design)
    explained = group_norms(products, model.groups) ** 2 / (shares @ lost**2 + 1e-12)
    chance = special.chdtri(model.ranks.clip(1), _SUSPICION / len(model.ranks))
    return explained * (explained * solver.weights.sum() > chance)


def bisquare_for(model: Standardised, params: Array) -> RobustFunction:
    """Widen the bisquare while terms are missing, unless a dispersion takes up their part."""
    likelihood, rows = model.problem.likelihood, model.problem.rows
    family = likelihood.family
    if family.dispersion or np.max(family.largest(rows.trials)) == 1:
        return _bisquare(0)
    own = likelihood.density(likelihood.predict(params, rows), rows).states[0]
    assert own is not None
    deviances = family.deviance(rows.y, own.at, own.log_density).value
    counted = likelihood.is_informative(rows.y)
    median = weighted_quantile(deviances[counted], rows.weights[counted], 0.5)
    return _bisquare(int(np.log2(max(median / _MEDIAN_DEVIANCE / 2, 1.0)) + 0.5))


@cache
def _bisquare(steps: int) -> RobustFunction:
    constant = round(DEFAULT_TUNING["bisquare"] * 2 ** (steps / 2), 3)
    return RobustFunction.sided(constant, constant)
