"""Tests between nested fits: likelihood ratios and Hellinger deviances.

With H^2 the minimised squared Hellinger distance (Shen 2006, sections 3.3 and 3.4), the Hellinger
deviance of a restricted model 0 against the full model 1 is

    D = 4 n (H_0^2 - H_1^2),

both on the full fit's cells. Its null distribution is a weighted sum of chi-squares, or at a
boundary is found by the bootstrap. See docs/hellinger.md.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations, chain_rule
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.hellinger.fit import minimise
from robustmix.estimators.problem import Problem
from robustmix.inference.bootstrap import Fitted, single_copies, with_weight_one
from robustmix.inference.prediction import simulate
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.numerics.arrowhead import root_of
from robustmix.numerics.newton import Evaluation, newton

_MOST_NULL_ROWS = 3000  # a statistic's null distribution has all but settled by then
_NULL_STARTS = 12  # fewer than a mixture's usual starts, since every replicate needs them


def chi_bar_pvalue(statistic: float, df: int, boundaries: int) -> float:
    """Return the upper tail of chi2(df).

    With a parameter on its boundary, it is that of an equal mixture of chi2(df - 1) and chi2(df).
    """
    tail = special.chdtrc(df, statistic)
    if not boundaries:
        return float(tail)
    if statistic < 1e-6:  # zero but for rounding: the full fit is on the boundary too
        return 1.0
    return float(tail + (special.chdtrc(df - 1, statistic) if df > 1 else 0.0)) / 2


def weighted_chi_square_pvalue(statistic: float, weights: Array, df_resid: float = np.inf) -> float:
    """Return the upper tail of sum_j weights_j chi2(1).

    A shifted and scaled chi-square matches its first three moments. Equal weights make that exact.
    If a scale with ``df_resid`` degrees of freedom divides the statistic, F replaces chi-square.
    """
    first, second, third = (np.sum(weights**power) for power in (1, 2, 3))
    df = second**3 / third**2
    matched = max(df + (statistic - first) * second / third, 0.0)
    if np.isfinite(df_resid):
        return float(special.fdtrc(df, df_resid, matched / df))
    return float(special.chdtrc(df, matched))


def null_weights(information: Array, meat: Array, tangent: Array, held: Array) -> Array:
    """Return the weights of the chi-squares whose sum a deviance is under the null.

    With A the ``information``, the deviance is about d'Ad, where d is the gap between the two fits.
    The restricted one moves along the ``tangent`` T, and takes the ``held`` parameters from the
    full one. So d = P e, for the full fit's error e and P = (I - T (T'AT)^-1 T'A) diag(not held),
    and the weights are the eigenvalues of P'AP Cov(e).
    """
    identity = np.eye(len(information))
    information = information + 1e-7 * identity  # for a boundary
    refitted = tangent @ np.linalg.solve(tangent.T @ information @ tangent, tangent.T @ information)
    gaps = (identity - refitted) @ (np.linalg.solve(information, root_of(meat)) * ~held[:, None])
    values = np.linalg.eigvalsh(gaps.T @ (information + information.T) @ gaps / 2)
    return values[::-1][: (~held).sum() - tangent.shape[1]].clip(1e-12)


def against_model(
    full: Estimate, restricted: Fitted, rows: ModelData
) -> tuple[float, Problem] | None:
    """Refit the restricted model on the full fit's cells, and return D = 4 n (H_0^2 - H_1^2).

    The restricted problem is returned with it; or None, if the refit does not converge.
    """
    assert full.criterion is not None and full.leverage_weights is not None
    problem = Problem.of(restricted.likelihood, rows[full.leverage_weights > 0].with_matrices())
    criterion = replace(full.criterion, likelihood=problem.likelihood, rows=problem.rows)
    solution = minimise(criterion, problem.working(restricted.params), Control(tol=1e-7))
    if not solution.converged:
        return None
    return max(2 * (full.solution.evaluation.value - solution.evaluation.value), 0.0), problem


def _keys(likelihood: Likelihood) -> list[int | None]:
    """Return each component's predictors, in an order that is the same in nested models."""
    return [
        key
        for c in likelihood.components
        for key in (*c.keys, *(None,) * (3 - len(c.keys)), c.odds)
    ]


