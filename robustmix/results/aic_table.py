"""A table of several fits' information criteria."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from scipy import special

from robustmix.results import comparison
from robustmix.results.base import fits_of
from robustmix.results.fit import Fit


def compare(fits: Mapping[Any, Any] | Iterable[Any]) -> pd.DataFrame:
    """Rank maximum-likelihood fits to the same rows by AIC.

    Akaike's weight of a model is exp(-delta_aic / 2), over the sum of those of all the models
    (Burnham & Anderson 2002). For robust fits, use `cross_validate`.

    Parameters
    ----------
    fits : dict or list
        Results by label. Those in a list are labelled by their model, or else their formula.

    Returns
    -------
    DataFrame
        ``loglike``, ``n_params``, ``aic``, ``bic``, ``delta_aic``, ``delta_bic`` and ``weight``,
        with the lowest AIC first.

    Examples
    --------
    >>> import robustmix
    >>> plain = rmf.glm("art ~ ment", datasets.load("bioChemists"), family="negbin").fit()
    >>> robustmix.compare({"ZIP": result, "negbin": plain}).round(1).iloc[:, 1:]
            n_params     aic     bic  delta_aic  delta_bic  weight
    negbin         3  3145.7  3160.1        0.0        0.0     1.0
    ZIP            4  3244.9  3264.2       99.2      104.1     0.0
    """
    given = fits_of(fits, "compare()")
    labels = list(fits) if isinstance(fits, Mapping) else _labels(given)
    for label, fit in zip(labels, given, strict=True):
        try:
            _require_comparable(fit, given[0])
        except ValueError as error:
            raise ValueError(f"compare() cannot use {label!r}. {error}") from None
    table = pd.DataFrame(
        [(fit.state.llf, fit.n_params, *fit.information_criteria()) for fit in given],
        pd.Index(labels, tupleize_cols=False),
        ["loglike", "n_params", "aic", "bic"],
    )
    gaps = {f"delta_{name}": table[name] - table[name].min() for name in ("aic", "bic")}
    table = table.assign(**gaps, weight=special.softmax(-table["aic"].to_numpy() / 2))
    return table.sort_values("aic", kind="stable")


def _require_comparable(fit: Fit, first: Fit) -> None:
    spec, other = fit.spec, first.spec
    if spec.likelihood.family.has_likelihood and not fit.method.maximises_likelihood:
        raise ValueError(
            f"AIC belongs to maximum likelihood, and this is a fit by {fit.method.title}. Use "
            "robustmix.cross_validate(), or wald_test_terms()."
        )
    comparison.require_likelihood(fit, "AIC")
    if spec.sample is not None and other.sample is not None:
        comparison.require_same_rows(other, spec, groups=False)
    else:  # on Dask, or with the data removed, only this much is known of the rows
        facts = ("response", "nobs", "total_weight", "largest_response")
        if any(getattr(spec.metadata, name) != getattr(other.metadata, name) for name in facts):
            raise ValueError("The fits must have the same responses, in the same rows.")
    comparison.require_same_measure([other, spec])
    comparison.require_same_criterion(first, fit)


def _labels(fits: list[Fit]) -> list[str]:
    """Return the shortest labels that tell the fits apart."""
    titles = [fit.spec.title.replace(" regression", "") for fit in fits]
    formulas = [info.formula if (info := fit.spec.metadata.design_info) else "" for fit in fits]
    both = [
        f"{title}: {text}".removesuffix(": ") for title, text in zip(titles, formulas, strict=True)
    ]
    for labels in (titles, formulas):
        if len(set(labels)) == len(fits) and all(labels):
            return labels
    counts = Counter(both)
    return [own if counts[own] == 1 else f"{own} ({j + 1})" for j, own in enumerate(both)]
