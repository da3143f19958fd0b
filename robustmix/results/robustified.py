"""The results of `robustify`."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd
from statsmodels.base import model as statsmodels_model

from robustmix import saving
from robustmix._typing import Array
from robustmix.estimators.robust_function import OUTLIER_WEIGHT
from robustmix.exceptions import DataWarning, FitWarning
from robustmix.inference.covariance import Covariance
from robustmix.inference.wald import wald_statistic
from robustmix.messages import warn
from robustmix.results import summary
from robustmix.results.estimates import UNKNOWN_LINK, Estimates
from robustmix.results.report import Report
from robustmix.results.specification import label
from robustmix.storage.files import write_atomically


@dataclass(repr=False, eq=False)
class RobustifiedResults(Estimates):
    """A contamination fit of a statsmodels model, from `robustify`.

    Its members mean what those of `Results` do.

    Attributes
    ----------
    converged : bool
        Whether the iterations met their tolerance.
    consistent : bool
        Whether the consistency correction was made.

    Examples
    --------
    >>> import robustmix, statsmodels.formula.api as smf
    >>> fit = robustmix.robustify(smf.poisson("art ~ ment", datasets.load("bioChemists")))
    >>> fit.consistent, fit.conf_int().shape
    (True, (2, 2))
    """

    _names: list[str]
    _params: Array
    _covariance: Covariance
    _weights: Array
    _observed: Array
    _influence: Array
    _index: pd.Index | None
    _facts: list[tuple[str, str]]
    _warnings: list[FitWarning]
    _model: Any
    converged: bool
    consistent: bool

    _kind = "robustified"
    method = "contamination"

    @property
    def model(self) -> Any:
        """The statsmodels model. A loaded result unpickles it when it is first needed."""
        if isinstance(self._model, bytes):
            self._model = pickle.loads(self._model)
        if self._model is None:
            raise ValueError("The statsmodels model could not be saved with this result.")
        return self._model

    def _labelled(self, values: Array, index: Any, columns: Any = None) -> Any:
        return values.copy() if self._index is None else label(values, index, columns)

    def _by_parameter(self, values: Array, columns: Any = None) -> Any:
        return self._labelled(values, self._names, columns)

    def _report(self, alpha: float) -> Report:
        table = self._table(alpha)
        sections = [summary.section("Parameters, as the model defines them", table)]
        header = summary.table_header(table)
        return Report("Robustified model", self._facts, header, sections, self._warnings)

    def _described(self) -> Iterator[tuple[str, str, str | None, bool]]:
        return (("model", name, UNKNOWN_LINK, True) for name in self._names)

    def _f_statistic(self, contrasts: Array, constants: Array) -> tuple[float, int, float]:
        statistic, df = wald_statistic(self._params, self._covariance, contrasts, constants)
        return statistic / df, df, self.nobs - len(self._params)

    @property
    def warnings(self) -> list[FitWarning]:
        """What the fit warned of, as data."""
        return list(self._warnings)

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return len(self._weights)

    @property
    def weights(self) -> Any:
        """Each row's robustness weight, from 0 to 1."""
        return self._labelled(self._weights, self._index)

    def influence(self) -> Any:
        """Return the influence function, rows by parameters."""
        return self._labelled(self._influence, self._index, self._names)

    def outliers(self, threshold: float = OUTLIER_WEIGHT) -> pd.DataFrame:
        """List the rows whose weight is below ``threshold``, worst first, with their responses."""
        table = pd.DataFrame({"weight": self._weights, "observed": self._observed}, self._index)
        return table[self._weights < threshold].sort_values("weight", kind="stable")

    def predict(self, exog: Any = None, **options: Any) -> Any:
        """Predict with the model's own ``predict``; a formula model takes a data frame."""
        return statsmodels_model.Results(self.model, self._params).predict(exog, **options)

    def save(self, fname: Any) -> None:
        """Write the result to a path or a binary file, for `robustmix.load`."""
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
        return saving.restore, (saving.flatten_robustified(self),)
