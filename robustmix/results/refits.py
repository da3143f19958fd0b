"""Inference that fits the model again: the bootstrap, and tests of nested models."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustmix.data.model_data import ModelData
from robustmix.estimators.estimate import Estimate
from robustmix.estimators.glmm import INTERCEPT_METHODS
from robustmix.exceptions import BoundaryWarning, ConvergenceWarning
from robustmix.inference import bootstrap, deviance
from robustmix.inference.bootstrap import Fitted
from robustmix.inference.nesting import Nesting, nesting
from robustmix.inference.wald import constraints
from robustmix.messages import as_seed, choose, plural, warn, whole_number
from robustmix.results.fit_state import FitState
from robustmix.results.outcomes import Bootstrap, HypothesisTest
from robustmix.results.specification import Specification

Fit = tuple[Specification, FitState]
_NULL_REPS = 199
_FINDING = "that the full model is needed"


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
        if len(outcomes) < 0.95 * reps:
            warn(f"{failed}, and the rest may not be typical. {advice}", ConvergenceWarning)
        return outcomes

    def test_result(
        self, test: str, statistic: float, df: int | None, replicate: Any, finding: str = _FINDING
    ) -> HypothesisTest:
        null = np.array(self.run(replicate))
        pvalue = (1 + np.sum(null >= statistic - 1e-6)) / (1 + len(null))
        basis = f"against {len(null)} bootstrap samples" + ", too few to reach 5%" * (
            len(null) < 19
        )
        return HypothesisTest.of(test, statistic, pvalue, df, basis, finding)


def fitted(spec: Specification, state: FitState) -> Fitted:
    if state.method == "bayes":
        raise ValueError(
            "This fits the model again, which a posterior has no need of. Use its draws, or "
            "to_arviz() and ArviZ's loo() for influential rows."
        )
    extras = {
        name: value for name, value in state.settings.items() if isinstance(value, np.ndarray)
    }
    rows = replace(spec.data.rows, extras=extras, clusters=state.clusters)
    return Fitted(
        spec.likelihood,
        rows,
        state.all_params,
        spec.methods[state.method],
        state.settings,
        bool(state.covariance.flat.size),
    )


def run_bootstrap(fit: Fit, kind: str | None, bootstrap_options: BootstrapOptions) -> Bootstrap:
    spec, state = fit
    default = "parametric" if state.clusters is None else "cases"
    kind = default if kind is None else choose("kind", kind, ("parametric", "cases"))
    if kind == "parametric" and state.clusters is not None:
        raise ValueError(
            "The fit has cluster errors, and a parametric bootstrap would treat its rows as "
            "independent. Use kind='cases', which resamples the clusters."
        )
    source = fitted(*fit)
    if kind == "parametric" and state.leverage_weights is not None and state.weights is not None:
        # A response drawn at wrong covariates would agree with the fit, and seem to inform it.
        left_out = (state.leverage_weights == 0) | (
            (state.weights == 0) & ("chosen" in state.details)
        )
        source = replace(source, rows=source.rows[~left_out])
    outcomes = np.array(bootstrap_options.run(bootstrap.estimates(source, kind)))
    if outcomes[:, -1].any():
        warn(
            f"In {plural(outcomes[:, -1].sum(), 'bootstrap refit')} a coefficient ran off to "
            "infinity, which makes its bse arbitrary. Use percentile intervals, unless the "
            "estimate itself ran off.",
            BoundaryWarning,
        )
    return Bootstrap(
        spec,
        state.all_params,
        outcomes[:, :-1],
        (bootstrap_options.reps or _NULL_REPS) - len(outcomes),
    )


def require_plain(spec: Specification, what: str) -> None:
    if not spec.is_plain:
        raise ValueError(
            f"{what} is not available for this model ({spec.title.lower()}). Use wald_test(), or "
            "ask it of a zeroinfl(), hurdle(), glm() or mixture() fit."
        )


def require_likelihood(fit: Fit, what: str) -> None:
    spec, state = fit
    if not spec.methods[state.method].maximises_likelihood:
        raise ValueError(
            f"{what} belongs to maximum likelihood, not to a {state.method!r} fit. Use "
            "wald_test(), or hellinger_deviance_test() with method='mchd'."
        )
    if not state.converged:
        raise ValueError(f"{what} needs a fit that converged. Raise maxiter.")


def require_independent_likelihood(fit: Fit) -> None:
    require_likelihood(fit, "A likelihood-ratio test")
    if fit[1].cov_type == "cluster":
        raise ValueError(
            "A likelihood-ratio test takes rows as independent. For clusters use wald_test()."
        )


def require_same_rows(one: Specification, other: Specification) -> None:
    first, second = one.data, other.data
    fields = ("y", "weights", "trials")
    same = all(np.array_equal(getattr(first.rows, f), getattr(second.rows, f)) for f in fields)
    grouped = [
        s.rows.groups
        for s in (one.data, other.data)
        if len(s.rows.designs) > 1 and s.rows.groups is not None
    ]
    if not same or (len(grouped) == 2 and not np.array_equal(grouped[0], grouped[1])):
        raise ValueError(
            f"The two fits must have the same responses, weights and groups, in the same order; "
            f"they use {len(first.rows):,} and {len(second.rows):,} rows. Missing values in a "
            "column that only one model uses can cause this: drop those rows first."
        )


def nested(small: Specification, large: Specification) -> Nesting | None:
    if small.likelihood.main.curve is not None or large.likelihood.main.curve is not None:
        return None
    ungrouped = (small.data.rows.groups is None) != (large.data.rows.groups is None)
    if (
        ungrouped
        and len(small.likelihood.components) > 1
        and (small.components or large.components)
    ):
        return None
    return nesting(small.likelihood, small.data.rows, large.likelihood, large.data.rows)


def _require_nested(full: Specification, restricted: Specification) -> Nesting:
    require_same_rows(full, restricted)
    if full.likelihood.main.curve is not None or restricted.likelihood.main.curve is not None:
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
        "that are not nested, use vuong_test() or AIC."
    )


def likelihood_ratio_test(
    full: Fit, restricted: Fit, bootstrap_options: BootstrapOptions
) -> HypothesisTest:
    test = "Likelihood-ratio test"
    for fit in (full, restricted):
        if fit[0].methods is not INTERCEPT_METHODS:
            require_plain(fit[0], "This likelihood-ratio test")
        require_independent_likelihood(fit)
    key = "quadrature_points"
    points = {state.settings[key] for _, state in (full, restricted) if key in state.settings}
    if len(points) > 1 and min(points) < 9:
        raise ValueError("Fit both models with the same quadrature_points, or with the default.")
    relation = _require_nested(full[0], restricted[0])
    statistic = 2 * (full[1].llf - restricted[1].llf)
    if statistic < -1e-3:
        raise ValueError(
            "The larger model has the lower likelihood, so it is at a local maximum. "
            "Raise its n_starts."
        )
    statistic = max(statistic, 0.0)
    if bootstrap_options.reps is None and not relation.irregular and relation.boundaries < 2:
        df = relation.df
        basis = (
            f"half chi-square({df - 1}), half chi-square({df})"
            if relation.boundaries
            else f"chi-square({df})"
        )
        pvalue = deviance.chi_bar_pvalue(statistic, df, relation.boundaries)
        return HypothesisTest.of(test, statistic, pvalue, df, basis, _FINDING)
    null = replace(fitted(*restricted), method=restricted[0].methods["ml"])

    def ratio(estimate: Estimate, rows: ModelData) -> float | None:
        solution = null.refit(rows).solution
        return (
            2 * (estimate.solution.evaluation.value - solution.evaluation.value)
            if solution.converged
            else None
        )

    replicate = deviance.null_replicate(
        replace(fitted(*full), method=full[0].methods["ml"]), null, ratio, bootstrap_options.seed
    )
    return bootstrap_options.test_result(test, statistic, relation.df, replicate)


def hellinger_test(
    full: Fit, restricted: Fit | Any, bootstrap_options: BootstrapOptions, *, is_fit: bool
) -> HypothesisTest:
    test, (spec, state) = "Hellinger deviance test", full
    if state.method not in ("mhd", "mchd"):
        raise ValueError(
            f"A Hellinger deviance test needs a fit by 'mchd' or 'mhd', not {state.method!r}. Use "
            "wald_test(), or compare_lr_test() for maximum likelihood."
        )
    if state.cov_type == "cluster":
        raise ValueError("A deviance test takes rows as independent. For clusters use wald_test().")
    whole = fitted(*full)
    estimate = whole.refit(whole.rows)
    if is_fit:
        relation, null = _require_nested(spec, restricted[0]), fitted(*restricted)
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
    if bootstrap_options.reps is None and tangent is not None:
        weights = deviance.null_weights(estimate, tangent)
        basis = f"{'weighted ' if np.abs(weights - 1).max() > 0.01 else ''}chi-square({df})"
        return HypothesisTest.of(
            test,
            statistic,
            deviance.weighted_chi_square_pvalue(statistic, weights),
            df,
            basis,
            _FINDING,
        )

    def difference(refit: Estimate, rows: ModelData) -> float | None:
        found = (
            deviance.against_model(refit, null, rows)
            if is_fit
            else deviance.against_constraints(refit, *hypothesis)
        )
        return None if found is None else found[0]

    return bootstrap_options.test_result(
        test,
        statistic,
        df,
        deviance.null_replicate(whole, null, difference, bootstrap_options.seed),
    )


def _no_restricted_fit() -> ValueError:
    return ValueError("The restricted model's Hellinger fit did not converge. Use wald_test().")
