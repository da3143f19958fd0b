"""The object that ``fit`` returns."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from robustmix.exceptions import MisfitWarning
from robustmix.inference.wald import constraints
from robustmix.messages import warn
from robustmix.results import hypotheses, summary
from robustmix.results.fit_state import FitState
from robustmix.results.fitted_values import FittedValues
from robustmix.results.further_inference import FurtherInference
from robustmix.results.pictures import Pictures
from robustmix.storage.files import write_atomically


class Results(FurtherInference, FittedValues, Pictures):
    """A fitted model, with the attributes and methods of a statsmodels result.

    Values carry pandas labels, unless the model was built from plain arrays. Tests and intervals
    use the normal distribution. A parameter at a boundary has an infinite standard error.

    Attributes
    ----------
    model : LikelihoodModel
        The model that was fitted.

    Examples
    --------
    >>> import robustmix.formula.api as rmf
    >>> from robustmix import datasets
    >>> result = rmf.zeroinfl("art ~ ment | ment", datasets.load("bioChemists")).fit()
    >>> result.params.round(2).to_dict()
    {'Intercept': 0.54, 'ment': 0.02, 'inflate_Intercept': -0.63, 'inflate_ment': -0.13}
    """

    use_t = False

    def __init__(self, model: Any, state: FitState) -> None:
        self.model, self._state = model, state

    def __repr__(self) -> str:
        return f"<{self._spec.title}, fitted by {self.method!r}; see .summary()>"

    # The estimates

    @property
    def params(self) -> Any:
        """The estimates, with each dispersion on its own scale."""
        return self._spec.by_parameter(self._state.params.copy())

    @property
    def bse(self) -> Any:
        """Standard errors."""
        return self._spec.by_parameter(self._table().to_numpy(copy=True)[:, 1])

    @property
    def tvalues(self) -> Any:
        """Estimates over their standard errors."""
        return self._spec.by_parameter(self._table().to_numpy(copy=True)[:, 2])

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values of the `tvalues`."""
        return self._spec.by_parameter(self._table().to_numpy(copy=True)[:, 3])

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return the lower and upper Wald limits at the level ``1 - alpha``.

        Those of a dispersion, a variance or degrees of freedom are made on the log scale.

        Examples
        --------
        >>> result.conf_int().loc["ment"].round(3).tolist()
        [0.014, 0.022]
        """
        return self._spec.by_parameter(self._table(alpha).to_numpy(copy=True)[:, 4:])

    def cov_params(self, r_matrix: Any = None) -> Any:
        """Return the covariance of the estimates, or of the combinations in ``r_matrix``.

        Examples
        --------
        >>> result.cov_params().shape
        (4, 4)
        """
        covariance, names = self._state.covariance, self._spec.names
        if r_matrix is not None:
            return covariance.matrix(constraints(r_matrix, names)[0])
        return self._spec.by_parameter(covariance.matrix(np.eye(len(names))), names)

    def _table(self, alpha: float = 0.05) -> pd.DataFrame:
        params = self._state.params
        errors = self._state.covariance.deviations(np.eye(len(params)))
        return summary.estimate_table(self._spec.names, params, errors, alpha, self._spec.positive)

    # The fit

    @property
    def method(self) -> str:
        """The ``method`` that was given to ``fit``."""
        return self._state.method

    @property
    def cov_type(self) -> str:
        """The kind of covariance behind the standard errors."""
        return self._state.cov_type

    @property
    def converged(self) -> bool:
        """Whether the iterations met their tolerance."""
        return self._state.converged

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """How the iterations ended."""
        return {"converged": self.converged, "iterations": len(self._state.history) - 1}

    @property
    def history(self) -> pd.DataFrame:
        """The log-likelihood (or Hellinger criterion) and the parameters at each iteration."""
        columns = [self._spec.methods[self.method].objective, *self._spec.names]
        return pd.DataFrame(self._state.history, columns=columns, copy=True).rename_axis(
            "iteration"
        )

    @property
    def roots(self) -> pd.DataFrame:
        """The leading distinct solutions, this fit's first, with how many starts reached each.

        ``flaw`` says why one is unsound, and the parameter columns serve as ``start_params``.
        """
        found = self._state.roots
        about = pd.DataFrame({key: found[key] for key in ("starts", "loglike", "flaw")})
        params = pd.DataFrame(found["roots"], columns=self._spec.names)
        return pd.concat([about, params], axis=1).rename_axis("root")

    @property
    def llf(self) -> float:
        """The log-likelihood of all rows at the estimates, which a robust fit does not maximise."""
        return self._state.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. NaN, with a warning, unless the fit maximises the likelihood."""
        return self._criteria()[0]

    @property
    def bic(self) -> float:
        """Schwarz's criterion. NaN, with a warning, unless the fit maximises the likelihood."""
        return self._criteria()[1]

    def _criteria(self) -> tuple[float, float]:
        if self._spec.methods[self.method].maximises_likelihood:
            return summary.information_criteria(self._spec, self._state)
        message = f"AIC and BIC belong to maximum likelihood, so a {self.method!r} fit has none."
        advice = "Compare its terms with wald_test_terms()."
        if self.method == "bayes":
            advice = "Compare models with to_arviz() and ArviZ's loo()."
        warn(f"{message} {advice}", MisfitWarning)
        return np.nan, np.nan

    @property
    def nobs(self) -> int:
        """The number of rows in use, whatever their frequency weights."""
        return self._spec.metadata.nobs

    @property
    def df_model(self) -> int:
        """The number of coefficients in all parts, apart from intercepts."""
        return self._spec.df_model

    @property
    def df_resid(self) -> float:
        """The total frequency weight less the parameters, not counting sigma or shape."""
        return self._spec.df_resid

    def summary(self, *, alpha: float = 0.05, title: str | None = None) -> summary.Summary:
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
        return summary.Summary(
            summary.fit_report(self._spec, self._state, self._table(alpha), alpha, title)
        )

    def summary2(self, *, alpha: float = 0.05, title: str | None = None) -> Any:
        """Return the `summary`, with the estimates as a data frame in ``tables[1]``.

        Examples
        --------
        >>> result.summary2().tables[1].shape
        (4, 6)
        """
        return summary.Summary2(self.summary(alpha=alpha, title=title).report, self._table(alpha))

    # Tests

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
        return hypotheses.t_test(
            self._spec.names, self._state.params, self._state.covariance, r_matrix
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
        return hypotheses.wald_test(
            self._spec.names, self._state.params, self._state.covariance, r_matrix
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Iterable[tuple[str, Any]] | None = None,
        combine_terms: Iterable[str] | None = None,
        *,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term in each part, and jointly where it is in several.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one column.
        extra_constraints : list of (str, constraint), optional
            Further named tests, each as in `t_test`.
        combine_terms : list of str, optional
            For each, one test of all terms whose name contains it.
        scalar : bool
            As in `wald_test`.

        Examples
        --------
        >>> result.wald_test_terms().table["df_constraint"].to_dict()
        {'Intercept': 1, 'ment': 1, 'inflate_Intercept': 1, 'inflate_ment': 1, 'ment (jointly)': 2}
        """
        return hypotheses.wald_test_terms(
            self._spec,
            self._state,
            skip_single=skip_single,
            extra_constraints=extra_constraints or (),
            combine_terms=combine_terms or (),
        )

    # Saving

    def remove_data(self) -> None:
        """Forget the rows, keeping all that summaries, tests and new predictions need.

        The model object that was fitted, and its other results, keep their data.

        Examples
        --------
        >>> result.remove_data()
        >>> result.predict({"ment": [20]}).round(2).tolist()
        [2.37]
        """
        self.model, self._state = self.model._without_data(), self._state.without_rows()

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the result to a path or a binary file, for `robustmix.load`.

        Parameters
        ----------
        fname : path or file
            A file at this path is replaced only once the new one is complete.
        remove_data : bool
            Leave the rows out of the file. This result keeps them.

        Examples
        --------
        >>> import io, robustmix
        >>> file = io.BytesIO()
        >>> result.save(file, remove_data=True)
        >>> robustmix.load(io.BytesIO(file.getvalue())).nobs
        915
        """
        saved = type(self)(self.model, self._state)
        if remove_data:
            saved.remove_data()
        write_atomically(saved, fname)

    def __reduce__(self) -> tuple[Any, ...]:
        from robustmix import saving  # the one upward import: a file must name its loader

        return saving.restore, (saving.flatten(self),)
