"""One likelihood: a row's density is a weighted sum of components."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustmix._typing import Array
from robustmix.data.groups import Grouping
from robustmix.data.model_data import MEAN, ModelData
from robustmix.families.base import Family, Parameters
from robustmix.likelihoods.predictors import Predictor, PredictorValue
from robustmix.numerics.autodiff import IMPOSSIBLE, Dual, Jet, between, log_add, log_sum
from robustmix.numerics.blocks import BLOCK_ROWS

CUTOFF = 4.685  # a row whose deviance residual is larger has nothing to do with a component


@dataclass(frozen=True)
class Component:
    """A family, or a point mass at zero, with the numbers of the predictors it uses.

    ``keys`` number its theta and tau. ``odds`` numbers its log odds against the reference
    component, which has none.
    """

    family: Family | None
    keys: tuple[int, ...] = ()
    odds: int | None = None

    def point(self, predicted: Sequence[PredictorValue], rows: ModelData) -> Parameters:
        theta, *tau = (predicted[key].value for key in self.keys)
        return Parameters(theta, tau[0] if tau else 0.0, rows.trials)


@dataclass(frozen=True)
class ComponentDensity:
    """One component at given parameters. Its log density uses the family's own numbering."""

    family: Family
    keys: tuple[int, ...]
    at: Parameters
    log_density: Jet


@dataclass(frozen=True)
class Density:
    """The log density of each row, and the pieces it was made from, a list entry per component.

    ``joint`` plus ``common`` is the log of a component's prior times its density. With a
    ``grouping``, each row has its share of its group's prior and of its group's density, whose
    Hessian here leaves out how the posteriors change.
    """

    log_density: Jet
    states: list[ComponentDensity | None]
    joint: list[Jet]
    posteriors: list[Array]
    common: Jet
    grouping: Grouping | None = None

    def posterior_duals(self) -> list[Dual]:
        pairs = [(j.first_order(), z) for j, z in zip(self.joint, self.posteriors, strict=True)]
        if len(pairs) == 1 or self.grouping is not None:
            return [Dual(z) for z in self.posteriors]
        minus_average = sum((log.compose(0.0, -z) for log, z in pairs), Dual(0.0))
        return [(log + minus_average).compose(z, z) for log, z in pairs]


