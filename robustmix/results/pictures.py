"""The plots of a result. Each takes ``ax=`` and returns the figure."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from robustmix.data.model_data import MEAN
from robustmix.diagnostics import influence, plots, residuals
from robustmix.diagnostics.canvas import subplots
from robustmix.estimators.robust_function import OUTLIER_WEIGHT
from robustmix.inference.bootstrap import single_copies, with_weight_one
from robustmix.inference.prediction import QUANTITIES, predict, simulate
from robustmix.messages import choose, whole_number
from robustmix.numerics.linalg import weighted_quantile
from robustmix.results.diagnosis import Diagnosis
from robustmix.results.refits import fitted


class Pictures(Diagnosis):
    """A part of `Results`."""

    @np.errstate(all="ignore")
    def plot_rootogram(self, ax: Any = None) -> Any:
        """Hang the observed frequencies from the fitted ones: a good fit's bars end near zero.

        Examples
        --------
        >>> result.plot_rootogram().axes[0].get_xlabel()
        'art'
        """
        likelihood, params, rows = self._at_estimates
        if residuals.has_few_counts(likelihood, rows):
            top = min(rows.y.max(), 3 * weighted_quantile(rows.y, rows.weights, 0.9) + 3)
            middles, width = np.arange(top + 1), 1.0
            observed, expected = residuals.by_count(likelihood, params, rows, middles)
        else:
            cuts = residuals.even_cuts(likelihood, rows, int(np.clip(np.sqrt(len(rows)), 8, 25)))
            table, width = (
                residuals.frequencies(likelihood, params, rows, cuts),
                float(np.diff(cuts).mean()) if len(cuts) > 1 else 1.0,
            )
            middles, observed, expected = (
                np.append(cuts, cuts[-1] + width) - width / 2,
                table.observed,
                table.expected,
            )
        return plots.rootogram(middles, width, observed, expected, self._spec.metadata.response, ax)

    def plot_qq(self, ax: Any = None, seed: Any = 0) -> Any:
        """Plot the quantile residuals against the normal distribution.

        Examples
        --------
        >>> result.plot_qq().axes[0].get_ylabel()
        'quantile residual'
        """
        return plots.normal_qq(
            np.asarray(self.resid_quantile(seed)), self._weights() < OUTLIER_WEIGHT, ax
        )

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
        likelihood, params, rows = self._at_estimates
        table, rng = self._frequencies(bins), np.random.default_rng(seed)
        rows = with_weight_one(rows, single_copies(rows))
        draws = (
            simulate(likelihood, params, rows, rng) for _ in range(whole_number("reps", reps, 2))
        )
        return plots.chi_square_qq(
            table.chi_square,
            np.array([table.recounted(y, rows.weights).chi_square for y in draws]),
            ax,
        )

    def plot_lindsay(self, ax: Any = None) -> Any:
        """Plot `resid_lindsay`: large values mark responses that the model does not expect.

        Examples
        --------
        >>> result.plot_lindsay().axes[0].get_xlabel()
        'art'
        """
        values = self.resid_lindsay
        index = values.index
        places = (
            np.where(np.isfinite(index.right), index.right, index.left)
            if hasattr(index, "right")
            else index.to_numpy()
        )
        return plots.lindsay(places, values.to_numpy(), self._spec.metadata.response, ax)

    def plot_weights(self, ax: Any = None) -> Any:
        """Plot each row's weight against its response.

        Examples
        --------
        >>> result.plot_weights().axes[0].get_ylabel()
        'weight'
        """
        return plots.weights(
            self._spec.data.rows.y,
            self._weights(),
            OUTLIER_WEIGHT,
            self._spec.metadata.response,
            ax,
        )

    @np.errstate(all="ignore")
    def plot_influence(self, param: str | None = None, y_values: Any = None, ax: Any = None) -> Any:
        """Plot the influence on one parameter of a typical row, as its response varies.

        Draw several fits on one ``ax`` to compare their methods.

        Parameters
        ----------
        param : str, optional
            By default the first.
        y_values : sequence, optional
            By default, out to twelve standard deviations from the row's mean.

        Examples
        --------
        >>> result.plot_influence("ment").axes[0].get_ylabel()
        'influence on ment'
        """
        likelihood, params, rows = self._at_estimates
        names, design = self._spec.names, rows.matrix(MEAN)
        param = names[0] if param is None else choose("param", param, names)
        spread = np.abs(design - np.median(design, axis=0))
        typical = rows[
            np.argmin((spread / (spread.mean(axis=0) + 1e-300)).sum(axis=1), keepdims=True)
        ]
        if y_values is None:
            trials = 1.0 if typical.trials is None else typical.trials[0]
            mean, variance = (
                predict(likelihood, params, typical, QUANTITIES[key])[0] for key in ("mean", "var")
            )
            y_values = trials * (mean + np.sqrt(variance) * np.linspace(-12, 12, 241))
            if likelihood.family.discrete:
                y_values = np.unique(
                    np.round(y_values).clip(
                        0, trials if likelihood.family.name == "binomial" else None
                    )
                )
            elif likelihood.family.name == "gamma":
                y_values = y_values[y_values > 0]
        y = np.asarray(y_values, dtype=float)
        values = influence.influence(
            fitted(self._spec, self._state), replace(typical[np.zeros(len(y), dtype=int)], y=y)
        )
        psi = self._state.settings.get("psi") if self._state.method == "res" else None
        line = {self._state.method + (f" ({psi})" if psi else ""): values[:, names.index(param)]}
        return plots.curves(y, line, (self._spec.metadata.response, f"influence on {param}"), ax)

    def plot_diagnostics(self, ax: Any = None, seed: Any = 0) -> Any:
        """Draw the rootogram, both Q-Q plots, and the weights or, under ML, Lindsay's residuals.

        ``ax`` is four axes.

        Examples
        --------
        >>> len(result.plot_diagnostics().axes)
        4
        """
        panels = np.ravel(subplots(2, 2, figsize=(9, 7)) if ax is None else ax)
        if len(panels) != 4:
            raise ValueError("plot_diagnostics() needs four axes, such as plt.subplots(2, 2)[1].")
        self.plot_rootogram(panels[0])
        self.plot_qq(panels[1], seed)
        self.plot_chisquare(ax=panels[2], seed=seed)
        return (self.plot_lindsay if self._state.weights is None else self.plot_weights)(panels[3])

    def _weights(self) -> Any:
        weights = self._state.weights
        return np.ones(len(self._spec.data.rows)) if weights is None else weights


def plot_coefficients(
    results: Any, names: Sequence[str] | None = None, alpha: float = 0.05, ax: Any = None
) -> Any:
    """Plot the estimates and intervals of several fits side by side.

    Parameters
    ----------
    results : dict or list
        Fits by label; a list is labelled by method.
    names : list of str, optional
        The parameters to show. By default all; those at a boundary are left blank.
    alpha : float
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import robustmix
    >>> robustmix.plot_coefficients({"ZIP": result}).axes[0].get_xlabel()
    'estimate and 95% interval'
    """
    if not isinstance(results, Mapping):
        methods = [result.method for result in results]
        results = {
            m if methods.count(m) == 1 else f"{m} {j + 1}": results[j]
            for j, m in enumerate(methods)
        }
    tables = {
        str(label): result.summary2(alpha=alpha).tables[1].iloc[:, [0, 4, 5]]
        for label, result in results.items()
    }
    known = list(dict.fromkeys(name for table in tables.values() for name in table.index))
    names = known if names is None else [choose("names", name, known) for name in names]
    bounded = {
        label: t[np.isfinite(t).all(axis=1)].reindex(names).to_numpy()
        for label, t in tables.items()
    }
    return plots.intervals(names, bounded, 1 - alpha, ax)
