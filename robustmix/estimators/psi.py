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
    """A component's estimating functions, and the weights that go with them."""

    functions: dict[int, Dual]  # by the family's own predictor numbers, THETA and TAU
    weight: Array  # each row's robustness weight
    mixing_weight: Dual  # its weight in the equations for the mixing probabilities
    expected_mixing_weight: Dual  # the mean of that under the model

    def renumber(self, keys: Sequence[int]) -> "BoundedScore":
        functions = {keys[own]: function.renumber(keys) for own, function in self.functions.items()}
        return BoundedScore(
            functions,
            self.weight,
            self.mixing_weight.renumber(keys),
            self.expected_mixing_weight.renumber(keys),
        )


class Bisquare:
    """The score s, weighted by Tukey's bisquare of the unit deviance d, and centred:

        u (s - E[u s] / E[u]),    u = max(1 - d / c^2, 0)^2.

    Expectations are over the component's own distribution. For a Gaussian this is the equation of
    Bai (2014, section 1.2.2); for other families it is an extension. The constant c is ``tuning``
    for a response above its mean, and ``below`` for any other. With a ``flat`` top, u is 1 up to
    that deviance residual, and falls from there.
    """

    def __init__(self, tuning: float, below: float | None = None, flat: float = 0.0) -> None:
        self._tuning, self._below, self._flat = tuning, below or tuning, flat
        self._table = lru_cache(maxsize=64)(self._new_table)

    def __reduce__(self) -> tuple[type, tuple[float, ...]]:
        return Bisquare, (self._tuning, self._below, self._flat)  # each process makes its tables

    def __call__(
        self, y: Array, component: ComponentDensity, *, m_scale: float = 0.0
    ) -> BoundedScore:
        """Return the bounded scores of the mean and of any dispersion.

        If ``m_scale`` is not 0, a Gaussian sigma is instead the M-scale of the rows within about
        that many standard deviations.
        """
        family, at, log_density = component.family, component.at, component.log_density
        deviance = family.deviance(y, at, log_density)
        weight = self.weight(deviance, y, family, at)
        mean_weight, *centres = self.expectations(family, at)
        functions = {
            key: weight * (log_density.score(key) - centre) for key, centre in enumerate(centres)
        }
        if m_scale:
            functions[TAU] = _m_scale(deviance) * _taper(deviance, m_scale)
        return BoundedScore(functions, weight.value, weight, mean_weight)

    def weights(self, y: Array, component: ComponentDensity) -> Array:
        deviance = Dual(component.family.deviance(y, component.at, component.log_density).value)
        return self.weight(deviance, y, component.family, component.at).value

    def expectations(self, family: Family, at: Parameters) -> list[Dual]:
        """Look up E[u], and then E[u s] / E[u] for each of the family's scores."""
        return family.tabulated(partial(self._lookup, family), at)

    def weight(self, deviance: Dual, y: Array, family: Family, at: Parameters) -> Dual:
        limit: Numeric = self._tuning**2
        if self._below != self._tuning:
            limit = np.where(y > family.parent.moments(at).mean.value, limit, self._below**2)
        if self._flat:
            deviance, limit = (deviance - self._flat**2).at_least(0.0), limit - self._flat**2
        root_weight = np.maximum(1 - deviance.value / limit, 0.0)
        return deviance.compose(root_weight * root_weight, root_weight * (-2 / limit))

    def _lookup(self, family: Family, at: Parameters, at_zero: bool) -> list[Dual]:
        tau = None if np.ndim(at.tau) else at.tau
        return self._table(family, tau, at.power, at_zero and tau is None)(at)

    def _new_table(self, family: Family, tau: float | None, power: float, by_tau: bool) -> Table:
        return Table(partial(self._expectations, family), tau, power, by_tau=by_tau)

    def _expectations(self, family: Family, at: Parameters) -> list[Dual]:
        nodes = family.nodes(at)
        log_density: Jet = nodes.log_density
        deviance = family.deviance(nodes.y, at[:, None], log_density)
        weight = self.weight(deviance, nodes.y, family, at[:, None])
        mean_weight = nodes.expect(weight).at_least(1e-12)
        keys = sorted(log_density.gradient)
        return [
            mean_weight,
            *(nodes.expect(weight * log_density.score(k)) / mean_weight for k in keys),
        ]


