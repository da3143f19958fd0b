"""Estimates with a covariance: their table, intervals and Wald tests, in statsmodels' forms."""

from collections import defaultdict
from collections.abc import Iterable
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
from robustmix.messages import warn
from robustmix.results.fit import Fit
from robustmix.results.summary import Report, Summary, Summary2, estimate_table
from robustmix.saving import Saveable


class Estimates(Saveable):
    """What `Results` and `RobustifiedResults` share. They set the attributes and fill the hooks."""

    _is_result = True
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

    def _table(self, alpha: float = 0.05) -> pd.DataFrame:
        errors = self._covariance.deviations(np.eye(len(self._params)))
        return estimate_table(self._names, self._params, errors, alpha, self._positive)

    @property
    def params(self) -> Any:
        """The estimates, with each dispersion on its own scale."""
        return self._by_parameter(self._params.copy())

    @property
    def bse(self) -> Any:
        """Standard errors."""
        return self._by_parameter(self._table().to_numpy(copy=True)[:, 1])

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
        return self._by_parameter(covariance.matrix(np.eye(len(names))), names)

    def summary(self, *, alpha: float = 0.05, title: str | None = None) -> Summary:
        """Summarise the fit, with a titled block for each part.

        Parameters
        ----------
        alpha : float
            The intervals have the level ``1 - alpha``.
        title : str, optional
            Replaces the model's name.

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
        return ContrastResults(
            effect=effect, statistic=z, sd=error, df_denom=np.inf, distribution="norm"
        )

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> ContrastResults:
        """Test linear constraints jointly, against a chi-square distribution.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in `t_test`.
        scalar : bool
            Accepted for statsmodels' sake: the statistic is always a number.

        Examples
        --------
        >>> round(result.wald_test("ment = 0, inflate_ment = 0").statistic)
        94
        """
        hypothesis = constraints(r_matrix, self._names)
        statistic, df = wald_statistic(self._params, self._covariance, *hypothesis)
        if np.isnan(statistic):
            _warn_untestable(self._covariance)
        return ContrastResults(
            chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
        )


def wald_test_terms(
    fit: Fit, skip_single: bool, extra: Iterable[tuple[str, Any]], combine_terms: Iterable[str]
) -> WaldTestResults:
    """Test each term, the terms that ``combine_terms`` name, and the ``extra`` constraints."""
    spec, state = fit.spec, fit.state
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

    identity = np.eye(len(state.params))
    hypotheses: list[tuple[str, Array, Array | float]] = [
        (name, identity[positions], 0.0)
        for name, positions in tested.items()
        if len(positions) > skip_single
    ]
    for title, names in combined.items():
        if not names:
            raise ValueError(f"combine_terms has {title!r}, which is in no term's name.")
        hypotheses.append((title, identity[[p for name in names for p in tested[name]]], 0.0))
    hypotheses += [(name, *constraints(given, spec.names)) for name, given in extra]

    results = [wald_statistic(state.params, state.covariance, r, q) for _, r, q in hypotheses]
    table = pd.DataFrame(
        results, [name for name, _, _ in hypotheses], ["statistic", "df_constraint"]
    )
    table.insert(1, "pvalue", special.chdtrc(*table.to_numpy(dtype=float).T[::-1]))
    if table["statistic"].isna().any() and not state.covariance.flat.size:
        _warn_untestable(state.covariance)
    return WaldTestResults(None, "chi2", None, table=table)


def _warn_untestable(covariance: Covariance) -> None:
    cause = "its covariance is singular, as happens with more constraints than clusters"
    if covariance.flat.size:
        cause = "it involves a parameter at a boundary, which has no standard error"
    warn(f"A hypothesis has no Wald test, and gets NaN: {cause}.", MisfitWarning)
