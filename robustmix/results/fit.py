"""What is kept of a fit or a posterior, and the pair of it and its model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.data.clusters import Clusters
from robustmix.data.model_data import ModelData
from robustmix.estimators.bayes.posterior import Posterior
from robustmix.estimators.estimate import Estimate, LocalSolution
from robustmix.estimators.multistart import relabel
from robustmix.estimators.registry import Method
from robustmix.exceptions import FitWarning
from robustmix.inference.bootstrap import Fitted
from robustmix.inference.covariance import Covariance, covariance
from robustmix.inference.membership import classification_cost, proportions
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.results.effect_warnings import rejected_groups
from robustmix.results.exact_fit import refuse_exact_fit
from robustmix.results.fit_warnings import fit_warnings, issue, posterior_warnings
from robustmix.results.outliers import count_rejections, decisions
from robustmix.results.smooths import describe_curves, smooth_table
from robustmix.results.specification import Specification
from robustmix.saving import Saveable


@dataclass(frozen=True)
class FitState(Saveable):
    """``history`` has a row per iteration: the log-likelihood, then the parameters.

    ``nuisance`` estimates follow ``params`` in a likelihood, and ``joint`` is the covariance of
    both. ``details`` are whatever else a model's results need, and ``facts`` among them join the
    summary.
    """

    _kind = "record"

    method: str
    settings: Mapping[str, Any]
    params: Array
    joint: Covariance
    cov_type: str
    llf: float
    converged: bool
    history: Array
    warnings: list[FitWarning]
    clusters: Clusters | None = None
    n_clusters: int | None = None
    weights: Array | None = None
    leverage_weights: Array | None = None
    n_outliers: int | None = None
    mixture: Mapping[str, Any] = field(default_factory=dict)  # a mixture's, even without the data
    nuisance: Array = field(default_factory=lambda: np.zeros(0))
    details: Mapping[str, Any] = field(default_factory=dict)
    weigh: Callable[[ModelData], tuple[Array, Array]] | None = None  # for a partition; never saved
    t_df: float = np.inf  # of the t distribution that tests and intervals use

    @property
    def all_params(self) -> Array:
        return np.append(self.params, self.nuisance)

    @property
    def covariance(self) -> Covariance:
        return self.joint.leading(len(self.params))

    @property
    def chosen_settings(self) -> Mapping[str, Any] | None:
        """The settings that an adaptive robust fit chose, perhaps none. None for any other fit."""
        return self.details.get("chosen")

    @property
    def roots(self) -> Mapping[str, Any]:
        """The distinct solutions that the starts reached, this one first."""
        alone = {"roots": self.params[None], "starts": [1], "loglike": [self.llf], "flaw": [""]}
        return self.mixture or self.details.get("maxima", alone)

    def without_rows(self) -> "FitState":
        settings = {k: "an array" if np.ndim(v) else v for k, v in self.settings.items()}
        return replace(
            self, settings=settings, weights=None, leverage_weights=None, clusters=None, weigh=None
        )


@dataclass(frozen=True)
class Fit:
    """A model and its estimates: what the functions behind `Results` work on."""

    spec: Specification
    state: FitState

    @property
    def method(self) -> Method:
        return self.spec.methods[self.state.method]

    @property
    def is_posterior(self) -> bool:
        return self.state.method in self.spec.samplers

    @property
    def at_estimates(self) -> tuple[Likelihood, Array, ModelData]:
        """The arguments that the array functions of `diagnostics` and `inference` start with."""
        return self.spec.likelihood, self.state.all_params, self.spec.data.rows

    @property
    def weights(self) -> Array:
        """Each row's robustness weight, which is 1 under maximum likelihood."""
        weights = self.state.weights
        return np.ones(self.spec.metadata.nobs) if weights is None else weights

    def draws(self, most: int) -> Array:
        """Return evenly thinned draws from a posterior; or else one row, of the estimates."""
        if not self.is_posterior:
            return self.state.all_params[None]
        return thinned(np.concatenate(self.state.details["draws"]), most)

    @property
    def n_params(self) -> float:
        """The number of parameters, with those that a curve amounts to."""
        return len(self.state.params) + self.state.details.get("effective_df", 0)

    @property
    def df_model(self) -> float:
        """`Specification.df_model`, with each smooth term at its effective degrees of freedom."""
        return self.spec.df_model + (self.n_params - len(self.state.params)) * bool(
            self.spec.curves
        )

    @property
    def df_resid(self) -> float:
        return self.spec.df_resid + self.spec.df_model - self.df_model

    @property
    def has_restricted_likelihood(self) -> bool:
        """Whether ``llf`` is REML's. With smooths it is the ordinary one, at REML's estimates."""
        return bool(self.state.settings.get("reml")) and not self.spec.curves

    def smooths(self) -> pd.DataFrame:
        state = self.state
        described = state.details.get("smooths", {})
        return smooth_table(self.spec, described, state.params, state.covariance, state.t_df)

    def information_criteria(self) -> tuple[float, float]:
        """Return AIC and BIC."""
        count, total, llf = self.n_params, self.spec.metadata.total_weight, self.state.llf
        return 2 * count - 2 * llf, float(count * np.log(total) - 2 * llf)

    def refittable(self) -> Fitted:
        """Return what is needed to repeat the fit on other rows."""
        state = self.state
        if self.is_posterior:
            raise ValueError(
                "This fits the model again, which a posterior has no need of. Use its draws, or "
                "to_arviz() and ArviZ's loo() for influential rows."
            )
        extras = {name: v for name, v in state.settings.items() if isinstance(v, np.ndarray)}
        rows = replace(self.spec.data.rows, extras=extras, clusters=state.clusters)
        likelihood, at_boundary = self.spec.likelihood, state.covariance.is_at_boundary
        return Fitted(likelihood, rows, state.all_params, self.method, state.settings, at_boundary)


