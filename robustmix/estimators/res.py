"""Robust expectation-solution: the E step stays, and each M step becomes a bounded equation."""

from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.efficiency import tuning_for_target
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.extreme_means import with_extreme_means
from robustmix.estimators.leverage import Screen, screen
from robustmix.estimators.multistart.search import Candidate, by_starts, search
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
from robustmix.exceptions import FitWarning
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.messages import choose, number_between
from robustmix.numerics.newton import Solution

ADAPTIVE = "adaptive"
# The strictest and the loosest constant that tuning="auto" considers.
_TUNINGS = {"quantile": (0.3, 1e-4), "huber": (0.3, 5.0), "bisquare": (2.5, 15.0)}
_MOST_ANCHORS = 6  # quantiles jump, so their equations may have no exact root to settle at
_SETTLED = 1e-8  # a squared distance from an earlier anchor, in standard errors


def fit_robust(
    likelihood: Likelihood,
    rows: ModelData,
    control: Control,
    *,
    psi: str = "bisquare",
    tuning: float | str | None = None,
    x_weights: str | Array = "robust",
    n_starts: int | None = None,
    root: str = "best",
) -> Estimate:
    """Solve `fit_res`'s bisquare equations, with the constant and leverage weights from the data.

        sum_i w_i z_i u_i (s_i - E[u_i s_i] / E[u_i]) x_i = 0,    u_i = max(1 - d_i / c^2, 0)^2,

    where d is the unit deviance (Hall & Shen 2010, section 2.1; Bai 2014, section 1.2.2).
    `run_pilot` chooses c, and each w_i as 0 or 1. Those choices are extensions, which
    docs/robust.md describes.
    """
    if tuning is None and choose("psi", psi, DEFAULT_TUNING) == "bisquare":
        tuning = ADAPTIVE
    return fit_res(
        likelihood,
        rows,
        control,
        psi=psi,
        tuning=tuning,
        x_weights=x_weights,
        n_starts=n_starts,
        root=root,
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
    root: str = "best",
) -> Estimate:
    """Fit by robust expectation-solution (Hall & Shen 2010, section 2.1).

    For each component, it solves

        sum_i w_i z_i b_i(y_i) x_i = 0,

    where w is a row's leverage weight, z its posterior probability of the component, and b a
    bounded version of its score with mean zero: see `RobustFunction`. The defaults are those of
    Hall & Shen for counts, and otherwise of Bai (2014, section 1.2.2). With ``root="modal"``, a
    mixture takes the root that most starts reach, as she does.
    """
    psi, tuning, x_weights = _settings(likelihood, psi, tuning, x_weights)
    modal = choose("root", root, ("best", "modal")) == "modal"
    screens, adaptive = isinstance(x_weights, str) and x_weights == "robust", tuning == ADAPTIVE
    constant = DEFAULT_TUNING[psi] if isinstance(tuning, str) else tuning
    add_leverage_weights = screen(rows, x_weights)
    rows = rows.map(add_leverage_weights)
    problem, pilot = Problem.of(likelihood, rows), None
    if screens or adaptive:
        usual = DEFAULT_TUNING["bisquare"]
        fixed = min(constant, usual) if psi == "bisquare" else usual
        pilot = run_pilot(
            problem,
            likelihood,
            rows,
            control,
            n_starts=n_starts,
            tuning=None if adaptive else fixed,
            screens=screens,
            modal=modal,
        )
        if pilot.exclusion:
            add_leverage_weights, rows = pilot.exclusion, rows.map(pilot.exclusion)
            problem = Problem.of(likelihood, rows)
    function_at = partial(RobustFunction.of, psi, m_scale=pilot is None)
    function = pilot.function if pilot and adaptive else function_at(constant)
    equations = Equations(problem.likelihood, problem.rows, function)
    smooth = replace(equations, function=function.smooth())

    candidates: list[Candidate] = []
    if control.start is not None:
        start = problem.working(control.start)
    elif pilot is None:
        start, candidates = _start(problem, function, n_starts, control, modal)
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
    settings |= {"root": "modal"} if modal else {}
    estimate = Estimate(problem, equations, solution, settings, screen=add_leverage_weights)
    estimate = estimate if pilot is None else with_extreme_means(estimate, control)
    exclusion = pilot.exclusion if pilot and screens else None
    estimate = _with_weights(estimate, likelihood, rows, exclusion)
    if pilot is not None:
        message = pilot.root_choice.warning
        warnings = (FitWarning("several-roots", message),) if message else ()
        estimate = replace(estimate, choices=pilot.choices, warnings=warnings)
    return relabel_and_check(with_misfit(estimate, control), candidates, control)


