"""Choosing smoothness: fit under a penalty, maximise the criterion at that fit, and repeat."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import DISPERSION, MEAN, POWER, ModelData
from robustmix.estimators.estimate import Estimate
from robustmix.estimators.penalty import Penalty, RowScores, Smoothing
from robustmix.estimators.robust.pilot import residual_share
from robustmix.estimators.smooth.criterion import Criterion, profiled
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.numerics.newton import Evaluation, Solution

ROUGH, EXACT = 1e-2, 1e-7  # squared moves in standard errors, and in degrees of freedom
_PATIENCE, _GOOD_ENOUGH = 25, 1e-3  # after so many rounds, such a move ends a slow creep
_FIRST_SHARE = 0.1  # of a typical coefficient's information, as its first penalty
_NUDGE = 1e-4  # of a log dispersion or a standard deviation
_NO_GAIN = 0.005  # a slope that offers less, in log-likelihood, only holds a fit off its boundary
_RUN_OFF = 15.0  # a move of a log dispersion, in one round
_ROBUST_RATIOS = 0.5, 2.0  # a bisquare's variance is about 0.8 of its slope, if the model holds


@dataclass(frozen=True)
class Fitter:
    """A method of fitting, in the working parameters of a ``likelihood`` without random effects.

    Any variances of random effects follow those parameters.
    """

    likelihood: Likelihood
    rows: ModelData
    solve: Callable[[Penalty, Array], Solution]  # from a start
    evaluate: Callable[[Array], Evaluation]  # without the penalty
    scores: Callable[[Array], RowScores]
    is_likelihood: bool = True  # its equations' variance is their information
    is_robust: bool = False


@dataclass(frozen=True)
class _Layout:
    """The penalised parameters, the other coefficients, and the dispersions and variances."""

    penalised: Array
    roughness: Array
    members: Array
    keys: Array  # the predictor of each penalised one
    free: Array
    of_mean: Array  # the free ones that REML integrates out
    nuisance: Array

    @classmethod
    def of(cls, likelihood: Likelihood, size: int) -> "_Layout":
        curves = [
            (key, smooth)
            for key, predictor in enumerate(likelihood.predictors)
            for smooth in predictor.smooths
            if smooth.penalised.size
        ]
        sizes = [len(smooth.penalised) for _, smooth in curves]
        penalised = np.concatenate([smooth.penalised for _, smooth in curves])

        def unpenalised(is_wanted: Callable[[str], bool]) -> Array:
            spans = [p.blocks[0].span for p in likelihood.predictors if is_wanted(p.part)]
            return np.setdiff1d(np.r_[tuple(spans)], penalised)

        free = unpenalised(lambda part: part not in (DISPERSION, POWER))
        return cls(
            penalised,
            np.concatenate([smooth.roughness[smooth.roughness > 0] for _, smooth in curves]),
            np.repeat(np.eye(len(curves)), sizes, axis=0),
            np.repeat([key for key, _ in curves], sizes),
            free,
            unpenalised(lambda part: part == MEAN),
            np.setdiff1d(np.arange(size), np.append(free, penalised)),
        )


def first_penalty(likelihood: Likelihood, information: Array, size: int) -> Penalty:
    """Return a light penalty, under which to look for a start."""
    precisions = np.zeros(size)
    for smooth in likelihood.smooths:
        typical = max(np.median(np.abs(np.nan_to_num(information.diagonal()[smooth.positions]))), 1)
        precisions[smooth.positions] = typical * np.minimum(_FIRST_SHARE * smooth.roughness, 1e6)
    return Penalty(precisions, np.zeros(size))


def choose_smoothness(
    fitter: Fitter, start: Array, *, maxiter: int, tol: float, reml: bool
) -> tuple[Solution, Smoothing | None]:
    """Alternate between the penalised fit and the maximum of `Criterion` at its curvature.

    The fixed point is that of Wood & Fasiolo's (2017) iteration, and is exact for a normal
    response. Equations whose variance is kappa times their slope are first divided by kappa.
    Dispersions and variances also feel the determinant, as they do in REML.
    """
    layout, params, size = _Layout.of(fitter.likelihood, len(start)), start, len(start)
    own, edf, rho = layout.penalised, np.ones(size), None
    penalty, pace = Penalty(np.zeros(size), np.zeros(size)), _Pace()
    path: list[tuple[Array, float]] = []
    solution, smoothing, is_sloped = None, None, np.isin(np.arange(size), layout.nuisance)
    for number in range(maxiter + 2):
        if not (plain := fitter.evaluate(params)).finite():
            return Solution(params, plain, False, [*path, (params, plain.value)]), None
        ratios = _variance_ratios(fitter, params, edf.sum())
        ratio, information = ratios[layout.keys], profiled(plain.information, own, layout.free)
        scaled = information / np.sqrt(np.outer(ratio, ratio))
        target = scaled @ params[own] + plain.gradient[own] / ratio
        criterion = Criterion(scaled, target, layout.roughness, layout.members)
        # An early curvature is rough, and must not commit the search to one of several maxima.
        best = criterion.maximum(rho if number > 2 else None)
        mean, covariance, _ = criterion.posterior(criterion.precisions(best))
        rho = best if rho is None else rho + pace.shares(best - rho) * (best - rho)

        precisions, slopes = np.zeros((2, size))
        precisions[own] = ratio * criterion.precisions(rho)
        for j in np.flatnonzero(is_sloped).tolist():
            slopes[j] = _determinant_slope(fitter, layout, params, plain, precisions, j, reml)
            reach = abs(params[j]) if j >= fitter.likelihood.size else 1.0
            is_sloped[j] = abs(slopes[j]) * reach > _NO_GAIN
        slopes *= ratios[0] * is_sloped

        if solution is not None:
            step, kept = mean - params[own], np.einsum("ij,ji->i", covariance, scaled)
            curvatures = np.abs(solution.evaluation.information.diagonal()) + 1e-10
            move = step @ scaled @ step + np.sum((slopes - penalty.slopes) ** 2 / curvatures)
            move += np.sum(((kept - edf[own]) @ layout.members) ** 2)
            is_settled = move < (tol if number < _PATIENCE else max(tol, _GOOD_ENOUGH))
            if is_settled or number > maxiter:
                solution = replace(solution, converged=solution.converged and bool(is_settled))
                break
        penalty = Penalty(precisions, slopes)
        influence = criterion.posterior(precisions[own] / ratio)[1] @ scaled
        edf[own], test_df, variances = influence.diagonal(), np.ones(size), np.zeros(size)
        test_df[own] = 2 * edf[own] - np.einsum("ij,ji->i", influence, influence)
        variances[own] = ratio * precisions[own]
        smoothing = Smoothing(penalty, edf.copy(), test_df, variances, np.zeros((size, 0)), {})
        solution = fitter.solve(penalty, params)
        if (has_run := is_sloped & (np.abs(solution.params - params) > _RUN_OFF)).any():
            # Towards a boundary the likelihood is flat, and a slope alone has no maximum.
            is_sloped &= ~has_run
            penalty = Penalty(precisions, slopes * is_sloped)
            smoothing, solution = replace(smoothing, penalty=penalty), fitter.solve(penalty, params)
        params, path = solution.params, path[:-1] + solution.path
    assert solution is not None and smoothing is not None
    root = np.zeros((size, len(best)))
    root[own] = ratio[:, None] * criterion.choice_root(best, params[own])
    smoothing = replace(smoothing, choice_root=root, scores=fitter.scores(params))
    return replace(solution, path=path), smoothing


class _Pace:
    """The share of its step that each smoothing parameter takes: halved whenever it swings back."""

    def __init__(self) -> None:
        self._last, self._shares = np.zeros(1), np.ones(1)

    def shares(self, step: Array) -> Array:
        swings = step * self._last < -0.5 * self._last**2
        self._shares = np.where(swings, self._shares / 2, np.minimum(1.2 * self._shares, 1.0))
        self._last = step
        return self._shares


def _variance_ratios(fitter: Fitter, params: Array, edf: float) -> Array:
    """Return kappa for each predictor: its equations' variance over their slope."""
    rows, ratios = fitter.rows, np.ones(len(fitter.likelihood.predictors))
    if fitter.is_likelihood and not rows.is_survey:
        return ratios
    # A zero part at its boundary has neither variance nor slope, so both get one row's worth.
    prior = float(len(fitter.likelihood.components) > 1)
    shrinkage = residual_share(edf, rows.weights.sum())
    for key, (functions, slopes) in fitter.scores(params).items():
        variance = rows.variance_terms(functions).sum() / shrinkage
        ratios[key] = (variance + prior + 1e-100) / (max(slopes.sum(), 0) + prior + 1e-100)
    if not fitter.is_robust:
        return ratios
    design_effect = rows.weights_of_squares.sum() / rows.weights.sum()
    return ratios.clip(*np.multiply(_ROBUST_RATIOS, design_effect))


