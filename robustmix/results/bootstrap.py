"""The bootstrap of a fit: its options, its run and its intervals."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from robustmix._typing import Array
from robustmix.exceptions import BoundaryWarning, ConvergenceWarning
from robustmix.inference import bootstrap
from robustmix.messages import as_seed, choose, number_between, plural, warn, whole_number
from robustmix.results.fit import Fit
from robustmix.results.specification import Specification

_NULL_REPS = 199  # 5% of one more is a whole number, so a test's level is exact


def generator(seed: Any) -> np.random.Generator:
    """Return NumPy's generator for a seed. A bad number is refused as ``fit`` refuses it."""
    return np.random.default_rng(as_seed(seed) if np.isscalar(seed) else seed)


@dataclass(frozen=True)
class BootstrapOptions:
    """How many replicates to run, and how."""

    reps: int | None
    seed: int
    n_jobs: int | None
    progress: bool | None

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", as_seed(self.seed))

    def run(self, replicate: Any) -> list[Any]:
        reps = whole_number("reps", _NULL_REPS if self.reps is None else self.reps, 2)
        outcomes = bootstrap.run(replicate, reps, self.seed, self.n_jobs, self.progress)
        failed = f"{reps - len(outcomes)} of {reps} bootstrap refits failed"
        advice = "A model with fewer terms, rare levels or components would be steadier."
        if len(outcomes) < 2:
            raise ValueError(f"{failed}. {advice}")
        if len(outcomes) < 0.95 * reps:  # more failures could hide a whole tail
            warn(f"{failed}, and the rest may not be typical. {advice}", ConvergenceWarning)
        return outcomes


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """Estimates from resampled data. ``n_failed`` refits did not converge, and are left out."""

    _spec: Specification
    _estimates: Array
    _draws: Array
    n_failed: int

    @property
    def params(self) -> Any:
        """The estimates, a row for each refit."""
        draws = self._draws[:, : len(self._spec.names)].copy()
        labelled = self._spec.metadata.labelled
        return pd.DataFrame(draws, columns=self._spec.names) if labelled else draws

    @property
    def bse(self) -> Any:
        """The standard deviations of the refits."""
        return self._spec.by_parameter(np.asarray(self.params).std(axis=0, ddof=1))

    def conf_int(self, alpha: float = 0.05, kind: str = "percentile") -> Any:
        """Return "percentile" intervals, "bc" (corrected for median bias) or "normal" ones."""
        limits = intervals(self._estimates, self._draws, alpha, kind)
        return self._spec.by_parameter(limits[: len(self._spec.names)])

    def __repr__(self) -> str:
        names = self._spec.names
        table = np.column_stack([self._estimates[: len(names)], self.bse, self.conf_int()])
        frame = pd.DataFrame(table, names, ["estimate", "bse", "2.5%", "97.5%"])
        title = f"Bootstrap of {len(self._draws)} refits ({self.n_failed} more failed)"
        return f"{title}\n{frame.to_string()}"


def intervals(estimates: Array, draws: Array, alpha: float, kind: str) -> Array:
    kind = choose("kind", kind, ("percentile", "bc", "normal"))
    z = special.ndtri(number_between("alpha", alpha, 0, 1) / 2) * np.array([1, -1])
    if kind == "normal":
        return estimates[:, None] + z * draws.std(axis=0, ddof=1)[:, None]
    below = (np.sum(draws < estimates, axis=0) + 0.5) / (len(draws) + 1)
    bias = special.ndtri(below) if kind == "bc" else np.zeros(len(estimates))
    levels = special.ndtr(z + 2 * bias[:, None])
    return np.array([np.quantile(own, level) for own, level in zip(draws.T, levels, strict=True)])


def run_bootstrap(fit: Fit, kind: str | None, options: BootstrapOptions) -> Bootstrap:
    spec, state = fit.spec, fit.state
    can_simulate = spec.likelihood.family.has_likelihood and not spec.metadata.is_survey
    default = "parametric" if state.clusters is None and can_simulate else "cases"
    kind = default if kind is None else choose("kind", kind, ("parametric", "cases"))
    if kind == "parametric" and state.clusters is not None:
        raise ValueError(
            "The fit has cluster errors, and a parametric bootstrap would treat its rows as "
            "independent. Use kind='cases', which resamples the clusters."
        )
    source = fit.refittable()
    if kind == "cases":
        spec.require_independent_groups("A bootstrap of cases")
    if kind == "parametric" and state.leverage_weights is not None and state.weights is not None:
        # A response drawn at wrong covariates would agree with the fit, and seem to inform it.
        left_out = state.leverage_weights == 0
        if state.chosen_settings is not None:
            left_out |= state.weights == 0
        source = replace(source, rows=source.rows[~left_out])
    outcomes = np.array(options.run(bootstrap.estimates(source, kind)))
    if outcomes[:, -1].any():
        warn(
            f"In {plural(outcomes[:, -1].sum(), 'bootstrap refit')} a coefficient diverged to "
            "infinity, which makes its bse arbitrary. Use percentile intervals, unless the "
            "estimate itself diverged.",
            BoundaryWarning,
        )
    n_failed = (options.reps or _NULL_REPS) - len(outcomes)
    return Bootstrap(spec, state.all_params, outcomes[:, :-1], n_failed)
