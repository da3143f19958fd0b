"""From parameters and designs to the parameters of each row's distribution."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustmix._typing import Array, Numeric
from robustmix.data.model_data import DISPERSION, ModelData
from robustmix.families.links import Link
from robustmix.numerics.design import Design


@dataclass(frozen=True)
class Block:
    """Parameters that multiply one design; or, if ``design`` is None, one for all rows."""

    design: str | None
    span: slice


@dataclass(frozen=True, eq=False)
class Smooth:
    """A curve's parameters b. Its penalty is a multiple of sum_j roughness_j b_j^2."""

    positions: Array
    roughness: Array

    @property
    def penalised(self) -> Array:
        return self.positions[self.roughness > 0]


@dataclass(slots=True)  # never changed, but freezing would triple the cost of making one
class PredictorValue:
    """A predictor on its natural scale, and its derivatives in the linear one if they differ."""

    value: Numeric
    slope: Numeric | None = None
    second: Numeric | None = None


@dataclass(frozen=True)
class Predictor:
    """A sum of blocks and an offset, put through a link; or a ``curve`` of one block.

    Each parameter of a row's distribution has one: the mean, the odds of a zero or of a component,
    and the dispersion, as its ``part`` says. A change of one ``unit`` is a sizeable one. After
    the link, a row's variance weight w adds ``per_weight`` times log w.
    """

    blocks: tuple[Block, ...]
    part: str
    link: Link | None = None
    curve: Any = None  # a `Curve`, or whatever has its `value` and `jacobian`
    unit: float = 1.0
    per_weight: float = 0.0
    smooths: tuple[Smooth, ...] = ()

    @property
    def is_dispersion(self) -> bool:
        return self.part == DISPERSION

    @property
    def is_constant(self) -> bool:
        """Whether it is one number for all rows, which spares families a pass over them."""
        return self.blocks[0].design is None

    def linear(self, params: Array, rows: ModelData) -> Numeric:
        first, *others = self.blocks
        if first.design is None:
            return params[first.span.start]
        if self.curve is not None:
            return self.curve.value(params[first.span], rows.matrix(self.part))
        total = rows.designs[first.design] @ params[first.span]
        for block in others:
            total += rows.design(block.design) @ params[block.span]
        return total + rows.offsets[self.part] if self.part in rows.offsets else total

    def design(self, block: Block, params: Array, rows: ModelData) -> Design:
        """Return the derivative of the linear predictor in a block's parameters."""
        if self.curve is None:
            return rows.design(block.design)
        return self.curve.jacobian(params[block.span], rows.matrix(block.design))

    def change(self, step: Array, rows: ModelData) -> Numeric:
        """Return how far a step moves each row, in units; for a curve, from its start."""
        if self.is_constant:
            return self.linear(step, rows) / self.unit
        if self.curve is None:
            terms = [rows.design(b.design) @ (step[b.span] / self.unit) for b in self.blocks]
            return sum(terms[1:], terms[0])
        slopes = self.curve.jacobian(self.curve.start, rows.matrix(self.part))
        return slopes @ step[self.blocks[0].span] / self.unit

    def __call__(self, params: Array, rows: ModelData) -> PredictorValue:
        return self.natural(self.linear(params, rows), rows)

    def natural(self, linear: Numeric, rows: ModelData) -> PredictorValue:
        value = self.linked(linear)
        if rows.var_weights is not None and self.per_weight:
            return replace(value, value=value.value + self.shift(rows))
        return value

    def linked(self, eta: Numeric) -> PredictorValue:
        return PredictorValue(eta) if self.link is None else PredictorValue(*self.link.forward(eta))

    def shift(self, rows: ModelData) -> Numeric:
        """Return what the variance weights add."""
        return 0.0 if rows.var_weights is None else self.per_weight * np.log(rows.var_weights)

    def to_linear(self, natural: Numeric) -> Numeric:
        return natural if self.link is None else self.link.inverse(natural)
