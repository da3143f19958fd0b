"""Dividing a model's rows into folds."""

from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.formula.columns import group_numbers
from robustmix.messages import whole_number
from robustmix.models.clusters import read_clusters
from robustmix.results.specification import Specification


def _numbered(spec: Specification, option: str, given: Any) -> tuple[Array, list[Any]]:
    name = given if isinstance(given, str) else option
    return group_numbers(spec.data.selection.per_row(option, given), name)


def independent_units(spec: Specification, groups: Any, cov_kwds: Any) -> Array:
    """Number the sets of rows that must stay together."""
    rows = spec.data.rows
    if groups is not None:
        return _numbered(spec, "groups", groups)[0]
    if cov_kwds and cov_kwds.get("groups") is not None:
        return read_clusters(spec, cov_kwds["groups"], cov_kwds.get("strata")).codes
    if rows.levels and spec.has_crossed_groups:
        return next(iter(rows.levels.values()))
    if rows.groups is None:
        return np.arange(len(rows))
    return np.unique(rows.groups, return_inverse=True)[1]


def assign_folds(
    spec: Specification, folds: Any, units: Array, seed: int
) -> tuple[Array, list[Any]]:
    """Return each row's fold, and the folds' labels."""
    if isinstance(folds, str) or np.ndim(folds):
        fold, labels = _numbered(spec, "folds", folds)
    else:
        # A stream of its own: data simulated from the same seed must not share these numbers.
        order = np.random.default_rng(seed).spawn(1)[0].permutation(units.max() + 1)
        count = min(whole_number("folds", folds, 2), len(order))
        fold, labels = order[units] % count, list(range(1, count + 1))
    if len(labels) < 2:
        raise ValueError("Cross-validation needs at least two folds, and all rows are in one.")
    return fold, labels
