"""Refitting many samples, with the same numbers on any number of cores."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from robustmix._typing import Array
from robustmix.data.model_data import RANDOM, ModelData
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.multistart import relabel
from robustmix.estimators.multistart.search import DegenerateFitError
from robustmix.estimators.registry import Method
from robustmix.inference.bread import flat_directions
from robustmix.inference.prediction import simulator
from robustmix.inference.resampling import resample
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.messages import progress_bar
from robustmix.numerics.low_rank import row_norms
from robustmix.numerics.threads import portable

_BATCH = 10  # replicates in one parallel job, to share the cost of sending the data
_MOST_COPIES = 20_000_000  # rows, once frequency weights are expanded in memory
_DIVERGED = 0.01  # a coefficient with a larger part in a flat direction is heading for infinity


@dataclass(frozen=True)
class Fitted:
    """A fit, as much of it as is needed to repeat it on other rows.

    Settings that have a value for each row travel in the rows' ``extras``. ``params`` end with any
    nuisance parameters.
    """

    likelihood: Likelihood
    rows: ModelData
    params: Array
    method: Method
    settings: Mapping[str, Any]
    at_boundary: bool

    def refit(
        self, rows: ModelData, *, afresh: bool = False, maxiter: int | None = None, **options: Any
    ) -> Estimate:
        """Fit again from these estimates, unless they are at a boundary and could not leave it.

        With ``maxiter=0`` this sets up the method's equations at the estimates.
        """
        afresh |= self.at_boundary and len(self.likelihood.families) == 1 and maxiter != 0
        control = Control(None if afresh else self.params, maxiter, tol=1e-8, diagnose=False)
        settings = {**self.settings, **rows.extras, **options}
        return self.method.fit(self.likelihood, replace(rows, extras={}), control, **settings)


def single_copies(rows: ModelData) -> Array:
    """Return each row's position as often as its weight says: each copy has a draw of its own."""
    if rows.is_survey:
        raise ValueError(
            "Simulated responses would ignore the survey design of sample_weights. Use "
            "bootstrap(kind='cases'), or wald_test()."
        )
    if (rows.weights != np.round(rows.weights)).any() or rows.weights.sum() > _MOST_COPIES:
        raise ValueError(
            "Simulating draws a response for each copy of a row, so frequency weights must be "
            f"whole numbers that add up to at most {_MOST_COPIES:,}. Resample cases instead."
        )
    return np.repeat(np.arange(len(rows)), rows.weights.astype(int))


def with_weight_one(rows: ModelData, positions: Array) -> ModelData:
    return replace(rows[positions], weights=np.ones(len(positions)))


def estimates(fitted: Fitted, kind: str) -> Callable[[np.random.Generator], Array | None]:
    """Return a function that draws one sample and refits it.

    That gives the estimates followed by whether any diverged, or None if the fit fails.
    """
    likelihood, rows = fitted.likelihood, fitted.rows
    if kind == "parametric":
        rows = with_weight_one(rows, single_copies(rows))
        draw = simulator(likelihood, fitted.params, rows)

    def replicate(rng: np.random.Generator) -> Array | None:
        if kind == "parametric":
            sample = replace(rows, y=draw(rng))
        else:
            sample = resample(rows, rng)
            if not likelihood.is_identified(sample):
                return None  # a level was not drawn
        if not sample.y.any():
            return None
        estimate = fitted.refit(sample)
        solution = estimate.solution
        if not solution.converged:
            return None
        flat = flat_directions(estimate.equations, solution.evaluation.information)
        coefficients = [
            block.span
            for p in likelihood.predictors
            for block in p.blocks
            if not p.is_constant and p.part != RANDOM
        ]
        diverged = any(row_norms(flat[span]).max(initial=0) > _DIVERGED for span in coefficients)
        params = estimate.all_params
        if len(likelihood.families) > 1:
            params = relabel.nearest(likelihood, rows, params, fitted.params) @ params
        return np.append(params, diverged)

    return replicate


def run(
    replicate: Callable[[np.random.Generator], Any],
    reps: int,
    seed: Any,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Any]:
    """Return the replicates that succeeded. Each has its own seed, so ``n_jobs`` changes none."""
    seeds = np.random.SeedSequence(seed).spawn(reps)
    job = delayed(portable(partial(_batch, replicate)))
    batches = (job(seeds[i : i + _BATCH]) for i in range(0, reps, _BATCH))
    outcomes: list[Any] = []
    streams = get_active_backend()[0].supports_return_generator
    with progress_bar(reps, "bootstrap", progress) as bar:
        for batch in Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")(batches):
            outcomes += batch
            bar.update(len(batch))
    return [outcome for outcome in outcomes if outcome is not None]


def _batch(
    replicate: Callable[[np.random.Generator], Any], seeds: list[np.random.SeedSequence]
) -> list[Any]:
    outcomes = []
    for seed in seeds:
        try:
            outcomes.append(replicate(np.random.default_rng(seed)))
        except (DegenerateFitError, np.linalg.LinAlgError):
            outcomes.append(None)  # the caller counts and reports failures
    return outcomes
