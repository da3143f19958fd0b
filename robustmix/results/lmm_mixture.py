"""The results of a mixture of linear mixed models."""

from typing import Any

import numpy as np
import pandas as pd

from robustmix.data.model_data import RANDOM
from robustmix.diagnostics import mixture_plots, plots
from robustmix.estimators.estimate import Control
from robustmix.exceptions import ConvergenceWarning
from robustmix.messages import choose, listing, number_between, warn
from robustmix.results import predictions
from robustmix.results.mixture import MixtureResults, average_curves
from robustmix.results.predictions import group_index, in_known_groups, is_for_groups

_PROFILE = (1, 2, 3, 4, 6, 8, 12, 20, 30, 50, 100, np.inf)


class MixedLMMixtureResults(MixtureResults):
    """All of `MixtureResults`, with the group as the unit that is classified.

    Examples
    --------
    >>> sleep = datasets.load("sleepstudy")
    >>> fit = rmf.mixedlm_mixture("Reaction ~ Days", sleep, 1, groups="Subject").fit("t")
    >>> int(fit.group_weights.idxmin())
    308
    """

    @property
    def posterior(self) -> pd.DataFrame:
        """Each group's probability of each component. By row, use ``which="posterior"``."""
        values = self._state.details["posteriors"]
        return pd.DataFrame(values, group_index(self._spec), self._spec.components, copy=True)

    def classify(self, exog: Any = None, **inputs: Any) -> Any:
        """Return each group's likeliest component, from 1 to k; for new data, each row's."""
        if exog is not None:
            return super().classify(exog, **inputs)
        classes = self._state.details["posteriors"].argmax(axis=1) + 1
        return pd.Series(classes, group_index(self._spec), name="component")

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each group's predicted random effects, in its likeliest component."""
        effects, classes = self._state.details["effects"], self.classify()
        own = effects[np.arange(len(effects)), classes - 1]
        return pd.DataFrame(own, classes.index, self._spec.metadata.names[RANDOM])

    @property
    def group_weights(self) -> pd.Series:
        """Each group's weight in a t fit. These average 1, and `weights` are them capped at 1."""
        values = self._state.details["weights"]
        return pd.Series(values, group_index(self._spec), name="weight", copy=True)

    @np.errstate(all="ignore")
    def predict(
        self, exog: Any = None, which: str = "mean", *, level: str = "population", **inputs: Any
    ) -> Any:
        """Predict as `MixtureResults.predict` does, for the population or for known groups.

        Parameters
        ----------
        level : {"population", "group"}
            "group" adds each row's random effects, for ``which="mean-components"``, and for
            ``"mean"`` averages those by the group's posterior. New rows name their group as the
            data did, or by ``groups=``.
        """
        if not is_for_groups(level):
            return super().predict(exog, which, **inputs)
        which, spec = choose("which", which, ("mean", "mean-components")), self._spec
        new, numbers = in_known_groups(spec, exog, None, **inputs)
        details, likelihood = self._state.details, spec.likelihood
        means = np.einsum("ijq,iq->ij", details["effects"][numbers], new.rows.matrix(RANDOM))
        for j, component in enumerate(likelihood.components):
            means[:, j] += likelihood.predictors[component.keys[0]].linear(
                self._state.params, new.rows
            )
        if which == "mean":
            return predictions.present(new, (means * details["posteriors"][numbers]).sum(axis=1))
        return predictions.present(new, means, spec.components)

    @np.errstate(all="ignore")
    def df_profile(self, df: Any = _PROFILE) -> pd.Series:
        """Return the log-likelihood of refits, from these estimates, with each fixed common ``df``.

        Values within 1.92 of the highest make a 95% interval.
        """
        values = [v if v == np.inf else number_between("df", v, 0, 1e6) for v in np.ravel(df)]
        estimates, heights = dict(zip(self._spec.names, self._state.params, strict=True)), []
        for value in values:
            spec = self._model._with_options(df=float(value))._spec
            control = Control(np.array([estimates[name] for name in spec.names]), diagnose=False)
            solution = spec.methods["t"].fit(spec.likelihood, spec.rows, control).solution
            heights.append(solution.evaluation.value if solution.converged else np.nan)
        profile = pd.Series(heights, pd.Index(values, name="df"), name="loglike")
        if profile.isna().any():
            failed = listing(profile.index[profile.isna()])
            warn(f"The refits with df {failed} did not converge, and gave NaN.", ConvergenceWarning)
        return profile

    def plot_df_profile(self, df: Any = _PROFILE[:-1], ax: Any = None) -> Any:
        """Plot `df_profile`, with the line that cuts off a 95% interval."""
        profile = self.df_profile(df)
        lines = {
            "profile": profile.to_numpy(),
            "95% cut": np.full(len(profile), profile.max() - 1.92),
        }
        titles = ("degrees of freedom", "log-likelihood")
        figure = plots.curves(profile.index.to_numpy(), lines, titles, ax)
        low, high = min(profile.min(), profile.max() - 1.92), profile.max()
        limits = low - (high - low) / 20, high + (high - low) / 20
        (figure.axes[0] if ax is None else ax).set(xscale="log", ylim=limits)
        return figure

    @np.errstate(all="ignore")
    def plot_trajectories(self, x: str | None = None, ax: Any = None) -> Any:
        """Plot each group's responses as a line, coloured by class, and the components' means.

        A group that a t fit gives less than half a weight is dashed. With several covariates, a
        mean is a cubic in ``x`` through the rows' predictions. The arguments are `plot_fit`'s.
        """
        spec = self._spec
        name, shown, ticks, curves = average_curves(self._fit, x)
        assert spec.rows.groups is not None
        return mixture_plots.plot_trajectories(
            (shown, spec.rows.y, spec.rows.groups),
            self.classify().to_numpy() - 1,
            self._state.details["weights"] < 0.5,
            (ticks, curves),
            spec.components,
            (name, spec.metadata.response),
            ax,
        )

    def plot_random_effects(self, terms: Any = None, ax: Any = None) -> Any:
        """Plot each group's own coefficients, marked by its class (Bai 2014, figure 2.3).

        A coefficient is the class's fixed one, if the term has one, plus the group's random effect.

        Parameters
        ----------
        terms : str or list of str, optional
            One or two terms of ``re_formula``; by default its first two. One is plotted against the
            probability of the group's class.

        Examples
        --------
        >>> sleep = datasets.load("sleepstudy")
        >>> options = {"groups": "Subject", "re_formula": "Days"}
        >>> model = rmf.mixedlm_mixture("Reaction ~ Days", sleep, 1, **options)
        >>> model.fit().plot_random_effects().axes[0].get_ylabel()
        'Days'
        """
        effects, spec, classes = self.random_effects, self._spec, self.classify().to_numpy() - 1
        given = effects.columns[:2] if terms is None else np.ravel(terms).tolist()
        names = [choose("terms", name, list(effects)) for name in given]
        if len(names) not in (1, 2):
            raise ValueError(f"The plot shows one or two terms, of {listing(effects.columns)}.")
        params = dict(zip(spec.names, self._state.params, strict=True))
        fixed = np.array([[params.get(f"{c}_{n}", 0.0) for n in names] for c in spec.components])
        values = effects[names].to_numpy() + fixed[classes]
        if len(names) == 1:
            values = np.column_stack([values, self.posterior.max(axis=1)])
            names.append("probability of the class")
        no_curves, titles = np.zeros((0, 0)), (names[0], names[1])
        return mixture_plots.plot_curves(
            values[:, 0], values[:, 1], classes, no_curves, no_curves, spec.components, titles, ax
        )

    def plot_posterior(self, ax: Any = None) -> Any:
        """Plot how sure the groups' classes are."""
        values, names = self._state.details["posteriors"], self._spec.components
        return mixture_plots.plot_posteriors(values, np.ones(len(values)), names, "groups", ax)
