"""The results of a marginal zero-inflated model, fitted by estimating equations."""

from typing import Any

import numpy as np
import pandas as pd

from robustmix.exceptions import MisfitWarning
from robustmix.messages import warn, whole_number
from robustmix.results.base import Results
from robustmix.results.predictions import is_for_groups


class GEEResults(Results):
    """All of `Results` that needs no likelihood. Predictions are for the population.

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

    @np.errstate(all="ignore")
    def simulate(self, nsim: int = 1, seed: Any = 0) -> Any:
        """Draw responses with the fitted distributions, joined by a normal copula in each part.

        The copulas take the working correlations, so the counts' own are somewhat weaker.
        """
        spec, state, rng = self._spec, self._state, np.random.default_rng(seed)
        likelihood: Any = spec.likelihood
        draws = [
            likelihood.draw(state.params, spec.rows, rng, state.details["rho"])
            for _ in range(whole_number("nsim", nsim, 1))
        ]
        return spec.by_row(np.column_stack(draws))
