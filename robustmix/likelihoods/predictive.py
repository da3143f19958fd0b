"""The distribution of the response that a likelihood gives each row."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from robustmix._typing import Array, Numeric
from robustmix.data.model_data import ModelData
from robustmix.families.base import Family, Parameters
from robustmix.likelihoods.likelihood import Density, Likelihood
from robustmix.likelihoods.predictors import PredictorValue
from robustmix.numerics.autodiff import IMPOSSIBLE, Dual, Jet


@dataclass(frozen=True)
class PredictiveComponent:
    """A component that is not the point mass, with its mixing probability.

    ``inputs`` are the family's theta and tau, as functions of the predictors.
    """

    prior: Dual
    family: Family
    inputs: Sequence[Dual]
    at: Parameters

    def lift(self, own: Dual) -> Dual:
        """Turn derivatives in the family's parameters into derivatives in the predictors."""
        terms = (self.inputs[key].compose(0.0, slope) for key, slope in own.partials.items())
        return sum(terms, Dual(own.value))

    def mean(self) -> Dual:
        return self.lift(self.family.moments(self.at).mean)


@dataclass(frozen=True)
class Clustered(Likelihood):
    """A likelihood whose groups share something other than one component."""

    def marginal(self, predicted: Sequence[PredictorValue], rows: ModelData) -> Distribution:
        """Return each row's distribution in a group about which nothing is known."""
        raise NotImplementedError

    def draw(self, params: Array, rows: ModelData, rng: np.random.Generator) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class Rowwise(Clustered):
    """A zero-inflated model whose rows have groups, but each a density of its own."""

    @property
    def plain(self) -> Likelihood:
        return Likelihood(self.predictors, self.components)

    def density(
        self, predicted: Sequence[PredictorValue], rows: ModelData, *, resistant: bool = False
    ) -> Density:
        return self.plain.density(predicted, rows.ungrouped())

    def marginal(self, predicted: Sequence[PredictorValue], rows: ModelData) -> Distribution:
        return Distribution.of(self.plain, predicted, rows)

    def draw(self, params: Array, rows: ModelData, rng: np.random.Generator) -> Array:
        return self.from_normal(params, rows, rng.standard_normal((2, len(rows))))

    def from_normal(self, params: Array, rows: ModelData, z: Numeric) -> Array:
        """Return responses, from normal scores for the counts and for the structural zeros."""
        levels = special.ndtr(z).clip(1e-15, 1 - 1e-15)
        distribution = self.marginal(self.predict(params, rows), rows)
        (counts,) = distribution.components
        y = counts.family.quantile(levels[0], counts.at)
        return np.where(levels[1] < distribution.structural.value, 0.0, y)


