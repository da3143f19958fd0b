"""The summary of a fit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from robustmix._typing import Array, Numeric
from robustmix.estimators.robust_function import OUTLIER_WEIGHT
from robustmix.inference.prediction import confidence_limits
from robustmix.messages import number_between, plural
from robustmix.results.fit_state import FitState
from robustmix.results.specification import Specification
from robustmix.results.tables import Report, Section, number

_COV_TYPES = {
    "nonrobust": "observed information",
    "HC0": "sandwich",
    "HC1": "sandwich with a degrees-of-freedom correction",
    "HC3": "leverage-corrected sandwich",
    "cluster": "cluster sandwich",
    "expected": "sandwich under the fitted model",
    "posterior": "of the draws",
    "bootstrap": "refits to resampled cases",
}


class _Rendered:
    """Renders a `Report`, in which names are escaped, in place of statsmodels' own layout."""

    report: Report

    def _with_additions(self) -> Report:
        """Return the report with whatever statsmodels' ``add_`` methods have added."""
        raise NotImplementedError

    def as_text(self) -> str:
        return self._with_additions().as_text()

    def as_html(self) -> str:
        return self._with_additions().as_html()

    def as_latex(self, label: str = "") -> str:
        return self._with_additions().as_latex() + (f"\n\\label{{{label}}}" if label else "")

    def as_csv(self) -> str:
        return self._with_additions().as_csv()

    def __repr__(self) -> str:
        return self.as_text()


