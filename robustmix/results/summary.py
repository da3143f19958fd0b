"""What the summary of a fit says: its tables of estimates, and its facts."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array, Numeric
from robustmix.estimators.registry import Method
from robustmix.estimators.robust_function import OUTLIER_WEIGHT
from robustmix.inference.prediction import confidence_limits
from robustmix.inference.wald import critical_value, normal_alpha, two_sided
from robustmix.messages import number_between, plural
from robustmix.results.fit import Fit, FitState
from robustmix.results.report import Report, Section, number
from robustmix.results.specification import Specification

TIDY_COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
_OPTION_TITLES = {
    "freq_weights": "Frequency weights",
    "sample_weights": "Sampling weights",
    "var_weights": "Variance weights",
}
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


def estimate_table(
    names: Sequence[str],
    values: Array,
    errors: Array,
    alpha: float,
    positive: Numeric = False,
    df: Numeric = np.inf,
) -> pd.DataFrame:
    """Return z tests and intervals, or with ``df`` t ones. An infinite error allows no test.

    A parameter that is ``positive`` has its interval made on the log scale.
    """
    alpha = number_between("alpha", alpha, 0, 1)
    with np.errstate(all="ignore"):
        z = np.where(np.isfinite(errors) & (errors > 0), values / errors, np.nan)
        reach = critical_value(alpha, df) * errors * np.array([[-1], [1]])
        limits = np.where(positive & (values > 0), values * np.exp(reach / values), values + reach)
    columns = [values, errors, z, two_sided(z, df), *limits]
    name = "z" if np.isinf(df).all() else "t"
    header = ["Coef.", "Std.Err.", name, f"P>|{name}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return pd.DataFrame(np.column_stack(columns), index=list(names), columns=header)


@np.errstate(all="ignore")
def within_bounds(
    table: pd.DataFrame, spec: Specification, alpha: float, df: Numeric
) -> pd.DataFrame:
    """Remake, on the logit scale, the intervals of the parameters whose range has two ends."""
    for part, positions in spec.located_parts():
        if part.bounds is not None:
            least = np.broadcast_to(df, len(table))[positions].min()
            low, width = part.bounds[0], part.bounds[1] - part.bounds[0]
            values, errors = table.to_numpy()[positions, :2].T
            limits = confidence_limits(
                (values - low) / width, errors / width, "logit", normal_alpha(alpha, least)
            )
            table.iloc[positions, 4:] = low + width * limits
        if part.is_random:  # a parameter on its boundary has no Wald interval
            table.iloc[positions[np.isinf(table.to_numpy()[positions, 1])], 4:] = part.bounds or (
                0,
                np.inf,
            )
    return table


def table_header(table: pd.DataFrame, estimate: str = "coef") -> list[str]:
    return ["", estimate, "std err", *table.columns[2:]]


def section(heading: str, table: pd.DataFrame, *, tested: bool = True) -> Section:
    rows = []
    for name, (value, error, z, pvalue, low, high) in zip(
        table.index, table.to_numpy().tolist(), strict=True
    ):
        test = [f"{z:.2f}", f"{pvalue:.3f}"] if tested and math.isfinite(z) else ["", ""]
        spread = "fixed" if error == 0 and not tested else number(error)
        spread = "boundary" if math.isinf(error) else spread
        rows.append([name, number(value), spread, *test, number(low), number(high)])
    return Section(heading, rows)


@np.errstate(all="ignore")
def proportions_table(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return the `estimate_table` of a mixture's proportions, with intervals on the logit scale."""
    shares, errors = (fit.state.mixture[key] for key in ("proportions", "errors"))
    table = estimate_table(fit.spec.components, shares, errors, alpha)
    table.iloc[:, 4:] = confidence_limits(
        shares, errors, "logit", normal_alpha(alpha, fit.state.t_df)
    )
    return table


def part_sections(spec: Specification, table: pd.DataFrame) -> list[Section]:
    sections: list[Section] = []
    for part, every in spec.located_parts():
        if not (positions := np.setdiff1d(every, spec.basis_positions)).size:
            continue
        # Zero is no interior value of a dispersion, so a z test against it would mislead.
        added = section(
            f"{part.title}: {part.meaning}", table.iloc[positions], tested=bool(part.design)
        )
        if part.is_random and sections[-1].heading == added.heading:
            added = replace(added, rows=[*sections.pop().rows, *added.rows])
        sections.append(added)
    return sections


def _smooth_section(table: pd.DataFrame) -> Section:
    rows = [
        [
            name,
            f"{edf:.2f}",
            str(k),
            *(["", "", ""] if np.isnan(p) else [f"{chi2:.2f}", str(df), f"{p:.3f}"]),
            "",
        ]
        for name, _, k, edf, chi2, df, p in table.itertuples()
    ]
    heading = "Smooth terms: an edf of 1 is a line, and a small p-value shows an effect"
    return Section(heading, rows, ["", "edf", "k", "chi2", "df", "P>chi2", ""])


