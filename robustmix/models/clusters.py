"""The clusters and strata that ``cov_kwds`` names."""

from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.data.clusters import Clusters, pair_codes
from robustmix.formula.columns import group_numbers, is_missing
from robustmix.formula.source import Selection
from robustmix.messages import listing
from robustmix.results.specification import Specification


def read_clusters(spec: Specification, groups: Any = None, strata: Any = None) -> Clusters:
    selection, ways = spec.data.selection, _ways(groups, len(spec.data.selection.source))
    if len(ways) > 2 or (len(ways) == 2 and strata is not None):
        raise ValueError(
            "cov_kwds takes one or two columns as its groups, and with strata only one: the "
            "primary sampling units. Later stages of a survey need not be given."
        )
    grouped = spec.rows.groups
    if (len(ways) == 2 or strata is not None) and not (
        (spec.is_plain or spec.curves) and grouped is None
    ):
        raise ValueError(
            "Strata and two-way clusters are for glm(), zeroinfl(), hurdle(), nls(), and mixture() "
            "without groups=. Give this model's cov_kwds one column as its groups."
        )
    if (spec.metadata.is_survey or strata is not None) and len(ways) < 2:
        selection = _whole_survey(selection, [*ways, strata])
    codes = [_numbers(selection, "groups", way)[0] for way in ways]
    if any(own.max() < 1 for own in codes):
        raise ValueError("cov_type='cluster' needs at least two groups, and all rows are in one.")
    if grouped is not None and pd.Series(codes[0]).groupby(grouped).nunique().max() > 1:
        raise ValueError("Each of the model's groups must lie inside one cluster.")
    if len(codes) == 2:
        return Clusters(codes[0], crossed=codes[1])
    if strata is None and selection is spec.data.selection:
        return Clusters(codes[0])
    in_use = np.searchsorted(selection.kept, spec.data.selection.kept)
    return _stratified(
        selection, codes[0] if codes else np.arange(len(selection.kept)), strata, in_use
    )


def _ways(groups: Any, rows: int) -> list[Any]:
    """Split ``groups`` into its columns: names or arrays in a list, or the columns of a table."""
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups.T)
    if isinstance(groups, list | tuple) and len(groups) < min(rows, 4):
        return list(groups)
    return [] if groups is None else [groups]


def _whole_survey(selection: Selection, given: list[Any]) -> Selection:
    """Add the rows that are not in use: the design drew their units too, by chance in vain."""
    source, given = selection.source, [own for own in given if own is not None]
    if selection.whole or any(np.ndim(own) and len(own) != len(source) for own in given):
        return selection
    known = ~np.any([is_missing(source.per_row("cov_kwds", own)) for own in given], axis=0)
    return Selection(source, np.union1d(np.flatnonzero(known), selection.kept), 0)


def _numbers(selection: Selection, option: str, given: Any) -> tuple[Array, list[Any]]:
    name = given if isinstance(given, str) else option
    return group_numbers(selection.per_row(option, given), name)


def _stratified(selection: Selection, codes: Array, given: Any, in_use: Array) -> Clusters:
    """Number the clusters anew in each stratum, and those with a row in use first."""
    strata, labels = _numbers(selection, "strata", 0 if given is None else given)
    codes = pair_codes(strata, codes)
    of_cluster = np.zeros(codes.max() + 1, dtype=int)
    of_cluster[codes] = strata
    is_used = np.bincount(codes[in_use], minlength=len(of_cluster)) > 0
    counts = np.bincount(strata[in_use], minlength=len(labels)) > 0
    lonely = np.flatnonzero((np.bincount(of_cluster) == 1) & counts)
    if lonely.size:
        name = given if isinstance(given, str) else "strata"
        noun = "strata" if lonely.size > 1 else "stratum"
        raise ValueError(
            f"{name!r} has only one sampling unit in the {noun} "
            f"{listing(labels[j] for j in lonely)}, and a variance needs two. Merge each such "
            "stratum with a similar one."
        )
    order = np.argsort(~is_used, kind="stable")
    kept = order[counts[of_cluster[order]]]  # a stratum with no row in use adds nothing
    renumbered = np.unique(of_cluster[kept], return_inverse=True)[1]
    return Clusters(np.argsort(order)[codes[in_use]], renumbered)
