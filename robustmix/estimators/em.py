"""Maximum likelihood by the textbook EM iteration."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations, RowFunction, RowTerms
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.ml import best_maximum
from robustmix.estimators.multistart.selection import relabel_and_check
from robustmix.estimators.problem import Problem
from robustmix.estimators.zero_means import with_zero_means
from robustmix.likelihoods.likelihood import Likelihood, PredictorValue
from robustmix.numerics.newton import Solution

# EM crawls near a maximum and never arrives at a boundary, so Newton takes the last steps.
_MOST_STEPS = 300
_LEAST_GAIN = 1e-6


def fit_em(
    likelihood: Likelihood, rows: ModelData, control: Control, *, n_starts: int | None = None
) -> Estimate:
    problem = Problem.of(likelihood, rows)
    equations = Equations(problem.likelihood, problem.rows)
    # Newton is the quick way to learn which start is worth the walk.
    run = best_maximum(problem, replace(control, maxiter=None), n_starts)
    for start in (run.start, run.pilot, run.solution.params):
        walk = _climb(equations, start, control.iterations(1000), control.tol)
        if not walk.converged or abs(walk.evaluation.value - run.solution.evaluation.value) < 1e-4:
            break
    estimate = with_zero_means(Estimate(problem, equations, walk, roots=run.maxima), control)
    return relabel_and_check(estimate, run.candidates, control)


def _climb(observed: Equations, params: Array, maxiter: int, tol: float) -> Solution:
    path = [(params, observed.evaluate(params).value)]
    for _ in range(min(maxiter, _MOST_STEPS)):
        complete = replace(observed, function=expected_complete(params))
        params = complete.solve(params, maxiter=10, tol=1e-4).params
        path.append((params, observed.evaluate(params).value))
        if not path[-1][1] - path[-2][1] > _LEAST_GAIN:
            break
    finish = observed.solve(params, maxiter=maxiter - len(path) + 1, tol=tol)
    return replace(finish, path=path[:-1] + finish.path)


def expected_complete(anchor: Array) -> RowFunction:
    """Return the M step's objective, with the E step taken at the parameters ``anchor``."""

    def function(
        likelihood: Likelihood, predicted: Sequence[PredictorValue], rows: ModelData
    ) -> RowTerms:
        posteriors = likelihood.density(likelihood.predict(anchor, rows), rows).posteriors
        density = likelihood.density(predicted, rows)
        total = density.common
        for joint, z in zip(density.joint, posteriors, strict=True):
            total += joint.compose(np.where(z > 0, z * joint.value, 0.0), z, 0.0)
        return RowTerms.gradient_of(total)

    return function
