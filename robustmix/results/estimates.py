"""Estimates with a covariance: their table, intervals and Wald tests, in statsmodels' forms."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from robustmix._typing import Array, Numeric
from robustmix.exceptions import MisfitWarning
from robustmix.inference.covariance import Covariance
from robustmix.inference.wald import constraints, wald_statistic
from robustmix.messages import listing, suggestion, switch, warn, whole_number
from robustmix.numerics.design import MOST_COLUMNS
from robustmix.numerics.low_rank import dense
from robustmix.results.fit import Fit
from robustmix.results.report import Report, Summary, Summary2
from robustmix.results.smooths import term_test
from robustmix.results.specification import MANY_LEVELS, Specification
from robustmix.results.summary import TIDY_COLUMNS, estimate_table, folded
from robustmix.saving import Saveable

_MOST_TESTED = 2 * MOST_COLUMNS  # in one Wald test, which needs their whole covariance
UNKNOWN_LINK = "unknown"


class Estimates(Saveable):
    """What `Results` and `RobustifiedResults` share. They set the attributes and fill the hooks."""

    _is_result = True
    use_t = False
    _names: list[str]
    _params: Array
    _covariance: Covariance
    _positive: Numeric = False  # which parameters have their intervals made on the log scale

    def _by_parameter(self, values: Array, columns: Any = None) -> Any:
        """Label the values with the parameters' names, if the data had labels."""
        raise NotImplementedError

    def _report(self, alpha: float) -> Report:
        """Return what the summary shows."""
        raise NotImplementedError

    def _large_terms(self, most: int) -> dict[str, Array]:
        """Return the positions of each term that has over ``most`` coefficients."""
        return {}

    def _degrees(self, contrasts: Array | None = None) -> Numeric:
        """Return the degrees of freedom of the parameters' t tests, or of their contrasts'."""
        return np.inf

    def _f_statistic(self, contrasts: Array, constants: Array) -> tuple[float, int, float]:
        """Return an F statistic and its two degrees of freedom."""
        raise NotImplementedError

    def _described(self) -> Iterator[tuple[str, str, str | None, bool]]:
        """Yield each parameter's part, its term, its link, and whether 0 is a value to test."""
        raise NotImplementedError

    def _table(self, alpha: float = 0.05) -> pd.DataFrame:
        errors, df = self._covariance.errors, self._degrees()
        return estimate_table(self._names, self._params, errors, alpha, self._positive, df)

    @property
    def params(self) -> Any:
        """The estimates, with each dispersion on its own scale."""
        return self._by_parameter(self._params.copy())

    @property
    def bse(self) -> Any:
        """Standard errors."""
        return self._by_parameter(self._covariance.errors.copy())

    @property
    def tvalues(self) -> Any:
        """Estimates over their standard errors."""
        return self._by_parameter(self._table().to_numpy(copy=True)[:, 2])

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values of the `tvalues`."""
        return self._by_parameter(self._table().to_numpy(copy=True)[:, 3])

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return the lower and upper Wald limits at the level ``1 - alpha``.

        Those of a dispersion, a variance or degrees of freedom are made on the log scale.

        Examples
        --------
        >>> result.conf_int().loc["ment"].round(3).tolist()
        [0.014, 0.022]
        """
        return self._by_parameter(self._table(alpha).to_numpy(copy=True)[:, 4:])

    def cov_params(self, r_matrix: Any = None) -> Any:
        """Return the covariance of the estimates, or of the combinations in ``r_matrix``.

        Examples
        --------
        >>> result.cov_params().shape
        (4, 4)
        """
        covariance, names = self._covariance, self._names
        if r_matrix is not None:
            return covariance.matrix(constraints(r_matrix, names)[0])
        return self._by_parameter(covariance.matrix(), names)

    def tidy(self, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates as a data frame, indexed by parameter.

        Parameters
        ----------
        exponentiate : bool
            Turn the coefficients on a log or logit scale, with their limits, into rate or odds
            ratios. Their errors follow by the delta method, and the tests stay the same. Any
            other parameter is left as it is. If that leaves the coefficients on two scales, a
            column ``exponentiated`` tells them apart.
        alpha : float
            The intervals have the level ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``part``, ``term``, ``estimate``, ``std_error``, ``statistic``, ``p_value``,
            ``conf_low`` and ``conf_high``. As in the summary, only coefficients have tests.

        Examples
        --------
        >>> result.tidy(exponentiate=True).iloc[:, :3].round(2)
                              part       term  estimate
        parameter
        Intercept             mean  Intercept      1.72
        ment                  mean       ment      1.02
        inflate_Intercept  inflate  Intercept      0.53
        inflate_ment       inflate       ment      0.88
        """
        parts, terms, links, tested = zip(*self._described(), strict=True)
        values = self._table(alpha).to_numpy(copy=True)
        values[~np.array(tested), 2:4] = np.nan
        is_log = np.array([link in ("log", "logit") for link in links]) & switch(
            "exponentiate", exponentiate
        )
        if exponentiate:
            if UNKNOWN_LINK in links:
                raise ValueError(
                    "The scale of this model's parameters is not known. If it is a log or a logit, "
                    "take np.exp() of params and of conf_int()."
                )
            with np.errstate(all="ignore"):
                values[:, [0, 4, 5]] = np.where(is_log[:, None], np.exp(values), values)[
                    :, [0, 4, 5]
                ]
                values[:, 1] *= np.where(is_log & np.isfinite(values[:, 1]), values[:, 0], 1.0)
        table = pd.DataFrame(values, pd.Index(self._names, name="parameter"), TIDY_COLUMNS)
        table = table.assign(part=parts, term=terms)[["part", "term", *TIDY_COLUMNS]]
        is_mixed = is_log.any() and not is_log[list(tested)].all()
        return table.assign(exponentiated=is_log) if is_mixed else table

    def summary(
        self, *, alpha: float = 0.05, title: str | None = None, max_levels: int | None = MANY_LEVELS
    ) -> Summary:
        """Summarise the fit, with a titled block for each part.

        Parameters
        ----------
        alpha : float
            The intervals have the level ``1 - alpha``.
        title : str, optional
            Replaces the model's name.
        max_levels : int or None
            A term with more coefficients than this is folded into one line. None shows them all.

        Returns
        -------
        Summary
            Prints as text, and has ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> print(result.summary())
        Zero-inflated Poisson regression
        ...
        """
        report = self._report(alpha)
        if max_levels is not None:
            terms = self._large_terms(whole_number("max_levels", max_levels, 1))
            report = folded(report, {t: [self._names[j] for j in own] for t, own in terms.items()})
        return Summary(replace(report, title=title or report.title))

    def summary2(self, *, alpha: float = 0.05, title: str | None = None) -> Any:
        """Return the `summary`, with the estimates as a data frame in ``tables[1]``.

        Examples
        --------
        >>> result.summary2().tables[1].shape
        (4, 6)
        """
        return Summary2(self.summary(alpha=alpha, title=title).report, self._table(alpha))

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test each linear constraint on its own.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Text such as ``"a = b, c = 0"``, a matrix R, or (R, q), for R params = q.

        Examples
        --------
        >>> round(float(result.t_test("ment = 0.02").pvalue), 2)
        0.38
        """
        contrasts, constants = constraints(r_matrix, self._names)
        effect, error = contrasts @ self._params, self._covariance.deviations(contrasts)
        with np.errstate(all="ignore"):
            z = np.where(np.isfinite(error), (effect - constants) / error, np.nan)
        if np.isnan(z).any():
            _warn_untestable(self._covariance)
        if np.isfinite(df := self._degrees(contrasts)).any():
            return ContrastResults(effect=effect, t=z, sd=error, df_denom=np.minimum(df, 1e9))
        return ContrastResults(
            effect=effect, statistic=z, sd=error, df_denom=np.inf, distribution="norm"
        )

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear constraints jointly, against a chi-square distribution.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in `t_test`.
        use_f : bool, optional
            Give `f_test` instead. By default, if the fit has ``use_t``.
        scalar : bool
            Accepted for statsmodels' sake: the statistic is always a number.

        Examples
        --------
        >>> round(result.wald_test("ment = 0, inflate_ment = 0").statistic)
        94
        """
        if self.use_t if use_f is None else use_f:
            return self.f_test(r_matrix)
        hypothesis = constraints(r_matrix, self._names)
        statistic, df = wald_statistic(self._params, self._covariance, *hypothesis)
        if np.isnan(statistic):
            _warn_untestable(self._covariance)
        return ContrastResults(
            chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
        )

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear constraints jointly, against an F distribution.

        It has ``df_resid`` degrees of freedom, or those of the clusters. For least squares the
        variance divides by ``df_resid`` too, which makes the test exact.

        Examples
        --------
        >>> round(result.f_test("ment = 0, inflate_ment = 0").fvalue)
        47
        """
        statistic, df, df_denom = self._f_statistic(*constraints(r_matrix, self._names))
        if np.isnan(statistic):
            _warn_untestable(self._covariance)
        return ContrastResults(F=statistic, df_num=df, df_denom=df_denom)


def term_positions(
    spec: Specification, skip_single: bool, combine_terms: Iterable[str]
) -> dict[str, list[int]]:
    """Return the parameters of each term, of those in several parts, and of ``combine_terms``."""
    tested: dict[str, list[int]] = {}
    by_term = defaultdict(list)
    for part, positions in spec.located_parts():
        for term, columns in spec.metadata.terms[part.design].items() if part.design else ():
            tested[part.prefix + term] = list(positions[columns])
            by_term[term].append(part.prefix + term)
    combined = {piece: [name for name in tested if piece in name] for piece in combine_terms}
    for term, names in by_term.items():
        if len(names) > 1 and term not in ("Intercept", "const"):
            combined[f"{term} (jointly)"] = names

    sets = {name: positions for name, positions in tested.items() if len(positions) > skip_single}
    for title, names in combined.items():
        if not names:
            raise ValueError(f"combine_terms has {title!r}, which is in no term's name.")
        sets[title] = [position for name in names for position in tested[name]]
    return sets


def wald_test_terms(
    fit: Fit, skip_single: bool, extra: Iterable[tuple[str, Any]], combine_terms: Iterable[str]
) -> WaldTestResults:
    """Test each term, the terms that ``combine_terms`` name, and the ``extra`` constraints."""
    spec, state, sets = fit.spec, fit.state, term_positions(fit.spec, skip_single, combine_terms)
    too_large = [name for name, positions in sets.items() if len(positions) > _MOST_TESTED]
    if too_large:
        warn(
            f"{listing(too_large)} has over {_MOST_TESTED:,} coefficients, too many for a Wald "
            "test, and gets NaN. Use compare_lr_test() against a fit without it.",
            MisfitWarning,
        )

    def of_zeros(name: str) -> tuple[float, int]:
        if name in too_large:
            return np.nan, len(sets[name])
        described = state.details.get("smooths", {})
        return term_test(spec, described, state.params, state.covariance, sets[name])

    results = [(name, of_zeros(name)) for name in sets]
    for name, given in extra:
        hypothesis = constraints(given, spec.names)
        results.append((name, wald_statistic(state.params, state.covariance, *hypothesis)))
    labels, values = [name for name, _ in results], [own for _, own in results]
    table = pd.DataFrame(values, labels, ["statistic", "df_constraint"])
    table.insert(1, "pvalue", special.chdtrc(*table.to_numpy(dtype=float).T[::-1]))
    if table["statistic"].isna().sum() > len(too_large) and not state.covariance.is_at_boundary:
        _warn_untestable(state.covariance)
    if np.isinf(state.t_df):
        return WaldTestResults(None, "chi2", None, table=table)
    table["statistic"] /= table["df_constraint"]
    table["pvalue"] = special.fdtrc(table["df_constraint"], state.t_df, table["statistic"])
    return WaldTestResults(None, "F", None, table=table.assign(df_denom=state.t_df))


def pairwise_contrasts(spec: Specification, term: str) -> tuple[Array, list[Any], Array]:
    """Return each later level of a factor less each earlier one; its levels, and their coding."""
    info, factors = spec.metadata.design_info, {}
    for part, positions in spec.located_parts() if info else ():
        assert info is not None
        coding = info.codings.get(part.design or "")
        for product in coding.products if coding else ():
            name, contrast = product[0] if len(product) == 1 else ("", None)
            if coding and contrast is not None and name in coding.terms:
                levels = info.factors[name].levels or []
                factors[part.prefix + name] = positions[coding.terms[name]], contrast, levels
    if term not in factors:
        raise ValueError(
            f"{term!r} is not a factor of a formula.{suggestion(term, factors)} The model has "
            f"{listing(factors) or 'none'}."
        )
    positions, contrast, levels = factors[term]
    if len(levels) > MANY_LEVELS:
        raise ValueError(f"{term!r} has over {MANY_LEVELS} levels, too many to compare in pairs.")
    (earlier, later), contrast = np.triu_indices(len(levels), 1), dense(contrast)
    contrasts = np.zeros((len(later), len(spec.names)))
    contrasts[:, positions] = contrast[later] - contrast[earlier]
    return contrasts, levels, contrast


def _warn_untestable(covariance: Covariance) -> None:
    cause = "its covariance is singular, as happens with more constraints than clusters"
    if covariance.is_at_boundary:
        cause = "it involves a parameter at a boundary, which has no standard error"
    warn(f"A hypothesis has no Wald test, and gets NaN: {cause}.", MisfitWarning)
