"""The robust fit with random effects."""

from dataclasses import replace

import numpy as np

from robustmix.data.model_data import MEAN, ModelData
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Choices, Control, Estimate
from robustmix.estimators.mixed import leverage
from robustmix.estimators.mixed.adaptive import adapted
from robustmix.estimators.mixed.effects import as_estimate
from robustmix.estimators.mixed.ml import given_start
from robustmix.estimators.mixed.problem import MixedProblem, without_effects
from robustmix.estimators.mixed.resistant_start import median_start
from robustmix.estimators.mixed.reweighting import ROUGH, Reweighting, Weighted, continued
from robustmix.estimators.mixed.smooths import light_penalty, robustly_smoothed
from robustmix.estimators.mixed.weights import (
    LEVELS,
    REJECTED,
    ROWS,
    STRICT_LEVELS,
    STRICT_ROWS,
    RowRule,
    overfit,
    row_limits,
)
from robustmix.estimators.res import ADAPTIVE, adaptive_options
from robustmix.estimators.robust import leverage_groups
from robustmix.estimators.robust.misfit import is_binary, misfit_warnings
from robustmix.estimators.robust.pilot import Pilot
from robustmix.estimators.robust_function import RobustFunction
from robustmix.estimators.smooth.held import Held, ordinary_rows
from robustmix.estimators.smooth.selection import with_smoothing
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.mixed.likelihood import MixedLikelihood
from robustmix.messages import switch
from robustmix.numerics.newton import Solution

_USUAL = ROWS[1]
_BINARY_FLAT = 0.75  # of the cutoff; by default, outcomes likelier than 0.002 count fully


def fit_robust_mixed(
    likelihood: MixedLikelihood,
    rows: ModelData,
    control: Control,
    *,
    tuning: float | str = ADAPTIVE,
    x_weights: str = "robust",
    reml: bool = False,
    n_starts: int | None = None,
) -> Estimate:
    """Find parameters that maximise Laplace's likelihood under the weights that they give.

    A row's log density l, with the score s, becomes  u (l - theta E[u s] / E[u]),  where u is a
    bisquare of its deviance with a flat top. A level whose effects lie far out, with the weight w,
    has its covariance V raised by (1 / w - 1) V, and at w = 0 its rows are left out. So are bad
    leverage points. This is an extension, which docs/random_effects.md describes.
    """
    tuning, screens = adaptive_options(tuning, x_weights, "random effects")
    plain, plain_rows = likelihood.conditional, without_effects(likelihood, rows)
    ordinary = ordinary_rows(plain, plain_rows)
    suspects = leverage_groups.suspects(ordinary) if screens else np.full(len(rows), -1)
    problem, maxiter = MixedProblem.of(likelihood, rows, 1.0 * (suspects < 0)), control.iterations()
    usual = row_limits(_USUAL if isinstance(tuning, str) else tuning)
    limits = STRICT_ROWS if tuning == ADAPTIVE else usual
    if is_binary(Equations(plain, plain_rows)):  # a rare event is no outlier
        limits = usual = (_BINARY_FLAT * usual[1], usual[1])
    integrand = problem.integrand(reml=switch("reml", reml) and not plain.smooths)
    integrand = replace(integrand, expected=integrand.is_inflated)
    of_levels = [STRICT_LEVELS if tuning == ADAPTIVE else LEVELS] * len(likelihood.terms)
    sweeps = Reweighting(problem, integrand, RowRule(limits), of_levels, suspects < 0)
    params, effects, levels = median_start(problem, sweeps.used, n_starts, control.rng())
    if control.start is not None:
        params = given_start(problem, control)
    sweeps = replace(sweeps, penalty=light_penalty(problem, params))
    fit = sweeps.first(params, effects, levels)
    fit, solution = sweeps.solve(fit, maxiter=min(maxiter, 40), tol=ROUGH, is_start=True)
    settings = {"tuning": tuning, "x_weights": x_weights} | ({"reml": True} if reml else {})
    if not np.isfinite(fit.state.value):
        return as_estimate(problem, fit.state, solution, control, settings)

    if plain.smooths:
        sweeps, fit, *_ = robustly_smoothed(
            sweeps, fit, maxiter=min(maxiter, 10), tol=0.1, reml=reml
        )
    pilot, choices = None, Choices(None, False, False, screens, False, (), "")
    if tuning == ADAPTIVE:
        sweeps, fit, solution, is_near = adapted(sweeps, usual, fit, solution, min(maxiter, 20))
        chosen = sweeps.rule.limits[1]
        choices = replace(choices, tuning=chosen, near_outliers=is_near, is_strict=chosen < _USUAL)
    if screens:
        cutoff = max(limits[1], _USUAL)
        pilot = leverage.screen(plain, plain_rows, suspects, sweeps, fit, control, cutoff)
        kept = pilot.exclusion(ordinary).leverage_weights
        sweeps = replace(sweeps, used=kept.get(MEAN, np.ones(len(rows))) > 0)
        choices = replace(
            choices, kept_leverage=pilot.choices.kept_leverage, ends=pilot.choices.ends
        )
    smoothing, is_settled = None, True
    if plain.smooths:
        sweeps, fit, last, smoothing = robustly_smoothed(
            _without_rejected(sweeps, fit), fit, maxiter=maxiter, tol=ROUGH / 10, reml=reml
        )
        is_settled = last.converged
    sweeps, fit, solution = _finished(sweeps, fit, solution, control)
    solution = replace(solution, converged=solution.converged and is_settled)
    # The rows of dropped levels still tell their own effects.
    whole = sweeps.with_dropped_rows(fit) if sweeps.in_dropped.any() else fit
    estimate = as_estimate(problem, fit.state, solution, control, settings, whole.state.mode)
    estimate = with_smoothing(replace(estimate, weights=fit.rows.weights * sweeps.used), smoothing)
    if "effects" not in estimate.details:
        return estimate
    estimate = replace(estimate, choices=choices)
    return _with_diagnostics(estimate, plain, plain_rows, sweeps, whole, pilot)


