"""Comparing a fit with another model: likelihood-ratio, deviance, score and Vuong tests."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from robustmix._typing import Array
from robustmix.data.groups import Grouping
from robustmix.data.model_data import DISPERSION, MEAN, MIXING, ModelData
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.ml import fit_ml
from robustmix.exceptions import MisfitWarning
from robustmix.families.base import Family, Parameters
from robustmix.families.quasi import Quasi
from robustmix.families.registry import FAMILIES, family_of
from robustmix.inference import deviance, robust_deviance, score_tests
from robustmix.inference.membership import proportions
from robustmix.inference.nesting import Nesting, nesting
from robustmix.inference.wald import constraints
from robustmix.likelihoods import builders
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.messages import choose, warn
from robustmix.results.bootstrap import BootstrapOptions
from robustmix.results.fit import Fit
from robustmix.results.specification import MANY_LEVELS, Specification

_FINDING = "that the full model is needed"
_SMALL_SHARE = 0.05


class _Triple(NamedTuple):
    statistic: float
    pvalue: float
    df: int | None


class HypothesisTest(_Triple):
    """``(statistic, pvalue, df)``, which prints as a sentence."""

    sentence: str

    def __repr__(self) -> str:
        return self.sentence

    @classmethod
    def of(
        cls, test: str, statistic: float, pvalue: float, df: int | None, basis: str, finding: str
    ) -> HypothesisTest:
        test_result = cls(float(statistic), float(pvalue), df)
        evidence = "evidence" if pvalue <= 0.05 else "no evidence at the 5% level"
        shown = f"= {pvalue:.3g}" if pvalue >= 1e-300 else "< 1e-300"
        test_result.sentence = (
            f"{test}: the statistic is {statistic:.4g} ({basis}) and p {shown}, "
            f"which is {evidence} {finding}."
        )
        return test_result


def bootstrap_test(
    test: str, statistic: float, df: int | None, null: list[float], finding: str = _FINDING
) -> HypothesisTest:
    """Compare a statistic with its replicates under the null. Rounding must not break a tie."""
    pvalue = (1 + np.sum(np.array(null) >= statistic - 1e-6)) / (1 + len(null))
    basis = f"against {len(null)} bootstrap samples"
    if len(null) < 19:
        basis += ", too few to reach 5%"
    return HypothesisTest.of(test, statistic, pvalue, df, basis, finding)


def _unavailable(spec: Specification, what: str) -> ValueError:
    if spec.curves:
        return ValueError(
            f"{what} is not available with smooth terms, whose degrees of freedom are estimated. "
            "Use the tests in summary() and wald_test_terms(), or AIC."
        )
    if spec.metadata.random:
        return ValueError(
            f"{what} is not available with random effects. Fit the larger model too, and use "
            "compare_lr_test(), wald_test() or AIC."
        )
    return ValueError(
        f"{what} is not available for this model ({spec.title.lower()}). Use wald_test(), or "
        "ask it of a zeroinfl(), hurdle(), glm() or mixture() fit."
    )


def require_plain(spec: Specification, what: str) -> None:
    if not spec.is_plain:
        raise _unavailable(spec, what)


def require_no_survey(spec: Specification, what: str) -> None:
    if spec.metadata.is_survey:
        raise ValueError(
            f"{what} takes the rows as a simple random sample, and cannot allow for "
            "sample_weights. Use wald_test(), or bootstrap(), which respect the survey design."
        )


def require_likelihood(fit: Fit, what: str) -> None:
    state, family = fit.state, fit.spec.likelihood.family
    require_no_survey(fit.spec, what)
    if isinstance(family, Quasi):
        raise family.refusal(what)
    if not fit.method.maximises_likelihood:
        others = ", robust_deviance_test(), or hellinger_deviance_test() with method='mchd'"
        raise ValueError(
            f"{what} belongs to maximum likelihood, not to a {state.method!r} fit. Use "
            f"wald_test(){others * fit.spec.is_plain}."
        )
    if not state.converged:
        raise ValueError(f"{what} needs a fit that converged. Raise maxiter.")


def require_independent_likelihood(fit: Fit) -> None:
    require_likelihood(fit, "A likelihood-ratio test")
    if fit.state.cov_type == "cluster":
        raise ValueError(
            "A likelihood-ratio test takes rows as independent. For clusters use wald_test()."
        )


def require_same_rows(one: Specification, other: Specification, *, groups: bool = True) -> None:
    first, second = one.data, other.data
    fields = ("y", "weights", "trials", "var_weights")
    same = all(np.array_equal(getattr(first.rows, f), getattr(second.rows, f)) for f in fields)
    both = (first.rows, second.rows)
    grouped = [
        rows.groups
        for rows in both
        if len(rows.designs) > 1 and rows.groups is not None and not rows.levels
    ]
    if not same or (groups and len(grouped) == 2 and not np.array_equal(grouped[0], grouped[1])):
        cause = "Missing values in a column that only one model uses can cause this: drop those."
        if len(first.rows) == len(second.rows):
            cause = "Their number agrees, so check the weights, and any transform of the response."
        raise ValueError(
            f"The two fits must have the same responses, weights and groups, in the same order; "
            f"they use {len(first.rows):,} and {len(second.rows):,} rows. {cause}"
        )


def require_same_measure(specs: Sequence[Specification]) -> None:
    """Refuse to set a probability against a density."""
    kinds = {
        (own.family.discrete, own.family.parent.has_zero_mass or own.has_point_mass)
        for own in (spec.likelihood for spec in specs)
    }
    sample = specs[0].sample
    if sample is not None and sample.rows.y.all():  # it does not matter what zeros would get
        kinds = {(discrete, True) for discrete, _ in kinds}
    if len(kinds) > 1:
        raise ValueError(
            "One model gives probabilities and the other densities, which cannot be compared."
        )


def nested(small: Specification, large: Specification) -> Nesting | None:
    if not (small.has_linear_mean and large.has_linear_mean):
        return None
    ungrouped = (small.data.rows.groups is None) != (large.data.rows.groups is None)
    is_mixture = small.components or large.components
    if is_mixture and (small.effects or large.effects):
        return None
    if ungrouped and is_mixture and len(small.likelihood.components) > 1:
        return None
    return nesting(small.likelihood, small.data.rows, large.likelihood, large.data.rows)


def _require_nested(full: Specification, restricted: Specification) -> Nesting:
    require_same_rows(full, restricted)
    if not (full.has_linear_mean and restricted.has_linear_mean):
        raise ValueError(
            "Whether one curve is a special case of another cannot be checked. Use wald_test()."
        )
    relation = nested(restricted, full)
    if relation is not None:
        return relation
    if nested(full, restricted) is not None:
        raise ValueError("The models are the wrong way round: call this on the larger one.")
    raise ValueError(
        "The restricted model is not a special case of this one, with fewer parameters. For models "
        f"that are not nested, use {'vuong_test() or ' * full.is_plain}AIC."
    )


def require_same_criterion(full: Fit, restricted: Fit) -> None:
    """A restricted likelihood is that of residuals, so the means' designs must be the same."""
    reml = {fit.has_restricted_likelihood for fit in (full, restricted)}
    if True not in reml:
        return
    one, other = (fit.spec.rows.design(MEAN) for fit in (full, restricted))
    if len(reml) > 1 or not np.array_equal(one, other):
        raise ValueError(
            "REML fits can be compared only with each other, and with the same fixed terms for the "
            "mean. Fit both models without reml=True."
        )


