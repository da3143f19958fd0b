"""One likelihood: a row's density is a weighted sum of components."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from robustmix._typing import Array
from robustmix.data.groups import Grouping
from robustmix.data.model_data import MEAN, ModelData
from robustmix.families.base import Family, Parameters
from robustmix.likelihoods.predictors import Predictor, PredictorValue, Smooth
from robustmix.numerics.autodiff import IMPOSSIBLE, Dual, Jet, between, blend, log_add, log_sum
from robustmix.numerics.blocks import BLOCK_ROWS
from robustmix.numerics.design import Design
from robustmix.numerics.rank import collinearity

CUTOFF = 4.685  # a row whose deviance residual is larger has nothing to do with a component
_LARGEST_LOG_ODDS = 300.0  # the square of these odds is still a float


@dataclass(frozen=True)
class Component:
    """A family, or a point mass ``at`` zero or one, with the numbers of the predictors it uses.

    ``keys`` number its theta, tau and power. ``odds`` numbers its log odds against the reference
    component, which has none.
    """

    family: Family | None
    keys: tuple[int, ...] = ()
    odds: int | None = None
    at: float = 0.0

    def point(self, predicted: Sequence[PredictorValue], rows: ModelData) -> Parameters:
        tau = predicted[self.keys[1]].value if len(self.keys) > 1 else 0.0
        power = predicted[self.keys[2]].value if len(self.keys) > 2 else 0.0
        return Parameters(predicted[self.keys[0]].value, tau, rows.trials, power)


@dataclass(slots=True)
class ComponentDensity:
    """One component at given parameters. Its log density uses the family's own numbering."""

    family: Family
    keys: tuple[int, ...]
    at: Parameters
    log_density: Jet


