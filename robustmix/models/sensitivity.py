"""Fitting a model both ways, to see whether a few rows decide its estimates."""

import warnings
from typing import Any

from robustmix._typing import Array
from robustmix.estimators.multistart.search import DegenerateFitError
from robustmix.estimators.registry import COMMON_OPTIONS
from robustmix.estimators.robust_function import OUTLIER_WEIGHT
from robustmix.messages import number_between, plural
from robustmix.models.base import RegressionModel, method_name, require_model
from robustmix.models.options import for_any_rows
from robustmix.results.base import Results
from robustmix.results.robust_comparison import RobustComparison


def compare_robust(
    model: RegressionModel, method: str = "robust", *, alpha: float = 0.05, **fit_options: Any
) -> RobustComparison:
    """Fit by maximum likelihood and robustly; mark what differs, and name the rows responsible.

    If the model holds, the gap between an efficient estimate and another has the variance
    V (1 - e), where V is the other's and e its efficiency (Hausman 1978). Both come from the robust
    fit, so outliers cannot inflate them and hide the gap. 1 - e is taken to be at least 0.16.

    Parameters
    ----------
    model : model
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


def _rejected(robust: Results) -> Array:
    """Mark the rows that a fit rejects, by themselves or with their group."""
    rows, marked = robust._spec.rows, robust._fit.weights < OUTLIER_WEIGHT
    if robust._spec.effects:
        weights = robust._state.details["effects"]["weights"]
        for names, own in zip(robust._spec.effects, weights, strict=True):
            codes = rows.levels[names.grouping] if rows.levels else rows.groups
            marked |= (own < OUTLIER_WEIGHT)[codes]
    return marked
