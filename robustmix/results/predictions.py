"""Predictions with their intervals, and the new rows that they are made for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.data.model_data import DISPERSION, MEAN, MIXING, ONES, RANDOM, SHARED, ModelData
from robustmix.exceptions import DataWarning
from robustmix.formula.columns import is_missing
from robustmix.formula.groupings import known_levels, warn_of_look_alikes
from robustmix.formula.new_data import NewRows, read_new
from robustmix.formula.source import Source
from robustmix.inference import prediction
from robustmix.inference.covariance import Covariance
from robustmix.inference.margins import Averages
from robustmix.inference.prediction import QUANTITIES, Dispersion, Linear, Target
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.var_weights import totaller
from robustmix.messages import (
    choose,
    listing,
    plural,
    refuse_rows,
    suggestion,
    warn,
)
from robustmix.results.specification import Specification, label

_MOST_PROBABILITIES = 10_000  # columns, each as long as the data
_BY_COMPONENT = ("mean-components", "prob-components", "posterior")


@dataclass(frozen=True)
class Predictive:
    """A fitted model, and rows to predict for. ``draws`` has one row unless it is a posterior."""

    spec: Specification
    draws: Array
    covariance: Callable[[], Covariance]  # which can be costly, and is often not needed
    new: NewRows
    t_df: float = np.inf
    least_squares_factor: float = 1.0

    def averages(self, sums: Sequence[Array], draws: Array) -> Averages:
        """Return the estimates that `summed` gave at these draws, with their covariance."""
        if len(draws) > 1:
            return Averages.of(np.reshape(sums, (-1, len(draws))), None)
        return Averages.of(np.reshape(sums, (-1, 1 + draws.size)), self.covariance())

    def scale(self, quantity: Target) -> str:
        """Return the scale on which the quantity's intervals are made."""
        whole = "var_weights" not in self.spec.metadata.options
        return prediction.natural_scale(self.spec.likelihood, quantity, whole=whole)


def quantities_called(spec: Specification, which: str) -> dict[str, Target]:
    """Return a quantity for each component, by its name; or else just one, with a blank name."""
    likelihood, own = spec.likelihood, _BY_COMPONENT[:2] if spec.components else ()
    which = choose("which", which, [*QUANTITIES, "linear", "dispersion", *own])
    if which == "posterior-inflate" and _shares_zeros(spec):
        raise ValueError(
            "With groups, a zero's posterior rests on its whole group, and has no interval or "
            "effect. Use predict(which='posterior-inflate'), or which='prob-inflate'."
        )
    if which in QUANTITIES:
        return {"": QUANTITIES[which]}
    each = _of_components(likelihood, which)
    differ = likelihood.has_separate_dispersions if which == "dispersion" else len(each) > 1
    return (
        dict(zip(spec.components, each, strict=False)) if differ or which in own else {"": each[0]}
    )


def _of_components(likelihood: Likelihood, which: str) -> Sequence[Target]:
    if which == "mean-components":
        return prediction.component_means(likelihood)
    if which == "prob-components":
        return prediction.component_probabilities(likelihood)
    return [
        (Linear if which == "linear" else Dispersion)(j) for j in range(len(likelihood.families))
    ]


def _shares_zeros(spec: Specification) -> bool:
    """Say whether all the rows of a group are structural zeros, or else none."""
    is_grouped = bool(spec.components) and "groups" in spec.metadata.options
    return is_grouped and spec.likelihood.has_point_mass


def reading_for(which: str) -> Target | None:
    """Return a quantity that needs the same columns of new rows as ``which`` does."""
    return QUANTITIES.get("prob-zero" if which == "prob" else str(which).lower())


def is_for_groups(level: str) -> bool:
    return choose("level", level, ("population", "group")) == "group"


