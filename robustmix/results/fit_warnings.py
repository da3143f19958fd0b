"""The warnings that a fit gives: about convergence, misfit and standard errors."""

from itertools import product

import numpy as np

from robustmix._typing import Array
from robustmix.data.clusters import Clusters
from robustmix.estimators.bayes.posterior import Posterior
from robustmix.estimators.estimate import Estimate
from robustmix.exceptions import FitWarning, MisfitWarning
from robustmix.formula.coding import LEAST_DUMMIES
from robustmix.inference.covariance import Covariance
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.messages import listing, plural, warn
from robustmix.numerics.design import factor_terms
from robustmix.results import outliers
from robustmix.results.boundary_warnings import boundary_warnings
from robustmix.results.effect_warnings import extreme_terms, many_rejected
from robustmix.results.outliers import RejectionCounts
from robustmix.results.specification import MANY_LEVELS, Specification

_FEW_ROWS = 10  # of a level: the bias of fixed effects is about one over this
_FEW_CLUSTERS = 10  # below this, a sandwich's intervals cover far too seldom
_WORST_R_HAT, _LEAST_ESS = 1.05, 100  # the customary limits; 100 draws give a mean to 0.1 sd


def issue(findings: list[FitWarning]) -> list[FitWarning]:
    """Warn of each finding, once for each message."""
    for finding in {own.message: own for own in findings}.values():
        warn(finding.message, finding.category)
    return findings


def fit_warnings(
    spec: Specification,
    estimate: Estimate,
    method: str,
    uncertainty: Covariance,
    by_model: Covariance,
    counts: RejectionCounts | None,
    cov_type: str,
    clusters: Clusters | None,
) -> list[FitWarning]:
    """Find whatever is wrong with the estimates, and then with their standard errors."""
    warnings = _about_estimates(spec, estimate, method, uncertainty, counts)
    about_errors = _too_few_clusters(spec, cov_type, clusters) or _nested_in_clusters(
        spec, clusters
    )
    if not about_errors and all(own.category is MisfitWarning for own in warnings):
        about_errors = _understated(spec, uncertainty, by_model, cov_type)
    about_errors += _incidental_parameters(spec, estimate.problem.likelihood)
    return warnings + about_errors + _survey_weights(spec, cov_type)


def posterior_warnings(spec: Specification, posterior: Posterior) -> tuple[list[FitWarning], bool]:
    """Find poor mixing and divergences, and say whether the sampler converged."""
    names = [*spec.names, *(f"area {label}" for label in spec.metadata.groups or ())]
    is_poor = ~((posterior.r_hat < _WORST_R_HAT) & (posterior.ess > _LEAST_ESS))
    poor = tuple(names[j] for j in np.flatnonzero(is_poor))
    divergent, total, warnings = int(posterior.diverging.sum()), posterior.diverging.size, []
    if poor:
        message = (
            f"The chains mixed poorly for {listing(poor, 6)} (R-hat up to "
            f"{posterior.r_hat.max():.2f}, effective sample size down to "
            f"{posterior.ess.min():.0f}), so those numbers are not to be trusted. Try more draws "
            "and warmup, or fewer terms."
        )
        warnings.append(FitWarning("not-converged", message, poor))
    if divergent:
        message = (
            f"The sampler diverged in {plural(divergent, 'draw')} of {total:,}, so it may "
            "have missed part of the posterior. Try target_accept=0.99, or a smaller prior_sd."
        )
        warnings.append(FitWarning("divergences", message))
    converged = not poor and divergent <= 0.01 * total  # a rare divergence only warns
    return warnings + _improper(spec, posterior.draws.mean(axis=(0, 1))), converged


def _improper(spec: Specification, params: Array) -> list[FitWarning]:
    messages = spec.likelihood.parameter_warnings(params, spec.rows)
    return [FitWarning("improper-family", message) for message in messages]


