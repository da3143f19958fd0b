"""Testing each row's response against the fit, and setting that against its leverage."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, ModelData
from robustmix.diagnostics import plots, residuals
from robustmix.estimators.robust.distances import learn_distances
from robustmix.families.quasi import Quasi
from robustmix.messages import number_between
from robustmix.results.fit import Fit, thinned
from robustmix.results.predictions import Predictive

_DRAWS = 200  # of a posterior: each costs a pass over the rows


@dataclass(frozen=True)
class RowTests:
    """Each row's normal score, the number of tests, and the family-wise level."""

    scores: Array
    count: float
    alpha: float

    @property
    def limit(self) -> float:
        """The size of the score from which a row is an outlier, by Bonferroni's bound."""
        return float(-special.ndtri(self.alpha / (2 * self.count)))

    def frame(self, index: pd.Index) -> pd.DataFrame:
        pvalues = 2 * special.ndtr(-np.abs(self.scores))
        adjusted = np.minimum(pvalues * self.count, 1.0)
        columns = {"p_value": pvalues, "adjusted": adjusted, "outlier": adjusted < self.alpha}
        return pd.DataFrame(columns, index)


def row_tests(fit: Fit, model: Predictive, alpha: float) -> RowTests:
    """Test the rows in use. ``model`` predicts them."""
    alpha, rows = number_between("alpha", alpha, 0, 1), fit.spec.data.rows
    family = fit.spec.likelihood.family
    if isinstance(family, Quasi):
        raise family.refusal("An outlier test")
    is_shrunk = fit.state.method == "trimmed" or not fit.state.settings.get("consistent", True)
    if is_shrunk and family.dispersion:
        raise ValueError(
            f"Trimming and consistent=False make {family.dispersion} too small, so good rows would "
            "test as outliers. Test a fit by method='robust'."
        )
    covariance = None if fit.is_posterior else model.covariance()
    draws = thinned(model.draws, _DRAWS)
    scores = residuals.predictive_scores(model.spec.likelihood, draws, covariance, model.new.rows)
    count = len(rows) if rows.is_survey else np.maximum(rows.weights, 1.0).sum()
    return RowTests(scores, float(count), alpha)


def plot_leverage(fit: Fit, tests: RowTests, ax: Any) -> Any:
    data = fit.spec.data
    # Not the designs' columns: a square or a spline would make the ends of any covariate outlying.
    covariates = np.column_stack([np.ones(len(data.rows)), *data.rows.covariates])
    rows = ModelData(data.rows.y, {MEAN: covariates}, data.rows.weights)
    distances = learn_distances(rows, [MEAN])
    if not distances.columns:
        raise ValueError(
            "Leverage needs a numeric covariate with more than two values. Use outlier_test(), or "
            "plot_qq()."
        )
    leverage = distances.outlyingness(rows)
    return plots.outlier_map(leverage, tests.scores, tests.limit, data.selection.index, ax)