def rows_to_predict(
    spec: Specification,
    exog: Any,
    quantity: Target | None,
    exog_infl: Any = None,
    shared: Any = None,
    *,
    exog_re: Any = None,
    dispersion: Any = None,
    needs_response: bool = False,
    needs_groups: bool = False,
    **per_row: Any,
) -> NewRows:
    """Return the new rows, or the model's own if there are none."""
    if isinstance(exog, NewRows):
        return exog
    needs_response |= quantity is not None and quantity.given_zero
    known = [
        "offset",
        "exposure",
        "trials",
        *["endog"] * needs_response,
        *["groups"] * needs_groups,
    ]
    known += ["time"] * (needs_groups and "time" in spec.metadata.options)
    known += ["var_weights"] * ("var_weights" in spec.metadata.options)
    if (spec.components or "groups" in spec.metadata.options) and not needs_groups:
        per_row.pop("groups", None)
    level = "population" if spec.metadata.groups is None else per_row.pop("level", "population")
    if is_for_groups(level):
        raise ValueError(
            "This model has no interval at level='group'. For intervals of groups' predictions, "
            "use a formula with random terms such as (1 | g), or mixed_zeroinfl()."
        )
    for option in per_row.keys() - set(known):
        raise ValueError(
            f"A prediction takes no {option}= here.{suggestion(option, [*known, 'exog_infl'])}"
        )
    if exog is None:
        if any(value is not None for value in (exog_infl, shared, dispersion, *per_row.values())):
            raise ValueError("Pass the rows to predict for as well, as the first argument.")
        sample = spec.data
        return NewRows(sample.rows, slice(None), sample.selection.index, spec.metadata.labelled)
    family = spec.likelihood.family
    if per_row.get("trials") is not None and not family.has_trials:
        raise ValueError("trials= applies only to a family of successes, such as 'binomial'.")
    needs_trials = quantity is not None and (
        quantity.varies_with_trials or (family.is_truncated and quantity is QUANTITIES["mean"])
    )
    exogs = {MEAN: exog, MIXING: exog_infl, SHARED: shared, RANDOM: exog_re}
    exogs |= {DISPERSION: dispersion, ONES: exog_infl if MIXING in spec.metadata.names else None}
    per_row["totaller"] = totaller(family)
    needs = {"needs_response": needs_response, "needs_groups": needs_groups}
    new = read_new(spec.metadata, exogs, needs_trials=needs_trials, **needs, **per_row)
    y, response = new.rows.y, spec.metadata.response
    for bad, fault, advice in family.parent.support_violations(y) if needs_response else ():
        refuse_rows(bad, response, fault, y, new.index[new.positions], advice)
    if spec.smooth_range is not None:
        warn_beyond_grid(spec, new.rows.matrix(MIXING))
    return new


def warn_beyond_grid(spec: Specification, w: Array) -> None:
    low, high = spec.smooth_range or (-np.inf, np.inf)
    beyond = np.count_nonzero((w < low) | (w > high))
    if beyond:
        warn(
            f"{spec.metadata.names[MIXING][0]!r} is outside the fitted range, {low:g} to "
            f"{high:g}, in {plural(beyond, 'row')}. The zero probability is held at the nearer "
            "end's value there, and its interval does not allow for that.",
            DataWarning,
        )


def present(new: NewRows, values: Array, columns: Any = None) -> Any:
    full = new.expand(values)
    return label(full, new.index, columns) if new.labelled else full


def predict(
    spec: Specification, params: Array, exog: Any, which: str, y_values: Any = None, **inputs: Any
) -> Any:
    own = _BY_COMPONENT if spec.components else ()
    which = choose("which", which, [*QUANTITIES, "linear", "dispersion", "prob", *own])
    if spec.components and which in (*_BY_COMPONENT, "linear", "dispersion"):
        return _by_component(spec, params, exog, which, **inputs)
    if which == "posterior-inflate" and _shares_zeros(spec):
        posterior = _by_component(spec, params, exog, "posterior", **inputs)
        return posterior["zero"].rename(None) if hasattr(posterior, "columns") else posterior[:, -1]
    if which != "prob":
        inputs.pop("resistant", None)
        (quantity,) = quantities_called(spec, which).values()
        new = rows_to_predict(spec, exog, quantity, **inputs)
        return present(new, predict_in_range(spec, params, new.rows, quantity))
    counts = _counts(spec, y_values)
    new = rows_to_predict(spec, exog, QUANTITIES["prob-zero"], **inputs)
    return present(new, prediction.probabilities(spec.likelihood, params, new.rows, counts), counts)


def predict_in_range(
    spec: Specification, params: Array, rows: ModelData, quantity: Target
) -> Array:
    """Predict, and warn of the rows whose mean the link takes out of its range."""
    values = prediction.predict(spec.likelihood, params, rows, quantity)
    warn_out_of_range(spec, values, "row")
    return values


def warn_out_of_range(spec: Specification, values: Array, unit: str) -> None:
    link = spec.likelihood.main.link
    if link and link.reaches_end and (count := np.isnan(values).sum()):
        end = "above 1" if spec.likelihood.family.scale == "logit" else "below 0"
        warn(
            f"The {spec.options['link']} link puts the mean {end} in {plural(count, unit)}, where "
            "the prediction is NaN. The family's default link cannot.",
            DataWarning,
        )


