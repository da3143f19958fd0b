"""The groups that rows with outlying covariates form, and where each lies."""

from dataclasses import dataclass

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.robust.distances import Distances, learn_distances

# Each check costs a fit. The groups beyond these numbers are left to their robustness weights.
_MOST_GROUPS, _MOST_CHECKED = 200, 30
# The ratios below are tuned. Lower ones split the rows into more groups and make more of them
# suspect, which drops more leverage points, good and bad.
_LONG_TAIL = 2.0  # a row beyond this many times one column's limit is grouped by that column
_WIDE_GAP = 1.4  # a gap splits a group if its far side is this many times as far out as its near
_ISOLATED = 1.5  # a group's distance, over the largest of the rows in use
_AGAINST_CORRELATIONS = 1.5  # its distance, over what it would be if the columns were uncorrelated
_DESIGNED_SHARE = 0.1  # more rows than this at an extreme dose or rating are there by design
# A group with less leverage than so many ordinary rows, or than this share, cannot move the fit.
_LEAST_LEVERAGE = 20.0, 0.005
_SCREENED_ROWS = 8192


@dataclass(frozen=True)
class Group:
    """The outlying rows with ``standardised @ direction > edge`` that no earlier group has."""

    direction: Array
    edge: float


@dataclass(frozen=True)
class Position:
    """Where a group lies, along the line from the bulk's centre to its own."""

    leverage: float  # its sum of squares, over that of the rows in use
    extrapolation: float  # the standard error of their prediction for it, in residual deviations
    isolated: bool
    against_correlations: bool


@dataclass(frozen=True)
class OutlyingRows:
    """A sample's standardised columns and weights, and each row's number from `group_numbers`."""

    distances: Distances
    groups: list[Group]
    values: Array
    weights: Array
    numbers: Array

    @classmethod
    def of(cls, rows: ModelData, parts: list[str]) -> "OutlyingRows":
        distances = learn_distances(rows, parts)
        groups = _find_groups(distances, rows[distances.outlyingness(rows) > 1])
        numbers = group_numbers(distances, groups, rows)
        return cls(distances, groups, distances.standardised(rows), rows.weights, numbers)

    def without(self, groups: list[int]) -> Array:
        return ~np.isin(self.numbers, groups)

    def influential(self) -> list[int]:
        """Return the groups with enough leverage to need a check, the nearest first."""
        bulk = self.numbers < 0
        least = max(_LEAST_LEVERAGE[0] / self.weights.sum(), _LEAST_LEVERAGE[1])
        positions = {int(j): self.position(j, bulk) for j in np.unique(self.numbers[~bulk])}
        enough = [
            j for j, one in positions.items() if one.leverage > least or one.extrapolation > 1
        ]
        enough.sort(key=lambda j: -positions[j].leverage)
        return sorted(enough[:_MOST_CHECKED], reverse=True)

    def position(self, number: int, used: Array) -> Position:
        """Locate a group, relative to the rows that are ``used``."""
        distances, members = self.distances, self.numbers == number
        centre = np.average(self.values[members], axis=0, weights=self.weights[members])
        white, origin = distances.whitened(centre), distances.whitened(np.zeros_like(centre))
        length = np.linalg.norm(white) + 1e-300
        gradient = (distances.whitened(np.eye(len(centre))) - origin) @ white
        along = (self.values @ gradient + origin @ white) / length
        squares = self.weights * along**2
        rest = squares[used].sum() + 1e-300
        # The highest dose of an experiment is far from the others by design.
        by_design = distances.stepped[np.argmax(np.abs(centre))]
        by_design &= self.weights[members].sum() > _DESIGNED_SHARE * self.weights.sum()
        only_jointly = distances.ratios(centre[None])[1][0] < _LONG_TAIL
        return Position(
            float(squares[members].sum() / rest),
            float(length / np.sqrt(rest)),
            bool(
                np.quantile(along[members], 0.05) > _ISOLATED * along[used].max() and not by_design
            ),
            bool(only_jointly and length > _AGAINST_CORRELATIONS * np.linalg.norm(centre)),
        )


def _find_groups(distances: Distances, outlying: ModelData) -> list[Group]:
    """Peel off the farthest row, with all that are at least half as far in its direction.

    A long tail thus falls into shells, each twice as far out as the next.
    """
    left, weights = distances.standardised(outlying), outlying.weights
    joint, single = distances.ratios(left)
    groups: list[Group] = []
    while len(left) and len(groups) < _MOST_GROUPS:
        # A row that is far out in one column is grouped by that, whatever its other columns are.
        farthest = int(
            np.argmax(single if single.max() > _LONG_TAIL else np.maximum(joint, single))
        )
        if single[farthest] < min(joint[farthest], _LONG_TAIL):
            direction, centre = _towards(distances, left[farthest])
            for _ in range(2):  # a cluster's farthest row points a little away from the cluster
                along = left @ direction - centre
                members = along > along[farthest] / 2
                middle = np.average(left[members], axis=0, weights=weights[members])
                direction, centre = _towards(distances, middle)
        else:
            column = int(np.argmax(np.abs(left[farthest])))
            direction, centre = (
                np.eye(1, left.shape[1], column)[0] * np.sign(left[farthest, column]),
                0.0,
            )
        along = left @ direction - centre
        group = Group(direction, centre + _edge(along, along[farthest]))
        groups.append(group)
        rest = left @ group.direction <= group.edge
        left, weights, joint, single = (own[rest] for own in (left, weights, joint, single))
    return groups


def _towards(distances: Distances, point: Array) -> tuple[Array, float]:
    """Return the direction in which a point is farthest out, and the bulk's centre along it."""
    scatter, own, direction = distances.scatter, slice(distances.joint), np.zeros(len(point))
    assert scatter is not None
    direction[own] = scatter.whitening @ scatter.whiten(point[own])
    return direction, float(scatter.centre @ direction[own])


def _edge(along: Array, farthest: float) -> float:
    """Return half the farthest row's distance, or the middle of the first wide gap beyond that."""
    half = farthest - 0.501 * abs(farthest) - 1e-9  # whole numbers would fall on an exact half
    members = np.sort(np.append(along[(along > half) & (along <= farthest)], half))
    gaps = np.flatnonzero(members[1:] > _WIDE_GAP * members[:-1])
    return float(members[gaps[0] : gaps[0] + 2].mean() if gaps.size and half > 0 else half)


def group_numbers(distances: Distances, groups: list[Group], rows: ModelData) -> Array:
    """Return each row's group: -1 in the bulk, and ``len(groups)`` if it is outlying in none."""
    numbers = np.full(len(rows), -1)
    outlying = np.flatnonzero(distances.outlyingness(rows) > 1)
    standardised = distances.standardised(rows[outlying])
    inside = [standardised @ group.direction > group.edge for group in groups]
    numbers[outlying] = np.argmax([*inside, np.ones(len(outlying), dtype=bool)], axis=0)
    return numbers


def suspects(rows: ModelData) -> Array:
    """Number the clusters of outlying covariates that could move the fit. Other rows have -1."""
    sample = rows
    if len(rows) > 2 * _SCREENED_ROWS:
        sample = rows[np.random.default_rng(0).choice(len(rows), _SCREENED_ROWS, replace=False)]
    outlying = OutlyingRows.of(sample, list(rows.designs))
    numbers = group_numbers(outlying.distances, outlying.groups, rows)
    unseen = [len(outlying.groups)] * (sample is not rows)
    return np.where(np.isin(numbers, outlying.influential() + unseen), numbers, -1)
