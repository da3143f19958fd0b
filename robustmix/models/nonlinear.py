"""Nonlinear regression."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.data.clusters import Clusters
from robustmix.data.model_data import MEAN
from robustmix.estimators.estimate import Estimate
from robustmix.families.registry import FAMILIES
from robustmix.formula.expressions import Expression
from robustmix.formula.from_formula import read_formula
from robustmix.formula.model_frame import Metadata, ModelFrame
from robustmix.formula.nonlinear import as_function, read_curve
from robustmix.formula.scope import capture
from robustmix.formula.source import Source, finite
from robustmix.likelihoods import builders
from robustmix.likelihoods.nonlinear import Curve
from robustmix.messages import choose
from robustmix.models.base import RegressionModel
from robustmix.models.glm import GLM
from robustmix.models.parts import dispersion_parts
from robustmix.results.specification import Part, Specification


class NonlinearRegression(RegressionModel):
    """A curve with normal errors, from arrays. For a formula, see `robustmix.formula.api.nls`.

    Parameters
    ----------
    endog, exog : array_like
        The response, and the variables as columns.
    function : callable
        ``function(exog, *params)``, made of NumPy arithmetic; ``exog`` is always a matrix.
    start : dict
        The parameters' names and starting values, in the function's order.
    freq_weights, subset, missing
        As in `robustmix.formula.api.zeroinfl`.

    Examples
    --------
    >>> from robustmix import NonlinearRegression
    >>> def growth(x, size, rate):
    ...     return size * np.exp(rate * x[:, 0])
    >>> model = NonlinearRegression([1.1, 1.9, 4.1, 8], range(4), growth, {"size": 1, "rate": 1})
    >>> model.fit().params[:2].round(1)
    array([1. , 0.7])
    """

    _kind = "nls"

    def __init__(
        self,
        endog: Any,
        exog: Any,
        function: Any,
        start: Any,
        *,
        freq_weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> None:
        options = {**self._read_options(start), "function": function}
        self._read_arrays(options, endog, {MEAN: exog}, None, None, freq_weights, subset, missing)

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        start: Any = None,
        *,
        freq_weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **unknown: Any,
    ) -> Self:
        """Build the model from a formula, as `robustmix.formula.api.nls` does."""
        if "template" in unknown:
            return cls._clone_of_frame(formula, data, **unknown)
        cls._refuse_unknown(unknown)
        options, environment = cls._read_options(start), capture(eval_env, 1)
        curve, linear = read_curve(formula, Source(data), options["parameters"], environment)
        choices = {"subset": subset, "missing": missing, "freq_weights": freq_weights}
        metadata, sample = read_formula(linear, data, GLM._split_formula, environment, **choices)
        assert metadata.design_info is not None
        metadata = replace(metadata, design_info=replace(metadata.design_info, formula=formula))
        expression = {"name": curve.name, "code": curve.code, "columns": curve.columns}
        options["expression"] = {**expression, "outside": dict(curve.outside)}
        return cls._create(options, metadata, sample)

    @staticmethod
    def _read_options(start: Any) -> dict[str, Any]:
        if not isinstance(start, Mapping | pd.Series) or not len(start):
            raise ValueError(
                "start must give each parameter a value, as in start={'vmax': 200, 'km': 0.1}."
            )
        names, values = zip(*start.items(), strict=True)
        return {"parameters": list(map(str, names)), "start": list(map(float, values))}

    @np.errstate(all="ignore")
    def _set_up(self, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame) -> None:
        # Doses on a geometric scale are no outliers.
        super()._set_up(
            options, metadata, replace(sample, rows=replace(sample.rows, covariates=()))
        )
        curve, design = self._spec.likelihood.main.curve, sample.rows.matrix(MEAN)
        assert curve is not None
        at_start = np.column_stack(
            [curve.value(curve.start, design), curve.jacobian(curve.start, design)]
        )
        finite(at_start, "the curve, or its slope, at start", sample.selection.index)
        alone = [curve.value(curve.start, design[[row]])[0] for row in (0, -1)]
        slopes = [curve.jacobian(curve.start, design[[row]])[0] for row in (0, -1)]
        if not np.allclose(np.column_stack([alone, slopes]), at_start[[0, -1]], atol=0):
            raise ValueError(
                "The curve depends on other rows, as x - x.mean() does, so it could not be "
                "repeated on new ones. Compute that part as a column, or write the number in."
            )

    @classmethod
    def _specify(
        cls, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame | None
    ) -> Specification:
        names, family = options["parameters"], FAMILIES["gaussian"]

        def given(params: Sequence[Any], design: Array) -> Any:
            return options["function"](design, *params)

        expression = options.get("expression")
        function = given if expression is None else as_function(Expression(**expression), names)
        likelihood = builders.nonlinear(
            family, Curve(function, np.array(options["start"]), np.eye(len(names)))
        )
        parts = (
            Part("Curve", "the parameters of the mean", names, design=MEAN),
            *dispersion_parts(family, metadata),
        )
        metadata = replace(metadata, terms={MEAN: {name: [j] for j, name in enumerate(names)}})
        return Specification(
            "Nonlinear regression",
            options,
            likelihood,
            parts,
            metadata,
            sample,
            has_linear_mean=False,
        )

    def _method(self, method: str) -> str:
        method = choose("method", method, ("ml", "contamination", "robust"))
        return "contamination" if method == "robust" else method

    def _estimate(
        self, method: str, clusters: Clusters | None = None, /, **options: Any
    ) -> Estimate:
        """Fit, then refit on the scale of the slopes there: those at the start may be far off."""
        first = super()._estimate(method, clusters, **options)
        if not first.solution.converged:
            return first
        params = first.problem.reported(first.solution.params)
        rescaled = self._with_options(start=list(params[:-1]))
        final = RegressionModel._estimate(
            rescaled, method, clusters, **{**options, **first.settings, "start_params": params}
        )
        path = [
            (final.problem.working(first.problem.reported(point)), value)
            for point, value in first.solution.path[:-1]
        ]
        return replace(final, solution=replace(final.solution, path=path + final.solution.path))
