"""Differences between nested fits: likelihood ratios and Hellinger deviances."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import chain_rule
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.hellinger.fit import minimise
from robustmix.estimators.problem import Problem
from robustmix.inference.bootstrap import Fitted, single_copies, with_weight_one
from robustmix.inference.prediction import simulate
from robustmix.numerics.newton import Evaluation, newton

_MOST_NULL_ROWS = 3000  # a statistic's null distribution has all but settled by then
_NULL_STARTS = 12


def chi_bar_pvalue(statistic: float, df: int, boundaries: int) -> float:
    """Return a chi-square tail; with one parameter on a boundary, half with one df less."""
    tail = special.chdtrc(df, statistic)
    if not boundaries or statistic < 1e-6:
        return float(tail if not boundaries else 1.0)
    return float(tail + (special.chdtrc(df - 1, statistic) if df > 1 else 0.0)) / 2


def weighted_chi_square_pvalue(statistic: float, weights: Array) -> float:
    """Match a chi-square's first three moments, which is exact for equal weights."""
    first, second, third = (np.sum(weights**power) for power in (1, 2, 3))
    df = second**3 / third**2
    return float(special.chdtrc(df, max(df + (statistic - first) * second / third, 0.0)))


def null_weights(estimate: Estimate, tangent: Array) -> Array:
    """Return the weights of the chi-squares whose sum a Hellinger deviance is under the null."""
    assert estimate.criterion is not None
    information, variance = estimate.criterion.sandwich(estimate.solution.params)
    information = information + 1e-7 * np.eye(len(information))  # for a boundary
    tested = np.linalg.solve(information, linalg.null_space(tangent.T))
    return linalg.eigvalsh(tested.T @ variance @ tested, tested.T @ information @ tested).clip(
        1e-12
    )


def against_model(
    full: Estimate, restricted: Fitted, rows: ModelData
) -> tuple[float, Problem] | None:
    """Refit the restricted model on the full model's smoother, and return the deviance."""
    assert full.criterion is not None and full.leverage_weights is not None
    problem = Problem.of(restricted.likelihood, rows[full.leverage_weights > 0].with_matrices())
    criterion = replace(full.criterion, likelihood=problem.likelihood, rows=problem.rows)
    solution = minimise(criterion, problem.working(restricted.params), Control(tol=1e-7))
    if not solution.converged:
        return None
    return max(2 * (full.solution.evaluation.value - solution.evaluation.value), 0.0), problem


def tangent_of(restricted: Problem, full: Problem) -> Array:
    """Return the full model's working directions along which the restricted model moves."""

    def stacked(problem: Problem) -> list[Array]:
        likelihood = problem.likelihood
        keys = [
            key
            for c in likelihood.components
            for key in (*c.keys, *(None,) * (2 - len(c.keys)), c.odds)
        ]
        return [
            chain_rule(
                likelihood,
                np.zeros(likelihood.size),
                problem.rows,
                {} if key is None else {key: np.ones(1)},
            )
            for key in keys
        ]

    outer, inner = stacked(full), stacked(restricted)
    gram = sum(design.T @ design for design in outer)
    return np.linalg.lstsq(gram, sum(a.T @ b for a, b in zip(outer, inner, strict=True)))[0]


def against_constraints(
    full: Estimate, contrasts: Array, constants: Array
) -> tuple[float, Array, Array] | None:
    """Minimise under constraints on the reported parameters.

    Return the deviance, the constrained estimates, and the directions that stay free.
    """
    criterion, problem, params = full.criterion, full.problem, full.solution.params
    assert criterion is not None
    spreads = np.linalg.inv(criterion.sandwich(params)[0] + 1e-3 * np.eye(len(params)))
    for _ in range(50):  # a dispersion's constraint is not linear in the working parameters
        slopes = contrasts @ problem.jacobian(params)
        lengths = np.linalg.norm(slopes, axis=1) + 1e-300
        slopes, gaps = (
            slopes / lengths[:, None],
            (contrasts @ problem.reported(params) - constants) / lengths,
        )
        if np.abs(gaps).max() < 1e-9:
            break
        params = params - spreads @ slopes.T @ np.linalg.lstsq(slopes @ spreads @ slopes.T, gaps)[0]
    else:
        raise ValueError(
            "The constraints contradict each other, or put a dispersion at or below zero."
        )
    tangent = linalg.null_space(slopes, rcond=1e-9)

    def along(free: Array) -> Evaluation:
        evaluation = criterion.evaluate(params + tangent @ free)
        return Evaluation(
            evaluation.value,
            tangent.T @ evaluation.gradient,
            tangent.T @ evaluation.information @ tangent,
        )

    free, value = np.zeros(tangent.shape[1]), None
    if free.size:
        solution = newton(
            along,
            free,
            lambda step: full.equations.step_norm(tangent @ step),
            maxiter=200,
            tol=1e-7,
        )
        if not solution.converged:
            return None
        free, value = solution.params, solution.evaluation.value
    value = along(free).value if value is None else value
    return (
        max(2 * (full.solution.evaluation.value - value), 0.0),
        problem.reported(params + tangent @ free),
        tangent,
    )


Statistic = Callable[
    [Estimate, ModelData], float | None
]  # from the full fit and the null model's rows


def null_replicate(
    full: Fitted, null: Fitted, statistic: Statistic, seed: int
) -> Callable[[np.random.Generator], float | None]:
    """Return a replicate that draws responses under the null, and fits the full model afresh."""
    positions = single_copies(full.rows)
    wanted = max(_MOST_NULL_ROWS, 50 * full.likelihood.size)
    if len(positions) > wanted and full.rows.groups is None:
        positions = np.random.default_rng(seed).choice(positions, wanted, replace=False)
    rows, null_rows = (with_weight_one(one.rows, positions) for one in (full, null))
    options = {"n_starts": _NULL_STARTS} if len(full.likelihood.families) > 1 else {}

    def replicate(rng: np.random.Generator) -> float | None:
        y = simulate(null.likelihood, null.params, null_rows, rng)
        if not y.any():
            return None
        estimate = full.refit(replace(rows, y=y), afresh=True, **options)
        return (
            statistic(estimate, replace(null_rows, y=y))
            if estimate.solution.evaluation.finite()
            else None
        )

    return replicate
