"""What a model predicts for each row, with intervals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from scipy import special

from robustmix._typing import Array
from robustmix.data.model_data import POWER, ModelData
from robustmix.estimators.equations import sparse_chain_rule, through_links
from robustmix.inference.covariance import Covariance
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.predictive import (
    Clustered,
    Distribution,
    PredictiveComponent,
    average_quantile,
)
from robustmix.likelihoods.predictors import PredictorValue
from robustmix.likelihoods.var_weights import divisor
from robustmix.numerics.autodiff import Dual
from robustmix.numerics.blocks import BLOCK_ROWS, stack_blocks
from robustmix.numerics.low_rank import row_products

_SURE = 36.0  # on the log or logit scale, this is the end of the range but for rounding
_LOG_RANGES = {"log": (0.0, np.inf), "log probability": (0.0, 1.0), "log count": (1.0, np.inf)}


@dataclass(frozen=True)
class Quantity:
    """A function of a row's distribution.

    ``power`` is its dimension in the response: 0 for a probability, 1 for a mean, 2 for a
    variance. A total's are divided by that power of its trials or variance weight. One that is
    ``given_zero`` is about a response of zero, and is 0 in any other row.
    """

    function: Callable[[Distribution], Dual]
    power: int
    varies_with_trials: bool = False
    given_zero: bool = False


@dataclass(frozen=True)
class Dispersion:
    """The dispersion parameter of one draw from a component."""

    component: int = 0
    varies_with_trials = given_zero = False

    def evaluate(self, likelihood: Likelihood, params: Array, rows: ModelData) -> Dual:
        family = likelihood.family
        if family.dispersion is None:
            raise ValueError(f"The {family.name} family has no dispersion. Try which='var'.")
        key = likelihood.families[self.component].keys[1]
        tau = likelihood.predictors[key](params, replace(rows, var_weights=None))
        slope = 1.0 if tau.slope is None else tau.slope
        return Dual(tau.value + np.zeros(len(rows)), {key: slope}).exp()


@dataclass(frozen=True)
class Linear:
    """The linear predictor of a component's mean."""

    component: int = 0
    varies_with_trials = given_zero = False

    def evaluate(self, likelihood: Likelihood, params: Array, rows: ModelData) -> Dual:
        key = likelihood.families[self.component].keys[0]
        return Dual(likelihood.predictors[key].linear(params, rows), {key: 1.0})


Target = Quantity | Dispersion | Linear


def _mean_main(distribution: Distribution) -> Dual:
    def untruncated(component: PredictiveComponent) -> Dual:
        return component.lift(component.family.parent.moments(component.at).mean)

    if len(distribution.components) == 1:
        return untruncated(distribution.components[0])
    return distribution.average(untruncated) / _prob_main(distribution)


def _prob_main(distribution: Distribution) -> Dual:
    return distribution.average(lambda component: Dual(1.0))


def probability_of(y: float) -> Quantity:
    return Quantity(lambda distribution: distribution.probability(y), 0, True)


QUANTITIES = {
    "mean": Quantity(Distribution.mean, 1),
    "mean-main": Quantity(_mean_main, 1),
    "mean-nonzero": Quantity(lambda d: d.mean() / d.probability_nonzero(), 1, True),
    "var": Quantity(Distribution.variance, 2, True),
    "prob-main": Quantity(_prob_main, 0),
    "prob-inflate": Quantity(lambda d: d.structural, 0),
    "prob-zero": probability_of(0.0),
    "posterior-inflate": Quantity(
        lambda d: d.structural / d.probability(0.0).at_least(1e-150), 0, True, given_zero=True
    ),
}


def component_means(likelihood: Likelihood) -> list[Quantity]:
    def mean_of(j: int) -> Quantity:
        return Quantity(lambda distribution: distribution.components[j].mean(), 1)

    return [mean_of(j) for j in range(len(likelihood.families))]


def component_probabilities(likelihood: Likelihood) -> list[Quantity]:
    def prior_of(j: int) -> Quantity:
        return Quantity(lambda distribution: distribution.components[j].prior, 0)

    priors = [prior_of(j) for j in range(len(likelihood.families))]
    return [*priors, QUANTITIES["prob-inflate"]] if likelihood.has_point_mass else priors


