"""The logistic distribution, written as a user would write it."""

import numpy as np
from scipy import special

from robustmix.families import TAU, THETA, ContinuousFamily, Jet, Moments


class Logistic(ContinuousFamily):
    name, scale, dispersion = "logistic", "identity", "s"

    def log_density(self, y, at):
        s = np.exp(at.tau)
        z = (y - at.theta) / s
        t = np.tanh(z / 2)
        dt = (1 - t * t) / 2
        return Jet(
            special.log_expit(z) + special.log_expit(-z) - at.tau,
            {THETA: t / s, TAU: z * t - 1},
            {
                (THETA, THETA): -dt / s**2,
                (THETA, TAU): -(t + z * dt) / s,
                (TAU, TAU): -z * (t + z * dt),
            },
        )

    def moments(self, at):
        mean, tau = at.duals()
        variance = (2 * tau).exp() * np.full_like(at.theta, np.pi**2 / 3)
        return Moments(mean, variance, 1 / variance)

    def cdf(self, y, at):
        return special.expit((y - at.theta) / np.exp(at.tau))

    def from_normal(self, z, at):
        return at.theta + np.exp(at.tau) * (special.log_ndtr(z) - special.log_ndtr(-z))
