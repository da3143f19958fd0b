"""Marginal effects of a model's variables, as users hold them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from robustmix.calculus import Array
from robustmix.exceptions import MisfitWarning
from robustmix.formula.columns import is_number
from robustmix.formula.data import Recipe
from robustmix.inference.covariance import Covariance
from robustmix.inference.margins import Change, around, at_typical_row, average_effect
from robustmix.likelihoods.rows import MAIN, MIXING, Rows
from robustmix.messages import choose, warn
from robustmix.results.predictions import quantity_called
from robustmix.results.record import Record
from robustmix.results.specification import Specification
from robustmix.results.summary import Summary, estimate_table, section
from robustmix.results.tables import Report

_LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_STEP = 1e-5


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
        header = ["", _LABELS[self.margeff_options["method"]], "std err", *table.columns[2:]]
        facts = [(name.capitalize(), value) for name, value in self.margeff_options.items()]
        effects = section("Each variable's effect, through all its terms in every part", table)
        return Summary(Report("Marginal effects", facts, header, [effects]))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _table(self, alpha: float) -> pd.DataFrame:
        return estimate_table(self.names, self.margeff, self.margeff_se, alpha)


def marginal_effects(
    spec: Specification,
    record: Record,
    *,
    at: str,
    method: str,
    dummy: bool,
    which: str,
) -> MarginalEffects:
    at, method = choose("at", at, ("overall", "mean", "median")), choose("method", method, _LABELS)
    quantity, recipe = quantity_called(which), spec.description.recipe
    draws, covariance = record.draws(200), record.joint
    if record.trust is not None:
        spec = replace(spec, sample=spec.data.only(record.trust > 0))
    changes = (
        _column_changes(spec, dummy) if recipe is None else _variable_changes(recipe, spec, dummy)
    )
    names, outcomes = [], []
    for change in changes:
        rows, jump = spec.data.rows, change.values is None
        if at != "overall":
            rows, change = at_typical_row(rows, change, at)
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
    options = {
        "which": which,
        "method": method,
        "at": at,
        "factors": "jumps" if dummy else "slopes",
    }
    errors = covariance.deviations(contrasts)
    return MarginalEffects(names, effects, errors, covariance.matrix(contrasts), options)


def _ends(values: Array, dummy: bool, stretch: float = 1.0) -> tuple[Array, Array, Array | None]:
    """Return where a number moves from and to, and its values unless it jumps from 0 to 1."""
    if dummy and np.isin(values, (0, 1)).all():
        return np.zeros(len(values)), np.ones(len(values)), None
    size = np.minimum(values, values.std()) if values.min() > 0 else values.std()
    size *= stretch
    # Splines end where the data does.
    low, high = (np.clip(values + s * _STEP * size, values.min(), values.max()) for s in (-1, 1))
    return low, high, values


def _variable_changes(recipe: Recipe, spec: Specification, dummy: bool) -> Iterator[Change]:
    """Change each factor's level, and each numeric variable in every term that it enters."""
    sample = spec.data
    rows, index = sample.rows, sample.selection.index
    observed = recipe.evaluate(sample.columns, index)
    unchanged = recipe.rows(observed, len(rows))

    def rebuilt(changed: Mapping[str, Array]) -> Rows:
        new = recipe.rows({**observed, **changed}, len(rows))
        shifts = {part: new.offsets[part] - offset for part, offset in unchanged.offsets.items()}
        offsets = {part: offset + shifts.get(part, 0.0) for part, offset in rows.offsets.items()}
        return replace(rows, designs=new.designs, offsets=offsets)

    def at_value(column: str, values: Array) -> Rows:
        columns = {**sample.columns, column: pd.Series(values)}
        using = {n: f for n, f in recipe.factors.items() if column in f.expression.columns}
        moved = rebuilt({n: f(columns, index) for n, f in using.items() if f.levels is None})
        offsets, before = dict(moved.offsets), sample.columns[column].to_numpy(dtype=float)
        if spec.description.options.get("offset") == column:
            offsets[MAIN] = offsets[MAIN] + values - before
        if spec.description.options.get("exposure") == column:
            offsets[MAIN] = offsets[MAIN] + np.log(values / before)
        return replace(moved, offsets=offsets)

    def along(column: str, stretch: float = 1.0) -> Change:
        low, high, values = _ends(sample.columns[column].to_numpy(dtype=float), dummy, stretch)
        return Change(column, at_value(column, low), at_value(column, high), high - low, values)

    contrasts: dict[str, Array | None] = {}
    for coding in recipe.codings.values():
        for name, contrast in (entry for product in coding.products for entry in product):
            contrasts.setdefault(name, contrast)
    seen = set()
    for name, contrast in contrasts.items():
        factor = recipe.factors[name]
        if factor.levels is not None and contrast is not None:
            reference = int(np.argmax(~contrast.any(axis=1)))
            before = rebuilt({name: np.full(len(rows), reference)})
            for code, level in enumerate(factor.levels):
                if code != reference:
                    after = rebuilt({name: np.full(len(rows), code)})
                    yield Change(f"{name}[T.{level}]", before, after, np.ones(len(rows)), None)
            continue
        for column in factor.expression.columns:
            if column not in seen and is_number(sample.columns[column]):
                seen.add(column)
                if sample.columns[column].nunique() > 1:
                    change = along(column)
                    yield change if _is_smooth(change, along(column, 4.0)) else _undefined(change)


def _is_smooth(short: Change, long: Change) -> bool:
    """Say whether the designs have slopes, which a jump or a root of zero denies them."""
    slopes, others = (
        np.hstack([c.after.designs[k] - x for k, x in c.before.designs.items()]) / c.step[:, None]
        for c in (short, long)
    )
    slack = 0.01 * np.abs(others).max(axis=0) + 1e-300
    return bool(slopes.any() and (np.abs(slopes - others) <= slack).all())


def _undefined(change: Change) -> Change:
    warn(
        f"{change.name!r} enters a term that jumps, or is infinitely steep, so it has no slope and "
        "its effect is NaN. Make a step a factor, with C(), or compare two predictions.",
        MisfitWarning,
    )
    return replace(change, step=np.full(len(change.step), np.nan))


def _column_changes(spec: Specification, dummy: bool) -> Iterator[Change]:
    """Change each column of an array model, in every part that has the same values."""
    rows = spec.data.rows
    seen: list[Array] = []

    def at_value(old: Array, new: Array) -> Rows:
        designs = {
            part: np.where((design == old[:, None]).all(axis=0), new[:, None], design)
            for part, design in rows.designs.items()
        }
        return replace(rows, designs=designs)

    for part in spec.parts:
        names = part.labels if spec.components and part.design != MIXING else part.names
        for name, column in zip(names, rows.design(part.design).T, strict=False):
            if np.ptp(column) > 0 and not any(np.array_equal(column, other) for other in seen):
                seen.append(column)
                low, high, values = _ends(column, dummy)
                yield Change(
                    name, at_value(column, low), at_value(column, high), high - low, values
                )
