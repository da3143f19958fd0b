"""The negative binomial distribution, and the geometric as its special case."""

from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import special

from robustmix._typing import Array, Numeric
from robustmix.families.base import FAR_TAIL, TAU, THETA, CountFamily, Moments, Parameters
from robustmix.families.poisson import draw_poisson
from robustmix.families.quadrature import by_count
from robustmix.numerics.autodiff import Dual, Jet, safe_exp

_SHORT_SUM = 200  # up to this count, a sum of terms is quicker than special functions
_ASYMPTOTIC = 100.0  # from here on, series beat differences of special functions


class NegativeBinomial(CountFamily):
    """Counts with variance mu + alpha mu^2.

    With r = 1 / alpha and p = mu / (mu + r), f(y) = choose(y + r - 1, y) p^y (1 - p)^r.
    """

    name = "negbin"
    title = "negative binomial"
    far_tail = FAR_TAIL
    dispersion: str | None = "alpha"
    dispersion_meaning = "the variance is mu + alpha mu^2"
    is_poisson_gamma = True
    special_cases = MappingProxyType({"poisson": True, "geometric": False})
    limit_advice = (
        "the counts are not overdispersed, so family='poisson' fits as well",
        "the counts' tail is too long for this family; check the largest, or try family='genpois'",
    )

    def log_density(self, y: Array, at: Parameters) -> Jet:
        size = safe_exp(-at.tau)
        log_odds = at.theta + at.tau
        odds = safe_exp(log_odds)
        rest = np.reciprocal(1.0 + odds)
        p = odds * rest
        zero_slope = size * p  # of minus_log_zero, in theta
        minus_log_zero = size * np.log1p(odds)
        y_rest = y * rest
        score = y_rest - zero_slope
        in_theta = -(y_rest * p + zero_slope * rest)
        coefficient = _coefficient(y, size)
        # The minimum is right even where `safe_exp` has cut the odds off.
        log_p = np.minimum(-np.log1p(np.reciprocal(odds)), log_odds)
        value = coefficient[0] + y * log_p - minus_log_zero
        if self.dispersion is None:
            return Jet(value, {THETA: score}, {(THETA, THETA): in_theta})
        cross = in_theta + zero_slope
        in_tau = coefficient[2] + cross + zero_slope - minus_log_zero
        hessian = {(THETA, THETA): in_theta, (THETA, TAU): cross, (TAU, TAU): in_tau}
        return Jet(value, {THETA: score, TAU: coefficient[1] + score + minus_log_zero}, hessian)

    def log_kernel(self, xp: Any, special: Any, y: Any, theta: Any, tau: Any, trials: Any) -> Any:
        tau = xp.maximum(tau, -18.0)  # a Poisson, and as near as gammaln can resolve
        size, log_odds = xp.exp(-tau), theta + tau
        rising = special.gammaln(y + size) - special.gammaln(size) if np.ndim(y) else 0.0
        return rising + y * log_odds - (y + size) * xp.logaddexp(0.0, log_odds)

    def saturated(self, y: Array, at: Parameters) -> Dual:
        def best(count: Array) -> Array:
            jet = self.log_density(count, Parameters(np.log(np.maximum(count, 1e-60)), at.tau))
            return np.array([jet.value, jet.gradient.get(TAU, 0.0 * count)])

        value, slope = by_count(best, y)
        return Dual(value, {TAU: slope} if self.dispersion else {})

    def moments(self, at: Parameters) -> Moments:
        theta, tau = at.duals()
        mean = theta.exp()
        inflation = 1.0 + (mean * tau.exp() if self.dispersion else mean)
        return Moments(mean, mean * inflation, 1.0 / inflation)

    def cdf(self, y: Array, at: Parameters) -> Array:
        size, count = safe_exp(-at.tau), np.floor(np.maximum(y, 0)) + 1
        log_odds = at.theta + at.tau
        # Whichever of p and 1 - p is small is the one known to full precision.
        small = special.expit(-np.abs(log_odds))
        wide = log_odds > 0
        part = special.betainc(np.where(wide, size, count), np.where(wide, count, size), small)
        return np.where(y < 0, 0.0, np.where(wide, part, 1 - part))

    def draw(self, at: Parameters, rng: np.random.Generator) -> Array:
        return draw_poisson(rng.gamma(safe_exp(-at.tau), safe_exp(at.theta + at.tau)), rng)

    def rough_tau(self, spread: float, theta: float) -> float:
        return float(np.log(min(max(spread**2, 1e-6), 5.0)))


class Geometric(NegativeBinomial):
    """The negative binomial with alpha = 1: f(y) = mu^y / (1 + mu)^(y + 1)."""

    name = "geometric"
    title = "geometric"
    dispersion = None
    is_poisson_gamma = False
    special_cases = MappingProxyType({})


def _coefficient(y: Array, size: float) -> Array:
    """Return log choose(y + size - 1, y) and its first two derivatives in -log(size).

    Which formula a count gets depends on that count alone, and so does its rounding.
    """
    counts = np.minimum(np.maximum(y, 0.0), _SHORT_SUM).astype(np.intp)
    j = np.arange(float(counts.max(initial=0)))
    factors, terms = size + j, np.zeros((3, len(j) + 1))
    terms[0, 1:] = np.log(factors / (j + 1.0))
    terms[1, 1:] = slopes = -size / factors
    terms[2, 1:] = slopes * j / -factors
    values, others = np.add.accumulate(terms, 1).take(counts, axis=1), counts != y
    if np.count_nonzero(others):
        values[:, others] = by_count(lambda count: _by_gamma_functions(count, size), y[others])
    return values


def _by_gamma_functions(y: Array, size: float) -> Array:
    if size >= _ASYMPTOTIC:
        value = np.where(
            y + 1 > size,
            _log_rising(y + 1, size - 1) - special.gammaln(size),
            _log_rising(size, y) - special.gammaln(y + 1),
        )
        growth = np.log1p(y / size)
        d1, d2, d3, d4, d5 = (np.expm1(-k * growth) / size**k for k in range(1, 6))
        slope = size * (growth - d1 / 2 - d2 / 12 + d4 / 120)
        quadratic = size**2 * (d1 + d2 / 2 + d3 / 6 - d5 / 30)
    else:
        value = _log_rising(y + 1, size - 1) - special.gammaln(size)
        digamma, trigamma = _polygammas(y + size)
        slope = size * (digamma - special.digamma(size))
        quadratic = size**2 * (trigamma - special.zeta(2, size))
    return np.where(y == 0, 0.0, [value, -slope, slope + quadratic])


def _polygammas(x: Array) -> tuple[Array, Array]:
    inverse, small = 1 / x, x < _ASYMPTOTIC
    square = inverse * inverse
    digamma = np.log(x) - inverse / 2 - square * (1 / 12 - square * (1 / 120 - square / 252))
    trigamma = inverse + square * (0.5 + inverse * (1 / 6 - square * (1 / 30 - square / 42)))
    digamma[small], trigamma[small] = special.digamma(x[small]), special.zeta(2, x[small])
    return digamma, trigamma


def _log_rising(x: Numeric, steps: Numeric) -> Array:
    """Return log Gamma(x + steps) - log Gamma(x), accurately even when x is huge."""
    x, end = np.broadcast_arrays(x, x + steps)
    value = (x - 0.5) * np.log1p(steps / x) + steps * (np.log(end) - 1)
    value += (1 / end - 1 / x) / 12 - (1 / (end * end * end) - 1 / (x * x * x)) / 360
    small = np.minimum(x, end) < _ASYMPTOTIC
    value[small] = special.gammaln(end[small]) - special.gammaln(x[small])
    return value
