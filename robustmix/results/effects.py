"""Marginal effects of a model's variables, as users hold them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from robustmix.calculus import Array
from robustmix.formula.columns import is_number
from robustmix.formula.data import Recipe, Sample
from robustmix.inference.covariance import Covariance
from robustmix.inference.margins import Change, around, at_typical_row, average_effect
from robustmix.likelihoods.rows import MIXING, Rows
from robustmix.messages import choose
from robustmix.results.predictions import quantity_called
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
    params: Array,
    covariance: Covariance,
    *,
    at: str,
    method: str,
    dummy: bool,
    which: str,
) -> MarginalEffects:
    at, method = choose("at", at, ("overall", "mean", "median")), choose("method", method, _LABELS)
    quantity, recipe = quantity_called(which), spec.description.recipe
    changes = (
        _column_changes(spec, dummy)
        if recipe is None
        else _variable_changes(recipe, spec.data, dummy)
    )
    names, effects, gradients = [], [], []
    for change in changes:
        rows, jump = spec.data.rows, change.values is None
        if at != "overall":
            rows, change = at_typical_row(rows, change, at)
        if not (jump and dummy):
            change = around(rows, change, _STEP if jump else 1.0)
        effect, gradient = average_effect(spec.likelihood, params, quantity, change, method)
        names.append(change.name)
        effects.append(effect)
        gradients.append(gradient)
    contrasts = np.reshape(gradients, (len(names), len(params)))
    options = {
        "which": which,
        "method": method,
        "at": at,
        "factors": "jumps" if dummy else "slopes",
    }
    errors = covariance.deviations(contrasts)
    return MarginalEffects(names, np.array(effects), errors, covariance.matrix(contrasts), options)


def _ends(values: Array, dummy: bool) -> tuple[Array, Array, Array | None]:
    """Return where a number moves from and to, and its values unless it jumps from 0 to 1."""
    if dummy and np.isin(values, (0, 1)).all():
        return np.zeros(len(values)), np.ones(len(values)), None
    size = np.minimum(values, values.std()) if values.min() > 0 else values.std()
    # Splines end where the data does.
    low, high = (np.clip(values + s * _STEP * size, values.min(), values.max()) for s in (-1, 1))
    return low, high, values


def _variable_changes(recipe: Recipe, sample: Sample, dummy: bool) -> Iterator[Change]:
    """Change each factor's level, and each numeric variable in every term that it enters."""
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
        return rebuilt({n: f(columns, index) for n, f in using.items() if f.levels is None})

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
                low, high, values = _ends(sample.columns[column].to_numpy(dtype=float), dummy)
                if (high > low).all():
                    yield Change(
                        column, at_value(column, low), at_value(column, high), high - low, values
                    )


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
        for name, column in zip(
            part.labels if spec.components and part.design != MIXING else part.names,
            rows.design(part.design).T,
            strict=False,
        ):
            if np.ptp(column) > 0 and not any(np.array_equal(column, other) for other in seen):
                seen.append(column)
                low, high, values = _ends(column, dummy)
                yield Change(
                    name, at_value(column, low), at_value(column, high), high - low, values
                )
