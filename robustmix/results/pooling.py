"""Rubin's rules, for fits to multiply imputed data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from robustmix import saving
from robustmix._typing import Array, Numeric
from robustmix.exceptions import ConvergenceWarning, FitWarning
from robustmix.inference.covariance import Covariance
from robustmix.inference.margins import Averages
from robustmix.inference.wald import wald_statistic
from robustmix.messages import listing, switch, warn
from robustmix.numerics.low_rank import require_small, with_columns
from robustmix.results import summary
from robustmix.results.base import Results, fits_of
from robustmix.results.effect_plot import plot_effect
from robustmix.results.estimates import Estimates, term_positions
from robustmix.results.fit import Fit, relabelled
from robustmix.results.marginal_means import MarginalMeans
from robustmix.results.report import Report
from robustmix.results.variables import Variables
from robustmix.storage.files import write_atomically


@dataclass(frozen=True)
class Combined:
    """The mean of ``count`` estimates, their mean covariance, and what their spread adds to it."""

    values: Array
    within: Covariance
    between: Array  # a root of (1 + 1 / m) B
    count: int

    @classmethod
    def of(cls, estimates: Sequence[Array], covariances: Sequence[Covariance]) -> Combined:
        count, values = len(estimates), np.mean(estimates, axis=0)
        root, flat = (
            reduce(with_columns, matrices) * count**-0.5
            for matrices in zip(*((own.root, own.flat) for own in covariances), strict=True)
        )
        between = (np.array(estimates) - values).T * np.sqrt((1 + 1 / count) / (count - 1))
        return cls(values, Covariance(root, flat), between, count)

    @cached_property
    def total(self) -> Covariance:
        # An estimate that diverged is arbitrary, and so is the spread that it causes.
        between = self.between * np.isfinite(self.within.errors)[:, None]
        return Covariance(with_columns(self.within.root, between), self.within.flat)

    def missing(self, contrasts: Array | None = None) -> Array:
        """Return the share of each variance that is due to the missing values."""
        between = self.between if contrasts is None else contrasts @ self.between
        errors = self.total.errors if contrasts is None else self.total.deviations(contrasts)
        return np.minimum((between**2).sum(axis=1) / (errors**2 + 1e-300), 1.0)

    def degrees(self, complete: float, contrasts: Array | None = None) -> Array:
        """Return Barnard and Rubin's degrees of freedom, given those of ``complete`` data."""
        share = self.missing(contrasts)
        observed = (1 - share).clip(1e-9, None) * complete * (1 - 2 / (complete + 3))
        return 1 / (share**2 / (self.count - 1) + 1 / observed + 1e-9)


