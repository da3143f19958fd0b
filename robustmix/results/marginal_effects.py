"""Marginal effects of a model's variables, and the changes to the data that define them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, MIXING, ModelData
from robustmix.exceptions import MisfitWarning
from robustmix.formula.columns import categorise, is_number
from robustmix.formula.factors import Columns, Factor
from robustmix.formula.model_frame import DesignInfo, ModelFrame
from robustmix.inference.covariance import Covariance
from robustmix.inference.margins import Change, around, at_typical_row, average_effect, typical
from robustmix.messages import choose, warn
from robustmix.numerics.design import MOST_COLUMNS, covariates_of
from robustmix.results.fit import Fit
from robustmix.results.predictions import quantity_called
from robustmix.results.specification import Specification
from robustmix.results.summary import Report, Summary, estimate_table, section, table_header

_LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_STEP = 1e-5  # near the cube root of the machine's precision, as central differences want
_FEW_VALUES = 12  # a number with no more, such as a month, may be a factor's codes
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

    @property
    def tvalues(self) -> Array:
        return self._table(0.05)["z"].to_numpy()

    @property
    def pvalues(self) -> Array:
        return self._table(0.05)["P>|z|"].to_numpy()

    def conf_int(self, alpha: float = 0.05) -> Array:
        return self._table(alpha).to_numpy()[:, 4:]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        effect = _LABELS[self.margeff_options["method"]]
        columns = [effect, "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Conf. Int. Hi."]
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
        return estimate_table(self.names, self.margeff, self.margeff_se, alpha)


def marginal_effects(fit: Fit, *, at: str, method: str, dummy: bool, which: str) -> MarginalEffects:
    spec, state = fit.spec, fit.state
    at, method = choose("at", at, ("overall", "mean", "median")), choose("method", method, _LABELS)
    quantity, design_info = quantity_called(which), spec.metadata.design_info
    draws, covariance = fit.draws(_DRAWS), state.joint
    if state.leverage_weights is not None:
        spec = replace(spec, sample=spec.data.only(state.leverage_weights > 0))
    base, changes = spec.data.rows, column_changes(spec, dummy)
    if design_info is not None:
        variables = Variables(design_info, spec.data, spec.metadata.options, at)
        base, changes = variables.rows({}), variable_changes(variables, dummy)
    names, outcomes = [], []
    for change in changes:
        rows, jump = base, change.values is None
        if at != "overall":
            rows, change = at_typical_row(rows, change, at, alike=design_info is not None)
        if not (jump and dummy):
            change = around(rows, change, _STEP if jump else 1.0)
        names.append(change.name)
        outcomes.append(
            [average_effect(spec.likelihood, p, quantity, change, method) for p in draws]
        )
    values = np.reshape(
        [[effect for effect, _ in own] for own in outcomes], (len(names), len(draws))
    )
    effects = values.mean(axis=1)
    if len(draws) > 1:
        contrasts = np.eye(len(names))
        covariance = Covariance(
            (values - effects[:, None]) / np.sqrt(len(draws) - 1), contrasts[:, :0]
        )
    else:
        contrasts = np.reshape([own[0][1] for own in outcomes], (len(names), len(draws[0])))
    factors = "jumps" if dummy else "slopes"
    options = {"which": which, "method": method, "at": at, "factors": factors}
    errors = covariance.deviations(contrasts)
    if at != "overall" and np.isinf(errors).all() and errors.size:
        warn(
            f"The {at} row involves coefficients that diverged, so the effects there are "
            "arbitrary. Use at='overall'.",
            MisfitWarning,
        )
    return MarginalEffects(names, effects, errors, covariance.matrix(contrasts), options)


@dataclass(frozen=True)
class Variables:
    """A formula's data, with its numeric columns at their mean or median if ``at`` says so."""

    design_info: DesignInfo
    sample: ModelFrame
    options: Mapping[str, str | None]
    at: str

    @cached_property
    def observed(self) -> dict[str, Array]:
        return self.design_info.evaluate(self.sample.columns, self.sample.selection.index)

    @cached_property
    def contrasts(self) -> dict[str, Array | None]:
        """Each of the terms' factors, in order, with its contrasts unless it is numeric."""
        found: dict[str, Array | None] = {}
        for coding in self.design_info.codings.values():
            for name, contrast in (entry for product in coding.products for entry in product):
                found.setdefault(name, contrast)
        return found

    @cached_property
    def spellings(self) -> dict[str, str]:
        """For each column that some term makes a factor of, level by level, the first such term."""
        found: dict[str, str] = {}
        for name in self.contrasts:
            factor = self.design_info.factors[name]
            if factor.levels is not None and len(set(factor.expression.columns)) == 1:
                column = factor.expression.columns[0]
                if self.sample.columns[column].nunique() == len(factor.levels):
                    found.setdefault(column, name)
        return found

    @cached_property
    def columns(self) -> Columns:
        weights, columns = self.sample.rows.weights, dict(self.sample.columns)
        for name in self.design_info.columns() if self.at != "overall" else ():
            if self.is_numeric(name):
                value = typical(columns[name].to_numpy(dtype=float), weights, self.at)
                columns[name] = pd.Series(np.repeat(value, len(weights)))
        return columns

    @cached_property
    def values(self) -> dict[str, Array]:
        if self.at == "overall":
            return self.observed
        return self.design_info.evaluate(self.columns, self.sample.selection.index)

    @cached_property
    def given_offset(self) -> Array:
        """What ``offset=`` and ``exposure=`` add to the mean's predictor."""
        rows = self.sample.rows
        in_formula = self.design_info.rows(self.observed, len(rows)).offsets.get(MEAN, 0.0)
        return rows.offsets.get(MEAN, np.zeros(len(rows))) - in_formula

    def is_numeric(self, column: str) -> bool:
        """Say whether a column is a number, and not a factor that is spelt as several dummies."""
        values, using = self.sample.columns[column], self.using(column).values()
        dummies = len(using) > 1 and all(factor.levels is not None for factor in using)
        is_factor = column in self.spellings or (dummies and values.nunique() <= _FEW_VALUES)
        return is_number(values) and not is_factor

    def using(self, column: str) -> dict[str, Factor]:
        return {n: f for n, f in self.design_info.factors.items() if column in f.expression.columns}

    def with_column(self, column: str, values: Any, *, steps: bool = True) -> ModelData:
        """Return the rows with a column replaced. Without ``steps``, factors made of it stay."""
        columns, index = {**self.columns, column: pd.Series(values)}, self.sample.selection.index
        using = self.using(column).items()
        return self.rows(
            {n: f(columns, index) for n, f in using if steps or f.levels is None}, columns
        )

    def rows(self, changed: Mapping[str, Array], columns: Columns | None = None) -> ModelData:
        """Return the rows with some of the terms' factors changed."""
        rows, offset = self.sample.rows, self.given_offset
        new = self.design_info.rows({**self.values, **changed}, len(rows))
        for option, scale in (("offset", np.positive), ("exposure", np.log)):
            if (name := self.options.get(option)) in self.design_info.columns():
                now, before = (own[name] for own in (columns or self.columns, self.sample.columns))
                offset = offset + scale(now.to_numpy(float)) - scale(before.to_numpy(float))
        if self.at == "mean" and "exposure" in self.options and "offset" not in self.options:
            offset = np.log(typical(np.exp(offset), rows.weights, "mean")) + np.zeros(len(rows))
        offsets = {**new.offsets, MEAN: new.offsets.get(MEAN, 0.0) + offset}
        return replace(rows, designs=new.designs, offsets=offsets)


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


