"""Marginal effects of a model's variables, and the changes to the data that define them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, ModelData
from robustmix.exceptions import MisfitWarning
from robustmix.formula.columns import categorise
from robustmix.formula.factors import Columns
from robustmix.inference.margins import Change, around, at_typical_row, average_effect
from robustmix.messages import choose, listing, warn, whole_number
from robustmix.numerics.design import MOST_COLUMNS, covariates_of
from robustmix.numerics.low_rank import dense
from robustmix.results.fit import thinned
from robustmix.results.predictions import Predictive, quantities_called
from robustmix.results.report import Report, Summary
from robustmix.results.summary import estimate_table, section, table_header
from robustmix.results.variables import Variables

_LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_STEP = 1e-5  # near the cube root of the machine's precision, as central differences want
_DRAWS = 200  # of a posterior: each costs a pass over the rows
_MOST_LEVELS = 50  # of a column that no term makes a factor of


@dataclass(frozen=True)
class MarginalEffects:
    """Effects with delta-method standard errors, from ``get_margeff``."""

    names: list[str]
    margeff: Array
    margeff_se: Array
    margeff_cov: Array
    margeff_options: Mapping[str, str]
    _t_df: float = np.inf

    @property
    def tvalues(self) -> Array:
        return self._table(0.05).to_numpy()[:, 2]

    @property
    def pvalues(self) -> Array:
        return self._table(0.05).to_numpy()[:, 3]

    def conf_int(self, alpha: float = 0.05) -> Array:
        return self._table(alpha).to_numpy()[:, 4:]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        effect = _LABELS[self.margeff_options["method"]]
        z = "z" if np.isinf(self._t_df) else "t"
        columns = [effect, "Std. Err.", z, f"Pr(>|{z}|)", "Conf. Int. Low", "Conf. Int. Hi."]
        return self._table(alpha).set_axis(columns, axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        table = self._table(alpha)
        header = table_header(table, _LABELS[self.margeff_options["method"]])
        facts = [(name.capitalize(), value) for name, value in self.margeff_options.items()]
        effects = section("Each variable's effect, through all its terms in every part", table)
        return Summary(Report("Marginal effects", facts, header, [effects]))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _table(self, alpha: float) -> pd.DataFrame:
        return estimate_table(self.names, self.margeff, self.margeff_se, alpha, df=self._t_df)


def marginal_effects(
    model: Predictive,
    variables: Variables,
    *,
    at: str,
    method: str,
    atexog: Any,
    dummy: bool,
    which: str,
) -> MarginalEffects:
    at, method = choose("at", at, ("overall", "mean", "median")), choose("method", method, _LABELS)
    quantities, draws = quantities_called(model.spec, which), thinned(model.draws, _DRAWS)
    variables = replace(variables, at=at, fixed=_fixed_values(variables, atexog))
    base, sums = variables.rows({}), {name: dict[str, Array]() for name in quantities}
    for change in variable_changes(variables, dummy):
        rows, jump = base, change.values is None
        if at != "overall":
            rows, change = at_typical_row(rows, change, at)
        if not (jump and dummy):
            change = around(rows, change, _STEP if jump else 1.0)
        for name, quantity in quantities.items():
            effect = average_effect(model.spec.likelihood, draws, quantity, change, method)
            sums[name][f"{name}_{change.name}" if name else change.name] = effect
    by_name = {name: effect for own in sums.values() for name, effect in own.items()}
    effects = model.averages(list(by_name.values()), draws)
    factors = "jumps" if dummy else "slopes"
    options = {"which": which, "method": method, "at": at, "factors": factors}
    if variables.fixed:
        options["fixed"] = ", ".join(f"{name} = {own[0]}" for name, own in variables.fixed.items())
    errors = effects.covariance.errors
    if at != "overall" and np.isinf(errors).all() and errors.size:
        warn(
            f"The {at} row involves coefficients that diverged, so the effects there are "
            "arbitrary. Use at='overall'.",
            MisfitWarning,
        )
    covariance = effects.covariance.matrix()
    return MarginalEffects(list(by_name), effects.values, errors, covariance, options, model.t_df)


def _fixed_values(variables: Variables, atexog: Any) -> Columns:
    """Read values by variable or, as statsmodels does, by position in the mean's design."""
    if atexog is None:
        return {}
    if not isinstance(atexog, Mapping) or any(map(np.ndim, atexog.values())):
        raise ValueError("atexog must give one value for each of some variables: {'age': 70}.")
    named = (
        (key, value) if isinstance(key, str) else _from_design(variables, key, value)
        for key, value in atexog.items()
    )
    return {name: variables.read(name, value) for name, value in named}


def _from_design(variables: Variables, position: int, value: Any) -> tuple[str, Any]:
    """Return the variable and its value that give a column of the mean's design this value."""
    coding = variables.design_info.codings[MEAN]
    if whole_number("A position in atexog", position, 0) >= len(coding.names):
        raise ValueError(f"atexog has {position}, but the columns are {listing(coding.names)}.")
    term = next(term for term, columns in coding.terms.items() if position in columns)
    factor = variables.design_info.factors.get(term)
    if factor is not None and factor.levels is None and factor.expression.is_column:
        return factor.expression.columns[0], value
    for name in (name for name, spelt in variables.spellings.items() if spelt == term):
        levels, contrast = variables.levels(name), dense(variables.contrasts[term])
        (found,) = np.nonzero(contrast[:, coding.terms[term].index(position)] == value)
        if len(found) == 1:
            return name, levels[found[0]]
    raise ValueError(
        f"Column {position} is {coding.names[position]!r}, which cannot be set to {value!r} on its "
        f"own. Give atexog the names of variables: {listing(variables.names)}."
    )


