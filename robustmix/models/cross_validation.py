"""Scoring a model on rows that it was not fitted to."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.exceptions import BoundaryWarning, ConvergenceWarning
from robustmix.formula.new_data import NewRows
from robustmix.messages import as_seed, listing, warn
from robustmix.models.base import RegressionModel, require_model
from robustmix.models.folds import assign_folds, independent_units
from robustmix.models.options import for_any_rows
from robustmix.numerics.threads import on_workers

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
    fold, labels = assign_folds(
        spec, folds, independent_units(spec, groups, fit_options.get("cov_kwds")), seed
    )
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
