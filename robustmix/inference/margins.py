"""Marginal effects: how a prediction answers to a change in one variable."""

from dataclasses import dataclass, replace

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import chain_rule
from robustmix.inference.prediction import Quantity, evaluate
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.numerics.blocks import sum_blocks
from robustmix.numerics.linalg import weighted_quantile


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
                k: x + by * (after.designs[k] - before.designs[k]) for k, x in rows.designs.items()
            },
            offsets={
                k: x + by * (after.offsets[k] - before.offsets[k]) for k, x in rows.offsets.items()
            },
        )

    return replace(
        change, before=moved(-fraction / 2), after=moved(fraction / 2), step=change.step * fraction
    )


def average_effect(
    likelihood: Likelihood, params: Array, quantity: Quantity | None, change: Change, method: str
) -> tuple[float, Array]:
    """Return the effect averaged over the rows, and its gradient in the parameters."""
    factor = change.before.weights / change.before.weights.sum() / change.step
    if method.endswith("ex"):
        factor = factor * (np.nan if change.values is None else change.values)

    def total(rows: ModelData, factor: Array) -> Array:
        value = evaluate(likelihood, params, rows, quantity)
        value = value.log() if method.startswith("ey") else value
        return factor @ np.column_stack(
            [value.value, chain_rule(likelihood, params, rows, value.partials)]
        )

    (difference,) = sum_blocks(
        lambda b: (total(change.after[b], factor[b]) - total(change.before[b], factor[b]),), factor
    )
    return float(difference[0]), difference[1:]


def typical(values: Array, weights: Array, at: str) -> Array:
    """Return the mean or the median row."""
    if at == "mean":
        return np.average(values, axis=0, weights=weights)[None]
    return np.asarray(weighted_quantile(values.T, weights, 0.5))[None]


def at_typical_row(
    rows: ModelData, change: Change, at: str, *, alike: bool
) -> tuple[ModelData, Change]:
    """Replace the rows by their mean or median. Rows that are ``alike`` differ only in factors."""
    weights = rows.weights

    def collapsed(source: ModelData, how: str) -> ModelData:
        return ModelData(
            np.zeros(1),
            {part: typical(design, weights, how) for part, design in source.designs.items()},
            np.ones(1),
            {part: typical(offset, weights, how) for part, offset in source.offsets.items()},
            None if source.trials is None else np.round(typical(source.trials, weights, how)),
        )

    values = None if change.values is None else typical(change.values, weights, at)
    how = at if alike or change.values is None else "mean"
    before, after = collapsed(change.before, how), collapsed(change.after, how)
    step = typical(change.step, weights, "mean")
    return collapsed(rows, at), Change(change.name, before, after, step, values)
