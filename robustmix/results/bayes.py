"""The results of posterior sampling, with or without effects for areas."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.inference.bootstrap import single_copies
from robustmix.inference.margins import credible
from robustmix.inference.prediction import Target
from robustmix.messages import choose
from robustmix.results import predictions, summary
from robustmix.results.base import Results
from robustmix.results.dask import lazy_on_dask
from robustmix.results.predictions import Predictive, group_index, in_known_groups
from robustmix.results.report import Report, Section, number

_EFFECTS = ("area_effect", "inflate_area_effect")  # their names in ArviZ


class BayesResults(Results):
    """A posterior, with the members of `Results` that need no refit.

    ``params`` and ``bse`` are posterior means and standard deviations, and ``conf_int`` gives
    credible intervals. Predictions, marginal means and effects use the draws. ``pvalues``
    and Wald tests take the posterior as normal. ``llf``, quantile residuals and plots are at its
    mean. ``simulate`` draws from the posterior predictive distribution: each sample has its own
    parameters. ``summary`` shows the priors, R-hat and the effective sample size.

    Examples
    --------
    >>> model = rmf.zeroinfl("art ~ ment | ment", datasets.load("bioChemists"))
    >>> fit = model.fit("bayes", chains=2, draws=500)
    >>> fit.conf_int().loc["ment"].round(2).tolist()
    [0.01, 0.02]
    """

    _comparison_advice = "Compare models with to_arviz() and ArviZ's loo()."

    @property
    def draws(self) -> pd.DataFrame:
        """The parameters' draws, indexed by chain and draw."""
        draws, names = self._state.details["draws"], self._spec.names
        index = pd.MultiIndex.from_product(map(range, draws.shape[:2]), names=["chain", "draw"])
        return pd.DataFrame(np.concatenate(draws)[:, : len(names)], index, names)

    @property
    def r_hat(self) -> Any:
        """Rank-normalised split R-hat, which is near 1 if the chains agree."""
        return self._spec.by_parameter(self._state.details["r_hat"][: len(self._spec.names)].copy())

    @property
    def ess(self) -> Any:
        """The number of independent draws that the chains are worth."""
        return self._spec.by_parameter(self._state.details["ess"][: len(self._spec.names)].copy())

    def _table(self, alpha: float = 0.05) -> pd.DataFrame:
        table = super()._table(alpha)
        table.iloc[:, 4:] = credible(self.draws.to_numpy(), alpha)
        return table

    def _report(self, alpha: float) -> Report:
        spec, details = self._spec, self._state.details
        table = self._table(alpha).iloc[:, [0, 1, 4, 5]]
        rows = [
            [name, *map(number, values), f"{r_hat:.3f}", f"{ess:.0f}"]
            for name, values, r_hat, ess in zip(
                spec.names, table.to_numpy(), details["r_hat"], details["ess"], strict=False
            )
        ]
        sections = [
            Section(f"{part.title}: {part.meaning}", [rows[j] for j in positions])
            for part, positions in spec.located_parts()
        ]
        header = ["", "mean", "sd", *table.columns[2:], "R-hat", "ESS"]
        facts = list(summary.facts(self._fit))
        return Report(spec.title, facts, header, sections, self._state.warnings)

    @lazy_on_dask
    @np.errstate(all="ignore")
    def predict(self, exog: Any = None, which: str = "mean", **inputs: Any) -> Any:
        """Return the posterior mean of what `Results.predict` gives."""
        y_values = inputs.pop("y_values", None)
        model = self._predictive(exog, predictions.reading_for(which), **inputs)
        draws, bare = model.draws, replace(model.new, labelled=False)
        first = predictions.predict(self._spec, draws[0], model.new, which, y_values)
        rest = (predictions.predict(self._spec, p, bare, which, y_values) for p in draws[1:])
        return (first + sum(rest)) / len(draws)

    def _params_to_simulate(self, nsim: int, rng: np.random.Generator) -> Array:
        return rng.choice(np.concatenate(self._state.details["draws"]), nsim)

    def _variables(self, draws: Array) -> dict[str, Array]:
        return {name: draws[..., j] for j, name in enumerate(_arviz_names(self._names))}

    def to_arviz(self, log_likelihood: bool = True) -> Any:
        """Return the draws in ArviZ's form, for its plots and its leave-one-out comparisons.

        In names, "/" becomes "÷", and one that ArviZ has a use for, such as "draw", gains a "_".

        Parameters
        ----------
        log_likelihood : bool
            Include each row's log-likelihood in each draw, which ``arviz.loo`` needs. That takes 8
            bytes a row and draw, and a row of frequency weight 2 counts as two.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("This needs ArviZ: pip install 'robustmix[bayes]'.") from error

        spec, details = self._spec, self._state.details
        draws, (response,) = details["draws"], _arviz_names([spec.metadata.response])
        groups: Any = {
            "posterior": self._variables(draws),
            "sample_stats": {key: details[key] for key in ("diverging", "energy", "loglike")},
        }
        if log_likelihood:
            rows = spec.rows[single_copies(spec.rows)]
            with np.errstate(all="ignore"):
                values = [
                    [spec.likelihood.log_densities(p, rows) for p in chain] for chain in draws
                ]
            groups |= {
                "log_likelihood": {response: np.array(values)},
                "observed_data": {response: rows.y},
            }
        labels: Any = {
            "coords": {"area": spec.metadata.groups or []},
            "dims": {**{name: ["area"] for name in _EFFECTS}, response: ["row"]},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)


def _arviz_names(names: list[str]) -> list[str]:
    """Return names that are no dimension's, and that a netCDF file can hold."""
    taken, allowed = {"chain", "draw", "row", "area", *_EFFECTS}, []
    for name in names:
        own = name.replace("/", "÷")
        while own in taken or (own != name and own in names):
            own += "_"
        taken.add(own)
        allowed.append(own)
    return allowed


class SpatialResults(BayesResults):
    """All of `BayesResults`, and the areas' effects, which predictions include.

    New rows name their area as the data did, or by ``area=``.
    """

    def area_effects(self, alpha: float = 0.05, part: str = "mean") -> pd.DataFrame:
        """Return each area's effect on the log mean: its mean, sd and credible interval.

        With ``random_zero=True``, ``part="inflate"`` gives those of the zero part.
        """
        effects = self._effects(np.concatenate(self._state.details["draws"]))
        draws = effects[choose("part", part, effects)]
        table = np.column_stack([draws.mean(axis=0), draws.std(axis=0), credible(draws, alpha)])
        return pd.DataFrame(table, group_index(self._spec), ["mean", "sd", "ci_lower", "ci_upper"])

    def _predictive(self, exog: Any, quantity: Target | None, **inputs: Any) -> Predictive:
        area = inputs.pop("area", inputs.pop("groups", None))
        new, numbers = in_known_groups(self._spec, exog, quantity, area, **inputs)
        return super()._predictive(replace(new, rows=replace(new.rows, groups=numbers)), quantity)

    def _effects(self, draws: Array) -> dict[str, Array]:
        parts = ["mean", "inflate"][: 1 + bool(self._spec.options.get("random_zero"))]
        effects = np.split(draws[..., len(self._names) :], len(parts), axis=-1)
        return dict(zip(parts, effects, strict=True))

    def _variables(self, draws: Array) -> dict[str, Array]:
        effects = dict(zip(_EFFECTS, self._effects(draws).values(), strict=False))
        return super()._variables(draws) | effects
