"""Backfitting a count part and a smooth zero probability."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from robustmix._typing import Array
from robustmix.data.model_data import MIXING, ModelData
from robustmix.estimators import res
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control, Estimate, Nuisance
from robustmix.estimators.problem import Problem
from robustmix.estimators.registry import METHODS, Method
from robustmix.estimators.semiparametric.profile import Profiled, Smooth, W, at_curve, profiled_at
from robustmix.estimators.semiparametric.smoother import KERNELS, cross_validated
from robustmix.estimators.starts import subsample
from robustmix.likelihoods.interpolant import Interpolant
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.predictors import Block, Predictor
from robustmix.messages import choose, number_between
from robustmix.numerics.newton import Solution

_LOCAL_FITS = 5  # they only start the curve, so a few are enough


def fit_backfit(
    method: str,
    likelihood: Likelihood,
    rows: ModelData,
    control: Control,
    *,
    bandwidth: float | str = "cv",
    degree: int = 0,
    **options: Any,
) -> Estimate:
    """Fit a zero probability pi(w) that is smooth in a covariate (Roemmele 2019, chapter 2).

    Step 1 fits both parts locally, for a start. Step 2 solves ``method``'s equations for the count
    part with pi fixed. Step 3 fixes the count part, and at each grid point w0 maximises

        sum_i K((w_i - w0) / h) log[pi 1(y_i = 0) + (1 - pi) f(y_i | x_i)],

    with kernel K and bandwidth h. Unlike in the source, steps 2 and 3 repeat until they agree.
    """
    rows = rows.with_matrices()
    if degree not in (0, 1):
        raise ValueError(f"degree must be 0 (local constant) or 1 (local linear), not {degree!r}.")
    if isinstance(bandwidth, str):
        rule = choose("bandwidth", bandwidth, ("cv", "undersmooth"))
    else:
        rule, bandwidth = "given", number_between("bandwidth", bandwidth, 0, np.inf)
    curve: Interpolant = likelihood.predictors[1].curve
    counts = _with_plain_zeros(likelihood, 0)
    rows = _with_ones(replace(rows, extras={W: rows.matrix(MIXING)[:, 0]}), 1)
    given = None if control.start is None else control.start[: counts.size]

    # A constant zero probability gives the start, and settles the method's own options.
    with_level = None if given is None else np.append(given, 0.0)
    first = Control(with_level, None, 1e-6, control.seed, False)
    pilot = METHODS[method].fit(_with_plain_zeros(likelihood, 1), rows, first, **options)
    level = float(special.expit(pilot.all_params[-1]).clip(0.01, 0.99))
    rows = rows if pilot.screen is None else pilot.screen(rows)
    problem = Problem.of(counts, _with_ones(rows, 0))
    equations = Equations(problem.likelihood, problem.rows, pilot.equations.function)
    start = problem.working(pilot.all_params[:-1] if given is None else given)

    rough = Control(maxiter=control.maxiter, tol=1e-6)
    if control.start is not None and len(control.start) > counts.size:  # a refit
        heights = control.start[counts.size :]
    else:
        heights = _local_fits(pilot, curve, control)
    equations, solution = res.solve(at_curve(equations, curve, heights), start, rough)
    path = solution.path[:-1]
    # A robust fit goes round twice, so that its robustness weights settle too.
    for stage in [control] if method == "ml" else [rough, control]:
        profiled = profiled_at(equations, solution.params, curve, degree, level)
        if rule != "given":
            shrink = rows.weights.sum() ** (-2 / 15) if rule == "undersmooth" else 1.0
            bandwidth = cross_validated(profiled.smoother) * shrink
        smoother = replace(profiled.smoother, bandwidth=float(bandwidth))
        solved, solution = res.solve(replace(profiled, smoother=smoother), solution.params, stage)
        assert isinstance(solved, Profiled)
        smooth, path = solved.smooth(solution.params), path + solution.path[:-1]
        equations = smooth.equations
    converged = solution.converged and smooth.fit.converged
    solution = replace(solution, converged=converged, path=path + solution.path[-1:])
    problem = replace(problem, rows=smooth.with_indirect())
    return _estimate(pilot, problem, smooth, solution, rows, rule, control)


def _with_ones(rows: ModelData, width: int) -> ModelData:
    return replace(rows, designs={**rows.designs, MIXING: np.ones((len(rows), width))})


def _with_plain_zeros(likelihood: Likelihood, width: int) -> Likelihood:
    """Replace the curve by a linear predictor of this many columns."""
    mean, odds, *dispersion = likelihood.predictors
    first = odds.blocks[0].span.start
    plain = Predictor((Block(MIXING, slice(first, first + width)),), MIXING)
    return replace(likelihood, predictors=(mean, plain, *dispersion))


def at_heights(likelihood: Likelihood, rows: ModelData, heights: Array) -> Equations:
    """Return the likelihood's equations for the count part, with the curve held still."""
    odds = likelihood.predictors[1].curve.value(heights, rows.matrix(MIXING))
    rows = replace(_with_ones(rows, 0), offsets={**rows.offsets, MIXING: odds})
    return Equations(_with_plain_zeros(likelihood, 0), rows)


