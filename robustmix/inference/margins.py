"""Predictions averaged over rows, with their errors: marginal means and marginal effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import summed_chain_rule
from robustmix.inference.covariance import Covariance
from robustmix.inference.prediction import Target, confidence_limits, evaluate
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.messages import number_between
from robustmix.numerics.blocks import sum_blocks
from robustmix.numerics.design import Design, TermDesign, elementwise
from robustmix.numerics.linalg import weighted_quantile
from robustmix.numerics.low_rank import Matrix


def credible(draws: Array, alpha: float) -> Array:
    alpha = number_between("alpha", alpha, 0, 1)
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T


def summed(
    likelihood: Likelihood,
    draws: Array,
    rows: ModelData,
    quantity: Target,
    weights: Array,
    *,
    clip: bool = False,
    log: bool = False,
) -> Array:
    """Return a quantity's weighted sum at each draw; or, at one, the sum and then its gradient."""
    totals = np.empty(len(draws))
    for j, params in enumerate(draws):
        value = evaluate(likelihood, params, rows, quantity, clip=clip)
        value = value.log() if log else value
        totals[j] = weights @ np.broadcast_to(value.value, len(rows))
    if len(draws) > 1:
        return totals
    return np.append(totals, summed_chain_rule(likelihood, draws[0], rows, value.partials, weights))


@dataclass(frozen=True)
class Averages:
    """Estimates and their covariance. Those of a posterior have ``draws``, a column for each."""

    values: Array
    covariance: Covariance
    draws: Array | None = None

    @classmethod
    def of(cls, sums: Array, covariance: Covariance | None) -> "Averages":
        """Read a row of `summed` for each estimate. The delta method needs the ``covariance``."""
        if covariance is not None:
            return cls(sums[:, 0], covariance.of(sums[:, 1:]))
        means = sums.mean(axis=1)
        root = (sums - means[:, None]) / np.sqrt(sums.shape[1] - 1)
        return cls(means, Covariance(root, root[:, :0]), sums)

    def mapped(self, function: Callable[[Array], Array], slopes: Array) -> "Averages":
        """Return a function of each estimate, given its derivatives there."""
        if self.draws is not None:
            return Averages.of(function(self.draws), None)
        scaling = sparse.diags_array(slopes, format="csr")
        return Averages(function(self.values), self.covariance.of(scaling))

    def combined(self, contrasts: Matrix) -> "Averages":
        draws = None if self.draws is None else contrasts @ self.draws
        return Averages(contrasts @ self.values, self.covariance.of(contrasts), draws)

    def limits(self, scale: str, alpha: float) -> Array:
        if self.draws is not None:
            return credible(self.draws.T, alpha)
        return confidence_limits(self.values, self.covariance.errors, scale, alpha)


@dataclass(frozen=True)
class Change:
    """Rows before and after a variable changes by ``step``, from its observed ``values``."""

    name: str
    before: ModelData
    after: ModelData
    step: Array
    values: Array | None  # None for a factor, which has no elasticity


def around(rows: ModelData, change: Change, fraction: float) -> Change:
    """Take a fraction of the change, centred on ``rows``."""

    def moved(by: float) -> ModelData:
        before, after = change.before, change.after
        return replace(
            rows,
            designs={
                k: _moved(x, before.designs[k], after.designs[k], by)
                for k, x in rows.designs.items()
            },
            offsets={
                k: x + by * (after.offsets[k] - before.offsets[k]) for k, x in rows.offsets.items()
            },
        )

    return replace(
        change, before=moved(-fraction / 2), after=moved(fraction / 2), step=change.step * fraction
    )


def _moved(design: Any, before: Any, after: Any, by: float) -> Design:
    return design + (after - before) * by


def average_effect(
    likelihood: Likelihood, draws: Array, quantity: Target, change: Change, method: str
) -> Array:
    """Return the effect averaged over the rows, in the form of `summed`."""
    factor = change.before.weights / change.before.weights.sum() / change.step
    if method.endswith("ex"):
        factor = factor * (np.nan if change.values is None else change.values)

    def total(rows: ModelData, factor: Array) -> Array:
        return summed(likelihood, draws, rows, quantity, factor, clip=True, log=method[0] == "e")

    (difference,) = sum_blocks(
        lambda b: (total(change.after[b], factor[b]) - total(change.before[b], factor[b]),), factor
    )
    return difference


def typical(values: Design, weights: Array, at: str) -> Array:
    """Return the mean or the median row."""
    if at == "mean":
        return np.asarray(weights @ values / weights.sum())[None]
    if isinstance(values, TermDesign):  # a column that is mostly zero has the median zero
        medians = np.zeros((1, values.shape[1]))
        for j in np.flatnonzero(weights @ elementwise(values, _is_nonzero) >= 0.49 * weights.sum()):
            medians[0, j] = weighted_quantile(
                values @ np.eye(1, values.shape[1], int(j))[0], weights, 0.5
            )
        return medians
    return np.asarray(weighted_quantile(values.T, weights, 0.5))[None]


def _is_nonzero(values: Array) -> Array:
    return values != 0


def at_typical_row(rows: ModelData, change: Change, at: str) -> tuple[ModelData, Change]:
    """Replace rows that differ only in their factors by their mean or median."""
    weights = rows.weights

    def collapsed(source: ModelData) -> ModelData:
        return ModelData(
            np.zeros(1),
            {part: typical(design, weights, at) for part, design in source.designs.items()},
            np.ones(1),
            {part: typical(offset, weights, at) for part, offset in source.offsets.items()},
            None if source.trials is None else np.round(typical(source.trials, weights, at)),
        )

    values = None if change.values is None else typical(change.values, weights, at)
    before, after = collapsed(change.before), collapsed(change.after)
    step = typical(change.step, weights, "mean")
    return collapsed(rows), Change(change.name, before, after, step, values)
