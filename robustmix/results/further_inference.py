"""The methods of a result that compare it with other models, or fit it again."""

from __future__ import annotations

from typing import Any

import numpy as np

from robustmix.results import model_checks, refits
from robustmix.results.fit_state import FitState
from robustmix.results.outcomes import Bootstrap, HypothesisTest
from robustmix.results.refits import BootstrapOptions, Fit


class FurtherInference:
    """A part of `Results`. Tests return ``(statistic, pvalue, df)``, and print as a sentence."""

    model: Any
    _state: FitState

    @property
    def _fit(self) -> Fit:
        return self.model._spec, self._state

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
            groups or cluster errors means whole groups or clusters. By default "parametric",
            except with cluster errors.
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
        return refits.run_bootstrap(self._fit, kind, BootstrapOptions(reps, seed, n_jobs, progress))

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
        return refits.likelihood_ratio_test(
            self._fit, fit_of(restricted), BootstrapOptions(reps, seed, n_jobs, progress)
        )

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
        is_fit = isinstance(restricted, FurtherInference)
        bootstrap_options = BootstrapOptions(reps, seed, n_jobs, progress)
        return refits.hellinger_test(
            self._fit, restricted._fit if is_fit else restricted, bootstrap_options, is_fit=is_fit
        )

    @np.errstate(all="ignore")
    def test_zero_inflation(self) -> HypothesisTest:
        """Test whether the count part alone, as a GLM, gives the right number of zeros.

        This is van den Broek's score test. It detects too few zeros too, and says which it found.

        Examples
        --------
        >>> result.test_zero_inflation()
        Score test: ... evidence of more zeros than a plain poisson gives.
        """
        return model_checks.zero_inflation_test(self._fit)

    @np.errstate(all="ignore")
    def test_overdispersion(self) -> HypothesisTest:
        """Test this model's Poisson form against the negative binomial, by a one-sided score z.

        Examples
        --------
        >>> result.test_overdispersion().pvalue < 0.001
        True
        """
        return model_checks.overdispersion_test(self._fit)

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
        return model_checks.vuong_test(self._fit, fit_of(other), correction)

    @np.errstate(all="ignore")
    def pseudo_rsquared(self, adjusted: bool = True) -> float:
        """Return the share of deviance that a zero-inflated Poisson or negbin model explains.

        The null model has one rate and no inflation. ``adjusted`` charges for each covariate.

        Examples
        --------
        >>> round(result.pseudo_rsquared(), 2)
        0.13
        """
        return model_checks.pseudo_rsquared(self._fit, adjusted)


def fit_of(result: Any) -> Fit:
    if not isinstance(result, FurtherInference):
        raise ValueError(
            f"Pass a fitted result, not a {type(result).__name__}; wald_test() takes constraints."
        )
    return result._fit
