"""The saved form of a result: a format version and plain data.

Saved files call ``robustmix.saving.restore``, so that name must never move. Every key is spelt out
here, so that renaming a field elsewhere cannot change the format. To change it, raise
``FORMAT_VERSION``, add a step to ``_MIGRATIONS``, and keep a file of the old version in the tests.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from robustmix.formula.coding import Coding
from robustmix.formula.data import Description, Recipe, Sample
from robustmix.formula.expressions import Expression
from robustmix.formula.factors import Factor
from robustmix.formula.source import Selection, Source
from robustmix.inference.covariance import Covariance
from robustmix.likelihoods.rows import Rows
from robustmix.models.glm import GLM
from robustmix.models.mixed_mixture import MixedLMMixture
from robustmix.models.mixture import Mixture
from robustmix.models.nonlinear import NonlinearRegression
from robustmix.models.repeated import MixedZeroInflated, ZeroInflatedGEE
from robustmix.models.semiparametric import SemiparametricZeroInflated
from robustmix.models.spatial import SpatialZeroInflated
from robustmix.models.zeros import Hurdle, ZeroInflated
from robustmix.results.record import Record
from robustmix.results.results import Results
from robustmix.results.robustified import RobustifiedResults
from robustmix.storage import files
from robustmix.storage.plain import pack_values, pack_variable, unpack_values, unpack_variable

FORMAT_VERSION = 3
State = dict[str, Any]


def _with_latent(state: State) -> State:
    """Version 2 gave a record latent estimates and details, and groups labels and times.

    The last two default to None.
    """
    if "record" not in state:
        return state
    return {**state, "record": {**state["record"], "latent": np.zeros(0), "details": {}}}


def _with_constant(state: State) -> State:
    """Version 3 says which parts span a constant, and keeps dates and the like as what they are."""
    if "description" not in state:
        return state
    return {**state, "description": {**state["description"], "constant": None}}


# Each leads to the next version.
_MIGRATIONS: dict[int, Callable[[State], State]] = {1: _with_latent, 2: _with_constant}
_MODELS = {
    model._kind: model
    for model in (
        GLM,
        ZeroInflated,
        Hurdle,
        Mixture,
        NonlinearRegression,
        SemiparametricZeroInflated,
        MixedLMMixture,
        MixedZeroInflated,
        ZeroInflatedGEE,
        SpatialZeroInflated,
    )
}
_RECORD = (
    *("method", "params", "cov_type", "n_clusters", "llf", "converged", "history"),
    *("weights", "trust", "clusters", "n_outliers", "warnings", "mixture"),
    *("latent", "details"),
)
_DESCRIPTION = (
    *("response", "names", "terms", "options", "labelled", "nobs", "total_weight", "n_missing"),
    *("largest_response", "has_trials", "groups", "constant"),
)
_ROBUSTIFIED = (
    "_names",
    "_params",
    "_weights",
    "_observed",
    "_influence",
    "_facts",
    "_warnings",
    "converged",
    "consistent",
)
_CODING = ("names", "terms", "products", "offsets")
_ROWS = ("y", "designs", "weights", "offsets", "trials", "covariates", "groups", "time")


def load(fname: Any) -> Results | RobustifiedResults:
    """Load a result that ``save`` wrote, in this release or an earlier one.

    A saved result is a pickle and can run code: load only files that you trust.

    Parameters
    ----------
    fname : path or file

    Examples
    --------
    >>> import io, robustmix
    >>> file = io.BytesIO()
    >>> result.save(file)
    >>> robustmix.load(io.BytesIO(file.getvalue())).params.equals(result.params)
    True
    """
    result = files.read(fname)
    if not isinstance(result, Results | RobustifiedResults):
        raise ValueError(f"{fname} holds a {type(result).__name__}, not a robustmix result.")
    return result


def flatten(result: Results) -> State:
    record = result._record
    covariance = {"root": record.joint.root, "flat": record.joint.flat}
    return {
        **flatten_model(result.model),
        "record": _pick(record, _RECORD),
        "settings": pack_variable(dict(record.settings), "outlier_density"),
        "covariance": covariance,
    }


def flatten_model(model: Any) -> State:
    spec = model._spec
    recipe, sample = spec.description.recipe, spec.sample
    return {
        "format_version": FORMAT_VERSION,
        "model": model._kind,
        "options": pack_variable(dict(spec.options), "the model's function"),
        "description": _pick(spec.description, _DESCRIPTION),
        "recipe": recipe and _flatten_recipe(recipe),
        "sample": sample and _flatten_sample(sample),
    }


def restore(state: State) -> Any:
    """Rebuild a result, or a model if the state holds no fit."""
    if state["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This was saved in format version {state['format_version']}, and this release "
            f"reads up to version {FORMAT_VERSION}. Upgrade robustmix."
        )
    for version in range(state["format_version"], FORMAT_VERSION):
        state = _MIGRATIONS[version](state)
    if state["model"] == "robustified":
        return _restore_robustified(state)
    recipe = state["recipe"] and _restore_recipe(state["recipe"])
    sample = state["sample"] and _restore_sample(state["sample"])
    description = Description(**state["description"], recipe=recipe)
    model = _MODELS[state["model"]]._rebuilt(unpack_variable(state["options"]), description, sample)
    if "record" not in state:
        return model
    return model._results(
        Record(
            **state["record"],
            settings=unpack_variable(state["settings"]),
            joint=Covariance(**state["covariance"]),
        )
    )


def flatten_robustified(result: RobustifiedResults) -> State:
    """The model is statsmodels' own pickle, opened only when needed, so the rest always loads."""
    covariance = result._covariance
    return {
        "format_version": FORMAT_VERSION,
        "model": "robustified",
        "fields": _pick(result, _ROBUSTIFIED),
        "covariance": {"root": covariance.root, "flat": covariance.flat},
        "index": None if result._index is None else pack_values(result._index),
        "pickled_model": result._pickled_model(),
    }