def likelihood_ratio_test(full: Fit, restricted: Fit, options: BootstrapOptions) -> HypothesisTest:
    test = "Likelihood-ratio test"
    for fit in (full, restricted):
        if not fit.spec.has_lr_test:
            raise _unavailable(fit.spec, "This likelihood-ratio test")
        require_independent_likelihood(fit)
    mixed = [fit for fit in (full, restricted) if fit.spec.effects]
    points = {fit.state.settings.get("quadrature_points", 1) for fit in mixed}
    if len(points) > 1 and min(points) < 9:  # coarser rules err by enough to move the test
        raise ValueError("Fit both models with the same quadrature_points, or with the default.")
    relation = _require_nested(full.spec, restricted.spec)
    require_same_criterion(full, restricted)
    statistic = 2 * (full.state.llf - restricted.state.llf)
    if statistic < -1e-3:  # more than the fits' tolerance explains
        raise ValueError(
            "The larger model has the lower likelihood, so it is at a local maximum. "
            "Raise its n_starts."
        )
    statistic = max(statistic, 0.0)
    if options.reps is None and not relation.irregular and relation.boundaries < 2:
        df = relation.df
        basis = f"chi-square({df})"
        if relation.boundaries:
            basis = f"half chi-square({df - 1}), half {basis}"
        pvalue = deviance.chi_bar_pvalue(statistic, df, relation.boundaries)
        return HypothesisTest.of(test, statistic, pvalue, df, basis, _FINDING)
    null = replace(restricted.refittable(), method=restricted.spec.methods["ml"])

    def ratio(estimate: Estimate, rows: ModelData) -> float | None:
        solution = null.refit(rows).solution
        gain = estimate.solution.evaluation.value - solution.evaluation.value
        return 2 * gain if solution.converged else None

    replicate = deviance.null_replicate(
        replace(full.refittable(), method=full.spec.methods["ml"]), null, ratio, options.seed
    )
    return bootstrap_test(test, statistic, relation.df, options.run(replicate))


