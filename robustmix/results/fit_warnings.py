"""The warnings that a fit gives: about convergence, boundaries and standard errors."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.clusters import Clusters
from robustmix.data.model_data import DISPERSION, MEAN, ModelData
from robustmix.estimators.bayes.posterior import Posterior
from robustmix.estimators.estimate import Estimate
from robustmix.exceptions import BoundaryWarning, ConvergenceWarning, DataWarning, MisfitWarning
from robustmix.formula.coding import LEAST_DUMMIES
from robustmix.inference.covariance import Covariance
from robustmix.inference.prediction import QUANTITIES, predict
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.messages import listing, plural, warn
from robustmix.numerics.design import factor_terms, level_weights
from robustmix.results import outliers
from robustmix.results.effect_warnings import extreme_terms, many_rejected, singular_terms
from robustmix.results.outliers import RejectionCounts
from robustmix.results.specification import MANY_LEVELS, Specification

_FEW_ROWS = 10  # of a level: the bias of fixed effects is about one over this
_FEW_CLUSTERS = 10  # below this, a sandwich's intervals cover far too seldom
_WORST_R_HAT, _LEAST_ESS = 1.05, 100  # the customary limits; 100 draws give a mean to 0.1 sd
Finding = tuple[str, type[Warning]]


def issue(findings: list[Finding]) -> list[str]:
    """Warn of each finding, and return the messages for the summary."""
    for message, category in findings:
        warn(message, category)
    return [message for message, _ in findings]


def fit_warnings(
    spec: Specification,
    estimate: Estimate,
    method: str,
    uncertainty: Covariance,
    by_model: Covariance,
    counts: RejectionCounts | None,
    cov_type: str,
    clusters: Clusters | None,
) -> list[str]:
    """Warn of whatever is wrong with the estimates, and then with their standard errors."""
    warnings = _about_estimates(spec, estimate, method, uncertainty, counts)
    about_errors = _too_few_clusters(spec, cov_type, clusters) or _nested_in_clusters(
        spec, clusters
    )
    if not about_errors and all(category is MisfitWarning for _, category in warnings):
        about_errors = _understated(spec, uncertainty, by_model, cov_type)
    about_errors += _incidental_parameters(spec, estimate.problem.likelihood)
    warnings += [(message, MisfitWarning) for message in about_errors]
    return issue(warnings + [(message, DataWarning) for message in _survey_weights(spec, cov_type)])


def posterior_warnings(spec: Specification, posterior: Posterior) -> tuple[list[str], bool]:
    """Warn of poor mixing and of divergences. Return the messages, and whether it converged."""
    names = [*spec.names, *(f"area {label}" for label in spec.metadata.groups or ())]
    poor = np.flatnonzero(~((posterior.r_hat < _WORST_R_HAT) & (posterior.ess > _LEAST_ESS)))
    divergent, total, warnings = int(posterior.diverging.sum()), posterior.diverging.size, []
    if poor.size:
        warnings.append(
            f"The chains mixed poorly for {listing((names[j] for j in poor), 6)} (R-hat up to "
            f"{posterior.r_hat.max():.2f}, effective sample size down to "
            f"{posterior.ess.min():.0f}), so those numbers are not to be trusted. Try more draws "
            "and warmup, or fewer terms."
        )
    if divergent:
        warnings.append(
            f"The sampler diverged in {plural(divergent, 'draw')} of {total:,}, so it may "
            "have missed part of the posterior. Try target_accept=0.99, or a smaller prior_sd."
        )
    converged = not poor.size and divergent <= 0.01 * total  # a rare divergence only warns
    findings: list[Finding] = [(message, ConvergenceWarning) for message in warnings]
    misfits = spec.likelihood.parameter_warnings(posterior.draws.mean(axis=(0, 1)), spec.rows)
    return issue(findings + [(message, MisfitWarning) for message in misfits]), converged


def _about_estimates(
    spec: Specification,
    estimate: Estimate,
    method: str,
    uncertainty: Covariance,
    counts: RejectionCounts | None,
) -> list[Finding]:
    solution, all_params, choices = estimate.solution, estimate.all_params, estimate.choices
    misfits = [*estimate.warnings, *spec.likelihood.parameter_warnings(all_params, spec.rows)]
    misfits += extreme_terms(spec, estimate.details.get("extreme", ()))
    if "weights" in estimate.details.get("effects", ()):
        misfits += many_rejected(spec, estimate.details)
    counts = None if choices is None else counts
    if choices is not None and counts is not None:
        errors = uncertainty.errors
        z = all_params[: len(errors)] / errors
        misfits += outliers.decision_warnings(spec, choices, counts)
        misfits += outliers.depleted_levels(counts)
        misfits += outliers.thin_counts(spec, counts, z, at_boundary=np.inf in errors)

    warnings: list[Finding] = []
    if not solution.converged:
        message = _not_converged(spec, method, len(solution.path) - 1)
        warnings.append((message, ConvergenceWarning))
    if estimate.degeneracy:
        warnings.append((estimate.degeneracy, BoundaryWarning))
    elif solution.converged and (
        uncertainty.is_at_boundary or any(map(estimate.details.get, ("boundaries", "singular")))
    ):
        message = _boundary_message(spec, all_params, uncertainty, estimate.details, counts)
        if estimate.criterion is not None:
            message += " A Hellinger fit's cells can also be too coarse: try method='robust'."
        warnings.append((message, BoundaryWarning))
    return warnings + [(message, MisfitWarning) for message in misfits]


def _incidental_parameters(spec: Specification, likelihood: Likelihood) -> list[str]:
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
    return [
        f"{name!r} has only {each:.3g} {unit} for each level, on average. With so few, {effect}, "
        "and more levels do not help. Use random effects, or merge levels. For counts, a Poisson "
        "glm() has no such bias."
    ]


def _nested_in_clusters(spec: Specification, clusters: Clusters | None) -> list[str]:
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
    return [
        f"Levels of {listing(nested)} lie within single clusters, so their standard errors are far "
        "too small, as may be those of the intercept and of predictions. The other coefficients' "
        "errors are valid."
    ]


def _too_few_clusters(spec: Specification, cov_type: str, clusters: Clusters | None) -> list[str]:
    if clusters is None and cov_type.startswith("HC") and spec.rows.groups is not None:
        clusters = Clusters(spec.rows.groups)
    count = np.inf if clusters is None else clusters.degrees_of_freedom + 1
    size = len(spec.names) - len(spec.fixed_effects(LEAST_DUMMIES - 1))
    if count >= _FEW_CLUSTERS and count > size:
        return []
    if clusters is not None and clusters.strata is not None:
        return [
            f"The design has {count - 1} degrees of freedom (its clusters less its strata), for "
            f"{plural(size, 'parameter')}, so intervals are too short and joint tests unreliable. "
            "Use fewer terms, and Student's t with those degrees of freedom."
        ]
    return [
        f"The {cov_type} standard errors rest on {plural(count, 'group')}, for "
        f"{plural(size, 'parameter')}, and are likely far too small. They need about 40 "
        "groups. With so few, make the groups a factor in the formula."
    ]


def _survey_weights(spec: Specification, cov_type: str) -> list[str]:
    """Object to a sandwich that counts rows by weights that are no counts."""
    if "freq_weights" not in spec.metadata.options or not cov_type.startswith("HC"):
        return []
    counts = spec.rows.sum(
        lambda rows: (np.sum(np.abs(rows.weights - rows.weights.round()) > 1e-9),)
    )
    if counts[0] < 0.1 * spec.metadata.nobs:  # a few fractions may be split rows
        return []
    return [
        f"{spec.metadata.options['freq_weights'] or 'freq_weights'!r} is not whole numbers, but "
        f"the {cov_type} errors take it to count repeated rows. For survey weights they are wrong: "
        "pass those as sample_weights=."
    ]


def _understated(
    spec: Specification, uncertainty: Covariance, by_model: Covariance, cov_type: str
) -> list[str]:
    """Object to empirical standard errors that rest on too few rows or clusters to be real."""
    positions = np.concatenate([own for part, own in spec.located_parts() if part.design])
    positions = np.setdiff1d(positions, spec.fixed_effects(MANY_LEVELS))
    least = 0.15 * by_model.errors[positions]  # far more than underdispersion explains
    small = positions[uncertainty.errors[positions] < least]
    if not small.size or cov_type == "expected":
        return []
    return [
        f"The {cov_type} standard errors of {listing(spec.names[j] for j in small)} are far below "
        "what the model implies, as happens when a coefficient rests on very few rows or clusters. "
        "Do not trust them: merge rare levels"
        + (", or use a model-based cov_type such as 'expected'." if spec.is_plain else ".")
    ]


def _not_converged(spec: Specification, method: str, iterations: int) -> str:
    other = "method='robust' if a few rows are extreme"
    if not spec.methods[method].maximises_likelihood:
        other = "a family with a dispersion, such as 'negbin'"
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


def _boundary_message(
    spec: Specification,
    params: Array,
    uncertainty: Covariance,
    details: Mapping[str, Any],
    counts: RejectionCounts | None,
) -> str:
    """Name what diverged and why. ``counts`` are those of a robust fit's rejected rows."""
    erased = counts and any(level.loses_all for level in (counts.overall, *counts.levels))
    thin = counts and outliers.is_thin(spec, counts)
    unbounded = np.isinf(uncertainty.errors)
    # A coefficient that diverges only together with a dispersion is not separated.
    limits = np.flatnonzero(unbounded & spec.positive)
    alone = unbounded
    if limits.size:
        alone = np.isinf(uncertainty.apart_from(limits).errors)
    carried = [spec.names[j] for j in np.flatnonzero(unbounded & ~alone & ~spec.positive)]
    unbounded = alone | (unbounded & spec.positive)
    findings, separated = list(details.get("boundaries", ())), []
    findings += singular_terms(spec, params, singular := details.get("singular", ()))
    for part, positions in spec.located_parts():
        open_positions = positions[unbounded[positions]]
        names = listing(spec.names[position] for position in open_positions)
        if not open_positions.size or part.signed:
            continue
        if part.is_random and not part.limit:
            if not singular:
                findings.append(f"The data do not determine {names}: leave that random term out.")
        elif part.design is None:
            value = params[open_positions[0]]
            advice = part.limit or _limit_advice(spec, value)
            findings.append(f"{names} is at its limit ({value:.3g}): {advice}.")
        elif part.design == DISPERSION:
            advice = _limit_advice(spec, _extreme_dispersion(spec, params))
            findings.append(
                f"{names} diverged, as the dispersion is at its limit in some rows. There, "
                f"{advice}. Merge levels, or drop a term from dispersion=."
            )
        elif part.is_inflation and _is_uninflated(spec, params):
            glm = f"glm() with family={spec.likelihood.family.name!r}"
            simpler = "zero_inflated=False" if spec.components else glm
            findings.append(
                f"There is no zero inflation ({names} diverged to infinity): {simpler} is simpler "
                "and fits as well."
            )
        else:
            separated += [spec.names[position] for position in open_positions]
    if separated:
        findings += _constant_levels(spec)
    if carried:
        findings.append(f"{listing(carried)} diverged with it.")
    if separated and not spec.has_linear_mean:
        findings.append(
            f"The data cannot pin down {listing(separated)}: a simpler curve fits as well."
        )
    elif separated and erased:
        findings.append(
            f"Once the rejected rows are set aside, no finite estimate of {listing(separated)} is "
            "left: see outliers()."
        )
    elif separated:
        findings.append(
            f"The data give no finite estimate of {listing(separated)} (separation): some rows are "
            "predicted with certainty, or say nothing about a part. A model with those levels "
            "merged, or without the term in that part, is simpler."
        )
        if counts and counts.rejected:
            findings.append("The rejected rows may be the cause: see outliers().")
    if uncertainty.is_at_boundary:
        others = "take them as known" if thin else "are valid"
        findings.append(
            f"Such parameters have no standard error or test; those of the others {others}."
        )
    return " ".join(["The fit is at a boundary.", *findings])


