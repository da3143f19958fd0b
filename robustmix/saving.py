"""The saved form of a result: a format version and plain data.

Saved files call ``robustmix.saving.restore``, so that name must never move. Every key is spelt out
here, so that renaming a field elsewhere cannot change the format. To change it, raise
``FORMAT_VERSION``, add a step to ``_MIGRATIONS``, and keep a file of the old version in the tests.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from robustmix.data.clusters import Clusters
from robustmix.data.model_data import ModelData
from robustmix.exceptions import FitWarning
from robustmix.families.registry import FAMILIES
from robustmix.formula.coding import Coding
from robustmix.formula.expressions import Expression
from robustmix.formula.factors import Factor
from robustmix.formula.groupings import RandomFormula
from robustmix.formula.model_frame import DesignInfo, Metadata, ModelFrame
from robustmix.formula.source import Selection, Source
from robustmix.inference.covariance import Covariance
from robustmix.storage import files
from robustmix.storage.matrices import pack_matrix, unpack_matrix
from robustmix.storage.plain import pack_values, pack_variable, unpack_values, unpack_variable

FORMAT_VERSION = 7
Saved = dict[str, Any]


def _with_nuisance(saved: Saved) -> Saved:
    """Version 2 gave a fit nuisance estimates and details, and groups labels and times.

    The last two default to None.
    """
    if "record" not in saved:
        return saved
    return {**saved, "record": {**saved["record"], "latent": np.zeros(0), "details": {}}}


def _with_constant(saved: Saved) -> Saved:
    """Version 3 says which parts span a constant, and keeps dates and the like as what they are."""
    if "description" not in saved:
        return saved
    return {**saved, "description": {**saved["description"], "constant": None}}


def _with_strata(saved: Saved) -> Saved:
    """Version 5 gives clusters strata or a second kind, and rows variance or sampling weights."""
    codes = saved.get("record", {}).get("clusters")
    if codes is None:
        return saved
    return {**saved, "record": {**saved["record"], "clusters": {"codes": codes}}}


def _with_random_terms(saved: Saved) -> Saved:
    """Version 6 has a formula's random terms, and keeps the effects of each term apart."""
    if "description" in saved:
        saved = {**saved, "description": {**saved["description"], "random": []}}
    if saved["model"] != "mixed_zeroinfl" or "record" not in saved:
        return saved
    details = dict(saved["record"]["details"])
    effects = {key: list(details.pop(key).T[:, :, None]) for key in ("modes", "deviations")}
    return {**saved, "record": {**saved["record"], "details": {**details, "effects": effects}}}


def _with_kinds(saved: Saved) -> Saved:
    """Version 7 gives each warning a kind and parameters, and a fit may use the t distribution."""
    openings = {
        "The fit is at a boundary": "boundary",
        "The data give no finite": "boundary",
        "Component": "degenerate-component",
        "The data do not need": "degenerate-component",
        "The fit did not converge": "not-converged",
        "The chains mixed": "not-converged",
        "The sampler diverged": "divergences",
    }

    def sorted_out(message: str) -> Saved:
        kinds = (kind for opening, kind in openings.items() if message.startswith(opening))
        return {"kind": next(kinds, "unclassified"), "message": message, "parameters": ()}

    for holder, key in (("record", "warnings"), ("fields", "_warnings")):
        if holder in saved:
            warnings = list(map(sorted_out, saved[holder][key]))
            saved = {**saved, holder: {**saved[holder], key: warnings}}
    return saved


# Each leads to the next version.
_MIGRATIONS: dict[int, Callable[[Saved], Saved]] = {
    1: _with_nuisance,
    2: _with_constant,
    3: dict,  # version 4 may hold a design, a contrast or a covariance in a compact form
    4: _with_strata,
    5: _with_random_terms,
    6: _with_kinds,
}
_CLASSES: dict[str, Any] = {}


class Saveable:
    """A class that a saved file can name. It enters the table as it is defined, by its ``_kind``.

    So this module imports no model or result. A subclass that inherits its ``_kind`` is saved, and
    loads, as its parent.
    """

    _kind: ClassVar[str]  # its name in saved files, which never changes
    _is_result: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "_kind" in vars(cls):
            _CLASSES.setdefault(cls._kind, cls)


def _keys(same: str) -> dict[str, str]:
    """Return a table from saved keys, which never change, to the fields that they fill."""
    return {key: key for key in same.split()}


