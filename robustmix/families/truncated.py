"""Any family without its zeros: the second stage of a hurdle or a two-part model."""

import numpy as np

from robustmix._typing import Array, Numeric
from robustmix.families.base import (
    THETA,
    VANISHING,
    ContinuousFamily,
    CountFamily,
    Family,
    Moments,
    Parameters,
)
from robustmix.numerics.autodiff import Dual, Jet

_INHERITED = """name title scale dispersion has_trials is_positive is_normal is_canonical
    is_poisson_gamma overdispersed special_cases far_tail""".split()  # noqa: SIM905


def without_zero(family: Family) -> Family:
    if isinstance(family, CountFamily):
        return TruncatedCount(family)
    assert isinstance(family, ContinuousFamily)
    return Nonzero(family)


class _WithoutZero(Family):
    """A family that is derived from another, and has its traits."""

    def __init__(self, family: Family) -> None:
        self._family = family
        vars(self).update({name: getattr(family, name) for name in _INHERITED})

    @property
    def parent(self) -> Family:
        return self._family


class TruncatedCount(_WithoutZero, CountFamily):
    """A count, given that it is positive: f(y) / (1 - f(0))."""

    _family: CountFamily

    def _minus_log_positive(self, at: Parameters) -> Jet:
        # For a vanishing mean, P(Y > 0) is proportional to it long before it underflows.
        theta = np.maximum(at.theta, VANISHING)
        zero = self._family.log_density(np.zeros_like(theta), Parameters(theta, at.tau, at.trials))
        positive = np.maximum(-np.expm1(zero.value), 1e-150)
        odds = np.exp(zero.value) / positive
        return zero.compose(theta - at.theta - np.log(positive), odds, odds / positive)

    def log_density(self, y: Array, at: Parameters) -> Jet:
        jet = self._family.log_density(y, at) + self._minus_log_positive(at)
        return jet if y.all() else jet.only(y > 0)

    def saturated(self, y: Array, at: Parameters) -> Dual:
        raise NotImplementedError("A truncated count has no closed saturated fit; use deviance.")

    def deviance(self, y: Array, at: Parameters, log_density: Jet) -> Dual:
        """Return the parent's deviance, less that of a 1 where 1 is above the parent's mean."""
        ones = np.ones_like(at.theta)
        of_one = self._family.log_density(ones, at)
        least = self._family.deviance(ones, at, of_one).where(of_one.gradient[THETA] > 0)
        return self._family.deviance(y, at, self._family.log_density(y, at)) - least

    def moments(self, at: Parameters) -> Moments:
        at = Parameters(np.maximum(at.theta, VANISHING), at.tau, at.trials)
        whole = self._family.moments(at)
        boost = self._minus_log_positive(at).first_order().exp()
        mean = whole.mean * boost
        variance = whole.variance * boost - mean * whole.mean * (boost - 1.0)
        return Moments(mean, variance.at_least(1e-12), whole.score_factor)

    def span(self, at: Parameters) -> tuple[Array, Array]:
        low, high = self._family.span(at)
        return np.maximum(low, 1.0), high

    def draw(self, at: Parameters, rng: np.random.Generator) -> Array:
        y = self._family.draw(at, rng)
        zero = y == 0
        y[zero] = super().draw(at[zero], rng)
        return y


class Nonzero(_WithoutZero, ContinuousFamily):
    """A continuous response. It has no mass at zero, so exact zeros must come from elsewhere."""

    _family: ContinuousFamily

    def log_density(self, y: Array, at: Parameters) -> Jet:
        return self._family.log_density(y, at).only(y != 0)

    def saturated(self, y: Array, at: Parameters) -> Dual:
        return self._family.saturated(y, at)

    def moments(self, at: Parameters) -> Moments:
        return self._family.moments(at)

    def cdf(self, y: Array, at: Parameters) -> Array:
        return self._family.cdf(y, at)

    def far_log_tail(self, y: Array, at: Parameters, side: int) -> Array:
        return self._family.far_log_tail(y, at, side)

    def from_normal(self, z: Numeric, at: Parameters) -> Array:
        return self._family.from_normal(z, at)

    def lower_partial_moment(self, limit: Dual, at: Parameters) -> Dual:
        return self._family.lower_partial_moment(limit, at)
