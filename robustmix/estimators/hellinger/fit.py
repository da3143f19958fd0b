"""The methods "mhd" and "mchd"."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from robustmix._typing import Array
from robustmix.data.model_data import MIXING, ModelData
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.expectations import expected_factors
from robustmix.estimators.hellinger import cells
from robustmix.estimators.hellinger.bins import Atoms, Grid, choose_bins
from robustmix.estimators.hellinger.criterion import Criterion
from robustmix.estimators.hellinger.local_density import local_density
from robustmix.estimators.multistart.selection import relabel_and_check
from robustmix.estimators.problem import Problem
from robustmix.estimators.res import fit_robust
from robustmix.exceptions import FitWarning
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.predictive import Distribution
from robustmix.messages import choose, number_between, switch
from robustmix.numerics.newton import Solution, newton

_LEAST_EFFICIENCY = 1e-5  # a standard error 300 times maximum likelihood's says nothing
_TOO_EFFICIENT = 2.0  # no consistent estimator is above 1, and shrinking slopes gains a little


def fit_marginal(
    likelihood: Likelihood,
    rows: ModelData,
    control: Control,
    *,
    debias: bool = True,
    n_starts: int | None = None,
) -> Estimate:
    """Minimise the marginal Hellinger distance (Lu, Hui & Lee 2003; Shen 2006, section 3.3),

        H^2 = sum_y (sqrt F(y) - sqrt m(y))^2,

    where F is the response's relative frequency, and m the mean of f(y | x_i) over the rows. With
    ``debias``, counts that were never seen cost half as much (Harris & Basu 1994).
    """
    if (likelihood.has_point_mass or likelihood.families[1:]) and np.ptp(
        rows.matrix(MIXING), axis=0
    ).any():
        raise ValueError(
            "method='mhd' sees only the response's overall frequencies, which cannot identify "
            "covariates after the '|'. Use method='mchd', or write '| 1'."
        )
    return _fit(likelihood, rows, control, {"debias": switch("debias", debias)}, n_starts)


def fit_conditional(
    likelihood: Likelihood,
    rows: ModelData,
    control: Control,
    *,
    debias: bool = True,
    bandwidth: float | str | None = None,
    conditioning: str = "auto",
    n_starts: int | None = None,
) -> Estimate:
    """Minimise the conditional Hellinger distance (Shen 2006, section 3.4),

        H^2 = sum_c a_c sum_y (sqrt F_c(y) - sqrt m_c(y))^2,

    where cell c is a kernel's window on the covariates, a_c its share of the rows, F_c its relative
    frequencies and m_c its mean of f(y | x_i) (after Basu & Lindsay 1994). Without ``debias`` each
    row's own f(y | x_i) replaces m_c, as published; and her F_c is `local_density`. Empty bins are
    as in `fit_marginal`.
    """
    settings = {
        "debias": switch("debias", debias),
        "conditioning": choose("conditioning", conditioning, ("auto", "index", "local")),
    }
    is_local = settings["conditioning"] == "local"
    if isinstance(bandwidth, str):
        settings["bandwidth"] = choose("bandwidth", bandwidth, ["cv"])
    elif bandwidth is not None:
        option = f"bandwidth, a share of the {'range' if is_local else 'rows'},"
        settings["bandwidth"] = number_between(option, bandwidth, 0.04, 1.001)
    if is_local:  # her whole estimator
        settings["debias"] = False
    return _fit(likelihood, rows, control, settings, n_starts)


def _fit(
    likelihood: Likelihood,
    rows: ModelData,
    control: Control,
    settings: dict[str, Any],
    n_starts: int | None,
) -> Estimate:
    rows = rows.with_matrices()
    if rows.groups is not None:
        raise ValueError(
            "Hellinger fits compare single rows with the model, and cannot use groups. Use "
            "method='robust'; or drop groups= and fit with cov_type='cluster'."
        )
    if likelihood.min_scale_ratio:
        raise ValueError("A Hellinger fit cannot keep to min_scale_ratio. Use method='robust'.")
    rough = replace(control, maxiter=None, tol=1e-5, diagnose=False)
    pilot = fit_robust(likelihood, rows, rough, n_starts=n_starts)
    assert pilot.bad_leverage is not None and pilot.weights is not None
    # A row with wild covariates would claim to inform the fit, whatever its response.
    included = ~pilot.bad_leverage
    rows = rows if included.all() else rows[included]
    problem = Problem.of(likelihood, rows)
    start = problem.working(pilot.problem.reported(pilot.solution.params))
    if not pilot.solution.evaluation.finite():
        return pilot
    criterion, facts = _criterion(problem, rows, start, pilot.weights[included] > 0, settings)
    marginal = "conditioning" not in settings
    if marginal and control.diagnose:
        _check_identified(criterion, start)
    first = start if control.start is None else problem.working(control.start)
    solution = minimise(criterion, first, control)
    if marginal and control.diagnose:
        _check_identified(criterion, solution.params)

    warnings = _warnings(criterion, solution, start) if control.diagnose else ()
    equations, weights = Equations(problem.likelihood, problem.rows), 1.0 * included
    weights[included] = criterion.weights(solution.params)
    estimate = Estimate(problem, equations, solution, settings, weights, 1.0 * included, warnings)
    estimate = replace(estimate, criterion=criterion, details={"facts": facts} if facts else {})
    return relabel_and_check(estimate, [], control)


def minimise(criterion: Criterion, start: Array, control: Control) -> Solution:
    step_norm = Equations(criterion.likelihood, criterion.rows).step_norm
    maxiter = control.iterations()
    return newton(criterion.evaluate, start, step_norm, maxiter=maxiter, tol=control.tol)


def _criterion(
    problem: Problem, original: ModelData, pilot: Array, bulk: Array, settings: dict[str, Any]
) -> tuple[Criterion, dict[str, str]]:
    """Return the criterion, and what the summary says of any bandwidth that was chosen."""
    likelihood, rows, facts = problem.likelihood, problem.rows, {}
    smoother, kind, bandwidth = cells.marginal(rows), "marginal", settings.get("bandwidth")
    bulk = bulk if bulk.any() else ~bulk
    bins = choose_bins(likelihood, rows, pilot, bulk, centred="conditioning" in settings)
    if settings.get("conditioning") == "local" and cells.covariates_and_strata(original)[0]:
        return _local_criterion(
            problem, original, bins, None if bandwidth == "cv" else bandwidth, bulk
        )
    if "conditioning" in settings:
        distribution = Distribution.of(likelihood, likelihood.predict(pilot, rows), rows)
        mean = np.mean([component.mean().value for component in distribution.components], axis=0)
        by_index = settings["conditioning"] == "index"
        if is_chosen := bandwidth == "cv":
            bandwidth = cells.cross_validated(original, mean, by_index)
        smoother, kind = cells.conditional(original, mean, bandwidth, by_index)
        if is_chosen and kind != "categories":
            facts["Bandwidth"] = f"{bandwidth:g}, by cross-validation"
    penalty = 0.5 if settings["debias"] and isinstance(bins, Atoms) else 1.0
    # Cells along one index cannot tell the directions across it apart, so there rows stand alone.
    unsmoothed = kind == "index" or (kind == "one covariate" and not settings["debias"])
    return Criterion(likelihood, rows, smoother, bins, penalty, unsmoothed), facts


def _local_criterion(
    problem: Problem, original: ModelData, bins: Atoms | Grid, bandwidth: float | None, bulk: Array
) -> tuple[Criterion, dict[str, str]]:
    likelihood, rows = problem.likelihood, problem.rows
    continuous, strata, roomy = cells.covariates_and_strata(original)
    unmet = {
        "counts with at most 64 values, up to about 250": not isinstance(bins, Atoms),
        "one continuous covariate, and no more": len(continuous) > 1,
        "60 rows in each combination of the factors": not roomy,
        "the same offset or exposure in all rows": any(map(np.ptp, rows.offsets.values())),
    }
    for need in (need for need, is_unmet in unmet.items() if is_unmet):
        raise ValueError(f"conditioning='local' needs {need}. Use conditioning='auto'.")
    assert isinstance(bins, Atoms)
    top = min(bins.whole().counts.max(), np.max(likelihood.family.largest(rows.trials)))
    counts = np.arange(float(likelihood.family.is_truncated > likelihood.has_point_mass), top + 1)
    found = local_density(likelihood, rows, continuous[0], strata, counts, bandwidth, bulk)
    how = "" if bandwidth else ", by cross-validation"
    fact = f"{found.bandwidth:.2g} of the covariate's range{how}; "
    fact += f"{found.response_bandwidth:.2g} for the response"
    criterion = Criterion(
        likelihood, rows, found.cells, Atoms(counts, counts), 1.0, True, found.frequencies
    )
    return criterion, {"Bandwidth": fact}


def _check_identified(criterion: Criterion, params: Array) -> None:
    """Compare the marginal information with that of the rows themselves, direction by direction."""
    scores = Equations(criterion.likelihood, criterion.rows).contributions(params)
    typical = criterion.rows.weights * (criterion.weights(params) > 0.1)
    slack = 1e-6 * np.eye(len(params))  # a boundary is flat under both, and has its own warning
    full, marginal = (scores.T * typical) @ scores + slack, criterion.sandwich(params)[0] + slack
    if not linalg.eigvalsh(marginal, full + 1e-12 * np.diag(np.diag(full)))[0] > _LEAST_EFFICIENCY:
        raise ValueError(
            "method='mhd' cannot identify this model: other coefficients give the response the "
            "same overall frequencies. Use method='mchd', which conditions on the covariates."
        )


def _warnings(criterion: Criterion, solution: Solution, pilot: Array) -> tuple[FitWarning, ...]:
    if criterion.frequencies is not None:
        message = (
            "conditioning='local' flattens slopes, and its standard errors and tests ignore that. "
            "It is there to repeat Shen's results: for inference, use conditioning='auto'."
        )
        return (FitWarning("hellinger-bias", message),)
    thin = cells.thin_share(criterion.cells, criterion.rows.weights)
    if thin > 0.2:
        message = (
            f"{thin:.0%} of the data lies in cells of only a few rows, too few to estimate a "
            "distribution from, so the Hellinger fit may be biased. Merge levels, widen the "
            "bandwidth, or use method='robust'."
        )
        return (FitWarning("hellinger-bias", message),)
    gap = solution.params - pilot
    if criterion.unsmoothed and gap @ solution.evaluation.information @ gap > 8 + len(gap):
        message = (
            "This fit is several standard errors from the robust one. Smoothing the data but not "
            "the model biases it; the defaults debias=True and conditioning='auto' do not."
        )
        return (FitWarning("hellinger-bias", message),)
    if criterion.unsmoothed and _most_efficiency(criterion, solution.params) > _TOO_EFFICIENT:
        message = (
            "Some standard errors are far below maximum likelihood's, because they take the cells "
            "as given. Use bootstrap(), or the defaults debias=True and conditioning='auto'."
        )
        return (FitWarning("understated-errors", message),)
    return ()


def _most_efficiency(criterion: Criterion, params: Array) -> float:
    """Return the largest ratio of maximum likelihood's variance to this fit's, in any direction."""
    information, meat = criterion.sandwich(params)
    fisher = expected_factors(Equations(criterion.likelihood, criterion.rows), params)[0]
    slack = 1e-3 * np.eye(len(params))  # a boundary is flat under both
    information = information + slack
    precision = information @ np.linalg.solve(meat + slack, information)
    return float(linalg.eigvalsh(precision, fisher + slack)[-1])