def _limit_advice(spec: Specification, dispersion: float) -> str:
    low, high = spec.likelihood.family.parent.limit_advice
    return high if (dispersion > 1 and high) or not low else low


def _extreme_dispersion(spec: Specification, params: Array) -> float:
    """Return a modelled dispersion that is at its floor or ceiling, or else the farthest from 1."""
    predictors = (p for p in spec.likelihood.predictors if p.is_dispersion)
    unlinked, taus = np.hstack(
        [[eta := p.linear(params, spec.rows), p.linked(eta).value] for p in predictors]
    )
    return float(np.exp(taus[np.argmax(np.abs(taus) + 1e3 * np.abs(unlinked - taus))]))


def _constant_levels(spec: Specification) -> Iterator[str]:
    """Count, for each large factor of the mean, the levels with only zeros or only successes."""
    info, family = spec.metadata.design_info, spec.likelihood.family
    terms = factor_terms(spec.rows.designs[MEAN])
    if info is None or not terms or not family.discrete:
        return

    def others(rows: ModelData) -> tuple[Array, ...]:
        masks = rows.y != 0, rows.y != family.largest(rows.trials)
        return tuple(
            map(
                np.array,
                zip(*(level_weights(rows.designs[MEAN], 1.0 * m) for m in masks), strict=True),
            )
        )

    by_name = {t.name: (t, own) for t, own in zip(terms, spec.rows.sum(others), strict=True)}
    for name in filter(info.factors.__contains__, by_name):
        (term, counts), levels = by_name[name], info.factors[name].levels or []
        for outcome, own in zip(("zeros", "successes"), counts, strict=True):
            if (constant := np.flatnonzero(own == 0)).size:
                named = listing((levels[j] for j in constant), 5)
                count = plural(constant.size, "level")
                yield f"{name!r} has {count} with only {outcome}, namely {named}."
        is_reference = np.diff(term.contrast.indptr) == 0
        if not counts[:, is_reference].all():
            yield (
                "One is the reference level, so every contrast with it is infinite: choose "
                f"another with Treatment({levels[int(np.argmax(counts.min(axis=0)))]!r})."
            )


def _is_uninflated(spec: Specification, params: Array) -> bool:
    shares = predict(spec.likelihood, params, spec.rows, QUANTITIES["prob-inflate"])
    return bool(shares.max() < 1e-6)  # no row in a million would be a structural zero
