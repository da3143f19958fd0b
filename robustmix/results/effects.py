"""Marginal effects of a model's variables, as users hold them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.inference.covariance import Covariance
from robustmix.inference.margins import around, at_typical_row, average_effect
from robustmix.messages import choose
from robustmix.results.changes import STEP, Variables, column_changes, variable_changes
from robustmix.results.fit_state import FitState
from robustmix.results.predictions import quantity_called
from robustmix.results.specification import Specification
from robustmix.results.summary import Summary, estimate_table, section
from robustmix.results.tables import Report

_LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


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
    state: FitState,
    *,
    at: str,
    method: str,
    dummy: bool,
    which: str,
) -> MarginalEffects:
    at, method = choose("at", at, ("overall", "mean", "median")), choose("method", method, _LABELS)
    quantity, design_info = quantity_called(which), spec.metadata.design_info
    draws, covariance = state.draws(200), state.joint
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
            change = around(rows, change, STEP if jump else 1.0)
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