def _finished(
    sweeps: Reweighting, fit: Weighted, solution: Solution, control: Control
) -> tuple[Reweighting, Weighted, Solution]:
    """Go on to convergence without the rejected levels, and find the information."""
    if not (maxiter := control.iterations()):
        fit = sweeps.settle(fit, 50)
    for _ in range(3):
        sweeps, left = _without_rejected(sweeps, fit), max(maxiter + 1 - len(solution.path), 0)
        fit, more = sweeps.solve(fit, maxiter=left, tol=1e3 * control.tol)
        solution = continued(solution, more)
        if (_without_rejected(sweeps, fit).in_dropped == sweeps.in_dropped).all():
            break
    state, last = fit.marginal.finish(fit.state, solution, sweeps.step_norm, maxiter=0, tol=0.0)
    return sweeps, replace(fit, state=state), replace(last, converged=solution.converged)


def _without_rejected(sweeps: Reweighting, fit: Weighted) -> Reweighting:
    """Drop the levels that are rejected in the mean, unless a coefficient rests on them alone."""
    pairs = zip(sweeps.problem.design.terms, fit.levels, strict=True)
    fewer = replace(
        sweeps, dropped=[(own.weights < REJECTED) & (term.key == 0) for term, own in pairs]
    )
    rows, lost = sweeps.integrand.rows, fewer.in_dropped
    if not lost.any():
        return sweeps
    left = rows[sweeps.used & ~lost]
    is_lost = not (left.y.any() and sweeps.integrand.likelihood.is_identified(left))
    return sweeps if is_lost else fewer


def _with_diagnostics(
    estimate: Estimate,
    likelihood: Likelihood,
    rows: ModelData,
    sweeps: Reweighting,
    fit: Weighted,
    pilot: Pilot | None,
) -> Estimate:
    """Add the levels' weights, the causes of rejected rows, and any sign of a wrong family."""
    effects = {**estimate.details["effects"], "weights": [own.weights for own in fit.levels]}
    details = {**estimate.details, "effects": effects, "design": ", with the weights held fixed"}
    params, function = estimate.all_params[: likelihood.size], RobustFunction.sided(_USUAL, _USUAL)
    given = fit.effects_in_rows()
    held = Held.of(likelihood, leverage.given_effects(likelihood, rows, given), params)
    given[0] = given.get(0, 0.0) - overfit(fit.state.mode)
    rows = leverage.given_effects(likelihood, rows, given)
    counted = Equations(likelihood, rows[sweeps.used & ~sweeps.in_dropped], function)
    warnings = misfit_warnings(counted, params, sensitive=True)
    estimate = replace(estimate, details=details, warnings=warnings)
    if pilot is None:
        return estimate
    assert estimate.weights is not None
    bad = held.bad_leverage(pilot, function, estimate.weights)
    return replace(estimate, bad_leverage=bad)
