"""The object that ``fit`` returns."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from robustmix.calculus import Array
from robustmix.estimators.methods import METHODS
from robustmix.exceptions import MisfitWarning
from robustmix.inference import prediction
from robustmix.inference.wald import constraints
from robustmix.messages import number_between, warn, whole_number
from robustmix.results import effects, hypotheses, predictions, summary
from robustmix.results.further_inference import FurtherInference
from robustmix.results.pictures import Pictures
from robustmix.results.record import OUTLIER_WEIGHT, Record
from robustmix.storage.files import write_atomically


class Results(FurtherInference, Pictures):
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

    def __init__(self, model: Any, record: Record) -> None:
        self.model, self._record = model, record

    def __repr__(self) -> str:
        return f"<{self._spec.title}, fitted by {self.method!r}; see .summary()>"

    # The estimates

    @property
    def params(self) -> Any:
        """The estimates, with each dispersion on its own scale."""
        return self._spec.by_parameter(self._record.params.copy())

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
        covariance, names = self._record.covariance, self._spec.names
        if r_matrix is not None:
            return covariance.matrix(constraints(r_matrix, names)[0])
        return self._spec.by_parameter(covariance.matrix(np.eye(len(names))), names)

    def _table(self, alpha: float = 0.05) -> pd.DataFrame:
        params = self._record.params
        errors = self._record.covariance.deviations(np.eye(len(params)))
        return summary.estimate_table(self._spec.names, params, errors, alpha)

    # The fit

    @property
    def method(self) -> str:
        """The ``method`` that was given to ``fit``."""
        return self._record.method

    @property
    def cov_type(self) -> str:
        """The kind of covariance behind the standard errors."""
        return self._record.cov_type

    @property
    def converged(self) -> bool:
        """Whether the iterations met their tolerance."""
        return self._record.converged

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """How the iterations ended."""
        return {"converged": self.converged, "iterations": len(self._record.history) - 1}

    @property
    def history(self) -> pd.DataFrame:
        """The log-likelihood (or Hellinger criterion) and the parameters at each iteration."""
        columns = [METHODS[self.method].objective, *self._spec.names]
        return pd.DataFrame(self._record.history, columns=columns, copy=True).rename_axis(
            "iteration"
        )

    @property
    def llf(self) -> float:
        """The log-likelihood of all rows at the estimates, which a robust fit does not maximise."""
        return self._record.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. NaN, with a warning, unless the fit maximises the likelihood."""
        return self._criteria()[0]

    @property
    def bic(self) -> float:
        """Schwarz's criterion. NaN, with a warning, unless the fit maximises the likelihood."""
        return self._criteria()[1]

    def _criteria(self) -> tuple[float, float]:
        if METHODS[self.method].maximises_likelihood:
            return summary.information_criteria(self._spec, self._record)
        message = f"AIC and BIC belong to maximum likelihood, so a {self.method!r} fit has none."
        warn(f"{message} Compare its terms with wald_test_terms().", MisfitWarning)
        return np.nan, np.nan

    @property
    def nobs(self) -> int:
        """The number of rows in use, whatever their frequency weights."""
        return self._spec.description.nobs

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
            summary.fit_report(self._spec, self._record, self._table(alpha), alpha, title)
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
            self._spec.names, self._record.params, self._record.covariance, r_matrix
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
            self._spec.names, self._record.params, self._record.covariance, r_matrix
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
            self._record,
            skip_single=skip_single,
            extra_constraints=extra_constraints or (),
            combine_terms=combine_terms or (),
        )

    # Predictions

    def predict(self, exog: Any = None, which: str = "mean", **inputs: Any) -> Any:
        """Predict for new rows, or for the rows in use.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New data for a formula model, or else the main design. Incomplete rows get NaN.
        which : str
            ``"mean"``, ``"var"``, ``"mean-main"`` (the family's own mean, before zeros are added
            or removed), ``"mean-nonzero"``, ``"linear"``, ``"prob-inflate"`` (of the point mass),
            ``"prob-main"`` (one minus that), ``"prob-zero"``, or ``"prob"`` (a column per count).
            A binomial's means and variance are those of the proportion.
        **inputs
            ``exog_infl``, the zero part's design in a model from arrays; ``offset``, ``exposure``
            and binomial ``trials``, each a column name, an array or a number; and ``y_values``,
            the counts for ``"prob"``.

        Examples
        --------
        >>> result.predict({"ment": [0, 20]}, which="prob-zero").round(2).tolist()
        [0.46, 0.12]
        """
        return self.model.predict(self._record.params, exog, which=which, **inputs)

    def get_prediction(
        self, exog: Any = None, which: str = "mean", **inputs: Any
    ) -> predictions.Prediction:
        """Predict with standard errors and intervals. The arguments are those of `predict`.

        Returns
        -------
        Prediction
            Has ``predicted``, ``se``, ``conf_int(alpha, obs=False)`` and ``summary_frame(alpha)``.
            The ``obs`` interval is for a new response.

        Examples
        --------
        >>> result.get_prediction({"ment": [20]}).summary_frame().round(1)
           predicted   se  ci_lower  ci_upper  obs_ci_lower  obs_ci_upper
        0        2.4  0.1       2.2       2.5           0.0           6.0
        """
        quantity = predictions.quantity_called(which)
        new = predictions.rows_to_predict(self._spec, exog, quantity, **inputs)
        return predictions.Prediction(
            self._spec, self._record.params, self._record.covariance, new, quantity
        )

    @np.errstate(all="ignore")
    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, dummy: bool = False, which: str = "mean"
    ) -> effects.MarginalEffects:
        """Return each variable's effect on a prediction, through all its terms in every part.

        A robust fit leaves out the rows whose covariates it rejected.

        Parameters
        ----------
        at : {"overall", "mean", "median"}
            Average the rows' effects, or take the effect at the designs' mean or median.
        method : {"dydx", "eyex", "dyex", "eydx"}
            A slope, an elasticity or a semi-elasticity. A factor has no effect per log x.
        dummy : bool
            For factors and 0/1 variables, give the jump from the reference level, not the slope.
        which : str
            What is affected, as in `predict`.

        Examples
        --------
        >>> result.get_margeff().summary_frame()["dy/dx"].round(3).to_dict()
        {'ment': 0.065}
        """
        return effects.marginal_effects(
            self._spec, self._record, at=at, method=method, dummy=dummy, which=which
        )

    @np.errstate(all="ignore")
    def simulate(self, nsim: int = 1, seed: Any = 0) -> Any:
        """Draw new responses for the rows in use, a column for each of ``nsim`` samples.

        A binomial's draws are numbers of successes.

        Examples
        --------
        >>> result.simulate(3, seed=1).shape
        (915, 3)
        """
        rng, spec = np.random.default_rng(seed), self._spec
        draws = [
            prediction.simulate(spec.likelihood, self._record.params, spec.data.rows, rng)
            for _ in range(whole_number("nsim", nsim, 1))
        ]
        return spec.by_row(np.column_stack(draws))

    # The rows

    @property
    def fittedvalues(self) -> Any:
        """The mean of each row in use."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """Responses less their means; for a binomial, as proportions."""
        return self._observed() - self.fittedvalues

    @property
    def resid_pearson(self) -> Any:
        """`resid` over its standard deviation under the model."""
        return self.resid / np.sqrt(np.maximum(self.predict(which="var"), 1e-300))

    def _observed(self) -> Array:
        rows = self._spec.data.rows
        return rows.y if rows.trials is None else rows.y / rows.trials

    @property
    def weights(self) -> Any:
        """How far the fit believed each row, from 0 to 1. Maximum likelihood believes them all."""
        weights = self._record.weights
        return self._spec.by_row(np.ones(self.nobs) if weights is None else weights.copy())

    def outliers(self, threshold: float = OUTLIER_WEIGHT) -> pd.DataFrame:
        """List the rows whose weight is below ``threshold``, worst first.

        A maximum-likelihood fit distrusts no row, and so lists none.

        Returns
        -------
        DataFrame
            With the data's index: ``weight``, ``observed``, ``fitted`` and ``cause``, which is
            ``"response"``, or ``"covariates"`` where leverage takes most of the weight.

        Examples
        --------
        >>> spoiled = datasets.load("bioChemists")
        >>> spoiled.loc[7, "art"] = 99
        >>> robust = rmf.glm("art ~ kid5", spoiled, family="negbin").fit(method="robust")
        >>> robust.outliers().head(1).round(1)
           weight  observed  fitted     cause
        7     0.0      99.0     1.5  response
        """
        threshold = number_between("threshold", threshold, -np.inf, np.inf)
        weights, trust = np.asarray(self.weights), self._record.trust
        leverage = np.zeros(self.nobs, dtype=bool) if trust is None else trust**2 <= weights
        table = pd.DataFrame(
            {
                "weight": weights,
                "observed": self._observed(),
                "fitted": np.asarray(self.fittedvalues),
                "cause": np.where(leverage, "covariates", "response"),
            },
            index=self._spec.data.selection.index,
        )
        order = np.lexsort((-np.abs(np.asarray(self.resid_pearson)), weights))
        return table.iloc[order[weights[order] < threshold]]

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
        self.model, self._record = self.model._without_data(), self._record.without_rows()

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
        saved = type(self)(self.model, self._record)
        if remove_data:
            saved.remove_data()
        write_atomically(saved, fname)

    def __reduce__(self) -> tuple[Any, ...]:
        from robustmix import saving  # the one upward import: a file must name its loader

        return saving.restore, (saving.flatten(self),)
