"""Robust distances of the rows of the designs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.numerics.design import covariates_of, factor_terms, level_weights
from robustmix.numerics.linalg import factorise, weighted_quantile
from robustmix.numerics.mcd import Scatter, mcd

Column = tuple[str, int]  # a part, and a position among its design's covariates

# An outlying row is only checked, not dropped, so these limits can be near.
_JOINT_LEVEL = 0.995  # the quantile of the robust Mahalanobis distance
_SINGLE_LIMIT = 3.5  # robust standard deviations from a column's median
_LEAST_BULK = 0.7  # of the rows are within each limit, however long the tails
_MOST_TIED = 0.4  # a column with more of its rows at the median could make the MCD singular
_FEW_VALUES = 6  # a column with no more is checked only on its own, as is a tied one
_ROWS_PER_COLUMN = 4  # that a scatter matrix needs
_MCD_ROWS = 2000  # the MCD is slow, so it sees a subsample
_NORMAL_MAD = 0.6745  # the standard normal's median absolute deviation


@dataclass(frozen=True)
class Distances:
    """How far out a row lies: by a robust Mahalanobis distance, and in each column alone.

    The centre and scatter are the minimum covariance determinant (MCD; Rousseeuw & Van Driessen
    1999).
    """

    columns: tuple[Column, ...]
    medians: Array
    spreads: Array  # robust standard deviations
    stepped: Array  # marks the columns with few values, such as a dose or a rating
    joint: int  # so many columns, which come first, enter the Mahalanobis distance
    scatter: Scatter | None
    limits: tuple[float, float] = (1.0, 1.0)  # widen the joint and single limits for long tails
    # Rows without which a coefficient is not identified are never outlying. For each part, they are
    # those that are not zero in a combination of columns that is zero throughout the bulk,
    essential: Mapping[str, Array] | None = None
    # and those in a factor's levels that the bulk lacks.
    absent: Mapping[str, list[Array]] | None = None

    def standardised(self, rows: ModelData) -> Array:
        return (_values(self.columns, rows) - self.medians) / self.spreads

    def whitened(self, standardised: Array) -> Array:
        if self.scatter is None:
            return standardised
        own, others = np.split(standardised, [self.joint], axis=-1)
        return np.concatenate([self.scatter.whiten(own), others], axis=-1)

    def ratios(self, standardised: Array) -> tuple[Array, Array]:
        """Return each row's joint distance and its largest single one, over their limits."""
        single = np.abs(standardised).max(axis=1, initial=0.0) / (_SINGLE_LIMIT * self.limits[1])
        if self.scatter is None:
            return np.zeros(len(single)), single
        squared = self.scatter.squared_distances(standardised[:, : self.joint])
        return np.sqrt(squared / self.scatter.limit(_JOINT_LEVEL)) / self.limits[0], single

    def outlyingness(self, rows: ModelData) -> Array:
        """Return a distance that is above 1 in the outlying rows."""
        ratio = np.maximum(*self.ratios(self.standardised(rows)))
        for part, contrasts in (self.essential or {}).items():
            design = covariates_of(rows.designs[part])
            noise = 1e-7 * (np.abs(design) @ np.abs(contrasts))
            ratio[(np.abs(design @ contrasts) > noise + 1e-7).any(axis=1)] = 0.0
        for part, masks in (self.absent or {}).items():
            for term, mask in zip(factor_terms(rows.designs[part]), masks, strict=True):
                ratio[mask[term.codes]] = 0.0
        return ratio