_FIT = _keys(
    "method params cov_type n_clusters llf converged history weights clusters n_outliers "
    "warnings mixture details t_df"
) | {"trust": "leverage_weights", "latent": "nuisance"}
_COVARIANCE = _keys("root flat")
_METADATA = _keys(
    "response names terms options labelled nobs total_weight n_missing largest_response "
    "has_trials groups constant levels fixed"
)
_ROBUSTIFIED = _keys(
    "_names _params _weights _observed _influence _facts _warnings converged consistent"
)
_DESIGN_INFO = _keys("formula screened_factors screened_columns")
_CODING = _keys("names terms products offsets")
_EXPRESSION, _FACTOR = _keys("name code columns"), _keys("levels repeatable")
_ROWS = _keys(
    "y designs weights offsets trials covariates groups time var_weights is_survey levels"
)
_RANDOM = _keys("part design effects columns correlated")
_CLUSTERS = _keys("codes strata crossed")
_WARNING = _keys("kind message parameters")


def load(fname: Any) -> Any:
    """Load a result that ``save`` wrote, in this release or an earlier one.

    A saved result is a pickle and can run code: load only files that you trust.

    Parameters
    ----------
    fname : path or file

    Returns
    -------
    Results, PooledResults or RobustifiedResults

    Examples
    --------
    >>> import io, robustmix
    >>> file = io.BytesIO()
    >>> result.save(file)
    >>> robustmix.load(io.BytesIO(file.getvalue())).params.equals(result.params)
    True
    """
    result = files.read(fname)
    if not (isinstance(result, Saveable) and result._is_result):
        raise ValueError(f"{fname} holds a {type(result).__name__}, not a robustmix result.")
    return result


def flatten(result: Any) -> Saved:
    state = result._state
    return {
        **flatten_model(result.model),
        "record": _pick(state, _FIT)
        | {"clusters": state.clusters and _pick(state.clusters, _CLUSTERS)}
        | {"warnings": [_pick(warning, _WARNING) for warning in state.warnings]},
        "settings": pack_variable(dict(state.settings), "outlier_density"),
        "covariance": _each(pack_matrix, _pick(state.joint, _COVARIANCE)),
    }


def flatten_model(model: Any) -> Saved:
    spec = model._spec
    design_info, sample = spec.metadata.design_info, spec.sample
    return {
        "format_version": FORMAT_VERSION,
        "model": model._kind,
        "options": pack_variable(dict(spec.options), "the model's function"),
        "description": _pick(spec.metadata, _METADATA)
        | {"random": [_pick(term, _RANDOM) for term in spec.metadata.random]},
        "recipe": design_info and _flatten_design_info(design_info),
        "sample": sample and _flatten_sample(sample),
    }


def restore(saved: Saved) -> Any:
    """Rebuild a result, or a model if the file holds no fit."""
    if saved["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This was saved in format version {saved['format_version']}, and this release "
            f"reads up to version {FORMAT_VERSION}. Upgrade robustmix."
        )
    for version in range(saved["format_version"], FORMAT_VERSION):
        saved = _MIGRATIONS[version](saved)
    if saved["model"] == "robustified":
        return _restore_robustified(saved)
    if saved["model"] == "pooled":
        return _CLASSES["pooled"]([restore(own) for own in saved["fits"]], saved["use_t"])
    design_info = saved["recipe"] and _restore_design_info(saved["recipe"])
    sample = saved["sample"] and _restore_sample(saved["sample"])
    description = dict(saved["description"])
    random = tuple(RandomFormula(**_fields(term, _RANDOM)) for term in description.pop("random"))
    metadata = Metadata(**_fields(description, _METADATA), design_info=design_info, random=random)
    options = unpack_variable(saved["options"])
    if "family" in options and options["family"] not in FAMILIES:
        raise ValueError(
            f"This was saved with the family {options['family']!r}, which is not registered. "
            "Register it first, with register_family(), and then load the file."
        )
    model = _CLASSES[saved["model"]]._rebuilt(options, metadata, sample)
    if "record" not in saved:
        return model
    settings = unpack_variable(saved["settings"])
    joint = Covariance(**_each(unpack_matrix, _fields(saved["covariance"], _COVARIANCE)))
    record = _fields(saved["record"], _FIT)
    if record.get("clusters") is not None:
        record["clusters"] = Clusters(**_fields(record["clusters"], _CLUSTERS))
    record["warnings"] = _restore_warnings(record["warnings"])
    state = _CLASSES["record"](**record, settings=settings, joint=joint)
    return model._restored(state)


