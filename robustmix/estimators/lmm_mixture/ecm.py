"""Bai's ECM from many starts at once, to learn where a mixture of mixed models has its maxima.

The coefficients' step is generalised least squares, which is quicker than hers. Mixing is constant,
and the degrees of freedom are held. Arrays are starts by components by subjects.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustmix._typing import Array
from robustmix.likelihoods.lmm import Subjects


@dataclass(frozen=True)
class Runs:
    beta: Array
    psi: Array
    variance: Array
    shares: Array
    values: Array
    posteriors: Array

    def __getitem__(self, chosen: Array | int) -> Runs:
        return Runs(*(array[chosen] for array in vars(self).values()))


def pooled(subjects: Subjects, unit: float, df: float) -> Runs:
    """Fit one component."""
    q = subjects.u.stop - subjects.u.start
    first = Runs(
        subjects.centre[None, None],
        np.eye(q)[None, None] / (2 * q),
        np.full((1, 1), unit**2 / 2),
        *np.ones((3, 1, 1)),
    )
    return iterate(subjects, first, df, 10)


def dask_data(subjects: Subjects, one: Runs, k: int, count: int, rng: np.random.Generator) -> Runs:
    """Put each component through a few subjects of its own, or through a layer of them."""
    x, size = subjects.x, len(subjects.sizes)
    solved = subjects.solve(one.beta[0, 0], one.psi[0, 0], one.variance[0, 0])
    few = min(int(np.ceil(2 * x.stop / np.median(subjects.sizes))), size // k)
    chosen = np.zeros((count, k, size))
    for run in range(count):
        if run % 3:
            picked = rng.choice(size, (k, few), replace=False)
            np.put_along_axis(chosen[run], picked, 1.0, axis=1)
            continue
        along = np.eye(x.stop)[0] if run == 0 else rng.normal(size=x.stop)
        height = np.argsort(np.argsort(solved.crossed[:, x] @ along / subjects.sizes)) / size
        cuts = np.cumsum(np.full(k, 1 / k) if run == 0 else rng.dirichlet(np.full(k, 2.0)))
        chosen[run, np.searchsorted(cuts, height).clip(0, k - 1), np.arange(size)] = 1.0
    chosen *= np.minimum(solved.weights(4.0), 1.0)
    gram = np.tensordot(chosen, subjects.gram[:, x, x], 1)
    gram += 0.1 * subjects.gram[:, x, x].mean(axis=0)
    beta = one.beta + np.linalg.solve(gram, (chosen @ solved.crossed[:, x])[..., None])[..., 0]
    ones = np.ones((count, k))
    psi = one.psi * ones[..., None, None] / 2
    # Classes may differ in their scatter alone.
    variance = one.variance * np.exp(
        rng.normal(0, 0.7, (count, k)) * (np.arange(count) % 2)[:, None]
    )
    return Runs(beta, psi, variance, ones / k, ones[:, 0], chosen)


def iterate(subjects: Subjects, runs: Runs, df: float, iterations: int) -> Runs:
    x, u, gram = subjects.x, subjects.u, subjects.gram
    products = np.einsum("gai,gbj->gabij", gram[:, u, x], gram[:, u, x])
    for _ in range(iterations):
        solved = subjects.solve(runs.beta, runs.psi, runs.variance)
        joint = np.log(runs.shares)[..., None] + solved.log_density(df)
        peak = joint.max(axis=1, keepdims=True)
        heights = np.exp((joint - peak).clip(-200, 0))
        z = heights / heights.sum(axis=1, keepdims=True)
        mass, effects = z * solved.weights(df), solved.effects

        doubt = (z * runs.variance[..., None])[..., None, None] * solved.shrink
        psi = (effects.mT * mass[..., None, :]) @ effects + doubt.sum(axis=2)
        fitted = (gram[:, u, u] * effects[..., None, :]).sum(axis=-1)
        errors = solved.crossed[..., -1] + (effects * (fitted - 2 * solved.crossed[..., u])).sum(-1)
        squares = (mass * errors).sum(axis=2) + np.tensordot(doubt, gram[:, u, u], 3)

        information = np.tensordot(mass, gram[:, x, x], 1)
        information -= np.tensordot(mass[..., None, None] * solved.shrink, products, 3)
        gradient = (mass[..., None, :] @ solved.crossed[..., x])[..., 0, :]
        gradient -= np.tensordot(mass[..., None] * effects, gram[:, u, x], 2)
        information = np.nan_to_num(information)
        information += (
            1e-9 * np.abs(information).max(axis=(2, 3), keepdims=True) + 1e-200
        ) * np.eye(x.stop)
        runs = Runs(
            runs.beta + np.linalg.solve(information, gradient[..., None])[..., 0],
            psi / z.sum(axis=2)[..., None, None],
            np.maximum(squares / (z @ subjects.sizes), 1e-3 * runs.variance),
            z.mean(axis=2),
            (peak[:, 0] + np.log(heights.sum(axis=1))).sum(axis=1),
            z,
        )
    return runs