def hellinger_test(full: Fit, restricted: Any, options: BootstrapOptions) -> HypothesisTest:
    """Test against a nested `Fit`, or against linear constraints."""
    test, spec, state = "Hellinger deviance test", full.spec, full.state
    if state.method not in ("mhd", "mchd"):
        raise ValueError(
            f"A Hellinger deviance test needs a fit by 'mchd' or 'mhd', not {state.method!r}. Use "
            "wald_test(), or compare_lr_test() for maximum likelihood."
        )
    _require_independent_rows(full)
    whole = full.refittable()
    estimate = whole.refit(whole.rows)
    if isinstance(restricted, Fit):
        relation, null = _require_nested(spec, restricted.spec), restricted.refittable()
        regular = not relation.irregular and not relation.boundaries
        by_model = deviance.against_model(estimate, null, null.rows)
        if by_model is None:
            raise _no_restricted_fit()
        statistic, df = by_model[0], relation.df
        tangent = deviance.tangent_of(by_model[1], estimate.problem) if regular else None
    else:
        hypothesis = constraints(restricted, spec.names)
        by_constraints = deviance.against_constraints(estimate, *hypothesis)
        if by_constraints is None:
            raise _no_restricted_fit()
        statistic, params, tangent = by_constraints
        null, df = replace(whole, params=params), len(params) - tangent.shape[1]
    if options.reps is None and tangent is not None:
        assert estimate.criterion is not None
        factors = estimate.criterion.sandwich(estimate.solution.params)
        weights = deviance.null_weights(*factors, tangent, np.zeros(len(tangent), dtype=bool))
        return _weighted_test(test, statistic, weights)

    def difference(refit: Estimate, rows: ModelData) -> float | None:
        if isinstance(restricted, Fit):
            found: Any = deviance.against_model(refit, null, rows)
        else:
            found = deviance.against_constraints(refit, *hypothesis)
        return None if found is None else found[0]

    replicate = deviance.null_replicate(whole, null, difference, options.seed)
    result = bootstrap_test(test, statistic, df, options.run(replicate))
    if result.pvalue <= 0.05 and isinstance(restricted, Fit):
        _warn_of_small_component(full, restricted)
    return result


def _warn_of_small_component(full: Fit, restricted: Fit) -> None:
    """Outliers that lie together are a component in all but name, and no test tells them apart."""
    count = len(full.spec.components)
    if count <= max(len(restricted.spec.components), 1):
        return
    shares = proportions(full.spec.likelihood, full.state.params, full.spec.data.rows)[0]
    if (least := shares[:count].min()) < _SMALL_SHARE:
        warn(
            f"The test rejects, but one component holds only {least:.1%} of the rows, which may be "
            "a cluster of outliers. Look at its rows in result.posterior before keeping it.",
            MisfitWarning,
        )


