"""The table that ``fit(method=)`` reads."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from robustmix.estimators.contamination.fit import fit_contamination
from robustmix.estimators.em import fit_em
from robustmix.estimators.hellinger.fit import fit_conditional, fit_marginal
from robustmix.estimators.ml import fit_ml
from robustmix.estimators.res import fit_res, fit_robust
from robustmix.estimators.trimmed import fit_trimmed
from robustmix.messages import listing, suggestion

COMMON_OPTIONS = ("start_params", "cov_type", "cov_kwds", "maxiter", "tol", "seed", "use_t")


@dataclass(frozen=True)
class Method:
    """An estimator. ``fit`` takes a likelihood, rows and a `Control`, and options as keywords."""

    fit: Callable[..., Any]  # gives an `Estimate`, or for a sampler a `Posterior`
    title: str
    cov_types: tuple[str, ...]  # the first is the default
    maximises_likelihood: bool = False
    objective: str = "loglike"  # what the history shows
    passes_on: tuple[str, ...] = ()  # options that `fit` hands to another method

    @property
    def options(self) -> tuple[str, ...]:
        parameters = inspect.signature(self.fit).parameters.values()
        return (*(p.name for p in parameters if p.kind is p.KEYWORD_ONLY), *self.passes_on)

    def check_options(self, name: str, options: Mapping[str, Any]) -> None:
        known = [*self.options, *COMMON_OPTIONS]
        for option in options:
            if option not in known:
                raise ValueError(
                    f"method={name!r} has no option {option!r}.{suggestion(option, known)} "
                    f"Its options are {listing(known, most=20)}."
                )


_LIKELIHOOD = ("nonrobust", "HC0", "HC1", "HC3", "cluster", "expected")
_EQUATIONS = ("HC3", "HC0", "HC1", "cluster", "expected")
_HELLINGER = ("expected", "HC0", "HC1", "cluster")

METHODS = {
    "ml": Method(fit_ml, "maximum likelihood", _LIKELIHOOD, maximises_likelihood=True),
    "em": Method(fit_em, "maximum likelihood by EM", _LIKELIHOOD, maximises_likelihood=True),
    "robust": Method(fit_robust, "robust expectation-solution", _EQUATIONS),
    "res": Method(fit_res, "robust expectation-solution", _EQUATIONS),
    "mhd": Method(
        fit_marginal, "minimum marginal Hellinger distance", _HELLINGER, objective="criterion"
    ),
    "mchd": Method(
        fit_conditional, "minimum conditional Hellinger distance", _HELLINGER, objective="criterion"
    ),
    "contamination": Method(
        fit_contamination, "the model mixed with outliers", _EQUATIONS, objective="criterion"
    ),
    "trimmed": Method(
        fit_trimmed, "trimmed likelihood, which understates dispersion", ("bootstrap", "cluster")
    ),
}