class Summary(_Rendered, summary.Summary):
    """A statsmodels summary. ``tables`` holds the facts, and then all the estimates."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        self.report = report
        rows = [row for section in report.sections for row in section.rows]
        self.tables = [
            SimpleTable([list(fact) for fact in report.facts], title=report.title),
            SimpleTable([row[1:] for row in rows], report.header[1:], [row[0] for row in rows]),
        ]

    def _with_additions(self) -> Report:
        added = [*map(str, self.tables[2:]), self.extra_txt or ""]
        return replace(self.report, notes="\n".join(filter(None, added)).splitlines())


class Summary2(_Rendered, summary2.Summary):
    """The same report, whose ``tables`` are data frames."""

    def __init__(self, report: Report, estimates: pd.DataFrame) -> None:
        super().__init__()
        self.report, self.title = report, report.title
        self.add_df(pd.DataFrame(report.facts), index=False, header=False)
        self.add_df(estimates)

    def _with_additions(self) -> Report:
        tables = (
            table.to_string(index=shown["index"], header=shown["header"])
            for table, shown in zip(self.tables[2:], self.settings[2:], strict=False)
        )
        notes = "\n".join([*tables, *self.extra_txt]).splitlines()
        return replace(self.report, title=self.title or self.report.title, notes=notes)


def estimate_table(
    names: Sequence[str], values: Array, errors: Array, alpha: float, positive: Numeric = False
) -> pd.DataFrame:
    """Return normal-theory tests and intervals. An infinite standard error allows no test.

    A parameter that is ``positive`` has its interval made on the log scale.
    """
    alpha = number_between("alpha", alpha, 0, 1)
    with np.errstate(all="ignore"):
        z = np.where(np.isfinite(errors) & (errors > 0), values / errors, np.nan)
        reach = special.ndtri(1 - alpha / 2) * errors * np.array([[-1], [1]])
        limits = np.where(positive & (values > 0), values * np.exp(reach / values), values + reach)
    columns = [values, errors, z, 2 * special.ndtr(-np.abs(z)), *limits]
    header = ["Coef.", "Std.Err.", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return pd.DataFrame(np.column_stack(columns), index=list(names), columns=header)


def section(heading: str, table: pd.DataFrame, *, tested: bool = True) -> Section:
    rows = []
    for name, (value, error, z, pvalue, low, high) in zip(
        table.index, table.to_numpy(), strict=True
    ):
        test = [f"{z:.2f}", f"{pvalue:.3f}"] if tested and np.isfinite(z) else ["", ""]
        spread = (
            "boundary"
            if np.isinf(error)
            else "fixed"
            if error == 0 and not tested
            else number(error)
        )
        rows.append([name, number(value), spread, *test, number(low), number(high)])
    return Section(heading, rows)


def fit_report(
    spec: Specification, state: FitState, table: pd.DataFrame, alpha: float, title: str | None
) -> Report:
    sections = [
        # Zero is no interior value of a dispersion, so a z test against it would mislead.
        section(f"{part.title}: {part.meaning}", table.iloc[positions], tested=bool(part.design))
        for part, positions in spec.located_parts()
    ]
    if len(spec.components) > 1:
        shares, errors = (state.mixture[key] for key in ("proportions", "errors"))
        own = estimate_table(spec.components, shares, errors, alpha)
        with np.errstate(all="ignore"):
            own.iloc[:, 4:] = confidence_limits(shares, errors, "logit", alpha)
        unit = "groups" if "groups" in spec.metadata.options else "rows"
        sections.append(section(f"Mixing proportions: shares of the {unit}", own, tested=False))
    header = ["", "coef", "std err", *table.columns[2:]]
    return Report(title or spec.title, list(facts(spec, state)), header, sections, state.warnings)


def information_criteria(spec: Specification, state: FitState) -> tuple[float, float]:
    """Return AIC and BIC."""
    count = len(state.params) + state.details.get("effective_df", 0)
    total = spec.metadata.total_weight
    return 2 * count - 2 * state.llf, float(count * np.log(total) - 2 * state.llf)


def facts(spec: Specification, state: FitState) -> Iterator[tuple[str, str]]:
    metadata, method = spec.metadata, spec.methods[state.method]
    if metadata.design_info is None:
        yield "Response", metadata.response
    else:
        yield "Formula", metadata.design_info.formula
    for option, column in metadata.options.items():
        if option != "groups" or metadata.groups is None:
            yield option.replace("freq_", "frequency ").capitalize(), column or "an array"
    options = {**state.settings, **state.details.get("chosen", {})}
    settings = [f"{name}={_shown(value)}" for name, value in options.items()]
    yield (
        "Method",
        f"{state.method}: {method.title}" + f" ({', '.join(settings)})" * bool(settings),
    )

    rows = f"{metadata.nobs:,} used"
    if metadata.total_weight != metadata.nobs:
        rows += f", standing for {metadata.total_weight:,.10g}"
    if metadata.n_missing:
        rows += f"; {metadata.n_missing:,} dropped for missing values"
    yield "Rows", rows
    if metadata.groups is not None:
        yield (
            "Areas" if "pairs" in spec.options else "Groups",
            f"{len(metadata.groups):,}, by {metadata.options['groups'] or 'an array'}",
        )
    yield from state.details.get("facts", {}).items()
    if state.n_outliers is not None:
        count = f"{plural(state.n_outliers, 'row')} ({state.n_outliers / metadata.nobs:.1%})"
        pointer = "; see outliers()" * bool(state.n_outliers)
        yield "Downweighted", f"{count} with a weight below {OUTLIER_WEIGHT}{pointer}"
    clusters = f", {state.n_clusters:,} clusters" if state.n_clusters else ""
    yield "Covariance", f"{state.cov_type} ({_COV_TYPES[state.cov_type]}{clusters})"
    if method.maximises_likelihood:
        aic, bic = information_criteria(spec, state)
        yield "Log-likelihood", f"{state.llf:.2f}   AIC: {aic:.2f}   BIC: {bic:.2f}"
    if len(state.roots.get("starts", ())) > 1:
        reached, *others = state.roots["starts"]
        rest = f"see roots for {plural(len(others), 'other')}"
        yield "Solutions", f"{plural(reached, 'start')} reached this one; {rest}"
    if state.method == "bayes":
        yield "Converged", "yes" if state.converged else "NO"
        return
    iterations = plural(len(state.history) - 1, "iteration")
    yield (
        "Converged",
        f"yes, in {iterations}" if state.converged else f"NO, stopped after {iterations}",
    )


def _shown(setting: object) -> str:
    if np.ndim(setting) or callable(setting):  # type: ignore[arg-type]
        return "a function" if callable(setting) else "an array"
    return f"{setting:.6g}" if isinstance(setting, float) else str(setting)
