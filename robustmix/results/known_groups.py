"""Matching rows to the groups that a model was fitted to."""

from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.formula.columns import categorise, is_missing, plain
from robustmix.formula.new_data import NewRows
from robustmix.formula.source import Source
from robustmix.inference.prediction import Quantity
from robustmix.messages import listing, suggestion
from robustmix.results.predictions import rows_to_predict
from robustmix.results.specification import Specification


def group_index(spec: Specification) -> pd.Index:
    return pd.Index(spec.metadata.groups, name=spec.metadata.options["groups"] or "group")


def in_known_groups(
    spec: Specification, exog: Any, quantity: Quantity | None, groups: Any = None, **inputs: Any
) -> tuple[NewRows, Array]:
    """Return the rows to predict for, and the number of each one's group."""
    new = rows_to_predict(spec, exog, quantity, **inputs)
    if exog is None:
        assert new.rows.groups is not None
        return new, new.rows.groups
    groups = spec.metadata.options["groups"] if groups is None else groups
    if groups is None:
        raise ValueError("Say which group each new row is in, with groups=.")
    source = Source(exog if spec.metadata.design_info else pd.DataFrame(index=new.index))
    column = source.per_row("groups", groups).iloc[new.positions]
    present = ~is_missing(column)
    codes, labels = categorise(plain(column[present]))
    known = {label: number for number, label in enumerate(spec.metadata.groups or ())}
    unknown = [label for label in labels if label not in known]
    if unknown:
        advice = "For a new one, use level='population'."
        if "pairs" in spec.options:
            advice = "Fit it as a row whose response is missing, with its neighbours."
        raise ValueError(
            f"{group_index(spec).name!r} has {listing(unknown)}, which the model was not fitted "
            f"to.{suggestion(unknown[0], known)} {advice}"
        )
    positions = np.arange(len(new.index))[new.positions][present]
    numbers = np.array([known[label] for label in labels], dtype=int)[codes]
    return NewRows(new.rows[present], positions, new.index, new.labelled), numbers
