"""Robust expectation-solution: the E step stays, and each M step becomes a bounded equation."""

from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from robustmix.calculus import Array
from robustmix.estimators.efficiency import tuning_for_target
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.leverage import Screen, screen
from robustmix.estimators.problem import Problem
from robustmix.estimators.psi import Bisquare
from robustmix.estimators.robust_function import DEFAULT_TUNING, RobustFunction
from robustmix.estimators.search.conclusion import conclude
from robustmix.estimators.search.roots import Found, search
from robustmix.estimators.starts import (
    PILOT_RIDGE,
    pilot_rows,
    refined,
    resistant_start,
    without_leverage_outliers,
)
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.rows import MAIN, Rows
from robustmix.messages import choose, number_between, whole_number
from robustmix.solvers.newton import Solution

_TUNINGS = {"quantile": (0.3, 1e-4), "huber": (0.3, 5.0), "bisquare": (2.5, 15.0)}  # strict, loose
_MOST_ANCHORS = 6
_SETTLED = 1e-8  # squared standard errors


def fit_robust(
    likelihood: Likelihood,
    rows: Rows,
    control: Control,
    *,
    psi: str = "bisquare",
    tuning: float | str | None = None,
    x_weights: str | Array = "robust",
    n_starts: int | None = None,
) -> Estimate:
    options: dict[str, Any] = {"tuning": tuning, "x_weights": x_weights, "n_starts": n_starts}
    return fit_res(likelihood, rows, control, psi=psi, **options)


def fit_res(
    likelihood: Likelihood,
    rows: Rows,
    control: Control,
    *,
    psi: str | None = None,
    tuning: float | str | None = None,
    x_weights: str | Array | None = None,
    n_starts: int | None = None,
) -> Estimate:
    counts = likelihood.family.discrete
    psi = ("quantile" if counts else "bisquare") if psi is None else psi
    psi = choose("psi", psi, DEFAULT_TUNING)
    automatic = isinstance(tuning, str) and bool(choose("tuning", tuning, ["auto"]))
    tuning = DEFAULT_TUNING[psi] if tuning is None or automatic else tuning
    tuning = number_between(
        f"tuning for psi={psi!r}", tuning, 0, 0.5 if psi == "quantile" else np.inf
    )
    if x_weights is None:
        x_weights = "hat" if counts else "none"
    if isinstance(x_weights, str):
        x_weights = choose("x_weights", x_weights, ("hat", "robust", "none"))

    screened = screen(rows, x_weights)
    rows = rows.map(screened)
    problem = Problem.of(likelihood, rows)
    function = RobustFunction.of(psi, tuning)
    equations = Equations(problem.likelihood, problem.rows, function)
    found: list[Found] = []
    if control.start is not None:
        start = problem.working(control.start)
    elif len(likelihood.families) > 1:
        found = search(
            problem,
            control,
            n_starts,
            "robust",
            partial(_polish, problem.likelihood, function.smooth(), max(control.tol * 100, 1e-6)),
        )
        start = found[0].solution.params
    else:
        start = _start(problem, function, n_starts, control)
    if automatic:
        start = (
            Equations(problem.likelihood, problem.rows, function.smooth())
            .solve(start, maxiter=50, tol=1e-6)
            .params
        )
        tuning = tuning_for_target(
            problem,
            start,
            lambda c: replace(RobustFunction.of(psi, c), anchor=start),
            *_TUNINGS[psi],
        )
        function = RobustFunction.of(psi, tuning)
        equations = replace(equations, function=function)
    equations, solution = solve(equations, start, control)

    weights, leverage = row_weights(rows, equations, solution.params)
    settings = {"psi": psi, "tuning": tuning, "x_weights": x_weights}
    misgivings = (
        doubts(problem, solution.params) if control.diagnose and solution.totals.finite() else ()
    )
    unheard = np.average(leverage < 0.1, weights=rows.weights)
    if isinstance(x_weights, str) and unheard > 0.06 and (leverage < 0.1).sum() > 10:
        misgivings += (
            f"{unheard:.0%} of the rows are set aside for outlying covariates (see outliers()). If "
            "those values are real, transform the covariate or pass x_weights='none'.",
        )
    estimate = Estimate(problem, equations, solution, settings, weights, leverage, misgivings)
    if rows.whole is not None:
        anchor = equations.function.anchor  # type: ignore[attr-defined]
        reported = replace(function, anchor=None if anchor is None else problem.reported(anchor))
        weigh = partial(_weigh, likelihood, problem.reported(solution.params), reported, screened)
        estimate = replace(estimate, weigh=weigh)
    return conclude(estimate, found, control)


