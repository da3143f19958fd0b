"""Drawing cases with replacement."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustmix._typing import Array
from robustmix.data.clusters import pair_codes
from robustmix.data.model_data import ModelData
from robustmix.exceptions import FitWarning
from robustmix.numerics.design import level_weights, rough_leverages
from robustmix.numerics.newton import Solution

_MOST_CASES = 5000  # larger samples are resampled at about this size, to save time
_BROKEN_DOWN = 10.0  # median absolute deviations, beyond which a refit has broken down


def resample(rows: ModelData, rng: np.random.Generator, fraction: float = 1.0) -> ModelData:
    """Draw whole clusters or groups if there are any, and else rows, by their frequency weights."""
    clusters = rows.clusters
    units = rows.groups if clusters is None else clusters.one_way("The bootstrap")
    strata = None if clusters is None else clusters.strata
    if rows.is_survey or strata is not None:
        return _rescaled(rows, np.arange(len(rows)) if units is None else units, strata, rng)
    if units is None:
        total = rows.weights.sum()
        counts = rng.multinomial(round(fraction * total), rows.weights / total)
        return replace(rows, weights=1.0 * counts)[np.flatnonzero(counts)]
    order = np.argsort(units, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(units[order])) + 1)
    drawn = [members[unit] for unit in rng.integers(len(members), size=len(members))]
    sample = rows[np.concatenate(drawn)]
    if sample.groups is None:
        return sample
    # A group that is drawn twice is two groups.
    draw = np.repeat(np.arange(len(drawn)), [len(unit) for unit in drawn])
    levels = {name: pair_codes(draw, codes) for name, codes in sample.levels.items()}
    return replace(sample, groups=pair_codes(draw, sample.groups), levels=levels)


def _rescaled(
    rows: ModelData, units: Array, strata: Array | None, rng: np.random.Generator
) -> ModelData:
    """Draw G - 1 of each stratum's G units, and raise their weights to match (Rao & Wu 1988)."""
    strata = np.zeros(units.max() + 1, dtype=int) if strata is None else strata
    sizes, order = np.bincount(strata), np.argsort(strata, kind="stable")
    stratum = np.repeat(np.arange(len(sizes)), np.maximum(sizes - 1, 0))
    drawn = order[(np.cumsum(sizes) - sizes)[stratum] + rng.integers(sizes[stratum])]
    factors = np.bincount(drawn, minlength=len(strata)) * sizes[strata] / (sizes[strata] - 1)
    return rows.reweighted(factors[units])[np.flatnonzero(factors[units])]


def bootstrap_root(
    refit: Callable[[ModelData], Solution],
    rows: ModelData,
    reps: int,
    rng: np.random.Generator,
    report: Callable[[FitWarning], None],
) -> Array:
    """Return R such that R R' is the covariance of the estimates in ``reps`` resamples.

    From a large sample, m of the n rows are drawn, and the covariance is multiplied by m / n.
    """
    independent = rows.groups is None and rows.clusters is None and not rows.is_survey
    width = sum(design.shape[1] for design in rows.designs.values())
    # The smaller samples must still hold every level, which the rarest one's leverage tells.
    leverages = (
        (rough_leverages(x, level_weights(x, rows.weights)), x.shape[1])
        for x in rows.designs.values()
    )
    rarest = max(own.max() / own.mean() * columns for own, columns in leverages)
    wanted = max(_MOST_CASES, 200 * width, 30 * rarest)
    fraction = min(wanted / len(rows), 1.0) if independent else 1.0
    solutions = [refit(resample(rows, rng, fraction)) for _ in range(reps)]
    draws = np.array([solution.params for solution in solutions if solution.converged])
    if len(draws) < max(2, reps / 2):
        raise ValueError(
            f"Only {len(draws)} of {reps} bootstrap refits converged, so there are no standard "
            "errors. Use a simpler model, or method='robust'."
        )
    if len(draws) < 0.95 * reps:
        failed = f"{reps - len(draws)} of {reps} bootstrap refits did not converge"
        report(FitWarning("failed-refits", f"{failed}, so the standard errors may be too small."))
    # A resample can repeat outliers beyond what the method resists. That is no sampling error.
    distance = np.abs(draws - np.median(draws, axis=0))
    typical = (distance <= _BROKEN_DOWN * np.median(distance, axis=0) + 1e-9).all(axis=1)
    draws = draws[typical] if typical.mean() > 0.8 else draws
    centred = (draws - draws.mean(axis=0)) * np.sqrt(fraction / (len(draws) - 1))
    return np.asarray(np.linalg.qr(centred, mode="r")).T
