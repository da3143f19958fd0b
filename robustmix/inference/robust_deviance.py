"""The robust deviance between nested fits (Cantoni & Ronchetti 2001; Shen 2006, section 2.4).

With U the full fit's estimating equations, t1 their root and t0 their root under the restriction,

    D = 2 * integral of U(t)' dt, on the straight line from t0 to t1.

For a GLM's mean, U is the gradient of a quasi-likelihood, and D is twice the gain in that. Other
models have no such function, but D has the same kind of null distribution. See docs/inference.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from robustmix._typing import Array
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Estimate
from robustmix.estimators.expectations import expected_factors
from robustmix.estimators.problem import Problem
from robustmix.inference import deviance
from robustmix.inference.bootstrap import Fitted

_NODES = 24  # on each stretch of the line: Huber's corners then cost under 1e-4 of the statistic


@dataclass(frozen=True)
class RobustDeviance:
    """D, and the weights of the chi-squares whose sum it is under the null."""

    value: float
    weights: Array
    holds_dispersion: bool


def against_model(full: Estimate, restricted: Fitted) -> RobustDeviance | None:
    """Test a nested fit to the same rows. Return None if it has no root."""
    assert full.leverage_weights is not None
    rows = restricted.rows.with_matrices()
    used = np.flatnonzero(full.leverage_weights)
    problem = Problem.of(restricted.likelihood, rows[used])
    start = deviance.embedded(problem, problem.working(restricted.params), full.problem)
    return _against(full, start, linalg.orth(deviance.tangent_of(problem, full.problem)))


def against_constraints(
    full: Estimate, contrasts: Array, constants: Array
) -> RobustDeviance | None:
    """Test linear constraints on the reported parameters."""
    information = expected_factors(full.equations, full.solution.params)[0]
    return _against(full, *deviance.on_constraints(full, information, contrasts, constants))


def _against(full: Estimate, start: Array, tangent: Array) -> RobustDeviance | None:
    equations, params = full.equations, full.solution.params
    information, meat = expected_factors(equations, params)
    # A dispersion that grew under the restriction would hide the misfit.
    held = _untested_dispersions(equations, tangent)
    start, tangent = np.where(held, params, start), linalg.orth(tangent * ~held[:, None], 1e-6)
    # Redescending equations have several roots, and a mixture's labels may be switched.
    projection = np.linalg.lstsq(
        tangent.T @ information @ tangent, tangent.T @ information @ (params - start)
    )[0]
    starts = [start, start + tangent @ projection] if np.abs(projection).sum() > 1e-6 else [start]
    roots = (deviance.solve_along(equations.evaluate, equations, own, tangent) for own in starts)
    values = [_integral(equations, root, params, information) for root in roots if root is not None]
    if not values:
        return None
    weights = deviance.null_weights(information, meat, tangent, held)
    return RobustDeviance(2 * min(values), weights, bool(held.any()))


def _untested_dispersions(equations: Equations, tangent: Array) -> Array:
    """Mark the parameters of each dispersion and power that the restriction leaves free."""
    is_free, held = (tangent**2).sum(axis=1) > 1 - 1e-8, np.zeros(len(tangent), dtype=bool)
    likelihood = equations.likelihood
    for key in {key for component in likelihood.components for key in component.keys[1:]}:
        own = np.r_[tuple(block.span for block in likelihood.predictors[key].blocks)]
        held[own] = is_free[own].all()
    return held


def _integral(equations: Equations, start: Array, end: Array, information: Array) -> float:
    """Integrate on stretches that halve towards the ``end``, where rows are taken in again."""
    step, weights = end - start, equations.rows.weights
    length = np.sqrt(abs(step @ information @ step) / weights.sum())  # in a row's deviations
    edges = np.append(1 - 0.5 ** np.arange(1 + int(np.log2(1 + length))), 1.0)
    nodes, masses = np.polynomial.legendre.leggauss(_NODES)
    halves = np.diff(edges)[:, None] / 2
    places = (edges[:-1, None] + halves * (1 + nodes)).ravel()
    slopes = [weights @ equations.along(start + place * step, step) for place in places]
    return float((halves * masses).ravel() @ slopes)
