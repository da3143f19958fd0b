"""Finite mixtures of generalized linear models."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from robustmix.data.model_data import DISPERSION, MEAN, MIXING, SHARED
from robustmix.families.registry import family_of, family_options
from robustmix.formula.model_frame import Metadata, ModelFrame
from robustmix.formula.parser import Parsed, Side
from robustmix.likelihoods import builders
from robustmix.messages import number_between, plural, switch, whole_number
from robustmix.models.base import FURTHER_OPTIONS, RegressionModel
from robustmix.models.parts import dispersion_parts, mean_part, mixing_parts
from robustmix.results.mixture import MixtureResults
from robustmix.results.specification import Specification

MOST_COMPONENTS = 50


class Mixture(RegressionModel):
    """A finite mixture, from arrays. For a formula, see `robustmix.formula.api.mixture`.

    Parameters
    ----------
    endog : array_like
        The response; for a binomial, two columns of successes and failures.
    exog, exog_infl : array_like, optional
        The designs of the components' means and of the mixing probabilities. No constant is added
        to either; by default each is only a constant.
    shared : array_like, optional
        Further columns, whose coefficients are the same in every component.
    dispersion : array_like, optional
        The design of each component's log dispersion.
    k, family, link, groups, equal_scale, zero_inflated, offset, exposure, freq_weights, subset
        As in `robustmix.formula.api.mixture`, and so are ``missing``, ``sample_weights``,
        ``var_weights``, ``power``, ``truncated`` and ``min_scale_ratio``.

    Examples
    --------
    >>> from robustmix import Mixture
    >>> Mixture([1, 2, 3, 2, 20, 22, 18, 20], family="poisson").fit().params.round(2) + 0
    array([0.69, 3.  , 0.  ])
    """

    _kind = "mixture"
    _results_class = MixtureResults
    _own_data_options = ("shared", "groups", *FURTHER_OPTIONS)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        exog_infl: Any = None,
        *,
        k: int = 2,
        family: Any = "gaussian",
        link: Any = None,
        shared: Any = None,
        groups: Any = None,
        equal_scale: bool = False,
        zero_inflated: bool = False,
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
        min_scale_ratio: float | None = None,
        **unknown: Any,
    ) -> None:
        self._refuse_unknown(unknown, type(self).__init__)
        options = self._read_options(
            k, family, link, equal_scale, zero_inflated, power, truncated, min_scale_ratio
        )
        exogs = {MEAN: exog, **({} if shared is None else {SHARED: shared}), MIXING: exog_infl}
        rows = offset, exposure, freq_weights, subset, missing
        self._read_arrays(
            options,
            endog,
            exogs,
            *rows,
            groups=groups,
            dispersion=dispersion,
            sample_weights=sample_weights,
            var_weights=var_weights,
        )

    @property
    def k(self) -> int:
        """The number of components, not counting a point mass at zero."""
        return self._spec.options["k"]

    @staticmethod
    def _read_options(
        k: int = 2,
        family: Any = "gaussian",
        link: Any = None,
        equal_scale: bool = False,
        zero_inflated: bool = False,
        power: Any = None,
        truncated: bool = False,
        min_scale_ratio: float | None = None,
    ) -> dict[str, Any]:
        if whole_number("k", k, 1) > MOST_COMPONENTS:
            raise ValueError(f"k={k} is over the limit of {MOST_COMPONENTS} components.")
        bound = {}
        if min_scale_ratio is not None:
            bound["min_scale_ratio"] = number_between("min_scale_ratio", min_scale_ratio, 0, 1)
        return {
            **bound,
            "k": int(k),
            **family_options(family, link, power, truncated),
            "equal_scale": switch("equal_scale", equal_scale),
            "zero_inflated": switch("zero_inflated", zero_inflated),
        }

    @classmethod
    def _split_formula(cls, parsed: Parsed) -> tuple[Mapping[str, Side], str]:
        own, mixing = (*parsed.sides, Side())[:2]
        if mixing.offsets:
            raise ValueError(
                "A mixture's mixing probabilities take no offset. Put it before the '|'."
            )
        formula = f"{parsed.response_name} ~ {' | '.join(parsed.side_texts)}"
        shared = parsed.shared
        if shared is None:
            return {MEAN: own, MIXING: mixing}, formula
        common = {frozenset(term) for term in shared.terms}
        own = Side(
            tuple(term for term in own.terms if frozenset(term) not in common),
            tuple(dict.fromkeys(own.offsets + shared.offsets)),
            False if shared.intercept else own.intercept,
        )
        shared = Side(shared.terms, (), bool(shared.intercept))
        sides = {MEAN: replace(own, beside=shared), SHARED: replace(shared, beside=own)}
        return {**sides, MIXING: mixing}, formula

    @classmethod
    def _specify(
        cls, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame | None
    ) -> Specification:
        k, family, link = options["k"], family_of(options), options["link"]
        names, inflated = metadata.names, options["zero_inflated"]
        likelihood = builders.mixture(
            family,
            link,
            k,
            metadata.widths,
            equal_scale=options["equal_scale"],
            zero_inflated=inflated,
        )
        if ratio := options.get("min_scale_ratio"):
            if family.dispersion != "sigma" or options["equal_scale"] or DISPERSION in names:
                raise ValueError(
                    "min_scale_ratio bounds the components' own sigmas, so it needs the family "
                    "'gaussian' or 'lognormal', and neither equal_scale=True nor dispersion=."
                )
            likelihood = replace(likelihood, min_scale_ratio=ratio if k > 1 else 0.0)
        components = [f"comp{j + 1}" for j in range(k)]
        parts = [
            replace(mean_part(family, link, names[MEAN], f"Component {j + 1}"), prefix=f"{name}_")
            for j, name in enumerate(components)
        ]
        if SHARED in names:
            parts.append(
                replace(mean_part(family, link, names[SHARED], "All components"), design=SHARED)
            )
        prefixes = [""] if options["equal_scale"] else [f"{name}_" for name in components]
        parts += dispersion_parts(family, metadata, prefixes)
        parts += mixing_parts(k, names[MIXING], inflated=inflated)
        kind = f"{'zero-truncated ' * family.is_truncated}{family.title} regression"
        title = f"Mixture of {plural(k, kind)}"
        if inflated:
            title, components = f"{title} and zeros", [*components, "zero"]
        return Specification(title, options, likelihood, tuple(parts), metadata, sample, components)

    def _with_components(self, k: int) -> "Mixture":
        spec = self._spec
        return self._create(
            self._read_options(**{**spec.options, "k": k}), spec.metadata, spec.data
        )