@dataclass(slots=True)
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

    Point masses are the last components, and that at zero is the very last.
    """

    predictors: tuple[Predictor, ...]
    components: tuple[Component, ...]
    min_scale_ratio: float = field(default=0.0, kw_only=True)  # a bound that the solver keeps to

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
        return tuple(c for c in self.components if c.family is not None)

    @property
    def masses(self) -> list[float]:
        """The responses that have a point mass."""
        return [c.at for c in self.components if c.family is None]

    @property
    def has_separate_dispersions(self) -> bool:
        return len({component.keys[1:] for component in self.families}) > 1

    @property
    def has_point_mass(self) -> bool:
        """Whether there is one at zero."""
        return self.components[-1].family is None and not self.components[-1].at

    def is_informative(self, y: Array) -> Array:
        """Mark the responses that show the family's spread: none at a point mass, or its own."""
        family, marked = self.family, np.ones(np.shape(y), dtype=bool)
        for value in self.masses + [0.0] * (family.has_zero_mass and not family.discrete):
            marked &= y != value
        return marked

    @property
    def main(self) -> Predictor:
        """The predictor of the (first) component's mean."""
        return next(p for p in self.predictors if p.part == MEAN)

    @property
    def smooths(self) -> list[Smooth]:
        return [smooth for predictor in self.predictors for smooth in predictor.smooths]

    def unpenalised(self, part: str, design: Design) -> tuple[Design, Array]:
        """Return the columns of a part's design that no penalty identifies, and their numbers."""
        columns = np.arange(design.shape[1])
        for predictor in (own for own in self.predictors if own.part == part and own.smooths):
            held = np.concatenate([smooth.penalised for smooth in predictor.smooths])
            columns = np.setdiff1d(columns, held - predictor.blocks[0].span.start)
            design = np.asarray(design)[:, columns]
        return design, columns

    def is_identified(self, rows: ModelData) -> bool:
        """Say whether these rows leave no unpenalised columns collinear."""
        designs = (self.unpenalised(part, design)[0] for part, design in rows.designs.items())
        return not any(collinearity(design, rows.weights) for design in designs)

    def predict(self, params: Array, rows: ModelData) -> list[PredictorValue]:
        return [predictor(params, rows) for predictor in self.predictors]

    def priors(self, predicted: Sequence[PredictorValue], rows: ModelData) -> list[Dual]:
        """Return each component's mixing probability."""
        if len(self.components) == 1:
            return [Dual(np.ones(len(rows)))]
        odds, normaliser = self._log_odds(predicted)
        logs = [(own + normaliser).first_order() + np.zeros(len(rows)) for own in odds]
        return [log.compose(share := np.exp(log.value), share) for log in logs]

    def density(
        self, predicted: Sequence[PredictorValue], rows: ModelData, *, resistant: bool = False
    ) -> Density:
        """Combine the components. If ``resistant``, no one row can decide its group's posterior."""
        pieces = [_density_of(component, predicted, rows) for component in self.components]
        logs = [Jet(0.0) if own is None else own.log_density.renumber(own.keys) for own in pieces]
        if len(logs) == 1:
            return Density(logs[0], pieces, logs, [np.ones(len(rows))], Jet(0.0))
        odds, normaliser = self._log_odds(predicted)
        if rows.groups is not None:
            logs = [
                _floored(rows.y, own) if resistant and own else log
                for own, log in zip(pieces, logs, strict=True)
            ]
            return _grouped(pieces, logs, odds, normaliser, rows)
        joint = [log + own for log, own in zip(logs, odds, strict=True)]
        count = len(joint) - len(masses := self.masses)
        total, posteriors = log_sum(joint[:count])
        for mass, value in zip(joint[count:], masses, strict=True):
            total, (rest, own) = _with_point_mass(total, mass, rows.y == value)
            posteriors = [*(z * rest for z in posteriors), own] if posteriors[1:] else [rest, own]
        return Density(total + normaliser, pieces, joint, posteriors, normaliser)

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
        (key,) = odds[0].gradient or odds[1].gradient
        log_odds = predicted[key].value
        minus_ratio = -np.exp(between(log_odds, _LARGEST_LOG_ODDS))
        rest = np.reciprocal(1.0 - minus_ratio)
        slope = minus_ratio * rest
        value = np.minimum(np.log(rest), -log_odds)
        return odds, Jet(value, {key: slope}, {(key, key): slope * rest})


def _density_of(
    component: Component, predicted: Sequence[PredictorValue], rows: ModelData
) -> ComponentDensity | None:
    family = component.family
    if family is None:
        return None
    at = component.point(predicted, rows)
    return ComponentDensity(family, component.keys, at, family.log_density(rows.y, at))


def _with_point_mass(others: Jet, mass: Jet, is_on_it: Array) -> tuple[Jet, list[Array]]:
    """Add a point mass to the other components' density, in logs, and give both shares."""
    value, *shares = log_add(others.value, mass.value, is_on_it)
    return blend(value, (others, mass), shares), shares


def _floored(y: Array, own: ComponentDensity) -> Jet:
    """Return a log density that levels off beyond the cutoff, with its gradient only."""
    best = own.family.saturated(y, own.at)
    floor = Jet(best.value - CUTOFF**2 / 2, best.partials)
    total = log_sum([Jet(own.log_density.value, own.log_density.gradient), floor])[0]
    return Jet(total.value, total.gradient).renumber(own.keys)


def _grouped(
    pieces: list[ComponentDensity | None],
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
    values = [
        j.value + (IMPOSSIBLE * (rows.y != 0) if s is None else 0.0)
        for j, s in zip(joint, pieces, strict=True)
    ]
    total, of_groups = log_sum([Jet(grouping.sums(value + common.value)) for value in values])
    posteriors = [z[grouping.of_row] for z in of_groups]
    log_density = Jet(total.value[grouping.of_row] * shares, common.gradient, common.hessian)
    for own, z in zip(joint, posteriors, strict=True):
        log_density += own.compose(0.0, z, 0.0)
    return Density(log_density, pieces, joint, posteriors, common, grouping)
