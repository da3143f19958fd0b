"""Penalised maximum likelihood with smooth terms."""

from dataclasses import replace
from itertools import islice

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations, score_function
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.extreme_means import with_extreme_means
from robustmix.estimators.ml import default_starts, highest
from robustmix.estimators.penalty import Penalty, RowScores
from robustmix.estimators.problem import Problem
from robustmix.estimators.smooth.held import Held
from robustmix.estimators.smooth.selection import (
    EXACT,
    Fitter,
    choose_smoothness,
    first_penalty,
    with_smoothing,
)
from robustmix.estimators.starts import pilot_rows, plain_starts
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.messages import switch, whole_number
from robustmix.numerics.newton import Solution


def fit_smooth(
    likelihood: Likelihood,
    rows: ModelData,
    control: Control,
    *,
    reml: bool = False,
    n_starts: int | None = None,
) -> Estimate:
    """Maximise l(b) - sum_j lambda_j / 2 times the integral of f_j''^2 (Wood 2011).

    The lambdas maximise Laplace's approximation to the likelihood with the curves integrated out,
    as `choose_smoothness` finds them.

    Parameters
    ----------
    reml : bool
        Let dispersions allow for the mean's ordinary coefficients too, and not only for the curves.
    n_starts : int, optional
        By default 3 under zero inflation, and otherwise 1.
    """
    problem = Problem.of(likelihood, rows.with_matrices())
    equations = Equations(problem.likelihood, problem.rows)
    start = smooth_start(problem, control, n_starts)
    return smooth_estimate(problem, equations, start, control, reml=reml)


def smooth_estimate(
    problem: Problem,
    equations: Equations,
    start: Array,
    control: Control,
    *,
    reml: bool = False,
    is_quasi: bool = False,
) -> Estimate:
    """Solve the equations, under the penalty that they choose."""
    fitter, reml = fitter_of(equations, control), switch("reml", reml)
    fitter = replace(fitter, is_likelihood=False) if is_quasi else fitter
    solution, smoothing = choose_smoothness(
        fitter, start, maxiter=control.iterations(), tol=EXACT, reml=reml
    )
    equations = replace(equations, penalty=smoothing.penalty if smoothing else None)
    estimate = Estimate(problem, equations, solution, {"reml": True} if reml else {})
    return with_smoothing(with_extreme_means(estimate, control), smoothing)


def smooth_start(problem: Problem, control: Control, n_starts: int | None) -> Array:
    """Return the caller's start, or the highest of the maxima that a light penalty gives."""
    if control.start is not None:
        return problem.working(control.start)
    likelihood, rng = problem.likelihood, control.rng()
    count = whole_number(
        "n_starts", default_starts(likelihood) if n_starts is None else n_starts, 1
    )
    pilot = Equations(likelihood, pilot_rows(likelihood, problem.rows, rng))
    # Curves start flat: without a penalty, one with few rows in places would start wild.
    flat = np.zeros(likelihood.size)
    held = Held.of(likelihood, pilot.rows, flat)
    starts = [
        held.into(likelihood, flat, own)
        for own in islice(plain_starts(held.likelihood, held.rows, rng), count)
    ]
    pilot = lightly_penalised(pilot, starts[0])
    # The ridge keeps a start off the boundary, from which a lighter penalty could not bring it.
    return highest([pilot.solve(start, maxiter=30, tol=1e-2, ridge=1.0) for start in starts]).params


def lightly_penalised(equations: Equations, params: Array) -> Equations:
    penalty = first_penalty(equations.likelihood, equations.information(params), len(params))
    return replace(equations, penalty=penalty)


def fitter_of(equations: Equations, control: Control) -> Fitter:
    def solve(penalty: Penalty, start: Array) -> Solution:
        penalised = replace(equations, penalty=penalty)
        return penalised.solve(start, maxiter=control.iterations(), tol=control.tol)

    def scores(params: Array) -> RowScores:
        predictors, rows = equations.likelihood.predictors, equations.rows
        keys = [key for key, predictor in enumerate(predictors) if not predictor.is_constant]

        def of_block(some: ModelData) -> Array:
            own = equations.on(some).terms(params).times(some.weights).functions
            pairs = ((own[key].value, -own[key].partials[key]) for key in keys)
            return np.column_stack([column for pair in pairs for column in pair])

        columns = rows.stack(of_block, equations.block_rows).T
        return {key: (columns[2 * j], columns[2 * j + 1]) for j, key in enumerate(keys)}

    is_ml = equations.function is score_function
    return Fitter(
        equations.likelihood, equations.rows, solve, equations.evaluate, scores, is_ml, not is_ml
    )
