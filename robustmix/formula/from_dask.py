"""A formula and a Dask DataFrame to designs that stay on the workers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robustmix.formula.factors import Columns, Memory, survey
from robustmix.formula.from_formula import Arrangement, Terms, learn_sample, read_terms
from robustmix.formula.model_frame import DesignInfo, Metadata, ModelFrame, RowOptions
from robustmix.formula.source import Selection, Source
from robustmix.numerics.partitions import Partitions

_WITNESS_ROWS = 5000  # besides a row for each level, to tell a factor from a misread number


@dataclass(frozen=True)
class Frame:
    """The columns in use of a Dask DataFrame, and what reads one of its partitions."""

    data: Any
    read: Callable[[pd.DataFrame], ModelFrame | None]


def read_dask(
    formula: str,
    data: Any,
    arrange: Arrangement,
    environment: Mapping[str, Any],
    *,
    subset: Any,
    missing: str,
    shared: str | None = None,
    dispersion: str | None = None,
    takes_penalised: bool = False,
    **per_row: Any,
) -> tuple[Metadata, ModelFrame, Partitions, Frame]:
    """Return a description, a few rows, each partition's `ModelFrame` and the frame."""
    _refuse_arrays(subset=subset, **per_row)
    empty, named = Source(data._meta), [subset, *per_row.values()]
    terms = read_terms(
        formula, empty, arrange, environment, shared, dispersion, named, takes_penalised
    )
    if terms.random:
        raise ValueError(
            f"The random term {terms.random[0].text} cannot be used with a Dask DataFrame, whose "
            "partitions may split a group. Pass data.compute()."
        )
    for smooth in (expression for expression in terms.expressions if expression.smooths):
        raise ValueError(
            f"The smooth term {smooth.name} cannot be used with a Dask DataFrame, since its knots "
            "need all rows at once. Pass data.compute(), or a sample of it."
        )
    wanted = {*terms.column_names, *(value for value in named if isinstance(value, str))}
    for name in wanted:
        empty.column(name)  # an unknown one is reported before any work starts
    used = data[[column for column in data.columns if str(column) in wanted]]
    frames = Partitions(tuple(used.to_delayed()))
    reader = _Reader(terms, subset, missing, per_row)

    surveys, memories = _survey_all(frames, reader)
    filled = [one for one in surveys if one.nobs]
    n_missing = sum(one.n_missing for one in surveys)
    if not filled:
        raise ValueError(
            f"None of the data's rows can be used: {n_missing:,} have missing values. Check "
            "subset= and the weights."
        )
    nobs = sum(one.nobs for one in filled)
    if per_row.get("sample_weights") is not None:
        mean_weight = sum(one.sampling_weight for one in filled) / nobs
        reader = replace(reader, per_row={**per_row, "mean_weight": mean_weight})
    witnesses = _joined([one.witnesses for one in filled])
    metadata, example = learn_sample(terms, *reader.select(witnesses), memories)
    design_info = metadata.design_info
    assert design_info is not None
    for factor in (*design_info.factors.values(), *design_info.response):
        if not factor.repeatable:
            raise ValueError(
                f"{factor.expression.name!r} depends on other rows, and each partition would get "
                "its own. Use center() or standardize(), or compute the term as a column."
            )
    samples = frames.map(partial(reader.sample, design_info)).kept()
    totals = np.array(samples.collect(lambda one: (one.rows.weights.sum(), one.rows.y.max())))
    metadata = replace(
        metadata,
        nobs=nobs,
        total_weight=float(nobs if metadata.is_survey else totals[:, 0].sum()),
        n_missing=n_missing,
        largest_response=float(totals[:, 1].max()),
    )
    return metadata, example, samples, Frame(used, partial(reader.sample, design_info))


def _refuse_arrays(**options: Any) -> None:
    if options.get("groups") is not None:
        raise ValueError(
            "groups= cannot be used with a Dask DataFrame, whose partitions may split a group. "
            "Pass data.compute()."
        )
    for option, value in options.items():
        if not (value is None or callable(value) or isinstance(value, str | int | float)):
            raise ValueError(
                f"With a Dask DataFrame, {option}= must be the name of a column. Add the values "
                "with data.assign()."
            )