def relabelled(fit: Fit, reference: Array) -> FitState:
    """Return a mixture's estimates, with each component labelled as its nearest in others."""
    likelihood, params, rows = fit.at_estimates
    with np.errstate(all="ignore"):
        matrix = relabel.nearest(likelihood, rows, params, reference)
    return replace(fit.state, params=matrix @ params, joint=fit.state.joint.of(matrix))


def thinned(draws: Array, most: int) -> Array:
    return draws[np.linspace(0, len(draws) - 1, min(most, len(draws))).astype(int)]


def record_fit(
    spec: Specification,
    estimate: Estimate,
    method: str,
    cov_type: str,
    clusters: Clusters | None,
    seed: int,
) -> FitState:
    """Keep an estimate's plain values, and warn of whatever is wrong with it."""
    problem, solution = estimate.problem, estimate.solution
    if not solution.evaluation.finite():
        raise ValueError(
            "The likelihood cannot be evaluated at the starting values. Pass start_params that "
            "give every row a valid mean, or use the family's default link."
        )
    refuse_exact_fit(spec, estimate)
    params, rows = problem.reported(solution.params), spec.rows
    total = spec.metadata.total_weight
    df_resid = spec.df_resid - estimate.details.get("effective_df", 0) * bool(spec.curves)
    df = {"HC1": df_resid, "cluster": total - 1}.get(cov_type, total)  # clusters of one row
    warnings: list[FitWarning] = []
    try:
        joint, by_model = covariance(estimate, cov_type, total / max(df, 1), seed, warnings.append)
    except np.linalg.LinAlgError as error:
        raise ValueError(
            "The fit's equations are singular: too few rows keep any weight to determine the "
            "parameters. Use a looser tuning, or fewer terms."
        ) from error
    uncertainty, all_params = joint.leading(len(params)), estimate.all_params
    llf = solution.evaluation.value
    if not spec.likelihood.family.has_likelihood:
        llf = np.nan
    elif not spec.methods[method].maximises_likelihood:
        llf = spec.likelihood.total(all_params, rows)

    counts = None if estimate.weights is None else count_rejections(spec, estimate)
    warnings += fit_warnings(
        spec, estimate, method, uncertainty, by_model, counts, cov_type, clusters
    )

    details, in_memory = dict(estimate.details), estimate.weigh is None
    if estimate.smoothing is not None:
        details["smooths"], of_curves = describe_curves(spec, estimate, uncertainty)
        warnings += of_curves
    if design := _about_design(spec, clusters) + details.get("design", ""):
        details["design"] = design
    if estimate.roots and not spec.components:
        details["maxima"] = _about_roots(spec, estimate, llf)
    if estimate.choices is not None and counts is not None:
        decided = decisions(spec, estimate.choices, counts)
        details["facts"] = {**details.get("facts", {}), "Decisions": decided}
        details["chosen"] = {"tuning": tuning} if (tuning := estimate.choices.tuning) else {}
    if "weights" in details.get("effects", ()):
        details["facts"] = {
            **details.get("facts", {}),
            "Outlying groups": rejected_groups(spec, details),
        }
    return FitState(
        method=method,
        settings=dict(estimate.settings),
        params=params,
        joint=joint,
        nuisance=all_params[len(params) :],
        details=details,
        cov_type=cov_type,
        clusters=clusters,
        n_clusters=None if clusters is None else int(clusters.codes.max()) + 1,
        llf=float(llf),
        converged=bool(solution.converged),
        history=np.array([[value, *problem.reported(point)] for point, value in solution.path]),
        weights=estimate.weights if in_memory else None,
        leverage_weights=estimate.covariate_weights if in_memory else None,
        weigh=estimate.weigh,
        n_outliers=None if counts is None else counts.rejected,
        warnings=issue(warnings),
        mixture=_about_mixture(spec, estimate, params, uncertainty, llf) if spec.components else {},
    )


