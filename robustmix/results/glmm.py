"""The results of a zero-inflated model with random intercepts."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustmix.data.model_data import MEAN, MIXING
from robustmix.inference.prediction import QUANTITIES
from robustmix.results import predictions
from robustmix.results.base import Results
from robustmix.results.predictions import group_index, in_known_groups, is_for_groups


class MixedZeroInflatedResults(Results):
    """All of `Results`, and the groups' intercepts.

    Examples
    --------
    >>> fit = rmf.mixed_zeroinfl("y ~ lbase | 1", datasets.load("epil"), groups="subject").fit()
    >>> int(fit.random_effects["Intercept"].idxmax())
    10
    """

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each group's conditional modes: its likeliest intercepts, given its rows."""
        return self._by_group("modes")

    @property
    def random_effects_sd(self) -> pd.DataFrame:
        """The conditional standard deviations of `random_effects`, given the parameters."""
        return self._by_group("deviations")

    def _by_group(self, key: str) -> pd.DataFrame:
        values = self._state.details[key]
        columns = ["Intercept", "inflate_Intercept"][: values.shape[1]]
        return pd.DataFrame(values, group_index(self._spec), columns, copy=True)

    @np.errstate(all="ignore")
    def predict(
        self, exog: Any = None, which: str = "mean", *, level: str = "population", **inputs: Any
    ) -> Any:
        """Predict as `Results.predict` does, for the population or for known groups.

        Parameters
        ----------
        level : {"population", "group"}
            Average over the intercepts of all possible groups; or put each row's group at its
            conditional mode. New rows name their group as the data did, or by ``groups=``.
        """
        if not is_for_groups(level):
            return super().predict(exog, which, **inputs)
        y_values = inputs.pop("y_values", None)
        quantity = QUANTITIES.get("prob-zero" if which == "prob" else which)
        new, numbers = in_known_groups(self._spec, exog, quantity, **inputs)
        offsets = dict(new.rows.offsets)
        for part, modes in zip((MEAN, MIXING), self._state.details["modes"].T, strict=False):
            offsets[part] = offsets.get(part, 0.0) + modes[numbers]
        new = replace(new, rows=replace(new.rows, offsets=offsets))
        likelihood: Any = self._spec.likelihood
        spec = replace(self._spec, likelihood=likelihood.conditional)
        return predictions.predict(spec, self._state.params, new, which, y_values)
