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
from robustmix.estimators.steepness import can_steepen, is_interior, steeper_maxima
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
    """Maximise from the user's start, or from as many as the likelihood's shape calls for."""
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
    pilot = Equations(likelihood, pilot_rows(likelihood, problem.rows, rng))
    is_sample = pilot.rows is not problem.rows
    wanted = whole_number("n_starts", n_starts, 1) - len(given)
    starts = ends = list(islice(plain_starts(likelihood, pilot.rows, rng), wanted))
    if n_starts > 1 or is_sample:
        ends = list(on_workers(partial(ridge_start, pilot), starts))
    routes = list(zip(starts, ends, strict=True))
    if routes and is_sample:  # all rows are too many to visit from each
        start, end = max(routes, key=lambda route: _height(likelihood.total(route[1], pilot.rows)))
        others = _others_in_sample(pilot, end) if n_starts > 1 else []
        routes = [
            (start, refined(pilot.on(problem.rows), end, rng)),
            *zip(others, others, strict=True),
        ]

    maxima = _Maxima(Equations(likelihood, problem.rows) if is_sample else pilot, control)
    for start, end in [*zip(given, given, strict=True), *routes]:
        maxima.add(start, end)
    if n_starts > 1 and not is_sample and control.iterations():
        first = min(maxima.solutions, key=lambda one: np.abs(one.params).max())
        for steeper in steeper_maxima(pilot, first, maxima.is_known):
            maxima.add(steeper, steeper)
    best = highest(maxima.solutions)
    chosen = next(maximum for maximum in maxima.found if maximum.solution is best)
    return replace(chosen, maxima=_distinct(best, maxima.solutions, maxima.counts))


class _Maxima:
    """The maxima found so far, and how many starts led to each."""

    def __init__(self, equations: Equations, control: Control) -> None:
        self.equations, self.control = equations, control
        self.found: list[Maximum] = []
        self.counts: list[int] = []

    @property
    def solutions(self) -> list[Solution]:
        return [maximum.solution for maximum in self.found]

    def is_known(self, params: Array) -> bool:
        return self._position(params) is not None

    def add(self, start: Array, params: Array) -> None:
        """Maximise from ``params``, unless and until the way leads to a known maximum."""
        control, position = self.control, self._position(params)
        if position is None:
            solution = self.equations.solve(
                params,
                maxiter=control.iterations(),
                tol=control.tol,
                loose=not control.diagnose,
                until=self.is_known,
            )
            position = None if solution.converged else self._position(solution.params)
        if position is None:
            self.found.append(Maximum(start, params, solution))
            self.counts.append(1)
        else:
            self.counts[position] += 1

    def _position(self, params: Array) -> int | None:
        beside = (_is_beside(self.equations, params, one) for one in self.solutions)
        return next((j for j, is_it in enumerate(beside) if is_it), None)


def _others_in_sample(pilot: Equations, params: Array) -> list[Array]:
    """Return a sample's maxima that have a steeper zero part than the one next to ``params``."""
    if not can_steepen(pilot):
        return []
    first = pilot.solve(params, maxiter=25, tol=1e-2)
    is_known = partial(_is_beside, pilot, maximum=first)
    return [params for params in steeper_maxima(pilot, first, is_known) if not is_known(params)]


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