def _designs(problem: Problem) -> list[Array]:
    likelihood, zeros = problem.likelihood, np.zeros(problem.likelihood.size)
    return [
        chain_rule(likelihood, zeros, problem.rows, {} if key is None else {key: np.ones(1)})
        for key in _keys(likelihood)
    ]


def _regression(targets: list[Array], full: Problem) -> Array:
    """Return the working parameters that come nearest to a target for each of `_designs`."""
    designs = _designs(full)
    gram = sum(design.T @ design for design in designs)
    return np.linalg.lstsq(gram, sum(x.T @ y for x, y in zip(designs, targets, strict=True)))[0]


def tangent_of(restricted: Problem, full: Problem) -> Array:
    """Return the full model's working directions along which the restricted model moves."""
    return _regression(_designs(restricted), full)


def embedded(restricted: Problem, params: Array, full: Problem) -> Array:
    """Return the full model's working parameters for a nested model at its own."""
    predicted, rows = restricted.likelihood.predict(params, restricted.rows), full.rows
    targets = [np.zeros(len(rows)) for _ in _keys(full.likelihood)]
    for target, own, key in zip(
        targets, _keys(restricted.likelihood), _keys(full.likelihood), strict=True
    ):
        if own is not None and key is not None:
            predictor = full.likelihood.predictors[key]
            target += predictor.to_linear(predicted[own].value - predictor.shift(rows))
            target -= predictor.linear(np.zeros(full.likelihood.size), rows)
    return _regression(targets, full)


def on_constraints(
    full: Estimate, information: Array, contrasts: Array, constants: Array
) -> tuple[Array, Array]:
    """Return the nearest working parameters that meet constraints on the reported ones.

    The directions that stay free are returned with them.
    """
    problem, params = full.problem, full.solution.params
    covariance = np.linalg.inv(information + 1e-3 * np.eye(len(params)))
    for _ in range(50):  # a dispersion's constraint is not linear in the working parameters
        jacobian_rows = contrasts @ problem.jacobian(params)
        lengths = np.linalg.norm(jacobian_rows, axis=1) + 1e-300
        jacobian_rows, gaps = (
            jacobian_rows / lengths[:, None],
            (contrasts @ problem.reported(params) - constants) / lengths,
        )
        if np.abs(gaps).max() < 1e-9:
            return params, linalg.null_space(jacobian_rows, rcond=1e-9)
        params = (
            params
            - covariance
            @ jacobian_rows.T
            @ np.linalg.lstsq(jacobian_rows @ covariance @ jacobian_rows.T, gaps)[0]
        )
    raise ValueError("The constraints contradict each other, or put a dispersion at or below zero.")


def solve_along(
    evaluate: Callable[[Array], Evaluation], equations: Equations, start: Array, tangent: Array
) -> Array | None:
    """Solve in the ``tangent`` directions alone. Return None if that does not converge."""
    if not tangent.size:
        return start

    def along(free: Array) -> Evaluation:
        own = evaluate(start + tangent @ free)
        information = tangent.T @ own.information @ tangent
        return Evaluation(own.value, tangent.T @ own.gradient, information, own.support)

    solution = newton(
        along,
        np.zeros(tangent.shape[1]),
        lambda step: equations.step_norm(tangent @ step),
        maxiter=200,
        tol=1e-7,
    )
    return start + tangent @ solution.params if solution.converged else None


def against_constraints(
    full: Estimate, contrasts: Array, constants: Array
) -> tuple[float, Array, Array] | None:
    """Minimise the Hellinger distance under linear constraints on the reported parameters.

    Return the deviance D, the constrained estimates, and the directions that stay free.
    """
    criterion = full.criterion
    assert criterion is not None
    information = criterion.sandwich(full.solution.params)[0]
    start, tangent = on_constraints(full, information, contrasts, constants)
    params = solve_along(criterion.evaluate, full.equations, start, tangent)
    if params is None:
        return None
    gain = full.solution.evaluation.value - criterion.evaluate(params).value
    return max(2 * gain, 0.0), full.problem.reported(params), tangent


# A test statistic, from the full fit and the null model's rows.
Statistic = Callable[[Estimate, ModelData], float | None]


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
