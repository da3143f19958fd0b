"""The random terms of a fitted formula, and the levels of their groupings in any rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from robustmix._typing import Array
from robustmix.data.clusters import pair_codes
from robustmix.exceptions import DataWarning
from robustmix.formula.columns import appearance, categorise, group_numbers, plain
from robustmix.messages import listing, warn


@dataclass(frozen=True)
class RandomFormula:
    """A term such as (1 + x | g), in a ``part`` of the model. Its columns are the ``design``."""

    part: str
    design: str
    effects: str  # the text before the bar
    columns: tuple[str, ...]  # those whose combinations are the groups
    correlated: bool

    @property
    def grouping(self) -> str:
        return ":".join(self.columns)

    @property
    def text(self) -> str:
        return f"({self.effects} {'|' if self.correlated else '||'} {self.grouping})"


def learn_levels(
    terms: Sequence[RandomFormula], columns: Mapping[str, pd.Series]
) -> tuple[dict[str, Array], dict[str, list[Any]]]:
    """Return each grouping's codes and levels. A level of several columns is a tuple."""
    names = dict.fromkeys(name for term in terms for name in term.columns)
    found = {name: group_numbers(columns[name], name) for name in names}
    codes, levels = {}, {}
    for term in {term.grouping: term for term in terms}.values():
        codes[term.grouping], levels[term.grouping] = _combined([found[c] for c in term.columns])
    return codes, levels


def _combined(factors: Sequence[tuple[Array, list[Any]]]) -> tuple[Array, list[Any]]:
    if len(factors) == 1:
        return factors[0]
    codes = reduce(pair_codes, (own for own, _ in factors))
    first = np.unique(codes, return_index=True)[1]
    labels = ([levels[code] for code in own[first]] for own, levels in factors)
    return codes, list(zip(*labels, strict=True))


def independent_groups(levels: Mapping[str, Array]) -> Array:
    """Number the smallest sets of rows that share no level with any other rows."""
    first, *others = levels.values()
    if not others:
        return first
    starts = np.cumsum([codes.max() + 1 for codes in levels.values()])
    linked = np.concatenate([codes + start for codes, start in zip(others, starts, strict=False)])
    edges = np.ones(len(linked), dtype=bool), (np.tile(first, len(others)), linked)
    graph = sparse.csr_array(edges, shape=(starts[-1],) * 2)
    return connected_components(graph, directed=False)[1].astype(np.intp)[first]


def known_levels(columns: Sequence[pd.Series], levels: Sequence[Any]) -> tuple[Array, list[Any]]:
    """Return the rows' numbers among the fitted ``levels``, or -1; and the levels that are new."""
    codes, found = _combined([categorise(plain(column)) for column in columns])
    position = {level: number for number, level in enumerate(levels)}
    numbers = np.array([position.get(level, -1) for level in found], dtype=np.intp)
    return numbers[codes], [level for level in found if level not in position]


def warn_of_look_alikes(new: Sequence[Any], levels: Sequence[Any], name: str) -> None:
    """Object to a new level that is a fitted one in another spelling, or as text."""
    known = {appearance(level_name(level)): level for level in levels} if new else {}
    pairs = [
        (level, known[own]) for level in new if (own := appearance(level_name(level))) in known
    ]
    if pairs:
        warn(
            f"{name!r} has {listing((level for level, _ in pairs), 5)}, predicted as new groups, "
            f"but the fit has {listing((level for _, level in pairs), 5)}. If those are meant, "
            "give the column the spelling and the type that it had in the fit.",
            DataWarning,
        )


def level_name(level: Any) -> str:
    return ":".join(map(str, level)) if isinstance(level, tuple) else str(level)
