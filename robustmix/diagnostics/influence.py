"""How much a row moves the estimates, and what resisting that costs."""

from dataclasses import replace
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, ModelData
from robustmix.estimators.contamination.function import Contaminated
from robustmix.estimators.efficiency import variances
from robustmix.estimators.em import expected_complete
from robustmix.estimators.equations import INDIRECT, Equations
from robustmix.estimators.expectations import expected_factors
from robustmix.estimators.problem import Problem
from robustmix.inference.bootstrap import Fitted
from robustmix.inference.bread import flat_directions, inverse_apart_from
from robustmix.inference.prediction import QUANTITIES, predict
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.var_weights import divisor
from robustmix.numerics.design import covariates_of


def influence(fitted: Fitted, new: ModelData | None, *, one_step: bool = False) -> Array:
    """Return n times the inverse information times each row's estimating function.

    For ``one_step`` of EM, the information is that of the M step, which holds the weights fixed.
    """
    own = fitted.rows
    rows = own if new is None else own.followed_by(new.reweighted(np.zeros(1)))
    estimate = fitted.refit(rows.with_matrices(), maxiter=0)
    problem, params = estimate.problem, estimate.solution.params
    equations, information = estimate.equations, estimate.solution.evaluation.information
    if one_step:
        equations = _m_step(equations, params)
        information = equations.information(params)
    flat = flat_directions(estimate.equations, information)
    in_use = slice(None) if estimate.leverage_weights is None else estimate.leverage_weights > 0
    if estimate.criterion is not None:
        information, functions = estimate.criterion.sandwich(params, empirical=True)
    else:
        own_rows = equations.rows if INDIRECT in equations.rows.extras else problem.rows
        functions = equations.on(own_rows).contributions(params)
        if estimate.refit is not None and estimate.weights is not None:  # trimmed rows have none
            functions = functions * estimate.weights[:, None]
    values = np.zeros((len(rows), len(params)))
    values[in_use] = (
        functions @ (problem.jacobian(params) @ inverse_apart_from(information, flat)).T
    )
    return own.weights.sum() * (values if new is None else values[len(own) :])


def _m_step(equations: Equations, params: Array) -> Equations:
    function, rows = equations.function, equations.rows
    if not isinstance(function, Contaminated):
        return replace(equations, function=expected_complete(params))
    extras = {name: values for name, values in rows.extras.items() if name != INDIRECT}
    held = replace(function, holds_weights=True)
    return replace(equations, rows=replace(rows, extras=extras), function=held)


def alpha_influence(fitted: Fitted, new: ModelData, alpha: float) -> Array:
    """Refit with a share ``alpha`` of the weight on each new row in turn. NaN if that fails."""
    own = fitted.rows
    before = fitted.refit(own)
    reference = before.problem.reported(before.solution.params)
    moves = np.full((len(new), len(reference)), np.nan)
    for row in range(len(new)):
        mass = replace(new[row : row + 1], weights=np.full(1, alpha * own.weights.sum()))
        rows = own.followed_by(mass.reweighted(np.full(1, 1 / (1 - alpha))))
        estimate = fitted.refit(rows)
        if estimate.solution.converged:
            moves[row] = estimate.problem.reported(estimate.solution.params) - reference
    return moves / alpha


def efficiency(fitted: Fitted) -> Array:
    """Return the variance of maximum likelihood over this method's, both under the model."""
    estimate = fitted.refit(fitted.rows, maxiter=0)
    problem, params = estimate.problem, estimate.solution.params
    factors = (
        expected_factors(estimate.equations, params)
        if estimate.criterion is None
        else estimate.criterion.sandwich(params)
    )
    # Rows with no leverage weight are lost to the method, but not to maximum likelihood.
    plain = Problem.of(fitted.likelihood, replace(fitted.rows, extras={}))
    at = plain.working(problem.reported(params))
    best = variances(
        expected_factors(Equations(plain.likelihood, plain.rows), at), plain.jacobian(at)
    )
    return best / variances(factors, problem.jacobian(params))


def typical_row(rows: ModelData) -> Array:
    """Return the position of the row nearest the medians, as an array of one."""
    design = covariates_of(rows.design(MEAN))
    spread = np.abs(design - np.median(design, axis=0))
    return np.argmin((spread / (spread.mean(axis=0) + 1e-300)).sum(axis=1), keepdims=True)


def typical_rows(likelihood: Likelihood, params: Array, rows: ModelData, y: Any) -> ModelData:
    """Return the `typical_row` once for each response: by default a wide range."""
    typical, family = rows[typical_row(rows)], likelihood.family
    if y is None:
        size = divisor(family, typical)
        mean, var = (
            predict(likelihood, params, typical, QUANTITIES[q])[0] for q in ("mean", "var")
        )
        y = (1.0 if size is None else size) * (mean + np.sqrt(var) * np.linspace(-12, 12, 241))
        if family.discrete:
            y = np.unique(np.round(y).clip(0, family.largest(typical.trials)))
        elif family.scale != "identity":
            y = y[(y > 0) & (y < family.largest(None))]
    y = np.asarray(y, dtype=float)
    return replace(typical[np.zeros(len(y), dtype=int)], y=y)
