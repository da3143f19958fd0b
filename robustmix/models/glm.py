"""Generalized linear models."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, ONES
from robustmix.estimators.quasi import QUASI_METHODS
from robustmix.estimators.registry import METHODS
from robustmix.families.quasi import Quasi
from robustmix.families.registry import family_of, family_options
from robustmix.formula.model_frame import Metadata, ModelFrame
from robustmix.formula.parser import Parsed, Side
from robustmix.likelihoods import builders
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.messages import choose
from robustmix.models.base import FURTHER_OPTIONS, RegressionModel
from robustmix.models.parts import dispersion_parts, mean_part, one_parts
from robustmix.models.random_effects import with_random_effects
from robustmix.models.smooths import with_smooths
from robustmix.results.base import Results
from robustmix.results.fit import FitState
from robustmix.results.quasi import QuasiResults
from robustmix.results.specification import Specification


class GLM(RegressionModel):
    """A generalized linear model, from arrays. For a formula, see `robustmix.formula.api.glm`.

    Parameters
    ----------
    endog : array_like
        The response; for a binomial, 0 and 1 or two columns of successes and failures.
    exog : array_like, optional
        The design, to which no constant is added. By default only a constant.
    dispersion : array_like, optional
        The design of the log dispersion, likewise.
    family, link, offset, exposure, freq_weights, sample_weights, var_weights, subset, missing
        As in `robustmix.formula.api.glm`, and so are ``power``, ``truncated`` and ``one_inflated``.

    Examples
    --------
    >>> from robustmix import GLM
    >>> GLM([2, 3, 6, 9], family="poisson").fit().params.round(3)
    array([1.609])
    """

    _kind = "glm"
    _own_data_options = FURTHER_OPTIONS
    _takes_penalised_terms = True

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        family: Any = "gaussian",
        *,
        link: Any = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        dispersion: Any = None,
        sample_weights: Any = None,
        var_weights: Any = None,
        power: float | None = None,
        truncated: bool = False,
        one_inflated: bool = False,
        **unknown: Any,
    ) -> None:
        self._refuse_unknown(unknown, type(self).__init__)
        options = self._read_options(family, link, power, truncated, one_inflated)
        rows = offset, exposure, freq_weights, subset, missing
        self._read_arrays(
            options,
            endog,
            {MEAN: exog},
            *rows,
            dispersion=dispersion,
            sample_weights=sample_weights,
            var_weights=var_weights,
        )

    @staticmethod
    def _read_options(
        family: Any = "gaussian",
        link: Any = None,
        power: Any = None,
        truncated: bool = False,
        one_inflated: bool = False,
    ) -> dict[str, Any]:
        return family_options(family, link, power, truncated, one_inflated, quasi=True)

    @classmethod
    def _split_formula(cls, parsed: Parsed) -> tuple[Mapping[str, Side], str]:
        if len(parsed.sides) > 1:
            raise ValueError(
                "glm() has one part, so its formula has no '|'. Use zeroinfl() or hurdle()."
            )
        return {MEAN: parsed.sides[0]}, f"{parsed.response_name} ~ {parsed.side_texts[0]}"

    @classmethod
    def _specify(
        cls, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame | None
    ) -> Specification:
        family, link, names = family_of(options), options["link"], metadata.names[MEAN]
        likelihood = builders.single(family, link, len(names), metadata.widths)
        mean = mean_part(family, link, names, "Mean")
        parts = (mean, *one_parts(metadata), *dispersion_parts(family, metadata))
        title = f"{'zero-truncated ' * family.is_truncated}{family.title} regression"
        title = "one-inflated " * (ONES in metadata.names) + title
        spec = Specification(
            title[0].upper() + title[1:], options, likelihood, parts, metadata, sample
        )
        spec = spec if family.has_likelihood else replace(spec, methods=QUASI_METHODS)
        return with_random_effects(with_smooths(spec))

    def _method(self, method: str) -> str:
        family = self._spec.likelihood.family
        if isinstance(family, Quasi) and choose("method", method, METHODS) not in QUASI_METHODS:
            raise family.refusal(f"method={method!r}")
        return super()._method(method)

    def _likelihood(self) -> Likelihood:
        if isinstance(family := self._spec.likelihood.family, Quasi):
            raise family.refusal("A log-likelihood, a score or a Hessian")
        return super()._likelihood()

    def _results(self, state: FitState) -> Results:
        has_likelihood = self._spec.likelihood.family.has_likelihood
        return super()._results(state) if has_likelihood else QuasiResults(self, state)

    @cached_property
    def _nuisance(self) -> Array:  # type: ignore[override]
        """A quasi family's dispersion, which is that of the default fit."""
        has_likelihood = self._spec.likelihood.family.has_likelihood
        return np.zeros(0) if has_likelihood else self._estimate("ml").all_params[-1:]
