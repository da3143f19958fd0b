"""A predictor's design from its factors' values, with many dummies held as codes."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from robustmix._typing import Array
from robustmix.formula.contrasts import Term, contrast_matrix, subterms
from robustmix.formula.factors import Factor
from robustmix.formula.parser import Side
from robustmix.numerics.blocks import block_size, map_blocks
from robustmix.numerics.design import MOST_COLUMNS, MOST_LEVELS, Design, FactorTerm, TermDesign
from robustmix.numerics.low_rank import Matrix, dense

# A run of columns: the products of these factors, each coded by its contrasts or else numeric.
Product = list[tuple[str, Matrix | None]]
# BLAS multiplies a few dummies faster than their codes can be counted. So codes are used once a
# design has this many dummies, for each product that has this many.
LEAST_DUMMIES, _LEAST_IN_PRODUCT = 32, 4


@dataclass(frozen=True)
class Coding:
    """How one linear predictor's columns and offset are made from named factors."""

    names: list[str]
    terms: dict[str, list[int]]
    products: list[Product]
    offsets: list[str]

    def design(self, values: Mapping[str, Array], n: int) -> Design:
        first, written, columns, factors = 0, [], [], list[FactorTerm]()
        for product, as_codes in zip(self.products, self._as_codes, strict=True):
            widths = [(values[name] if own is None else own).shape[1] for name, own in product]
            # As in patsy's names, the first factor varies fastest.
            positions = first + np.arange(math.prod(widths)).reshape(widths, order="F")
            first += positions.size
            if as_codes:
                factors += _factor_terms(product, values, positions, len(self.names))
            else:
                written.append(
                    [(name, None if own is None else dense(own)) for name, own in product]
                )
                columns += positions.ravel(order="F").tolist()
        numeric = np.empty((n, len(columns)), order="F")

        def fill(rows: slice) -> None:
            _fill(numeric[rows], written, {name: value[rows] for name, value in values.items()})

        list(map_blocks(fill, numeric, block_size(n, 1)))
        return (
            TermDesign(numeric, np.array(columns, dtype=int), tuple(factors))
            if factors
            else numeric
        )

    def products_by_term(self, values: Mapping[str, Array]) -> dict[str, list[Product]]:
        owners = {j: term for term, columns in self.terms.items() for j in columns}
        found, first = {term: list[Product]() for term in self.terms}, 0
        for product in self.products:
            found[owners[first]].append(product)
            first += math.prod((values[n] if own is None else own).shape[1] for n, own in product)
        return found

    @cached_property
    def _as_codes(self) -> list[bool]:
        dummies = [
            math.prod(widths)
            if (widths := [c.shape[1] for _, c in product if c is not None])
            else 0
            for product in self.products
        ]
        least = min(_LEAST_IN_PRODUCT, LEAST_DUMMIES)
        return [sum(dummies) >= LEAST_DUMMIES and own >= least for own in dummies]


def _fill(design: Array, products: list[Product], values: Mapping[str, Array]) -> None:
    columns = iter(design.T)
    # A value that is broadcast to all rows is coded once.
    values = {name: own if own.strides[0] else own[:1] for name, own in values.items()}
    for product in products:
        widths = [(values[name] if coded is None else coded).shape[1] for name, coded in product]
        for choice in itertools.product(*map(range, reversed(widths))):
            pieces = [
                values[name][:, j] if coded is None else coded[:, j].take(values[name])
                for (name, coded), j in zip(product, reversed(choice), strict=True)
            ]
            next(columns)[:] = math.prod(pieces[1:], start=pieces[0]) if pieces else 1.0


