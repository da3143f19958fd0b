"""A model as its results see it: a likelihood, with names for its parameters."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.data.model_data import DISPERSION, MEAN, MIXING, ONES, ModelData
from robustmix.estimators.registry import METHODS, Method
from robustmix.exceptions import UnavailableError
from robustmix.formula.from_dask import Frame
from robustmix.formula.groupings import RandomFormula
from robustmix.formula.model_frame import Metadata, ModelFrame
from robustmix.formula.smooths import SmoothCurve
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.var_weights import divisor
from robustmix.messages import listing
from robustmix.numerics.partitions import Partitions

MANY_LEVELS = 100  # the coefficients of a larger factor are seldom read one by one


@dataclass(frozen=True)
class Part:
    """A titled run of parameters: the coefficients of one design, or dispersions."""

    title: str
    meaning: str
    labels: list[str]
    prefix: str = ""
    design: str | None = None
    limit: str | None = None  # what it means to be at a boundary, if the family does not say
    signed: bool = False  # may be negative, though it has no design
    variances: tuple[str, ...] = ()  # the labels of a signed part that may not
    bounds: tuple[float, float] | None = None  # the range of a parameter that has two ends
    is_inflation: bool = False  # gives the probability of a structural zero
    is_random: bool = False  # of a random term, whose parameters may be at the ends of their range

    @property
    def names(self) -> list[str]:
        return [self.prefix + label for label in self.labels]

    @property
    def name(self) -> str:
        """What a table calls it."""
        if self.design is None:
            return "random effects" if self.is_random else self.title.lower()
        plain = "mean" if self.design == MEAN else self.design
        return self.prefix.replace("disp_", "dispersion").rstrip("_") or plain


@dataclass(frozen=True)
class EffectNames:
    """What a random term's grouping, its levels and its effects are called."""

    grouping: str
    levels: list[Any]
    columns: list[str]
    formula: RandomFormula | None = None


@dataclass(frozen=True)
class DaskData:
    """Data on a cluster: a `ModelFrame` in each partition, a weighted sample, and an example."""

    samples: Partitions
    rows: ModelData
    example: ModelFrame
    frame: Frame


