"""A model's data with only some of its columns, on the same rows and in the same coding."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, MIXING
from robustmix.formula.coding import Coding, Product
from robustmix.formula.expressions import Expression
from robustmix.formula.factors import Factor
from robustmix.formula.model_frame import DesignInfo, Metadata, ModelFrame, spans_constant


def narrowed(
    metadata: Metadata, sample: ModelFrame, kept: Mapping[str, Array]
) -> tuple[Metadata, ModelFrame]:
    """Keep the marked columns of some parts. They are whole terms, or columns of a matrix."""
    rows, info = sample.rows, metadata.design_info
    names, terms, designs = dict(metadata.names), dict(metadata.terms), dict(rows.designs)
    for part, marks in kept.items():
        names[part] = [name for name, is_kept in zip(names[part], marks, strict=True) if is_kept]
        places, own = np.cumsum(marks) - 1, {}
        for term, columns in metadata.terms[part].items():
            if marks[columns].all():
                own[term] = places[columns].tolist()
            else:
                own |= {metadata.names[part][j]: [int(places[j])] for j in columns if marks[j]}
        terms[part], designs[part] = own, rows.matrix(part)[:, marks]
    covariates = tuple(column for design in designs.values() for column in np.asarray(design).T)
    if info is not None:
        info = _narrowed_info(info, sample, metadata.response, names, terms)
        values = info.evaluate(sample.columns, sample.selection.index)
        designs, covariates = (
            dict(info.rows(values, len(rows)).designs),
            info.covariates(values, sample.columns),
        )
    constant = [part for part in metadata.constant or () if part not in kept]
    constant += [part for part in kept if spans_constant(designs[part])]
    rows = replace(rows, designs=designs, covariates=covariates)
    metadata = replace(metadata, names=names, terms=terms, design_info=info, constant=constant)
    return metadata, replace(sample, rows=rows)


def _narrowed_info(
    info: DesignInfo,
    sample: ModelFrame,
    response: str,
    names: Mapping[str, list[str]],
    terms: Mapping[str, Mapping[str, list[int]]],
) -> DesignInfo:
    factors, codings = dict(info.factors), {}
    values = info.evaluate(sample.columns, sample.selection.index)
    for part, old in info.codings.items():
        products, by_term = list[Product](), old.products_by_term(values)
        for term in terms[part]:
            if term not in old.terms:  # one column of a matrix
                factors[term] = Factor(Expression.of_column(term))
            products += by_term.get(term, [[(term, None)]])
        codings[part] = Coding(names[part], dict(terms[part]), products, old.offsets)
    used = {name for own in codings.values() for product in own.products for name, _ in product}
    used |= {name for own in codings.values() for name in own.offsets}
    factors = {name: factor for name, factor in factors.items() if name in used}
    columns = {column for factor in factors.values() for column in factor.expression.columns}
    sides = " | ".join(_text(codings[part]) for part in (MEAN, MIXING) if part in codings)
    return DesignInfo(
        f"{response} ~ {sides}",
        factors,
        codings,
        info.response,
        [name for name in info.screened_factors if name in factors],
        [name for name in info.screened_columns if name in columns],
    )


def _text(coding: Coding) -> str:
    pieces = [term for term in coding.terms if term != "Intercept"]
    pieces += [f"offset({name})" for name in coding.offsets]
    return " + ".join(pieces or ["1"] if "Intercept" in coding.terms else ["0", *pieces])
