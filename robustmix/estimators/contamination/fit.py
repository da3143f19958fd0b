"""The contamination fit's options and starts, and its choice among maxima."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import DISPERSION, ModelData
from robustmix.estimators.contamination.function import (
    LOG_DENSITY,
    Contaminated,
    default_log_density,
    log_of_density,
)
from robustmix.estimators.contamination.share import solve_jointly, with_share
from robustmix.estimators.efficiency import tuning_for_target
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.multistart.selection import relabel_and_check
from robustmix.estimators.problem import Problem
from robustmix.estimators.res import fit_robust
from robustmix.estimators.starts import PILOT_RIDGE, with_level
from robustmix.exceptions import FitWarning
from robustmix.families.links import Link
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.messages import choose, number_between, switch, whole_number
from robustmix.numerics.arrowhead import is_positive_definite, restricted
from robustmix.numerics.newton import Solution

INLIER_PROB = 0.95
LEAST_KEPT = 0.5  # below this mean robustness weight, a fit has collapsed onto some of the rows
# Good rows lose weight to the default density, and that loss would double an estimated share.
_THINNED = 0.1
_STARTS, _MOST_ROWS_FOR_STARTS = 12, 5000  # each start is a full fit, so large samples get one
_TIE = 1.0  # maxima within this many log-likelihood units count as equally high


def fit_contamination(
    likelihood: Likelihood,
    rows: ModelData,
    control: Control,
    *,
    inlier_prob: float | str | None = None,
    outlier_density: Any = None,
    consistent: bool = True,
    scale: float | None = None,
    tuning: str | None = None,
    n_starts: int | None = None,
) -> Estimate:
    """Fit the model mixed with a fixed density g of outliers (Rohan 2011, chapters 5 to 8).

    With p the model's density and lambda the ``inlier_prob``, the published estimator maximises

        sum_i log(lambda p_i(y_i) + (1 - lambda) g(y_i)).

    That downweights the model's own tails too, so by default its equations are centred, as
    `Contaminated` shows. With ``inlier_prob="estimate"``, lambda is the mean posterior weight. The
    fit starts from `fit_robust`. See docs/contamination.md.
    """
    if rows.groups is not None:
        raise ValueError(
            "method='contamination' judges single rows, and cannot use groups. Use method='robust'."
        )
    if tuning is not None:
        choose("tuning", tuning, ["auto"])
        if inlier_prob is not None:
            raise ValueError("tuning='auto' chooses inlier_prob, so give only one of the two.")
    bernoulli = likelihood.family.has_trials and rows.trials is None
    if estimates_prob := isinstance(inlier_prob, str):
        choose("inlier_prob", inlier_prob, ["estimate"])
        if bernoulli:
            raise ValueError(
                "A 0 or a 1 is never out of the model's reach, so the share of bad rows cannot be "
                "estimated. Give inlier_prob a number, such as 0.95."
            )
    given_prob = INLIER_PROB if inlier_prob is None or estimates_prob else inlier_prob
    function = Contaminated(
        number_between("inlier_prob", given_prob, 0, 1),
        switch("consistent", consistent),
        outlier_density if callable(outlier_density) else None,
        _THINNED if estimates_prob and outlier_density is None else 1.0,
    )

    if estimates_prob:  # which ties a factor's levels together
        rows = rows.with_matrices()
    reported, typical = control.start, np.ones(1)
    if reported is None:
        pilot = fit_robust(likelihood, rows, replace(control, maxiter=None, tol=1e-6))
        if not pilot.solution.evaluation.finite():
            return pilot
        assert pilot.bad_leverage is not None
        reported = pilot.problem.reported(pilot.solution.params)
        typical = ~pilot.bad_leverage + 1e-30
    problem = _with_scale(Problem.of(likelihood, rows, typical), scale)
    likelihood, start = problem.likelihood, problem.working(reported)
    rows = fixed = problem.rows
    if function.of_y is None:
        fixed = replace(
            rows,
            extras={LOG_DENSITY: _fixed_log_density(likelihood, rows, start, outlier_density)},
        )
    if outlier_density is not None or not consistent:
        rows = fixed
    problem = replace(problem, rows=rows)

    if n_starts is None:  # the robust start can miss flipped labels in a 0/1 response
        n_starts = (
            _STARTS
            if (rows is fixed or bernoulli)
            and len(rows) < _MOST_ROWS_FOR_STARTS
            and len(likelihood.families) == 1
            else 1
        )
    if control.start is None and whole_number("n_starts", n_starts, 1) > 1:
        start = _best_start(
            Equations(likelihood, fixed, replace(function, consistent=False)),
            start,
            n_starts,
            control,
        )
    if tuning is not None:
        odds = tuning_for_target(
            problem, start, lambda t: replace(function, inlier_prob=t / (1 + t)), 1.0, 1e4
        )
        function = replace(function, inlier_prob=round(odds / (1 + odds), 5))

    equations = Equations(likelihood, rows, function)
    details = {}
    if estimates_prob:
        equations, solution = solve_jointly(equations, start, control)
        if solution.evaluation.finite():
            equations, solution, share = with_share(equations, solution)
            low, high = share.interval(0.05)
            fact = f"{share.estimate:.1%} (95% interval {low:.1%} to {high:.1%})"
            details = {"outlier_share": asdict(share), "facts": {"Bad rows": fact}}
    else:
        solution = equations.solve(start, maxiter=control.iterations(), tol=control.tol)
    weights = equations.per_row(solution.params, lambda terms: np.asarray(terms.robustness_weights))
    settings: dict[str, Any] = {
        "inlier_prob": "estimate" if estimates_prob else function.inlier_prob,
        "consistent": consistent,
    }
    given = {"outlier_density": outlier_density, "scale": scale}
    settings |= {name: value for name, value in given.items() if value is not None}
    kept = np.average(weights, weights=rows.weights)
    collapse = (
        f"The fit gives weight to only {kept:.0%} of the rows, so it has collapsed onto a few of "
        "them, or the family does not suit the data. Lower outlier_density, raise inlier_prob, or "
        "fix scale."
    )
    estimate = Estimate(
        problem,
        equations,
        solution,
        settings,
        weights,
        details=details,
        warnings=(FitWarning("many-outliers", collapse),) if kept < LEAST_KEPT else (),
    )
    return relabel_and_check(estimate, [], control)


def _with_scale(problem: Problem, scale: float | None) -> Problem:
    """Hold a Gaussian's sigma at ``scale``, by a link that ignores its parameter."""
    if scale is None:
        return problem
    if not problem.likelihood.family.is_normal:
        raise ValueError("scale= holds sigma fixed, so it needs family='gaussian'.")
    if DISPERSION in problem.rows.designs:
        raise ValueError("scale= holds sigma fixed, so it cannot go with dispersion=.")
    tau = np.log(number_between("scale", scale, 0, np.inf))
    held = Link(lambda eta: (tau, 0.0, 0.0), lambda value: 0.0)
    predictors = tuple(
        replace(p, link=held) if p.is_dispersion else p for p in problem.likelihood.predictors
    )
    return replace(problem, likelihood=replace(problem.likelihood, predictors=predictors))


