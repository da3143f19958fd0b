"""Maximum likelihood by Newton's method."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control, Estimate, LocalSolution
from robustmix.estimators.multistart.search import Candidate, search
from robustmix.estimators.multistart.selection import relabel_and_check
from robustmix.estimators.problem import Problem
from robustmix.estimators.starts import pilot_rows, plain_starts, refined
from robustmix.estimators.steepness import is_interior, steeper_maxima
from robustmix.estimators.zero_means import with_zero_means
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.messages import whole_number
from robustmix.numerics.newton import Solution
from robustmix.numerics.threads import on_workers

SAME_MAXIMUM = 1e-6
_START_RIDGE = 1.0  # a first stage tied this loosely to its start does not wander off to a boundary


@dataclass(frozen=True)
class Maximum:
    """A start, the end of the tethered first stage, and the maximum that they led to."""

    start: Array
    pilot: Array
    solution: Solution
    candidates: list[Candidate] = field(default_factory=list)
    maxima: tuple[LocalSolution, ...] = ()  # of a model that is no mixture


def fit_ml(
    likelihood: Likelihood, rows: ModelData, control: Control, *, n_starts: int | None = None
) -> Estimate:
    problem = Problem.of(likelihood, rows)
    equations = Equations(problem.likelihood, problem.rows)
    maximum = best_maximum(problem, control, n_starts)
    estimate = Estimate(problem, equations, maximum.solution, roots=maximum.maxima)
    return relabel_and_check(with_zero_means(estimate, control), maximum.candidates, control)


def best_maximum(problem: Problem, control: Control, n_starts: int | None) -> Maximum:
    """Climb from the user's start, or from as many as the likelihood's shape calls for."""
    likelihood, rng = problem.likelihood, control.rng()
    given = [] if control.start is None else [problem.working(control.start)]
    if len(likelihood.families) > 1:
        if not given:
            return _best_of_mixture(problem, control, n_starts)
        n_starts = 1
    if n_starts is None:
        # Only zeros that two components compete for give rise to several maxima.
        contested = likelihood.has_point_mass and not likelihood.family.is_truncated
        n_starts = 3 if contested and not given else 1
    sample = pilot_rows(likelihood, problem.rows, rng)
    wanted = whole_number("n_starts", n_starts, 1) - len(given)
    starts = list(islice(plain_starts(likelihood, sample, rng), wanted))
    routes, elsewhere = [(start, start) for start in starts], []
    if n_starts > 1 or sample is not problem.rows:
        pilot = Equations(likelihood, sample)
        ends = on_workers(partial(ridge_start, pilot), starts)
        routes = list(zip(starts, ends, strict=True))
        if routes and sample is not problem.rows:  # all rows are too many to visit from each
            start, end = max(routes, key=lambda route: _height(likelihood.total(route[1], sample)))
            elsewhere = [one.params for one in steeper_maxima(pilot, end)] if n_starts > 1 else []
            routes = [(start, refined(pilot.on(problem.rows), end, rng))]

    equations = Equations(likelihood, problem.rows)
    climb = partial(
        equations.solve, maxiter=control.iterations(), tol=control.tol, loose=not control.diagnose
    )
    maxima: list[Maximum] = []
    counts: list[int] = []

    def add(start: Array, end: Array) -> None:
        known = (j for j, one in enumerate(maxima) if _is_beside(equations, end, one.solution))
        if (position := next(known, None)) is None:
            maxima.append(Maximum(start, end, climb(end)))
            counts.append(1)
        else:
            counts[position] += 1

    for start, end in [*zip(given, given, strict=True), *routes]:
        add(start, end)
    if n_starts > 1 and sample is problem.rows and control.iterations():
        first = min(maxima, key=lambda one: np.abs(one.solution.params).max()).solution
        elsewhere = [one.params for one in steeper_maxima(equations, first.params)]
    for end in elsewhere:
        add(end, end)
    best = highest([maximum.solution for maximum in maxima])
    chosen = next(maximum for maximum in maxima if maximum.solution is best)
    return replace(chosen, maxima=_distinct(best, [one.solution for one in maxima], counts))


def _distinct(
    best: Solution, solutions: list[Solution], counts: list[int]
) -> tuple[LocalSolution, ...]:
    """Return the maxima of different heights, the ``best`` first, with their numbers of starts."""
    roots, heights = [LocalSolution(best.params, 0, "")], [best.evaluation.value]
    for solution, count in sorted(
        zip(solutions, counts, strict=True), key=lambda own: -_height(own[0].evaluation.value)
    ):
        same = np.flatnonzero(np.abs(np.subtract(heights, solution.evaluation.value)) < 1e-3)
        if same.size:
            roots[same[0]] = replace(roots[same[0]], starts=roots[same[0]].starts + count)
        elif solution.converged:
            roots.append(
                LocalSolution(solution.params, count, "" if is_interior(solution) else "boundary")
            )
            heights.append(solution.evaluation.value)
    return tuple(roots)


def highest(solutions: list[Solution]) -> Solution:
    """Return the first of the highest maxima, and one that converged if any did."""
    summit = max(_height(one.evaluation.value) for one in solutions) - SAME_MAXIMUM
    tied = [one for one in solutions if _height(one.evaluation.value) >= summit]
    return next((one for one in tied if one.converged), tied[0])


def ridge_start(pilot: Equations, start: Array) -> Array:
    return pilot.solve(start, maxiter=30, tol=1e-2, ridge=_START_RIDGE).params


def _is_beside(equations: Equations, params: Array, maximum: Solution) -> bool:
    """Say whether a point is so near a known maximum that it can only lead there."""
    gap = params - maximum.params
    near = maximum.converged and gap @ maximum.evaluation.information @ gap < 0.25
    return bool(near and equations.step_norm(gap) < 0.25)


def search_maxima(problem: Problem, control: Control, n_starts: int | None) -> list[Candidate]:
    """Return a mixture's distinct maxima, the highest sound one first."""

    def polish(rows: ModelData, start: Array) -> tuple[Solution, Array]:
        equations = Equations(problem.likelihood, rows)
        return equations.solve(start, maxiter=control.iterations(), tol=control.tol), np.ones(1)

    return search(problem, control, n_starts, "ml", polish)


def _best_of_mixture(problem: Problem, control: Control, n_starts: int | None) -> Maximum:
    candidates = search_maxima(problem, control, n_starts)
    best, solution = candidates[0], candidates[0].solution
    if not best.on_all_rows:
        equations = Equations(problem.likelihood, problem.rows)
        solution = equations.solve(solution.params, maxiter=control.iterations(), tol=control.tol)
    return Maximum(best.start, best.solution.params, solution, candidates)


def _height(value: float) -> float:
    return value if np.isfinite(value) else -np.inf