def _local_fits(pilot: Estimate, curve: Interpolant, control: Control) -> Array:
    """Step 1: fit both parts around a few points, tied loosely to the overall fit."""
    rows = subsample(pilot.problem.rows, 1000, control.rng())
    points = curve.grid[np.linspace(0, len(curve.grid) - 1, _LOCAL_FITS).round().astype(int)]
    rank = np.interp(rows.extras[W], curve.grid, np.linspace(0, 1, len(curve.grid)))
    overall = pilot.all_params
    start = pilot.problem.working(np.append(overall[:-1], overall[-1].clip(-3, 3)))
    heights = []
    for place in np.linspace(0, 1, _LOCAL_FITS):
        near = rows.reweighted(KERNELS["gaussian"][0]((rank - place) * 2 * _LOCAL_FITS))
        local = pilot.equations.on(near).solve(start, maxiter=5, tol=0.5, ridge=1.0)
        heights.append(pilot.problem.reported(local.params)[-1])
    return np.interp(curve.grid, points, heights)


def _estimate(
    pilot: Estimate,
    problem: Problem,
    smooth: Smooth,
    solution: Solution,
    rows: ModelData,
    rule: str,
    control: Control,
) -> Estimate:
    smoother, fit = smooth.smoother, smooth.fit
    df = smoother.effective_df(fit)
    how = {"given": "as given", "cv": "by cross-validation", "undersmooth": "undersmoothed"}
    facts = {
        "Zero part": f"a curve with {df:.1f} effective parameters ({smoother.curve.kernel} kernel, "
        f"bandwidth {how[rule]}); see plot_zero_probability()"
    }
    if np.max(smoother.dispersions) > 1:
        facts["Ties"] = (
            "rows with the same value of the covariate are more alike than independent rows; "
            "cross-validation allows for that, and the band does not. For each value's own "
            "probability, use it as a factor in zeroinfl()"
        )
    equations = smooth.equations.on(problem.rows)
    estimate = Estimate(
        problem,
        equations,
        solution,
        {**pilot.settings, "bandwidth": smoother.bandwidth, "degree": smoother.degree},
        nuisance=Nuisance(fit.heights, smooth.slopes, smooth.own_root()),
        details={"effective_df": df, "bandwidth_rule": rule, "facts": facts},
    )
    if special.expit(fit.heights).max() < 0.01:
        degeneracy = "There is no zero inflation: the curve stays below 1%, so glm() is simpler."
        estimate = replace(estimate, degeneracy=degeneracy)
    if pilot.weights is None:
        return estimate
    weights, leverage_weights = res.row_weights(rows, equations, solution.params)
    estimate = replace(estimate, weights=weights, leverage_weights=leverage_weights)
    estimate = replace(estimate, bad_leverage=pilot.bad_leverage, choices=pilot.choices)
    return res.with_misfit(estimate, control)


def _backfitted(name: str) -> Method:
    base = METHODS[name]
    return replace(
        base,
        fit=partial(fit_backfit, name),
        title=f"{base.title}, by backfitting",
        cov_types=tuple(kind for kind in base.cov_types if kind != "expected"),
        passes_on=base.options,
    )


BACKFIT_METHODS = {name: _backfitted(name) for name in ("ml", "robust", "res")}
