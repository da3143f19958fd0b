"""A conditional autoregressive effect for each area, in the count part and perhaps the zero part.

The effects are normal with precision (D - rho W) / area_sd^2, where W marks neighbours and D counts
them. An area with none counts as having one, which leaves it an independent effect.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from robustmix._typing import Array, Numeric
from robustmix.data.model_data import ModelData
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.predictive import Rowwise
from robustmix.likelihoods.predictors import Predictor


@dataclass(frozen=True)
class WithAreas(Predictor):
    """Adds the effect of each row's group. The effects are the parameters from ``first`` on."""

    first: int = 0

    def linear(self, params: Array, rows: ModelData) -> Numeric:
        effects = 0.0 if rows.groups is None else params[self.first :][rows.groups]
        return super().linear(params, rows) + effects


@dataclass(frozen=True)
class Spatial(Rowwise):
    """The rows' likelihood given the effects.

    After the plain parameters come each part's area_sd and rho, and then each part's effects.
    """

    count: int = 0
    pairs: Array = field(default_factory=lambda: np.zeros((0, 2), dtype=int))

    @classmethod
    def of(cls, plain: Likelihood, count: int, pairs: Array, parts: int = 1) -> Spatial:
        """Give effects to the first so many predictors."""
        with_areas = [
            WithAreas(**vars(own), first=plain.size + 2 * parts + j * count)
            for j, own in enumerate(plain.predictors[:parts])
        ]
        predictors = (*with_areas, *plain.predictors[parts:])
        return cls(predictors, plain.components, count=count, pairs=pairs)

    @property
    def parts(self) -> int:
        return sum(isinstance(own, WithAreas) for own in self.predictors)

    @property
    def without_areas(self) -> Likelihood:
        plain = [Predictor(own.blocks, own.part, own.link) for own in self.predictors[: self.parts]]
        return Likelihood((*plain, *self.predictors[self.parts :]), self.components)

    def spectrum(self) -> tuple[Array, Array]:
        """Return l and P for the effects' covariance, area_sd^2 P diag(1 / (1 - rho l)) P'."""
        neighbours = np.zeros((self.count, self.count))
        neighbours[*self.pairs.T] = 1.0
        scale = 1 / np.sqrt(np.maximum(neighbours.sum(axis=1), 1.0))
        values, vectors = np.linalg.eigh(neighbours * scale * scale[:, None])
        return np.minimum(values, 1.0), vectors * scale[:, None]
