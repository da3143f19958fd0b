"""A fit's scale, deviance and null model, as statsmodels' GLM and discrete models have them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import DISPERSION, RANDOM, ModelData
from robustmix.estimators.estimate import Control
from robustmix.exceptions import UnavailableError
from robustmix.families.base import Family
from robustmix.families.quasi import Quasi
from robustmix.inference.covariance import Covariance
from robustmix.likelihoods.likelihood import Component, Likelihood
from robustmix.likelihoods.predictive import Distribution
from robustmix.numerics.blocks import stack_blocks
from robustmix.numerics.threads import numerics
from robustmix.results.comparison import require_likelihood, require_no_survey
from robustmix.results.fit import Fit, FitState
from robustmix.results.specification import Model, Specification


def dispersion(fit: Fit) -> float:
    """Return phi in the variance phi V(mu) / w of an exponential dispersion family, or else 1."""
    likelihood, params = fit.spec.likelihood, fit.state.all_params
    family, (first, *others) = likelihood.family, likelihood.components
    if isinstance(family, Quasi):
        return float(fit.state.nuisance[0])
    has_one = not (others or fit.spec.components or DISPERSION in fit.spec.metadata.names)
    if family.discrete or not (has_one and family.tau_per_weight):
        return 1.0
    # The mean of w draws has phi / w, which fixes phi as a power of the family's parameter.
    (block,) = likelihood.predictors[first.keys[1]].blocks
    return float(params[block.span.start] ** (-1 / family.tau_per_weight))


def least_squares_factor(fit: Fit) -> float:
    """Return n / (n - p) for a least-squares fit, whose variance divides by n; or else 1."""
    spec = fit.spec
    is_normal = spec.likelihood.family.is_normal and len(spec.likelihood.components) == 1
    is_plain = spec.is_plain and not spec.components and DISPERSION not in spec.metadata.names
    if is_normal and is_plain and fit.method.maximises_likelihood:
        return spec.metadata.total_weight / max(spec.df_resid, 1.0)
    return 1.0


def with_t(fit: Fit, use_t: bool) -> FitState:
    """Return the fit with t tests, or with z tests. Those of least squares are then exact."""
    state = fit.state
    if use_t == np.isfinite(state.t_df):
        return state
    if fit.is_posterior:
        raise ValueError("A posterior has no t or F tests. Its intervals come from the draws.")
    df = fit.df_resid if state.n_clusters is None else state.n_clusters - 1
    df = df if state.clusters is None else state.clusters.degrees_of_freedom
    if df <= 0:
        raise ValueError("The fit has no degrees of freedom left for a t or F test.")
    joint = state.joint
    if state.cov_type in ("nonrobust", "expected"):
        factor = least_squares_factor(fit) ** (0.5 if use_t else -0.5)
        joint = joint if factor == 1 else Covariance(joint.root * factor, joint.flat)
    return replace(state, joint=joint, t_df=float(df) if use_t else np.inf)


def with_density(likelihood: Likelihood) -> Likelihood:
    """Return a quasi family's Poisson or binomial model, and any other as it is."""
    family = likelihood.family
    if not isinstance(family, Quasi):
        return likelihood
    return Likelihood((likelihood.main,), (Component(family.base, (0,)),))


@np.errstate(all="ignore")
def unit_deviances(fit: Fit, likelihood: Likelihood, params: Array, rows: ModelData) -> Array:
    """Return 2 phi (l_s - l) for each row. Saturated, a point mass has all or none of a row."""
    if len(likelihood.families) > 1 or fit.spec.components:
        raise UnavailableError(
            "A mixture has no saturated model, and so no deviance. Use resid_quantile() for "
            "residuals, and robustmix.compare() between fits."
        )
    phi = dispersion(fit) if likelihood.family.has_likelihood else 1.0
    likelihood = with_density(likelihood)

    def of_block(part: ModelData) -> Array:
        distribution = Distribution.of(likelihood, likelihood.predict(params, part), part)
        family, at = likelihood.family, distribution.components[0].at
        is_mass = np.isin(part.y, likelihood.masses)
        y = np.where(is_mass, 1.0 if family.discrete else 0.5, part.y)
        # A truncated family's own `saturated` is only a level for robust weights.
        kind = Family if family.is_truncated and family.parent.has_zero_mass else type(family)
        best = np.where(is_mass, 0.0, kind.saturated(family, y, at).value)
        return np.maximum(2 * phi * (best - distribution.log_density(part.y)), 0.0)

    return stack_blocks(lambda block: of_block(rows[block]), rows)


@contextmanager
def _as_attribute() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise UnavailableError(*error.args) from None


def null_loglike(fit: Fit, model: Model) -> float:
    """Maximise the likelihood with a constant in each part. Offsets and random terms stay."""
    spec, what = fit.spec, "The null model's log-likelihood"
    with _as_attribute(), numerics():
        _require_null(spec, what)
        if fit.state.settings.get("reml"):
            raise ValueError(f"{what} cannot be compared with REML's. Fit without reml=True.")
        sample, fixed = spec.data, _fixed_parts(spec)
        ones = dict.fromkeys(fixed, np.ones((len(sample.rows), 1)))
        rows = replace(sample.rows, designs={**sample.rows.designs, **ones}, covariates=())
        names = {**spec.metadata.names, **{part: ["Intercept"] for part in fixed}}
        metadata = replace(spec.metadata, names=names)
        null = model._rebuilt(spec.options, metadata, replace(sample, rows=rows))._spec
        points = {k: v for k, v in fit.state.settings.items() if k == "quadrature_points"}
        control = Control(diagnose=False)
        solution = null.methods["ml"].fit(null.likelihood, rows, control, **points).solution
        if not solution.converged:
            raise ValueError("The null model did not converge. Fit it yourself, to see why.")
    return float(solution.evaluation.value)


def _fixed_parts(spec: Specification) -> list[str]:
    return [part for part in spec.metadata.names if not part.startswith(RANDOM)]


def _require_null(spec: Specification, what: str) -> None:
    require_no_survey(spec, what)
    if isinstance(family := spec.likelihood.family, Quasi):
        raise family.refusal(what)
    if spec.curves:
        raise ValueError(
            f"{what} is not available with smooth terms. Fit the null model, and compare their AIC."
        )
    if spec.components or not (spec.has_lr_test and spec.has_linear_mean):
        raise ValueError(
            f"{what} is for glm(), zeroinfl() and hurdle(), where a constant in each part is the "
            "obvious null. Fit the null model that you mean, or use wald_test()."
        )


def restrictions(fit: Fit, what: str) -> int:
    """Return how many coefficients the null model lacks, if this fit can be tested against it."""
    spec = fit.spec
    with _as_attribute():
        _require_null(spec, what)
        require_likelihood(fit, what)
    constant = spec.metadata.constant
    if constant is not None and not set(constant) >= set(_fixed_parts(spec)):
        raise UnavailableError(
            f"{what} needs an intercept in each part, or else the null model is no special case."
        )
    return spec.df_model
