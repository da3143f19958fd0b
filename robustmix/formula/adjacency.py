"""Which areas are neighbours, from any of the forms in which that is usually held."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from robustmix._typing import Array
from robustmix.formula.columns import plain_level
from robustmix.messages import listing, plural, suggestion

_FORMS = (
    "neighbours must be pairs of areas (two columns), a dict from each area to its neighbours, or "
    "an adjacency matrix"
)


def read_neighbours(neighbours: Any, areas: list[Any], name: str) -> Array:
    """Return the numbers of the neighbouring areas, each pair in both directions."""
    pairs = [tuple(map(plain_level, pair)) for pair in _labelled_pairs(neighbours, areas)]
    number = {area: position for position, area in enumerate(areas)}
    unknown = list(dict.fromkeys(area for pair in pairs for area in pair if area not in number))
    if {str(area) for area in unknown} & {str(area) for area in areas}:
        odd = [area for area in (*areas, *unknown) if not str(area).isdigit()]
        raise ValueError(
            f"One of {name!r} and neighbours holds text, and the other numbers"
            + f", perhaps because of the cells {listing(odd, 4)}" * bool(odd)
            + ". Convert both to one type."
        )
    if unknown:
        raise ValueError(
            f"neighbours names {plural(len(unknown), 'unknown area')}, which {name!r} does not "
            f"hold: {listing(unknown, 6)}.{suggestion(unknown[0], areas)} Correct or drop them; "
            "or, for an area that has no count, add a row whose response is missing."
        )
    if own := [first for first, second in pairs if first == second]:
        raise ValueError(f"neighbours makes {listing(own, 6)} its own neighbour. Drop those pairs.")
    listed = set(pairs)
    if lone := [pair for pair in pairs if pair[::-1] not in listed]:
        first, second = lone[0]
        raise ValueError(
            f"neighbours is not symmetric in {plural(len(lone), 'pair')}: it has {second!r} as a "
            f"neighbour of {first!r}, but not the reverse. List every pair in both directions."
        )
    if not pairs:
        raise ValueError("neighbours has no pairs. For independent effects, use mixed_zeroinfl().")
    return np.array(sorted((number[first], number[second]) for first, second in listed))


def _labelled_pairs(neighbours: Any, areas: list[Any]) -> list[Any]:
    if isinstance(neighbours, Mapping):
        return [(area, other) for area, others in neighbours.items() for other in others]
    if isinstance(neighbours, set | zip):
        neighbours = list(neighbours)
    values = neighbours.toarray() if sparse.issparse(neighbours) else np.asarray(neighbours, object)
    if not values.size:
        return []
    if values.ndim == 2 and values.shape[1] == 2 and values.tolist() != [[0, 1], [1, 0]]:
        return values.tolist()
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise ValueError(f"{_FORMS}; this has the shape {values.shape}.")
    rows = columns = areas
    if isinstance(neighbours, pd.DataFrame):
        spelt = {str(area): area for area in areas}  # a file's header is always text
        rows, columns = ([spelt.get(str(a), a) for a in axis] for axis in neighbours.axes)
    elif len(values) != len(areas):
        raise ValueError(
            f"The adjacency matrix has {len(values):,} rows, and the data {len(areas):,} areas. "
            "Give it one for each, in sorted order, or as a DataFrame with their labels."
        )
    if not np.isin(values, (0, 1)).all():
        raise ValueError(f"{_FORMS} of 0 and 1.")
    return [(rows[i], columns[j]) for i, j in zip(*np.nonzero(values), strict=True)]