def robust_deviance_test(full: Fit, restricted: Any) -> HypothesisTest:
    """Test against a nested `Fit`, or against linear constraints."""
    spec, state = full.spec, full.state
    _require_single_rows(spec)
    if state.method not in ("robust", "res"):
        raise ValueError(
            f"A robust deviance test needs a fit by 'robust' or 'res', not {state.method!r}. "
            "Use wald_test(), or compare_lr_test() for maximum likelihood."
        )
    _require_independent_rows(full)
    if not state.converged:
        raise ValueError("A robust deviance test needs a fit that converged. Raise maxiter.")
    whole = full.refittable()
    estimate = whole.refit(whole.rows.with_matrices(), maxiter=0)
    if isinstance(restricted, Fit):
        _require_single_rows(restricted.spec)
        relation = _require_nested(spec, restricted.spec)
        is_alike = spec.likelihood.family.name == restricted.spec.likelihood.family.name
        if relation.irregular or relation.boundaries or not is_alike:
            raise ValueError(
                "A robust deviance test compares terms, and not families, numbers of components or "
                "the need for a zero part. For those, use hellinger_deviance_test() with "
                "method='mchd'."
            )
        found = robust_deviance.against_model(estimate, restricted.refittable())
    else:
        found = robust_deviance.against_constraints(estimate, *constraints(restricted, spec.names))
    if found is None:
        raise _no_restricted_fit()
    scale = found.weights.mean()
    if found.value < -0.1 * scale:
        raise ValueError(
            "The restricted model fits better than this one, so this one is at a poorer root of "
            "its equations. Raise its n_starts, or use wald_test()."
        )
    statistic, df_resid = max(found.value / scale, 0), np.inf
    if found.holds_dispersion and not spec.likelihood.family.discrete:  # as in least squares
        df_resid = max(spec.df_resid, 1.0)
        statistic *= df_resid / spec.metadata.total_weight
    return _weighted_test("Robust deviance test", statistic, found.weights / scale, df_resid)


def _require_single_rows(spec: Specification) -> None:
    if not (spec.is_plain and spec.has_linear_mean) or spec.data.rows.groups is not None:
        raise ValueError(
            "A robust deviance test is not available with groups, random effects or curves. Use "
            "wald_test()."
        )


def _require_independent_rows(fit: Fit) -> None:
    require_no_survey(fit.spec, "A deviance test")
    if fit.state.cov_type == "cluster":
        raise ValueError("A deviance test takes rows as independent. For clusters use wald_test().")


def _weighted_test(
    test: str, statistic: float, weights: Array, df_resid: float = np.inf
) -> HypothesisTest:
    basis = f"{'weighted ' if np.abs(weights - 1).max() > 0.01 else ''}chi-square({len(weights)})"
    if np.isfinite(df_resid):
        basis += f", over a scale with {df_resid:.6g} degrees of freedom"
    pvalue = deviance.weighted_chi_square_pvalue(statistic, weights, df_resid)
    return HypothesisTest.of(test, statistic, pvalue, len(weights), basis, _FINDING)


def _no_restricted_fit() -> ValueError:
    return ValueError("The restricted model's fit did not converge. Use wald_test().")


def _null_fit(fit: Fit, likelihood: Likelihood) -> Estimate:
    require_likelihood(fit, "A score test")
    spec = fit.spec
    # Each fitted level shrinks the residuals, which moves the z by about p / sqrt(2 n) in all.
    if (size := len(spec.fixed_effects(MANY_LEVELS))) ** 2 > 2 * spec.metadata.total_weight:
        warn(
            f"With {size:,} fixed effects in {spec.metadata.nobs:,} rows, a score test is biased "
            "towards too few zeros and too little dispersion, and its p-value is not valid. "
            "Compare the statistic with those of fits to simulate()'s samples.",
            MisfitWarning,
        )
    estimate = fit_ml(likelihood, spec.data.rows, Control())
    if not estimate.solution.converged:
        raise ValueError("The simpler model's fit did not converge, so there is no score test.")
    return estimate


def _single(spec: Specification, family: Family) -> Likelihood:
    widths = spec.metadata.widths
    return builders.single(family, spec.options["link"], widths[MEAN], widths)


def _cluster_codes(fit: Fit, what: str) -> Array | None:
    return None if fit.state.clusters is None else fit.state.clusters.one_way(what)


def zero_inflation_test(fit: Fit) -> HypothesisTest:
    spec, family = fit.spec, fit.spec.likelihood.family
    require_plain(spec, "test_zero_inflation()")
    if spec.components or family.is_truncated or not family.discrete:
        raise ValueError(
            "test_zero_inflation() is for a glm() or zeroinfl() of counts that can be zero. For a "
            "mixture, use compare_lr_test() on fits with and without zero_inflated=True."
        )
    if family.has_trials and not spec.metadata.has_trials:
        raise ValueError("A 0-or-1 response has no second kind of zero to test for.")
    z = score_tests.zero_inflation(
        _null_fit(fit, _single(spec, family)), _cluster_codes(fit, "A score test")
    )
    finding = f"of {'more' if z > 0 else 'fewer'} zeros than a plain {family.name} gives"
    pvalue = special.chdtrc(1, z * z)
    return HypothesisTest.of("Score test", z * z, pvalue, 1, "chi-square(1)", finding)