def _about_estimates(
    spec: Specification,
    estimate: Estimate,
    method: str,
    uncertainty: Covariance,
    counts: RejectionCounts | None,
) -> list[FitWarning]:
    solution, all_params, choices = estimate.solution, estimate.all_params, estimate.choices
    misfits = [*estimate.warnings, *_improper(spec, all_params)]
    misfits += extreme_terms(spec, estimate.details.get("extreme", ()))
    if "weights" in estimate.details.get("effects", ()):
        misfits += many_rejected(spec, estimate.details)
    counts = None if choices is None else counts
    if choices is not None and counts is not None:
        errors = uncertainty.errors
        z = all_params[: len(errors)] / errors
        misfits += outliers.decision_warnings(spec, choices, counts)
        misfits += outliers.depleted_levels(spec, counts)
        misfits += outliers.thin_counts(spec, counts, z, at_boundary=np.inf in errors)

    warnings = []
    if not solution.converged:
        message = _not_converged(spec, method, len(solution.path) - 1)
        warnings.append(FitWarning("not-converged", message))
    if estimate.degeneracy:
        unbounded = tuple(spec.names[j] for j in np.flatnonzero(np.isinf(uncertainty.errors)))
        warnings.append(FitWarning("degenerate-component", estimate.degeneracy, unbounded))
    elif solution.converged and (
        uncertainty.is_at_boundary or any(map(estimate.details.get, ("boundaries", "singular")))
    ):
        warnings += boundary_warnings(spec, estimate, uncertainty, counts)
    return warnings + misfits


def _incidental_parameters(spec: Specification, likelihood: Likelihood) -> list[FitWarning]:
    """Object to fixed effects with few rows each, which bias the rest (Neyman & Scott, 1948).

    A Poisson GLM with the log link is exempt: its fit is that of the conditional likelihood.
    """
    family, terms = likelihood.family, spec.large_terms(MANY_LEVELS)
    is_plain = len(likelihood.components) == 1 and likelihood.main.link is None
    if not terms or (is_plain and family.is_canonical and not family.has_trials):
        return []
    name, rows = max(terms, key=lambda term: len(terms[term])), spec.rows
    unit, counts = "rows", np.ones(len(rows))
    if family.has_trials:
        unit, counts = "trials", counts * family.largest(rows.trials)
    elif family.discrete:  # zeros say little of a dispersion
        unit, counts = "nonzero counts", rows.y != 0
    each = rows.weights @ counts / (len(terms[name]) + 1)
    if each > _FEW_ROWS:
        return []
    effect = f"{family.dispersion} understates the noise, and so may the standard errors"
    if family.has_trials or not family.dispersion:
        effect = "the other coefficients are biased"
    message = (
        f"{name!r} has only {each:.3g} {unit} for each level, on average. With so few, {effect}, "
        "and more levels do not help. Use random effects, or merge levels. For counts, a Poisson "
        "glm() has no such bias."
    )
    return [FitWarning("few-rows-per-level", message)]


def _nested_in_clusters(spec: Specification, clusters: Clusters | None) -> list[FitWarning]:
    """Name the factors with levels that lie in one cluster, whose scores then sum to zero."""
    if clusters is None:
        return []
    terms = {t.name: t for design in spec.rows.designs.values() for t in factor_terms(design)}
    nested = []
    for (name, term), codes in product(terms.items(), clusters.ways):
        own = np.zeros(term.levels, dtype=int)
        own[term.codes] = codes
        if name not in nested and not np.bincount(term.codes, codes != own[term.codes]).all():
            nested.append(name)
    if not nested:
        return []
    names = tuple(
        spec.names[j]
        for part, positions in spec.located_parts()
        for term in (nested if part.design else ())
        for j in positions[spec.metadata.terms[part.design or ""].get(term, [])]
    )
    message = (
        f"Levels of {listing(nested)} lie within single clusters, so their standard errors are far "
        "too small, as may be those of the intercept and of predictions. The other coefficients' "
        "errors are valid."
    )
    return [FitWarning("understated-errors", message, names)]