def _fixed_log_density(likelihood: Likelihood, rows: ModelData, params: Array, given: Any) -> Array:
    if given is not None:
        return log_of_density(given) + np.zeros(len(rows))
    return rows.stack(
        lambda some: default_log_density(likelihood, likelihood.predict(params, some), some).value
    )


def _best_start(objective: Equations, pilot: Array, n_starts: int, control: Control) -> Array:
    """Maximise from the pilot, from other scales, and from fits to random halves of the rows."""
    likelihood, rows, rng = objective.likelihood, objective.rows, control.rng()
    starts = [pilot]
    for predictor in likelihood.predictors:
        if predictor.is_dispersion:
            shift = with_level(
                replace(predictor, link=None), 0 * pilot, replace(rows, offsets={}), 1.0
            )
            starts += [pilot + step * shift for step in (-1.0, 0.4, 0.8, 1.5)]
    while len(starts) < n_starts:
        half = Equations(likelihood, rows[rng.permutation(len(rows))[: len(rows) // 2 + 1]])
        starts.append(half.solve(pilot, maxiter=10, tol=0.01, ridge=PILOT_RIDGE).params)

    solutions = [objective.solve(start, maxiter=60, tol=1e-8) for start in starts[:n_starts]]
    return best_interior(solutions, rows.weights.sum()).params


def best_interior(solutions: list[Solution], total: float) -> Solution:
    """Choose among maxima. With a free scale the objective is unbounded, so the highest won't do.

    Interior maxima with a mean robustness weight of at least one half come first. Of those that are
    about equally high, take the one that downweights least: calling a row an outlier takes
    evidence. ``total`` is the sum of the frequency weights.
    """

    def is_interior(solution: Solution) -> bool:
        information = solution.evaluation.information
        moving = information.diagonal() != 0  # all but a scale that is held
        return is_positive_definite(restricted(information, moving), 1e-5)

    def support(solution: Solution) -> float:
        return solution.evaluation.support or 0.0

    eligible = [one for one in solutions if one.converged and support(one) >= LEAST_KEPT * total]
    eligible = list(filter(is_interior, eligible)) or eligible
    if not eligible:
        return solutions[0]
    highest = max(one.evaluation.value for one in eligible)
    return max((one for one in eligible if one.evaluation.value > highest - _TIE), key=support)
