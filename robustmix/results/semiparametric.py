"""The results of a semiparametric zero-inflated model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, MIXING
from robustmix.diagnostics import estimate_plots
from robustmix.inference.bootstrap import single_copies, with_weight_one
from robustmix.inference.nesting import spans
from robustmix.inference.prediction import QUANTITIES, predict, simulate
from robustmix.messages import number_between
from robustmix.results import comparison
from robustmix.results.base import Results, fit_of
from robustmix.results.bootstrap import Bootstrap, BootstrapOptions, intervals
from robustmix.results.comparison import HypothesisTest
from robustmix.results.fit import Fit
from robustmix.results.predictions import warn_beyond_grid
from robustmix.results.specification import Specification


def _places(spec: Specification, w: Any) -> tuple[pd.Index, Array]:
    """Return values of the covariate, and the matrix that takes all estimates to log odds there."""
    curve = spec.likelihood.predictors[1].curve
    w = curve.grid if w is None else np.atleast_1d(np.asarray(w, dtype=float))
    if w.ndim != 1 or not np.isfinite(w).all():
        raise ValueError("w must be finite values of the zero part's covariate.")
    warn_beyond_grid(spec, w)
    contrasts = np.pad(curve.jacobian(None, w[:, None]), ((0, 0), (len(spec.names), 0)))
    return pd.Index(w, name=spec.metadata.names[MIXING][0]), contrasts


def _probabilities(index: pd.Index, odds: Array, limits: Array) -> pd.DataFrame:
    table = special.expit(np.column_stack([odds, limits]))
    return pd.DataFrame(table, index, ["probability", "ci_lower", "ci_upper"])


@dataclass(frozen=True, repr=False)
class CurveBootstrap(Bootstrap):
    """A bootstrap that also has intervals for the curve."""

    def zero_probability(
        self, w: Any = None, alpha: float = 0.05, kind: str = "bc"
    ) -> pd.DataFrame:
        """Return pointwise intervals, made on the log odds. ``kind`` is as in `conf_int`."""
        index, contrasts = _places(self._spec, w)
        odds = contrasts @ self._estimates
        return _probabilities(index, odds, intervals(odds, self._draws @ contrasts.T, alpha, kind))


class SemiparametricResults(Results):
    """All of `Results`, and the curve. ``params`` are the count part's.

    Examples
    --------
    >>> fit = rmf.semiparametric_zeroinfl("art ~ kid5 | ment", datasets.load("bioChemists")).fit()
    >>> fit.zero_probability([0, 10]).round(1)
          probability  ci_lower  ci_upper
    ment
    0.0           0.4       0.4       0.5
    10.0          0.1       0.1       0.2
    """

    @property
    def bandwidth(self) -> float:
        """The Gaussian kernel's standard deviation, or another's half-width, in units of w."""
        return self._state.settings["bandwidth"]

    @property
    def effective_df(self) -> float:
        """The number of parameters that the curve amounts to, which AIC and BIC count."""
        return self._state.details["effective_df"]

    def zero_probability(self, w: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the probability of a structural zero, with pointwise intervals.

        The intervals leave out the bias of smoothing, which ``bandwidth="undersmooth"`` reduces.

        Parameters
        ----------
        w : array_like, optional
            Values of the zero part's term. By default the grid on which the curve was fitted.
        alpha : float
        """
        index, contrasts = _places(self._spec, w)
        z = special.ndtri(number_between("alpha", alpha, 0, 1) / 2) * np.array([1, -1])
        odds, errors = contrasts @ self._state.all_params, self._state.joint.deviations(contrasts)
        table = _probabilities(index, odds, odds[:, None] + z * errors[:, None])
        # Near 0 or 1 the log odds are all but unknown, and the probability is not.
        pi = table.probability
        reach = 1.5 * z[1] * errors * pi * (1 - pi)
        return table.clip(pi - reach, pi + reach, axis=0)

    def bootstrap(self, *args: Any, **options: Any) -> CurveBootstrap:
        """Bootstrap as `Results.bootstrap` does, at this fit's bandwidth.

        The outcome also has ``zero_probability(w, alpha, kind)``, with intervals for the curve.
        """
        return CurveBootstrap(**vars(super().bootstrap(*args, **options)))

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
        """Test a parametric zero part against the curve: the generalized likelihood-ratio test.

        Each of the ``reps`` (199) samples from the ``restricted`` fit chooses its bandwidth as this
        fit did. The other arguments are those of `Results.bootstrap`.
        """
        return _generalized_test(
            self._fit, fit_of(restricted), BootstrapOptions(reps, seed, n_jobs, progress)
        )

    @np.errstate(all="ignore")
    def plot_zero_probability(
        self, parametric: Any = None, *, band: Any = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Plot the curve with its pointwise band, above a rug of the covariate.

        Parameters
        ----------
        parametric : Results, optional
            A ``zeroinfl`` fit to the same rows, whose zero probabilities are drawn too.
        band : optional
            The outcome of `bootstrap`, for its bias-corrected band in place of the normal one.
        alpha : float
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        table = (self if band is None else band).zero_probability(alpha=alpha)
        w = np.zeros(0) if self._spec.sample is None else self._spec.rows.matrix(MIXING)[:, 0]
        parametric_curve = None
        if parametric is not None:
            other = fit_of(parametric)
            comparison.require_same_rows(self._spec, other.spec)
            parametric_curve = predict(*other.at_estimates, QUANTITIES["prob-inflate"])
        places = table.index.to_numpy()
        return estimate_plots.zero_curve(
            places, table.to_numpy(), w, parametric_curve, table.index.name, 1 - alpha, ax
        )


def _generalized_test(full: Fit, restricted: Fit, options: BootstrapOptions) -> HypothesisTest:
    spec, state, null_spec = full.spec, full.state, restricted.spec
    for fit in (full, restricted):
        comparison.require_independent_likelihood(fit)
    comparison.require_same_rows(spec, null_spec)
    pair = (spec.likelihood, spec.rows), (null_spec.likelihood, null_spec.rows)
    if (
        not null_spec.is_plain
        or null_spec.likelihood.families[0].family is not spec.likelihood.family
        or len(null_spec.likelihood.families) > 1
        or not (spans(*pair[0], *pair[1], MEAN) and spans(*pair[1], *pair[0], MEAN))
    ):
        raise ValueError(
            "The restricted model must be a zeroinfl() fit with the same family and count part, so "
            "that only the zero part is tested. For count terms, use wald_test()."
        )
    whole, null = full.refittable(), restricted.refittable()
    copies, rule = single_copies(whole.rows), state.details["bandwidth_rule"]
    rows, null_rows = (with_weight_one(one.rows, copies) for one in (whole, null))
    bandwidth = state.settings["bandwidth"] if rule == "given" else rule

    def replicate(rng: np.random.Generator) -> float | None:
        y = simulate(null.likelihood, null.params, null_rows, rng)
        if not y.any():
            return None
        larger = whole.refit(replace(rows, y=y), bandwidth=bandwidth).solution
        smaller = null.refit(replace(null_rows, y=y)).solution
        # A smoothed curve can fit worse than the null, so the statistic keeps its sign.
        gain = larger.evaluation.value - smaller.evaluation.value
        return 2 * gain if larger.converged and smaller.converged else None

    statistic = 2 * (state.llf - restricted.state.llf)
    test, finding = "Generalized likelihood-ratio test", "against the parametric zero part"
    return comparison.bootstrap_test(test, statistic, None, options.run(replicate), finding)