def row_weights(rows: Rows, equations: Equations, params: Array) -> tuple[Array, Array]:
    """Return the weight of each of all ``rows``, heard or not, and its factor for leverage."""
    leverage = _leverage(rows)
    weights = leverage.copy()
    weights[leverage > 0] *= kept_by(equations, params)
    return weights.clip(0, 1), leverage


def _leverage(rows: Rows) -> Array:
    return reduce(np.minimum, rows.trust.values(), np.ones(len(rows)))


def _weigh(
    likelihood: Likelihood, params: Array, function: RobustFunction, screened: Screen, rows: Rows
) -> tuple[Array, Array]:
    """Return the weights of one partition's rows, and their factors for leverage."""
    leverage = _leverage(screened(rows))
    kept = function.kept(likelihood, params, rows)
    return np.where(leverage > 0, leverage * kept, 0.0).clip(0, 1), leverage


def _polish(
    likelihood: Likelihood, function: RobustFunction, tol: float, rows: Rows, start: Array
) -> tuple[Solution, Array]:
    equations = Equations(likelihood, rows, function)
    solution = equations.solve(start, maxiter=60, tol=tol)
    return solution, kept_by(equations, solution.params)


def kept_by(equations: Equations, params: Array) -> Array:
    assert isinstance(equations.function, RobustFunction)
    return equations.function.kept(equations.likelihood, params, equations.rows)


def _start(
    problem: Problem, function: RobustFunction, n_starts: int | None, control: Control
) -> Array:
    likelihood, rng = problem.likelihood, control.rng()
    if n_starts is None:
        n_starts = 40 if problem.rows.design(MAIN).shape[1] <= 20 else 5
    sample = pilot_rows(likelihood, problem.rows, rng)
    start = resistant_start(likelihood, sample, whole_number("n_starts", n_starts, 1), rng)
    if function.psi == "quantile":
        # Its equations have many roots, close together. A start that is itself a unique root
        # makes the one found independent of the seed and of the order of the rows.
        smooth = Equations(likelihood, without_leverage_outliers(sample), function.smooth())
        return smooth.solve(start, maxiter=50, tol=1e-8).params
    if sample is not problem.rows:
        pilot = Equations(likelihood, sample, function)
        start = pilot.solve(start, maxiter=50, tol=1.0, ridge=PILOT_RIDGE).params
        return refined(pilot.on(problem.rows), start, rng)
    return start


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
        nearest = np.abs(np.einsum("ij,jk,ik->i", moves, solution.totals.curvature, moves)).min()
        if not solution.converged or nearest < _SETTLED or len(anchors) == _MOST_ANCHORS:
            return equations, replace(solution, path=[*path, solution.path[-1]])


def doubts(problem: Problem, params: Array) -> tuple[str, ...]:
    """Object if the family's rows keep far less bisquare weight than the model predicts."""
    likelihood, bisquare = problem.likelihood, Bisquare(DEFAULT_TUNING["bisquare"])

    def weights(rows: Rows) -> tuple[float, float]:
        density = likelihood.density(likelihood.predict(params, rows), rows, resistant=True)
        seen = expected = 0.0
        for state, posterior in zip(density.states, density.posteriors, strict=True):
            if state is not None:
                bounded = bisquare(rows.y, state)
                seen += rows.weights @ (posterior * bounded.weight)
                expected += rows.weights @ (posterior * bounded.expected_presence.value)
        return seen, expected

    seen, expected = pilot_rows(likelihood, problem.rows, np.random.default_rng(0)).sum(weights)
    # A family with a dispersion absorbs overdispersion, so its losses are mostly real outliers.
    tolerable = 0.35 if likelihood.family.dispersion else 0.12
    if expected - seen < max(tolerable * expected, 3.0 + 0.5 * np.sqrt(expected)):
        return ()
    advice = {
        "poisson": "the counts are overdispersed: try family='negbin'",
        "binomial": "the counts are overdispersed, or a covariate is missing",
    }.get(likelihood.family.name, "the family does not suit the response")
    return (
        f"The robust fit distrusts far more than the {likelihood.family.name} family predicts: "
        f"{1 - seen / expected:.0%} of the expected weight is lost. Unless that many rows are "
        f"really bad (see outliers()), {advice}.",
    )
