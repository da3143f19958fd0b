"""A formula's smooth terms: where they may stand, and which columns each curve has."""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.data.model_data import RANDOM
from robustmix.exceptions import DataWarning
from robustmix.formula.expressions import Expression
from robustmix.formula.factors import Columns, Factor
from robustmix.formula.model_frame import DesignInfo
from robustmix.formula.parser import Parsed, Side
from robustmix.messages import warn


@dataclass(frozen=True)
class SmoothCurve:
    """One curve: a term s(), or the part of it for the ``number``-th level of its ``by``."""

    part: str
    factor: Factor
    number: int
    columns: Array  # in the part's design

    @property
    def term(self) -> str:
        return self.factor.expression.name

    @property
    def label(self) -> str:
        levels = self.factor.memory[-1]["levels"]
        return self.term if levels is None else f"{self.term}[{levels[self.number]}]"

    @property
    def roughness(self) -> Array:
        return self.factor.memory[-1]["roughness"]

    @property
    def knots(self) -> int:
        return len(self.factor.memory[-1]["knots"])

    def on_finer_knots(self, columns: Columns, index: pd.Index) -> tuple[Array, Array]:
        """Return a basis of these curves and the constant, and one with more knots."""
        *inner, own = self.factor.memory

        def basis(knots: Array) -> Array:
            memory = [*inner, {**own, "knots": knots, "values": np.eye(len(knots))}]
            every = replace(self.factor, memory=memory, repeatable=True)(columns, index)
            return every[:, self.number * len(knots) : (self.number + 1) * len(knots)]

        return basis(own["knots"]), basis(own["finer"])


def smooth_curves(info: DesignInfo | None) -> Iterator[SmoothCurve]:
    """Yield the curves of all parts."""
    factors = {} if info is None else info.factors
    factors = {name: factor for name, factor in factors.items() if factor.expression.smooths}
    for part, coding in info.codings.items() if info and factors else ():
        for term in (term for term in coding.terms if term in factors):
            width = len(factors[term].memory[-1]["roughness"])
            for number, columns in enumerate(np.reshape(coding.terms[term], (-1, width))):
                yield SmoothCurve(part, factors[term], number, columns)


def check_placement(parsed: Parsed, sides: Mapping[str, Side], *, is_allowed: bool) -> None:
    """Refuse an s() that is not a term of its own, in a model that can penalise it."""
    terms = [(part, term) for part, side in sides.items() for term in side.terms]
    others = [*parsed.response, *(offset for side in sides.values() for offset in side.offsets)]
    for part, term in [*terms, *((RANDOM, (expression,)) for expression in others)]:
        for expression in (own for own in term if own.smooths):
            if not is_allowed:
                raise ValueError(
                    f"The smooth term {expression.name} is for glm(), zeroinfl() and hurdle(). "
                    "Here, use a spline of fixed size, such as cr(x, df=4, constraints='center')."
                )
            if len(term) > 1 or part.startswith(RANDOM) or not _is_one_call(expression):
                raise ValueError(
                    f"In {':'.join(own.name for own in term)!r}, s() must be a term of its own, "
                    "outside any interaction, function, offset or random term. For a curve in each "
                    "level of g, write g + s(x, by=g)."
                )


def _is_one_call(expression: Expression) -> bool:
    call = ast.parse(expression.code, mode="eval").body
    name = getattr(getattr(call, "func", None), "id", None)
    return name == "s" and expression.smooths == 1


def warn_of_missing_levels(sides: Mapping[str, Side], factors: Mapping[str, Factor]) -> None:
    """Each level's curve is centred, so without the factor itself all levels have one mean."""
    said = set()
    for side in sides.values():
        expressions = [term[0] for term in side.terms if len(term) == 1]
        present = {c for e in expressions if factors[e.name].levels is not None for c in e.columns}
        present |= {column for term in side.random for column in term.columns}
        for expression in (e for e in expressions if e.smooths and e not in said):
            levels = factors[expression.name].memory[-1]["levels"] or ()
            if len(levels) > 1 and not present & set(expression.columns):
                said.add(expression)
                warn(
                    f"The curves of {expression.name} are centred, so they give every level the "
                    "same average. Add the factor as a term too, as in g + s(x, by=g).",
                    DataWarning,
                )
