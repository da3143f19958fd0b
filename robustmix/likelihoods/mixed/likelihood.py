"""A likelihood with random effects in its predictors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.mixed.integrand import Integrand
from robustmix.likelihoods.mixed.laplace import Integral, laplace
from robustmix.likelihoods.mixed.mode import Mode, find_mode
from robustmix.likelihoods.mixed.quadrature import quadrature
from robustmix.likelihoods.mixed.terms import RandomDesign, RandomTerm
from robustmix.likelihoods.predictive import Clustered, Distribution, PredictiveComponent
from robustmix.likelihoods.predictors import PredictorValue
from robustmix.numerics.autodiff import Dual


def integrate(mode: Mode, points: int) -> Integral:
    return laplace(mode) if points == 1 or not mode.converged else quadrature(mode, points)


@dataclass(frozen=True)
class MixedLikelihood(Clustered):
    """The density of the rows, integrated over the effects of the ``terms``.

    The last predictors are the terms' standard deviations and correlations, one each. The integral
    has so many ``points`` along each effect, where one is Laplace's method.
    """

    terms: tuple[RandomTerm, ...] = ()
    points: int = 1

    @cached_property
    def conditional(self) -> Likelihood:
        """The model of rows whose effects are zero, or are in the offsets."""
        count = sum(len(term.entries) for term in self.terms)
        return Likelihood(self.predictors[:-count], self.components)

    def integrand(self, rows: ModelData) -> Integrand:
        design = RandomDesign.of(self.terms, self.conditional, rows)
        return Integrand(self.conditional, rows.ungrouped(), design)

    def log_densities(self, params: Array, rows: ModelData) -> Array:
        """Share the log-likelihood among the rows, so that independent groups have their own."""
        integrand = self.integrand(rows)
        integral = integrate(find_mode(integrand, integrand.design.working(params)), self.points)
        shares = integral.by_row.copy()
        for index in integrand.design.pattern.index:
            shares += (integral.by_effect / np.bincount(index, minlength=len(integral.by_effect)))[
                index
            ]
        return shares / rows.weights if integral.mode.converged else shares * np.nan

    def total(self, params: Array, rows: ModelData) -> float:
        return float(rows.weights @ self.log_densities(params, rows))

    def predict(self, params: Array, rows: ModelData) -> list[PredictorValue]:
        """Leave the predictors that have effects on their linear scale, where those are added."""
        keys = {term.key for term in self.terms}
        return [
            PredictorValue(predictor.linear(params, rows))
            if key in keys
            else predictor(params, rows)
            for key, predictor in enumerate(self.predictors)
        ]

    def marginal(self, predicted: Sequence[PredictorValue], rows: ModelData) -> Distribution:
        """Average over the effects, of which those in one predictor add up to one normal."""
        deviations = self._deviations(predicted, rows)

        def natural(key: int, z: float) -> Dual:
            linear = Dual(predicted[key].value, {key: 1.0}) + deviations[key] * z
            own = self.predictors[key].natural(linear.value, rows)
            return linear.compose(own.value, 1.0 if own.slope is None else own.slope)

        at_zero = list(predicted[: len(self.conditional.predictors)])
        for key in deviations:
            at_zero[key] = PredictorValue(natural(key, 0.0).value)
        centre = Distribution.of(self.conditional, at_zero, rows)
        (family,) = centre.components
        priors = [family.prior, *(prior for _, prior in centre.masses)]
        if 1 in deviations:
            priors = [Dual(0.0)] * len(priors)
            for z, weight in zip(*_even_rule(deviations[1].value, 1.0, 1.0), strict=True):
                odds = natural(1, z)
                there = Distribution.of(
                    self.conditional, [at_zero[0], PredictorValue(odds.value), *at_zero[2:]], rows
                )
                for j, own in enumerate(
                    [there.components[0].prior, *(prior for _, prior in there.masses)]
                ):
                    others = {key: slope for key, slope in own.partials.items() if key != 1}
                    priors[j] += (
                        Dual(own.value, others) + odds.compose(0.0, own.partials[1])
                    ) * weight
        components = [replace(family, prior=priors[0])]
        if 0 in deviations:
            moments, components = family.family.moments(family.at), []
            slope = natural(0, 0.0).partials[0] * moments.mean.partials[0]
            is_linear = self.family.scale == "identity" and self.main.link is None
            rule = _even_rule(
                deviations[0].value, 3 * slope**2 / moments.variance.value, 1.0 - is_linear
            )
            for z, weight in zip(*rule, strict=True):
                theta = natural(0, z)
                inputs, at = [theta, *family.inputs[1:]], replace(family.at, theta=theta.value)
                components.append(
                    PredictiveComponent(priors[0] * weight, family.family, inputs, at)
                )
        return Distribution(priors[1], components, *priors[2:])

    def _deviations(self, predicted: Sequence[PredictorValue], rows: ModelData) -> dict[int, Dual]:
        """Return the standard deviation that the effects give each predictor that has any."""
        variances: dict[int, Dual] = {}
        first = len(self.conditional.predictors)
        for term in self.terms:
            own = [
                Dual(predicted[k].value, {k: 1.0}) for k in range(first, first + len(term.entries))
            ]
            scaled = [deviation * z for deviation, z in zip(own, term.matrix(rows).T, strict=False)]
            for (a, b), correlation in zip(term.entries, own, strict=True):
                product = scaled[a] * scaled[b] * (1.0 if a == b else 2.0 * correlation)
                variances[term.key] = product + variances.get(term.key, 0.0)
            first += len(own)
        return {key: own.at_least(1e-300).sqrt() for key, own in variances.items()}

    def draw(self, params: Array, rows: ModelData, rng: np.random.Generator) -> Array:
        linear = [predictor.linear(params, rows) for predictor in self.conditional.predictors]
        for term in self.terms:
            codes = term.codes(rows)
            effects = rng.standard_normal((codes.max() + 1, term.width)) @ term.root(params).T
            linear[term.key] = linear[term.key] + np.einsum(
                "ij,ij->i", term.matrix(rows), effects[codes]
            )
        pairs = zip(self.conditional.predictors, linear, strict=True)
        predicted = [predictor.natural(own, rows) for predictor, own in pairs]
        return Distribution.of(self.conditional, predicted, rows).draw(rng)


def _even_rule(
    deviations: Array, information: Array | float, curvature: float
) -> tuple[Array, Array]:
    """Return a normal rule whose nodes are closer together than a response is wide.

    Where the mean is a curve in the predictor, it reaches far enough up for a lognormal's variance.
    """
    largest = np.nan_to_num(deviations).max(initial=0.0)
    if largest < 1e-100:
        return np.zeros(1), np.ones(1)
    sharpest = np.nan_to_num(deviations**2 * (curvature + information)).max()
    step = np.clip(1 / np.sqrt(sharpest), 0.05, 0.5)
    z = np.arange(-6, np.clip(2 * largest * curvature + 6, 9, 36), step)
    return z, special.softmax(-z * z / 2)
