"""The results of `robustify`."""

from __future__ import annotations

import pickle
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base import model as statsmodels_model
from statsmodels.stats.contrast import ContrastResults

from robustmix._typing import Array
from robustmix.estimators.robust_function import OUTLIER_WEIGHT
from robustmix.exceptions import DataWarning
from robustmix.inference.covariance import Covariance
from robustmix.messages import warn
from robustmix.results import summary, wald
from robustmix.results.specification import label
from robustmix.results.summary import Report
from robustmix.storage.files import write_atomically


@dataclass(repr=False, eq=False)
class RobustifiedResults:
    """A contamination fit of a statsmodels model. Its members mean what those of `Results` do.

    ``consistent`` says whether the correction was made.
    """

    _names: list[str]
    _params: Array
    _covariance: Covariance
    _weights: Array
    _observed: Array
    _influence: Array
    _index: pd.Index | None
    _facts: list[tuple[str, str]]
    _warnings: list[str]
    _model: Any
    converged: bool
    consistent: bool

    method = "contamination"

    @property
    def model(self) -> Any:
        if isinstance(self._model, bytes):
            self._model = pickle.loads(self._model)
        if self._model is None:
            raise ValueError("The statsmodels model could not be saved with this result.")
        return self._model

    def _labelled(self, values: Array, index: Any, columns: Any = None) -> Any:
        return values.copy() if self._index is None else label(values, index, columns)

    def _table(self, alpha: float = 0.05) -> pd.DataFrame:
        errors = self._covariance.deviations(np.eye(len(self._names)))
        return summary.estimate_table(self._names, self._params, errors, alpha)

    def _column(self, position: int) -> Any:
        return self._labelled(self._table().to_numpy()[:, position], self._names)

    params = property(lambda self: self._column(0))
    bse = property(lambda self: self._column(1))
    tvalues = property(lambda self: self._column(2))
    pvalues = property(lambda self: self._column(3))
    nobs = property(lambda self: len(self._weights))
    weights = property(lambda self: self._labelled(self._weights, self._index))

    def conf_int(self, alpha: float = 0.05) -> Any:
        return self._labelled(self._table(alpha).to_numpy()[:, 4:], self._names)

    def cov_params(self) -> Any:
        return self._labelled(
            self._covariance.matrix(np.eye(len(self._names))), self._names, self._names
        )

    def t_test(self, r_matrix: Any) -> ContrastResults:
        return wald.t_test(self._names, self._params, self._covariance, r_matrix)

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> ContrastResults:
        return wald.wald_test(self._names, self._params, self._covariance, r_matrix)

    def influence(self) -> Any:
        return self._labelled(self._influence, self._index, self._names)

    def outliers(self, threshold: float = OUTLIER_WEIGHT) -> pd.DataFrame:
        table = pd.DataFrame(
            {"weight": self._weights, "observed": self._observed}, index=self._index
        )
        return table[self._weights < threshold].sort_values("weight", kind="stable")

    def predict(self, exog: Any = None, **options: Any) -> Any:
        """Predict with the model's own ``predict``; a formula model takes a data frame."""
        return statsmodels_model.Results(self.model, self._params).predict(exog, **options)

    def summary(self, *, alpha: float = 0.05, title: str | None = None) -> summary.Summary:
        table = self._table(alpha)
        section = summary.section("Parameters, as the model defines them", table)
        header = ["", "coef", "std err", *table.columns[2:]]
        return summary.Summary(
            Report(title or "Robustified model", self._facts, header, [section], self._warnings)
        )

    def summary2(self, *, alpha: float = 0.05, title: str | None = None) -> Any:
        return summary.Summary2(self.summary(alpha=alpha, title=title).report, self._table(alpha))

    def save(self, fname: Any) -> None:
        write_atomically(self, fname)

    def _pickled_model(self) -> bytes | None:
        if self._model is None or isinstance(self._model, bytes):
            return self._model
        try:
            return pickle.dumps(self._model)
        except (pickle.PicklingError, AttributeError, TypeError, NotImplementedError) as error:
            warn(
                f"The model cannot be pickled ({error}), so the saved result cannot predict.",
                DataWarning,
            )
            return None

    def __reduce__(self) -> tuple[Any, ...]:
        from robustmix import saving  # as in `Results.__reduce__`

        return saving.restore, (saving.flatten_robustified(self),)
