"""Design matrices from factors. patsy chooses the contrasts and the names; NumPy fills the rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from robustmix._typing import Array
from robustmix.formula.factors import Factor
from robustmix.formula.parser import MOST_COLUMNS, Side
from robustmix.numerics.blocks import block_size, map_blocks

# A run of columns: the products of these factors, each coded by its contrasts or else numeric.
Product = list[tuple[str, Array | None]]


@dataclass(frozen=True)
class Coding:
    """How one linear predictor's columns and offset are made from named factors."""

    names: list[str]
    terms: dict[str, list[int]]
    products: list[Product]
    offsets: list[str]

    def design(self, values: Mapping[str, Array], n: int) -> Array:
        design = np.empty((n, len(self.names)), order="F")

        def fill(rows: slice) -> None:
            self._fill(design[rows], {name: value[rows] for name, value in values.items()})

        list(map_blocks(fill, design, block_size(n, 1)))
        return design

    def _fill(self, design: Array, values: Mapping[str, Array]) -> None:
        columns = iter(design.T)
        for product in self.products:
            widths = [
                (values[name] if coded is None else coded).shape[1] for name, coded in product
            ]
            # As in patsy's names, the first factor varies fastest.
            for choice in itertools.product(*map(range, reversed(widths))):
                pieces = [
                    values[name][:, j] if coded is None else coded[:, j].take(values[name])
                    for (name, coded), j in zip(product, reversed(choice), strict=True)
                ]
                next(columns)[:] = math.prod(pieces[1:], start=pieces[0]) if pieces else 1.0


def code(
    side: Side,
    factors: Mapping[str, Factor],
    values: Mapping[str, Array],
    contrasts: Mapping[str, Any],
) -> Coding:
    """Ask patsy how to code a side, showing it one made-up row of each factor."""
    if not side.terms and side.intercept is False:
        raise ValueError("A part of the formula has no terms at all. Write 1 for a constant.")
    # Both sides of a pair must show patsy the terms in one order.
    sides = (
        [side]
        if side.beside is None
        else sorted([side, side.beside], key=lambda s: (s.intercept is False, repr(s.terms)))
    )
    every_term = [term for one in sides for term in one.terms]
    samples: dict[str, Any] = {}
    widths = {}
    for name in {expression.name for term in every_term for expression in term}:
        levels = factors[name].levels
        if levels is None:
            samples[name], widths[name] = values[name][:1], values[name].shape[1]
        else:
            samples[name] = patsy.builtins.C(levels[:1], contrasts[name], levels)
            widths[name] = len(levels) - 1
    _refuse_wide(
        {":".join(e.name for e in t): math.prod(widths[e.name] for e in t) for t in every_term}
    )

    terms = [patsy.Term([patsy.LookupFactor(e.name) for e in term]) for term in every_term]
    own = {
        term
        for term, ours in zip(terms, every_term, strict=True)
        if side.beside is None or ours in side.terms
    }
    own |= {patsy.INTERCEPT} if side.intercept is not False else set()
    if any(one.intercept is not False for one in sides):
        terms.insert(0, patsy.INTERCEPT)
    try:
        (info,) = patsy.design_matrix_builders(
            [terms], lambda: iter([samples]), patsy.EvalEnvironment([])
        )
    except (patsy.PatsyError, AssertionError, ValueError, TypeError, AttributeError) as error:
        coded = {name: factors[name].levels for name in samples if contrasts[name] is not None}
        raise ValueError(
            f"The terms cannot be coded: {str(error) or 'two columns would have one name'}."
            + "".join(f" The levels of {name} are {levels}." for name, levels in coded.items())
        ) from error
    names: list[str] = []
    columns: dict[str, list[int]] = {}
    products: list[Product] = []
    every_name = info.column_names
    for term in filter(own.__contains__, info.terms):
        added = every_name[info.term_slices[term]]
        columns[term.name()] = list(range(len(names), len(names) + len(added)))
        names += added
        products += [
            [
                (f.name(), getattr(subterm.contrast_matrices.get(f), "matrix", None))
                for f in subterm.factors
            ]
            for subterm in info.term_codings[term]
        ]
    _refuse_wide({name: len(positions) for name, positions in columns.items()})
    return Coding(names, columns, products, [e.name for e in side.offsets])


def _refuse_wide(widths: Mapping[str, int]) -> None:
    if sum(widths.values()) > MOST_COLUMNS:
        widest = max(widths, key=widths.__getitem__)
        raise ValueError(
            f"The design would have {sum(widths.values()):,} columns or more, "
            f"{widths[widest]:,} of them for {widest!r}; the limit is {MOST_COLUMNS:,}. "
            "Merge levels, or leave out an id."
        )
