"""Maximum likelihood and REML with random effects."""

from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.mixed.effects import as_estimate
from robustmix.estimators.mixed.marginal import Marginal, State
from robustmix.estimators.mixed.problem import MixedProblem, Scores
from robustmix.estimators.mixed.smooths import light_penalty, smoothed
from robustmix.estimators.ml import default_starts, highest, ridge_start
from robustmix.estimators.smooth.selection import EXACT, with_smoothing
from robustmix.estimators.starts import pilot_rows, plain_starts
from robustmix.exceptions import FitWarning
from robustmix.likelihoods.mixed.likelihood import MixedLikelihood
from robustmix.likelihoods.mixed.mode import Mode
from robustmix.messages import listing, switch, whole_number
from robustmix.numerics.newton import Solution

_MOST_POINTS, _MOST_NODES = 100, 10_000  # along one effect, and for all of a level's
_CHECK_POINTS, _MATERIAL = 7, 0.15  # of Laplace's method; and an error on a predictor's scale
_FIRST_DEVIATION = 0.5  # away from zero, where the gradient vanishes
_DETOURS = (1.5, 2.0, 0.7, 3.0)  # multiples of the standard deviations
_EXPECTED = "Laplace's, with the zeros' expected information, as the observed is singular"
_ROUGH = 1e-7  # the decrement at which the Hessian is worth computing


def with_points(likelihood: MixedLikelihood, points: int | None) -> MixedLikelihood:
    """Check ``quadrature_points``, and give the likelihood that many."""
    if points is None:
        return likelihood
    if whole_number("quadrature_points", points, 1) > _MOST_POINTS:
        raise ValueError(f"quadrature_points={points} is over the limit of {_MOST_POINTS}.")
    groupings = list(dict.fromkeys(term.grouping for term in likelihood.terms))
    if points > 1 and len(groupings) > 1:
        raise ValueError(
            f"Quadrature is for one grouping, and the model has {listing(groupings)}. Leave out "
            "quadrature_points, for Laplace's method."
        )
    if points > (most := _most_points(likelihood)):
        raise ValueError(
            f"With {_width(likelihood)} effects for each level, quadrature_points={points} makes "
            f"over {_MOST_NODES:,} nodes. Use at most {most}."
        )
    return replace(likelihood, points=int(points))


def _width(likelihood: MixedLikelihood) -> int:
    return sum(term.width for term in likelihood.terms)


def _most_points(likelihood: MixedLikelihood) -> int:
    return min(int(_MOST_NODES ** (1 / _width(likelihood)) + 1e-9), _MOST_POINTS)


def fit_mixed(
    likelihood: MixedLikelihood,
    rows: ModelData,
    control: Control,
    *,
    quadrature_points: int | None = None,
    reml: bool = False,
    n_starts: int | None = None,
) -> Estimate:
    """Maximise the likelihood with normal random effects b,

        log integral prod_i f(y_i | b) phi(b) db,

    by Laplace's method (Skaug & Fournier 2006) or adaptive quadrature (Liu & Pierce 1994). For
    ``reml``, the mean's coefficients are integrated out too, with a flat prior (Harville 1974).
    """
    if switch("reml", reml) and quadrature_points not in (None, 1):
        raise ValueError("reml=True uses Laplace's method, so leave out quadrature_points.")
    shows_points = not reml and (likelihood.points > 1 or quadrature_points is not None)
    likelihood = with_points(likelihood, 1 if reml else quadrature_points)
    problem, maxiter = MixedProblem.of(likelihood, rows), control.iterations()
    integrates = reml and not likelihood.smooths  # beside smooths, their determinant serves
    starts = (
        _starts(problem, control, n_starts)
        if control.start is None
        else [given_start(problem, control)]
    )
    penalty = light_penalty(problem, starts[0])
    marginal = Marginal(problem.integrand(reml=integrates), likelihood.points, penalty=penalty)
    state, solution = _maximise(problem, marginal, starts, control)
    details: dict[str, Any] = {}
    if maxiter and marginal.breaks_down(state) and marginal.integrand.is_inflated:
        marginal = Marginal(replace(marginal.integrand, expected=True), penalty=penalty)
        state, solution = _maximise(problem, marginal, starts, control)
        details = {"facts": {"Integral": _EXPECTED}}
    smoothing = None
    if penalty is not None and np.isfinite(state.value):
        step_norm = Scores(problem.likelihood, problem.rows).step_norm
        marginal, state, solution, smoothing = smoothed(
            problem, marginal, state, step_norm, maxiter=maxiter, tol=10 * EXACT, reml=reml
        )
        state, last = marginal.finish(state, solution, step_norm, maxiter=maxiter, tol=control.tol)
        solution = replace(last, converged=last.converged and solution.converged)
    settings = {"quadrature_points": likelihood.points} if shows_points else {}
    settings |= {"reml": True} if reml else {}
    estimate = as_estimate(
        problem, state, _in_units(problem, solution) if integrates else solution, control, settings
    )
    if control.diagnose and solution.converged and not reml:
        estimate = replace(estimate, warnings=_coarseness(likelihood, marginal, state, solution))
    return with_smoothing(replace(estimate, details={**estimate.details, **details}), smoothing)


