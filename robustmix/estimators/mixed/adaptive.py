"""How strict a robust fit with random effects is, chosen from the data."""

from dataclasses import replace

import numpy as np
from scipy import special

from robustmix.estimators.mixed.reweighting import ROUGH, Reweighting, Weighted, continued
from robustmix.estimators.mixed.weights import LEVELS, REJECTED, STRICT_LEVELS, Limits, RowRule
from robustmix.estimators.robust_function import OUTLIER_WEIGHT
from robustmix.numerics.newton import Solution

_BY_CHANCE = 0.003  # the share of clean rows that the strict limits reject
_SOME_LEVELS = 0.015  # once this share of the levels is rejected, others are more suspect
_MANY_LEVELS, _DECISIVE = 0.1, 8.0  # fewer come back only if the log-likelihood gains this much
_NO_LIMITS = (1e3, 2e3)


def adapted(
    sweeps: Reweighting, of_rows: Limits, strict: Weighted, first: Solution, maxiter: int
) -> tuple[Reweighting, Weighted, Solution, bool]:
    """Relax a ``strict`` fit's limits to the usual ones, unless that would take outliers in.

    It plainly does if the fit is moved by more rows than chance gives, which is returned last.
    An estimated dispersion hides that by growing, so with one any outliers are reason enough.
    """
    lost = [own.weights < OUTLIER_WEIGHT for own in strict.levels]
    limits = [
        STRICT_LEVELS if own.sum() > max(_SOME_LEVELS * len(own), 1) else LEVELS for own in lost
    ]
    sweeps = replace(sweeps, limits=limits)
    relaxed = replace(sweeps, rule=RowRule(of_rows))
    usual, solution = relaxed.solve(
        relaxed.reopened(strict, first.path[0][0]), maxiter=maxiter, tol=ROUGH
    )
    if together := _one_population(relaxed, usual, maxiter):
        relaxed, (usual, solution) = replace(relaxed, limits=[LEVELS] * len(limits)), together
        sweeps = replace(sweeps, limits=relaxed.limits)
        strict, first = sweeps.solve(usual, maxiter=maxiter, tol=ROUGH)
    rows, likelihood = sweeps.integrand.rows, sweeps.integrand.likelihood
    weights = rows.weights * sweeps.used
    rejected, expected = weights * (strict.rows.weights < REJECTED), _BY_CHANCE * weights.sum()
    taken_in = rejected @ (usual.rows.weights > OUTLIER_WEIGHT)
    move = (usual.state.params - strict.state.params)[usual.marginal.free]
    distance = move @ solution.evaluation.information @ move
    has_outliers = rejected.sum() > 1.5 * expected + 4 * np.sqrt(expected) + 2
    is_near = has_outliers and taken_in > 1.5 * expected + 3 * np.sqrt(expected) + 1
    is_near = is_near and distance > max(2, expected)
    if is_near or (has_outliers and taken_in and likelihood.family.dispersion):
        return sweeps, strict, first, bool(is_near)
    return relaxed, usual, continued(first, solution), False


def _one_population(
    sweeps: Reweighting, apart: Weighted, maxiter: int
) -> tuple[Weighted, Solution] | None:
    """Return a fit that takes many rejected levels back, if one normal describes all better.

    Rejection feeds on itself, as it shrinks the variance. The rival of the normal is a mixture, in
    which each rejected level has a variance of its own that just reaches it.
    """
    shares = np.array([np.mean(own.weights < 0.5) for own in apart.levels])
    if shares.max() <= 2 * _SOME_LEVELS:
        return None
    wide = replace(sweeps, limits=[_NO_LIMITS] * len(shares))
    together, _ = wide.solve(wide.refrozen(apart), maxiter=2 * maxiter, tol=ROUGH)
    pairs = zip(apart.levels, sweeps.refrozen(apart).levels, strict=True)
    mixture = [
        replace(new, weights=np.where(own.weights < 0.5, 1 / np.maximum(new.distances, 1), 1.0))
        for own, new in pairs
    ]
    counts = [len(own.weights) for own in mixture]
    entropy = (special.entr(shares) + special.entr(1 - shares)) @ counts
    gain = sweeps.highest(together.rows, mixture, apart) - entropy
    gain -= sweeps.highest(together.rows, together.levels, together)
    if not gain < (0.0 if shares.max() > _MANY_LEVELS else -_DECISIVE):
        return None
    return replace(sweeps, limits=[LEVELS] * len(shares)).solve(
        together, maxiter=maxiter, tol=ROUGH
    )