def flatten_pooled(result: Any) -> Saved:
    fits = [flatten(fit) for fit in result.fits]
    return {
        "format_version": FORMAT_VERSION,
        "model": "pooled",
        "fits": fits,
        "use_t": result.use_t,
    }


def flatten_robustified(result: Any) -> Saved:
    """The model is statsmodels' own pickle, opened only when needed, so the rest always loads."""
    return {
        "format_version": FORMAT_VERSION,
        "model": "robustified",
        "fields": _pick(result, _ROBUSTIFIED)
        | {"_warnings": [_pick(warning, _WARNING) for warning in result._warnings]},
        "covariance": _pick(result._covariance, _COVARIANCE),
        "index": None if result._index is None else pack_values(result._index),
        "pickled_model": result._pickled_model(),
    }


def _restore_robustified(saved: Saved) -> Any:
    fields = _fields(saved["fields"], _ROBUSTIFIED)
    return _CLASSES["robustified"](
        **fields | {"_warnings": _restore_warnings(fields["_warnings"])},
        _covariance=Covariance(**_fields(saved["covariance"], _COVARIANCE)),
        _index=saved["index"] and unpack_values(saved["index"]),
        _model=saved["pickled_model"],
    )


def _restore_warnings(saved: list[Saved]) -> list[FitWarning]:
    return [FitWarning(**_fields(warning, _WARNING)) for warning in saved]


def _pick(value: Any, keys: dict[str, str]) -> Saved:
    return {key: getattr(value, field) for key, field in keys.items()}


def _fields(saved: Saved, keys: dict[str, str]) -> dict[str, Any]:
    return {keys[key]: value for key, value in saved.items()}


def _each(convert: Callable[[Any], Any], matrices: Saved) -> Saved:
    return {key: convert(matrix) for key, matrix in matrices.items()}


def _with_designs(convert: Callable[[Any], Any], rows: Saved) -> Saved:
    return {**rows, "designs": _each(convert, rows["designs"])}


def _with_contrasts(convert: Callable[[Any], Any], coding: Saved) -> Saved:
    products = [[(name, convert(own)) for name, own in one] for one in coding["products"]]
    return {**coding, "products": products}


def _flatten_design_info(design_info: DesignInfo) -> Saved:
    return {
        **_pick(design_info, _DESIGN_INFO),
        "factors": [_flatten_factor(factor) for factor in design_info.factors.values()],
        "codings": {
            part: _with_contrasts(pack_matrix, _pick(coding, _CODING))
            for part, coding in design_info.codings.items()
        },
        "response": [_flatten_factor(factor) for factor in design_info.response],
    }


def _restore_design_info(saved: Saved) -> DesignInfo:
    return DesignInfo(
        saved["formula"],
        {factor["name"]: _restore_factor(factor) for factor in saved["factors"]},
        {
            part: Coding(**_fields(_with_contrasts(unpack_matrix, coding), _CODING))
            for part, coding in saved["codings"].items()
        },
        [_restore_factor(factor) for factor in saved["response"]],
        saved["screened_factors"],
        saved["screened_columns"],
    )


def _flatten_factor(factor: Factor) -> Saved:
    expression = factor.expression
    return {
        **_pick(expression, _EXPRESSION),
        **_pick(factor, _FACTOR),
        "outside": {name: pack_variable(value, name) for name, value in expression.outside.items()},
        "memory": pack_variable(factor.memory, expression.name),
    }


def _restore_factor(saved: Saved) -> Factor:
    outside = {name: unpack_variable(packed) for name, packed in saved["outside"].items()}
    expression = Expression(saved["name"], saved["code"], saved["columns"], outside)
    return Factor(
        expression, unpack_variable(saved["memory"]), saved["levels"], saved["repeatable"]
    )


def _flatten_sample(sample: ModelFrame) -> Saved:
    return {
        "rows": _with_designs(pack_matrix, _pick(sample.rows, _ROWS)),
        "index": pack_values(sample.selection.index),
        "columns": {name: pack_values(column) for name, column in sample.columns.items()},
    }


def _restore_sample(saved: Saved) -> ModelFrame:
    """Rebuild the sample as if the data had held just its rows and its columns."""
    columns = {name: pd.Series(unpack_values(packed)) for name, packed in saved["columns"].items()}
    index = unpack_values(saved["index"])
    frame = pd.DataFrame({name: column.array for name, column in columns.items()}, index=index)
    return ModelFrame(
        ModelData(**_fields(_with_designs(unpack_matrix, saved["rows"]), _ROWS)),
        Selection(Source(frame), np.arange(len(index)), 0),
        columns,
    )