def _maximise(
    problem: MixedProblem, marginal: Marginal, starts: list[Array], control: Control
) -> tuple[State, Solution]:
    """Climb from each start, and finish the best."""
    step_norm, maxiter = Scores(problem.likelihood, problem.rows).step_norm, control.iterations()

    def from_start(start: Array) -> tuple[State, Solution]:
        laplace = replace(marginal, points=1)
        state = laplace(start, tol=1e-4, margin=0.0)
        if control.start is None and maxiter and np.isfinite(state.value):
            state = laplace.warmed_up(state, step_norm)
        found = climbed(state.params, state.mode)
        # A point where Laplace's approximation diverges attracts, so go round it.
        for factor in _DETOURS if maxiter else ():
            if not marginal.breaks_down(found[0]):
                break
            params = state.params.copy()
            params[problem.first :] *= factor
            found = climbed(laplace.warmed_up(laplace(params), step_norm, 1).params, None)
        return found

    def climbed(params: Array, near: Mode | None) -> tuple[State, Solution]:
        state, tol = marginal(params, near), max(control.tol, _ROUGH) * bool(maxiter)
        information = marginal.rough_information(state)
        return marginal.climb(state, information, step_norm, maxiter=maxiter, tol=tol)

    found = [from_start(start) for start in starts]
    sound = [solution for state, solution in found if not marginal.breaks_down(state)]
    best = highest(sound or [found[0][1]])
    state = next(state for state, solution in found if solution is best)
    return marginal.finish(state, best, step_norm, maxiter=maxiter, tol=control.tol)


def given_start(problem: MixedProblem, control: Control) -> Array:
    """Return the caller's start, with any singular covariance moved off that stationary point."""
    assert control.start is not None
    params = problem.working(control.start)
    return problem.off_boundary(params) if control.iterations() else params


def _starts(problem: MixedProblem, control: Control, n_starts: int | None) -> list[Array]:
    """Start from fits without the effects, held off the boundaries that they might suggest."""
    plain, rng = problem.fixed.likelihood, control.rng()
    if n_starts is None:
        n_starts = default_starts(plain) if len(problem.rows) <= 2000 else 1
    sample = pilot_rows(plain, problem.fixed.rows, rng)
    own = [
        term.packed(np.diag(_FIRST_DEVIATION / np.minimum(np.arange(term.width) + 1, 2)))
        for term in problem.design.terms
    ]
    starts: list[Array] = []
    for start in islice(plain_starts(plain, sample, rng), whole_number("n_starts", n_starts, 1)):
        end = np.concatenate([ridge_start(Equations(plain, sample), start), *own])
        if all(np.abs(end - other).max() > 0.3 for other in starts):
            starts.append(end)
    return starts


def _in_units(problem: MixedProblem, solution: Solution) -> Solution:
    """Make REML's prior flat in the reported coefficients, as other programs have it."""
    span = problem.likelihood.main.blocks[0].span
    shift = np.linalg.slogdet(problem.jacobian(solution.params)[span, span])[1]
    evaluation = replace(solution.evaluation, value=solution.evaluation.value + shift)
    path = [(params, value + shift) for params, value in solution.path]
    return replace(solution, evaluation=evaluation, path=path)


def _coarseness(
    likelihood: MixedLikelihood, marginal: Marginal, state: State, solution: Solution
) -> tuple[FitWarning, ...]:
    """Warn if twice the nodes would move the estimates by a tenth of a standard error.

    Laplace's method is checked where that is cheap, and only a large error is reported.
    """
    is_laplace = marginal.points == 1
    is_single = len({term.grouping for term in likelihood.terms}) == 1
    if is_laplace and (not is_single or _width(likelihood) > 2):
        return ()
    finer = _CHECK_POINTS if is_laplace else min(2 * marginal.points + 1, _most_points(likelihood))
    exact = replace(marginal, integrand=replace(marginal.integrand, expected=False), points=finer)
    gradient = exact(state.params, state.mode.point.effects, margin=np.inf).gradient
    step = np.linalg.solve(solution.evaluation.information + 1e-3 * np.eye(len(gradient)), gradient)
    move = np.sqrt(abs(gradient @ step))
    if not is_laplace and move > 0.1:
        message = (
            f"{marginal.points} quadrature points are too few for these groups: more would move "
            f"the estimates by about {move:.2f} standard errors. Try quadrature_points={finer}."
        )
        return (FitWarning("quadrature", message),)
    if is_laplace and move > 1 and np.abs(step).max() > _MATERIAL:
        message = (
            "Laplace's method is too rough for these groups: quadrature would move the estimates "
            "by a standard error or more. Try quadrature_points=15."
        )
        return (FitWarning("quadrature", message),)
    return ()


@dataclass(frozen=True)
class ReportedScores:
    """The log-likelihood's derivatives in the reported parameters, as `Equations` give them."""

    likelihood: MixedLikelihood
    rows: ModelData

    def _at(self, params: Array) -> tuple[MixedProblem, State]:
        problem = MixedProblem.of(self.likelihood, self.rows)
        return problem, Marginal(problem.integrand(), self.likelihood.points)(
            problem.working(params)
        )

    def gradient(self, params: Array) -> Array:
        problem, state = self._at(params)
        return problem.in_reported(state.params, state.gradient)

    def contributions(self, params: Array) -> Array:
        problem, state = self._at(params)
        scores = Scores.of(problem, state.integral.row_slopes(state.params))
        return problem.in_reported(state.params, scores.contributions(state.params))

    def information(self, params: Array) -> Array:
        problem = MixedProblem.of(self.likelihood, self.rows)
        sizes = np.linalg.norm(problem.jacobian(problem.working(params)), axis=1)
        lengths = 1e-5 * np.where(sizes > 1e-14 * np.abs(params), sizes, 1.0)
        changes = [self.gradient(params - h) - self.gradient(params + h) for h in np.diag(lengths)]
        information = np.array(changes) / (2 * lengths[:, None])
        return (information + information.T) / 2
