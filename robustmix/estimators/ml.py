"""Maximum likelihood by Newton's method."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control, Estimate, LocalSolution
from robustmix.estimators.extreme_means import with_extreme_means
from robustmix.estimators.multistart.search import Candidate, search
from robustmix.estimators.multistart.selection import relabel_and_check
from robustmix.estimators.problem import Problem
from robustmix.estimators.starts import pilot_rows, plain_starts, refined
from robustmix.estimators.steepness import can_steepen, is_interior, steeper_maxima
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.messages import whole_number
from robustmix.numerics.newton import Evaluation, Solution
from robustmix.numerics.threads import on_workers

SAME_MAXIMUM = 1e-6  # log-likelihoods closer than this are tied
_SAME_VALUE = 1e-3  # maxima closer than this in log-likelihood are reported as one
_START_RIDGE = 1.0  # a first stage tied this loosely to its start does not wander off to a boundary
_RIDGE_TOL = 0.1  # a third of a standard error; if rougher, starts begin to end at other maxima
_NEAR = 1.0  # distinct maxima differ by more, in standard errors or else in some row's predictor


@dataclass(frozen=True)
class Maximum:
    """A start, the end of its ridge stage, and the maximum that they led to."""

    start: Array
    pilot: Array
    solution: Solution
    candidates: list[Candidate] = field(default_factory=list)
    maxima: tuple[LocalSolution, ...] = ()  # of a model that is no mixture


def fit_ml(
    likelihood: Likelihood, rows: ModelData, control: Control, *, n_starts: int | None = None
) -> Estimate:
    """Maximise l(b) = sum_i w_i log f(y_i | x_i, b), where w are the frequency weights.

    Newton's method solves the score equations dl/db = 0 with the exact observed information, on
    orthonormal designs and within a trust region. A zero-inflated likelihood can have several
    maxima. So it gets three starts, each moved first to the maximum under a ridge penalty around
    it, and then starts with a steeper zero part. A mixture's starts come from `search`.
    """
    problem = Problem.of(likelihood, rows)
    equations = Equations(problem.likelihood, problem.rows)
    maximum = best_maximum(problem, control, n_starts)
    estimate = Estimate(problem, equations, maximum.solution, roots=maximum.maxima)
    return relabel_and_check(with_extreme_means(estimate, control), maximum.candidates, control)


def best_maximum(problem: Problem, control: Control, n_starts: int | None) -> Maximum:
    """Maximise from the user's start, or from as many as the likelihood's shape calls for."""
    likelihood, rng = problem.likelihood, control.rng()
    given = [] if control.start is None else [problem.working(control.start)]
    if len(likelihood.families) > 1:
        if not given:
            return _best_of_mixture(problem, control, n_starts)
        n_starts = 1
    if n_starts is None:
        n_starts = 1 if given else default_starts(likelihood)
    pilot = Equations(likelihood, pilot_rows(likelihood, problem.rows, rng))
    is_sample = pilot.rows is not problem.rows
    wanted = whole_number("n_starts", n_starts, 1) - len(given)
    starts = list(islice(plain_starts(likelihood, pilot.rows, rng), wanted))

    maxima = _Maxima(Equations(likelihood, problem.rows) if is_sample else pilot, control)
    for start in given:
        maxima.add(start, start)
    if is_sample and starts:  # all rows are too many to visit from each
        routes = zip(starts, on_workers(partial(ridge_start, pilot), starts), strict=True)
        start, end = max(routes, key=lambda own: _or_lowest(likelihood.total(own[1], pilot.rows)))
        others = _others_in_sample(pilot, end) if n_starts > 1 else []
        maxima.add(start, refined(pilot.on(problem.rows), end, rng))
        for other in others:
            maxima.add(other, other)
    elif n_starts == 1:
        for start in starts:
            maxima.add(start, start)
    else:
        stages = on_workers(partial(_ridge_stage, pilot, _RIDGE_TOL), starts)
        for start, stage in zip(starts, stages, strict=True):
            maxima.add(start, stage.params, stage.evaluation.unpenalised)
        if control.iterations():
            first = min(maxima.solutions, key=lambda one: np.abs(one.params).max())
            for steeper in steeper_maxima(pilot, first, maxima.is_known):
                maxima.add_solution(steeper)
    best = highest(maxima.solutions)
    chosen = next(maximum for maximum in maxima.found if maximum.solution is best)
    return replace(chosen, maxima=_distinct(best, maxima.solutions, maxima.counts))


def default_starts(likelihood: Likelihood) -> int:
    """Only zeros that two components compete for give rise to several maxima."""
    return 3 if likelihood.has_point_mass and not likelihood.family.is_truncated else 1


class _Maxima:
    """The maxima found so far, and how many starts led to each."""

    def __init__(self, equations: Equations, control: Control) -> None:
        self.equations, self.control = equations, control
        self.found: list[Maximum] = []
        self.counts: list[int] = []

    @property
    def solutions(self) -> list[Solution]:
        return [maximum.solution for maximum in self.found]

    def is_known(self, params: Array, value: float) -> bool:
        return self._position(params, value) is not None

    def add(self, start: Array, params: Array, first: Evaluation | None = None) -> None:
        """Maximise from ``params``, unless and until the way leads to a known maximum."""
        control, position = self.control, self._position(params)
        if position is None:
            solution = self.equations.solve(
                params,
                maxiter=control.iterations(),
                tol=control.tol,
                loose=not control.diagnose,
                until=self.is_known,
                first=first,
            )
            if not solution.converged:
                position = self._position(solution.params, solution.evaluation.value)
        if position is None:
            self.found.append(Maximum(start, params, solution))
            self.counts.append(1)
        else:
            self.counts[position] += 1

    def add_solution(self, rough: Solution) -> None:
        """Count a rough solution towards a known maximum, or else finish it."""
        position = self._position(rough.params, rough.evaluation.value)
        if position is None:
            self.add(rough.params, rough.params)
        else:
            self.counts[position] += 1

    def _position(self, params: Array, value: float = -np.inf) -> int | None:
        for j, maximum in enumerate(self.found):
            if _leads_to(self.equations, maximum.solution, params, value):
                return j
        return None


def _others_in_sample(pilot: Equations, params: Array) -> list[Array]:
    """Return a sample's maxima that have a steeper zero part than the one next to ``params``."""
    if not can_steepen(pilot):
        return []
    first = pilot.solve(params, maxiter=25, tol=1e-2)
    is_known = partial(_leads_to, pilot, first)
    found = steeper_maxima(pilot, first, is_known)
    return [one.params for one in found if not is_known(one.params, one.evaluation.value)]