class PooledResults(Estimates):
    """Estimates over several imputations, from `pool`. Its members mean what `Results`' do.

    Joint tests are the F test of Li, Raghunathan & Rubin (1991).

    Attributes
    ----------
    fits : list of Results

    Examples
    --------
    >>> import robustmix
    >>> robustmix.pool([result, result]).params.equals(result.params)
    True
    """

    _kind = "pooled"

    def __init__(self, fits: Sequence[Results], use_t: bool) -> None:
        self.fits, self.use_t = list(fits), use_t
        self._spec = spec = fits[0]._spec
        states = [fit._state for fit in self._aligned]
        self._combined = Combined.of([s.params for s in states], [s.covariance for s in states])
        self._names, self._positive = spec.names, spec.positive
        self._params, self._covariance = self._combined.values, self._combined.total

    @cached_property
    def _aligned(self) -> list[Results]:
        """The fits, with a mixture's components labelled as in the first."""
        if len(self._spec.likelihood.families) == 1:
            return self.fits
        reference = self.fits[0]._state.params
        return [type(fit)(fit.model, relabelled(fit._fit, reference)) for fit in self.fits]

    def __repr__(self) -> str:
        return f"<{self._spec.title}, pooled over {len(self.fits)} imputations; see .summary()>"

    def _by_parameter(self, values: Array, columns: Any = None) -> Any:
        return self._spec.by_parameter(values, columns)

    def _large_terms(self, most: int) -> dict[str, Array]:
        return self._spec.large_terms(most)

    def _described(self) -> Iterator[tuple[str, str, str | None, bool]]:
        return self._spec.described()

    @property
    def _complete_df(self) -> float:
        return min(fit._state.t_df for fit in self.fits)

    def _degrees(self, contrasts: Array | None = None) -> Numeric:
        return self._combined.degrees(self._complete_df, contrasts) if self.use_t else np.inf

    def _f_statistic(self, contrasts: Array, constants: Array) -> tuple[float, int, float]:
        within, count = self._combined.within, self._combined.count
        statistic, k = wald_statistic(self._params, within, contrasts, constants)
        moves = (wald_statistic(own, within, contrasts)[0] for own in self._combined.between.T)
        ratio, t = sum(moves) / k + 1e-9, k * (count - 1)
        df = t * (1 + 1 / k) * (1 + 1 / ratio) ** 2 / 2
        if t > 4:
            df = 4 + (t - 4) * (1 + (1 - 2 / t) / ratio) ** 2
        return statistic / (k * (1 + ratio)), k, min(df, self._complete_df, 1e9)

    def _table(self, alpha: float = 0.05) -> pd.DataFrame:
        return summary.within_bounds(super()._table(alpha), self._spec, alpha, self._degrees())

    def _report(self, alpha: float) -> Report:
        table, worst = self._table(alpha), int(np.argmax(self._combined.missing()))
        kept = ("Formula", "Response", "Method", "Rows", "Covariance")
        facts = [fact for fact in summary.facts(self.fits[0]._fit) if fact[0] in kept]
        share = f"{self._combined.missing()[worst]:.0%}, for {self._names[worst]}"
        facts += [("Imputations", str(len(self.fits))), ("Missing information", f"up to {share}")]
        sections, header = summary.part_sections(self._spec, table), summary.table_header(table)
        return Report(f"{self._spec.title}, pooled", facts, header, sections, self.warnings)

    @property
    def warnings(self) -> list[FitWarning]:
        """The first of each kind of finding in the fits, for each set of parameters."""
        found = [own for fit in self.fits for own in fit.warnings]
        return list({(own.kind, own.parameters): own for own in reversed(found)}.values())[::-1]

    @property
    def nobs(self) -> int:
        """The number of rows of the first fit."""
        return self.fits[0].nobs

    @property
    def frac_miss_info(self) -> Any:
        """The share of each variance that is due to the missing values, as in statsmodels' MICE."""
        return self._by_parameter(self._combined.missing())

    @property
    def df(self) -> Any:
        """The degrees of freedom of each parameter's t test."""
        return self._by_parameter(self._degrees() + np.zeros(len(self._names)))

    def wald_test_terms(
        self, skip_single: bool = False, *, combine_terms: Iterable[str] | None = None
    ) -> WaldTestResults:
        """Test each term as `Results.wald_test_terms` does, by `f_test`."""
        sets, size = term_positions(self._spec, skip_single, combine_terms or ()), len(self._names)
        require_small(max(map(len, sets.values()), default=0))
        tests = [self.f_test(1.0 * (np.c_[own] == np.arange(size))) for own in sets.values()]
        rows = [(own.fvalue, float(own.pvalue), own.df_num, own.df_denom) for own in tests]
        table = pd.DataFrame(rows, list(sets), ["statistic", "pvalue", "df_constraint", "df_denom"])
        return WaldTestResults(None, "F", None, table=table)

    def marginal_means(self, *args: Any, **options: Any) -> MarginalMeans:
        """Pool each fit's `Results.marginal_means`. All share the fewest degrees of freedom."""
        each = [fit.marginal_means(*args, **options) for fit in self._aligned]
        if not all(own._index.equals(each[0]._index) for own in each):
            raise ValueError(
                f"The imputations differ in the values of {listing(each[0]._index.names)}. Choose "
                "them with at=."
            )
        means = [own._averages for own in each]
        combined = Combined.of([own.values for own in means], [own.covariance for own in means])
        df = np.inf
        if self.use_t:
            gaps = np.eye(len(combined.values)) - np.eye(1, len(combined.values))
            df = min(combined.degrees(self._complete_df, own).min() for own in (None, gaps))
        averages = Averages(combined.values, combined.total)
        basis = f"{each[0]._basis}, in {len(each)} imputations"
        return replace(each[0], _averages=averages, _t_df=float(df), _basis=basis)

    def plot_effect(
        self,
        x: str,
        by: Any = None,
        which: str = "mean",
        *,
        at: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """Plot the pooled `marginal_means`, as `Results.plot_effect` does."""
        means_of = partial(self.marginal_means, which=which, **options)
        return plot_effect(means_of, Variables.of(self.fits[0]._fit), x, by, at, alpha, ax)

    def predict(self, exog: Any = None, which: str = "mean", **inputs: Any) -> Any:
        """Return the mean of each fit's `Results.predict`."""
        return sum(fit.predict(exog, which, **inputs) for fit in self._aligned) / len(self.fits)

    def save(self, fname: Any) -> None:
        """Write the result, with all its fits, to a path or a binary file for `robustmix.load`."""
        write_atomically(self, fname)

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.restore, (saving.flatten_pooled(self),)


def pool(fits: Mapping[Any, Any] | Iterable[Any], *, use_t: bool = True) -> PooledResults:
    """Combine fits of one model to several imputations of the data (Rubin 1987).

    The estimate is the mean of the m fits'. With W the mean of their covariances and B the
    covariance between their estimates, its covariance is W + (1 + 1 / m) B.

    Parameters
    ----------
    fits : list of Results
        By any one method. A mixture's components are matched to those of the first fit.
    use_t : bool
        Allow for the few imputations, with Barnard & Rubin's (1999) degrees of freedom. False
        gives the normal intervals of statsmodels' MICE, which are too short if m is small.

    Returns
    -------
    PooledResults

    Examples
    --------
    >>> import robustmix
    >>> students, rng = datasets.load("bioChemists"), np.random.default_rng(0)
    >>> fits = []
    >>> for _ in range(5):  # as if the first 90 values were missing
    ...     students.loc[:89, "ment"] = rng.choice(students.ment[90:], 90)
    ...     fits.append(rmf.glm("art ~ ment", students, family="negbin").fit())
    >>> float(robustmix.pool(fits).tidy(exponentiate=True).estimate["ment"].round(2))
    1.03
    """
    results = list(fits.values()) if isinstance(fits, Mapping) else fits
    results = list(results) if isinstance(results, Iterable) else results
    first, *others = given = fits_of(results, "pool()")
    if not others:
        raise ValueError("pool() needs a fit to each of at least two imputations.")
    if curves := [name for fit in given for name, *_ in fit.spec.located_curves()]:
        raise ValueError(
            f"pool() cannot average the coefficients of {curves[0]}, since each imputation has its "
            "own basis and smoothness. Use a spline with fixed knots, such as "
            "bs(x, knots=(40, 60), lower_bound=18, upper_bound=90)."
        )
    for number, fit in enumerate(others, 2):
        ours, theirs = _identity(first), _identity(fit)
        for what in (what for what in ours if ours[what] != theirs[what]):
            raise ValueError(
                f"pool() needs fits of one model, and fit {number} differs from the first in its "
                f"{what}: {theirs[what]}, against {ours[what]}. To rank models, use compare()."
            )
    if failed := [number for number, fit in enumerate(given, 1) if not fit.state.converged]:
        message = f"Fit {listing(failed)} did not converge, so the pooled numbers are doubtful."
        warn(f"{message} Refit with a larger maxiter.", ConvergenceWarning)
    return PooledResults(results, switch("use_t", use_t))


def _identity(fit: Fit) -> dict[str, Any]:
    """Return what must be the same in all imputations, as a message would quote it."""
    spec, state, info = fit.spec, fit.state, fit.spec.metadata.design_info
    plain = {k: v for k, v in spec.options.items() if isinstance(v, str | int | float)}
    return {
        "model": repr(spec.title),
        "response": repr(spec.metadata.response),
        "parameters": listing(spec.names, 10**6),
        "options": {**plain, **spec.metadata.options},
        "offsets": [
            name for own in (info.codings.values() if info else ()) for name in own.offsets
        ],
        "method": repr(state.method + " by REML" * bool(state.settings.get("reml"))),
        "cov_type": repr(state.cov_type),
    }
