"""Models with a part of their own for the zeros."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, MIXING, ONES
from robustmix.estimators.bayes.posterior import BAYES
from robustmix.exceptions import DataWarning
from robustmix.families.registry import family_of, family_options, resolve_link
from robustmix.formula.model_frame import Metadata, ModelFrame
from robustmix.formula.parser import Parsed, Side
from robustmix.likelihoods import builders
from robustmix.messages import warn
from robustmix.models.base import FURTHER_OPTIONS, RegressionModel
from robustmix.models.parts import dispersion_parts, mean_part, one_parts
from robustmix.models.random_effects import with_random_effects
from robustmix.models.smooths import with_smooths
from robustmix.results.base import Results
from robustmix.results.bayes import BayesResults
from robustmix.results.fit import FitState
from robustmix.results.specification import Part, Specification


class WithZeros(RegressionModel):
    """A model with a second design, for the zeros. They are inflated, unless it is a hurdle."""

    _own_data_options: ClassVar[tuple[str, ...]] = FURTHER_OPTIONS
    _title: ClassVar[str]
    _is_hurdle: ClassVar[bool] = False
    _prefix: ClassVar[str] = "inflate_"
    _zero_meaning: ClassVar[str] = "more structural zeros"

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        exog_infl: Any = None,
        *,
        family: Any = "poisson",
        link: Any = None,
        zero_link: Any = "logit",
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        dispersion: Any = None,
        sample_weights: Any = None,
        var_weights: Any = None,
        power: float | None = None,
        one_inflated: bool = False,
        **unknown: Any,
    ) -> None:
        self._refuse_unknown(unknown, type(self).__init__)
        options = self._read_options(family, link, zero_link, power, one_inflated)
        exogs = {MEAN: exog, MIXING: exog_infl}
        rows = offset, exposure, freq_weights, subset, missing
        self._read_arrays(
            options,
            endog,
            exogs,
            *rows,
            dispersion=dispersion,
            sample_weights=sample_weights,
            var_weights=var_weights,
        )

    @property
    def exog_infl(self) -> Array:
        """The zero part's design."""
        return self._spec.data.rows.matrix(MIXING)

    @staticmethod
    def _read_options(
        family: Any = "poisson",
        link: Any = None,
        zero_link: Any = "logit",
        power: Any = None,
        one_inflated: bool = False,
    ) -> dict[str, Any]:
        options = family_options(family, link, power, one_inflated=one_inflated)
        zero_link = resolve_link("zero_link", zero_link, "logit")
        if one_inflated and zero_link != "logit":
            raise ValueError("With one_inflated=True, both masses have log odds: drop zero_link=.")
        return {**options, "zero_link": zero_link}

    @classmethod
    def _split_formula(cls, parsed: Parsed) -> tuple[Mapping[str, Side], str]:
        if len(parsed.sides) == 1 and parsed.sides[0].offsets:
            warn(
                f"With no '|', offset({parsed.sides[0].offsets[0].name}) enters the zero part too, "
                "as in pscl. That is seldom meant: write the zero part's terms after a '|'.",
                DataWarning,
            )
        zero, text = parsed.sides[-1], parsed.side_texts[-1]
        if len(parsed.sides) == 1:
            zero, text = replace(zero, random=()), zero.text
        formula = f"{parsed.response_name} ~ {parsed.side_texts[0]} | {text}"
        return {MEAN: parsed.sides[0], MIXING: zero}, formula

    @classmethod
    def _specify(
        cls, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame | None
    ) -> Specification:
        family, link, zero_link = family_of(options), options["link"], options["zero_link"]
        names, zero_names = metadata.names[MEAN], metadata.names[MIXING]
        if cls._is_hurdle and ONES in metadata.names:
            raise ValueError("hurdle() has no mass at one. Use zeroinfl() with one_inflated=True.")
        likelihood = builders.with_zeros(
            family,
            link,
            len(names),
            zero_link,
            len(zero_names),
            metadata.widths,
            hurdle=cls._is_hurdle,
        )
        meaning = f"a positive coefficient means {cls._zero_meaning}"
        heading, inflates = f"Zero part ({zero_link} link)", not cls._is_hurdle
        zero_part = Part(heading, meaning, zero_names, cls._prefix, MIXING, is_inflation=inflates)
        parts = (
            mean_part(family, link, names),
            zero_part,
            *one_parts(metadata),
            *dispersion_parts(family, metadata),
        )
        kind = "Zero- and one-inflated" if ONES in metadata.names else cls._title
        title = f"{kind} {family.title} regression"
        spec = Specification(title, options, likelihood, parts, metadata, sample)
        return with_random_effects(with_smooths(spec))


class ZeroInflated(WithZeros):
    """A zero-inflated model, from arrays. For a formula, see `robustmix.formula.api.zeroinfl`.

    Parameters
    ----------
    endog : array_like
        The response; for a binomial, two columns of successes and failures.
    exog, exog_infl : array_like, optional
        The designs of the count part and of the probability of a structural zero. No constant is
        added to either; by default each is only a constant.
    dispersion : array_like, optional
        The design of the log dispersion, likewise.
    family, link, zero_link, offset, exposure, freq_weights, sample_weights, var_weights, subset
        As in `robustmix.formula.api.zeroinfl`, and so are ``missing``, ``power`` and
        ``one_inflated``.

    Examples
    --------
    >>> from robustmix import ZeroInflated
    >>> ZeroInflated([0, 0, 0, 0, 4, 5, 6, 5]).fit().params.round(2)
    array([ 1.6 , -0.01])
    """

    _kind = "zeroinfl"
    _title = "Zero-inflated"
    _takes_penalised_terms = True

    @classmethod
    def _specify(
        cls, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame | None
    ) -> Specification:
        spec = super()._specify(options, metadata, sample)
        if not spec.is_plain:
            return spec
        return replace(spec, methods={**spec.methods, "bayes": BAYES}, samplers=("bayes",))

    def _results(self, state: FitState) -> Results:
        is_posterior = state.method in self._spec.samplers
        return BayesResults(self, state) if is_posterior else super()._results(state)


class Hurdle(WithZeros):
    """A hurdle model, from arrays. For a formula, see `robustmix.formula.api.hurdle`.

    The parameters are those of `ZeroInflated`, but ``exog_infl`` is the design of the probability
    of a nonzero response.

    Examples
    --------
    >>> from robustmix import Hurdle
    >>> Hurdle([0, 0, 4, 5, 6, 5]).fit().params.round(2)
    array([1.6 , 0.69])
    """

    _kind = "hurdle"
    _title = "Hurdle"
    _takes_penalised_terms = True
    _is_hurdle = True
    _prefix = "nonzero_"
    _zero_meaning = "fewer zeros"