def _about_design(spec: Specification, clusters: Clusters | None) -> str:
    """Return what the summary adds to the number of clusters."""
    if clusters is None:
        return ", design-based, with each row as a sampling unit" * spec.metadata.is_survey
    if clusters.crossed is not None:
        return f" crossed with {clusters.crossed.max() + 1:,}"
    if clusters.strata is None or not clusters.strata.any():
        return ""
    return f" in {clusters.strata.max() + 1:,} strata"


def _about_mixture(
    spec: Specification, estimate: Estimate, params: Array, uncertainty: Covariance, llf: float
) -> dict[str, Any]:
    likelihood, rows = spec.likelihood, spec.rows
    problem, working = estimate.problem, estimate.solution.params  # without the rows left out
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


@np.errstate(all="ignore")
def record_posterior(spec: Specification, posterior: Posterior) -> FitState:
    """Keep a posterior's draws, and warn if they are unreliable."""
    draws, size = np.concatenate(posterior.draws), len(spec.names)
    divergent = int(posterior.diverging.sum())
    warnings, converged = posterior_warnings(spec, posterior)
    means = draws.mean(axis=0)
    root = np.asarray(np.linalg.qr((draws - means)[:, :size], mode="r")).T / np.sqrt(len(draws) - 1)
    kept = ("draws", "loglike", "diverging", "energy", "r_hat", "ess")
    return FitState(
        method="bayes",
        settings=posterior.settings,
        params=means[:size],
        joint=Covariance(root, root[:, :0]),
        cov_type="posterior",
        llf=spec.likelihood.total(means, spec.rows),
        converged=converged,
        history=np.column_stack([posterior.loglike[0], posterior.draws[0, :, :size]]),
        warnings=issue(warnings),
        nuisance=means[size:],
        details={
            **{key: getattr(posterior, key) for key in kept},
            "facts": {"Priors": posterior.priors, "Divergences": str(divergent)},
        },
    )
