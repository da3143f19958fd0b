"""A zero-inflated model for counts by area."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np

from robustmix.data.model_data import MEAN, MIXING
from robustmix.estimators.bayes.posterior import BAYES
from robustmix.formula.adjacency import read_neighbours
from robustmix.formula.columns import categorise, is_missing, plain
from robustmix.formula.from_formula import read_formula
from robustmix.formula.model_frame import Metadata, ModelFrame
from robustmix.formula.parser import Parsed, Side
from robustmix.formula.scope import capture
from robustmix.likelihoods.car import Spatial
from robustmix.messages import choose, switch
from robustmix.models.checks import require_counts
from robustmix.models.glm import GLM
from robustmix.models.two_part import WithZeros
from robustmix.results.bayes import SpatialResults
from robustmix.results.specification import Part, Specification

_MOST_AREAS = 5000  # their eigenvectors are a dense matrix


def _count_part_alone(parsed: Parsed) -> tuple[Mapping[str, Side], str]:
    if len(parsed.sides) > 1:
        raise ValueError(
            "With zero_inflated=False there is no zero part: drop the '|' and its terms."
        )
    return GLM._split_formula(parsed)


class SpatialZeroInflated(WithZeros):
    """The model of `robustmix.formula.api.spatial_zeroinfl`, from arrays.

    Parameters
    ----------
    endog, exog, exog_infl : array_like
        As in `ZeroInflated`.
    area, neighbours, family, zero_link, offset, exposure, freq_weights, subset, missing
        As in `robustmix.formula.api.spatial_zeroinfl`, and so are ``random_zero`` and
        ``zero_inflated``.

    Examples
    --------
    >>> from robustmix import SpatialZeroInflated
    >>> y, area = [0, 3, 5, 0, 2, 4], list("aabbcc")
    >>> SpatialZeroInflated(y, area=area, neighbours={"a": ["b"], "b": ["a"]}).exog_names
    ['const', 'inflate_const', 'area_sd', 'rho']
    """

    _kind = "spatial_zeroinfl"
    _results_class = SpatialResults
    _title = "Spatial zero-inflated"
    _keeps_empty_groups = True  # an area with no rows is still a neighbour

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        exog_infl: Any = None,
        *,
        area: Any,
        neighbours: Any,
        family: Any = "poisson",
        zero_link: Any = "logit",
        random_zero: bool = False,
        zero_inflated: bool = True,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> None:
        options = self._read_options(
            area, neighbours, family, zero_link, random_zero, zero_inflated
        )
        rows = offset, exposure, freq_weights, subset, missing
        if not zero_inflated and exog_infl is not None:
            raise ValueError("With zero_inflated=False there is no zero part: drop exog_infl.")
        exogs = {MEAN: exog, **({MIXING: exog_infl} if zero_inflated else {})}
        self._read_arrays(options, endog, exogs, *rows, groups=area)

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        *,
        area: Any = None,
        neighbours: Any = None,
        family: Any = "poisson",
        zero_link: Any = "logit",
        random_zero: bool = False,
        zero_inflated: bool = True,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **unknown: Any,
    ) -> Self:
        """Build the model from a formula, as `robustmix.formula.api.spatial_zeroinfl` does."""
        if "template" in unknown:
            raise ValueError("A spatial model cannot be cloned on other data. Build a new one.")
        cls._refuse_unknown(unknown)
        if area is None or neighbours is None:
            raise ValueError("spatial_zeroinfl() needs area=, a column, and neighbours= too.")
        per_row = {"offset": offset, "exposure": exposure, "freq_weights": freq_weights}
        choices = {"subset": subset, "missing": missing, "groups": area, **per_row}
        split = cls._split_formula if switch("zero_inflated", zero_inflated) else _count_part_alone
        read = read_formula(formula, data, split, capture(eval_env, 1), **choices)
        return cls._create(
            cls._read_options(area, neighbours, family, zero_link, random_zero, zero_inflated),
            *read,
        )

    @staticmethod
    def _read_options(  # type: ignore[override]
        area: Any,
        neighbours: Any,
        family: Any,
        zero_link: Any,
        random_zero: bool,
        zero_inflated: bool,
    ) -> dict[str, Any]:
        options = WithZeros._read_options(family, None, zero_link)
        require_counts(options["family"], scale="log")
        choose("link", options["link"], ("log",))
        if switch("random_zero", random_zero) > switch("zero_inflated", zero_inflated):
            raise ValueError("random_zero=True needs a zero part: drop zero_inflated=False.")
        options["random_zero"] = bool(random_zero)
        return {**options, "area": area, "neighbours": neighbours}  # `_set_up` makes these plain

    def _set_up(self, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame) -> None:
        """Number all the data's areas: one whose rows are left out is still a neighbour."""
        options = dict(options)
        column = sample.selection.source.per_row("area", options.pop("area"))
        areas = categorise(plain(column[~is_missing(column)]))[1]
        name = metadata.options["groups"] or "area"
        if len(areas) > _MOST_AREAS:
            raise ValueError(f"{name!r} has {len(areas):,} areas; the limit is {_MOST_AREAS:,}.")
        options["pairs"] = read_neighbours(options.pop("neighbours"), areas, name)
        number = {label: position for position, label in enumerate(areas)}
        groups = np.array([number[label] for label in metadata.groups or ()])[sample.rows.groups]
        sample = replace(sample, rows=replace(sample.rows, groups=groups))
        super()._set_up(options, replace(metadata, groups=areas), sample)

    @classmethod
    def _specify(
        cls, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame | None
    ) -> Specification:
        if MIXING in metadata.names:
            spec = super()._specify(options, metadata, sample)
        else:
            spec = GLM._specify(options, metadata, sample)
            spec = replace(spec, title=f"Spatial {spec.likelihood.family.title} regression")
        meaning = "area_sd is their scale, and rho how far each follows its neighbours' mean"
        areas = [Part("Area effects", meaning, ["area_sd", "rho"])]
        if options.get("random_zero"):
            areas.append(
                replace(areas[0], title="Area effects in the zero part", prefix="inflate_")
            )
        count = len(metadata.groups or ())
        return replace(
            spec,
            likelihood=Spatial.of(spec.likelihood, count, options["pairs"], len(areas)),
            parts=(*spec.parts, *areas),
            methods={"bayes": BAYES},
            samplers=("bayes",),
            is_plain=False,
            has_lr_test=False,
            groups_title="Areas",
            new_group_advice="Fit it as a row whose response is missing, with its neighbours.",
        )

    def fit(self, method: str = "bayes", **options: Any) -> SpatialResults:
        """Sample the posterior. The options are those of ``ZeroInflated.fit("bayes")``."""
        result: Any = super().fit(method, **options)
        return result

    def _likelihood(self) -> NoReturn:
        raise ValueError(
            "A spatial model has no closed likelihood, and its params alone predict nothing. Use "
            "the result's predict(), or its to_arviz() for each draw's log-likelihood."
        )

    def predict(self, params: Any, *args: Any, **options: Any) -> NoReturn:
        """Refuse: a prediction needs the areas' effects, which ``params`` leaves out."""
        self._likelihood()

    get_distribution = predict