def evaluate(
    likelihood: Likelihood, params: Array, rows: ModelData, quantity: Target, *, clip: bool = False
) -> Dual:
    """Return a quantity and its derivatives in the linear predictors.

    Where the link takes a mean out of its range, that is NaN; or, with ``clip``, at the end.
    """
    if not isinstance(quantity, Quantity):
        return quantity.evaluate(likelihood, params, rows)
    predicted = likelihood.predict(params, rows)
    link = likelihood.main.link
    for key in (c.keys[0] for c in likelihood.families if clip and link and link.reaches_end):
        own, end = predicted[key], _SURE if likelihood.family.scale == "logit" else -_SURE
        is_inside = np.isfinite(own.value)
        predicted[key] = PredictorValue(np.where(is_inside, own.value, end), own.slope * is_inside)
    value = quantity.function(Distribution.of(likelihood, predicted, rows))
    if (size := divisor(likelihood.family, rows)) is not None:
        value = value / size**quantity.power
    return through_links(value * (rows.y == 0) if quantity.given_zero else value, predicted)


def predict(likelihood: Likelihood, params: Array, rows: ModelData, quantity: Target) -> Array:
    return stack_blocks(lambda b: evaluate(likelihood, params, rows[b], quantity).value, rows)


def probabilities(likelihood: Likelihood, params: Array, rows: ModelData, counts: Array) -> Array:
    """Return the probability of each count, rows by counts."""

    def of_block(block: slice) -> Array:
        positions = np.arange(*block.indices(len(rows)))
        repeated = rows[np.repeat(positions, len(counts))]
        distribution = Distribution.of(likelihood, likelihood.predict(params, repeated), repeated)
        return distribution.probability(np.tile(1.0 * counts, len(positions))).value.reshape(
            -1, len(counts)
        )

    return stack_blocks(of_block, rows, max(BLOCK_ROWS // len(counts), 1))


def log_densities(likelihood: Likelihood, draws: Array, rows: ModelData) -> Array:
    """Return each row's log density on its own, with the density averaged over the ``draws``."""

    def of_block(block: slice) -> Array:
        part = rows[block]
        by_draw = (Distribution.of(likelihood, likelihood.predict(p, part), part) for p in draws)
        return reduce(np.logaddexp, (own.log_density(part.y) for own in by_draw))

    return stack_blocks(of_block, rows) - np.log(len(draws))


def standard_errors(
    likelihood: Likelihood,
    params: Array,
    covariance: Covariance,
    rows: ModelData,
    quantity: Target,
) -> Array:
    """Return each row's delta-method standard error, sqrt(g' V g) for the gradient g."""

    def of_block(block: slice) -> Array:
        partials = evaluate(likelihood, params, rows[block], quantity).partials
        return covariance.deviations(sparse_chain_rule(likelihood, params, rows[block], partials))

    return stack_blocks(of_block, rows)


def natural_scale(likelihood: Likelihood, quantity: Target, *, whole: bool = True) -> str:
    """Return the scale on which an interval stays inside the quantity's range.

    Counts are ``whole`` numbers, unless they are means of several.
    """
    if isinstance(quantity, Linear):
        return "identity"
    if isinstance(quantity, Dispersion):
        return "log"
    link = likelihood.main.link
    if quantity.power == 1 and link and link.reaches_end and likelihood.family.scale == "logit":
        return "log probability"
    family = likelihood.family
    is_nonzero = quantity is QUANTITIES["mean-nonzero"] or (
        quantity is QUANTITIES["mean"] and family.is_truncated and not likelihood.has_point_mass
    )
    if is_nonzero and whole and family.discrete and not family.has_trials:
        return "log count"
    return ("logit", likelihood.family.parent.scale, "log")[quantity.power]


def confidence_limits(values: Array, errors: Array, scale: str, alpha: float) -> Array:
    """Return Wald limits h^-1(h(value) -/+ z h'(value) error), with h the ``scale``."""
    margins = special.ndtri([alpha / 2, 1 - alpha / 2]) * errors[:, None]
    values = values[:, None]
    if scale == "identity":
        return values + margins
    if scale in _LOG_RANGES:
        limits = values * np.exp(margins / np.maximum(values, 1e-300))
        return limits.clip(*_LOG_RANGES[scale])
    values = np.clip(values, 1e-300, 1 - 1e-16)
    return special.expit(special.logit(values) + margins / (values * (1 - values)))


def observation_limits(
    likelihood: Likelihood, params: Array, covariance: Covariance, rows: ModelData, alpha: float
) -> Array:
    """Return a prediction interval for a new response, allowing for the error in the estimates.

    Its limits are the alpha / 2 and 1 - alpha / 2 quantiles of

        F(y) = mean_j F(y | eta_j),

    where the eta_j are `plausible_predictors`. That approximates the average of the fitted
    distribution over the estimates' sampling distribution.
    """

    def of_block(block: slice) -> Array:
        part = rows[block]
        plausible = plausible_predictors(likelihood, params, covariance, part)
        distributions = [Distribution.of(likelihood, predicted, part) for predicted in plausible]
        limits = [average_quantile(distributions, level) for level in (alpha / 2, 1 - alpha / 2)]
        has_mean = np.isfinite(likelihood.main(params, part).value)
        return np.where(has_mean, limits, np.nan).T

    limits = stack_blocks(of_block, rows)
    size = divisor(likelihood.family, rows)
    return limits if size is None else limits / size[:, None]


def plausible_predictors(
    likelihood: Likelihood, params: Array, covariance: Covariance, rows: ModelData
) -> list[list[PredictorValue]]:
    """Return 2q sets of the q predictors that have the mean and covariance of their estimates.

    They are the estimates -/+ sqrt(q) times each row of the covariance's Cholesky factor.
    """
    predicted = likelihood.predict(params, rows)
    count = len(predicted)
    slopes = [through_links(Dual(0.0, {key: 1.0}), predicted).partials for key in range(count)]
    own = [covariance.of(sparse_chain_rule(likelihood, params, rows, slope)) for slope in slopes]
    # A predictor at its boundary stays there.
    free = np.isfinite([one.errors for one in own])
    products = (
        np.array([[row_products(a.root, b.root) for b in own] for a in own]) * free * free[:, None]
    )
    for key, predictor in enumerate(likelihood.predictors):
        if predictor.part == POWER:  # held, since phi's error mostly offsets the power's
            slopes = products[[key]] / (products[key, key] + 1e-300)
            products = products - products[:, [key]] * slopes
            products[key], products[:, key] = 0.0, 0.0
    moves = _upper_roots(products.T * count)
    for key, predictor in enumerate(likelihood.predictors):
        if predictor.is_constant:  # one number for all rows, so it moves on its own
            moves[:, :, key] = np.eye(count)[key] * np.sqrt(products[key, key, :1].sum() * count)
    return [
        [
            PredictorValue(
                own.value + sign * (moves[:1, j, key].sum() if p.is_constant else moves[:, j, key])
            )
            for key, (own, p) in enumerate(zip(predicted, likelihood.predictors, strict=True))
        ]
        for j in range(count)
        for sign in (-1, 1)
    ]


def _upper_roots(covariances: Array) -> Array:
    """Return Cholesky's factor R, with R'R each matrix, which may be singular."""
    roots = np.zeros_like(covariances)
    for j in range(roots.shape[1]):
        left = covariances[:, j, j:] - np.einsum("ik,ikl->il", roots[:, :j, j], roots[:, :j, j:])
        usable = left[:, 0] > 1e-12 * covariances[:, j, j]
        roots[usable, j, j:] = left[usable] / np.sqrt(left[usable, :1])
    return roots


def simulate(
    likelihood: Likelihood, params: Array, rows: ModelData, rng: np.random.Generator
) -> Array:
    if isinstance(likelihood, Clustered):
        return likelihood.draw(params, rows, rng)

    def of_block(block: slice) -> Array:
        part = rows[block]
        return Distribution.of(likelihood, likelihood.predict(params, part), part).draw(
            rng, part.groups
        )

    # Short blocks stay on one thread, and so take their random numbers in order.
    return stack_blocks(of_block, rows, BLOCK_ROWS if rows.groups is None else len(rows))


def simulator(
    likelihood: Likelihood, params: Array, rows: ModelData
) -> Callable[[np.random.Generator], Array]:
    """Return `simulate` for many samples, with what they have in common worked out once."""
    if isinstance(likelihood, Clustered) or len(rows) > BLOCK_ROWS:
        return partial(simulate, likelihood, params, rows)
    distribution = Distribution.of(likelihood, likelihood.predict(params, rows), rows)
    return partial(distribution.draw, groups=rows.groups)