def overdispersion_test(fit: Fit) -> HypothesisTest:
    spec, poisson = fit.spec, FAMILIES["poisson"]
    require_plain(spec, "test_overdispersion()")
    if spec.components or not spec.likelihood.family.is_poisson_gamma:
        raise ValueError(
            "test_overdispersion() compares 'poisson' with 'negbin' in a glm(), zeroinfl() or "
            "hurdle(). For other models, use compare_lr_test()."
        )
    null = _single(spec, family_of({**spec.options, "family": poisson.name}))
    if spec.likelihood.has_point_mass:
        zero_part = spec.options["zero_link"], len(spec.metadata.names[MIXING])
        null = builders.with_zeros(
            poisson,
            spec.options["link"],
            null.size,
            *zero_part,
            hurdle=spec.likelihood.family.is_truncated,
        )
    z = score_tests.overdispersion(_null_fit(fit, null), _cluster_codes(fit, "A score test"))
    finding = "that the counts vary more than a Poisson's"
    return HypothesisTest.of("Score test", z, special.ndtr(-z), 1, "normal, one-sided", finding)


def vuong_test(first: Fit, second: Fit, correction: str | None) -> HypothesisTest:
    fits, specs = (first, second), (first.spec, second.spec)
    for fit in fits:
        require_plain(fit.spec, "Vuong's test")
        require_likelihood(fit, "Vuong's test")
    require_same_rows(*specs)
    if nested(*specs) or nested(*specs[::-1]):
        raise ValueError(
            "Vuong's test is for models that are not nested, and one of these is a special case of "
            "the other (a plain model is, of its zero-inflated form). Use compare_lr_test() or "
            "test_zero_inflation()."
        )
    require_same_measure(specs)
    one, other = (f.spec.likelihood.log_densities(f.state.params, f.spec.rows) for f in fits)
    gaps, weights = one - other, specs[0].data.rows.weights
    given = ((_cluster_codes(f, "Vuong's test"), f.spec.rows.groups) for f in fits)
    units = [codes for pair in given for codes in pair if codes is not None]
    if units:
        gaps = Grouping.of(units[0], weights).sums(gaps)
        weights = np.ones(len(gaps))
    total = weights.sum()
    deviation = np.sqrt(weights @ (gaps - weights @ gaps / total) ** 2 / (total - 1))
    if deviation < 1e-6:  # within the fits' tolerance
        raise ValueError(
            "The two models give every row the same probability, so there is nothing to test."
        )
    prices = {"none": 0.0, "aic": 1.0, "bic": np.log(total) / 2}
    price = prices[choose("correction", correction or "none", prices)]
    penalty = price * (len(first.spec.names) - len(second.spec.names))
    z = (weights @ gaps - penalty) / (deviation * np.sqrt(total))
    finding = f"that {'this' if z > 0 else 'the other'} model is closer to the truth"
    return HypothesisTest.of(
        "Vuong's test", z, 2 * special.ndtr(-abs(z)), None, "normal, two-sided", finding
    )


def pseudo_rsquared(fit: Fit, adjusted: bool) -> float:
    spec, state = fit.spec, fit.state
    family, rows = spec.likelihood.family, spec.data.rows
    require_plain(spec, "The pseudo R-squared")
    require_likelihood(fit, "The pseudo R-squared")
    is_inflated = spec.likelihood.has_point_mass and not family.is_truncated
    if spec.components or not is_inflated or not family.is_poisson_gamma:
        raise ValueError(
            "The pseudo R-squared is defined for zeroinfl() with 'poisson' or 'negbin'. Use AIC."
        )
    if DISPERSION in rows.designs or rows.var_weights is not None:
        raise ValueError(
            "The pseudo R-squared has no form for dispersion= or var_weights=. Use AIC."
        )
    tau = float(np.log(state.params[-1])) if family.dispersion else 0.0
    offset = rows.offsets.get(MEAN, 0.0) if spec.options["link"] == "log" else 0.0
    exposure = np.exp(offset + np.zeros(len(rows)))
    null = Parameters(np.log(exposure * (rows.weights @ rows.y) / (rows.weights @ exposure)), tau)
    best = rows.weights @ family.saturated(rows.y, null).value
    price = spec.df_model + 0.5 + (family.dispersion is not None)
    unexplained = best - state.llf + (price if adjusted else 0.0)
    return float(1 - unexplained / (best - rows.weights @ family.log_density(rows.y, null).value))
