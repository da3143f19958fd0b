"""The formula models as a scikit-learn regressor. Importing this module needs scikit-learn."""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

import robustmix.formula.api as rmf
from robustmix._typing import Array
from robustmix.formula.frames import as_frame
from robustmix.messages import choose

__all__ = ["FormulaRegressor", "log_score"]


class FormulaRegressor(RegressorMixin, BaseEstimator):
    """A robustmix model for pipelines, grid searches and cross-validation.

    ``score`` is R-squared, as for any regressor. To choose a family, use ``scoring=log_score``.

    Parameters
    ----------
    formula : str
        The right side, such as "age + sex | sex". "." is every column, and those of an array are
        x0, x1 and so on. A name on the left is ignored, since the response is ``y``.
    model : str
        A function of `robustmix.formula.api`, such as "zeroinfl".
    family : str, optional
        By default that function's.
    method : str
        As in ``fit``.
    model_options, fit_options : dict, optional
        Further arguments, such as ``{"exposure": "years"}`` and ``{"tuning": 4}``.

    Attributes
    ----------
    result_ : Results

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from robustmix.sklearn import FormulaRegressor, log_score
    >>> data = datasets.load("bioChemists").sample(frac=1, random_state=0)
    >>> families = {"family": ["poisson", "negbin"]}
    >>> search = GridSearchCV(FormulaRegressor("ment + kid5"), families, scoring=log_score)
    >>> search.fit(data.drop(columns="art"), data.art).best_params_
    {'family': 'negbin'}
    """

    def __init__(
        self,
        formula: str = ".",
        model: str = "glm",
        family: Any = None,
        method: str = "ml",
        model_options: Mapping[str, Any] | None = None,
        fit_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula = formula
        self.model = model
        self.family = family
        self.method = method
        self.model_options = model_options
        self.fit_options = fit_options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. ``sample_weight`` counts repeated rows, as ``freq_weights`` do."""
        build, data = (
            getattr(rmf, choose("model", self.model, rmf.__all__)),
            self._frame(X, y, True),
        )
        # The caller is seldom the user, so the formula finds its functions in the user's script.
        options: dict[str, Any] = {"missing": "raise", "eval_env": vars(sys.modules["__main__"])}
        if self.family is not None:
            options["family"] = self.family
        if sample_weight is not None:
            options["freq_weights"] = np.asarray(sample_weight)
        left, _, right = self.formula.rpartition("~")
        if left.strip() and not re.fullmatch(r"[\w.]+|`.*`", left.strip()):
            raise ValueError(
                f"The response is fit()'s y, so the formula cannot compute {left.strip()!r}. "
                "Transform y itself, or use a TransformedTargetRegressor."
            )
        formula = f"{self._response(data)} ~ {right}"
        model = build(
            formula, self._with_response(data, y), **{**options, **(self.model_options or {})}
        )
        self.result_ = model.fit(self.method, **(self.fit_options or {}))
        return self

    def predict(self, X: Any, **options: Any) -> Array:
        """Return the mean of each row. The ``options`` are those of `Results.predict`."""
        check_is_fitted(self)
        return np.asarray(self.result_.predict(self._frame(X), **options))

    def _frame(self, X: Any, y: Any = "no_validation", reset: bool = False) -> pd.DataFrame:
        if hasattr(X, "columns"):
            validate_data(self, X, y, reset=reset, skip_check_array=True)
            frame = as_frame(X).reset_index(drop=True)
            if hasattr(self, "feature_names_in_"):
                return frame
        else:
            X = X.toarray() if sparse.issparse(X) else X
            validate_data(self, X, y, reset=reset, skip_check_array=True)
            frame = pd.DataFrame(check_array(X, estimator=self))
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(frame.shape[1])])
        return frame.set_axis(names, axis=1)

    @staticmethod
    def _response(data: pd.DataFrame) -> str:
        return "y" + "_" * max((len(n) for n in data.columns if n.rstrip("_") == "y"), default=0)

    def _with_response(self, data: pd.DataFrame, y: Any) -> pd.DataFrame:
        y = column_or_1d(y, warn=True)
        check_consistent_length(data, y)
        return data.assign(**{self._response(data): y})

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def log_score(estimator: Any, X: Any, y: Any) -> float:
    """Return the mean log density of the responses: a scorer, for ``scoring=log_score``.

    The estimator is a `FormulaRegressor`, or a pipeline or a search that ends in one. Scores of a
    family for counts cannot be compared with those of a continuous one.

    Examples
    --------
    >>> from robustmix.sklearn import FormulaRegressor, log_score
    >>> data = datasets.load("bioChemists")
    >>> fit = FormulaRegressor("ment", "zeroinfl").fit(data[["ment"]], data.art)
    >>> round(log_score(fit, data[["ment"]], data.art) * len(data)) == round(result.llf)
    True
    """
    if hasattr(estimator, "best_estimator_"):
        return log_score(estimator.best_estimator_, X, y)
    if isinstance(estimator, Pipeline):
        return log_score(estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X, y)
    if not isinstance(estimator, FormulaRegressor):
        raise ValueError(f"log_score needs a FormulaRegressor, not a {type(estimator).__name__}.")
    check_is_fitted(estimator)
    data = estimator._with_response(estimator._frame(X), y)
    return float(np.mean(np.asarray(estimator.result_.log_score(data))))