@dataclass(frozen=True)
class Likelihood:
    """A zero-inflated model is a mixture with a point mass; a GLM is a mixture of one.

    A point mass is the last component.
    """

    predictors: tuple[Predictor, ...]
    components: tuple[Component, ...]
    effects: int = 0  # the number of random intercepts that a group has

    @property
    def size(self) -> int:
        return max(block.span.stop for p in self.predictors for block in p.blocks)

    @property
    def family(self) -> Family:
        """The family of the components that are not a point mass."""
        return next(c.family for c in self.components if c.family is not None)

    @property
    def families(self) -> tuple[Component, ...]:
        """The components that are not a point mass."""
        return self.components[: len(self.components) - self.has_point_mass]

    @property
    def has_separate_dispersions(self) -> bool:
        return len({component.keys[1:] for component in self.families}) > 1

    @property
    def has_point_mass(self) -> bool:
        return self.components[-1].family is None

    @property
    def main(self) -> Predictor:
        """The predictor of the (first) component's mean."""
        return next(p for p in self.predictors if p.part == MEAN)

    def predict(self, params: Array, rows: ModelData) -> list[PredictorValue]:
        return [predictor(params, rows) for predictor in self.predictors]

    def priors(self, predicted: Sequence[PredictorValue], rows: ModelData) -> list[Dual]:
        """Return each component's mixing probability."""
        odds, normaliser = self._log_odds(predicted)
        logs = [(own + normaliser).first_order() + np.zeros(len(rows)) for own in odds]
        return [log.compose(share := np.exp(log.value), share) for log in logs]

    def density(
        self, predicted: Sequence[PredictorValue], rows: ModelData, *, resistant: bool = False
    ) -> Density:
        """Combine the components. If ``resistant``, no one row can decide its group's posterior."""
        states = [self._state(component, predicted, rows) for component in self.components]
        logs = [Jet(0.0) if s is None else s.log_density.renumber(s.keys) for s in states]
        if len(logs) == 1:
            return Density(logs[0], states, logs, [np.ones(len(rows))], Jet(0.0))
        odds, normaliser = self._log_odds(predicted)
        if rows.groups is not None:
            logs = [
                _floored(rows.y, s) if resistant and s else log
                for s, log in zip(states, logs, strict=True)
            ]
            return _grouped(states, logs, odds, normaliser, rows)
        joint = [log + own for log, own in zip(logs, odds, strict=True)]
        total, posteriors = log_sum(joint[: len(joint) - self.has_point_mass])
        if self.has_point_mass:
            total, rest, own = log_add(total, joint[-1], rows.y == 0)
            posteriors = [*([rest] if len(joint) == 2 else (z * rest for z in posteriors)), own]
        return Density(total + normaliser, states, joint, posteriors, normaliser)

    def log_densities(self, params: Array, rows: ModelData) -> Array:
        return rows.stack(
            lambda part: self.density(self.predict(params, part), part).log_density.value
        )

    def total(self, params: Array, rows: ModelData) -> float:
        """Return the log-likelihood."""
        return float(rows.sum(lambda part: (part.weights @ self.log_densities(params, part),))[0])

    def posteriors(self, params: Array, rows: ModelData, *, resistant: bool = False) -> Array:
        def of_block(part: ModelData) -> Array:
            density = self.density(self.predict(params, part), part, resistant=resistant)
            return np.column_stack(density.posteriors)

        return rows.stack(of_block)

    def parameter_warnings(self, params: Array, rows: ModelData) -> list[str]:
        """Collect what the families have to say against these parameters."""
        some = rows[:: 1 + len(rows) // BLOCK_ROWS]
        predicted = self.predict(params, some)
        said = (
            c.family.parent.parameter_warning(c.point(predicted, some))
            for c in self.components
            if c.family
        )
        return [parameter_warning for parameter_warning in said if parameter_warning]

    def _log_odds(self, predicted: Sequence[PredictorValue]) -> tuple[list[Jet], Jet]:
        """Return each component's log odds, and what makes log probabilities of them."""
        keys = [component.odds for component in self.components]
        odds = [Jet(0.0) if k is None else Jet(predicted[k].value, {k: 1.0}) for k in keys]
        if len(odds) == 1:
            return [Jet(0.0)], Jet(0.0)
        if len(odds) != 2 or None not in keys:
            return odds, log_sum(odds)[0].map(np.negative)
        (only,) = (jet for jet in odds if jet.gradient)
        ratio = np.exp(between(only.value, 300.0))
        rest = 1 / (1 + ratio)
        slope = -ratio * rest
        value = np.minimum(np.log(rest), -only.value)
        return odds, only.compose(value, slope, slope * rest)

    @staticmethod
    def _state(
        component: Component, predicted: Sequence[PredictorValue], rows: ModelData
    ) -> ComponentDensity | None:
        if component.family is None:
            return None
        at = component.point(predicted, rows)
        return ComponentDensity(
            component.family, component.keys, at, component.family.log_density(rows.y, at)
        )


def _floored(y: Array, state: ComponentDensity) -> Jet:
    """Return a log density that levels off beyond the cutoff, with its gradient only."""
    best = state.family.saturated(y, state.at)
    floor = Jet(best.value - CUTOFF**2 / 2, best.partials)
    total = log_sum([Jet(state.log_density.value, state.log_density.gradient), floor])[0]
    return Jet(total.value, total.gradient).renumber(state.keys)


def _grouped(
    states: list[ComponentDensity | None],
    logs: list[Jet],
    odds: list[Jet],
    normaliser: Jet,
    rows: ModelData,
) -> Density:
    assert rows.groups is not None
    grouping = Grouping.of(rows.groups, rows.weights)
    shares = grouping.shares
    joint = [
        log + own.map(lambda values: values * shares) for log, own in zip(logs, odds, strict=True)
    ]
    common = normaliser.map(lambda values: values * shares)
    heights = [
        j.value + (IMPOSSIBLE * (rows.y != 0) if s is None else 0.0)
        for j, s in zip(joint, states, strict=True)
    ]
    total, of_groups = log_sum([Jet(grouping.sums(height + common.value)) for height in heights])
    posteriors = [z[grouping.of_row] for z in of_groups]
    log_density = Jet(total.value[grouping.of_row] * shares, common.gradient, common.hessian)
    for own, z in zip(joint, posteriors, strict=True):
        log_density += own.compose(0.0, z, 0.0)
    return Density(log_density, states, joint, posteriors, common, grouping)
