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

TARGET = 0.95  # the convention behind the usual constants, 1.345 and 4.685


def variances(factors: tuple[Square, Square], jacobian: Matrix) -> Array:
    """Return the diagonal of J A^-1 B A^-T J', from the ``factors`` (A, B) and ``jacobian`` J."""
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
    """Return the constant c at which the mean's coefficients have the target efficiency on average.

    Over those coefficients j, it solves

        mean_j Var_ML(b_j) / Var_c(b_j) = TARGET,

    or returns the nearer of ``strictest`` and ``loosest``. Each variance is the sandwich (Hall &
    Shen 2010, section 2.3), with its expectations taken under the model at ``params``. Leverage
    weights are left out: no tuning can win back what they cost.
    """
    likelihood, jacobian = problem.likelihood, problem.jacobian(params)
    size = max(200, 5 * likelihood.size)  # every level needs rows
    rows = replace(
        subsample(problem.rows, size, np.random.default_rng(0)), leverage_weights={}, groups=None
    )
    means = [p for p in likelihood.predictors if p.part == MEAN]
    positions = np.unique(
        np.r_[tuple(block.span for predictor in means for block in predictor.blocks)]
    )
    ml_variances = variances(expected_factors(Equations(likelihood, rows), params), jacobian)[
        positions
    ]

    @cache
    def excess(log_tuning: float) -> float:
        equations = Equations(likelihood, rows, function_at(float(np.exp(log_tuning))))
        return float(
            np.mean(
                ml_variances / variances(expected_factors(equations, params), jacobian)[positions]
            )
            - TARGET
        )

    bracket = np.log([strictest, loosest])
    if not excess(bracket[0]) < 0 < excess(bracket[1]):
        return strictest if excess(bracket[0]) >= 0 else loosest
    return float(f"{np.exp(optimize.brentq(excess, *bracket, xtol=2e-4)):.4g}")