def _by_component(
    spec: Specification,
    params: Array,
    exog: Any,
    which: str,
    *,
    resistant: bool = False,
    **inputs: Any,
) -> Any:
    likelihood = spec.likelihood
    needs = dict.fromkeys(("needs_response", "needs_groups"), which == "posterior")
    new = rows_to_predict(spec, exog, None, **needs, **inputs)
    if which == "posterior":
        return present(
            new, likelihood.posteriors(params, new.rows, resistant=resistant), spec.components
        )
    quantities = _of_components(likelihood, which)
    columns = [prediction.predict(likelihood, params, new.rows, q) for q in quantities]
    return present(new, np.column_stack(columns), spec.components[: len(columns)])


def _counts(spec: Specification, y_values: Any) -> Array:
    if not spec.likelihood.family.discrete:
        raise ValueError("which='prob' is for counts. For P(y = 0) use which='prob-zero'.")
    if y_values is None:
        largest = spec.metadata.largest_response
        if largest > _MOST_PROBABILITIES:
            raise ValueError(
                f"which='prob' gives a column for each count up to the largest, here {largest:g}. "
                "Choose the counts with y_values=, such as range(20)."
            )
        return np.arange(int(largest) + 1)
    counts = np.atleast_1d(np.asarray(y_values, dtype=float))
    whole = np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts))
    if not counts.size or not whole.all():
        raise ValueError("y_values must be whole numbers, none of them negative.")
    return counts.astype(np.int64)


def group_index(spec: Specification) -> pd.Index:
    return pd.Index(spec.metadata.groups, name=spec.metadata.options["groups"] or "group")


def in_known_groups(
    spec: Specification, exog: Any, quantity: Target | None, groups: Any = None, **inputs: Any
) -> tuple[NewRows, Array]:
    """Return the rows to predict for, and the number of each one's group."""
    new = rows_to_predict(spec, exog, quantity, **inputs)
    if exog is None or exog is new:
        assert new.rows.groups is not None
        return new, new.rows.groups
    groups = spec.metadata.options["groups"] if groups is None else groups
    if groups is None:
        raise ValueError("Say which group each new row is in, with groups=.")
    source = Source(exog if spec.metadata.design_info else pd.DataFrame(index=new.index))
    name, levels = str(group_index(spec).name), spec.metadata.groups or []
    new, (column,) = _with_columns(new, [source.per_row("groups", groups)])
    numbers, unknown = known_levels([column], levels)
    if unknown:
        raise ValueError(
            f"{name!r} has {listing(unknown)}, which the model was not fitted "
            f"to.{suggestion(unknown[0], levels)} {spec.new_group_advice}"
        )
    return new, numbers


def in_levels(
    spec: Specification, exog: Any, quantity: Target | None, **inputs: Any
) -> tuple[NewRows, list[Array]]:
    """Return the rows to predict for, and their levels in each random term: -1 for a new one."""
    new, metadata = rows_to_predict(spec, exog, quantity, **inputs), spec.metadata
    codes = dict(new.rows.levels)
    if exog is not None:
        source, names = Source(exog), list({c: 0 for own in metadata.random for c in own.columns})
        for name in set(names) - set(source.names):
            raise ValueError(
                f"level='group' needs the column {name!r}, which says which group each new row is "
                "in. For no group in particular, use level='population' or 'typical'."
            )
        new, columns = _with_columns(new, [source.column(name) for name in names])
        for own in {own.grouping: own for own in metadata.random}.values():
            given, levels = (
                [columns[names.index(c)] for c in own.columns],
                metadata.levels[own.grouping],
            )
            codes[own.grouping], unknown = known_levels(given, levels)
            warn_of_look_alikes(unknown, levels, own.grouping)
    return new, [codes[own.grouping] for own in spec.effects]


def _with_columns(new: NewRows, columns: list[pd.Series]) -> tuple[NewRows, list[pd.Series]]:
    """Keep the rows that have a value in some more columns too, and return those values."""
    positions = np.arange(len(new.index))[new.positions]
    present = ~np.any([is_missing(column)[positions] for column in columns], axis=0)
    kept = replace(new, rows=new.rows[present], positions=positions[present])
    return kept, [column.iloc[positions[present]] for column in columns]
