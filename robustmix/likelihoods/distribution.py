"""The distribution of the response that a likelihood gives each row."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from robustmix.calculus import Array, Dual, Jet, Numeric
from robustmix.families.base import Family, Point
from robustmix.likelihoods.likelihood import Likelihood, Predicted
from robustmix.likelihoods.rows import Rows


@dataclass(frozen=True)
class Branch:
    """A component that is not the point mass, with its mixing probability.

    ``inputs`` are the family's theta and tau, as functions of the predictors.
    """

    prior: Dual
    family: Family
    inputs: Sequence[Dual]
    at: Point

    def lift(self, own: Dual) -> Dual:
        """Turn derivatives in the family's parameters into derivatives in the predictors."""
        terms = (self.inputs[key].compose(0.0, slope) for key, slope in own.partials.items())
        return sum(terms, Dual(own.value))

    def mean(self) -> Dual:
        return self.lift(self.family.moments(self.at).mean)


@dataclass(frozen=True)
class Clustered(Likelihood):
    """A likelihood whose groups share something other than one component."""

    def marginal(self, predicted: Sequence[Predicted], rows: Rows) -> Distribution:
        """Return each row's distribution in a group about which nothing is known."""
        raise NotImplementedError

    def draw(self, params: Array, rows: Rows, rng: np.random.Generator) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class Distribution:
    """A point mass at zero and one or more branches, row by row."""

    structural: Dual
    branches: list[Branch]

    @classmethod
    def of(cls, likelihood: Likelihood, predicted: Sequence[Predicted], rows: Rows) -> Distribution:
        if isinstance(likelihood, Clustered):
            return likelihood.marginal(predicted, rows)
        structural, branches = Dual(np.zeros(len(rows))), []
        priors = likelihood.priors(predicted, rows)
        for component, prior in zip(likelihood.components, priors, strict=True):
            if component.family is None:
                structural = prior
            else:
                at = component.point(predicted, rows)
                branches.append(
                    Branch(
                        prior, component.family, [Dual(0.0, {k: 1.0}) for k in component.keys], at
                    )
                )
        return cls(structural, branches)

    def average(self, function: Callable[[Branch], Dual]) -> Dual:
        """Sum a function of the branches, weighted by their probabilities."""
        return sum((branch.prior * function(branch) for branch in self.branches), Dual(0.0))

    def mean(self) -> Dual:
        return self.average(Branch.mean)

    def variance(self) -> Dual:
        mean = self.mean()

        def around_mean(branch: Branch) -> Dual:
            moments = branch.family.moments(branch.at)
            gap = branch.lift(moments.mean) - mean
            return branch.lift(moments.variance) + gap * gap

        return self.average(around_mean) + self.structural * mean * mean

    def probability(self, y: Numeric) -> Dual:
        """Return P(Y = y), to which a continuous branch adds nothing."""

        def mass(branch: Branch) -> Dual:
            if not branch.family.discrete:
                return Dual(0.0)
            log = branch.family.log_density(np.full(branch.at.theta.shape, y), branch.at)
            value = np.exp(log.value)
            return branch.lift(log.first_order().compose(value, value))

        return self.average(mass) + self.structural * (1.0 * (y == 0))

    def probability_nonzero(self) -> Dual:
        """Return P(Y != 0), without the cancellation of 1 - P(Y = 0)."""

        def nonzero(branch: Branch) -> Dual:
            if not branch.family.discrete:
                return Dual(1.0)
            log = branch.family.log_density(np.zeros_like(branch.at.theta), branch.at)
            dual = log.first_order().compose(-np.expm1(log.value), -np.exp(log.value))
            return branch.lift(dual)

        return self.average(nonzero)

    def cdf(self, y: Array) -> Array:
        continuous_part = self.average(lambda branch: Dual(branch.family.cdf(y, branch.at)))
        return continuous_part.value + self.structural.value * (y >= 0)

    def quantile_bracket(self, level: float) -> tuple[Array, Array]:
        """Return responses between which the quantile lies."""
        ends = [branch.family.quantile(level, branch.at) for branch in self.branches]
        ends.append(np.where(self.structural.value > 0, 0.0, ends[0]))
        return np.min(ends, axis=0), np.max(ends, axis=0)

    def nodes(self) -> tuple[Array, Array]:
        """Return responses and their probabilities, rows by nodes."""
        y, probability = (
            [np.zeros((self.structural.value.size, 1))],
            [self.structural.value[:, None]],
        )
        for branch in self.branches:
            nodes = branch.family.nodes(branch.at)
            y.append(nodes.y)
            probability.append(nodes.probability * branch.prior.value[:, None])
        return np.hstack(y), np.hstack(probability)

    def draw(self, rng: np.random.Generator, groups: Array | None = None) -> Array:
        y = np.zeros(self.structural.value.size)
        ticket = rng.random(y.size) if groups is None else rng.random(groups.max() + 1)[groups]
        for branch in self.branches:
            chosen = (ticket >= 0) & (ticket < branch.prior.value)
            y[chosen] = branch.family.draw(branch.at[chosen], rng)
            ticket = ticket - branch.prior.value
        return y


def average_quantile(distributions: Sequence[Distribution], level: float) -> Array:
    """Return a quantile of the equal mixture of several distributions, by bisection."""
    first = distributions[0]
    discrete = first.branches[0].family.discrete

    def reached(y: Array) -> Array:
        return np.mean([distribution.cdf(y) for distribution in distributions], axis=0) >= level

    if discrete:  # the branches' own quantiles can be astronomically far apart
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


def at_nodes(likelihood: Likelihood, predicted: Sequence[Predicted], rows: Rows, y: Array) -> Jet:
    """Return the log density of each row at each of several responses."""
    columns = [Predicted(p.value[:, None] if np.ndim(p.value) else p.value) for p in predicted]
    trials = None if rows.trials is None else rows.trials[:, None]
    return likelihood.density(columns, replace(rows, y=y, trials=trials)).log_density
