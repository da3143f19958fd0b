"""What is kept of a fit: plain values only, so that it can be saved as it is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.estimate import Estimate, LocalSolution
from robustmix.exceptions import BoundaryWarning, ConvergenceWarning, DataWarning, MisfitWarning
from robustmix.inference.covariance import Covariance, covariance
from robustmix.inference.membership import classification_cost, proportions
from robustmix.messages import listing, plural, warn
from robustmix.results import robust_report
from robustmix.results.boundaries import boundary_message
from robustmix.results.levels import RejectionCounts, tally
from robustmix.results.specification import Specification

_FEW_CLUSTERS = 10


@dataclass(frozen=True)
class FitState:
    """``history`` has a row per iteration: the log-likelihood, then the parameters.

    ``nuisance`` estimates follow ``params`` in a likelihood, and ``joint`` is the covariance of
    both. ``details`` are whatever else a model's results need, and ``facts`` among them join the
    summary.
    """

    method: str
    settings: Mapping[str, Any]
    params: Array
    joint: Covariance
    cov_type: str
    clusters: Array | None
    n_clusters: int | None
    llf: float
    converged: bool
    history: Array
    weights: Array | None
    leverage_weights: Array | None
    n_outliers: int | None
    warnings: list[str]
    mixture: Mapping[str, Any]  # what a mixture's results need after remove_data()
    nuisance: Array = field(default_factory=lambda: np.zeros(0))
    details: Mapping[str, Any] = field(default_factory=dict)
    weigh: Callable[[ModelData], tuple[Array, Array]] | None = None  # for a partition; never saved

    @property
    def all_params(self) -> Array:
        return np.append(self.params, self.nuisance)

    @property
    def covariance(self) -> Covariance:
        return self.joint.leading(len(self.params))

    @property
    def roots(self) -> Mapping[str, Any]:
        """The distinct solutions that the starts reached, this one first."""
        alone = {"roots": self.params[None], "starts": [1], "loglike": [self.llf], "flaw": [""]}
        return self.mixture or self.details.get("maxima", alone)

    def draws(self, most: int) -> Array:
        """Return evenly thinned draws from a posterior; or else one row, of the estimates."""
        if "draws" not in self.details:
            return self.all_params[None]
        draws = np.concatenate(self.details["draws"])
        return draws[np.linspace(0, len(draws) - 1, min(most, len(draws))).astype(int)]

    def without_rows(self) -> "FitState":
        settings = {k: "an array" if np.ndim(v) else v for k, v in self.settings.items()}
        return replace(
            self, settings=settings, weights=None, leverage_weights=None, clusters=None, weigh=None
        )


def record_fit(
    spec: Specification,
    estimate: Estimate,
    method: str,
    cov_type: str,
    clusters: Array | None,
    seed: int,
) -> FitState:
    """Turn an estimate into a record, and warn of whatever is wrong with it."""
    problem, solution = estimate.problem, estimate.solution
    if not solution.evaluation.finite():
        raise ValueError(
            "The likelihood cannot be evaluated at the starting values. Pass start_params that "
            "give every row a valid mean, or use the family's default link."
        )
    params, rows = problem.reported(solution.params), spec.rows
    total = spec.metadata.total_weight
    joint, by_model = covariance(estimate, cov_type, total / max(spec.df_resid, 1.0), seed)
    uncertainty, all_params = joint.leading(len(params)), estimate.all_params
    llf = solution.evaluation.value
    if not spec.methods[method].maximises_likelihood:
        llf = spec.likelihood.total(all_params, rows)

    counts = None if estimate.weights is None else tally(spec, estimate)
    warnings = _warnings(spec, estimate, method, uncertainty, counts)
    if few := _too_few_clusters(spec, cov_type, clusters):
        warnings += [(message, MisfitWarning) for message in few]
    elif all(category is MisfitWarning for _, category in warnings):
        understated = _understated(spec, uncertainty, by_model, cov_type)
        warnings += [(message, MisfitWarning) for message in understated]
    warnings += [(message, DataWarning) for message in _survey_weights(spec, cov_type)]
    for message, category in warnings:
        warn(message, category)

    details, in_memory = dict(estimate.details), estimate.weigh is None
    if estimate.roots and not spec.components:
        details["maxima"] = _about_roots(spec, estimate, llf)
    if estimate.choices is not None and counts is not None:
        decided = robust_report.decisions(spec, estimate.choices, counts)
        details["facts"] = {**details.get("facts", {}), "Decisions": decided}
        details["chosen"] = {"tuning": tuning} if (tuning := estimate.choices.tuning) else {}
    return FitState(
        method=method,
        settings=dict(estimate.settings),
        params=params,
        joint=joint,
        nuisance=all_params[len(params) :],
        details=details,
        cov_type=cov_type,
        clusters=clusters,
        n_clusters=None if clusters is None else int(clusters.max()) + 1,
        llf=float(llf),
        converged=bool(solution.converged),
        history=np.array([[value, *problem.reported(point)] for point, value in solution.path]),
        weights=estimate.weights if in_memory else None,
        leverage_weights=estimate.covariate_weights if in_memory else None,
        weigh=estimate.weigh,
        n_outliers=None if counts is None else counts.rejected,
        warnings=[message for message, _ in warnings],
        mixture=_about_mixture(spec, estimate, params, uncertainty, llf) if spec.components else {},
    )


def _warnings(
    spec: Specification,
    estimate: Estimate,
    method: str,
    uncertainty: Covariance,
    counts: RejectionCounts | None,
) -> list[tuple[str, type[Warning]]]:
    """Return the warnings about the estimates themselves."""
    solution, all_params, choices = estimate.solution, estimate.all_params, estimate.choices
    misfits = [*estimate.warnings, *spec.likelihood.parameter_warnings(all_params, spec.rows)]
    counts = None if choices is None else counts
    if choices is not None and counts is not None:
        errors = uncertainty.deviations(np.eye(len(spec.names)))
        z = all_params[: len(errors)] / errors
        misfits += robust_report.decision_warnings(spec, choices, counts)
        misfits += robust_report.depleted_levels(counts)
        misfits += robust_report.thin_counts(spec, counts, z, at_boundary=np.inf in errors)

    warnings: list[tuple[str, type[Warning]]] = []
    if not solution.converged:
        message = _not_converged(spec, method, len(solution.path) - 1)
        warnings.append((message, ConvergenceWarning))
    if estimate.degeneracy:
        warnings.append((estimate.degeneracy, BoundaryWarning))
    elif solution.converged and (uncertainty.flat.size or estimate.details.get("boundaries")):
        message = boundary_message(spec, all_params, uncertainty, estimate.details, counts)
        if estimate.criterion is not None:
            message += " A Hellinger fit's cells can also be too coarse: try method='robust'."
        warnings.append((message, BoundaryWarning))
    return warnings + [(message, MisfitWarning) for message in misfits]


def _about_mixture(
    spec: Specification, estimate: Estimate, params: Array, uncertainty: Covariance, llf: float
) -> dict[str, Any]:
    likelihood, rows = spec.likelihood, spec.rows
    problem, working = estimate.problem, estimate.solution.params  # its rows are those heard
    shares, gradients = proportions(problem.likelihood, working, problem.rows)
    gradients = np.linalg.solve(problem.basis.T, gradients.T).T
    return {
        "proportions": shares,
        "errors": uncertainty.deviations(gradients),
        "classification_cost": classification_cost(likelihood, params, rows),
        **_about_roots(spec, estimate, llf),
    }


def _about_roots(spec: Specification, estimate: Estimate, llf: float) -> dict[str, Any]:
    roots = estimate.roots or (LocalSolution(estimate.solution.params, 1, ""),)
    solutions = np.array([estimate.problem.reported(root.params) for root in roots])
    return {
        "roots": solutions,
        "starts": [root.starts for root in roots],
        "loglike": [float(llf), *(spec.likelihood.total(one, spec.rows) for one in solutions[1:])],
        "flaw": [root.degeneracy for root in roots],
    }


def _too_few_clusters(spec: Specification, cov_type: str, clusters: Array | None) -> list[str]:
    units = spec.rows.groups if clusters is None and cov_type.startswith("HC") else clusters
    count = np.inf if units is None else units.max() + 1
    if count >= _FEW_CLUSTERS and count > len(spec.names):
        return []
    return [
        f"The {cov_type} standard errors rest on {plural(count, 'group')}, for "
        f"{plural(len(spec.names), 'parameter')}, and are likely far too small. They need about 40 "
        "groups. With so few, make the groups a factor in the formula."
    ]


def _survey_weights(spec: Specification, cov_type: str) -> list[str]:
    """Object to a sandwich that counts rows by weights that are no counts."""
    if "freq_weights" not in spec.metadata.options or not cov_type.startswith("HC"):
        return []
    counts = spec.rows.sum(
        lambda rows: (np.sum(np.abs(rows.weights - rows.weights.round()) > 1e-9),)
    )
    if counts[0] < 0.1 * spec.metadata.nobs:
        return []
    return [
        f"{spec.metadata.options['freq_weights'] or 'freq_weights'!r} is not whole numbers, but "
        f"the {cov_type} errors take it to count repeated rows. For survey weights they are wrong: "
        "use cov_type='cluster', with the sampling units, or else the rows, as its groups."
    ]


def _understated(
    spec: Specification, uncertainty: Covariance, by_model: Covariance, cov_type: str
) -> list[str]:
    """Object to empirical standard errors that rest on too few rows or clusters to be real."""
    positions = np.concatenate([own for part, own in spec.located_parts() if part.design])
    contrasts = np.eye(len(spec.names))[positions]
    small = positions[uncertainty.deviations(contrasts) < 0.15 * by_model.deviations(contrasts)]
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
    if spec.likelihood.main.curve is not None:
        other = "a better start"
    if spec.likelihood.main.link is not None:
        other = "the family's default link, under which no mean can leave its range"
    return (
        f"The fit did not converge in {plural(iterations, 'iteration')}, so its numbers are not "
        f"to be trusted. Try a larger maxiter, start_params, fewer terms, or {other}."
    )
