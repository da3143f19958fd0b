"""Fitting a model more and less robustly, to see whether a few rows decide its estimates."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.estimators.multistart.search import DegenerateFitError
from robustmix.estimators.registry import COMMON_OPTIONS
from robustmix.estimators.res import default_psi
from robustmix.estimators.robust_function import OUTLIER_WEIGHT
from robustmix.exceptions import FitWarning
from robustmix.messages import choose, number_between, plural, warn
from robustmix.models.base import RegressionModel, method_name, require_model
from robustmix.models.options import for_any_rows
from robustmix.results.base import Results
from robustmix.results.robust_comparison import RobustComparison
from robustmix.results.tuning_path import TuningPath

# From nearly maximum likelihood, through the default, to a strict fit.
_TUNINGS = {
    "quantile": (1e-5, 1e-4, 0.001, 0.005, 0.01, 0.025, 0.05, 0.1),
    "huber": (8.0, 5.0, 3.0, 2.0, 1.345, 1.0, 0.7),
    "bisquare": (30.0, 15.0, 10.0, 7.0, 5.5, 4.685, 4.0, 3.5, 3.0),
}


def compare_robust(
    model: RegressionModel, method: str = "robust", *, alpha: float = 0.05, **fit_options: Any
) -> RobustComparison:
    """Fit by maximum likelihood and robustly; mark what differs, and name the rows responsible.

    If the model holds, the gap between an efficient estimate and another has the variance
    V (1 - e), where V is the other's and e its efficiency (Hausman 1978). Both come from the robust
    fit, so outliers cannot inflate them and hide the gap. 1 - e is taken to be at least 0.16.

    Parameters
    ----------
    model : object
        As `robustmix.formula.api` builds it, before it is fitted.
    method : str
        The robust one.
    alpha : float
        The chance of marking any parameter if the model holds for all rows.
    **fit_options
        Each goes to the fits that take it.

    Returns
    -------
    RobustComparison

    Examples
    --------
    >>> import robustmix
    >>> both = robustmix.compare_robust(rmf.glm("calls ~ year", datasets.load("phones")))
    >>> sorted(both.outliers.index.tolist())
    [13, 14, 15, 16, 17, 18, 19, 20]
    """
    spec, alpha = (
        require_model(model, "compare_robust()")._spec,
        number_between("alpha", alpha, 0, 1),
    )
    options, name = for_any_rows(spec, fit_options), model._method(method_name(method))
    if name in ("ml", "em", "bayes"):
        raise ValueError(f"method={method!r} is not robust. Leave it out, for 'robust'.")
    if name == "trimmed" or False in (options.get("consistent"), options.get("debias")):
        raise ValueError(
            "Trimming, consistent=False and debias=False are biased even on clean data, so they "
            "always differ from maximum likelihood. Use method='robust'."
        )
    of_ml, of_robust = (set(spec.methods[own].options) for own in ("ml", name))
    for_ml = {key: value for key, value in options.items() if key in {*of_ml, *COMMON_OPTIONS}}
    robust = model.fit(method, **{k: v for k, v in options.items() if k not in of_ml - of_robust})
    rejected = _rejected(robust)
    try:
        ml = model.fit("ml", **for_ml)
    except DegenerateFitError as error:
        raise DegenerateFitError(
            f"Maximum likelihood has no fit to compare. {error} The robust fit works, and rejects "
            f"{plural(rejected.sum(), 'row')}: see fit(method={method!r}).outliers()."
        ) from error
    without, remark = None, "No row is rejected, so the family or the terms may not suit."
    if rejected.any():
        try:
            with warnings.catch_warnings(action="ignore"):  # it is only a check
                without = model._on_rows(~rejected).fit("ml", **for_ml)
        except ValueError as error:
            remark = f"The rejected rows (see .outliers) cannot be left out: {error}"
        if without is not None and not without.converged:
            without, remark = (
                None,
                "Without the rejected rows (see .outliers), ML does not converge.",
            )
    return RobustComparison(ml, robust, without, alpha, remark)


def tuning_path(
    model: RegressionModel,
    tuning: Sequence[float] | None = None,
    method: str = "robust",
    **fit_options: Any,
) -> TuningPath:
    """Fit at several tuning constants, to see whether the choice matters (Hall & Shen 2010).

    Estimates that hold still over a range of constants can be trusted there. A jump shows where a
    group of rows is rejected. The fits' warnings are summed up in one for each kind.

    Parameters
    ----------
    model : object
        As `robustmix.formula.api` builds it, before it is fitted.
    tuning : sequence of float, optional
        By default, from nearly maximum likelihood to a stricter fit than the usual one.
    method : {"robust", "res"}
    **fit_options
        As in ``fit``, such as ``psi``.

    Returns
    -------
    TuningPath

    Examples
    --------
    >>> import robustmix
    >>> path = robustmix.tuning_path(rmf.glm("calls ~ year", datasets.load("phones")), [500, 5])
    >>> path.params["year"].round(1).tolist()
    [5.0, 1.1]
    """
    spec = require_model(model, "tuning_path()")._spec
    method = choose("method", method_name(method), ("robust", "res"))
    if "tuning" not in spec.methods[model._method(method)].options or not spec.has_linear_mean:
        raise ValueError(f"This model ({spec.title.lower()}) has no tuning constant to vary.")
    usual = "bisquare" if method == "robust" else default_psi(spec.likelihood)
    psi = choose("psi", fit_options.get("psi") or usual, _TUNINGS)
    given = _TUNINGS[psi] if tuning is None else np.ravel(tuning).tolist()
    constants = {number_between("tuning", own, 0, np.inf) for own in given}
    if len(constants) < 2:
        raise ValueError("A path needs at least two values of tuning. For one, use fit(tuning=).")
    with warnings.catch_warnings(action="ignore"):  # each fit keeps its own
        fits = {
            own: model.fit(method, tuning=own, **fit_options)
            for own in sorted(constants, reverse=psi != "quantile")
        }
    by_kind: dict[str, dict[float, FitWarning]] = {}
    for constant, fit in fits.items():
        for warning in fit.warnings:
            by_kind.setdefault(warning.kind, {}).setdefault(constant, warning)
    for found in by_kind.values():
        first = next(iter(found.values()))
        warn(
            f"At tuning = {', '.join(f'{own:g}' for own in found)}: {first.message}", first.category
        )
    return TuningPath(fits)


def _rejected(robust: Results) -> Array:
    """Mark the rows that a fit rejects, by themselves or with their group."""
    rows, marked = robust._spec.rows, robust._fit.weights < OUTLIER_WEIGHT
    if robust._spec.effects:
        weights = robust._state.details["effects"]["weights"]
        for names, own in zip(robust._spec.effects, weights, strict=True):
            codes = rows.levels[names.grouping] if rows.levels else rows.groups
            marked |= (own < OUTLIER_WEIGHT)[codes]
    return marked
