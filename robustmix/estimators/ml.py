"""Maximum likelihood by Newton's method."""

from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np

from robustmix.calculus import Array
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.problem import Problem
from robustmix.estimators.search.conclusion import conclude
from robustmix.estimators.search.roots import Found, search
from robustmix.estimators.starts import pilot_rows, plain_starts, refined
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.rows import Rows
from robustmix.messages import whole_number
from robustmix.solvers.newton import Solution
from robustmix.solvers.threads import on_workers

SAME_MAXIMUM = 1e-6
_TETHER = 1.0  # a first stage tied this loosely to its start does not wander off to a boundary


@dataclass(frozen=True)
class Ascent:
    """A start, the end of the tethered first stage, and the maximum that they led to."""

    start: Array
    pilot: Array
    solution: Solution
    found: list[Found] = field(default_factory=list)


def fit_ml(
    likelihood: Likelihood, rows: Rows, control: Control, *, n_starts: int | None = None
) -> Estimate:
    problem = Problem.of(likelihood, rows)
    equations = Equations(problem.likelihood, problem.rows)
    ascent = best_ascent(problem, control, n_starts)
    return conclude(Estimate(problem, equations, ascent.solution), ascent.found, control)


def best_ascent(problem: Problem, control: Control, n_starts: int | None) -> Ascent:
    """Climb from the user's start, or from as many as the likelihood's shape calls for."""
    likelihood, rng = problem.likelihood, control.rng()
    given = [] if control.start is None else [problem.working(control.start)]
    if len(likelihood.families) > 1:
        if not given:
            return _best_of_mixture(problem, control, n_starts)
        n_starts = 1
    if n_starts is None:
        # Only zeros that two components compete for give rise to several maxima.
        contested = likelihood.has_point_mass and likelihood.family is likelihood.family.parent
        n_starts = 3 if contested and not given else 1
    sample = pilot_rows(likelihood, problem.rows, rng)
    wanted = whole_number("n_starts", n_starts, 1) - len(given)
    starts = list(islice(plain_starts(likelihood, sample, rng), wanted))
    routes = [(start, start) for start in starts]
    if n_starts > 1 or sample is not problem.rows:
        pilot = Equations(likelihood, sample)
        ends = on_workers(partial(tethered, pilot), starts)
        routes = list(zip(starts, ends, strict=True))
        if routes and sample is not problem.rows:  # all rows are too many to visit from each
            start, end = max(routes, key=lambda route: _height(likelihood.total(route[1], sample)))
            routes = [(start, refined(pilot.on(problem.rows), end, rng))]

    equations = Equations(likelihood, problem.rows)
    ascents: list[Ascent] = []
    for start, end in [*zip(given, given, strict=True), *routes]:
        if not any(_is_beside(equations, end, ascent.solution) for ascent in ascents):
            solution = equations.solve(
                end, maxiter=control.iterations(), tol=control.tol, hasty=not control.diagnose
            )
            ascents.append(Ascent(start, end, solution))
    best = highest([ascent.solution for ascent in ascents])
    return next(ascent for ascent in ascents if ascent.solution is best)


def highest(solutions: list[Solution]) -> Solution:
    """Return the first of the highest maxima, and one that converged if any did."""
    summit = max(_height(one.totals.value) for one in solutions) - SAME_MAXIMUM
    tied = [one for one in solutions if _height(one.totals.value) >= summit]
    return next((one for one in tied if one.converged), tied[0])


def tethered(pilot: Equations, start: Array) -> Array:
    return pilot.solve(start, maxiter=30, tol=1e-2, ridge=_TETHER).params


def _is_beside(equations: Equations, params: Array, maximum: Solution) -> bool:
    """Say whether a point is so near a known maximum that it can only lead there."""
    gap = params - maximum.params
    near = maximum.converged and gap @ maximum.totals.curvature @ gap < 0.25
    return bool(near and equations.reach(gap) < 0.25)


def search_maxima(problem: Problem, control: Control, n_starts: int | None) -> list[Found]:
    """Return a mixture's distinct maxima, the highest sound one first."""

    def polish(rows: Rows, start: Array) -> tuple[Solution, Array]:
        equations = Equations(problem.likelihood, rows)
        return equations.solve(start, maxiter=control.iterations(), tol=control.tol), np.ones(1)

    return search(problem, control, n_starts, "ml", polish)


def _best_of_mixture(problem: Problem, control: Control, n_starts: int | None) -> Ascent:
    found = search_maxima(problem, control, n_starts)
    best, solution = found[0], found[0].solution
    if not best.on_all_rows:
        equations = Equations(problem.likelihood, problem.rows)
        solution = equations.solve(solution.params, maxiter=control.iterations(), tol=control.tol)
    return Ascent(best.start, best.solution.params, solution, found)


def _height(value: float) -> float:
    return value if np.isfinite(value) else -np.inf
