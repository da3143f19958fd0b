"""Robust expectation-solution: the E step stays, and each M step becomes a bounded equation."""

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.efficiency import tuning_for_target
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.leverage import Screen, screen
from robustmix.estimators.multistart.search import Candidate, search
from robustmix.estimators.multistart.selection import relabel_and_check
from robustmix.estimators.problem import Problem
from robustmix.estimators.robust.exclusion import Exclusion
from robustmix.estimators.robust.misfit import misfit_warnings
from robustmix.estimators.robust.pilot import run_pilot
from robustmix.estimators.robust_function import (
    DEFAULT_TUNING,
    RobustFunction,
    polish,
    robustness_weights,
)
from robustmix.estimators.starts import (
    PILOT_RIDGE,
    pilot_rows,
    refined,
    resistant_start,
    without_leverage_outliers,
)
from robustmix.estimators.zero_means import with_zero_means
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.messages import choose, number_between
from robustmix.numerics.newton import Solution

ADAPTIVE = "adaptive"
_TUNINGS = {"quantile": (0.3, 1e-4), "huber": (0.3, 5.0), "bisquare": (2.5, 15.0)}  # strict, loose
_MOST_ANCHORS = 6
_SETTLED = 1e-8  # squared standard errors


def fit_robust(
    likelihood: Likelihood,
    rows: ModelData,
    control: Control,
    *,
    psi: str = "bisquare",
    tuning: float | str | None = None,
    x_weights: str | Array = "robust",
    n_starts: int | None = None,
) -> Estimate:
    """Fit `fit_res`'s bisquare equations, with the rows and the constant that `run_pilot` picks."""
    if tuning is None and choose("psi", psi, DEFAULT_TUNING) == "bisquare":
        tuning = ADAPTIVE
    return fit_res(
        likelihood, rows, control, psi=psi, tuning=tuning, x_weights=x_weights, n_starts=n_starts
    )


def fit_res(
    likelihood: Likelihood,
    rows: ModelData,
    control: Control,
    *,
    psi: str | None = None,
    tuning: float | str | None = None,
    x_weights: str | Array | None = None,
    n_starts: int | None = None,
) -> Estimate:
    """Solve sum(w f x) = 0, where f is a `RobustFunction` and w a row's leverage weight.

    The defaults are those of Hall & Shen (2010) for counts, and otherwise of Bai (2014).
    """
    psi, tuning, x_weights = _settings(likelihood, psi, tuning, x_weights)
    screens, adaptive = isinstance(x_weights, str) and x_weights == "robust", tuning == ADAPTIVE
    constant = DEFAULT_TUNING[psi] if isinstance(tuning, str) else tuning
    screened = screen(rows, x_weights)
    rows = rows.map(screened)
    problem, pilot = Problem.of(likelihood, rows), None
    if screens or adaptive:
        usual = DEFAULT_TUNING["bisquare"]
        own = None if adaptive else min(constant, usual) if psi == "bisquare" else usual
        pilot = run_pilot(
            problem, likelihood, rows, control, n_starts=n_starts, tuning=own, screens=screens
        )
        if pilot.exclusion:
            screened, rows = pilot.exclusion, rows.map(pilot.exclusion)
            problem = Problem.of(likelihood, rows)
    function_at = partial(RobustFunction.of, psi, m_scale=pilot is None)
    function = pilot.function if pilot and adaptive else function_at(constant)
    equations = Equations(problem.likelihood, problem.rows, function)
    smooth = replace(equations, function=function.smooth())

    candidates: list[Candidate] = []
    if control.start is not None:
        start = problem.working(control.start)
    elif pilot is None:
        start, candidates = _start(problem, function, n_starts, control)
    else:
        start, candidates = (
            problem.working(pilot.problem.reported(pilot.start)),
            pilot.roots_for(problem),
        )
        start = refined(smooth, start, control.rng())
        if psi == "quantile":  # as in `_start`
            start = smooth.solve(start, maxiter=50, tol=1e-8).params
    if tuning == "auto":
        start = smooth.solve(start, maxiter=50, tol=1e-6).params
        tuning = tuning_for_target(
            problem, start, lambda c: replace(function_at(c), anchor=start), *_TUNINGS[psi]
        )
        equations = replace(equations, function=function_at(tuning))
    equations, solution = solve(equations, start, control)

    settings = {"psi": psi, "tuning": tuning, "x_weights": x_weights}
    estimate = Estimate(problem, equations, solution, settings, screen=screened)
    estimate = estimate if pilot is None else with_zero_means(estimate, control)
    exclusion = pilot.exclusion if pilot and screens else None
    estimate = _with_weights(estimate, likelihood, rows, exclusion)
    if pilot is not None:
        warnings = tuple(filter(None, [pilot.rivals.warning]))
        estimate = replace(estimate, choices=pilot.choices, warnings=warnings)
    return relabel_and_check(with_misfit(estimate, control), candidates, control)


def _settings(
    likelihood: Likelihood,
    psi: str | None,
    tuning: float | str | None,
    x_weights: str | Array | None,
) -> tuple[str, float | str, str | Array]:
    """Check the options, and fill in the published defaults."""
    counts = likelihood.family.discrete
    psi = ("quantile" if counts else "bisquare") if psi is None else psi
    psi = choose("psi", psi, DEFAULT_TUNING)
    if isinstance(tuning, str):
        tuning = choose("tuning", tuning, ["auto", *[ADAPTIVE] * (psi == "bisquare")])
    else:
        tuning = DEFAULT_TUNING[psi] if tuning is None else tuning
        most = 0.5 if psi == "quantile" else np.inf
        tuning = number_between(f"tuning for psi={psi!r}", tuning, 0, most)
    if x_weights is None:
        x_weights = "hat" if counts else "none"
    if isinstance(x_weights, str):
        x_weights = choose("x_weights", x_weights, ("hat", "robust", "none"))
    return psi, tuning, x_weights


