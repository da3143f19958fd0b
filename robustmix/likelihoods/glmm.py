"""Normal intercepts for groups, integrated out by adaptive Gauss-Hermite quadrature.

A group's effects are its standard deviations times standard normals u. The nodes for u are
centred on the mode of the integrand and scaled by its curvature; one node is Laplace's method.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
from scipy import special

from robustmix._typing import Array
from robustmix.data.groups import Grouping
from robustmix.data.model_data import ModelData
from robustmix.likelihoods.likelihood import Density, Likelihood
from robustmix.likelihoods.predictive import Clustered, Distribution, PredictiveComponent
from robustmix.likelihoods.predictors import PredictorValue
from robustmix.numerics.autodiff import Dual, Jet

_NUDGE = 3e-3  # in posterior standard deviations


@dataclass(frozen=True)
class RandomIntercepts(Clustered):
    """The last ``effects`` predictors are log standard deviations, for the first ``effects``."""

    points: int = 1

    @property
    def conditional(self) -> Likelihood:
        """The model of a group whose intercepts are zero, or are in the offsets."""
        return Likelihood(self.predictors[: -self.effects], self.components)

    def density(
        self, predicted: Sequence[PredictorValue], rows: ModelData, *, resistant: bool = False
    ) -> Density:
        """Integrate. The gradient is exact; the Hessian holds the nodes still, so it needs many."""
        integrand = _Integrand(self, predicted, rows)
        mode, root = integrand.mode()
        z, log_weights, for_gradient, for_hessian = _rule(self.effects, self.points)
        u = mode[:, None] + z @ root.transpose(0, 2, 1)
        jet, heights, slopes = integrand.at(u)
        logs = heights + log_weights
        total = special.logsumexp(logs, axis=1)
        shares = np.exp(logs - total[:, None])

        # The nodes move with the parameters. What that adds to the gradient is a combination of
        # its first and second derivatives in u at the mode, which nodes close by supply.
        slopes = slopes @ root
        on_scale = np.tril(np.einsum("gk,gka,kb->gab", shares, slopes, z) + np.eye(self.effects))
        on_scale *= 1 - np.eye(self.effects) / 2
        moving = shares + np.einsum("gab,abk->gk", on_scale, for_hessian)
        moving += np.einsum("gk,gka->ga", moving, slopes) @ for_gradient

        grouping, of_row = integrand.grouping, integrand.grouping.of_row
        jet, posteriors, moving = integrand.with_deviations(jet, u), shares[of_row], moving[of_row]
        value = total + np.log(np.einsum("gaa->ga", root)).sum(axis=1)
        log_density = Jet(
            value[of_row] * grouping.shares,
            {key: _dot(moving, d) for key, d in jet.gradient.items()},
            {key: _dot(posteriors, d) for key, d in jet.hessian.items()},
        )
        nodes = range(self.points**self.effects)
        scores = {key: np.broadcast_to(d, posteriors.shape) for key, d in jet.gradient.items()}
        joint = [Jet(0.0, {key: d[:, k] for key, d in scores.items()}) for k in nodes]
        by_node = [posteriors[:, k] for k in nodes]
        return Density(log_density, [], joint, by_node, Jet(0.0), grouping)

    def modes(self, params: Array, rows: ModelData) -> tuple[Array, Array]:
        """Return each group's likeliest intercepts, and their conditional standard deviations."""
        integrand = _Integrand(self, self.predict(params, rows), rows)
        mode, root = integrand.mode()
        return mode * integrand.deviations, np.linalg.norm(root, axis=2) * integrand.deviations

    def marginal(self, predicted: Sequence[PredictorValue], rows: ModelData) -> Distribution:
        first = len(predicted) - self.effects

        deviations = [Dual(p.value, {key: 1.0}).exp() for key, p in enumerate(predicted)][first:]
        centre = Distribution.of(self.conditional, predicted[:first], rows)
        structural, (counts,) = centre.structural, centre.components
        if self.effects > 1:
            structural = Dual(0.0)
            for z, weight in zip(*_even_rule(0.25), strict=True):
                odds = Dual(predicted[1].value, {1: 1.0}) + deviations[1] * z
                structural += weight / (1.0 + (-odds).exp())
        # Nodes must be closer together than a count is wide.
        moments = counts.family.moments(counts.at)
        sharpest = np.max(moments.mean.value**2 / moments.variance.value, initial=0.0)
        width = 1 / (deviations[0].value * np.sqrt(1 + 3 * sharpest))
        components, step = [], np.clip(np.nan_to_num(width), 0.05, 0.5)
        for z, weight in zip(*_even_rule(step, deviations[0].value), strict=True):
            shift = deviations[0] * z
            inputs = [counts.inputs[0] + shift, *counts.inputs[1:]]
            at = replace(counts.at, theta=counts.at.theta + shift.value)
            prior = (1.0 - structural) * weight
            components.append(PredictiveComponent(prior, counts.family, inputs, at))
        return Distribution(structural, components)

    def draw(self, params: Array, rows: ModelData, rng: np.random.Generator) -> Array:
        assert rows.groups is not None
        predicted = self.predict(params, rows)
        for key, deviation in enumerate(predicted[-self.effects :]):
            effects = rng.normal(0, np.exp(deviation.value), rows.groups.max() + 1)
            predicted[key] = PredictorValue(predicted[key].value + effects[rows.groups])
        return Distribution.of(self.conditional, predicted, rows).draw(rng)


