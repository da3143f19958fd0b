"""The robust fit with smooth terms."""

from dataclasses import replace

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.problem import Problem
from robustmix.estimators.res import ADAPTIVE, adaptive_options, row_weights, with_misfit
from robustmix.estimators.robust.leverage_groups import suspects
from robustmix.estimators.robust.pilot import usual_constant
from robustmix.estimators.robust_function import RobustFunction
from robustmix.estimators.smooth.held import Held, ordinary_rows
from robustmix.estimators.smooth.ml import fitter_of, lightly_penalised, smooth_estimate
from robustmix.estimators.smooth.selection import ROUGH, choose_smoothness
from robustmix.estimators.starts import PILOT_RIDGE, pilot_rows, plausible_rows
from robustmix.likelihoods.likelihood import Likelihood


def fit_robust_smooth(
    likelihood: Likelihood,
    rows: ModelData,
    control: Control,
    *,
    tuning: float | str = ADAPTIVE,
    x_weights: str = "robust",
    reml: bool = False,
    n_starts: int | None = None,
) -> Estimate:
    """Solve the bisquare equations U(b) of `fit_robust` under a penalty: U(b) = S b.

    The smoothing parameters in S are chosen as under maximum likelihood, with U and its slope in
    place of the score and the information. So a rejected row has no say in them either. The
    constant and the leverage points are settled by `run_pilot`, with the curves held fixed.

    Parameters
    ----------
    tuning : "adaptive" or float
    x_weights : {"robust", "none"}
        Whether rows with outlying values of the ordinary terms are checked.
    reml, n_starts
        As in `fit_smooth` and `fit_robust`.
    """
    tuning, screens = adaptive_options(tuning, x_weights, "smooth terms")
    rows, fixed = rows.with_matrices(), None if isinstance(tuning, str) else tuning
    params, size = control.start, None
    if params is None:
        params, size = _bulk_fit(likelihood, rows, control, fixed, screens, n_starts)

    held = Held.of(likelihood, rows, params)
    pilot = held.pilot(control, fixed, screens=screens, size=size)
    rows = replace(rows, leverage_weights=pilot.exclusion(held.rows).leverage_weights)
    problem = Problem.of(likelihood, rows)
    if control.start is None:
        params = held.into(likelihood, params, pilot.problem.reported(pilot.start))
    equations = Equations(problem.likelihood, problem.rows, pilot.function)
    settings = {"tuning": tuning, "x_weights": x_weights}
    estimate = smooth_estimate(problem, equations, problem.working(params), control, reml=reml)
    estimate = replace(estimate, settings={**settings, **estimate.settings}, choices=pilot.choices)

    weights, leverage = row_weights(rows, equations, estimate.solution.params)
    estimate = replace(estimate, weights=weights, leverage_weights=leverage)
    if screens:
        held = Held.of(likelihood, rows, estimate.all_params)
        estimate = replace(estimate, bad_leverage=held.bad_leverage(pilot, pilot.function, weights))
    return with_misfit(estimate, control)


def _bulk_fit(
    likelihood: Likelihood,
    rows: ModelData,
    control: Control,
    tuning: float | None,
    screens: bool,
    n_starts: int | None,
) -> tuple[Array, float]:
    """Return a rough robust fit without the leverage points, as reported, and its edf."""
    if screens:
        rows = rows[suspects(ordinary_rows(likelihood, rows)) < 0]
    problem, rng = Problem.of(likelihood, rows), control.rng()
    sample, rough = pilot_rows(problem.likelihood, problem.rows, rng), Control(maxiter=30, tol=1e-3)
    params, plausible = plausible_rows(problem.likelihood, sample, n_starts, rng)
    first = Equations(problem.likelihood, plausible)
    params = (
        lightly_penalised(first, params)
        .solve(params, maxiter=30, tol=1e-2, ridge=PILOT_RIDGE)
        .params
    )

    def smoothed(equations: Equations, start: Array, rounds: int) -> tuple[Array, float]:
        fitter = fitter_of(equations, rough)
        solution, smoothing = choose_smoothness(fitter, start, maxiter=rounds, tol=ROUGH, reml=True)
        return solution.params, len(start) if smoothing is None else smoothing.edf.sum()

    # The plausible rows lack the tails, so these curves are only a start for the bisquare's.
    params, size = smoothed(first, params, 2)
    constant = tuning or usual_constant(size, problem.rows.weights.sum())
    robust = Equations(problem.likelihood, problem.rows, RobustFunction.sided(constant, constant))
    params, size = smoothed(robust, params, 10)
    return problem.reported(params), size