def _restore_robustified(state: State) -> RobustifiedResults:
    return RobustifiedResults(
        **state["fields"],
        _covariance=Covariance(**state["covariance"]),
        _index=state["index"] and unpack_values(state["index"]),
        _model=state["pickled_model"],
    )


def _pick(value: Any, keys: tuple[str, ...]) -> State:
    return {key: getattr(value, key) for key in keys}


def _flatten_recipe(recipe: Recipe) -> State:
    return {
        **_pick(recipe, ("formula", "screened_factors", "screened_columns")),
        "factors": [_flatten_factor(factor) for factor in recipe.factors.values()],
        "codings": {part: _pick(coding, _CODING) for part, coding in recipe.codings.items()},
        "response": [_flatten_factor(factor) for factor in recipe.response],
    }


def _restore_recipe(state: State) -> Recipe:
    return Recipe(
        state["formula"],
        {factor["name"]: _restore_factor(factor) for factor in state["factors"]},
        {part: Coding(**coding) for part, coding in state["codings"].items()},
        [_restore_factor(factor) for factor in state["response"]],
        state["screened_factors"],
        state["screened_columns"],
    )


def _flatten_factor(factor: Factor) -> State:
    expression = factor.expression
    return {
        **_pick(expression, ("name", "code", "columns")),
        **_pick(factor, ("levels", "repeatable")),
        "outside": {name: pack_variable(value, name) for name, value in expression.outside.items()},
        "memory": pack_variable(factor.memory, expression.name),
    }


def _restore_factor(state: State) -> Factor:
    outside = {name: unpack_variable(packed) for name, packed in state["outside"].items()}
    expression = Expression(state["name"], state["code"], state["columns"], outside)
    return Factor(
        expression, unpack_variable(state["memory"]), state["levels"], state["repeatable"]
    )


def _flatten_sample(sample: Sample) -> State:
    return {
        "rows": _pick(sample.rows, _ROWS),
        "index": pack_values(sample.selection.index),
        "columns": {name: pack_values(column) for name, column in sample.columns.items()},
    }


def _restore_sample(state: State) -> Sample:
    """Rebuild the sample as if the data had held just its rows and its columns."""
    columns = {name: pd.Series(unpack_values(packed)) for name, packed in state["columns"].items()}
    index = unpack_values(state["index"])
    frame = pd.DataFrame({name: column.array for name, column in columns.items()}, index=index)
    return Sample(
        Rows(**state["rows"]), Selection(Source(frame), np.arange(len(index)), 0), columns
    )