def learn_distances(rows: ModelData, parts: list[str]) -> Distances:
    """Estimate the bulk's centre and spread in every column that has over two values."""
    columns = _varying_columns(rows, parts)
    values, weights = _values(columns, rows).T, rows.weights
    medians = weighted_quantile(values, weights, 0.5) if columns else np.zeros(0)
    gaps = np.abs(values - medians[:, None])
    tied = (gaps == 0) @ weights / weights.sum() > _MOST_TIED
    spreads = np.array([_spread(*own, weights) for own in zip(gaps, tied, strict=True)])
    stepped = np.array([_has_few_values(column) for column in values], dtype=bool)
    order, joint = np.argsort(tied | stepped, kind="stable"), int((~(tied | stepped)).sum())
    if weights.sum() < _ROWS_PER_COLUMN * (joint + 1):
        joint = 0
    distances = Distances(
        tuple(columns[j] for j in order),
        medians[order],
        spreads[order],
        stepped[order],
        joint,
        None,
    )
    if joint:
        some = _at_most(rows, max(_MCD_ROWS, 10 * joint))
        scatter = mcd(distances.standardised(some)[:, :joint], some.weights)
        distances = replace(distances, scatter=scatter)
    ratios = np.array(distances.ratios(distances.standardised(rows)))
    limits = np.maximum(weighted_quantile(ratios, weights, _LEAST_BULK) * (1 + 1e-9), 1.0)
    bulk = (ratios <= limits[:, None]).all(axis=0)
    distances = replace(distances, limits=tuple(limits))
    if bulk.all():
        return distances
    inner = rows[bulk]
    absent = {
        p: [own == 0 for own in level_weights(inner.designs[p], inner.weights)] for p in parts
    }
    return replace(distances, essential=_null_spaces(inner, parts), absent=absent)


def _values(columns: tuple[Column, ...], rows: ModelData) -> Array:
    covariates = {part: covariates_of(design) for part, design in rows.designs.items()}
    stacked = [covariates[part][:, position] for part, position in columns]
    return np.array(stacked).reshape(len(columns), len(rows)).T


def _varying_columns(rows: ModelData, parts: list[str]) -> tuple[Column, ...]:
    """Return the columns with over two values; one that several parts have, only once."""
    distinct: dict[int, Column] = {}
    for part in parts:
        design = covariates_of(rows.designs[part])
        between = (design > design.min(axis=0)) & (design < design.max(axis=0))
        for position in np.flatnonzero(between.any(axis=0)):
            distinct.setdefault(hash(design[:, position].tobytes()), (part, int(position)))
    return tuple(distinct.values())


def _spread(distances: Array, tied: bool, weights: Array) -> float:
    """Return a column's standard deviation, from its rows' ``distances`` to the median."""
    if tied:  # ties say nothing of the spread: a rare 1 among zeros is one spread away
        return float(weighted_quantile(distances[distances > 0], weights[distances > 0], 0.5))
    middle, high = (weighted_quantile(distances, weights, level) for level in (0.5, _LEAST_BULK))
    spread = max(middle / _NORMAL_MAD, high / 1.5)  # half of a spline's column can be all but zero
    # Where the tails are short, rows beyond an empty stretch are outlying though they are not far.
    tail = np.sort(distances[distances >= high])
    empty = np.flatnonzero(np.diff(tail) > spread)
    edge = tail[empty[0] : empty[0] + 2].mean() if empty.size else np.inf
    return float(min(spread, edge / _SINGLE_LIMIT))


def _has_few_values(column: Array) -> bool:
    return len(np.unique(column[:200])) <= _FEW_VALUES and len(np.unique(column)) <= _FEW_VALUES


def _at_most(rows: ModelData, size: int) -> ModelData:
    if len(rows) <= 1.5 * size:
        return rows
    return rows[np.random.default_rng(len(rows)).choice(len(rows), size, replace=False)]


def _null_spaces(bulk: ModelData, parts: list[str]) -> dict[str, Array]:
    """Return, for each design, the combinations of its columns that vanish in the bulk."""
    spaces = {}
    for part in parts:
        design = covariates_of(bulk.designs[part])
        dependent = factorise(design, bulk.weights).dependent
        if dependent.size:
            others = np.setdiff1d(np.arange(design.shape[1]), dependent)
            sizes = np.linalg.norm(design[:, others], axis=0) + 1e-300
            fit = np.linalg.lstsq(design[:, others] / sizes, design[:, dependent])[0]
            spaces[part] = np.eye(design.shape[1])[:, dependent]
            spaces[part][others] = -fit / sizes[:, None]
    return spaces
