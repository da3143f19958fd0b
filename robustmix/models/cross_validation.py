"""Scoring a model on rows that it was not fitted to."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.exceptions import BoundaryWarning, ConvergenceWarning
from robustmix.formula.columns import group_numbers
from robustmix.formula.new_data import NewRows
from robustmix.messages import as_seed, listing, warn, whole_number
from robustmix.models.base import RegressionModel, require_model
from robustmix.models.clusters import read_clusters
from robustmix.models.options import for_any_rows
from robustmix.numerics.threads import on_workers
from robustmix.results.specification import Specification

_TRIM = 0.05


def cross_validate(
    model: RegressionModel,
    folds: Any = 10,
    *,
    groups: Any = None,
    seed: int = 0,
    **fit_options: Any,
) -> pd.DataFrame:
    """Fit the model without each fold of the rows in turn, and score it on that fold.

    The folds depend only on the rows, the groups and the ``seed``. So models of the same data can
    be compared fold by fold, whatever their methods. Their families must be all for counts or all
    continuous, since a density is no probability.

    Parameters
    ----------
    model : object
        As `robustmix.formula.api` builds it, before it is fitted.
    folds : int, str or array
        Their number, which is cut to that of the groups; or each row's fold.
    groups : str or array, optional
        The rows of a group stay in one fold, and are predicted as those of a new group. By
        default the model's groups or the clusters of ``cov_kwds``; of crossed terms, the first's.
    seed : int
        For the folds and the fits.
    **fit_options
        ``method`` and the other arguments of ``fit``.

    Returns
    -------
    DataFrame
        A row for each fold, so ``.mean()`` sums it up. ``log_score`` is the mean log density of
        its ``nobs`` rows, and ``trimmed_log_score`` that of the best 95%, which outliers cannot
        decide. Higher is better. ``rmse`` and ``mae`` are the errors of the predicted mean.

    Examples
    --------
    >>> import robustmix
    >>> robustmix.cross_validate(result.model, folds=5).mean()[["log_score", "rmse"]].round(1)
    log_score   -1.8
    rmse         1.9
    dtype: float64
    """
    spec, seed = require_model(model, "cross_validate()")._spec, as_seed(seed)
    fold, labels = _folds(spec, folds, _units(spec, groups, fit_options.get("cov_kwds")), seed)
    rows, observed = spec.data.rows, spec.observed
    options = for_any_rows(spec, fit_options)

    def score(number: int) -> tuple[dict[str, Any], bool]:
        held = fold == number
        try:
            training = model._on_rows(~held)
        except ValueError as error:
            raise ValueError(
                f"Without fold {labels[number]!r} the model cannot be fitted. {error} If a rare "
                "level lies in that fold alone, merge it with another, or choose other folds."
            ) from None
        with warnings.catch_warnings(action="ignore"):  # they are summed up below
            fit = training.fit(seed=seed, **options)
        new, weights = (
            NewRows(rows[held], slice(None), pd.RangeIndex(held.sum()), False),
            rows.weights[held],
        )
        errors, scores = observed[held] - fit.predict(new), {}
        if spec.likelihood.family.has_likelihood:
            logs = fit.log_score(new)
            scores["log_score"] = np.average(logs, weights=weights)
            scores["trimmed_log_score"] = _trimmed_mean(logs, weights)
        scores["rmse"] = np.sqrt(np.average(errors**2, weights=weights))
        scores["mae"] = np.average(np.abs(errors), weights=weights)
        is_separated = any(own.kind == "separation" for own in fit.warnings)
        return {"nobs": len(weights), **scores, "converged": fit.converged}, is_separated

    scores, separated = zip(*on_workers(score, range(len(labels))), strict=True)
    table = pd.DataFrame(scores, pd.Index(labels, name="fold"))
    if not table["converged"].all():
        failed = listing(table.index[~table["converged"]])
        message = f"Without fold {failed} the fit did not converge, so those scores are doubtful."
        warn(f"{message} Try fewer terms, or more iterations or draws.", ConvergenceWarning)
    if any(separated):
        warn(
            f"Without fold {listing(table.index[list(separated)])} a coefficient has no finite "
            "estimate, which can make that log score arbitrarily low. Merge rare levels, or "
            "compare trimmed_log_score.",
            BoundaryWarning,
        )
    return table


def _trimmed_mean(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    kept = np.clip(np.cumsum(weights[order]) - _TRIM * weights.sum(), 0, weights[order])
    return float(np.average(values[order][kept > 0], weights=kept[kept > 0]))


def _numbered(spec: Specification, option: str, given: Any) -> tuple[Array, list[Any]]:
    name = given if isinstance(given, str) else option
    return group_numbers(spec.data.selection.per_row(option, given), name)


def _units(spec: Specification, groups: Any, cov_kwds: Any) -> Array:
    """Number the sets of rows that must stay together."""
    rows = spec.data.rows
    if groups is not None:
        return _numbered(spec, "groups", groups)[0]
    if cov_kwds and cov_kwds.get("groups") is not None:
        return read_clusters(spec, cov_kwds["groups"], cov_kwds.get("strata")).codes
    if rows.levels and spec.has_crossed_groups:
        return next(iter(rows.levels.values()))
    if rows.groups is None:
        return np.arange(len(rows))
    return np.unique(rows.groups, return_inverse=True)[1]


def _folds(spec: Specification, folds: Any, units: Array, seed: int) -> tuple[Array, list[Any]]:
    """Return each row's fold, and the folds' labels."""
    if isinstance(folds, str) or np.ndim(folds):
        fold, labels = _numbered(spec, "folds", folds)
    else:
        # A stream of its own: data simulated from the same seed must not share these numbers.
        order = np.random.default_rng(seed).spawn(1)[0].permutation(units.max() + 1)
        count = min(whole_number("folds", folds, 2), len(order))
        fold, labels = order[units] % count, list(range(1, count + 1))
    if len(labels) < 2:
        raise ValueError("Cross-validation needs at least two folds, and all rows are in one.")
    return fold, labels
