"""What a robust estimator costs when the model is right, and the tuning that sets that cost."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import optimize

from robustmix._typing import Array
from robustmix.data.model_data import MEAN
from robustmix.estimators.equations import Equations, RowFunction
from robustmix.estimators.expectations import expected_factors
from robustmix.estimators.problem import Problem
from robustmix.estimators.starts import subsample
from robustmix.numerics.arrowhead import Square, inverse, plus_diagonal, root_of
from robustmix.numerics.low_rank import Matrix, product, row_norms

TARGET = 0.95


def variances(factors: tuple[Square, Square], jacobian: Matrix) -> Array:
    """Return the diagonal of a sandwich, for the parameters that ``jacobian`` leads to."""
    information, meat = factors
    bread = product(jacobian, inverse(plus_diagonal(information, 1e-9)))
    return row_norms(bread @ root_of(meat)) ** 2


def tuning_for_target(
    problem: Problem,
    params: Array,
    function_at: Callable[[float], RowFunction],
    strictest: float,
    loosest: float,
) -> float:
    """Return the constant at which the mean's coefficients have the target efficiency on average.

    Leverage weights are left out: no tuning can win back what they cost.
    """
    likelihood, jacobian = problem.likelihood, problem.jacobian(params)
    size = max(200, 5 * likelihood.size)  # every level needs rows
    rows = replace(
        subsample(problem.rows, size, np.random.default_rng(0)), leverage_weights={}, groups=None
    )
    means = [p for p in likelihood.predictors if p.part == MEAN]
    own = np.unique(np.r_[tuple(block.span for predictor in means for block in predictor.blocks)])
    best = variances(expected_factors(Equations(likelihood, rows), params), jacobian)[own]

    @cache
    def excess(log_tuning: float) -> float:
        equations = Equations(likelihood, rows, function_at(float(np.exp(log_tuning))))
        return float(
            np.mean(best / variances(expected_factors(equations, params), jacobian)[own]) - TARGET
        )

    ends = np.log([strictest, loosest])
    if not excess(ends[0]) < 0 < excess(ends[1]):
        return strictest if excess(ends[0]) >= 0 else loosest
    return float(f"{np.exp(optimize.brentq(excess, *ends, xtol=2e-4)):.4g}")
