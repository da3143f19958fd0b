"""Laplace's marginal likelihood of the smoothing parameters, at a fixed curvature."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from robustmix._typing import Array
from robustmix.numerics.linalg import definite
from robustmix.numerics.newton import Evaluation, newton

_LEAST_PRECISION = 1e-3  # of a typical coefficient's prior, or separation would go unchecked
_MOST_VARIANCE = 10.0  # of rho: over a wider range the fit is far from linear in it
_MOST_PRECISION = 1e9  # times the information; more changes nothing, and costs digits


def profiled(information: Array, kept: Array, others: Array) -> Array:
    """Return the information of the ``kept`` parameters when the ``others`` are estimated too."""
    both = np.append(others, kept)
    own = information[np.ix_(both, both)]
    own = definite((own + own.T) / 2)
    lower = np.linalg.cholesky(own + 1e-13 * own.diagonal().max() * np.eye(len(own)))
    rest = lower[len(others) :, len(others) :]
    return rest @ rest.T


@dataclass(frozen=True)
class Criterion:
    """The marginal likelihood if the log-likelihood is t'b - b'K b / 2, and b is normal.

    The prior precision S is diagonal: exp(rho) of a coefficient's curve, times its ``roughness``.
    With r a curve's number of penalised coefficients, the criterion is

        (t'(K + S)^-1 t + sum_j r_j rho_j - log |K + S|) / 2.
    """

    information: Array  # K
    target: Array  # t
    roughness: Array
    members: Array  # coefficients by curves: 1 where it belongs

    def precisions(self, rho: Array) -> Array:
        most = _MOST_PRECISION * max(self.information.diagonal().max(), 1.0)
        return np.minimum(self.members @ np.exp(rho) * self.roughness, most)

    def middle(self) -> Array:
        """Return the rho that halves a typical coefficient."""
        sizes = self.members.sum(axis=0)
        return np.log(np.maximum(self.information.diagonal() @ self.members / sizes, 1.0))

    def posterior(self, precisions: Array) -> tuple[Array, Array, float]:
        """Return the coefficients' mean, their covariance, and log |K + S|."""
        lower = np.linalg.cholesky(self.information + np.diag(precisions))
        covariance = linalg.cho_solve((lower, True), np.eye(len(lower)), check_finite=False)
        return covariance @ self.target, covariance, 2 * np.log(lower.diagonal()).sum()

    def __call__(self, rho: Array) -> Evaluation:
        precisions, members = self.members @ np.exp(rho) * self.roughness, self.members
        mean, covariance, determinant = self.posterior(precisions)
        barrier, pulls = _LEAST_PRECISION * np.exp(-rho), precisions * mean
        value = (self.target @ mean + members.sum(axis=0) @ rho - determinant) / 2 - barrier.sum()
        shrinkage = covariance * precisions
        spent = (shrinkage.diagonal() + pulls * mean) @ members / 2
        crossed = covariance * np.outer(pulls, pulls) + shrinkage * shrinkage.T / 2
        information = np.diag(spent + barrier) - members.T @ crossed @ members
        return Evaluation(value, members.sum(axis=0) / 2 - spent + barrier, information)

    def choice_root(self, rho: Array, coefficients: Array) -> Array:
        """Return a root of the variance of S b that is due to rho (Kass & Steffey 1989)."""
        values, vectors = np.linalg.eigh(self(rho).information)
        pulls = self.members * (self.precisions(rho) * coefficients)[:, None]
        return pulls @ (vectors / np.sqrt(np.abs(values) + 1 / _MOST_VARIANCE))

    def maximum(self, near: Array | None) -> Array:
        """Climb from ``near``, but never from where a curve is so straight that it is flat."""
        start = self.middle()
        if near is not None:
            smoothest = np.where(self.members > 0, self.roughness[:, None], np.inf).min(axis=0)
            start = np.minimum(near, start + np.log(100 / smoothest))
        return newton(self, start, lambda step: np.abs(step).max(), maxiter=100, tol=1e-9).params
