"""Adaptive Gauss-Hermite quadrature over the effects of a single grouping."""

from functools import cache
from itertools import product

import numpy as np
from scipy import special

from robustmix._typing import Array
from robustmix.data.groups import Grouping
from robustmix.likelihoods.mixed.laplace import Integral, through_mode
from robustmix.likelihoods.mixed.mode import FLATTEST, Mode
from robustmix.numerics.multifrontal import Entries

_CELLS = 32_768  # rows times nodes at once, which then stay in the cache


def quadrature(mode: Mode, points: int) -> Integral:
    """Return, summed over the levels (Liu & Pierce 1994),

        log |R| + log sum_k w_k exp f(v + R z_k),

    where v is the mode of the integrand f, and R R' the inverse of its curvature there. The nodes z
    have so many ``points`` along each effect. The gradient allows for how v and R move.
    """
    loadings, point = mode.loadings, mode.point
    integrand, design = loadings.integrand, loadings.integrand.design
    (positions,), codes = design.pattern.positions, design.codes[0]
    covariance, (levels, width) = mode.curvature.factors.inverse(), positions.shape
    spreads, centre = covariance.fronts, point.effects[positions]
    if mode.is_flat:  # the nodes must not lie far beyond the normal density
        values, vectors = np.linalg.eigh(spreads)
        spreads = (vectors * values.clip(0, 1 / FLATTEST)[:, None]) @ vectors.mT
    root = np.linalg.cholesky(spreads)
    summing = Grouping.of(codes, np.ones(len(codes)), levels).summing
    nodes, log_weights = _rule(width, points)

    # Running sums over the nodes, each relative to its level's largest term so far.
    peak, mass = np.full(levels, -np.inf), np.zeros(levels)
    pull, spread = np.zeros((levels, width)), np.zeros((levels, width, width))
    slopes, by_slot = np.zeros((len(point.linear), len(codes))), np.zeros((width, len(codes)))
    fixed = [own[:, None] if np.ndim(own) else own for own in point.linear]
    for first in range(0, len(nodes), length := max(_CELLS // len(codes), 1)):
        z = nodes[first : first + length]
        moves = (root @ z.T).transpose(1, 0, 2)  # slots by levels by nodes
        v, linear = centre.T[:, :, None] + moves, list(fixed)
        for key, values, own in zip(design.keys, loadings.values, moves, strict=True):
            linear[key] = linear[key] + values[:, None] * own[codes]
        jet = integrand.jet(linear, slice(None))
        logs = summing @ jet.value - (v * v).sum(axis=0) / 2 + log_weights[first : first + length]
        before, peak = peak, np.maximum(peak, logs.max(axis=1))
        kept, shares = np.exp(before - peak), np.exp(logs - peak[:, None])
        mass, pull, spread = (
            mass * kept + shares.sum(axis=1),
            (pull.T * kept).T,
            (spread.T * kept).T,
        )
        slopes, by_slot = slopes * kept[codes], by_slot * kept[codes]
        weighted = {key: own * shares[codes] for key, own in jet.gradient.items()}
        for key, own in weighted.items():
            slopes[key] += own.sum(axis=1)
        for j, (key, values) in enumerate(zip(design.keys, loadings.values, strict=True)):
            by_slot[j] += np.einsum("ik,ik->i", weighted[key], v[j][codes])
            in_v = summing @ (weighted[key] * values[:, None]) - v[j] * shares
            pull[:, j] += in_v.sum(axis=1)
            spread[:, j] += in_v @ z

    # Cholesky's R changes by -R times the lower triangle of R' dH R, with its diagonal halved.
    scale = np.tril(root.mT @ spread / mass[:, None, None] + np.eye(width))
    scale = root @ (scale + np.tril(scale, -1).mT) @ root.mT
    moving = Entries(scale, covariance.border, covariance.corner)
    more, more_by_slot, _ = through_mode(mode, moving, (pull / mass[:, None]).ravel())
    by_effect = np.log(np.einsum("laa->la", root))
    by_effect[:, 0] += peak + np.log(mass)
    return Integral(
        mode,
        float(by_effect.sum()),
        np.zeros(len(codes)),
        by_effect.ravel(),
        {key: own / mass[codes] + more.get(key, 0.0) for key, own in enumerate(slopes)},
        [own / mass[codes] + other for own, other in zip(by_slot, more_by_slot, strict=True)],
        covariance,
    )


@cache
def _rule(width: int, points: int) -> tuple[Array, Array]:
    """Return the nodes, and the logs of their weights over the normal density."""
    z, weights = special.roots_hermitenorm(points)
    logs = np.log(weights / weights.sum()) + z * z / 2
    return np.array(list(product(z, repeat=width))), np.sum(
        list(product(logs, repeat=width)), axis=1
    )