def _reference(contrast: Array | None) -> int:
    return 0 if contrast is None else int(np.argmax(abs(contrast).sum(axis=1) == 0))


def _steps(variables: Variables, name: str) -> Iterator[Change]:
    count, reference = len(variables.sample.rows), _reference(variables.contrasts[name])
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
        codes, levels = variables.observed[name], variables.design_info.factors[name].levels or []
    if name is None and len(levels) > _MOST_LEVELS:
        unchanged = variables.rows({})
        yield _undefined(Change(column, unchanged, unchanged, ones, None), "is not a number")
        return

    def at_level(code: int) -> ModelData:
        example = np.full(len(values), np.argmax(codes == code))
        return variables.with_column(column, values.array.take(example))

    present = np.unique(codes)
    reference = _reference(variables.contrasts.get(name or ""))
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
            variables.with_column(column, end, steps=values is None) for end in (low, high)
        )
        return Change(column, before, after, high - low, values)

    for stretch in (1.0, 0.005):  # log(x + 0.001) bends within the usual step
        change = along(stretch)
        if _is_smooth(change, along(4 * stretch), may_be_flat=variables.at != "overall"):
            return change
    return _undefined(change, "enters a term that jumps, or is infinitely steep")


def _ends(
    observed: Array, now: Array, dummy: bool, stretch: float = 1.0
) -> tuple[Array, Array, Array | None]:
    """Return where a number moves from and to, and its values unless it jumps from 0 to 1."""
    if dummy and np.isin(observed, (0, 1)).all():
        return np.zeros(len(now)), np.ones(len(now)), None
    size = np.minimum(now, observed.std()) if observed.min() > 0 else observed.std()
    ends = (now + side * _STEP * stretch * size for side in (-1, 1))
    low, high = (np.clip(end, observed.min(), observed.max()) for end in ends)  # as splines need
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


def column_changes(spec: Specification, dummy: bool) -> Iterator[Change]:
    """Change each column of an array model, in every part that has the same values."""
    rows = spec.data.rows
    seen: list[Array] = []

    def at_value(old: Array, new: Array) -> ModelData:
        designs = {
            part: np.where((np.asarray(design) == old[:, None]).all(axis=0), new[:, None], design)
            for part, design in rows.designs.items()
        }
        return replace(rows, designs=designs)

    for part in spec.parts:
        names = part.labels if spec.components and part.design != MIXING else part.names
        for name, column in zip(names, rows.matrix(part.design).T, strict=False):
            if np.ptp(column) > 0 and not any(np.array_equal(column, other) for other in seen):
                seen.append(column)
                low, high, values = _ends(column, column, dummy)
                before, after = at_value(column, low), at_value(column, high)
                yield Change(name, before, after, high - low, values)