def _m_scale(deviance: Dual) -> Dual:
    """Return the M-scale's estimating function (Bai 2014, equation 1.2.4).

    That is rho - 1/2, with rho = 1 - max(1 - d / M_SCALE_TUNING^2, 0)^3. The factor 3 makes it
    about as large as the score that it replaces.
    """
    root_weight = np.maximum(1 - deviance.value / M_SCALE_TUNING**2, 0.0)
    return deviance.compose(0.5 - root_weight**3, 3 * root_weight**2 / M_SCALE_TUNING**2) * 3.0


def _taper(deviance: Dual, cutoff: float) -> Dual:
    """Return a weight that falls from 1 at ``cutoff`` deviations to 0 at 1.5 times that."""
    # The deviance is a squared residual, and 1.25 = 1.5^2 - 1.
    excess = np.clip((deviance.value / cutoff**2 - 1) / 1.25, 0.0, 1.0)
    return deviance.compose(
        (1 - excess**2) ** 2, -4 * excess * (1 - excess**2) / (1.25 * cutoff**2)
    )


Limits = Callable[[Moments], tuple[Dual, Dual]]


def huber_limits(tuning: float) -> Limits:
    """Return the limits mu -/+ c sqrt(V), for c = ``tuning`` (Shen 2006, section 4.3.1)."""

    def limits(moments: Moments) -> tuple[Dual, Dual]:
        half_width = moments.variance.sqrt() * tuning
        return moments.mean - half_width, moments.mean + half_width

    return limits


def quantile_limits(tuning: float, family: Family, anchor: Parameters) -> Limits:
    """Return the c and 1 - c quantiles, for c = ``tuning`` (Hall & Shen 2010, section 2.1).

    A count's quantiles jump, so they are taken at ``anchor`` and held while the parameters move.
    """
    low, high = (Dual(family.quantile(level, anchor)) for level in (tuning, 1 - tuning))
    return lambda moments: (low, high)


def clipped(
    y: Array, component: ComponentDensity, limits: Limits, bisquare: BoundedScore
) -> BoundedScore:
    """Return the mean's score with the response clipped to its ``limits`` [a, b], and centred:

        (psi(y) - E[psi(Y)]) (dmu/deta) / V,    psi(y) = min(max(y, a), b).

    See Hall & Shen (2010, section 2.1) and Shen (2006, section 4.3.1). The dispersion's function
    and the mixing weights are taken from ``bisquare``.
    """
    family, at = component.family, component.at
    moments = family.moments(at)
    low, high = limits(moments)
    below, above = y < low.value, y > high.value
    response = low.where(below) + high.where(above) + np.where(below | above, 0.0, y)
    # E[psi(Y)] = b - E[max(b - Y, 0)] + E[max(a - Y, 0)].
    expected = high - family.lower_partial_moment(high, at) + family.lower_partial_moment(low, at)
    functions = {THETA: (response - expected) * moments.score_factor}
    functions |= {key: bisquare.functions[key] for key in family.keys[1:]}
    weight = clipping_weights(y, moments, low, high)
    return BoundedScore(functions, weight, bisquare.mixing_weight, bisquare.expected_mixing_weight)


def clipping_weights(y: Array, moments: Moments, low: Dual, high: Dual) -> Array:
    """Return the robustness weights (psi(y) - mu) / (y - mu), the residuals' unclipped shares."""
    mean, inside = moments.mean.value, y.clip(low.value, high.value)
    return np.where(inside == y, 1.0, np.minimum(np.abs((inside - mean) / (y - mean)), 1.0))
