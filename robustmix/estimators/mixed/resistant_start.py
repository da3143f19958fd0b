"""A start for the robust fit with random effects. It uses medians, and no likelihood."""

from dataclasses import replace

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import MEAN
from robustmix.estimators.mixed.problem import MixedProblem
from robustmix.estimators.mixed.weights import LEVELS, Levels, taper
from robustmix.estimators.starts import Linearised, resistant_start
from robustmix.numerics.linalg import weighted_quantile
from robustmix.numerics.lts import least_absolute

_LEAST_DEVIATION = 0.3  # on the log or logit scale
_OF_ZEROS = 1.2  # from a smaller one, levels of many zeros settle on low means
_NORMAL_QUARTILE = 1.15  # of an absolute value, the third


def median_start(
    problem: MixedProblem, used: Array, n_starts: int | None, rng: np.random.Generator
) -> tuple[Array, list[Array], list[Levels]]:
    """Return working parameters, each term's effects, and their first weights.

    The transformed responses get a median regression, and each level the median of its residuals.
    Terms with no intercept, or in the zero part, start from effects of zero.
    """
    likelihood, rows, design = problem.fixed.likelihood, problem.fixed.rows, problem.design
    counted = np.flatnonzero(used & ~np.isin(rows.y, likelihood.masses))
    linear, unit = Linearised.of(likelihood, rows[counted]), design.units.get(0, 1.0)
    coefficients = least_absolute(linear.design, linear.target, linear.weights, 0.01 * unit)
    residuals = linear.target - linear.design @ coefficients
    effects = [np.zeros(own.shape) for own in design.positions]
    intercepts = [
        t
        for t, term in enumerate(design.terms)
        if term.key == 0 and not np.ptp(design.columns[t][0])
    ]
    for t in sorted(intercepts, key=lambda t: len(effects[t])) * min(len(intercepts), 3):
        codes, size = design.codes[t][counted], design.columns[t][0, 0]
        residuals += size * effects[t][codes, 0]
        effects[t][:, 0] = _medians(residuals, codes, len(effects[t])) / size
        residuals -= size * effects[t][codes, 0]
    offset = sum(design.columns[t][0] * effects[t][design.codes[t], 0] for t in intercepts)
    offsets = {**rows.offsets, MEAN: rows.offsets.get(MEAN, np.zeros(len(rows))) + offset}
    params = [resistant_start(likelihood, replace(rows, offsets=offsets)[used], n_starts, rng)]

    least = _LEAST_DEVIATION
    if not likelihood.family.discrete:  # amounts can be far more precise than counts
        spread = weighted_quantile(np.abs(residuals), linear.weights, 0.75) / _NORMAL_QUARTILE
        least = min(least, max(spread / unit / 2, 1e-6))
    levels = []
    for term, own, codes in zip(design.terms, effects, design.codes, strict=True):
        upper = np.quantile(np.abs(own[np.unique(codes[counted]), 0]), 0.75)
        deviation = max(upper / _NORMAL_QUARTILE, _OF_ZEROS if term.key else least)
        lower = np.diag(deviation / np.minimum(np.arange(term.width) + 1, 2))
        params.append(term.packed(lower))
        covariances = np.tile(lower @ lower.T, (len(own), 1, 1))
        levels.append(Levels(taper((own[:, 0] / deviation) ** 2, 1, LEVELS), covariances))
    return np.concatenate(params), effects, levels


def _medians(values: Array, codes: Array, count: int) -> Array:
    """Return each level's median, with a zero added: of two middle values, the one nearer zero."""
    values, codes = np.append(values, np.zeros(count)), np.append(codes, np.arange(count))
    ordered, sizes = values[np.lexsort((values, codes))], np.bincount(codes)
    low, high = (ordered[sizes.cumsum() - sizes + (sizes - j) // 2] for j in (1, 0))
    return np.where(np.abs(low) < np.abs(high), low, high)