def fit_report(fit: Fit, table: pd.DataFrame, alpha: float) -> Report:
    spec, state, sections = fit.spec, fit.state, part_sections(fit.spec, table)
    if spec.curves:
        sections.append(_smooth_section(fit.smooths()))
    if len(spec.components) > 1:
        own = proportions_table(fit, alpha)
        unit = "groups" if "groups" in spec.metadata.options else "rows"
        sections.append(section(f"Mixing proportions: shares of the {unit}", own, tested=False))
    return Report(spec.title, list(facts(fit)), table_header(table), sections, state.warnings)


def folded(report: Report, terms: Mapping[str, list[str]]) -> Report:
    """Put one line in place of each term's coefficients, which are given by name."""
    if not terms:
        return report
    blank = [""] * (len(report.header) - 1)
    lines = {own[0]: [f"{term} ({len(own):,} coefficients)", *blank] for term, own in terms.items()}
    hidden = {name for own in terms.values() for name in own[1:]}
    sections = [
        replace(one, rows=[lines.get(row[0], row) for row in one.rows if row[0] not in hidden])
        for one in report.sections
    ]
    note = f"{', '.join(terms)}: see params, or summary(max_levels=None)"
    return replace(report, sections=sections, facts=[*report.facts, ("Folded", note)])


def facts(fit: Fit) -> Iterator[tuple[str, str]]:
    state, metadata, method = fit.state, fit.spec.metadata, fit.method
    *about, rows = data_facts(fit.spec)
    yield from about
    yield method_fact(state.method, method, {**state.settings, **(state.chosen_settings or {})})

    yield rows
    if metadata.groups is not None:
        column = metadata.options["groups"] or "an array"
        yield fit.spec.groups_title, f"{len(metadata.groups):,}, by {column}"
    if metadata.levels:
        yield (
            "Groups",
            "; ".join(f"{len(own):,} by {name}" for name, own in metadata.levels.items()),
        )
    yield from state.details.get("facts", {}).items()
    yield from downweighted_fact(fit.spec, state)
    yield covariance_fact(state.cov_type, state.n_clusters, state.details.get("design", ""))
    if np.isfinite(state.t_df):
        yield "Tests", f"t, with {state.t_df:,.10g} degrees of freedom"
    if method.maximises_likelihood and not metadata.is_survey:
        aic, bic = fit.information_criteria()
        name = "REML log-lik." if fit.has_restricted_likelihood else "Log-likelihood"
        yield name, f"{state.llf:.2f}   AIC: {aic:.2f}   BIC: {bic:.2f}"
    if len(state.roots.get("starts", ())) > 1:
        reached, *others = state.roots["starts"]
        rest = f"see roots for {plural(len(others), 'other')}"
        yield "Solutions", f"{plural(reached, 'start')} reached this one; {rest}"
    iterations = plural(len(state.history) - 1, "iteration")
    yes, no = f"yes, in {iterations}", f"NO, stopped after {iterations}"
    if fit.is_posterior:
        yes, no = "yes", "NO"
    yield "Converged", yes if state.converged else no


def data_facts(spec: Specification) -> Iterator[tuple[str, str]]:
    """Yield the formula, the options that have a value for each row, and last the rows."""
    metadata = spec.metadata
    if metadata.design_info is None:
        yield "Response", metadata.response
    else:
        yield "Formula", metadata.design_info.formula
    for option, column in metadata.options.items():
        if option != "groups" or metadata.groups is None:
            yield _OPTION_TITLES.get(option, option.capitalize()), column or "an array"
    rows = f"{metadata.nobs:,} used"
    if metadata.total_weight != metadata.nobs:
        rows += f", standing for {metadata.total_weight:,.10g}"
    if metadata.n_missing:
        rows += f"; {metadata.n_missing:,} dropped for missing values"
    yield "Rows", rows


def downweighted_fact(spec: Specification, state: FitState) -> Iterator[tuple[str, str]]:
    if state.n_outliers is not None:
        count = f"{plural(state.n_outliers, 'row')} ({state.n_outliers / spec.metadata.nobs:.1%})"
        pointer = "; see outliers()" if state.n_outliers else ""
        yield "Downweighted", f"{count} with a weight below {OUTLIER_WEIGHT}{pointer}"


def method_fact(name: str, method: Method, settings: Mapping[str, Any]) -> tuple[str, str]:
    shown = ", ".join(f"{option}={_shown(value)}" for option, value in settings.items())
    return "Method", f"{name}: {method.title} ({shown})" if shown else f"{name}: {method.title}"


def covariance_fact(
    cov_type: str, n_clusters: int | None = None, design: str = ""
) -> tuple[str, str]:
    clusters = f", {n_clusters:,} clusters" if n_clusters else ""
    return "Covariance", f"{cov_type} ({_COV_TYPES[cov_type]}{clusters}{design})"


def _shown(setting: object) -> str:
    if np.ndim(setting) or callable(setting):  # type: ignore[arg-type]
        return "a function" if callable(setting) else "an array"
    return f"{setting:.6g}" if isinstance(setting, float) else str(setting)