def _too_few_clusters(
    spec: Specification, cov_type: str, clusters: Clusters | None
) -> list[FitWarning]:
    if clusters is None and cov_type.startswith("HC") and spec.rows.groups is not None:
        clusters = Clusters(spec.rows.groups)
    count = np.inf if clusters is None else clusters.degrees_of_freedom + 1
    size = len(spec.names) - len(spec.fixed_effects(LEAST_DUMMIES - 1))
    size -= len(spec.basis_positions) - len(spec.curves)
    if count >= _FEW_CLUSTERS and count > size:
        return []
    if clusters is not None and clusters.strata is not None:
        message = (
            f"The design has {count - 1} degrees of freedom (its clusters less its strata), for "
            f"{plural(size, 'parameter')}, so intervals are too short and joint tests unreliable. "
            "Use fewer terms, and Student's t with those degrees of freedom."
        )
        return [FitWarning("few-clusters", message)]
    message = (
        f"The {cov_type} standard errors rest on {plural(count, 'group')}, for "
        f"{plural(size, 'parameter')}, and are likely far too small. They need about 40 "
        "groups. With so few, make the groups a factor in the formula."
    )
    return [FitWarning("few-clusters", message)]


def _survey_weights(spec: Specification, cov_type: str) -> list[FitWarning]:
    """Object to a sandwich that counts rows by weights that are no counts."""
    if "freq_weights" not in spec.metadata.options or not cov_type.startswith("HC"):
        return []
    counts = spec.rows.sum(
        lambda rows: (np.sum(np.abs(rows.weights - rows.weights.round()) > 1e-9),)
    )
    if counts[0] < 0.1 * spec.metadata.nobs:  # a few fractions may be split rows
        return []
    message = (
        f"{spec.metadata.options['freq_weights'] or 'freq_weights'!r} is not whole numbers, but "
        f"the {cov_type} errors take it to count repeated rows. For survey weights they are wrong: "
        "pass those as sample_weights=."
    )
    return [FitWarning("fractional-weights", message)]


def _understated(
    spec: Specification, uncertainty: Covariance, by_model: Covariance, cov_type: str
) -> list[FitWarning]:
    """Object to empirical standard errors that rest on too few rows or clusters to be real."""
    positions = np.concatenate([own for part, own in spec.located_parts() if part.design])
    positions = np.setdiff1d(positions, [*spec.fixed_effects(MANY_LEVELS), *spec.basis_positions])
    least = 0.15 * by_model.errors[positions]  # far more than underdispersion explains
    small = positions[uncertainty.errors[positions] < least]
    if not small.size or cov_type == "expected":
        return []
    names = tuple(spec.names[j] for j in small)
    message = (
        f"The {cov_type} standard errors of {listing(names)} are far below what the model implies, "
        "as happens when a coefficient rests on very few rows or clusters. "
        "Do not trust them: merge rare levels"
        + (", or use a model-based cov_type such as 'expected'." if spec.is_plain else ".")
    )
    return [FitWarning("understated-errors", message, names)]


def _not_converged(spec: Specification, method: str, iterations: int) -> str:
    other = "method='robust' if a few rows are extreme"
    if not spec.methods[method].maximises_likelihood:
        other = "a family with a dispersion, such as 'negbin'"
        other = "a larger tuning" if spec.likelihood.family.dispersion else other
    if spec.curves:
        other = "a smaller k in s()"
    if not spec.has_linear_mean:
        other = "a better start"
    if spec.effects:
        by_ml = spec.methods[method].maximises_likelihood
        other = (
            "quadrature_points=9" if by_ml and len(spec.metadata.levels) < 2 else "other groupings"
        )
        other = other if by_ml else "method='ml'"
    if spec.likelihood.main.link is not None:
        other = "the family's default link, under which no mean can leave its range"
    return (
        f"The fit did not converge in {plural(iterations, 'iteration')}, so its numbers are not "
        f"to be trusted. Try a larger maxiter, start_params, fewer terms, or {other}."
    )
