"""The object that ``fit`` returns. Its methods document, and plain functions compute."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults

from robustmix import saving
from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.diagnostics import figures, influence, plots, residuals
from robustmix.estimators.contamination.share import OutlierShare
from robustmix.estimators.robust_function import OUTLIER_WEIGHT
from robustmix.exceptions import FitWarning, MisfitWarning
from robustmix.formula.new_data import NewRows
from robustmix.inference import prediction
from robustmix.inference.multiplicity import adjusted_pvalues
from robustmix.inference.prediction import Target
from robustmix.inference.wald import wald_statistic
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.var_weights import divisor
from robustmix.messages import listing, number_between, switch, warn, whole_number
from robustmix.results import (
    comparison,
    goodness_of_fit,
    influence_curves,
    outlier_test,
    predictions,
    summary,
)
from robustmix.results.bootstrap import Bootstrap, BootstrapOptions, generator, run_bootstrap
from robustmix.results.comparison import HypothesisTest
from robustmix.results.dask import by_partition, lazy_on_dask
from robustmix.results.deletion import Influence, deletion_diagnostics
from robustmix.results.distribution import FittedDistribution
from robustmix.results.effect_plot import plot_effect
from robustmix.results.estimates import Estimates, pairwise_contrasts, wald_test_terms
from robustmix.results.fit import Fit, FitState, thinned
from robustmix.results.marginal_effects import MarginalEffects, marginal_effects
from robustmix.results.marginal_means import MarginalMeans, marginal_means
from robustmix.results.marginaleffects_adapter import adapter
from robustmix.results.outliers import outlier_causes
from robustmix.results.prediction_intervals import with_intervals
from robustmix.results.predictions import Predictive
from robustmix.results.report import Report
from robustmix.results.specification import Model, Specification
from robustmix.results.variables import Variables
from robustmix.storage.files import write_atomically

_DRAWS = 1000  # of a posterior: the Monte Carlo error is then 3% of a standard deviation
_FEW_DRAWS = 200  # where each is costly


class Results(Estimates):
    """A fitted model, with the attributes and methods of a statsmodels result.

    Values carry pandas labels, unless the model was built from plain arrays. Tests and intervals
    use the normal distribution, unless `use_t` is set. A parameter at a boundary has an infinite
    standard error.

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

    _comparison_advice = "Compare its terms with wald_test_terms()."

    def __init__(self, model: Model, state: FitState) -> None:
        self.model: Any = model  # users reach all of its members, and this package only `_model`
        self._state = state
        self._names, self._positive = self._spec.names, self._spec.positive
        self._params, self._covariance = state.params, state.covariance

    @property
    def _model(self) -> Model:
        return self.model

    @property
    def _spec(self) -> Specification:
        return self._model._spec

    @property
    def _fit(self) -> Fit:
        return Fit(self._spec, self._state)

    def __repr__(self) -> str:
        return f"<{self._spec.title}, fitted by {self.method!r}; see .summary()>"

    def _by_parameter(self, values: Array, columns: Any = None) -> Any:
        return self._spec.by_parameter(values, columns)

    def _large_terms(self, most: int) -> dict[str, Array]:
        return self._spec.large_terms(most)

    def _table(self, alpha: float = 0.05) -> pd.DataFrame:
        return summary.within_bounds(super()._table(alpha), self._spec, alpha, self._state.t_df)

    def _degrees(self, contrasts: Array | None = None) -> float:
        return self._state.t_df

    def _f_statistic(self, contrasts: Array, constants: Array) -> tuple[float, int, float]:
        state = goodness_of_fit.with_t(self._fit, True)
        statistic, df = wald_statistic(state.params, state.covariance, contrasts, constants)
        return statistic / df, df, state.t_df

    def _described(self) -> Iterator[tuple[str, str, str | None, bool]]:
        return self._spec.described()

    @property
    def _results(self) -> Results:
        """What statsmodels' tools unwrap a result to."""
        return self

    def _report(self, alpha: float) -> Report:
        return summary.fit_report(self._fit, self._table(alpha), alpha)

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
    def warnings(self) -> list[FitWarning]:
        """What the fit warned of: each finding's ``kind``, ``parameters`` and ``message``."""
        return list(self._state.warnings)

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use Student's t. Set it here, or with ``fit(use_t=True)``.

        Its degrees of freedom are `df_resid`, or the clusters less their strata. The errors of
        least squares then divide by `df_resid` too, and are those of OLS.
        """
        return bool(np.isfinite(self._state.t_df))

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._state = goodness_of_fit.with_t(self._fit, switch("use_t", value))
        self._covariance = self._state.covariance

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """How the iterations ended."""
        return {"converged": self.converged, "iterations": len(self._state.history) - 1}

    @property
    def history(self) -> pd.DataFrame:
        """The log-likelihood (or Hellinger criterion) and the parameters at each iteration."""
        columns = [self._fit.method.objective, *self._spec.names]
        history = pd.DataFrame(self._state.history, columns=columns, copy=True)
        return history.rename_axis("iteration")

    @property
    def roots(self) -> pd.DataFrame:
        """The leading distinct solutions, this fit's first, with how many starts reached each.

        ``flaw`` says why one is degenerate, and the parameter columns serve as ``start_params``.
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
        if self._spec.metadata.is_survey:
            message = "AIC and BIC cannot allow for sample_weights, so this fit has none."
        elif not self._spec.likelihood.family.has_likelihood:
            message = f"A {self._spec.likelihood.family.name} fit has no likelihood, AIC or BIC."
        elif self._fit.method.maximises_likelihood:
            return self._fit.information_criteria()
        else:
            message = (
                f"AIC and BIC belong to maximum likelihood, so a {self.method!r} fit has none."
            )
        warn(f"{message} {self._comparison_advice}", MisfitWarning)
        return np.nan, np.nan

    @property
    def nobs(self) -> int:
        """The number of rows in use, whatever their frequency weights."""
        return self._spec.metadata.nobs

    @property
    def df_model(self) -> float:
        """The number of coefficients in all parts, apart from intercepts; for a smooth, its edf."""
        return self._fit.df_model

    @property
    def df_resid(self) -> float:
        """The total frequency weight less the parameters, not counting sigma or shape."""
        return self._fit.df_resid

    @property
    def smooths(self) -> pd.DataFrame:
        """A row for each curve of the formula's terms s(), as the summary shows them.

        ``k`` is its number of knots and ``edf`` its effective degrees of freedom, which are 1 for a
        line. The Wald ``statistic`` on ``df`` degrees of freedom tests whether it is flat (Wood
        2013). Its ``p_value`` takes the smoothness as known, and so is approximate.

        Examples
        --------
        >>> fit = rmf.glm("visits ~ s(age)", datasets.load("nmes"), family="negbin").fit()
        >>> list(fit.smooths)
        ['part', 'k', 'edf', 'statistic', 'df', 'p_value']
        """
        return self._fit.smooths()

    # Goodness of fit

    @property
    def scale(self) -> float:
        """The dispersion phi of a Gaussian, gamma, Tweedie or quasi GLM, and otherwise 1.

        That of least squares divides by `df_resid`, and a quasi family's is Pearson's.
        """
        return goodness_of_fit.dispersion(self._fit) * goodness_of_fit.least_squares_factor(
            self._fit
        )

    @property
    def deviance(self) -> float:
        """The weighted sum of the squared `resid_deviance`."""
        return float(self._spec.data.rows.weights @ np.asarray(self.resid_deviance) ** 2)

    @property
    def pearson_chi2(self) -> float:
        """The weighted sum of (y - mu)^2 / V(mu), where the variance is `scale` times V."""
        squares = self._spec.data.rows.weights @ np.asarray(self.resid_pearson) ** 2
        return float(squares * goodness_of_fit.dispersion(self._fit))

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood with a constant in each part. Offsets and random terms stay."""
        return goodness_of_fit.null_loglike(self._fit, self._model)

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against the model of `llnull`."""
        goodness_of_fit.restrictions(self._fit, "The likelihood ratio")
        return max(2 * (self.llf - self.llnull), 0.0)

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr`, which takes the rows as independent."""
        df = goodness_of_fit.restrictions(self._fit, "The likelihood ratio")
        return float(special.chdtrc(df, self.llr)) if df else np.nan

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared, 1 - `llf` / `llnull`."""
        goodness_of_fit.restrictions(self._fit, "McFadden's R-squared")
        if (
            self._spec.likelihood.family.scale != "logit"
            and not self._spec.likelihood.family.discrete
        ):
            warn(
                "McFadden's R-squared of a continuous response changes with its units. Use llr, or "
                "compare the deviance with that of a model with no covariates.",
                MisfitWarning,
            )
        return 1 - self.llf / self.llnull

    # Tests

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare the coefficients of a factor's levels in pairs, as statsmodels does.

        Least squares gets statsmodels' errors too, which divide by `df_resid`. For comparisons on
        the response's scale, through every part and interaction, use `marginal_means`.

        Parameters
        ----------
        term_name : str
            With its part's prefix, as in `wald_test_terms`.
        method : str or list of str
            The adjustments, as in statsmodels' ``multipletests``.
        alpha : float
        factor_labels : list of str, optional
            Replace the levels' names.

        Examples
        --------
        >>> fit = rmf.glm("visits ~ health", datasets.load("nmes"), family="negbin").fit()
        >>> fit.t_test_pairwise("health").result_frame["coef"].round(2).to_dict()
        {'excellent-average': -0.47, 'poor-average': 0.48, 'poor-excellent': 0.95}
        """
        contrasts, levels, coding = pairwise_contrasts(self._spec, term_name)
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise ValueError(f"factor_labels must name each of the levels {listing(levels)}.")
        pairs = combinations(levels if factor_labels is None else factor_labels, 2)
        labels, state = [f"{later}-{earlier}" for earlier, later in pairs], self._state
        if goodness_of_fit.least_squares_factor(self._fit) > 1:
            state = replace(goodness_of_fit.with_t(self._fit, True), t_df=state.t_df)
        table = Results(self.model, state).t_test(contrasts).summary_frame(xname=labels)
        for name in [method] if isinstance(method, str) else method:
            pvalues = adjusted_pvalues(table.iloc[:, 3].to_numpy(), name, alpha)
            table[f"pvalue-{name}"], table[f"reject-{name}"] = pvalues, pvalues <= alpha
        return MultiCompResult(
            result_frame=table,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=coding,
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
        return wald_test_terms(self._fit, skip_single, extra_constraints or (), combine_terms or ())

    # Comparisons with other models, which return (statistic, pvalue, df), and print as a sentence.

    @np.errstate(all="ignore")
    def compare_lr_test(
        self,
        restricted: Any,
        reps: int | None = None,
        *,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test a nested maximum-likelihood fit against this one.

        One parameter on its boundary, such as alpha or a constant inflation, gives an equal mixture
        of two chi-squares. A component, or a zero part with covariates, needs the bootstrap.

        Parameters
        ----------
        restricted : Results
        reps : int, optional
            Bootstrap samples. By default none where a formula holds, and else 199.
        seed, n_jobs, progress
            As in `bootstrap`.

        Examples
        --------
        >>> smaller = rmf.zeroinfl("art ~ ment | 1", datasets.load("bioChemists")).fit()
        >>> result.compare_lr_test(smaller).df
        1
        """
        null, options = fit_of(restricted), BootstrapOptions(reps, seed, n_jobs, progress)
        return comparison.likelihood_ratio_test(self._fit, null, options)

    @np.errstate(all="ignore")
    def hellinger_deviance_test(
        self,
        restricted: Any,
        reps: int | None = None,
        *,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test a restriction of a "mchd" or "mhd" fit, in a way that outliers hardly affect.

        The statistic is 4 n times the gain in squared Hellinger distance, with the restricted model
        refitted on this fit's smoother. Fewer components, or any boundary, needs the bootstrap.

        Parameters
        ----------
        restricted : Results or str
            A nested fit, or constraints as in `t_test`.
        reps, seed, n_jobs, progress
            As in `compare_lr_test`.

        Examples
        --------
        >>> model = rmf.zeroinfl("insults ~ C(treatment) | 1", datasets.load("teachers"))
        >>> model.fit(method="mchd").hellinger_deviance_test("C(treatment)[T.2] = 0").pvalue > 0.05
        True
        """
        null = restricted._fit if isinstance(restricted, Results) else restricted
        options = BootstrapOptions(reps, seed, n_jobs, progress)
        return comparison.hellinger_test(self._fit, null, options)

    @np.errstate(all="ignore")
    def robust_deviance_test(self, restricted: Any) -> HypothesisTest:
        """Test a restriction of a "robust" or "res" fit (Cantoni & Ronchetti 2001).

        The statistic is twice the integral of this fit's estimating equations, from their
        restricted root to the estimates. It is divided by the mean weight of the chi-squares whose
        sum it is under the null, so that it reads like a likelihood ratio.

        Parameters
        ----------
        restricted : Results or str
            A nested fit, or constraints as in `t_test`. It is solved again with this fit's tuning
            constant, leverage weights and dispersion.

        Examples
        --------
        >>> data = datasets.load("bioChemists")
        >>> full = rmf.glm("art ~ ment + phd", data, family="negbin").fit("robust")
        >>> small = rmf.glm("art ~ ment", data, family="negbin").fit("robust")
        >>> full.robust_deviance_test(small).pvalue > 0.05
        True
        """
        null = restricted._fit if isinstance(restricted, Results) else restricted
        return comparison.robust_deviance_test(self._fit, null)

    @np.errstate(all="ignore")
    def test_zero_inflation(self) -> HypothesisTest:
        """Test whether the count part alone, as a GLM, gives the right number of zeros.

        This is van den Broek's score test. It detects too few zeros too, and says which it found.

        Examples
        --------
        >>> result.test_zero_inflation()
        Score test: ... evidence of more zeros than a plain poisson gives.
        """
        return comparison.zero_inflation_test(self._fit)

    @np.errstate(all="ignore")
    def test_overdispersion(self) -> HypothesisTest:
        """Test this model's Poisson form against the negative binomial, by a one-sided score z.

        Examples
        --------
        >>> result.test_overdispersion().pvalue < 0.001
        True
        """
        return comparison.overdispersion_test(self._fit)

    @np.errstate(all="ignore")
    def vuong_test(self, other: Any, correction: str | None = None) -> HypothesisTest:
        """Test which of two models that are not nested is closer to the truth.

        A positive statistic favours this one. The p-value is two-sided, so twice pscl's.

        Parameters
        ----------
        other : Results
        correction : {"aic", "bic"}, optional
            Charge for the difference in the number of parameters.

        Examples
        --------
        >>> other = rmf.glm("art ~ ment", datasets.load("bioChemists"), family="negbin").fit()
        >>> result.vuong_test(other).statistic < 0
        True
        """
        return comparison.vuong_test(self._fit, fit_of(other), correction)

    @np.errstate(all="ignore")
    def pseudo_rsquared(self, adjusted: bool = True) -> float:
        """Return the share of deviance that a zero-inflated Poisson or negbin model explains.

        The null model has one rate and no inflation. ``adjusted`` charges for each covariate.

        Examples
        --------
        >>> round(result.pseudo_rsquared(), 2)
        0.13
        """
        return comparison.pseudo_rsquared(self._fit, adjusted)

    @np.errstate(all="ignore")
    def bootstrap(
        self,
        reps: int = 999,
        kind: str | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Fit new samples by the same method, starting from these estimates.

        Parameters
        ----------
        reps : int
        kind : {"parametric", "cases"}
            Draw new responses from the fitted model; or resample the rows, which for a fit with
            groups or cluster errors means whole groups or clusters, within any strata. By default
            "parametric", except with cluster errors, ``sample_weights`` or a quasi family.
        seed : int
            The numbers depend on this, and not on ``n_jobs``.
        n_jobs : int, optional
            Processes, as in joblib: -1 means one for each core.
        progress : bool, optional
            Show a progress bar. By default only on a terminal.

        Returns
        -------
        Bootstrap
            Has ``params`` (a row for each refit), ``bse``, ``n_failed`` and
            ``conf_int(alpha, kind="percentile" | "bc" | "normal")``.

        Examples
        --------
        >>> result.bootstrap(20).params.shape
        (20, 4)
        """
        return run_bootstrap(self._fit, kind, BootstrapOptions(reps, seed, n_jobs, progress))

    # Predictions

    @lazy_on_dask
    def predict(self, exog: Any = None, which: str = "mean", **inputs: Any) -> Any:
        """Predict for new rows, or for the rows in use.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New data for a formula model, or else the main design. Incomplete rows get NaN.
        which : str
            ``"mean"``, ``"var"``, ``"mean-main"`` (the family's own mean, before zeros are added
            or removed), ``"mean-nonzero"``, ``"linear"``, ``"prob-inflate"`` (of the point mass),
            ``"prob-main"`` (of the family), ``"prob-zero"``, ``"prob"`` (a column per count),
            ``"dispersion"`` (the family's parameter, such as alpha), or ``"posterior-inflate"``
            (that an observed zero is structural; it needs the response, and is 0 where that is
            not zero). A binomial's means and variance are those of the proportion.
        **inputs
            ``exog_infl`` and ``dispersion``, further designs of a model from arrays; ``offset``,
            ``exposure``, ``var_weights`` and binomial ``trials``, each a column name, an array or
            a number; and ``y_values``, the counts for ``"prob"``.

        Examples
        --------
        >>> result.predict({"ment": [0, 20]}, which="prob-zero").round(2).tolist()
        [0.46, 0.12]
        """
        with np.errstate(all="ignore"):
            return predictions.predict(self._spec, self._state.all_params, exog, which, **inputs)

    def get_prediction(self, exog: Any = None, which: str = "mean", **inputs: Any) -> Any:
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
        quantities = predictions.quantities_called(self._spec, which)
        model = self._predictive(exog, predictions.reading_for(which), **inputs)
        return with_intervals(model, quantities)

    def _predictive(self, exog: Any, quantity: Target | None, **inputs: Any) -> Predictive:
        """Return what predicts this quantity for new rows, or for the rows in use."""
        spec, state = self._spec, self._state
        new = predictions.rows_to_predict(spec, exog, quantity, **inputs)
        draws, factor = self._fit.draws(_DRAWS), goodness_of_fit.least_squares_factor(self._fit)
        return Predictive(spec, draws, lambda: state.joint, new, state.t_df, factor)

    def _to_average(self, level: str | None) -> tuple[Predictive, Variables]:
        if level is None:
            return self._predictive(None, None), Variables.of(self._fit)
        if not self._spec.effects:
            raise ValueError("level= is for a model with random effects, such as (1 | g).")
        if str(level).lower() == "group":
            raise ValueError(
                "An average is for level='population' or 'typical'. For particular groups, use "
                "get_prediction(level='group')."
            )
        return self._predictive(None, None, level=level), Variables.of(self._fit)

    @np.errstate(all="ignore")
    def log_score(self, new: Any = None, **inputs: Any) -> Any:
        """Return the log probability, or log density, that the fit gives each row's response.

        On held-out rows, a higher mean is a better model; but a continuous family's density cannot
        be set against a count's probability. Each row is scored on its own, without the rest of its
        group. A posterior averages the density.

        Parameters
        ----------
        new : DataFrame, optional
            Rows with their responses. By default the rows in use.
        **inputs
            As in `predict`. A model from arrays takes the responses as ``endog=``.

        Examples
        --------
        >>> result.log_score({"ment": 5, "art": [0, 6]}).round(2).tolist()
        [-1.08, -4.91]
        """
        model = self._predictive(new, None, needs_response=True, **inputs)
        scores = prediction.log_densities(model.spec.likelihood, model.draws, model.new.rows)
        return predictions.present(model.new, scores)

    def marginal_means(
        self,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        which: str = "mean",
        weights: str = "observed",
        *,
        level: str | None = None,
    ) -> MarginalMeans:
        """Return predictions at each value of some variables, averaged over the others.

        With m the prediction and z the other variables, the mean at v is sum_i w_i m(v, z_i) /
        sum_i w_i (Lane & Nelder 1982). Its error is by the delta method, with the z held fixed.

        Parameters
        ----------
        by : str or list of str, optional
            Columns of the data. A number with over 12 values is taken at its quartiles.
        at : dict, optional
            A value, or a list of them, for any variables; and for the exposure or offset.
        which : str
            What is averaged, as in `predict`.
        weights : {"observed", "equal"}
            Average over the rows; or, as emmeans does, over all combinations of the other factors'
            levels, with numbers at their means.
        level : {"population", "typical"}, optional
            With random effects, as in `MixedResults.predict`.

        Returns
        -------
        MarginalMeans

        Examples
        --------
        >>> means = result.marginal_means("ment", at={"ment": [0, 20]})
        >>> means.contrasts("reference", scale="ratio").estimate.round(2).to_dict()
        {'20 / 0': 2.11}
        """
        return marginal_means(*self._to_average(level), by, at, which, weights)

    def plot_effect(
        self,
        x: str,
        by: str | Sequence[str] | None = None,
        which: str = "mean",
        *,
        at: Mapping[str, Any] | None = None,
        weights: str = "observed",
        level: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Plot `marginal_means` against ``x``, with a line for each value of ``by``.

        A number gets a curve with a pointwise band over its range, or over the values in ``at``.
        A factor gets points with intervals.

        Examples
        --------
        >>> result.plot_effect("ment", which="prob-zero").axes[0].get_ylabel()
        'probability that art is zero'
        """
        model, variables = self._to_average(level)
        model = replace(model, draws=thinned(model.draws, _FEW_DRAWS))
        means_of = partial(marginal_means, model, variables, which=which, weights=weights)
        return plot_effect(means_of, variables, x, by, at, alpha, ax)

    @np.errstate(all="ignore")
    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[Any, Any] | None = None,
        *,
        dummy: bool = False,
        which: str = "mean",
        level: str | None = None,
    ) -> MarginalEffects:
        """Return each variable's effect on a prediction, through all its terms in every part.

        A robust fit leaves out the rows whose covariates it rejected.

        Parameters
        ----------
        at : {"overall", "mean", "median"}
            Average the rows' effects, or set each numeric column of the data, and each factor's
            dummies, to their mean or median.
        method : {"dydx", "eyex", "dyex", "eydx"}
            A slope, an elasticity or a semi-elasticity. A factor has no effect per log x.
        atexog : dict, optional
            A value at which to hold each of some variables, by name or by position in the design.
        dummy : bool
            For factors and 0/1 variables, give the jump from the reference level, not the slope.
        which : str
            What is affected, as in `predict`.
        level : {"population", "typical"}, optional
            With random effects, as in `MixedResults.predict`.

        Examples
        --------
        >>> result.get_margeff().summary_frame()["dy/dx"].round(3).to_dict()
        {'ment': 0.065}
        """
        return marginal_effects(
            *self._to_average(level), at=at, method=method, atexog=atexog, dummy=dummy, which=which
        )

    def get_distribution(self, exog: Any = None, **inputs: Any) -> FittedDistribution:
        """Return each row's fitted distribution. The arguments are those of `predict`.

        A binomial's is that of its successes, and with ``var_weights`` a count's is of its total.

        Returns
        -------
        FittedDistribution
            Has SciPy's ``pmf`` or ``pdf``, their logs, ``cdf``, ``sf``, ``ppf``, ``interval``,
            ``rvs``, ``mean``, ``median``, ``var`` and ``std``.

        Examples
        --------
        >>> result.get_distribution({"ment": [0, 20]}).sf(4).round(3).tolist()
        [0.02, 0.101]
        """
        model = self._predictive(exog, predictions.reading_for("prob"), **inputs)
        draws = thinned(model.draws, _FEW_DRAWS)
        draws[:, -1] *= np.sqrt(model.least_squares_factor)
        return FittedDistribution(model.spec.likelihood, draws, model.new)

    def to_marginaleffects(self, which: str = "mean", *, level: str | None = None) -> Any:
        """Return the fit in the form that the marginaleffects package takes, if it is installed.

        ``which`` and ``level`` are as in `marginal_means`, and so are the rows that it averages.
        """
        return adapter(self._fit, *self._to_average(level), which)

    @np.errstate(all="ignore")
    def simulate(self, nsim: int = 1, seed: Any = 0) -> Any:
        """Draw new responses for the rows in use, a column for each of ``nsim`` samples.

        A binomial's draws are numbers of successes. With ``var_weights``, all draws are means.

        Examples
        --------
        >>> result.simulate(3, seed=1).shape
        (915, 3)
        """
        rng = generator(seed)
        chosen = self._params_to_simulate(whole_number("nsim", nsim, 1), rng)
        draws, spec = np.column_stack([self._draw(params, rng) for params in chosen]), self._spec
        size = divisor(spec.likelihood.family, spec.data.rows)
        are_totals = "var_weights" in spec.metadata.options and size is not None
        return spec.by_row((draws.T / size).T if are_totals else draws)

    def _params_to_simulate(self, nsim: int, rng: np.random.Generator) -> Array:
        return np.tile(self._state.all_params, (nsim, 1))

    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        return prediction.simulate(self._spec.likelihood, params, self._spec.data.rows, rng)

    # Residuals and outliers

    @property
    def fittedvalues(self) -> Any:
        """The mean of each row in use."""
        return self._fitted("mean")

    def _fitted(self, which: str) -> Any:
        return self.predict(which=which)

    def _own_rows(self) -> Predictive:
        """Return what predicts the rows in use, as `fittedvalues` does."""
        return self._predictive(None, None)

    @property
    def _for_residuals(self) -> tuple[Likelihood, Array, ModelData]:
        return self._fit.at_estimates

    @property
    @lazy_on_dask
    def resid(self) -> Any:
        """Responses less their means; for a binomial, as proportions."""
        return self._spec.observed - self.fittedvalues

    @property
    @lazy_on_dask
    def resid_pearson(self) -> Any:
        """`resid` over its standard deviation under the model."""
        return self.resid / np.sqrt(np.maximum(self._fitted("var"), 1e-300))

    @property
    @lazy_on_dask
    def resid_deviance(self) -> Any:
        """The signed roots of 2 phi (l_s - l), with l_s a row's log density at its best mean.

        In a model with a zero part, that best also makes a zero certain, or else impossible.
        """
        deviances = goodness_of_fit.unit_deviances(self._fit, *self._for_residuals)
        return np.copysign(np.sqrt(deviances), self.resid)

    @np.errstate(all="ignore")
    def resid_quantile(self, seed: Any = 0) -> Any:
        """Return randomized quantile residuals, which are standard normal if the model is right.

        Examples
        --------
        >>> round(float(result.resid_quantile().std()), 1)
        1.1
        """
        # A stream of its own: data simulated from the same seed must not share these numbers.
        rng = generator(seed).spawn(1)[0]
        return self._spec.by_row(residuals.quantile_residuals(*self._for_residuals, rng))

    @property
    @np.errstate(all="ignore")
    def resid_lindsay(self) -> pd.Series:
        """Observed over fitted frequency, less one: by count, or else by interval."""
        values = residuals.lindsay_residuals(*self._for_residuals)
        return values.rename_axis(self._spec.metadata.response)

    @np.errstate(all="ignore")
    def resid_chisquare(self, bins: Any = None) -> pd.Series:
        """Return (observed - fitted)^2 / fitted for the frequencies in bins of the response.

        Parameters
        ----------
        bins : int or sequence, optional
            A number of bins, or the values that end each bin but the last. By default the finest
            bins that each expect five rows.

        Examples
        --------
        >>> result.resid_chisquare([0, 1, 2, 5]).index[1]
        Interval(0.0, 1.0, closed='right')
        """
        table = residuals.binned(*self._for_residuals, bins)
        index = pd.IntervalIndex.from_breaks(table.edges, name=self._spec.metadata.response)
        return pd.Series(table.chi_square, index, name="chisquare")

    @property
    @lazy_on_dask
    def weights(self) -> Any:
        """Each row's robustness weight, from 0 to 1. Under maximum likelihood all are 1."""
        return self._spec.by_row(self._fit.weights.copy())

    def outliers(self, threshold: float = OUTLIER_WEIGHT) -> pd.DataFrame:
        """List the rows whose weight is below ``threshold``, worst first.

        A maximum-likelihood fit downweights no row, and so lists none.

        Returns
        -------
        DataFrame
            With the data's index: ``weight``, ``observed``, ``fitted`` and ``cause``, which is
            ``"covariates"`` for a bad leverage point and otherwise ``"response"``.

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
        if self._spec.dask_data is None:
            table = self._outliers(threshold)
        else:
            table = by_partition(self, lambda local: local._outliers(threshold)).compute()
        order = np.lexsort((-table["distance"], table["weight"]))
        return table.drop(columns="distance").iloc[order]

    def _outliers(self, threshold: float) -> pd.DataFrame:
        weights = self._fit.weights
        columns = {
            "weight": weights,
            "observed": self._spec.observed,
            "fitted": np.asarray(self.fittedvalues),
            "cause": outlier_causes(weights, self._state.leverage_weights),
            "distance": np.abs(np.asarray(self.resid_pearson)),
        }
        return pd.DataFrame(columns, self._spec.data.selection.index)[weights < threshold]

    @np.errstate(all="ignore")
    def outlier_test(self, alpha: float = 0.05) -> pd.DataFrame:
        """Test whether each response could come from the fitted model (Shen 2006, section 5.2).

        The p-value is 2 min(P(Y <= y), P(Y >= y)), with the error in the estimates allowed for as
        in a prediction interval. Test a robust fit: under maximum likelihood, outliers hide.

        Parameters
        ----------
        alpha : float
            The chance of flagging any row if the model holds for all.

        Returns
        -------
        DataFrame
            With the data's index: the ``p_value``, Bonferroni's ``adjusted`` one, and ``outlier``.

        Examples
        --------
        >>> line = rmf.glm("calls ~ year", datasets.load("phones")).fit("robust")
        >>> line.outlier_test().query("outlier").index.tolist()
        [13, 14, 15, 16, 17, 18, 19, 20]
        """
        index = self._spec.data.selection.index
        return outlier_test.row_tests(self._fit, self._own_rows(), alpha).frame(index)

    def outlier_share(self, alpha: float = 0.05) -> pd.Series:
        """Return the share of bad rows that a fit with ``inlier_prob="estimate"`` finds.

        Returns
        -------
        Series
            The ``estimate``, which is one less the mean weight, ``conf_low`` and ``conf_high``.

        Examples
        --------
        >>> model = rmf.glm("calls ~ year", datasets.load("phones"))
        >>> model.fit("contamination", inlier_prob="estimate").outlier_share().round(1).tolist()
        [0.4, 0.2, 0.6]
        """
        if "outlier_share" not in self._state.details:
            raise ValueError(
                "The share of bad rows needs fit(method='contamination', inlier_prob='estimate'). "
                "For any other fit, see outlier_test()."
            )
        share = OutlierShare(**self._state.details["outlier_share"])
        limits = share.interval(number_between("alpha", alpha, 0, 1))
        return pd.Series([share.estimate, *limits], ["estimate", "conf_low", "conf_high"])

    # Influence

    @np.errstate(all="ignore")
    def influence(self, new: Any = None, *, one_step: bool = False, **inputs: Any) -> Any:
        """Return the influence function, rows by parameters.

        Adding a row to the n in use moves the estimates by about its influence over n. For a
        Hellinger fit this describes only small changes: see `alpha_influence`.

        Parameters
        ----------
        new : DataFrame, optional
            Rows with their responses. By default the rows in use.
        one_step : bool
            Give the influence on a single step of EM, which holds the posterior weights fixed
            (Rohan 2011). With J the derivative of that step, the true one is (I - J)^-1 times it.
        **inputs
            As in `predict`. A model from arrays takes the responses as ``endog=``.

        Examples
        --------
        >>> result.influence({"ment": 5, "art": [10, 20]})["Intercept"].round().tolist()
        [10.0, 24.0]
        """
        rows = None if new is None else self._new_rows(new, inputs)
        values = influence_curves.influence_of(
            self._fit, None if rows is None else rows.rows, one_step
        )
        if rows is None:
            return self._spec.by_row(values, self._spec.names)
        return predictions.present(rows, values, self._spec.names)

    @np.errstate(all="ignore")
    def get_influence(self) -> Influence:
        """Return hat values, Cook's distances and the effect of deleting each row, in one step.

        Outliers that come in a cluster hide each other from these. A robust fit finds them.

        Returns
        -------
        Influence
            Has statsmodels' ``hat_matrix_diag``, ``cooks_distance``, ``resid_studentized``,
            ``d_params``, ``dfbetas`` and ``summary_frame()``.

        Examples
        --------
        >>> round(float(result.get_influence().hat_matrix_diag.sum()), 6)
        4.0
        """
        if not self._spec.is_plain or self._spec.data.rows.groups is not None:
            raise ValueError(
                "Hat values and Cook's distances need independent rows and a parametric model. "
                "Use influence(), which can be added up by group, or a robust fit's outliers()."
            )
        return deletion_diagnostics(self._fit, np.asarray(self.resid_pearson))

    @np.errstate(all="ignore")
    def alpha_influence(self, new: Any, alpha: float = 0.05, **inputs: Any) -> Any:
        """Refit with a share ``alpha`` of the data at each new row; return the change over alpha.

        Unlike `influence`, this shows what a finite amount of contamination does.

        Examples
        --------
        >>> result.alpha_influence({"ment": 5, "art": 20}, alpha=0.01)["Intercept"].round().tolist()
        [21.0]
        """
        rows = self._new_rows(new, inputs)
        values = influence_curves.alpha_influence_of(self._fit, rows.rows, [alpha])
        return predictions.present(rows, values, self._spec.names)

    def _new_rows(self, new: Any, inputs: dict[str, Any]) -> NewRows:
        return predictions.rows_to_predict(
            self._spec, new, None, needs_response=True, needs_groups=True, **inputs
        )

    @np.errstate(all="ignore")
    def efficiency(self, params: Any = None) -> Any:
        """Return each parameter's asymptotic efficiency against maximum likelihood.

        This is the price of robustness if the model is right: at 0.95, the method needs about 5%
        more rows for the same precision.

        Parameters
        ----------
        params : array, optional
            Where to take it. By default at the estimates.

        Examples
        --------
        >>> line = rmf.glm("calls ~ year", datasets.load("phones")).fit("res")
        >>> line.efficiency().round(2).tolist()
        [0.95, 0.95, 0.54]
        """
        comparison.require_plain(self._spec, "efficiency()")
        comparison.require_no_survey(self._spec, "efficiency()")
        if self._state.method == "trimmed" or self._spec.data.rows.groups is not None:
            raise ValueError(
                "An efficiency needs a consistent method and independent rows, so there is none "
                "for 'trimmed' or with groups. Compare standard errors, or use bootstrap()."
            )
        fit = self._fit.refittable()
        if params is not None:
            fit = replace(fit, params=self._spec.parameter_vector(params), at_boundary=False)
        values = influence.efficiency(fit)
        errors = self._state.covariance.errors
        return self._spec.by_parameter(np.where((errors > 0) & (errors < np.inf), values, np.nan))

    # Plots. Each takes ax= and returns the figure.

    @np.errstate(all="ignore")
    def plot_rootogram(self, ax: Any = None) -> Any:
        """Hang the observed frequencies from the fitted ones: a good fit's bars end near zero.

        Examples
        --------
        >>> result.plot_rootogram().axes[0].get_xlabel()
        'art'
        """
        bars = residuals.rootogram_bars(*self._for_residuals)
        return plots.rootogram(*bars, self._spec.metadata.response, ax)

    def plot_qq(self, ax: Any = None, seed: Any = 0) -> Any:
        """Plot the quantile residuals against the normal distribution.

        Examples
        --------
        >>> result.plot_qq().axes[0].get_ylabel()
        'quantile residual'
        """
        return plots.normal_qq(self._normal_residuals(seed), self._fit.weights < OUTLIER_WEIGHT, ax)

    def _normal_residuals(self, seed: Any) -> Array:
        return np.asarray(self.resid_quantile(seed))

    @np.errstate(all="ignore")
    def plot_chisquare(
        self, bins: Any = None, ax: Any = None, reps: int = 99, seed: Any = 0
    ) -> Any:
        """Plot the sorted `resid_chisquare` in an envelope of ``reps`` simulated samples.

        The samples are not refitted, so the envelope is a little wide.

        Examples
        --------
        >>> result.plot_chisquare().axes[0].get_ylabel()
        'chi-square residual'
        """
        fit, rng = self._for_residuals, generator(seed)
        table = residuals.binned(*fit, bins)
        simulated = residuals.simulated_chi_squares(*fit, table, reps, rng)
        return plots.chi_square_qq(table.chi_square, simulated, ax)

    def plot_lindsay(self, ax: Any = None) -> Any:
        """Plot `resid_lindsay`: large values mark responses that the model does not expect.

        Examples
        --------
        >>> result.plot_lindsay().axes[0].get_xlabel()
        'art'
        """
        return plots.lindsay(self.resid_lindsay, residuals.last_shown(self._spec.data.rows), ax)

    def plot_weights(self, ax: Any = None) -> Any:
        """Plot each row's weight against its response.

        Examples
        --------
        >>> result.plot_weights().axes[0].get_ylabel()
        'weight'
        """
        y, response = self._spec.data.rows.y, self._spec.metadata.response
        return plots.weights(y, self._fit.weights, OUTLIER_WEIGHT, response, ax)

    @np.errstate(all="ignore")
    def plot_leverage(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot residuals against robust leverage (Rousseeuw & van Zomeren 1990).

        A row that `outlier_test` flags at the level ``alpha`` is a *vertical outlier*, or a *bad
        leverage* point if its covariates are outlying too. Other such rows have *good leverage*.

        Examples
        --------
        >>> result.plot_leverage().axes[0].get_legend().texts[1].get_text()
        'good leverage'
        """
        tests = outlier_test.row_tests(self._fit, self._own_rows(), alpha)
        return outlier_test.plot_leverage(self._fit, tests, ax)

    @np.errstate(all="ignore")
    def plot_influence(
        self,
        param: str | None = None,
        y_values: Any = None,
        ax: Any = None,
        *,
        x: Any = None,
        one_step: bool = False,
    ) -> Any:
        """Plot the influence on one parameter of a typical row, as its response varies.

        Draw several fits on one ``ax`` to compare their methods.

        Parameters
        ----------
        param : str, optional
            By default the first.
        y_values : sequence, optional
            By default, out to twelve standard deviations from the row's mean.
        x : str or dict, optional
            Vary this covariate instead, over its range or as in ``{"age": values}``. The response
            stays at the row's own, or at the one in ``y_values``.
        one_step : bool
            As in `influence`.

        Examples
        --------
        >>> result.plot_influence("ment").axes[0].get_ylabel()
        'influence on ment'
        """
        return influence_curves.plot_influence(self._fit, param, y_values, x, one_step, ax)

    @np.errstate(all="ignore")
    def plot_alpha_influence(
        self, param: str | None = None, y_values: Any = None, alpha: Any = 0.05, ax: Any = None
    ) -> Any:
        """Plot the `alpha_influence` of a typical row against its response (Shen 2006, 3.6).

        With a sequence for ``alpha`` and one response in ``y_values``, plot it against alpha. Each
        point costs a fit. Draw several fits on one ``ax`` to compare their methods.

        Examples
        --------
        >>> result.plot_alpha_influence("ment", 20, [0.01, 0.05]).axes[0].get_xlabel()
        'alpha'
        """
        return influence_curves.plot_alpha_influence(self._fit, param, y_values, alpha, ax)

    def plot_diagnostics(self, ax: Any = None, seed: Any = 0) -> Any:
        """Draw the rootogram, both Q-Q plots, and the weights or, under ML, Lindsay's residuals.

        ``ax`` is four axes.

        Examples
        --------
        >>> len(result.plot_diagnostics().axes)
        4
        """
        panels = np.ravel(figures.subplots(2, 2, figsize=(9, 7)) if ax is None else ax)
        if len(panels) != 4:
            raise ValueError("plot_diagnostics() needs four axes, such as plt.subplots(2, 2)[1].")
        self.plot_rootogram(panels[0])
        self.plot_qq(panels[1], seed)
        self.plot_chisquare(ax=panels[2], seed=seed)
        is_ml = self._state.weights is None
        last = "Lindsay's residuals" if is_ml else "Robustness weights"
        titles = "Rootogram", "Quantile residuals", "Chi-square residuals", last
        for panel, title in zip(panels, titles, strict=True):
            panel.set_title(title)
        return (self.plot_lindsay if is_ml else self.plot_weights)(panels[3])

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
        self.model = self._model._rebuilt(self._spec.options, self._spec.metadata, None)
        self._state = self._state.without_rows()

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
        save_copy(self, fname, remove_data=remove_data)

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.restore, (saving.flatten(self),)


def save_copy(result: Any, fname: Any, *, remove_data: bool) -> None:
    """Write a copy, so that the result itself keeps its rows."""
    saved = type(result)(result.model, result._state)
    if remove_data:
        saved.remove_data()
    write_atomically(saved, fname)


def fit_of(result: Any) -> Fit:
    if not isinstance(result, Results):
        raise ValueError(
            f"Pass a fitted result, not a {type(result).__name__}; wald_test() takes constraints."
        )
    return result._fit


def fits_of(results: Any, what: str) -> list[Fit]:
    """Read a list or a dict of results."""
    given = (
        list(results.values() if isinstance(results, Mapping) else results)
        if isinstance(results, Iterable)
        else []
    )
    others = [type(own).__name__ for own in given if not isinstance(own, Results)]
    if others or not given:
        raise ValueError(
            f"{what} takes a list or a dict of results of fit(), not "
            f"{f'one with a {others[0]}' if others else repr(results)}."
        )
    return [own._fit for own in given]
