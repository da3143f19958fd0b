"""How many rows and events each level of a factor has, and how many a robust fit rejects."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.estimate import Estimate
from robustmix.estimators.robust_function import OUTLIER_WEIGHT
from robustmix.numerics.blocks import add_up
from robustmix.results.specification import Specification

_LOST_SHARE, _MANY_LOST = 0.25, 10


@dataclass(frozen=True)
class Level:
    """Weighted numbers of rows, each as a pair: all of them, and the rejected ones.

    ``rows`` inform the mean, so a model with a zero part has only its nonzero ones there.
    ``failures`` have a binomial count below its number of trials.
    """

    name: str
    rows: Array
    events: Array
    failures: Array

    @property
    def loses_all(self) -> str | None:
        """Name the outcome of which every row is rejected, if there is one."""
        outcomes = {"nonzero responses": self.events, "failures": self.failures}
        return next((name for name, (total, lost) in outcomes.items() if lost == total > 0), None)

    def loses_much(self, everything: "Level") -> bool:
        """Say whether the level loses a quarter of its rows, and clearly more than the others."""
        (total, lost), (other_total, other_lost) = self.rows, everything.rows - self.rows
        others = other_lost / max(other_total, 1.0)
        share = max(_LOST_SHARE, 1.5 * others)
        # If most of a level is wrong, the rejected rows are the few that are right.
        stands_out = lost >= max(_MANY_LOST, total * max(0.1, 5 * others))
        return bool(stands_out or lost >= max(share * total, min(2.0, total / 2)) > 0)


@dataclass(frozen=True)
class RejectionCounts:
    """The numbers of rejected rows, and of those with their covariates as the cause."""

    rejected: int
    for_covariates: int
    everything: Level
    levels: list[Level]


@dataclass(frozen=True)
class _Factor:
    """Columns of a part's design, and their values in each level."""

    part: str
    columns: list[int]
    coding: Array
    names: list[str]

    def codes(self, rows: ModelData) -> Array:
        mix = np.random.default_rng(0).random(len(self.columns))  # gives each level its own number
        keys, design = self.coding @ mix, rows.designs[self.part]
        own = sum(design[:, j] * factor for j, factor in zip(self.columns, mix, strict=True))
        order = np.argsort(keys)
        return order[np.searchsorted((keys[order][1:] + keys[order][:-1]) / 2, own)]


def tally(spec: Specification, estimate: Estimate) -> RejectionCounts:
    """Count the rejected rows, in one pass over any partitions."""
    factors = [] if estimate.choices is None else _factors(spec)
    family = spec.likelihood.family
    count = partial(_count, factors, spec.likelihood.has_point_mass, family.name == "binomial")
    if (weigh := estimate.weigh) is None:
        assert estimate.weights is not None
        pieces = [count(spec.rows, estimate.weights, estimate.covariate_weights)]
    else:
        pieces = spec.rows.collect(lambda rows: count(rows, *weigh(rows)))
    rejected, for_covariates, sums = add_up(pieces)
    names = ["the data", *(name for factor in factors for name in factor.names)]
    everything, *levels = (Level(n, *s.reshape(3, 2)) for n, s in zip(names, sums, strict=True))
    return RejectionCounts(rejected, for_covariates, everything, levels)


def _count(
    factors: list[_Factor],
    has_zero_part: bool,
    has_failures: bool,
    rows: ModelData,
    weights: Array,
    covariate_weights: Array | None,
) -> tuple[int, int, Array]:
    rejected, events = weights < OUTLIER_WEIGHT, rows.y != 0
    failures = has_failures & (rows.y < (1 if rows.trials is None else rows.trials))
    kinds = (events | (not has_zero_part), events, failures)
    counted = [rows.weights * (kind & which) for kind in kinds for which in (True, rejected)]
    sums = [np.array([[own.sum() for own in counted]])]
    for factor in factors:
        codes = factor.codes(rows)
        sums.append(np.column_stack([np.bincount(codes, c, len(factor.names)) for c in counted]))
    blamed = 0 if covariate_weights is None else (covariate_weights[rejected] == 0).sum()
    return int(rejected.sum()), int(blamed), np.vstack(sums)


def _factors(spec: Specification) -> list[_Factor]:
    """Return a formula's factors, and every other column that has just two values."""
    design_info, found = spec.metadata.design_info, dict[str, _Factor]()
    for part, design in spec.rows.designs.items() if spec.likelihood.main.curve is None else ():
        names, terms = spec.metadata.names[part], spec.metadata.terms[part]
        others = set(range(len(names)))
        for product in () if design_info is None else design_info.codings[part].products:
            factor, coding = product[0] if len(product) == 1 else ("", None)
            if coding is not None and factor in terms:
                own = terms[factor]
                labels = _level_names(spec, factor, coding, [names[j] for j in own])
                found.setdefault(factor, _Factor(part, own, coding, labels))
                others -= set(own)
        for j in sorted(others):
            if len(np.unique(design[:1000, j])) <= 2 == len(values := np.unique(design[:, j])):
                labels = [f"{names[j]} = {value:g}" for value in values]
                found.setdefault(names[j], _Factor(part, [j], values[:, None], labels))
    return list(found.values())


def _level_names(spec: Specification, factor: str, coding: Array, columns: list[str]) -> list[str]:
    """Name each level, with its coefficient if it has one of its own."""
    assert spec.metadata.design_info is not None
    levels = spec.metadata.design_info.factors[factor].levels or []
    is_dummy = (coding != 0).sum(axis=0).max() == 1
    return [
        f"{factor} = {level}" + f" ({columns[row.argmax()]})" * bool(is_dummy and row.any())
        for level, row in zip(levels, coding, strict=True)
    ]