@dataclass(frozen=True)
class Distribution:
    """A point mass at zero, one or more components, and perhaps a mass at one, row by row."""

    structural: Dual
    components: list[PredictiveComponent]
    ones: Dual | None = None

    @property
    def masses(self) -> list[tuple[float, Dual]]:
        """Each point mass's response and probability."""
        return [(0.0, self.structural), *([] if self.ones is None else [(1.0, self.ones)])]

    @classmethod
    def of(
        cls, likelihood: Likelihood, predicted: Sequence[PredictorValue], rows: ModelData
    ) -> Distribution:
        if isinstance(likelihood, Clustered):
            return likelihood.marginal(predicted, rows)
        masses, components = {0.0: Dual(np.zeros(len(rows)))}, []
        priors = likelihood.priors(predicted, rows)
        for own, prior in zip(likelihood.components, priors, strict=True):
            if own.family is None:
                masses[own.at] = prior
            else:
                inputs, at = [Dual(0.0, {k: 1.0}) for k in own.keys], own.point(predicted, rows)
                components.append(PredictiveComponent(prior, own.family, inputs, at))
        return cls(masses[0.0], components, masses.get(1.0))

    def average(self, function: Callable[[PredictiveComponent], Dual]) -> Dual:
        """Sum a function of the components, weighted by their probabilities."""
        return sum((one.prior * function(one) for one in self.components), Dual(0.0))

    def mean(self) -> Dual:
        mean = self.average(PredictiveComponent.mean)
        return mean if self.ones is None else mean + self.ones

    def variance(self) -> Dual:
        mean = self.mean()

        def around_mean(component: PredictiveComponent) -> Dual:
            moments = component.family.moments(component.at)
            gap = component.lift(moments.mean) - mean
            return component.lift(moments.variance) + gap * gap

        squares = (prior * (mean - value) * (mean - value) for value, prior in self.masses)
        return sum(squares, self.average(around_mean))

    def probability(self, y: Numeric) -> Dual:
        """Return P(Y = y), to which a density adds nothing."""

        def mass(component: PredictiveComponent) -> Dual:
            has_mass = component.family.has_mass(y)
            if not np.any(has_mass):
                return Dual(0.0)
            log = component.family.log_density(np.full(component.at.theta.shape, y), component.at)
            value = np.exp(log.value) * has_mass
            return component.lift(log.first_order().compose(value, value))

        return sum((prior * (1.0 * (y == at)) for at, prior in self.masses), self.average(mass))

    def log_density(self, y: Array) -> Array:
        """Return the log of a response's probability, or of its density where it has none."""
        total = np.log(sum(prior.value * (y == at) for at, prior in self.masses))
        for component in self.components:
            own = component.family.log_density(y, component.at).value
            own = np.where(own < IMPOSSIBLE / 2, -np.inf, own)
            total = np.logaddexp(total, np.log(component.prior.value) + own)
        return total

    def probability_nonzero(self) -> Dual:
        """Return P(Y != 0), without the cancellation of 1 - P(Y = 0)."""

        def nonzero(component: PredictiveComponent) -> Dual:
            if not component.family.has_zero_mass:
                return Dual(1.0)
            log = component.family.log_density(np.zeros_like(component.at.theta), component.at)
            dual = log.first_order().compose(-np.expm1(log.value), -np.exp(log.value))
            return component.lift(dual)

        return sum((prior for _, prior in self.masses[1:]), self.average(nonzero))

    def cdf(self, y: Array) -> Array:
        below = self.average(lambda component: Dual(component.family.cdf(y, component.at)))
        return below.value + sum(prior.value * (y >= value) for value, prior in self.masses)

    def log_tails(self, y: Array) -> tuple[Array, ...]:
        """Return the logs of P(Y < y), P(Y = y) and P(Y > y), accurately however small."""
        below, on, above = (
            [np.log(prior.value * side(y, value)) for value, prior in self.masses]
            for side in (np.greater, np.equal, np.less)
        )
        for component in self.components:
            prior, family = np.log(component.prior.value), component.family
            below.append(prior + family.log_tail(y, component.at, upper=False))
            above.append(prior + family.log_tail(y, component.at, upper=True))
            if (has_mass := family.has_mass(y)).any():
                log_density = family.log_density(y, component.at).value
                on.append(np.where(has_mass, prior + log_density, -np.inf))
        return tuple(np.logaddexp.reduce(terms) for terms in (below, on, above))

    def quantile_bracket(self, level: Numeric) -> tuple[Array, Array]:
        """Return responses between which the quantile lies."""
        ends = [component.family.quantile(level, component.at) for component in self.components]
        ends += [np.where(prior.value > 0, value, ends[0]) for value, prior in self.masses]
        return np.min(ends, axis=0), np.max(ends, axis=0)

    def nodes(self) -> tuple[Array, Array]:
        """Return responses and their probabilities, rows by nodes."""
        probability = [prior.value[:, None] for _, prior in self.masses]
        y = [np.full((self.structural.value.size, 1), value) for value, _ in self.masses]
        for component in self.components:
            nodes = component.family.nodes(component.at)
            y.append(nodes.y)
            probability.append(nodes.probability * component.prior.value[:, None])
        # A positive family need not be defined at a zero that has no probability.
        y[0] = np.where(probability[0] > 0, 0.0, y[-1][:, :1])
        return np.hstack(y), np.hstack(probability)

    def draw(self, rng: np.random.Generator, groups: Array | None = None) -> Array:
        y = np.zeros(self.structural.value.size)
        ticket = rng.random(y.size) if groups is None else rng.random(groups.max() + 1)[groups]
        for component in self.components:
            chosen = (ticket >= 0) & (ticket < component.prior.value)
            y[chosen] = component.family.draw(component.at[chosen], rng)
            ticket = ticket - component.prior.value
        if self.ones is not None:
            y[(ticket >= 0) & (ticket < self.ones.value)] = 1.0
        return y


def average_quantile(distributions: Sequence[Distribution], level: Numeric) -> Array:
    """Return a quantile of the equal mixture of several distributions, by bisection."""
    first = distributions[0]
    discrete = first.components[0].family.discrete

    def reached(y: Array) -> Array:
        return np.mean([distribution.cdf(y) for distribution in distributions], axis=0) >= level

    if discrete:  # the components' own quantiles can be astronomically far apart
        low, high = np.zeros((2, first.structural.value.size))
        while (short := ~reached(high) & (high < 2.0**53)).any():
            low, high = np.where(short, high + 1, low), np.where(short, 8 * high + 7, high)
    else:
        brackets = [distribution.quantile_bracket(level) for distribution in distributions]
        low, high = np.min(brackets, axis=(0, 1)), np.max(brackets, axis=(0, 1))
    for _ in range(60):
        if not (low < high).any():
            break
        middle = np.floor((low + high) / 2) if discrete else (low + high) / 2
        above = reached(middle)
        low, high = np.where(above, low, middle + discrete), np.where(above, middle, high)
    return np.where((low <= 0) & (high >= 0), 0.0, high)


def at_nodes(
    likelihood: Likelihood, predicted: Sequence[PredictorValue], rows: ModelData, y: Array
) -> Jet:
    """Return the log density of each row at each of several responses."""
    columns = [PredictorValue(p.value[:, None] if np.ndim(p.value) else p.value) for p in predicted]
    trials = None if rows.trials is None else rows.trials[:, None]
    return likelihood.density(columns, replace(rows, y=y, trials=trials)).log_density
