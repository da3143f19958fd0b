"""Keeping a mixture's scales within a ratio of each other (Hathaway 1985; Bai 2014, 1.2.5).

The bound is sigma_h / sigma_j >= C for all components h and j. It is enforced by a quadratic
penalty on the excess of each log ratio, which is stiffened until that excess is negligible.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from robustmix._typing import Array
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.numerics.newton import Evaluation, Solution

_STIFFNESSES = (1.0, 1e2, 1e4, 1e7)  # for each row; the excess is then under 1e-7

Evaluate = Callable[[Array], Evaluation]


def excesses(likelihood: Likelihood, params: Array) -> tuple[Array, Array, Array]:
    """Return how far each pair beyond the bound is beyond it, the gradients, and the pairs."""
    predictors = [likelihood.predictors[own.keys[1]] for own in likelihood.families]
    logs, slopes = np.zeros(len(predictors)), np.zeros((len(predictors), len(params)))
    for j, predictor in enumerate(predictors):
        position = predictor.blocks[0].span.start
        own = predictor.linked(params[position])
        logs[j], slopes[j, position] = own.value, 1.0 if own.slope is None else own.slope
    excess = logs[:, None] - logs + np.log(likelihood.min_scale_ratio)
    wide, narrow = np.nonzero(excess > 0)
    return excess[wide, narrow], slopes[wide] - slopes[narrow], np.column_stack([wide, narrow])


def solve_within_bound(
    likelihood: Likelihood,
    evaluate: Evaluate,
    solver: Callable[[Evaluate, Array], Solution],
    start: Array,
    total: float,
) -> Solution:
    """Run the ``solver`` under ever stiffer penalties. ``total`` is the weight of the rows."""

    def penalised(stiffness: float, params: Array) -> Evaluation:
        plain, (excess, slopes, _) = evaluate(params), excesses(likelihood, params)
        return replace(
            plain,
            value=plain.value - stiffness * (excess @ excess) / 2,
            gradient=plain.gradient - stiffness * (excess @ slopes),
            information=plain.information + stiffness * slopes.T @ slopes,
        )

    path: list[tuple[Array, float]] = []
    for stiffness in _STIFFNESSES:
        solution = solver(partial(penalised, stiffness * total), start)
        start, path = solution.params, path[:-1] + solution.path
        if not solution.converged or not excesses(likelihood, start)[0].size:
            break
    return replace(solution, path=path)
