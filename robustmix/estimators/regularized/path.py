"""A path of fits from the largest penalty down, and the choice of one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from robustmix._typing import Array
from robustmix.estimators.equations import RowFunction, score_function
from robustmix.estimators.regularized.criteria import (
    can_collapse,
    row_losses,
    search_price,
    total_loss,
)
from robustmix.estimators.regularized.penalties import PENALTIES, SizePenalty
from robustmix.estimators.regularized.robust import (
    bisquare_for,
    rejected_with,
    retune,
    solve_robustly,
)
from robustmix.estimators.regularized.solver import Point, Solver
from robustmix.estimators.regularized.standardised import Standardised
from robustmix.estimators.starts import plain_starts, resistant_start
from robustmix.numerics.proximal import group_norms

_ON_PATH, _EXACT = 0.005, 1e-9  # violations: in standard errors, and per row
_RANGES = 1e-4, 1e-3  # the last alpha over the first: with more rows than parameters, and fewer
_RIDGE_RANGE = 1e3, 1e-4  # over a column's information
_LEAST_INFORMATION = 0.02  # that a zero part is credited with: that of 2% of zeros
_PATIENCE = 0.2  # of the steps: so many past the best end a path that has few rows per parameter
_HELD_AT_ZERO = 1e100  # an alpha
_REFIT_STEPS = 8  # enough, unless the terms separate the rows


@dataclass(frozen=True)
class Plan:
    """What to fit. Without ``alphas``, one for each predictor, they are chosen.

    With ``folds``, each row's number, that is by cross-validation, and otherwise by BIC.
    """

    penalty: SizePenalty
    is_robust: bool
    alphas: Array | None
    folds: Array | None
    steps: int
    maxiter: int


@dataclass(frozen=True)
class Step:
    """One fit on the path, in working parameters."""

    alphas: Array  # for each predictor
    params: Array
    function: RowFunction
    df: float
    loglike: float
    bic: float
    converged: bool
    cv_loss: float = np.nan
    cv_error: float = np.nan

    @property
    def criterion(self) -> float:
        value = self.bic if np.isnan(self.cv_loss) else self.cv_loss
        return value if self.converged and np.isfinite(value) else np.inf

    def has_terms_of(self, params: Array) -> bool:
        return np.array_equal(self.params != 0, params != 0)


@dataclass(frozen=True)
class Path:
    steps: list[Step]
    chosen: int
    is_cut: bool  # it ended before its smallest alpha
    rejected_with: Array  # for each term, how much of the chosen fit's rejections it explains
    has_vanishing_mean: bool


def fit_path(
    model: Standardised, plan: Plan, rng: np.random.Generator, advance: Callable[[], object]
) -> Path:
    """Fit each alpha from the solution at the one before, and finish the chosen fit."""
    rows = model.problem.rows
    total, solver = rows.weights.sum(), _null_fit(model, plan, rng)
    tol, steps = _ON_PATH / np.sqrt(total), list[Step]()
    held = [] if plan.folds is None else [plan.folds == j for j in np.unique(plan.folds)]
    others = [
        Solver(model, plan.penalty, solver.function, rows.weights * ~own, solver.start)
        for own in held
    ]
    best, is_cut = 0, False
    for alphas in _alphas(solver, plan):
        if plan.is_robust:
            retune(solver, _by_term(model, alphas), tol=tol, maxiter=plan.maxiter)
        steps.append(step := _solved(solver, plan, alphas, tol, steps[-1] if steps else None))
        for other in others:
            other.use(solver.function)
            _solve(other, plan, alphas, tol)
        if others:
            steps[-1] = step = _with_held_out(step, others, held, plan.is_robust)
        advance()
        # Of fits with the same terms, and so the same refit, the last is the least shrunk.
        is_tied = plan.penalty.is_unbiased and not others and step.has_terms_of(steps[best].params)
        if (is_tied and step.converged) or step.criterion < steps[best].criterion - 1e-9:
            best = len(steps) - 1
        if plan.alphas is None and (is_cut := _is_past_use(model, steps, best, plan)):
            break
    best = best if plan.alphas is None else len(steps) - 1
    chosen = steps[best]
    solver.use(chosen.function)
    solver.point = solver.evaluate(chosen.params)
    exact = _solved(solver, plan, chosen.alphas, _EXACT, chosen)
    steps[best] = replace(exact, cv_loss=chosen.cv_loss, cv_error=chosen.cv_error)
    explained = rejected_with(solver) if plan.is_robust else np.zeros(len(model.ranks))
    return Path(steps, best, is_cut, explained, solver.has_vanishing_mean())


def _is_past_use(model: Standardised, steps: list[Step], best: int, plan: Plan) -> bool:
    """Say whether smaller penalties could only overfit, where any criterion breaks down."""
    df, is_late = steps[-1].df, len(steps) - 1 - best >= _PATIENCE * plan.steps
    has_failed = len(steps) > 2 and not any(step.converged for step in steps[-3:])
    has_failed |= bool(model.diverged(steps[-1].params).any())
    total = model.problem.rows.weights.sum()
    most = 0.85 * total
    if plan.folds is None:
        most = total / (max(np.log(total), 2) if can_collapse(model) else 2)
    return has_failed or df > most or (is_late and df > total / 10)


def _null_fit(model: Standardised, plan: Plan, rng: np.random.Generator) -> Solver:
    """Return a solver at the fit in which every penalised term is zero."""
    likelihood, rows = model.narrowed(np.zeros(len(model.groups), dtype=bool))
    rows = rows[rows.weights > 0]
    if plan.is_robust:
        start = model.from_constants(resistant_start(likelihood, rows, 1, rng))
    else:
        start = model.from_constants(next(plain_starts(likelihood, rows, rng)))
    function = bisquare_for(model, start) if plan.is_robust else score_function
    solver = Solver(model, PENALTIES["lasso"], function, model.problem.rows.weights, start)
    is_held = np.ones(len(likelihood.predictors)) if plan.alphas is None else plan.alphas > 0
    solver.solve(_by_term(model, _HELD_AT_ZERO * is_held), tol=_EXACT * 100, maxiter=plan.maxiter)
    solver.penalty = plan.penalty
    return solver


def _by_term(model: Standardised, alphas: Array) -> Array:
    return alphas[model.keys] * np.sqrt(model.ranks)


def _alphas(solver: Solver, plan: Plan) -> Iterator[Array]:
    """Yield each step's alphas, which look at the solver's last fit if they are to be chosen."""
    model, scale = solver.model, solver.loss_scale()

    def ratios() -> Array:
        if plan.alphas is not None:
            return plan.alphas / (plan.alphas.max() or 1.0)
        if not plan.penalty.selects:
            return np.ones(len(solver.point.linear))
        # A term without effect has a gradient of about the root of its part's information.
        own, *others = solver.point.curvatures()
        return np.sqrt(np.append(1.0, np.maximum(others, _LEAST_INFORMATION) / own))

    weights = _by_term(model, ratios())
    pulls = group_norms(solver.point.gradient, model.groups)[weights > 0] / weights[weights > 0]
    first = scale * pulls.max(initial=0.0) * (1 + 1e-9)
    last = first * _RANGES[int(len(model.groups) >= model.problem.rows.weights.sum())]
    if not plan.penalty.selects:
        first, last = scale * solver.point.curvatures()[0] * np.array(_RIDGE_RANGE)
    levels = np.geomspace(first, last, plan.steps) if first > 0 else np.zeros(1)
    if plan.alphas is not None:
        levels = np.append(levels[levels > plan.alphas.max()], plan.alphas.max())
    yield from (level * ratios() for level in levels)


def _solve(solver: Solver, plan: Plan, alphas: Array, tol: float) -> bool:
    """Solve from the last fit, and also afresh if that leads to a boundary with no way back."""
    solve = solve_robustly if plan.is_robust else Solver.solve
    by_term = _by_term(solver.model, alphas)
    converged = solve(solver, by_term, tol=tol, maxiter=plan.maxiter)
    if not solver.has_vanishing_mean():
        return converged
    fresh = copy(solver)
    fresh.point = fresh.evaluate(solver.start)
    if not solve(fresh, by_term, tol=tol, maxiter=plan.maxiter):
        return converged

    def objective(own: Solver) -> float:
        loss = total_loss(own.model, own.point, own.weights, is_robust=plan.is_robust)
        return float(loss / own.weights.sum() + own.cost(own.point.params, by_term))

    solver.take_better(converged, fresh, objective)
    return True


def _solved(solver: Solver, plan: Plan, alphas: Array, tol: float, last: Step | None) -> Step:
    model = solver.model
    converged = _solve(solver, plan, alphas, tol)
    point, weights = solver.point, model.problem.rows.weights
    is_in, total = group_norms(point.params, model.groups) > 0, weights.sum()
    df = float(np.where(model.ranks > 0, model.ranks * is_in, 1).sum())
    price = df * np.log(total) + search_price(is_in[model.ranks > 0], total)
    if can_collapse(model):  # each false term then gains more than the one before
        price /= max(1 - 2 * df / total, 0.1)
    if not plan.penalty.selects:
        information = solver.information(np.arange(len(point.params)))
        added = _by_term(model, alphas)[model.groups] / solver.loss_scale()
        whole = information + np.diag(added + 1e-12 * np.abs(information.diagonal()) + 1e-300)
        df = float(np.trace(np.linalg.solve(whole, information)))
        price = df * np.log(total)
    bic = 2 * total_loss(model, point, weights, is_robust=plan.is_robust) + price
    if plan.penalty.is_unbiased:
        # False terms would otherwise ride in on what the true ones gain from shrinking less.
        if last and last.has_terms_of(point.params) and last.function is solver.function:
            bic = last.bic
        else:
            refitted = _refitted(solver, is_in, tol)
            bic = min(
                bic, 2 * total_loss(model, refitted, weights, is_robust=plan.is_robust) + price
            )
    loglike = point.value * total
    return Step(alphas, point.params, solver.function, df, loglike, bic, converged)


def _refitted(solver: Solver, is_in: Array, tol: float) -> Point:
    """Return the unpenalised fit of the marked terms, and leave the solver where it was."""
    free = copy(solver)
    free.penalty, is_out = PENALTIES["lasso"], ~is_in & (solver.model.ranks > 0)
    free.solve(_HELD_AT_ZERO * is_out, tol=tol, maxiter=_REFIT_STEPS)
    return free.point


def _with_held_out(step: Step, solvers: list[Solver], held: list[Array], is_robust: bool) -> Step:
    model = solvers[0].model
    weights = model.problem.rows.weights
    sums, sizes = np.zeros((2, len(held)))
    for j, (solver, own) in enumerate(zip(solvers, held, strict=True)):
        if (own := own & (weights > 0)).any():
            sizes[j] = weights[own].sum()
            sums[j] = weights[own] @ row_losses(model, solver.point, own, is_robust=is_robust)
    mean = np.nan_to_num(sums.sum() / sizes.sum(), nan=np.inf, posinf=np.inf)
    variance = np.sum((sums - mean * sizes) ** 2) / sizes.sum() ** 2 * len(held) / (len(held) - 1)
    return replace(step, cv_loss=float(mean), cv_error=float(np.sqrt(variance)))
