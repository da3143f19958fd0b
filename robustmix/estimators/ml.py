"""Maximum likelihood by Newton's method."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np

from robustmix.calculus import Array
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control, Estimate, Root
from robustmix.estimators.problem import Problem
from robustmix.estimators.search.conclusion import conclude
from robustmix.estimators.search.roots import Found, search
from robustmix.estimators.starts import pilot_rows, plain_starts, refined
from robustmix.estimators.steepness import is_interior, steeper_maxima
from robustmix.estimators.zero_means import with_zero_means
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
    maxima: tuple[Root, ...] = ()  # of a model that is no mixture


def fit_ml(
    likelihood: Likelihood, rows: Rows, control: Control, *, n_starts: int | None = None
) -> Estimate:
    problem = Problem.of(likelihood, rows)
    equations = Equations(problem.likelihood, problem.rows)
    ascent = best_ascent(problem, control, n_starts)
    estimate = Estimate(problem, equations, ascent.solution, roots=ascent.maxima)
    return conclude(with_zero_means(estimate, control), ascent.found, control)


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
    routes, elsewhere = [(start, start) for start in starts], []
    if n_starts > 1 or sample is not problem.rows:
        pilot = Equations(likelihood, sample)
        ends = on_workers(partial(tethered, pilot), starts)
        routes = list(zip(starts, ends, strict=True))
        if routes and sample is not problem.rows:  # all rows are too many to visit from each
            start, end = max(routes, key=lambda route: _height(likelihood.total(route[1], sample)))
            elsewhere = [one.params for one in steeper_maxima(pilot, end)] if n_starts > 1 else []
            routes = [(start, refined(pilot.on(problem.rows), end, rng))]

    equations = Equations(likelihood, problem.rows)
    climb = partial(
        equations.solve, maxiter=control.iterations(), tol=control.tol, hasty=not control.diagnose
    )
    ascents: list[Ascent] = []
    counts: list[int] = []

    def add(start: Array, end: Array) -> None:
        known = (j for j, one in enumerate(ascents) if _is_beside(equations, end, one.solution))
        if (position := next(known, None)) is None:
            ascents.append(Ascent(start, end, climb(end)))
            counts.append(1)
        else:
            counts[position] += 1

    for start, end in [*zip(given, given, strict=True), *routes]:
        add(start, end)
    if n_starts > 1 and sample is problem.rows and control.iterations():
        first = min(ascents, key=lambda one: np.abs(one.solution.params).max()).solution
        elsewhere = [one.params for one in steeper_maxima(equations, first.params)]
    for end in elsewhere:
        add(end, end)
    best = highest([ascent.solution for ascent in ascents])
    chosen = next(ascent for ascent in ascents if ascent.solution is best)
    return replace(chosen, maxima=_distinct(best, [one.solution for one in ascents], counts))


def _distinct(best: Solution, solutions: list[Solution], counts: list[int]) -> tuple[Root, ...]:
    """Return the maxima of different heights, the ``best`` first, with their numbers of starts."""
    roots, heights = [Root(best.params, 0, "")], [best.totals.value]
    for solution, count in sorted(
        zip(solutions, counts, strict=True), key=lambda own: -_height(own[0].totals.value)
    ):
        same = np.flatnonzero(np.abs(np.subtract(heights, solution.totals.value)) < 1e-3)
        if same.size:
            roots[same[0]] = replace(roots[same[0]], starts=roots[same[0]].starts + count)
        elif solution.converged:
            roots.append(Root(solution.params, count, "" if is_interior(solution) else "boundary"))
            heights.append(solution.totals.value)
    return tuple(roots)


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