def _distinct(
    best: Solution, solutions: list[Solution], counts: list[int]
) -> tuple[LocalSolution, ...]:
    """Return the maxima of different values, the ``best`` first, with their numbers of starts."""
    roots, values = [LocalSolution(best.params, 0, "")], [best.evaluation.value]
    for solution, count in sorted(
        zip(solutions, counts, strict=True), key=lambda own: -_or_lowest(own[0].evaluation.value)
    ):
        value = solution.evaluation.value
        same = next((j for j, own in enumerate(values) if abs(own - value) < _SAME_VALUE), None)
        if same is not None:
            roots[same] = replace(roots[same], starts=roots[same].starts + count)
        elif solution.converged:
            roots.append(
                LocalSolution(solution.params, count, "" if is_interior(solution) else "boundary")
            )
            values.append(value)
    return tuple(roots)


def highest(solutions: list[Solution]) -> Solution:
    """Return the first of the highest maxima, and one that converged if any did."""
    least = max(_or_lowest(one.evaluation.value) for one in solutions) - SAME_MAXIMUM
    tied = [one for one in solutions if _or_lowest(one.evaluation.value) >= least]
    return next((one for one in tied if one.converged), tied[0])


def ridge_start(pilot: Equations, start: Array) -> Array:
    """Return the maximum under a ridge penalty around ``start``, to 0.1 standard errors."""
    return _ridge_stage(pilot, 1e-2, start).params


def _ridge_stage(pilot: Equations, tol: float, start: Array) -> Solution:
    return pilot.solve(start, maxiter=30, tol=tol, ridge=_START_RIDGE)


def _leads_to(equations: Equations, maximum: Solution, params: Array, value: float) -> bool:
    """Say whether an ascent that is at ``params``, with this ``value``, can only end at a maximum.

    Towards a boundary, ascents stay far apart in the directions that carry no information. There
    they are the same once they agree in the other directions and in their value.
    """
    if not maximum.converged:
        return False
    gap = params - maximum.params
    distance = gap.dot(maximum.evaluation.information @ gap)
    if distance < _SAME_VALUE and 0 <= maximum.evaluation.value - value < _SAME_VALUE:
        return True
    return bool(distance < _NEAR**2 and equations.step_norm(gap) < _NEAR)


def search_maxima(problem: Problem, control: Control, n_starts: int | None) -> list[Candidate]:
    """Return a mixture's distinct maxima, the highest non-degenerate one first."""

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


def _or_lowest(value: float) -> float:
    return value if np.isfinite(value) else -np.inf
