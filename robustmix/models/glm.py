"""Generalized linear models."""

from collections.abc import Mapping
from typing import Any

from robustmix.data.model_data import MEAN
from robustmix.families.registry import FAMILIES, resolve_family
from robustmix.formula.model_frame import Metadata, ModelFrame
from robustmix.formula.parser import Parsed, Side
from robustmix.likelihoods import builders
from robustmix.models.base import RegressionModel, dispersion_parts, mean_part
from robustmix.results.specification import Specification


class GLM(RegressionModel):
    """A generalized linear model, from arrays. For a formula, see `robustmix.formula.api.glm`.

    Parameters
    ----------
    endog : array_like
        The response; for a binomial, 0 and 1 or two columns of successes and failures.
    exog : array_like, optional
        The design, to which no constant is added. By default only a constant.
    family, link, offset, exposure, freq_weights, subset, missing
        As in `robustmix.formula.api.zeroinfl`.

    Examples
    --------
    >>> from robustmix import GLM
    >>> GLM([2, 3, 6, 9], family="poisson").fit().params.round(3)
    array([1.609])
    """

    _kind = "glm"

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
    ) -> None:
        options = self._read_options(family, link)
        self._read_arrays(
            options, endog, {MEAN: exog}, offset, exposure, freq_weights, subset, missing
        )

    @staticmethod
    def _read_options(family: Any = "gaussian", link: Any = None) -> dict[str, Any]:
        family, link = resolve_family(family, link)
        return {"family": family.name, "link": link}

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
        family, link, names = FAMILIES[options["family"]], options["link"], metadata.names[MEAN]
        likelihood = builders.single(family, link, len(names))
        parts = (mean_part(family, link, names, "Mean"), *dispersion_parts(family))
        title = f"{family.title[0].upper()}{family.title[1:]} regression"
        return Specification(title, options, likelihood, parts, metadata, sample)