def _factor_terms(
    product: Product, values: Mapping[str, Array], positions: Array, width: int
) -> Iterator[FactorTerm]:
    """Yield a term for the product's cells; with numeric factors, one for each of their columns."""
    categorical = {name: own for name, own in product if own is not None}
    numeric = {axis: values[name] for axis, (name, own) in enumerate(product) if own is None}
    codes, *others = (values[name] for name in reversed(categorical))
    for own, contrast in zip(others, list(reversed(categorical.values()))[1:], strict=True):
        codes = codes * contrast.shape[0] + own
    contrasts = map(sparse.csr_array, reversed(categorical.values()))
    cells = reduce(lambda slow, fast: sparse.kron(slow, fast, format="csr"), contrasts)
    for choice in itertools.product(*(range(own.shape[1]) for own in numeric.values())):
        chosen = dict(zip(numeric, choice, strict=True))
        columns = positions[tuple(chosen.get(axis, slice(None)) for axis in range(len(product)))]
        entries = cells.data, columns.ravel(order="F")[cells.indices], cells.indptr
        covariates = [numeric[axis][:, j] for axis, j in chosen.items()]
        yield FactorTerm(
            ":".join(categorical),
            codes,
            sparse.csr_array(entries, shape=(cells.shape[0], width)),
            np.prod(covariates, axis=0) if covariates else None,
        )


def code(
    side: Side,
    factors: Mapping[str, Factor],
    values: Mapping[str, Array],
    contrasts: Mapping[str, Any],
) -> Coding:
    """Choose a side's columns, and name them, as patsy does."""
    if not side.terms and side.intercept is False:
        raise ValueError("A part of the formula has no terms at all. Write 1 for a constant.")
    # Both sides of a pair must show patsy the terms in one order.
    sides = [side] if side.beside is None else [side, side.beside]
    sides.sort(key=lambda one: (one.intercept is False, repr(one.terms) if side.beside else ""))
    every_term: list[Term] = [()] if any(one.intercept is not False for one in sides) else []
    every_term += [tuple(e.name for e in term) for one in sides for term in one.terms]
    own = {tuple(e.name for e in term) for term in side.terms}
    own |= set() if side.intercept is False else {()}
    levels = {name: factors[name].levels for term in every_term for name in term}
    _refuse_wide(every_term, levels, values)

    def coded(name: str, full: bool | None) -> tuple[Matrix | None, list[str]]:
        if full is not None:
            return contrast_matrix(name, levels[name] or [], contrasts[name], full=full)
        width = values[name].shape[1]
        return None, [f"[{j}]" for j in range(width)] if width > 1 else [""]

    names: list[str] = []
    columns: dict[str, list[int]] = {}
    products: list[Product] = []
    categorical = frozenset(name for name, known in levels.items() if known is not None)
    for term, runs in subterms(tuple(every_term), categorical).items():
        if term not in own:
            continue
        first = len(names)
        for run in runs:
            pieces = {name: coded(name, full) for name, full in run}
            products.append([(name, matrix) for name, (matrix, _) in pieces.items()])
            labels = [[name + end for end in ends] for name, (_, ends) in reversed(pieces.items())]
            names += [":".join(reversed(one)) or "Intercept" for one in itertools.product(*labels)]
        columns[":".join(term) or "Intercept"] = list(range(first, len(names)))
    return Coding(names, columns, products, [e.name for e in side.offsets])


def _refuse_wide(
    terms: list[Term], levels: Mapping[str, list[Any] | None], values: Mapping[str, Array]
) -> None:
    """Allow one factor or interaction many levels, and the others a limited number of columns."""
    widths, cells = Counter[str](), {}
    for term in terms:
        sizes = {name: len(own) for name in term if (own := levels[name]) is not None}
        key = ":".join(sizes or term)
        numeric = math.prod(values[name].shape[1] for name in term if name not in sizes)
        widths[key] += numeric * math.prod(size - 1 for size in sizes.values())
        cells[key] = math.prod(sizes.values())
    largest = max(cells, key=cells.__getitem__)
    if cells[largest] > MOST_LEVELS:
        raise ValueError(
            f"{largest!r} has {cells[largest]:,} levels or cells; the limit is {MOST_LEVELS:,}. "
            "Merge levels, or leave out an id."
        )
    if cells[largest] > 1:
        del widths[largest]
    if widths.total() > MOST_COLUMNS:
        ((widest, count),) = widths.most_common(1)
        raise ValueError(
            f"Beside its largest factor, the design would have {widths.total():,} columns or more, "
            f"{count:,} of them for {widest!r}; the limit is {MOST_COLUMNS:,}. Merge levels, or "
            "leave out an id."
        )
