"""The robust fit with random effects."""

from dataclasses import replace

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, ModelData
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.mixed.effects import as_estimate
from robustmix.estimators.mixed.ml import given_start
from robustmix.estimators.mixed.problem import MixedProblem, without_effects
from robustmix.estimators.mixed.resistant_start import median_start
from robustmix.estimators.mixed.reweighting import Reweighting, Weighted
from robustmix.estimators.mixed.weights import FLAT
from robustmix.estimators.problem import Problem
from robustmix.estimators.psi import Bisquare
from robustmix.estimators.robust.leverage_groups import OutlyingRows, group_numbers
from robustmix.estimators.robust.misfit import misfit_warnings
from robustmix.estimators.robust.pilot import Pilot, run_pilot
from robustmix.estimators.robust_function import DEFAULT_TUNING, RobustFunction
from robustmix.likelihoods.mixed.likelihood import MixedLikelihood
from robustmix.messages import choose, number_between, switch
from robustmix.numerics.rank import collinearity

_USUAL = DEFAULT_TUNING["bisquare"]
_DROPPED = 0.01  # the rows of a level with less weight are left out
_ROUGH = 1e-3  # a decrement that is enough to decide which rows to use
_SCREENED_ROWS = 8192


def fit_robust_mixed(
    likelihood: MixedLikelihood,
    rows: ModelData,
    control: Control,
    *,
    tuning: float = _USUAL,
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
    tuning = number_between("tuning", tuning, 0, np.inf)
    if not isinstance(x_weights, str):
        raise ValueError("With random effects, x_weights is 'robust' or 'none'. Use subset=.")
    screens = choose("x_weights", x_weights, ("robust", "none")) == "robust"
    bulk = _bulk(without_effects(likelihood, rows)) if screens else np.ones(len(rows), dtype=bool)
    problem, maxiter = MixedProblem.of(likelihood, rows, 1.0 * bulk), control.iterations()
    bisquare = Bisquare(tuning, flat=FLAT * tuning / _USUAL)
    sweeps = Reweighting(problem, problem.integrand(reml=switch("reml", reml)), bisquare, bulk)
    params, effects, levels = median_start(problem, bulk, n_starts, control.rng())
    if control.start is not None:
        params = given_start(problem, control)
    fit = sweeps.first(params, effects, levels)
    fit, solution = sweeps.solve(fit, maxiter=min(maxiter, 40), tol=_ROUGH, is_start=True)
    if not np.isfinite(fit.state.value):
        return as_estimate(problem, fit.state, solution, control, {})

    pilot, path = None, solution.path
    if screens:
        everyone = fit if bulk.all() else replace(sweeps, used=bulk | True).settle(fit, 5)
        pilot = _screened(likelihood, rows, problem, everyone, control, tuning)
        kept = pilot.exclusion(without_effects(likelihood, rows)).leverage_weights
        sweeps = replace(sweeps, used=kept.get(MEAN, np.ones(len(rows))) > 0)
    if not maxiter:
        fit = sweeps.settle(fit, 50)
    for _ in range(3):
        sweeps = _without_rejected(sweeps, fit)
        left = max(maxiter + 1 - len(path), 0)
        fit, solution = sweeps.solve(fit, maxiter=left, tol=1e3 * control.tol)
        path = [*path[:-1], *solution.path]
        if (_without_rejected(sweeps, fit).in_dropped == sweeps.in_dropped).all():
            break
    state, last = fit.marginal.finish(fit.state, solution, sweeps.step_norm, maxiter=0, tol=0.0)
    solution = replace(last, converged=solution.converged, path=[*path[:-1], last.path[-1]])
    fit = whole = replace(fit, state=state)
    if sweeps.in_dropped.any():  # their rows still tell their own effects
        whole = sweeps.with_dropped_rows(fit)

    settings = {"tuning": tuning, "x_weights": x_weights} | ({"reml": True} if reml else {})
    estimate = as_estimate(problem, state, solution, control, settings, whole.state.mode)
    estimate = replace(estimate, weights=fit.rows.weights * sweeps.used)
    if "effects" not in estimate.details:
        return estimate
    return _with_diagnostics(estimate, likelihood, rows, sweeps, whole, pilot)


def _bulk(rows: ModelData) -> Array:
    """Mark the rows that are not in a group with outlying covariates which could move the fit."""
    sample = rows
    if len(rows) > 2 * _SCREENED_ROWS:
        sample = rows[np.random.default_rng(0).choice(len(rows), _SCREENED_ROWS, replace=False)]
    outlying = OutlyingRows.of(sample, list(rows.designs))
    numbers = group_numbers(outlying.distances, outlying.groups, rows)
    unseen = [len(outlying.groups)] * (sample is not rows)
    return ~np.isin(numbers, outlying.influential() + unseen)


def _given_effects(likelihood: MixedLikelihood, rows: ModelData, fit: Weighted) -> ModelData:
    """Return the rows of the conditional likelihood, with the fit's effects as offsets."""
    mode, rows = fit.state.mode, without_effects(likelihood, rows)
    v, offsets = (
        mode.point.effects[: mode.loadings.integrand.design.pattern.size],
        dict(rows.offsets),
    )
    for key, change in mode.loadings.changes(v).items():
        part = likelihood.predictors[key].part
        offsets[part] = offsets.get(part, 0.0) + change
    return replace(rows, offsets=offsets, clusters=None)


def _screened(
    likelihood: MixedLikelihood,
    rows: ModelData,
    problem: MixedProblem,
    fit: Weighted,
    control: Control,
    tuning: float,
) -> Pilot:
    """Tell good leverage points from bad as a plain robust fit does, given the effects."""
    plain, rows = likelihood.conditional, _given_effects(likelihood, rows, fit)
    start = replace(control, start=problem.reported(fit.state.params)[: plain.size])
    whole = Problem.of(plain, rows)
    return run_pilot(
        whole, plain, rows, start, n_starts=None, tuning=max(tuning, _USUAL), screens=True
    )


def _without_rejected(sweeps: Reweighting, fit: Weighted) -> Reweighting:
    """Drop the levels that are rejected in the mean, unless a coefficient rests on them alone."""
    pairs = zip(sweeps.problem.design.terms, fit.levels, strict=True)
    fewer = replace(
        sweeps, dropped=[(own.weights < _DROPPED) & (term.key == 0) for term, own in pairs]
    )
    rows, lost = sweeps.integrand.rows, fewer.in_dropped
    if not lost.any():
        return sweeps
    left = rows[sweeps.used & ~lost]
    is_lost = not left.y.any() or any(collinearity(x, left.weights) for x in left.designs.values())
    return sweeps if is_lost else fewer


def _with_diagnostics(
    estimate: Estimate,
    likelihood: MixedLikelihood,
    rows: ModelData,
    sweeps: Reweighting,
    fit: Weighted,
    pilot: Pilot | None,
) -> Estimate:
    """Add the levels' weights, the causes of rejected rows, and any sign of a wrong family."""
    effects = {**estimate.details["effects"], "weights": [own.weights for own in fit.levels]}
    details = {**estimate.details, "effects": effects, "design": ", with the weights held fixed"}
    plain, rows = likelihood.conditional, _given_effects(likelihood, rows, fit)
    params, function = estimate.all_params[: plain.size], RobustFunction.sided(_USUAL, _USUAL)
    equations = Equations(plain, rows, function)
    counted = equations.on(rows[sweeps.used & ~sweeps.in_dropped])
    warnings = misfit_warnings(counted, params, sensitive=True)
    estimate = replace(estimate, details=details, warnings=warnings)
    if pilot is None:
        return estimate
    assert estimate.weights is not None
    bad = pilot.exclusion.bad_leverage(equations, params, estimate.weights)
    return replace(estimate, bad_leverage=bad, choices=pilot.choices)
