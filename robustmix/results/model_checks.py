"""Tests and measures of whether a count model is the right kind."""

import numpy as np
from scipy import special

from robustmix.data.groups import Grouping
from robustmix.data.model_data import MEAN, MIXING
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.ml import fit_ml
from robustmix.families.base import Family, Parameters
from robustmix.families.registry import FAMILIES
from robustmix.inference import score_tests
from robustmix.likelihoods import builders
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.messages import choose
from robustmix.results.outcomes import HypothesisTest
from robustmix.results.refits import (
    Fit,
    nested,
    require_likelihood,
    require_plain,
    require_same_rows,
)
from robustmix.results.specification import Specification


def _is_hurdle(spec: Specification) -> bool:
    return spec.likelihood.family is not spec.likelihood.family.parent


def _null_fit(fit: Fit, likelihood: Likelihood) -> Estimate:
    require_likelihood(fit, "A score test")
    estimate = fit_ml(likelihood, fit[0].data.rows, Control())
    if not estimate.solution.converged:
        raise ValueError("The simpler model's fit did not converge, so there is no score test.")
    return estimate


def _single(spec: Specification, family: Family) -> Likelihood:
    return builders.single(family, spec.options["link"], len(spec.metadata.names[MEAN]))


def zero_inflation_test(fit: Fit) -> HypothesisTest:
    spec = fit[0]
    require_plain(spec, "test_zero_inflation()")
    if spec.components or _is_hurdle(spec) or not spec.likelihood.family.discrete:
        raise ValueError(
            "test_zero_inflation() is for a glm() or zeroinfl() of counts. For a mixture, use "
            "compare_lr_test() on fits with and without zero_inflated=True."
        )
    if spec.likelihood.family.name == "binomial" and not spec.metadata.has_trials:
        raise ValueError("A 0-or-1 response has no second kind of zero to test for.")
    z = score_tests.zero_inflation(
        _null_fit(fit, _single(spec, spec.likelihood.family)), fit[1].clusters
    )
    finding = (
        f"of {'more' if z > 0 else 'fewer'} zeros than a plain {spec.likelihood.family.name} gives"
    )
    return HypothesisTest.of(
        "Score test", z * z, special.chdtrc(1, z * z), 1, "chi-square(1)", finding
    )


def overdispersion_test(fit: Fit) -> HypothesisTest:
    spec, poisson = fit[0], FAMILIES["poisson"]
    require_plain(spec, "test_overdispersion()")
    if spec.components or spec.likelihood.family.name not in ("poisson", "negbin"):
        raise ValueError(
            "test_overdispersion() compares 'poisson' with 'negbin' in a glm(), zeroinfl() or "
            "hurdle(). For other models, use compare_lr_test()."
        )
    null = _single(spec, poisson)
    if spec.likelihood.has_point_mass:
        zero_part = spec.options["zero_link"], len(spec.metadata.names[MIXING])
        null = builders.with_zeros(
            poisson, spec.options["link"], null.size, *zero_part, hurdle=_is_hurdle(spec)
        )
    z = score_tests.overdispersion(_null_fit(fit, null), fit[1].clusters)
    return HypothesisTest.of(
        "Score test",
        z,
        special.ndtr(-z),
        1,
        "normal, one-sided",
        "that the counts vary more than a Poisson's",
    )


def vuong_test(first: Fit, second: Fit, correction: str | None) -> HypothesisTest:
    specs = first[0], second[0]
    for fit in (first, second):
        require_plain(fit[0], "Vuong's test")
        require_likelihood(fit, "Vuong's test")
    require_same_rows(*specs)
    if nested(*specs) or nested(*specs[::-1]):
        raise ValueError(
            "Vuong's test is for models that are not nested, and one of these is a special case of "
            "the other (a plain model is, of its zero-inflated form). Use compare_lr_test() or "
            "test_zero_inflation()."
        )
    kinds = {
        (s.likelihood.family.discrete, s.likelihood.family.discrete or s.likelihood.has_point_mass)
        for s in specs
    }
    if len(kinds) > 1:
        raise ValueError(
            "One model gives probabilities and the other densities, which cannot be compared."
        )
    one, other = (
        spec.likelihood.log_densities(state.params, spec.data.rows)
        for spec, state in (first, second)
    )
    gaps, weights = one - other, specs[0].data.rows.weights
    units = [
        u
        for spec, state in (first, second)
        for u in (state.clusters, spec.data.rows.groups)
        if u is not None
    ]
    if units:
        gaps = Grouping.of(units[0], weights).sums(gaps)
        weights = np.ones(len(gaps))
    total = weights.sum()
    deviation = np.sqrt(weights @ (gaps - weights @ gaps / total) ** 2 / (total - 1))
    if deviation < 1e-6:
        raise ValueError(
            "The two models give every row the same probability, so there is nothing to test."
        )
    price = {"none": 0.0, "aic": 1.0, "bic": np.log(total) / 2}[
        choose("correction", correction or "none", ("none", "aic", "bic"))
    ]
    z = (weights @ gaps - price * (len(specs[0].names) - len(specs[1].names))) / (
        deviation * np.sqrt(total)
    )
    finding = f"that {'this' if z > 0 else 'the other'} model is closer to the truth"
    return HypothesisTest.of(
        "Vuong's test", z, 2 * special.ndtr(-abs(z)), None, "normal, two-sided", finding
    )


def pseudo_rsquared(fit: Fit, adjusted: bool) -> float:
    spec, state = fit
    family, rows = spec.likelihood.family, spec.data.rows
    require_plain(spec, "The pseudo R-squared")
    require_likelihood(fit, "The pseudo R-squared")
    if (
        spec.components
        or _is_hurdle(spec)
        or not spec.likelihood.has_point_mass
        or family.name not in ("poisson", "negbin")
    ):
        raise ValueError(
            "The pseudo R-squared is defined for zeroinfl() with 'poisson' or 'negbin'. Use AIC."
        )
    tau = float(np.log(state.params[-1])) if family.dispersion else 0.0
    exposure = np.exp(
        rows.offsets.get(MEAN, 0.0) * (spec.options["link"] == "log") + np.zeros(len(rows))
    )
    null = Parameters(np.log(exposure * (rows.weights @ rows.y) / (rows.weights @ exposure)), tau)
    best = rows.weights @ family.saturated(rows.y, null).value
    price = spec.df_model + 0.5 + (family.dispersion is not None)
    return float(
        1
        - (best - state.llf + price * adjusted)
        / (best - rows.weights @ family.log_density(rows.y, null).value)
    )