def variable_changes(variables: Variables, dummy: bool) -> Iterator[Change]:
    """Change each column of the data once, in every term that it enters."""
    seen: set[str] = set()
    for name, contrast in variables.contrasts.items():
        factor = variables.design_info.factors[name]
        columns = list(dict.fromkeys(factor.expression.columns))
        # A step in a number, or in columns that nothing else uses, is an effect of its own.
        if len(factor.levels or ()) > MOST_COLUMNS:  # each level would cost a pass over the rows
            continue
        is_step = contrast is not None and all(
            column not in variables.spellings
            and (variables.is_numeric(column) or len(variables.using(column)) == 1)
            for column in columns
        )
        if is_step:
            yield from _steps(variables, name)
            continue
        for column in (one for one in columns if one not in seen):
            if not variables.is_numeric(column):
                seen.add(column)
                yield from _jumps(variables, column)
            elif contrast is None and variables.sample.columns[column].nunique() > 1:
                seen.add(column)
                yield _slope(variables, column, dummy)


def _steps(variables: Variables, name: str) -> Iterator[Change]:
    count, reference = len(variables.sample.rows), variables.reference(name)
    before = variables.rows({name: np.full(count, reference)})
    for code, level in enumerate(variables.design_info.factors[name].levels or ()):
        if code != reference:
            after = variables.rows({name: np.full(count, code)})
            yield Change(f"{name}[T.{level}]", before, after, np.ones(count), None)


def _jumps(variables: Variables, column: str) -> Iterator[Change]:
    """Set a column to each of its levels, named as the first factor that is made of it."""
    values, name = variables.sample.columns[column], variables.spellings.get(column)
    ones = np.ones(len(values))
    if name is None:
        codes, levels = categorise(values)
    else:
        codes, levels = variables.observed(name), variables.design_info.factors[name].levels or []
    if name is None and len(levels) > _MOST_LEVELS:
        unchanged = variables.rows({})
        yield _undefined(Change(column, unchanged, unchanged, ones, None), "is not a number")
        return

    def at_level(code: int) -> ModelData:
        return variables.with_columns(
            {column: pd.Series(values.array.take([np.argmax(codes == code)]))}
        )

    present = np.unique(codes)
    reference = variables.reference(name or "")
    before = at_level(reference)
    for code in present[present != reference]:
        yield Change(f"{name or column}[T.{levels[code]}]", before, at_level(code), ones, None)


def _slope(variables: Variables, column: str, dummy: bool) -> Change:
    observed, now = (
        own[column].to_numpy(float) for own in (variables.sample.columns, variables.columns)
    )

    def along(stretch: float) -> Change:
        low, high, values = _ends(observed, now, dummy, stretch)
        before, after = (
            variables.with_columns({column: pd.Series(end)}, steps=values is None)
            for end in (low, high)
        )
        return Change(column, before, after, high - low, values)

    for stretch in (1.0, 0.005):  # log(x + 0.001) bends within the usual step
        change = along(stretch)
        if _is_smooth(change, along(4 * stretch), may_be_flat=variables.is_altered):
            return change
    return _undefined(change, "enters a term that jumps, or is infinitely steep")


def _ends(
    observed: Array, now: Array, dummy: bool, stretch: float = 1.0
) -> tuple[Array, Array, Array | None]:
    """Return where a number moves from and to, and its values unless it jumps from 0 to 1."""
    if dummy and np.isin(observed, (0, 1)).all():
        return np.zeros(len(now)), np.ones(len(now)), None
    least, most = min(observed.min(), now.min()), max(observed.max(), now.max())
    size = np.minimum(now, observed.std()) if least > 0 else observed.std()
    ends = (now + side * _STEP * stretch * size for side in (-1, 1))
    low, high = (np.clip(end, least, most) for end in ends)  # as splines need
    return low, high, now


def _is_smooth(short: Change, long: Change, *, may_be_flat: bool) -> bool:
    """Say whether the designs have slopes, which a jump or a root of zero denies them."""
    slopes, others = (
        np.hstack(
            [
                covariates_of(c.after.designs[k]) - covariates_of(x)
                for k, x in c.before.designs.items()
            ]
        )
        / c.step[:, None]
        for c in (short, long)
    )
    slack = 0.01 * np.abs(others).max(axis=0) + 1e-6 * np.abs(others).max() + 1e-300
    return bool((may_be_flat or slopes.any()) and (np.abs(slopes - others) <= slack).all())


def _undefined(change: Change, cause: str) -> Change:
    warn(
        f"{change.name!r} {cause}, so it has no slope and its effect is NaN. Make the term a "
        "column or a factor, with C(), or compare two predictions.",
        MisfitWarning,
    )
    return replace(change, step=np.full(len(change.step), np.nan))