@dataclass(frozen=True)
class Specification:
    """A model, and what it can do. Shared code asks these fields, and never guesses the model.

    Attributes
    ----------
    options : dict
        The model's own, as plain values. They are saved, and the rest is rebuilt from them.
    sample : ModelFrame or None
        None without the data.
    methods : dict
        What ``fit(method=)`` takes.
    samplers : tuple of str
        The methods that draw from a posterior. They are given the parameters' names, for priors.
    is_plain : bool
        The model is its rows' likelihood and no more: it has no smooth curve, random effects or
        working correlation. Efficiencies, score tests and Vuong's test need this.
    has_lr_test : bool
        Nested fits can be compared by the usual likelihood-ratio test.
    has_linear_mean : bool
        The mean's parameters are the coefficients of its design's columns.
    smooth_range : (float, float) or None
        If the zero part is a smooth curve, the values of its covariate between which it is known.
    effects : tuple of EffectNames
        One for each of the likelihood's random terms.
    curves : tuple of SmoothCurve
        Those of the formula's terms s().
    groups_title, new_group_advice : str
        What a summary calls the groups, and what to do about predicting for an unknown one.
    """

    title: str
    options: Mapping[str, Any]
    likelihood: Likelihood
    parts: tuple[Part, ...]
    metadata: Metadata
    sample: ModelFrame | None
    components: list[str] = field(default_factory=list)  # a mixture's names for them
    dask_data: DaskData | None = None
    methods: Mapping[str, Method] = field(default_factory=lambda: METHODS)
    samplers: tuple[str, ...] = ()
    is_plain: bool = True
    has_lr_test: bool = True
    has_linear_mean: bool = True
    smooth_range: tuple[float, float] | None = None
    effects: tuple[EffectNames, ...] = ()
    curves: tuple[SmoothCurve, ...] = ()
    groups_title: str = "Groups"
    new_group_advice: str = "For a new one, use level='population'."

    @cached_property
    def names(self) -> list[str]:
        return [name for part in self.parts for name in part.names]

    @property
    def positive(self) -> Array:
        """Which parameters cannot be negative: dispersions, variances and degrees of freedom."""
        return np.array(
            [
                not part.design and (not part.signed or label in part.variances)
                for part in self.parts
                for label in part.labels
            ]
        )

    @property
    def rows(self) -> ModelData:
        """The rows to fit. On a cluster, only their sums are those of the whole data."""
        return self.data.rows if self.dask_data is None else self.dask_data.rows

    @property
    def data(self) -> ModelFrame:
        if self.dask_data is not None:
            raise UnavailableError(
                "This needs all rows in memory, and the data is a Dask DataFrame. Fit "
                "data.compute(), or a sample of it. Summaries, Wald tests, predictions, residuals "
                "and weights work on Dask."
            )
        if self.sample is None:
            raise UnavailableError(
                "This needs the data, which remove_data() has removed. Summaries, tests and "
                "predictions for new data still work."
            )
        return self.sample

    @property
    def observed(self) -> Array:
        """The responses on the scale of the mean: a total over its trials or its weight."""
        rows = self.data.rows
        size = divisor(self.likelihood.family, rows)
        return rows.y if size is None else rows.y / size

    @property
    def df_model(self) -> int:
        """Count the coefficients, less one for each part whose columns span a constant."""
        parts = [part for part in self.parts if part.design]
        constant = self.metadata.constant
        if constant is None:  # saved by a release that went by the names
            return sum(label not in ("Intercept", "const") for p in parts for label in p.labels)
        return sum(len(part.labels) - (part.design in constant) for part in parts)

    @property
    def df_resid(self) -> float:
        # As in least squares, the scale of a continuous response costs no degree of freedom.
        counted = [p for p in self.parts if p.design or self.likelihood.family.discrete]
        return self.metadata.total_weight - sum(len(part.labels) for part in counted)

    @property
    def has_crossed_groups(self) -> bool:
        """Whether crossed terms leave too few independent groups of rows to be a sample."""
        levels, groups = self.metadata.levels, self.rows.groups
        return (
            bool(levels)
            and groups is not None
            and groups.max() + 1 < min(10, *map(len, levels.values()))
        )

    def require_independent_groups(self, what: str) -> None:
        if self.has_crossed_groups:
            levels = self.metadata.levels
            raise ValueError(
                f"{what} needs independent groups of rows, and the groupings {listing(levels)} are "
                "crossed. Use the default standard errors, or bootstrap(kind='parametric')."
            )

    def located_parts(self) -> list[tuple[Part, Array]]:
        """Return each part with the positions of its parameters."""
        ends = np.cumsum([len(part.labels) for part in self.parts])
        return [
            (p, np.arange(end - len(p.labels), end))
            for p, end in zip(self.parts, ends, strict=True)
        ]

    def described(self) -> Iterator[tuple[str, str, str | None, bool]]:
        """Yield each parameter's part, its label and link, and whether it is a coefficient."""
        links = {MIXING: self.options.get("zero_link", "logit"), ONES: "logit", DISPERSION: "log"}
        basis = set(self.basis_positions)
        for part, positions in self.located_parts():
            link = part.design and links.get(part.design, self.options.get("link"))
            for label, j in zip(part.labels, positions, strict=True):
                is_coefficient = (
                    bool(part.design) and j not in basis
                )  # a curve's mean nothing alone
                yield part.name, label, link if is_coefficient else None, is_coefficient

    def located_curves(self) -> Iterator[tuple[str, Part, SmoothCurve, Array]]:
        """Yield each curve's name, its part, itself and the positions of its parameters."""
        for part, positions in self.located_parts():
            for curve in (own for own in self.curves if own.part == part.design):
                yield part.prefix + curve.label, part, curve, positions[curve.columns]

    @property
    def basis_positions(self) -> Array:
        """The positions of all curves' coefficients."""
        return np.concatenate([np.zeros(0, int), *(own for *_, own in self.located_curves())])

    def large_terms(self, most: int) -> dict[str, Array]:
        """Return the positions of each term that has over ``most`` coefficients, smooths aside."""
        smooth = {curve.term for curve in self.curves}
        return {
            part.prefix + term: positions[columns]
            for part, positions in self.located_parts()
            for term, columns in (self.metadata.terms[part.design] if part.design else {}).items()
            if len(columns) > most and term not in smooth
        }

    def fixed_effects(self, most: int) -> Array:
        """Return the positions of `large_terms`, and of the intercepts: their first levels."""
        positions = np.concatenate([np.zeros(0, int), *self.large_terms(most).values()])
        for part, own in self.located_parts() if positions.size else ():
            if part.labels[0] == "Intercept" and np.isin(own, positions).any():
                positions = np.append(positions, own[0])
        return positions

    def parameter_vector(self, params: Any, option: str = "params") -> Array:
        """Return the parameters in the model's order, given in that order or by name."""
        names = self.names
        by_name = isinstance(params, Mapping) or (
            isinstance(params, pd.Series) and not pd.api.types.is_integer_dtype(params.index)
        )
        if by_name:
            params = [params[name] for name in names] if set(params.keys()) >= set(names) else []
        vector = np.array(params, dtype=float)
        if vector.shape != (len(names),):
            raise ValueError(
                f"{option} must hold these {len(names)} parameters: {listing(names, most=40)}."
            )
        return vector

    def by_parameter(self, values: Array, columns: Any = None) -> Any:
        return label(values, self.names, columns) if self.metadata.labelled else values

    def by_row(self, values: Array, columns: Any = None) -> Any:
        index = self.data.selection.index
        return label(values, index, columns) if self.metadata.labelled else values


class Model(Protocol):
    """What a result needs of its model."""

    _spec: Specification

    @classmethod
    def _rebuilt(
        cls, options: Mapping[str, Any], metadata: Metadata, sample: ModelFrame | None
    ) -> Self:
        """Return the model with these options and rows, which were checked before."""

    def _with_options(self, **changed: Any) -> Self:
        """Return the model with other options, on the same rows."""


def label(values: Array, index: Any, columns: Any = None) -> pd.Series | pd.DataFrame:
    if values.ndim == 1:
        return pd.Series(values, index=index, copy=True)
    return pd.DataFrame(values, index=index, columns=columns, copy=True)