def _with_weights(
    estimate: Estimate, likelihood: Likelihood, rows: ModelData, exclusion: Exclusion | None
) -> Estimate:
    """Add the rows' weights; on a cluster also what gives those of any partition."""
    problem, function, screened = estimate.problem, estimate.equations.function, estimate.screen
    assert isinstance(function, RobustFunction) and screened is not None
    params = problem.reported(estimate.solution.params)
    if function.anchor is not None:
        function = replace(function, anchor=problem.reported(function.anchor))
    weights, leverage_weights = row_weights(rows, estimate.equations, estimate.solution.params)
    estimate = replace(estimate, weights=weights, leverage_weights=leverage_weights)
    if exclusion is not None:
        blamed = exclusion.blames_covariates(Equations(likelihood, rows, function), params, weights)
        estimate = replace(estimate, bad_leverage=blamed)
    if rows.whole is None:
        return estimate
    weigh = partial(_weigh, likelihood, params, function, screened, exclusion)
    return replace(estimate, weigh=weigh)


def with_misfit(estimate: Estimate, control: Control) -> Estimate:
    """Add the warnings of a family that does not suit the rows with ordinary covariates."""
    if not (control.diagnose and estimate.solution.evaluation.finite()):
        return estimate
    equations = estimate.equations.on(estimate.problem.rows)
    if estimate.bad_leverage is not None and estimate.leverage_weights is not None:
        blamed = estimate.bad_leverage[estimate.leverage_weights > 0]
        equations = equations.on(equations.rows.reweighted(~blamed))
    sensitive = estimate.choices is not None
    said = misfit_warnings(equations, estimate.solution.params, sensitive=sensitive)
    return replace(estimate, warnings=(*estimate.warnings, *said))


def row_weights(rows: ModelData, equations: Equations, params: Array) -> tuple[Array, Array]:
    """Return each row's robustness weight, and its factor for leverage, which may be zero."""
    leverage = _leverage(rows)
    weights = leverage.copy()
    weights[leverage > 0] *= robustness_weights(equations, params)
    return weights.clip(0, 1), leverage


def _leverage(rows: ModelData) -> Array:
    return reduce(np.minimum, rows.leverage_weights.values(), np.ones(len(rows)))


def _weigh(
    likelihood: Likelihood,
    params: Array,
    function: RobustFunction,
    screened: Screen,
    exclusion: Exclusion | None,
    rows: ModelData,
) -> tuple[Array, Array]:
    """Return the weights of one partition's rows, and the factors that are due to covariates."""
    leverage, equations = _leverage(screened(rows)), Equations(likelihood, rows, function)
    weights = np.where(leverage > 0, leverage * robustness_weights(equations, params), 0.0).clip(
        0, 1
    )
    if exclusion is None:
        return weights, leverage
    return weights, 1.0 - exclusion.blames_covariates(equations, params, weights)


def _start(
    problem: Problem, function: RobustFunction, n_starts: int | None, control: Control
) -> tuple[Array, list[Candidate]]:
    """Return the published estimators' start, and a mixture's roots."""
    likelihood, rng = problem.likelihood, control.rng()
    if len(likelihood.families) > 1:
        solver = partial(polish, likelihood, function.smooth(), max(control.tol * 100, 1e-6))
        candidates = search(problem, control, n_starts, "robust", solver)
        return candidates[0].solution.params, candidates
    sample = pilot_rows(likelihood, problem.rows, rng)
    start = resistant_start(likelihood, sample, n_starts, rng)
    if function.psi == "quantile":
        # Its equations have many roots, close together. A start that is itself a unique root
        # makes the one found independent of the seed and of the order of the rows.
        smooth = Equations(likelihood, without_leverage_outliers(sample), function.smooth())
        start = smooth.solve(start, maxiter=50, tol=1e-8).params
    elif sample is not problem.rows:
        pilot = Equations(likelihood, sample, function)
        start = pilot.solve(start, maxiter=50, tol=1.0, ridge=PILOT_RIDGE).params
        start = refined(pilot.on(problem.rows), start, rng)
    return start, []


def solve(equations: Equations, params: Array, control: Control) -> tuple[Equations, Solution]:
    """Solve. Quantiles are held fixed meanwhile, and then moved, until they settle or cycle."""
    function = equations.function
    if not isinstance(function, RobustFunction) or function.psi != "quantile":
        return equations, equations.solve(params, maxiter=control.iterations(), tol=control.tol)
    path: list[tuple[Array, float]] = []
    anchors: list[Array] = []
    while True:
        anchors.append(params)
        equations = replace(equations, function=replace(function, anchor=params))
        budget = control.iterations() - len(path)
        solution = equations.solve(params, maxiter=budget, tol=control.tol)
        params, path = solution.params, path + solution.path[:-1]
        moves = params - np.array(anchors)
        nearest = min(abs(move @ solution.evaluation.information @ move) for move in moves)
        if not solution.converged or nearest < _SETTLED or len(anchors) == _MOST_ANCHORS:
            return equations, replace(solution, path=[*path, solution.path[-1]])
