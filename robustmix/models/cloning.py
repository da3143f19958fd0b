"""A model's data in the forms that statsmodels' tools ask for, and its rows for another model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base import data as statsmodels_data

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, ModelData
from robustmix.exceptions import UnavailableError
from robustmix.formula.from_arrays import read_arrays
from robustmix.formula.groupings import independent_groups, learn_levels
from robustmix.formula.model_frame import Metadata, ModelFrame, RowOptions
from robustmix.formula.new_data import NewRows
from robustmix.formula.source import Selection, Source
from robustmix.likelihoods.var_weights import divisor, totaller
from robustmix.messages import listing
from robustmix.numerics.design import numeric_columns
from robustmix.results.specification import Specification
from robustmix.results.variables import offset_columns

Data = tuple[Metadata, ModelFrame]


class ModelDataView(statsmodels_data.ModelData):
    """``model.data``. It holds no design, which statsmodels would slice as if there were one."""

    def __init__(self, spec: Specification) -> None:
        super().__init__(np.zeros(1))
        self._spec, self.xnames, self.ynames = spec, list(spec.names), spec.metadata.response

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The data of a formula, in the rows in use."""
        spec = self._spec
        if spec.metadata.design_info is None:
            raise UnavailableError("A model from arrays has no data frame: see endog and exog.")
        if spec.dask_data is not None:
            return spec.dask_data.frame.data
        if spec.sample is None:
            raise UnavailableError("remove_data() has removed the data frame.")
        selection = spec.sample.selection
        return selection.source.frame().iloc[selection.kept]


class Exog(np.ndarray):
    """A clone's ``exog``, which brings its other designs along to ``predict``."""

    rows: ModelData | None = None  # a copy or a slice has none


def rows_of_design(spec: Specification, exog: Any, own: Any) -> tuple[Specification, Any]:
    """Let a formula's model read a matrix as its mean's design, as statsmodels' models do."""
    metadata, info = spec.metadata, spec.metadata.design_info
    if info is None or not isinstance(exog, np.ndarray) or exog.dtype.names:
        return spec, exog
    rows = spec.data.rows if exog is own else getattr(exog, "rows", None)
    if rows is not None:
        return spec, NewRows(rows, slice(None), pd.RangeIndex(len(rows)), False)
    if any(coding.offsets for part, coding in info.codings.items() if part != MEAN):
        raise ValueError("This formula has offsets that a matrix lacks. Pass a data frame.")
    options = {**metadata.options, **({"offset": None} if _has_offset_term(metadata) else {})}
    return replace(spec, metadata=replace(metadata, design_info=None, options=options)), exog


def _described(metadata: Metadata, sample: ModelFrame, **changed: Any) -> Data:
    rows = sample.rows
    total = float(len(rows) if rows.is_survey else rows.weights.sum())
    counts = {"nobs": len(rows), "total_weight": total, "largest_response": float(rows.y.max())}
    return replace(metadata, **{**counts, **changed}), sample


def some_rows(spec: Specification, kept: Array, *, all_groups: bool) -> Data:
    """Keep the marked rows. Groups that lose all theirs go too, unless ``all_groups`` stay."""
    sample, metadata, labels = spec.data[kept], spec.metadata, dict[str, Any]()
    rows = sample.rows
    if rows.is_survey:
        rows = replace(rows, weights=rows.weights / rows.weights.mean())
    if rows.levels:
        found = {name: np.unique(own, return_inverse=True) for name, own in rows.levels.items()}
        levels = {name: codes for name, (_, codes) in found.items()}
        rows = replace(rows, levels=levels, groups=independent_groups(levels))
        labels["levels"] = {
            n: [metadata.levels[n][j] for j in own] for n, (own, _) in found.items()
        }
    elif rows.groups is not None and metadata.groups is not None and not all_groups:
        present, groups = np.unique(rows.groups, return_inverse=True)
        rows, labels["groups"] = replace(rows, groups=groups), [metadata.groups[j] for j in present]
    return _described(metadata, replace(sample, rows=rows), **labels)


def _has_more_per_row(rows: ModelData) -> bool:
    """Say whether anything but the response and the mean's design differs between rows."""
    designs = [design for part, design in rows.designs.items() if part != MEAN]
    if any(len(numeric_columns(design)[1]) < design.shape[1] for design in designs):
        return True
    others = [*designs, *rows.offsets.values(), rows.weights, rows.var_weights, rows.groups]
    return any(own is not None and np.ptp(own, axis=0).any() for own in others)


