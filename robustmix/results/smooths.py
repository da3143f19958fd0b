"""What a fit says of its curves: their degrees of freedom, their tests, and a basis too small."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from robustmix._typing import Array
from robustmix.estimators.estimate import Estimate
from robustmix.exceptions import FitWarning
from robustmix.formula.smooths import SmoothCurve
from robustmix.inference.covariance import Covariance
from robustmix.inference.wald import chi_square
from robustmix.results.specification import Specification

Described = Mapping[str, Mapping[str, Any]]  # by each curve's name; saved with the fit
_LEVEL = 1e-3  # of the test for more knots
_MATERIAL = 0.03  # what is missing, over the curve's own size, in root mean squares


def describe_curves(
    spec: Specification, estimate: Estimate, covariance: Covariance
) -> tuple[Described, list[FitWarning]]:
    """Return each curve's edf and the contrasts that test it, and warn of too few knots."""
    smoothing, sample, params = estimate.smoothing, spec.data, estimate.all_params
    assert smoothing is not None
    if estimate.leverage_weights is not None and len(estimate.problem.rows) < len(sample.rows):
        sample = sample[np.flatnonzero(estimate.leverage_weights)]
    keys = {p.blocks[0].design: key for key, p in enumerate(spec.likelihood.predictors)}
    described, warnings = {}, []
    for name, _, curve, own in spec.located_curves():
        functions, slopes = smoothing.scores[keys[curve.part]]
        columns, weights = sample.rows.matrix(curve.part)[:, curve.columns], slopes.clip(1e-300)
        gram = columns.T * (weights / weights.sum()) @ columns
        contrasts = _contrasts(gram, covariance.rows(own), smoothing.test_df[own].sum())
        described[name] = {"edf": float(smoothing.edf[own].sum()), "contrasts": contrasts}
        bases = curve.on_finer_knots(sample.columns, sample.selection.index)
        squares = sample.rows.variance_terms(functions)
        pvalue, missing = _beyond_basis(*bases, functions, weights, squares)
        size = params[own] @ gram @ params[own]
        if estimate.solution.converged and pvalue < _LEVEL and missing > _MATERIAL**2 * size:
            warnings.append(_too_few_knots(name, curve, pvalue, [spec.names[j] for j in own]))
    return described, warnings


def _contrasts(gram: Array, covariance: Covariance, df: float) -> Array:
    """Return the directions in which the curve's values vary most, as many as ``df`` rounded up.

    The penalty has all but removed the others, and they would only dilute a test (Wood 2013).
    """
    values, vectors = np.linalg.eigh(gram)
    root = (vectors * np.sqrt(values.clip(0))).T
    axes = np.linalg.svd(root @ np.nan_to_num(covariance.root), full_matrices=False)[0]
    return axes[:, : max(int(np.ceil(df - 0.05)), 1)].T @ root


def _beyond_basis(
    coarse: Array, fine: Array, functions: Array, weights: Array, squares: Array
) -> tuple[float, float]:
    """Return a score test's p-value for what only the ``fine`` basis spans, and its mean square."""
    weighted = coarse.T * weights
    extra = fine - coarse @ np.linalg.lstsq(weighted @ coarse, weighted @ fine, 1e-12)[0]
    information = extra.T * weights @ extra
    values, vectors = np.linalg.eigh(information)
    is_new = values > 1e-9 * np.einsum("i,ij,ij->", weights, fine, fine)
    if not is_new.any():
        return 1.0, 0.0
    extra = extra @ (vectors[:, is_new] / np.sqrt(values[is_new]))
    # By the model's variance alone an outlier would count, and by the rows' own a run of zeros.
    ratio = squares.sum() / weights.sum()
    variance, scores = extra.T * ((ratio * weights + squares) / 2) @ extra, functions @ extra
    statistic = scores @ np.linalg.lstsq(variance, scores)[0]
    missing = (scores @ scores - np.trace(variance)) / weights.sum()
    return float(special.chdtrc(len(scores), statistic)), float(missing)


def _too_few_knots(name: str, curve: SmoothCurve, pvalue: float, names: list[str]) -> FitWarning:
    message = (
        f"The basis of {name} is too small: the residuals have a pattern in its covariate that "
        f"k={curve.knots} cannot follow (p = {pvalue:.1g}), so the curve is too smooth and its "
        f"band too narrow. Try k={3 * curve.knots}. A missing term that goes with the "
        "covariate does this too."
    )
    return FitWarning("small-basis", message, tuple(names))


def term_test(
    spec: Specification,
    described: Described,
    params: Array,
    covariance: Covariance,
    positions: Sequence[int],
) -> tuple[float, int]:
    """Return the Wald statistic for these parameters all being zero, with curves as wholes."""
    curves = [(described[name], own) for name, *_, own in spec.located_curves()]
    curves = [(about, own) for about, own in curves if np.isin(own, positions).all()]
    plain = np.setdiff1d(positions, np.concatenate([np.zeros(0, int), *(own for _, own in curves)]))
    order = np.concatenate([plain, *(own for _, own in curves)]).astype(int)
    if not curves:
        return chi_square(params[order], covariance.rows(order), len(order)), len(order)
    contrasts = linalg.block_diag(np.eye(len(plain)), *(about["contrasts"] for about, _ in curves))
    gaps, df = contrasts @ params[order], len(contrasts)
    return chi_square(gaps, covariance.rows(order).of(contrasts), df), df


def smooth_table(
    spec: Specification, described: Described, params: Array, covariance: Covariance, t_df: float
) -> pd.DataFrame:
    rows = {}
    for name, part, curve, own in spec.located_curves():
        statistic, df = term_test(spec, described, params, covariance, list(own))
        pvalue = special.chdtrc(df, statistic)
        if np.isfinite(t_df):
            pvalue = special.fdtrc(df, t_df, statistic / df)
        rows[name] = [part.name, curve.knots, described[name]["edf"], statistic, df, pvalue]
    columns = ["part", "k", "edf", "statistic", "df", "p_value"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="smooth"), columns)
