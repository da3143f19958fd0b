"""Maximum likelihood beside a robust fit: where they differ, and which rows are the cause."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from robustmix._typing import Array
from robustmix.diagnostics import influence
from robustmix.estimators.robust_function import OUTLIER_WEIGHT
from robustmix.estimators.starts import subsample
from robustmix.inference.multiplicity import adjusted_pvalues
from robustmix.inference.wald import two_sided
from robustmix.messages import listing, plural
from robustmix.numerics.design import MOST_COLUMNS
from robustmix.results.base import Results
from robustmix.results.coefficient_plot import plot_coefficients
from robustmix.results.fit import Fit, FitState, relabelled
from robustmix.results.report import Report, Section, Summary, number
from robustmix.results.smooths import term_test
from robustmix.results.specification import MANY_LEVELS
from robustmix.results.summary import facts

# The least variance of a gap, over the robust estimate's. A few rows in the tails make up a small
# gap, so it is far from normal. The second bound serves where the efficiency is unknown.
_LEAST_LOSS, _UNKNOWN_LOSS = 0.16, 0.25
_CURVE_LOSS = 0.5  # the two fits also differ in the smoothness that they choose
_MOST_NAMED = 10


@dataclass(frozen=True, repr=False)
class RobustComparison:
    """Two fits of one model, from `compare_robust`. It prints as a table with a verdict.

    Attributes
    ----------
    ml, robust : Results
    without_outliers : Results or None
        Maximum likelihood without the rows that the robust fit rejects, if there are any and it
        can be fitted. Its errors ignore that the rows were chosen, so it is a check and no result.

    Examples
    --------
    >>> import robustmix
    >>> both = robustmix.compare_robust(rmf.glm("calls ~ year", datasets.load("phones")))
    >>> both.table.loc["year", ["ml", "robust"]].astype(float).round(1).to_dict()
    {'ml': 5.0, 'robust': 1.1}
    """

    ml: Results
    robust: Results
    without_outliers: Results | None
    _alpha: float
    _remark: str  # why there is no fit without the outliers

    @cached_property
    def table(self) -> pd.DataFrame:
        """Each fit's estimates and errors, the ``p_value`` of each gap, and whether it ``differs``.

        The p-values are adjusted by Holm's method, and are NaN at a boundary. A smooth's
        coefficients are tested together, and all have that test's p-value.
        """
        fit, spec = self.robust._fit, self.robust._spec
        ours, errors = fit.state.params, fit.state.covariance.errors
        ml, ml_errors = self._by_name(self.ml)
        with np.errstate(all="ignore"):
            is_log = spec.positive & (ours > 0) & (ml > 0)
            z = np.where(is_log, np.log(ml / ours) * ours, ml - ours) / errors / np.sqrt(_loss(fit))
        z[np.isinf(errors) | np.isinf(ml_errors) | (errors == 0)] = np.nan
        if spec.title != self.ml._spec.title:  # a t distribution's scale is no standard deviation
            z[[not is_coefficient for *_, is_coefficient in spec.described()]] = np.nan
        pvalues, leader = two_sided(z, np.inf), np.arange(len(z))
        pvalues[spec.fixed_effects(MANY_LEVELS)] = np.nan
        for *_, own in spec.located_curves():
            described = fit.state.details["smooths"]
            statistic, df = term_test(spec, described, ml - ours, fit.state.covariance, list(own))
            pvalues[own], leader[own] = np.nan, own[0]
            if not np.isnan(z[own]).any():
                pvalues[own[0]] = special.chdtrc(df, statistic / _CURVE_LOSS)
        if (tested := ~np.isnan(pvalues)).any():
            pvalues[tested] = adjusted_pvalues(pvalues[tested], "holm", self._alpha)
        pvalues = pvalues[leader]
        columns = {"ml": ml, "ml_std_error": ml_errors, "robust": ours, "robust_std_error": errors}
        if self.without_outliers is not None:
            columns["without_outliers"] = self._by_name(self.without_outliers)[0]
        table = pd.DataFrame(columns, pd.Index(spec.names, name="parameter"))
        return table.assign(p_value=pvalues, differs=pvalues < self._alpha)

    def _by_name(self, result: Results) -> Array:
        """Return a fit's estimates and errors, in the places of the robust fit's."""
        state = self._aligned(result)
        table = pd.DataFrame([state.params, state.covariance.errors], columns=result._spec.names)
        return table.reindex(columns=self.robust._spec.names).to_numpy()

    def _aligned(self, result: Results) -> FitState:
        """Return a fit, with any components labelled as the robust fit's are."""
        if len(result._spec.likelihood.families) == 1:
            return result._state
        reference = pd.Series(self.robust._state.params, self.robust._spec.names)
        return relabelled(result._fit, reference[result._spec.names].to_numpy())

    @cached_property
    def outliers(self) -> pd.DataFrame:
        """The robust fit's ``outliers()``, those that move maximum likelihood most first.

        If anything differs, ``parameter`` is the one of those that a row moves most, and ``shift``
        about how far, in the robust fit's standard errors. Models with groups have neither.
        """
        table, spec, differs = self.robust.outliers(), self.ml._spec, self.table["differs"]
        is_simple = (
            spec.is_plain and spec.rows.groups is None and len(spec.likelihood.families) == 1
        )
        if not (len(table) and differs.any() and is_simple and len(spec.names) <= MOST_COLUMNS):
            return table
        table = self.robust._outliers(OUTLIER_WEIGHT).drop(columns="distance")
        rejected, weights = self.robust._fit.weights < OUTLIER_WEIGHT, spec.rows.weights
        moves = np.asarray(self.ml.influence())[rejected] * weights[rejected, None] / weights.sum()
        shifts = (moves / self.table["robust_std_error"].to_numpy())[:, differs]
        worst = np.abs(shifts).argmax(axis=1)
        largest = shifts[np.arange(len(worst)), worst]
        table = table.assign(parameter=differs.index[differs][worst], shift=largest)
        return table.iloc[np.argsort(-np.abs(largest), kind="stable")]

    def summary(self) -> Summary:
        """Return the table and the verdict, with ``as_text``, ``as_html`` and so on."""
        table, spec = self.table, self.robust._spec
        hidden = {j for own in spec.large_terms(MANY_LEVELS).values() for j in own}
        hidden |= set(spec.basis_positions)
        shown = ["ML", "std err", self.robust.method, "std err", "ML without"][: table.shape[1] - 2]

        def test(j: int) -> str:
            pvalue, differs = table.iloc[j, -2:]
            return "" if np.isnan(pvalue) else f"{pvalue:.3f}{' *' if differs else '  '}"

        def line(j: int) -> list[str]:
            return [spec.names[j], *map(number, table.iloc[j, :-2]), test(j)]

        def curve_line(name: str, first: int) -> list[str]:
            fits = (self.ml, None, self.robust, None, self.without_outliers)[: len(shown)]
            edf = ["" if own is None else f"{own.smooths.edf[name]:.2f}" for own in fits]
            return [name, *edf, test(first)]

        sections = [
            Section(part.title, [line(j) for j in positions if j not in hidden])
            for part, positions in spec.located_parts()
        ]
        if curves := [curve_line(name, own[0]) for name, *_, own in spec.located_curves()]:
            header = ["", *(name.replace("std err", "") for name in shown), "p (gap)  "]
            heading = "Smooth terms: each fit's edf, and a test of the gap between the curves"
            sections.append(Section(heading, curves, header))
        kept = ("Formula", "Response", "Rows", "Downweighted", "Outlying groups")
        about = [fact for fact in facts(self.robust._fit) if fact[0] in kept]
        named = [
            replace(own, message=f"({name}) {own.message}")
            for name, fit in (("ML", self.ml), (self.robust.method, self.robust))
            for own in fit.warnings
        ]
        title, header = f"{spec.title}: ML and robust fits", ["", *shown, "p (gap)  "]
        return Summary(
            Report(title, [*about, ("Verdict", self._verdict())], header, sections, named)
        )

    def _terms(self, names: pd.Index) -> list[str]:
        """Return these parameters' names, with a smooth's in place of its coefficients'."""
        spec = self.robust._spec
        curves = {spec.names[j]: name for name, *_, own in spec.located_curves() for j in own}
        return list(dict.fromkeys(curves.get(name, name) for name in names))

    def _verdict(self) -> str:
        table, rows = self.table, self.outliers.index
        differing = table[table["differs"]]
        if not (self.ml.converged and self.robust.converged):
            return "A fit did not converge, so the two cannot be compared."
        open_ended = np.isinf(table[["ml_std_error", "robust_std_error"]])
        one_sided = table.index[open_ended.sum(axis=1) == 1]
        caveat = f" Only one fit has {listing(self._terms(one_sided), 5)} at a boundary." * bool(
            len(one_sided)
        )
        if differing.empty:
            advice = "" if caveat else ", so maximum likelihood can be reported"
            return f"No estimate differs by more than chance{advice}.{caveat}"
        verdict = f"The fits differ in {listing(self._terms(differing.index), 6)} (*)."
        if self.without_outliers is None:
            return f"{verdict} {self._remark}{caveat}"
        gaps = differing[["ml", "without_outliers"]].sub(differing["robust"], axis=0).abs()
        before, after = gaps.div(differing["robust_std_error"], axis=0).sum()
        count = plural(self.ml.nobs - self.without_outliers.nobs, "rejected row")
        where = f" ({listing(rows, _MOST_NAMED)}; see .outliers)" * bool(len(rows))
        verdict += (
            f" Leaving out the {count}{where} closes {max(1 - after / before, 0):.0%} of the gap."
        )
        if after > before / 2:
            return (
                f"{verdict} So many rows share in it: the family or the terms may not suit.{caveat}"
            )
        return f"{verdict} Check those rows: if they are wrong, report the robust fit.{caveat}"

    def plot(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot both fits' estimates and intervals."""
        ml = type(self.ml)(self.ml.model, self._aligned(self.ml))
        return plot_coefficients({"ML": ml, self.robust.method: self.robust}, alpha=alpha, ax=ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _loss(fit: Fit) -> Array | float:
    """Return one less the efficiency, which is a gap's variance over the robust estimate's."""
    spec = fit.spec
    is_known = spec.is_plain and spec.rows.groups is None and not spec.metadata.is_survey
    if not is_known or fit.state.method not in ("robust", "res") or len(spec.names) > MANY_LEVELS:
        return _UNKNOWN_LOSS
    fitted = fit.refittable()
    rows = subsample(fitted.rows, max(200, 10 * len(spec.names)), np.random.default_rng(0))
    return np.fmax(1 - influence.efficiency(replace(fitted, rows=rows)), _LEAST_LOSS)
