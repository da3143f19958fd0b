"""The negative binomial with variance (1 + delta) mu, written as a user would write it."""

import numpy as np
from scipy import special

from robustmix.families import TAU, THETA, CountFamily, Jet, Moments


class NB1(CountFamily):
    name, dispersion = "nb1", "delta"

    def log_density(self, y, at):
        size, p = np.exp(at.theta - at.tau), special.expit(at.tau)
        log_q = special.log_expit(-at.tau)
        value = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
        score = size * (special.digamma(y + size) - special.digamma(size) + log_q)
        curvature = score + size**2 * (special.zeta(2, y + size) - special.zeta(2, size))
        return Jet(
            value + size * log_q + y * special.log_expit(at.tau),
            {THETA: score, TAU: y * (1 - p) - size * p - score},
            {
                (THETA, THETA): curvature,
                (THETA, TAU): -curvature - size * p,
                (TAU, TAU): curvature + 2 * size * p - (y + size) * p * (1 - p),
            },
        )

    def moments(self, at):
        mean, delta = (dual.exp() for dual in at.duals())
        return Moments(mean, mean * (1 + delta), 1 / (1 + delta))
