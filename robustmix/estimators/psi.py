"""Bounded, centred replacements for one component's score."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from robustmix._typing import Array, Numeric
from robustmix.families.base import TAU, THETA, Family, Moments, Parameters
from robustmix.families.table import Table
from robustmix.likelihoods.likelihood import ComponentDensity
from robustmix.numerics.autodiff import Dual, Jet

M_SCALE_TUNING = 1.547644981  # a normal residual's bisquare loss then averages 1/2


@dataclass(frozen=True)
class BoundedScore:
    """A component's estimating functions, by the family's own predictor numbers.

    A row counts as ``mixing_weight`` of a row in the mixing probabilities, where the model expects
    ``expected_mixing_weight``. ``weight`` is the share of its residual that is believed.
    """

    functions: dict[int, Dual]
    weight: Array
    mixing_weight: Dual
    expected_mixing_weight: Dual

    def renumber(self, keys: Sequence[int]) -> "BoundedScore":
        functions = {keys[own]: function.renumber(keys) for own, function in self.functions.items()}
        return BoundedScore(
            functions,
            self.weight,
            self.mixing_weight.renumber(keys),
            self.expected_mixing_weight.renumber(keys),
        )


class Bisquare:
    """Weights a row by u = (1 - deviance / c^2)^2, and centres the score under those weights.

    The constant c is ``tuning`` for a response above its mean, and ``below`` for any other.
    """

    def __init__(self, tuning: float, below: float | None = None) -> None:
        self._tuning, self._below = tuning, below or tuning
        self._table = lru_cache(maxsize=64)(self._new_table)

    def __reduce__(self) -> tuple[type, tuple[float, float]]:
        return Bisquare, (self._tuning, self._below)  # another process makes its own tables

    def __call__(
        self, y: Array, component: ComponentDensity, *, m_scale: float = 0.0
    ) -> BoundedScore:
        """With ``m_scale``, a normal scale is the M-scale of the rows within that many of it."""
        family, at, log_density = component.family, component.at, component.log_density
        deviance = family.deviance(y, at, log_density)
        weight = self._weight(deviance, y, family, at)
        # A continuous family's expectations are the same at every theta.
        theta = at.theta if family.discrete else np.zeros(1)
        mean_weight, *centres = self._table(family, at.tau)(theta, at.trials)
        functions = {
            key: weight * (log_density.score(key) - centre) for key, centre in enumerate(centres)
        }
        if m_scale:
            functions[TAU] = _m_scale(deviance) * _fading(deviance, m_scale)
        return BoundedScore(functions, weight.value, weight, mean_weight)

    def weights(self, y: Array, component: ComponentDensity) -> Array:
        deviance = Dual(component.family.deviance(y, component.at, component.log_density).value)
        return self._weight(deviance, y, component.family, component.at).value

    def _weight(self, deviance: Dual, y: Array, family: Family, at: Parameters) -> Dual:
        limit: Numeric = self._tuning**2
        if self._below != self._tuning:
            limit = np.where(y > family.parent.moments(at).mean.value, limit, self._below**2)
        room = np.maximum(1 - deviance.value / limit, 0.0)
        return deviance.compose(room * room, room * (-2 / limit))

    def _new_table(self, family: Family, tau: float) -> Table:
        return Table(partial(self._expectations, family), tau)

    def _expectations(self, family: Family, at: Parameters) -> list[Dual]:
        nodes = family.nodes(at)
        log_density: Jet = nodes.log_density
        deviance = family.deviance(nodes.y, at[:, None], log_density)
        weight = self._weight(deviance, nodes.y, family, at[:, None])
        mean_weight = nodes.expect(weight).at_least(1e-12)
        keys = sorted(log_density.gradient)
        return [
            mean_weight,
            *(nodes.expect(weight * log_density.score(k)) / mean_weight for k in keys),
        ]


def _m_scale(deviance: Dual) -> Dual:
    """Return Bai's equation for a normal scale, sized like the score that it replaces."""
    room = np.maximum(1 - deviance.value / M_SCALE_TUNING**2, 0.0)
    return deviance.compose(0.5 - room**3, 3 * room**2 / M_SCALE_TUNING**2) * 3.0


def _fading(deviance: Dual, reach: float) -> Dual:
    """Return 1 up to ``reach`` deviations, and 0 from one and a half times that."""
    excess = np.clip((deviance.value / reach**2 - 1) / 1.25, 0.0, 1.0)
    return deviance.compose((1 - excess**2) ** 2, -4 * excess * (1 - excess**2) / (1.25 * reach**2))


Limits = Callable[[Moments], tuple[Dual, Dual]]


def huber_limits(tuning: float) -> Limits:
    def limits(moments: Moments) -> tuple[Dual, Dual]:
        reach = moments.variance.sqrt() * tuning
        return moments.mean - reach, moments.mean + reach

    return limits


def quantile_limits(tuning: float, family: Family, anchor: Parameters) -> Limits:
    """Return the quantiles at ``anchor``, which hold still while the parameters move."""
    low, high = (Dual(family.quantile(level, anchor)) for level in (tuning, 1 - tuning))
    return lambda moments: (low, high)


def clipped(
    y: Array, component: ComponentDensity, limits: Limits, smooth: BoundedScore
) -> BoundedScore:
    """Clip the response, and centre it. The dispersion and the presence are ``smooth``'s."""
    family, at = component.family, component.at
    moments = family.moments(at)
    low, high = limits(moments)
    below, above = y < low.value, y > high.value
    response = low.where(below) + high.where(above) + np.where(below | above, 0.0, y)
    expected = high - family.lower_partial_moment(high, at) + family.lower_partial_moment(low, at)
    functions = {THETA: (response - expected) * moments.score_factor}
    if family.dispersion:
        functions[TAU] = smooth.functions[TAU]
    weight = weights_kept(y, moments, low, high)
    return BoundedScore(functions, weight, smooth.mixing_weight, smooth.expected_mixing_weight)


def weights_kept(y: Array, moments: Moments, low: Dual, high: Dual) -> Array:
    """Return the share of each residual that clipping leaves."""
    mean, inside = moments.mean.value, y.clip(low.value, high.value)
    return np.where(inside == y, 1.0, np.minimum(np.abs((inside - mean) / (y - mean)), 1.0))
