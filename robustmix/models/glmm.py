"""A zero-inflated model with a random intercept for each group."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from robustmix.data.model_data import MEAN, MIXING
from robustmix.estimators.mixed.ml import with_points
from robustmix.families.registry import FAMILIES
from robustmix.formula.model_frame import Metadata, ModelFrame
from robustmix.likelihoods import builders
from robustmix.likelihoods.mixed.terms import RandomTerm
from robustmix.messages import choose, switch
from robustmix.models.checks import require_counts, require_groups
from robustmix.models.random_effects import MIXED_METHODS
from robustmix.models.two_part import WithZeros
from robustmix.numerics.threads import numerics
from robustmix.results.mixed import MixedZeroInflatedResults
from robustmix.results.specification import EffectNames, Part, Specification

_DEFAULT_POINTS = {1: 15, 2: 9}  # of quadrature, along each random intercept
_METHODS = MIXED_METHODS | {
    "ml": replace(MIXED_METHODS["ml"], title="maximum likelihood by adaptive quadrature")
}


class MixedZeroInflated(WithZeros):
    """The model of `robustmix.formula.api.mixed_zeroinfl`, from arrays.

    Parameters
    ----------
    endog, exog, exog_infl : array_like
        As in `ZeroInflated`.
    groups, family, random_zero, offset, exposure, freq_weights, subset, missing
        As in `robustmix.formula.api.mixed_zeroinfl`.

    Examples
    --------
    >>> from robustmix import MixedZeroInflated
    >>> epil = datasets.load("epil")
    >>> MixedZeroInflated(epil.y, groups=epil.subject).fit().params.round(1).to_dict()
    {'const': 1.7, 'inflate_const': -3.2, 'group_sd': 0.9}
    """

    _kind = "mixed_zeroinfl"
    _results_class = MixedZeroInflatedResults
    _title = "Random-intercept zero-inflated"
    _own_data_options = ("groups",)
    _works_on_dask = False

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        exog_infl: Any = None,
        *,
        groups: Any,
        family: Any = "poisson",
        random_zero: bool = False,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> None:
        options, exogs = self._read_options(family, random_zero), {MEAN: exog, MIXING: exog_infl}
        rows = offset, exposure, freq_weights, subset, missing
        self._read_arrays(options, endog, exogs, *rows, groups=groups)

    @staticmethod
    def _read_options(family: Any = "poisson", random_zero: bool = False) -> dict[str, Any]:  # type: ignore[override]
        options = WithZeros._read_options(family)
        choose("link", options["link"], [FAMILIES[options["family"]].scale])
        return {**options, "random_zero": switch("random_zero", random_zero)}

    def _set_up(self, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame) -> None:
        require_counts(options["family"])
        require_groups(self._kind, metadata)
        super()._set_up(options, metadata, sample)

    @classmethod
    def _specify(
        cls, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame | None
    ) -> Specification:
        plain = super()._specify(options, metadata, sample)
        names = ["group_sd", "inflate_group_sd"] if options["random_zero"] else ["group_sd"]
        meaning = "their standard deviation, on the scale of the linear predictor"
        limit = (
            "the groups do not differ in that part, so a model without that intercept fits as well"
        )
        terms = [RandomTerm(key, None, None, (0,)) for key in range(len(names))]
        grouping, levels = metadata.options["groups"] or "group", metadata.groups or []
        labels = ["Intercept", "inflate_Intercept"][: len(terms)]
        return replace(
            plain,
            likelihood=builders.with_random_terms(
                plain.likelihood, terms, _DEFAULT_POINTS[len(terms)]
            ),
            effects=tuple(EffectNames(grouping, levels, [label]) for label in labels),
            parts=(
                *plain.parts,
                Part("Random intercepts", meaning, names, limit=limit, is_random=True),
            ),
            methods=_METHODS,
            is_plain=False,
        )

    @numerics()
    def loglike(self, params: Any, quadrature_points: int | None = None) -> float:
        """Return the log-likelihood: by the default quadrature, whichever a fit has used."""
        likelihood: Any = self._spec.likelihood
        vector = self._spec.parameter_vector(params)
        return with_points(likelihood, quadrature_points).total(vector, self._spec.rows)