class _Integrand:
    """The log of a group's likelihood times the density of u. Arrays are groups by nodes."""

    def __init__(
        self, model: RandomIntercepts, predicted: Sequence[PredictorValue], rows: ModelData
    ) -> None:
        assert rows.groups is not None
        self.likelihood, self.effects = model.conditional, model.effects
        self.grouping = Grouping.of(rows.groups, rows.weights)
        self.deviations = np.exp([p.value for p in predicted[-self.effects :]])
        self.predicted = predicted[: -self.effects]
        trials = None if rows.trials is None else rows.trials[:, None]
        self.rows = ModelData(rows.y[:, None], {}, rows.weights, trials=trials)

    def at(self, u: Array) -> tuple[Jet, Array, Array]:
        """Return the rows' log densities, and the integrand with its gradient in u."""
        values = [p.value[:, None] if np.ndim(p.value) else p.value for p in self.predicted]
        for key, deviation in enumerate(self.deviations):
            values[key] = values[key] + deviation * u[self.grouping.of_row, :, key]
        jet = self.likelihood.density(list(map(PredictorValue, values)), self.rows).log_density
        sums = [self.grouping.sums(jet.gradient[key]) for key in range(self.effects)]
        heights = self.grouping.sums(jet.value) - 0.5 * (u * u).sum(axis=2)
        return jet, heights, np.stack(sums, axis=2) * self.deviations - u

    def with_deviations(self, jet: Jet, u: Array) -> Jet:
        """Add the derivatives in the log standard deviations."""
        first = len(self.predicted)
        gradient, hessian = dict(jet.gradient), dict(jet.hessian)
        for key, deviation in enumerate(self.deviations):
            own, shift = first + key, deviation * u[self.grouping.of_row, :, key]
            for other in list(gradient):
                hessian[other, own] = hessian[min(key, other), max(key, other)] * shift
            gradient[own] = gradient[key] * shift
            hessian[own, own] = hessian[key, own] * shift + gradient[own]
        return Jet(jet.value, gradient, hessian)

    def mode(self) -> tuple[Array, Array]:
        """Return the modes, and lower-triangular roots of the inverse curvatures there."""
        u = np.zeros((self.grouping.summing.shape[0], self.effects))
        height, step, information = self._newton(u)
        for _ in range(200):
            there, next_step, next_information = self._newton(u + step)
            better = ~(there < height - 1e-9 * (1 + np.abs(height)))
            u[better] += step[better]
            height[better], information[better] = there[better], next_information[better]
            step = np.where(better[:, None], next_step, step / 2)
            if not np.abs(step).max() > 1e-10:
                break
        return u, np.linalg.cholesky(np.linalg.inv(information))

    def _newton(self, u: Array) -> tuple[Array, Array, Array]:
        jet, heights, slopes = self.at(u[:, None])
        information = np.tile(np.eye(self.effects), (len(u), 1, 1))
        for a, b in product(range(self.effects), repeat=2):
            summed = self.grouping.sums(jet.hessian[min(a, b), max(a, b)])[:, 0]
            information[:, a, b] -= np.nan_to_num(summed * self.deviations[a] * self.deviations[b])
        # Zeros that may be structural can make the integrand convex in places.
        lowest = (
            information[:, 0, 0] if self.effects == 1 else np.linalg.eigvalsh(information)[:, 0]
        )
        lift = np.where(lowest < 0.05, np.maximum(0.05, -lowest) - lowest, 0.0)
        lift += 1e-13 * np.abs(information).max(axis=(1, 2))
        information += lift[:, None, None] * np.eye(self.effects)
        step = np.linalg.solve(information, slopes.transpose(0, 2, 1))[..., 0]
        longest = np.abs(step * self.deviations).max(axis=1, keepdims=True)
        return heights[:, 0], step / np.maximum(longest / 2, 1.0), information


@cache
def _rule(effects: int, points: int) -> tuple[Array, Array, Array, Array]:
    """Return nodes, log weights, and the weights that give first and second derivatives at zero.

    The last few nodes serve only those derivatives.
    """
    z, weights = special.roots_hermitenorm(points)
    logs = np.log(weights / weights.sum()) + z * z / 2
    eye = np.eye(effects)
    directions = np.array([*eye, *[eye.sum(axis=0)] * (effects - 1)])
    grid, nudges = list(product(z, repeat=effects)), _NUDGE * directions
    nodes = np.vstack([grid, np.zeros(effects), nudges, -nudges])
    log_weights = np.full(len(nodes), -np.inf)
    log_weights[: points**effects] = np.sum(list(product(logs, repeat=effects)), axis=1)
    centre, *sides = np.eye(len(nodes))[points**effects :]
    forth, back = np.split(np.array(sides), 2)
    along = (forth + back - 2 * centre) / _NUDGE**2
    for_hessian = np.einsum("ab,ak->abk", eye, along[:effects])
    if effects == 2:
        for_hessian[0, 1] = for_hessian[1, 0] = (along[2] - along[0] - along[1]) / 2
    return nodes, log_weights, (forth - back)[:effects] / (2 * _NUDGE), for_hessian


def _even_rule(step: float, deviation: float = 0.0) -> tuple[Array, Array]:
    """Return a normal rule that reaches far enough up for the variance of a lognormal."""
    z = np.arange(-6, np.clip(2 * np.nan_to_num(deviation) + 6, 9, 36), step)
    return z, special.softmax(-z * z / 2)


def _dot(weights: Array, values: Array) -> Array:
    return np.einsum("ij,ij->i", weights, np.broadcast_to(values, weights.shape))
