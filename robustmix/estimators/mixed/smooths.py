"""Choosing the smoothness of curves that stand beside random effects."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustmix._typing import Array
from robustmix.estimators.equations import Equations
from robustmix.estimators.mixed.marginal import Marginal, State, StepNorm
from robustmix.estimators.mixed.problem import MixedProblem
from robustmix.estimators.mixed.reweighting import Reweighting, Weighted
from robustmix.estimators.penalty import Penalty, RowScores, Smoothing
from robustmix.estimators.smooth.selection import Fitter, choose_smoothness, first_penalty
from robustmix.numerics.newton import Evaluation, Solution


def light_penalty(problem: MixedProblem, params: Array) -> Penalty | None:
    """Return the penalty to start under, if the model has smooths."""
    plain = problem.fixed
    if not plain.likelihood.smooths:
        return None
    information = Equations(plain.likelihood, plain.rows).information(params[: problem.first])
    return first_penalty(plain.likelihood, information, len(params))


def smoothed(
    problem: MixedProblem,
    marginal: Marginal,
    state: State,
    step_norm: StepNorm,
    *,
    maxiter: int,
    tol: float,
    reml: bool,
) -> tuple[Marginal, State, Solution, Smoothing | None]:
    """Go on from a fit under any penalty, to that under the chosen one."""

    def solve(penalty: Penalty, start: Array) -> Solution:
        nonlocal marginal, state
        marginal = replace(marginal, penalty=penalty)
        state = marginal(start, state.mode)
        information = marginal.rough_information(state)
        state, solution = marginal.climb(
            state, information, step_norm, maxiter=maxiter, tol=tol / 10 * bool(maxiter)
        )
        return solution

    fitter = _fitter(problem, solve, lambda: (marginal, state))
    # At a variance of zero the determinant has no slope, and could not move it.
    start = problem.off_boundary(state.params) if maxiter else state.params
    solution, smoothing = choose_smoothness(fitter, start, maxiter=maxiter, tol=tol, reml=reml)
    return marginal, state, solution, smoothing


def robustly_smoothed(
    sweeps: Reweighting, fit: Weighted, *, maxiter: int, tol: float, reml: bool
) -> tuple[Reweighting, Weighted, Solution, Smoothing | None]:
    """Do the same under the robust fit's weights, which move with the penalty."""

    def solve(penalty: Penalty, _: Array) -> Solution:
        nonlocal sweeps, fit
        sweeps = replace(sweeps, penalty=penalty)
        fit, solution = sweeps.solve(fit, maxiter=maxiter, tol=tol / 10)
        return solution

    fitter = _fitter(sweeps.problem, solve, lambda: (fit.marginal, fit.state))
    solution, smoothing = choose_smoothness(
        fitter, fit.state.params, maxiter=maxiter, tol=tol, reml=reml
    )
    return sweeps, fit, solution, smoothing


def _fitter(
    problem: MixedProblem,
    solve: Callable[[Penalty, Array], Solution],
    latest: Callable[[], tuple[Marginal, State]],
) -> Fitter:
    def evaluate(params: Array) -> Evaluation:
        marginal, state = latest()
        plain = replace(marginal, penalty=None)
        there = plain(params, state.mode, margin=np.inf)
        return Evaluation(there.value, there.gradient, plain.profile_information(there))

    def scores(_: Array) -> RowScores:
        jet = latest()[1].mode.point.jet
        return {key: (own, -jet.hessian[key, key]) for key, own in jet.gradient.items()}

    return Fitter(problem.fixed.likelihood, problem.fixed.rows, solve, evaluate, scores)