@dataclass(frozen=True)
class _Survey:
    nobs: int
    n_missing: int
    witnesses: pd.DataFrame
    memories: Mapping[str, Memory]
    sampling_weight: float


@dataclass(frozen=True)
class _Reader:
    """What a worker needs to read one partition."""

    terms: Terms
    subset: str | None
    missing: str
    per_row: Mapping[str, Any]

    def select(self, frame: pd.DataFrame) -> tuple[RowOptions, Selection, Columns]:
        source = Source(frame)
        options = RowOptions(source, **self.per_row)
        choices = {"subset": self.subset, "missing": self.missing, "may_be_empty": True}
        return options, *self.terms.select(source, options, **choices)

    def survey(self, known: Mapping[str, Memory], size: int, frame: pd.DataFrame) -> _Survey:
        options, selection, columns = self.select(frame)
        count, memories = len(selection.kept), {}
        shown = [np.arange(0, count, 1 + count // size)]
        for e in (*self.terms.parsed.response, *self.terms.expressions) if count else ():
            memories[e.name], levels = survey(e, columns, selection.index, known.get(e.name, []))
            shown.append(levels)
        witnesses = frame.iloc[selection.kept[np.unique(np.concatenate(shown))]]
        weights = options.columns.get("sample_weights") if count else None
        total = 0.0 if weights is None else selection.numbers("sample_weights", weights).sum()
        return _Survey(count, selection.n_missing, witnesses, memories, total)

    def sample(self, design_info: DesignInfo, frame: pd.DataFrame) -> ModelFrame | None:
        options, selection, columns = self.select(frame)
        index = selection.index
        if not len(index):
            return None
        responses = [factor(columns, index) for factor in design_info.response]
        rows = design_info.complete(
            design_info.evaluate(columns, index), responses, columns, options, selection
        )
        # The frame itself is not kept.
        return ModelFrame(
            rows, Selection(Source(pd.DataFrame(index=index)), np.arange(len(index)), 0)
        )


def _survey_all(frames: Partitions, reader: _Reader) -> tuple[list[_Survey], dict[str, Memory]]:
    """Agree on what each transform remembers: a pass for each, since one can feed the next."""
    known: dict[str, Memory] = {}
    while True:
        surveys = frames.collect(partial(reader.survey, known, 1 + _WITNESS_ROWS // len(frames)))
        learnt = [one.memories for one in surveys if one.nobs]
        pending = {
            name: len(known.get(name, ()))
            for name, memory in (learnt[0] if learnt else {}).items()
            if len(memory) > len(known.get(name, ()))
        }
        if not pending:
            return surveys, known
        known = known | {
            name: [*known.get(name, ()), _merged(name, [one[name][call] for one in learnt])]
            for name, call in pending.items()
        }


def _merged(name: str, states: list[dict[str, Any]]) -> dict[str, Any]:
    """Merge the partitions' states of one of patsy's transforms."""

    def each(key: str) -> Any:
        return np.array([state[key] for state in states])

    if states[0].keys() == {"_sum", "_count"}:
        return {"_sum": each("_sum").sum(axis=0), "_count": int(each("_count").sum())}
    if "current_M2" in states[0]:
        counts, means = each("current_n"), each("current_mean")
        mean = counts @ means / counts.sum()
        squares = each("current_M2").sum(axis=0) + counts @ (means - mean) ** 2
        return {"current_n": int(counts.sum()), "current_mean": mean, "current_M2": squares}
    if all(np.array_equal(state[key], states[0][key]) for state in states for key in state):
        return states[0]
    knots = [state.get("_all_knots", np.nan) for state in states]
    if all(np.array_equal(own, knots[0]) for own in knots):
        raise ValueError(
            f"{name!r} learns its constraints from all rows, which no partition knows. With a Dask "
            "DataFrame, leave out constraints= and the intercept, or use bs()."
        )
    raise ValueError(
        f"{name!r} places its knots by quantiles of all rows, which no partition knows. With a "
        "Dask DataFrame, give it knots=, lower_bound= and upper_bound=."
    )


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Stack frames. Categories keep their order only if all partitions agree on it."""
    joined = pd.concat(frames)
    for name, dtype in frames[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and joined[name].dtype != dtype:
            joined[name] = joined[name].astype("category")
    return joined
