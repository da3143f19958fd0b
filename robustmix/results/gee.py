"""The results of a marginal zero-inflated model, fitted by estimating equations."""

from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.exceptions import MisfitWarning
from robustmix.messages import warn
from robustmix.results.base import Results
from robustmix.results.predictions import is_for_groups


class GEEResults(Results):
    """All of `Results` that needs no likelihood. Predictions are for the population.

    ``simulate`` draws responses with the fitted distributions, joined by a normal copula in each
    part. The copulas take the working correlations, so the counts' own are somewhat weaker.

    Examples
    --------
    >>> fit = rmf.gee_zeroinfl("y ~ lbase | 1", datasets.load("epil"), groups="subject").fit()
    >>> fit.working_correlation.round(1).to_dict()
    {'count': 0.4, 'zero': 0.2}
    """

    @property
    def working_correlation(self) -> pd.Series:
        """Each part's correlation; under "ar1", that of rows the median time apart."""
        return pd.Series(self._state.details["rho"], ["count", "zero"])

    @property
    def llf(self) -> float:
        """NaN, with a warning."""
        warn(
            "A GEE fit has no likelihood. Compare its terms with wald_test_terms().", MisfitWarning
        )
        return np.nan

    def predict(
        self, exog: Any = None, which: str = "mean", *, level: str = "population", **inputs: Any
    ) -> Any:
        """Predict as `Results.predict` does. A marginal model has no ``level="group"``."""
        if is_for_groups(level):
            raise ValueError(
                "A marginal model gives a known group the population's prediction. For the "
                "group's own, use mixed_zeroinfl()."
            )
        return super().predict(exog, which, **inputs)

    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        likelihood: Any = self._spec.likelihood
        return likelihood.draw(params, self._spec.rows, rng, self._state.details["rho"])