def adaptive_options(tuning: Any, x_weights: Any, terms: str) -> tuple[float | str, bool]:
    """Check "robust"'s options in a model with penalised ``terms``. Say if it checks covariates."""
    if isinstance(tuning, str):
        tuning = choose("tuning", tuning, [ADAPTIVE])
    else:
        tuning = number_between("tuning", tuning, 0, np.inf)
    if not isinstance(x_weights, str):
        raise ValueError(f"With {terms}, x_weights is 'robust' or 'none'. Use subset=.")
    return tuning, choose("x_weights", x_weights, ("robust", "none")) == "robust"


def default_psi(likelihood: Likelihood) -> str:
    return "quantile" if likelihood.family.discrete else "bisquare"


def _settings(
    likelihood: Likelihood,
    psi: str | None,
    tuning: float | str | None,
    x_weights: str | Array | None,
) -> tuple[str, float | str, str | Array]:
    """Check the options, and fill in the published defaults."""
    counts = likelihood.family.discrete
    psi = default_psi(likelihood) if psi is None else psi
    psi = choose("psi", psi, DEFAULT_TUNING)
    if isinstance(tuning, str):
        tuning = choose("tuning", tuning, ["auto", ADAPTIVE] if psi == "bisquare" else ["auto"])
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
    """Add the rows' weights; for Dask data, also a function that gives any partition's."""
    problem, function = estimate.problem, estimate.equations.function
    assert isinstance(function, RobustFunction)
    params = problem.reported(estimate.solution.params)
    if function.anchor is not None:
        function = replace(function, anchor=problem.reported(function.anchor))
    weights, leverage = row_weights(rows, estimate.equations, estimate.solution.params)
    estimate = replace(estimate, weights=weights, leverage_weights=leverage)
    if exclusion is not None:
        bad = exclusion.bad_leverage(Equations(likelihood, rows, function), params, weights)
        estimate = replace(estimate, bad_leverage=bad)
    if rows.whole is None:
        return estimate
    assert estimate.screen is not None
    weigh = partial(_partition_weights, likelihood, params, function, estimate.screen, exclusion)
    return replace(estimate, weigh=weigh)


def with_misfit(estimate: Estimate, control: Control) -> Estimate:
    """Add a warning if the family does not suit the rows, bad leverage points aside."""
    if not (control.diagnose and estimate.solution.evaluation.finite()):
        return estimate
    equations = estimate.equations.on(estimate.problem.rows)
    if estimate.bad_leverage is not None and estimate.leverage_weights is not None:
        bad = estimate.bad_leverage[estimate.leverage_weights > 0]
        equations = equations.on(equations.rows.reweighted(~bad))
    sensitive = estimate.choices is not None
    found = misfit_warnings(equations, estimate.solution.params, sensitive=sensitive)
    return replace(estimate, warnings=(*estimate.warnings, *found))


def row_weights(rows: ModelData, equations: Equations, params: Array) -> tuple[Array, Array]:
    """Return each row's leverage weight times its robustness weight, and the former alone.

    ``rows`` include those of leverage weight zero, which the ``equations`` lack.
    """
    leverage = _row_leverage_weights(rows)
    weights = leverage.copy()
    weights[leverage > 0] *= robustness_weights(equations, params)
    return weights.clip(0, 1), leverage


def _row_leverage_weights(rows: ModelData) -> Array:
    """Return each row's smallest leverage weight in any part of the model."""
    return reduce(np.minimum, rows.leverage_weights.values(), np.ones(len(rows)))


def _partition_weights(
    likelihood: Likelihood,
    params: Array,
    function: RobustFunction,
    add_leverage_weights: Screen,
    exclusion: Exclusion | None,
    rows: ModelData,
) -> tuple[Array, Array]:
    """Return `Estimate.weights` and `Estimate.covariate_weights` for one partition's rows."""
    leverage = _row_leverage_weights(add_leverage_weights(rows))
    equations = Equations(likelihood, rows, function)
    weights = leverage * robustness_weights(equations, params)
    weights = np.where(leverage > 0, weights, 0.0).clip(0, 1)
    if exclusion is None:
        return weights, leverage
    return weights, 1.0 - exclusion.bad_leverage(equations, params, weights)


def _start(
    problem: Problem, function: RobustFunction, n_starts: int | None, control: Control, modal: bool
) -> tuple[Array, list[Candidate]]:
    """Return a start for a fit that has no pilot, and the roots found if it is a mixture."""
    likelihood, rng = problem.likelihood, control.rng()
    if len(likelihood.families) > 1:
        solver = partial(polish, likelihood, function.smooth(), max(control.tol * 100, 1e-6))
        candidates = search(problem, control, n_starts, "robust", solver)
        candidates = by_starts(candidates) if modal else candidates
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
    """Solve the equations, and return them with the quantile psi's last anchor.

    Its quantiles are held fixed during each solve and then updated, until they settle or cycle.
    """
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
