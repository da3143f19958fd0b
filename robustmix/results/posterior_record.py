"""What is kept of a posterior, and when it is not to be trusted."""

from __future__ import annotations

import numpy as np

from robustmix.estimators.bayes.posterior import Posterior
from robustmix.exceptions import ConvergenceWarning
from robustmix.inference.covariance import Covariance
from robustmix.messages import listing, plural, warn
from robustmix.results.fit_state import FitState
from robustmix.results.specification import Specification

_WORST_R_HAT, _LEAST_ESS = 1.05, 100


@np.errstate(all="ignore")
def record_posterior(spec: Specification, posterior: Posterior) -> FitState:
    """Turn draws into a record, and warn if they cannot be trusted."""
    draws, size = np.concatenate(posterior.draws), len(spec.names)
    names = [*spec.names, *(f"area {label}" for label in spec.metadata.groups or ())]
    poor = np.flatnonzero(~((posterior.r_hat < _WORST_R_HAT) & (posterior.ess > _LEAST_ESS)))
    divergent, warnings = int(posterior.diverging.sum()), []
    if poor.size:
        warnings.append(
            f"The chains mixed poorly for {listing((names[j] for j in poor), 6)} (R-hat up to "
            f"{posterior.r_hat.max():.2f}, effective sample size down to "
            f"{posterior.ess.min():.0f}), so those numbers are not to be trusted. Try more draws "
            "and warmup, or fewer terms."
        )
    if divergent:
        warnings.append(
            f"The sampler diverged in {plural(divergent, 'draw')} of {len(draws):,}, so it may "
            "have missed part of the posterior. Try target_accept=0.99, or a smaller prior_sd."
        )
    for message in warnings:
        warn(message, ConvergenceWarning)
    means = draws.mean(axis=0)
    root = np.asarray(np.linalg.qr((draws - means)[:, :size], mode="r")).T / np.sqrt(len(draws) - 1)
    kept = ("draws", "loglike", "diverging", "energy", "r_hat", "ess")
    return FitState(
        method="bayes",
        settings=posterior.settings,
        params=means[:size],
        joint=Covariance(root, root[:, :0]),
        cov_type="posterior",
        clusters=None,
        n_clusters=None,
        llf=spec.likelihood.total(means, spec.rows),
        converged=not poor.size and divergent <= 0.01 * len(draws),
        history=np.column_stack([posterior.loglike[0], posterior.draws[0, :, :size]]),
        weights=None,
        leverage_weights=None,
        n_outliers=None,
        warnings=warnings,
        mixture={},
        nuisance=means[size:],
        details={
            **{key: getattr(posterior, key) for key in kept},
            "facts": {"Priors": posterior.priors, "Divergences": str(divergent)},
        },
    )