def _determinant_slope(
    fitter: Fitter,
    layout: _Layout,
    params: Array,
    here: Evaluation,
    precisions: Array,
    position: int,
    reml: bool,
) -> float:
    """Return the derivative of -log |K + S| / 2 in one parameter, by a difference."""

    def determinant(evaluation: Evaluation) -> float:
        own = profiled(evaluation.information, layout.penalised, layout.free)
        blocks = [own + np.diag(precisions[layout.penalised])]
        if reml and layout.of_mean.size:
            blocks.append(profiled(evaluation.information, layout.of_mean, layout.free[:0]))
        return sum(2 * np.log(np.linalg.cholesky(block).diagonal()).sum() for block in blocks)

    there = fitter.evaluate(params + _NUDGE * np.eye(1, len(params), position)[0])
    return (determinant(here) - determinant(there)) / (2 * _NUDGE) if there.finite() else 0.0


def with_smoothing(estimate: Estimate, smoothing: Smoothing | None) -> Estimate:
    """Attach the smoothing, and give the solution its log-likelihood without the penalty."""
    if smoothing is None:
        return estimate
    solution = estimate.solution
    value = solution.evaluation.value + smoothing.penalty.value(solution.params)
    solution = replace(solution, evaluation=replace(solution.evaluation, value=value))
    details = {**estimate.details, "effective_df": float(np.sum(smoothing.edf - 1))}
    return replace(estimate, solution=solution, smoothing=smoothing, details=details)