def with_arrays(spec: Specification, endog: Any, exog: Any, own: tuple[Any, Any]) -> Data:
    """Replace the response and the mean's design, which were ``own``. All else stays."""
    old, metadata = spec.data, spec.metadata
    described, new = read_arrays(endog, {MEAN: exog}, subset=None, missing="raise")
    same_y, same_x = (np.array_equal(*pair) for pair in zip((endog, exog), own, strict=True))
    is_resample = np.shape(exog) == own[1].shape and not (same_y or same_x)
    has_more = _has_more_per_row(old.rows) or "var_weights" in metadata.options
    if has_more and (is_resample or len(new.rows) != len(old.rows)):
        raise ValueError(
            "This clone has other rows in endog and exog, which no longer match the model's zero "
            "part, offsets, weights or groups. Build a new model from the data. In Mediation, use "
            "method='parametric'."
        )
    if (metadata.random or spec.curves) and not same_x:
        raise ValueError(
            "A model with random or smooth terms cannot take another exog. Use a formula."
        )
    rows = old.rows if len(new.rows) == len(old.rows) else old.rows[np.zeros(len(new.rows), int)]
    if not same_y:
        y, trials = new.rows.y, new.rows.trials
        if "var_weights" in metadata.options:
            size, trials = divisor(spec.likelihood.family, rows), rows.trials
            y = y if size is None else (y * size).round(8)
        rows = replace(rows, y=y, trials=trials)
    changed: dict[str, Any] = {"has_trials": rows.trials is not None}
    if same_x:
        return _described(metadata, replace(old, rows=rows), **changed)
    designs = {**rows.designs, **new.rows.designs}
    covariates = tuple(column for design in designs.values() for column in np.asarray(design).T)
    constant = [part for part in metadata.constant or () if part != MEAN]
    changed |= {"design_info": None, "constant": constant + (described.constant or [])}
    changed["options"] = dict.fromkeys(
        [*metadata.options, *["offset"] * _has_offset_term(metadata)]
    )
    if hasattr(exog, "columns") or np.shape(exog)[1:] != own[1].shape[1:]:
        changed["names"] = {**metadata.names, **described.names}
        changed["terms"] = {**metadata.terms, **described.terms}
    rows = replace(rows, designs=designs, covariates=covariates)
    return _described(metadata, ModelFrame(rows, new.selection), **changed)


def _has_offset_term(metadata: Metadata) -> bool:
    return metadata.design_info is not None and bool(metadata.design_info.codings[MEAN].offsets)


def with_frame(spec: Specification, formula: str, data: Any) -> Data:
    """Code other data as the model's own were, with the same levels, knots and centres."""
    metadata, info = spec.metadata, spec.metadata.design_info
    if info is None or formula != info.formula:
        raise ValueError("A clone keeps its formula. For another, build a new model.")
    source, old = Source(data), spec.data
    per_row: Any = {
        option: name for option, name in metadata.options.items() if name in source.names
    }
    if arrays := metadata.options.keys() - per_row.keys():
        if not source.index.equals(old.selection.index):
            raise ValueError(
                f"This clone has other rows, which no longer match the model's {listing(arrays)}. "
                "Build a new model from the data."
            )
        per_row |= {option: _per_row(spec, option) for option in arrays}
    options = RowOptions(source, totaller(spec.likelihood.family), **per_row)
    given = {name: source.column(name) for name in old.columns}
    selection = Selection.of(source, [*given.items(), *options.needed()], weights=options.weights)
    columns, index = {name: selection.take(own) for name, own in given.items()}, selection.index
    responses = [factor(columns, index) for factor in info.response]
    rows = info.complete(info.evaluate(columns, index), responses, columns, options, selection)
    changed: dict[str, Any] = {"n_missing": selection.n_missing, "groups": options.labels}
    if metadata.random:
        codes, changed["levels"] = learn_levels(metadata.random, columns)
        rows = replace(rows, levels=codes, groups=independent_groups(codes))
    return _described(metadata, ModelFrame(rows, selection, columns), **changed)


def _per_row(spec: Specification, option: str) -> Any:
    """Return the values that an option was given, in the rows in use."""
    rows = spec.data.rows
    if option in ("offset", "exposure"):
        assert spec.metadata.design_info is not None
        names, columns = offset_columns(spec, spec.metadata.design_info, spec.data)
        return columns[names[option]].to_numpy() if option in names else 1.0
    if option == "groups":
        return pd.Index(spec.metadata.groups).take(rows.groups).to_numpy()
    if option == "var_weights" and rows.var_weights is None:  # a binomial's became its trials
        return rows.trials
    return {"var_weights": rows.var_weights, "time": rows.time}.get(option, rows.weights)
