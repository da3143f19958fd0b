"""ECM from many starts at once, to learn where a mixture of mixed models has its maxima.

It follows Bai (2014, chapter 2), but the coefficients' step is generalised least squares, which is
quicker. Mixing is constant, and the degrees of freedom are held. A run's parameters are beta, Psi,
the error variance and the mixing shares. Arrays are starts by components by subjects.
"""

import numpy as np

from robustmix._typing import Array
from robustmix.estimators.em_loop import MixtureEM, Runs
from robustmix.likelihoods.lmm import Solved, Subjects


def pooled(subjects: Subjects, unit: float, df: float) -> Runs:
    """Fit one component."""
    q = subjects.u.stop - subjects.u.start
    psi, variance = np.eye(q)[None, None] / (2 * q), np.full((1, 1), unit**2 / 2)
    params = subjects.centre[None, None], psi, variance, np.ones((1, 1))
    return ECM(subjects, df).run(Runs(params, np.ones(1), np.ones((1, 1, 1))), most=10)


def starts(subjects: Subjects, one: Runs, k: int, count: int, rng: np.random.Generator) -> Runs:
    """Put each component through a few subjects of its own, or through a layer of them."""
    x, size = subjects.x, len(subjects.sizes)
    beta, psi, variance, _ = one.params
    solved = subjects.solve(beta[0, 0], psi[0, 0], variance[0, 0])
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
    beta = beta + np.linalg.solve(gram, (chosen @ solved.crossed[:, x])[..., None])[..., 0]
    ones = np.ones((count, k))
    psi = psi * ones[..., None, None] / 2
    # Classes may differ in their scatter alone, so every other start has unequal variances.
    variance = variance * np.exp(rng.normal(0, 0.7, (count, k)) * (np.arange(count) % 2)[:, None])
    return Runs((beta, psi, variance, ones / k), ones[:, 0], chosen)


class ECM(MixtureEM):
    log_floor = -200.0  # leaves room for a posterior to be multiplied by a tiny t weight

    def __init__(self, subjects: Subjects, df: float) -> None:
        self.subjects, self.df = subjects, df
        crossed = subjects.gram[:, subjects.u, subjects.x]
        self.products = np.einsum("gai,gbj->gabij", crossed, crossed)

    def log_joint(self, runs: Runs) -> tuple[Array, Solved]:
        beta, psi, variance, shares = runs.params
        solved = self.subjects.solve(beta, psi, variance)
        return np.log(shares)[..., None] + solved.log_density(self.df), solved

    def maximise(self, runs: Runs, log_densities: Array, z: Array, solved: Solved) -> Runs:
        x, u, gram = self.subjects.x, self.subjects.u, self.subjects.gram
        beta, _, variance, _ = runs.params
        mass, effects = z * solved.weights(self.df), solved.effects

        effects_cov = (z * variance[..., None])[..., None, None] * solved.shrink
        psi = (effects.mT * mass[..., None, :]) @ effects + effects_cov.sum(axis=2)
        fitted = (gram[:, u, u] * effects[..., None, :]).sum(axis=-1)
        errors = solved.crossed[..., -1] + (effects * (fitted - 2 * solved.crossed[..., u])).sum(-1)
        squares = (mass * errors).sum(axis=2) + np.tensordot(effects_cov, gram[:, u, u], 3)

        information = np.tensordot(mass, gram[:, x, x], 1)
        information -= np.tensordot(mass[..., None, None] * solved.shrink, self.products, 3)
        gradient = (mass[..., None, :] @ solved.crossed[..., x])[..., 0, :]
        gradient -= np.tensordot(mass[..., None] * effects, gram[:, u, x], 2)
        information = np.nan_to_num(information)
        ridge = 1e-9 * np.abs(information).max(axis=(2, 3), keepdims=True) + 1e-200
        step = np.linalg.solve(information + ridge * np.eye(x.stop), gradient[..., None])[..., 0]
        psi /= z.sum(axis=2)[..., None, None]
        variance = np.maximum(squares / (z @ self.subjects.sizes), 1e-3 * variance)
        return Runs((beta + step, psi, variance, z.mean(axis=2)), log_densities[:, 0].sum(1), z)
