"""Many quick EM runs at once, on a stand-in for the model, to learn where its solutions lie.

The stand-in is a mixture of canonical GLMs (Gaussian on the transformed response, Poisson or
binomial) whose deviances are divided by a squared scale. Arrays are starts by components by rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from robustmix._typing import Array
from robustmix.data.groups import Grouping
from robustmix.data.model_data import MEAN, MIXING, ModelData
from robustmix.estimators.psi import M_SCALE_TUNING
from robustmix.estimators.starts import Linearised
from robustmix.families.base import THETA, Family, Parameters
from robustmix.families.gaussian import Gaussian
from robustmix.families.poisson import Poisson
from robustmix.likelihoods.likelihood import CUTOFF, Likelihood
from robustmix.numerics.linalg import highest_share, ridge_solve, weighted_quantile
from robustmix.numerics.threads import on_workers

Rule = Literal["ml", "robust", "trimmed"]
LEAST_SCALE_RATIO = 0.01
BOUNDED_LOSS = CUTOFF**2 / 6  # what the bisquare charges a rejected row, in log-likelihood
_WEIGHTED_DEVIANCE = 0.828  # a squared normal's mean under bisquare weights
_ITERATIONS = 80
_CELLS = 30_000  # starts run together only as long as their arrays stay in the cache


@dataclass(frozen=True)
class Runs:
    """The state of several runs. ``odds`` has a row for the point mass too, if there is one."""

    coefficients: Array
    scales: Array
    odds: Array
    values: Array
    posteriors: Array

    def __getitem__(self, runs: Array | slice | int) -> Runs:
        return Runs(*(array[runs] for array in vars(self).values()))

    @staticmethod
    def join(several: list[Runs]) -> Runs:
        return Runs(
            *map(np.concatenate, zip(*(vars(one).values() for one in several), strict=True))
        )


class SurrogateModel:
    """The stand-in model on a sample. Each component's coefficients end with the shared ones."""

    def __init__(
        self, likelihood: Likelihood, rows: ModelData, rule: Rule, trim: float = 0.1
    ) -> None:
        family = likelihood.family.parent
        self.likelihood, self.rows, self.rule, self.trim = likelihood, rows, rule, trim
        self.k, self.own = len(likelihood.families), rows.matrix(MEAN).shape[1]
        self.design = np.hstack([rows.matrix(block.design) for block in likelihood.main.blocks])
        self.offset = rows.offsets.get(MEAN, 0.0) if likelihood.main.link is None else 0.0
        self.weights = rows.fitting_weights(MEAN)
        self.grouping = None if rows.groups is None else Grouping.of(rows.groups, rows.weights)
        self.rough = family.rough_theta(rows.y, rows.trials)
        self.counted = (rows.y != 0) | (not likelihood.has_point_mass)
        self.y = rows.y if family.discrete else self.rough
        self.family: Family = Gaussian()
        if family.discrete:
            self.family = Poisson() if family.scale == "log" else family
        self.saturated = self.family.saturated(self.y, Parameters(self.y, 0.0, rows.trials)).value
        # Robust runs need a scale even for counts: it lets a poor start see past its own rows.
        self.scaled = rule == "robust" or not family.is_canonical
        self.pooled = not likelihood.has_separate_dispersions
        self.least_scale = (
            1.0 if family.discrete else 1e-9 * float(np.median(np.abs(self.y[self.counted])) or 1)
        )

    def theta(self, coefficients: Array) -> Array:
        return coefficients @ self.design.T + self.offset

    def starts(self, count: int, rng: np.random.Generator) -> Runs:
        """Put each component through a few random rows; or, now and then, stack them in layers."""
        target, weights = self.rough - self.offset, self.weights * self.counted
        (n, width), k = self.design.shape, self.k
        pooled = ridge_solve(self.design, target, weights)
        height = np.argsort(np.argsort(target - self.design @ pooled)) / n
        runs = []
        for run in range(count):
            chance = rng.exponential(size=(k, n)) / weights
            size = min(width + 1 if run % 2 else 2 * width + 1, np.count_nonzero(weights))
            chosen = chance <= np.sort(chance, axis=1)[:, [size - 1]]
            if run % 4 == 0:
                cuts = (
                    np.linspace(0, 1, k + 1)
                    if run == 0
                    else np.r_[0, np.sort(rng.random(k - 1)), 1]
                )
                chosen = weights * ((height >= cuts[:-1, None]) & (height < cuts[1:, None]))
            runs.append(ridge_solve(self.design, target, 1.0 * chosen, pooled))
        coefficients = np.array(runs)
        coefficients[..., self.own :] = coefficients[..., self.own :].mean(axis=1, keepdims=True)

        scales = np.ones((count, k))
        if self.scaled:
            deviance = self._fit(coefficients)[0][..., self.counted]
            nearest = deviance.min(axis=1, keepdims=True) if self.pooled else deviance
            typical = weighted_quantile(
                nearest, weights[self.counted], 0.5 if self.pooled else 0.5 / k
            )
            scales *= np.maximum(np.sqrt(typical) / 0.6745, self.least_scale)
        components = len(self.likelihood.components)
        odds = np.zeros((count, components, self.rows.matrix(MIXING).shape[1]))
        return Runs(coefficients, scales, odds, np.zeros(count), np.zeros((count, components, n)))

    def run(self, runs: Runs) -> Runs:
        """Iterate every run until its posteriors settle."""
        together = max(1, _CELLS // (self.k * len(self.y) * max(1, self.design.shape[1] // 4)))
        batches = [runs[i : i + together] for i in range(0, len(runs.values), together)]
        return Runs.join(list(on_workers(self._run_batch, batches)))

    def _run_batch(self, active: Runs) -> Runs:
        numbers, finished, order = np.arange(len(active.values)), [], []
        for iteration in range(1, _ITERATIONS + 1):
            before, active = active, self._step(active)
            change = np.abs(active.posteriors - before.posteriors).mean(axis=(1, 2))
            change += np.abs(np.log(active.scales / before.scales)).max(axis=1) / 10
            going = ((change > 3e-4) | (iteration < 5)) & (iteration < _ITERATIONS)
            finished.append(active[~going])
            order.append(numbers[~going])
            active, numbers = active[going], numbers[going]
            if not numbers.size:
                break
        return Runs.join(finished)[np.argsort(np.concatenate(order))]

    def _fit(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """Return deviances, scores and information, before scaling."""
        jet = self.family.log_density(
            self.y, Parameters(self.theta(coefficients), 0.0, self.rows.trials)
        )
        deviance = (2 * (self.saturated - jet.value)).clip(0.0, 1e200)
        return deviance, jet.gradient[THETA], -jet.hessian[THETA, THETA]

    def _step(self, runs: Runs) -> Runs:
        raw, score, information = self._fit(runs.coefficients)
        precision = runs.scales[..., None] ** -2.0
        deviance = raw * precision
        log_odds = runs.odds @ self.rows.matrix(MIXING).T
        log_priors = log_odds - _log_total(log_odds)[0]
        posteriors, values, kept = self._expect(deviance, runs.scales, log_priors)

        mass = posteriors * (self.weights * kept)
        scales = self._scales(runs.scales, deviance, mass[:, : self.k])
        if self.rule == "robust":
            mass[:, : self.k] *= _bisquare(deviance)
        weights = mass[:, : self.k] * precision
        step = self._newton_step(weights * score, weights * information)
        if self.family.discrete:
            step /= np.maximum(
                np.abs(step @ self.design.T).max(axis=(1, 2), keepdims=True) / 2, 1.0
            )
        odds = self._odds(runs.odds, mass, np.exp(log_priors))
        return Runs(runs.coefficients + step, scales, odds, values, posteriors)

    def _expect(
        self, deviance: Array, scales: Array, log_priors: Array
    ) -> tuple[Array, Array, Array]:
        """Return the posteriors, each run's objective, and the weight that trimming leaves."""
        if self.rule == "robust" and self.grouping is not None:
            deviance = np.minimum(deviance, CUTOFF**2)
        logs = self.saturated - deviance / 2 - np.log(scales)[..., None]
        if self.likelihood.has_point_mass:
            logs = logs if self.family.discrete else np.where(self.counted, logs, -1e100)
            point = np.broadcast_to(-1e100 * self.counted, logs[:, :1].shape)
            logs = np.concatenate([logs, point], axis=1)
        share = np.ones(1)
        if self.grouping is not None:
            sums = self.grouping.sums(logs.reshape(-1, len(self.y)).T)[self.grouping.of_row]
            logs, share = sums.T.reshape(logs.shape), self.grouping.shares
        totals, posteriors = _log_total(logs + log_priors)
        totals, kept = totals * share, np.ones(1)
        if self.rule == "trimmed":
            kept = highest_share(totals, self.rows.weights, 1 - self.trim)
        elif self.rule == "robust":
            totals = np.maximum(
                totals, self.saturated - BOUNDED_LOSS - np.log(scales).mean(axis=1)[:, None, None]
            )
        return posteriors, (totals * kept)[:, 0] @ self.weights, kept

    def _scales(self, scales: Array, deviance: Array, mass: Array) -> Array:
        if not self.scaled:
            return scales
        loss = deviance
        if self.rule == "robust" and not self.pooled:
            mass, loss = mass * _bisquare(deviance), deviance / _WEIGHTED_DEVIANCE
        elif self.rule == "robust":
            room = (1 - deviance / M_SCALE_TUNING**2).clip(0.0, 1.0)
            loss = 2 - 2 * room * room * room
        axes = (1, 2) if self.pooled else 2
        ratio = ((mass * loss).sum(axis=axes) + 1e-12) / (mass.sum(axis=axes) + 1e-12)
        scales = scales * np.sqrt(ratio).reshape(len(scales), -1)
        floor = np.maximum(
            LEAST_SCALE_RATIO / 10 * np.median(scales, axis=1, keepdims=True), self.least_scale
        )
        return np.maximum(scales, floor)

    def _newton_step(self, score: Array, information: Array) -> Array:
        """Solve for all components' own coefficients and the shared ones together."""
        runs, own, width = len(score), self.own, self.design.shape[1]
        grams, pulls = (
            (self.design.T * information[..., None, :]) @ self.design,
            score @ self.design,
        )
        size = self.k * own + width - own
        gram, gradient = np.zeros((runs, size, size)), np.zeros((runs, size))
        places = [np.r_[j * own : (j + 1) * own, self.k * own : size] for j in range(self.k)]
        for j, place in enumerate(places):
            gram[:, place[:, None], place] += grams[:, j]
            gradient[:, place] += pulls[:, j]
        diagonal = np.einsum("ijj->ij", gram)
        diagonal += 1e-8 * diagonal + 1e-13 * diagonal.max(axis=1, keepdims=True) + 1e-200
        return np.nan_to_num(np.linalg.solve(gram, gradient[..., None])[:, places, 0])

    def _odds(self, odds: Array, mass: Array, priors: Array) -> Array:
        """Take a bounded step towards the multinomial fit, which is exact for constant odds."""
        design = self.rows.matrix(MIXING)
        if self.grouping is not None:
            mass = mass * (self.grouping.shares / self.grouping.shares.mean())
        expected = priors * mass.sum(axis=1, keepdims=True)
        lift = (mass.sum(axis=2, keepdims=True) + 1e-3) / (
            expected.sum(axis=2, keepdims=True) + 1e-3
        )
        target = np.log(lift) * self.weights + 2 * (mass - lift * expected)
        return odds + target @ design / self.weights.sum()

    def params(self, run: Runs) -> Array:
        """Return one run's solution as working parameters of the real model."""
        likelihood, family = self.likelihood, self.likelihood.family.parent
        params, theta = np.zeros(likelihood.size), self.theta(run.coefficients)
        for j, component in enumerate(likelihood.components):
            if component.odds is not None:
                params[likelihood.predictors[component.odds].blocks[0].span] = (
                    run.odds[j] - run.odds[0]
                )
            if component.family is None:
                continue
            mean, *dispersion = (likelihood.predictors[key] for key in component.keys)
            mass, coefficients = self.weights * (run.posteriors[j] + 1e-6), run.coefficients[j]
            if mean.link is not None:
                coefficients = Linearised.through(likelihood, self.rows, theta[j]).fit(mass)
            params[np.r_[tuple(block.span for block in mean.blocks)]] = coefficients
            typical = float(np.average(theta[j], weights=mass))
            spread = run.scales[j] * (np.exp(-typical / 2) if family.discrete else 1.0)
            for predictor in dispersion:
                params[predictor.blocks[0].span] = predictor.to_linear(
                    family.rough_tau(spread, typical)
                )
        return params


def _bisquare(deviance: Array) -> Array:
    return (1 - deviance / CUTOFF**2).clip(0.0, 1.0) ** 2


def _log_total(logs: Array) -> tuple[Array, Array]:
    """Return log(sum(exp(logs))) over the components, and each one's share."""
    peak = logs.max(axis=1, keepdims=True)
    heights = np.exp((logs - peak).clip(-300.0, 0.0))
    total = heights.sum(axis=1, keepdims=True)
    return peak + np.log(total), heights / total
