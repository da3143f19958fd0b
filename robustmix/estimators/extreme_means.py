"""Maxima at which a count's mean is at an end of its range.

An identity or square-root link lets a mean reach zero, and a log link lets a probability reach one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, SHARED, ModelData
from robustmix.estimators.equations import Equations, RowFunction, RowTerms
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.starts import plain_starts
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.predictors import PredictorValue
from robustmix.messages import plural
from robustmix.numerics.design import elementwise

_BARRIERS = 10.0 ** -np.arange(1, 9)  # each solution is the start for the next, smaller barrier
_ZERO = 1e-5  # a mean below this share of the average response is zero; so is such a 1 - p


@dataclass(frozen=True)
class _Barrier:
    """An estimating ``function`` whose objective repels theta from the end where a response is."""

    function: RowFunction
    size: float

    def __call__(
        self, likelihood: Likelihood, predicted: Sequence[PredictorValue], rows: ModelData
    ) -> RowTerms:
        family, terms = likelihood.family, self.function(likelihood, predicted, rows)
        end, sign = (family.largest(rows.trials), -1) if family.has_trials else (0, 1)
        weight = sign * self.size * (rows.y == end)
        keys = [component.keys[0] for component in likelihood.families]
        functions = {key: own + weight * (key in keys) for key, own in terms.functions.items()}
        value = terms.value + weight * sum(predicted[key].value for key in keys)
        return replace(terms, value=value, functions=functions)


def with_extreme_means(estimate: Estimate, control: Control) -> Estimate:
    """Finish a fit that has stalled where some means reach that end, by a vanishing log barrier.

    Newton's steps point out of the region of valid means there, and shrink to nothing.
    """
    equations, solution = estimate.equations, estimate.solution
    link, rows = equations.likelihood.main.link, equations.rows
    applies = link is not None and link.reaches_end and equations.likelihood.family.discrete
    if not (
        applies and control.iterations() and (control.start is None or solution.evaluation.finite())
    ):
        return estimate
    if solution.converged and not _extreme_means(equations, solution.params):
        return estimate
    params, path = solution.path[0][0], solution.path[:1]
    if len(equations.likelihood.families) == 1 and _extreme_means(equations, params):
        inside = next(plain_starts(equations.likelihood, rows, control.rng()))
        params = 0.9 * params + 0.1 * inside  # a robust start may be on the boundary already
    for size in _BARRIERS:
        with_barrier = replace(equations, function=_Barrier(equations.function, size))
        last = with_barrier.solve(
            params, maxiter=control.iterations(), tol=min(control.tol, size / 100)
        )
        params, path = last.params, path + last.path[1:]
    value = equations.likelihood.total(params, rows)
    value -= equations.penalty.value(params) if equations.penalty else 0.0
    is_root = last.evaluation.support is not None  # robust equations have no objective to compare
    if last.converged and (is_root or not value < solution.evaluation.value - 1e-4):
        solution = replace(last, evaluation=replace(last.evaluation, value=value), path=path)
        estimate = replace(estimate, solution=solution, roots=())
    if not (solution.converged and (count := _extreme_means(equations, solution.params))):
        return estimate
    family = equations.likelihood.family
    end = "one" if family.has_trials else "zero"
    finding = (
        f"The link lets the mean reach {end}, and in {plural(count, 'row')} it does. The standard "
        f"errors hold those means at {end}, so tests are not valid: use the {family.scale} link, "
        "or bootstrap()."
    )
    return replace(estimate, details={**estimate.details, "boundaries": [finding]})


def _extreme_means(equations: Equations, params: Array) -> int:
    """Count the rows whose mean is at the end, except where a design row of zeros forces that."""
    likelihood, rows = equations.likelihood, equations.rows
    predicted, least = likelihood.predict(params, rows), np.log(_ZERO * rows.y.mean())
    means = [predicted[component.keys[0]].value for component in likelihood.families]
    if likelihood.family.has_trials:
        means, least = [-log_odds for log_odds in means], np.log(_ZERO)
    designs = (elementwise(x, np.abs) for part, x in rows.designs.items() if part in (MEAN, SHARED))
    movable = sum(x @ np.ones(x.shape[1]) for x in designs) > 0
    return int((np.any([~(own >= least) for own in means], axis=0) & movable).sum())
