"""How a factor's levels become columns: in which terms it is coded in full, and by what matrix."""

from functools import lru_cache
from typing import Any

import numpy as np
import patsy
from patsy.contrasts import code_contrast_matrix
from scipy import sparse

from robustmix.numerics.design import MOST_COLUMNS
from robustmix.numerics.low_rank import Matrix

Term = tuple[str, ...]  # the names of its factors; none for the intercept
# Each factor of a run of columns, and whether it has a column for every level (None if numeric).
Subterm = tuple[tuple[str, bool | None], ...]
_LARGEST_DENSE = 30  # levels; below this a sparse matrix costs more than it saves


@lru_cache(maxsize=256)
def subterms(terms: tuple[Term, ...], categorical: frozenset[str]) -> dict[Term, list[Subterm]]:
    """Return the terms in patsy's order, each with the runs of columns that it adds.

    That depends on which factors are categorical, and on nothing else. So patsy is shown one
    made-up row, in which each of those has two levels.
    """
    row = {
        name: patsy.builtins.C([0], levels=[0, 1]) if name in categorical else np.zeros(1)
        for term in terms
        for name in term
    }
    asked = {patsy.Term([patsy.LookupFactor(name) for name in term]): term for term in terms}
    (info,) = patsy.design_matrix_builders(
        [list(asked)], lambda: iter([row]), patsy.EvalEnvironment([])
    )

    def is_full(subterm: Any, factor: Any) -> bool | None:
        contrast = subterm.contrast_matrices.get(factor)
        return None if contrast is None else len(contrast.column_suffixes) == 2

    return {
        asked[term]: [tuple((f.name(), is_full(one, f)) for f in one.factors) for one in own]
        for term, own in info.term_codings.items()
    }


def contrast_matrix(
    name: str, levels: list[Any], contrast: Any, *, full: bool
) -> tuple[Matrix, list[str]]:
    """Return a factor's contrasts, levels by columns, and what each column adds to its name."""
    contrast = patsy.Treatment() if contrast is None or contrast is patsy.Treatment else contrast
    if type(contrast) is patsy.Treatment and (
        contrast.reference is None or contrast.reference in levels
    ):
        kept = np.arange(len(levels))
        if not full:
            kept = np.delete(
                kept, 0 if contrast.reference is None else levels.index(contrast.reference)
            )
        identity = (
            np.eye(len(levels))
            if len(levels) <= _LARGEST_DENSE
            else sparse.eye_array(len(levels), format="csr")
        )
        return identity[:, kept], [f"[{'' if full else 'T.'}{levels[j]}]" for j in kept.tolist()]
    if len(levels) > MOST_COLUMNS:
        raise ValueError(
            f"{name!r} has {len(levels):,} levels. Above {MOST_COLUMNS:,}, the only contrast is "
            "Treatment(), with one of the levels as its reference."
        )
    try:
        coded = code_contrast_matrix(full, levels, contrast)
        if len(coded.matrix) != len(levels):
            raise ValueError(f"the contrasts have {len(coded.matrix)} rows, and need one a level")
    except (patsy.PatsyError, AssertionError, ValueError, TypeError, AttributeError) as error:
        raise ValueError(
            f"The terms cannot be coded: {error}. The levels of {name} are {levels}."
        ) from error
    return coded.matrix, coded.column_suffixes
