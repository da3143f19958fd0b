"""The scale that a mixture of mixed models is solved on."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from robustmix._typing import Array, Numeric
from robustmix.data.model_data import MIXING, RANDOM, ModelData
from robustmix.estimators.problem import Problem
from robustmix.families.links import Link, bounded, soft_limit
from robustmix.likelihoods.correlation import Autoregressive
from robustmix.likelihoods.lmm import symmetric_units
from robustmix.likelihoods.lmm_mixture import COVARIANCE, DF, RHO, SIGMA, MixedMixture
from robustmix.numerics.linalg import factorise, transformed

_DF_LINK = soft_limit(np.log(1e6), -1)  # beyond this a t is a normal, and its derivatives are noise


def _rho_link(series: Autoregressive) -> Link:
    """Put the correlation across the typical gap on a logit scale, whatever the units of time."""
    if series.is_signed:
        return bounded(-1.0, 1.0)

    def forward(eta: Numeric) -> tuple[Numeric, Numeric, Numeric]:
        rho, rate = (
            np.exp(special.log_expit(eta) / series.typical),
            special.expit(-eta) / series.typical,
        )
        return rho, rho * rate, rho * rate * (rate - special.expit(eta))

    return Link(
        forward,
        lambda rho: special.logit(np.clip(np.maximum(rho, 0) ** series.typical, 1e-12, 1 - 1e-12)),
    )


@dataclass(frozen=True)
class CholeskyProblem(Problem):
    """The likelihood takes `natural` parameters, for orthonormal designs times y's ``unit``.

    The working ones hold logs in place of sigma and df, a logit for rho, and for each Psi = R'R the
    triangle R, with the log of its diagonal.
    """

    likelihood: MixedMixture
    unit: float
    turn: Array  # takes natural random effects to the reported ones
    rho_link: Link

    @classmethod
    def in_units(cls, likelihood: MixedMixture, rows: ModelData, unit: float) -> CholeskyProblem:
        transforms = {
            part: factorise(rows.matrix(part), rows.weights).inverse()
            * (1.0 if part == MIXING else unit)
            for part in rows.designs
        }
        turn, upper = transforms[RANDOM], np.triu_indices(likelihood.q)
        on_triangle = (turn @ symmetric_units(likelihood.q) @ turn.T)[:, *upper].T
        basis = np.eye(likelihood.size)
        for predictor in likelihood.predictors:
            (block,) = predictor.blocks
            if block.design is not None:
                own = on_triangle if block.design == RANDOM else transforms[block.design]
                basis[block.span, block.span] = own
        designs = {part: transformed(x, transforms[part]) for part, x in rows.designs.items()}
        link = _rho_link(Autoregressive(rows, 1.0)) if likelihood.ar1 else bounded(-1.0, 1.0)
        return cls(likelihood, replace(rows, designs=designs), basis, unit, turn, link)

    def spans(self, role: int) -> list[slice]:
        keys = {self.likelihood.key(component, role) for component in self.likelihood.components}
        return [self.likelihood.span(key) for key in sorted(k for k in keys if k is not None)]

    def natural(self, params: Array) -> tuple[Array, Array, list[tuple[slice, Array]]]:
        """Return the natural parameters, their Jacobian, and their second derivatives by span."""
        values, jacobian, hessians = params.copy(), np.eye(len(params)), []
        for span in self.spans(SIGMA):
            values[span] = jacobian[span, span] = self.unit * np.exp(params[span])
            hessians.append((span, values[span][:, None, None]))
        for span in self.spans(DF):
            log, slope, curvature = _DF_LINK.forward(params[span])
            values[span], jacobian[span, span] = np.exp(log), np.exp(log) * slope
            hessians.append((span, (np.exp(log) * (slope**2 + curvature))[:, None, None]))
        for span in self.spans(RHO):
            values[span], jacobian[span, span], curvature = self.rho_link.forward(params[span])
            hessians.append((span, np.reshape(curvature, (1, 1, 1))))
        upper = np.triu_indices(self.likelihood.q)
        units, diagonal = np.triu(symmetric_units(self.likelihood.q)), upper[0] == upper[1]
        for span in self.spans(COVARIANCE):
            entries = np.where(diagonal, np.exp(params[span]), params[span])
            root = np.tensordot(entries, units, 1)
            moves = units * np.where(diagonal, entries, 1.0)[:, None, None]
            slopes, pairs = moves.mT @ root, moves.mT[:, None] @ moves
            slopes, pairs = (slopes + slopes.mT)[:, *upper], (pairs + pairs.mT)[..., *upper]
            values[span], jacobian[span, span] = (root.T @ root)[upper], slopes.T
            hessians.append((span, pairs.T + slopes.T[:, None] * np.diag(diagonal)))
        return values, jacobian, hessians

    def from_natural(self, values: Array) -> Array:
        params, upper = values.copy(), np.triu_indices(self.likelihood.q)
        for span in self.spans(SIGMA):
            params[span] = np.log(values[span] / self.unit)
        for span in self.spans(DF):
            params[span] = _DF_LINK.inverse(np.log(values[span]))
        for span in self.spans(RHO):
            params[span] = self.rho_link.inverse(values[span])
        for span, one in zip(self.spans(COVARIANCE), self.likelihood.classes(values), strict=True):
            spectrum, vectors = np.linalg.eigh(one.psi)
            if spectrum[0] < -1e-6 * abs(spectrum[-1]):
                raise ValueError("start_params must hold a valid covariance for each re_cov.")
            floor = 1e-12 * (spectrum[-1] + (one.sigma / self.unit) ** 2)
            root = np.linalg.cholesky((vectors * np.maximum(spectrum, floor)) @ vectors.T).T
            np.fill_diagonal(root, np.log(np.diag(root)))
            params[span] = root[upper]
        return params

    def reported(self, params: Array) -> Array:
        return self.basis @ self.natural(params)[0]

    def working(self, reported: Array) -> Array:
        scale = np.abs(np.diag(self.basis))
        return self.from_natural(np.linalg.solve(self.basis / scale[:, None], reported / scale))

    def jacobian(self, params: Array) -> Array:
        return self.basis @ self.natural(params)[1]
