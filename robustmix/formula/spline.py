"""The function s() of formulas, which gives the columns of a smooth term."""

from typing import Any

import numpy as np
import pandas as pd
import patsy

from robustmix._typing import Array
from robustmix.formula.columns import (
    as_numbers,
    by_position,
    categorise,
    is_number,
    plain,
    recoded,
    refuse_misread,
    unbox,
)
from robustmix.messages import listing, whole_number
from robustmix.numerics.design import MOST_COLUMNS
from robustmix.numerics.splines import SplineBasis, diagonal_basis, distinct_values, quantile_knots

_KNOTS, _MOST_KNOTS = 10, 500
_FOR_MGCV = "Write s(x, cyclic=(0, 12)) for a cyclic one, and (1 | g) for a random effect"


class Spline:
    """One of patsy's stateful transforms. Its attributes are saved, so their names must stay.

    Attributes
    ----------
    knots, values, period
        The `SplineBasis`.
    roughness : ndarray
        Of each of one curve's columns.
    levels : list or None
        Those of a factor ``by``, each of which has a curve.
    finer : ndarray
        More knots, with which to check that there are enough.
    """

    def memorize_chunk(
        self, x: Any, *others: Any, k: Any = _KNOTS, by: Any = None, cyclic: Any = None, **rest: Any
    ) -> None:
        if others:
            raise ValueError(
                "s() takes one covariate, and its options by name, as in s(x, k=20). For several "
                "covariates write s(x) + s(z), or s(x, by=z)"
            )
        if rest:
            raise ValueError(
                f"s() has the options k, by and cyclic, and not {listing(rest)}. It is a cubic "
                f"spline. {_FOR_MGCV}"
            )
        if whole_number("k", k, 3) > _MOST_KNOTS:
            raise ValueError(f"k={k} is over the limit of {_MOST_KNOTS}")
        x, self.period = _covariate(x), _period(cyclic)
        distinct, least = distinct_values(x, self.period), 2 + (self.period is not None)
        if len(distinct) < least:
            raise ValueError(
                f"a curve needs at least {least} distinct values, and the rows in use have "
                f"{len(distinct)}. Leave the term out"
            )
        self.knots = quantile_knots(distinct, int(k), self.period)
        self.finer = quantile_knots(distinct, 3 * int(k) - 2 * (not self.period), self.period)
        basis, self.roughness = diagonal_basis(x, self.knots, self.period)
        self.values = basis.values
        self.levels: list[Any] | None = None
        if by is not None:
            self._learn_by(by)

    def _learn_by(self, by: Any) -> None:
        by, box = unbox(by)
        column = plain(by_position(by))
        if box is None and is_number(column):  # a coefficient that varies keeps its constant
            self.values = np.column_stack([np.ones(len(self.knots)), self.values])
            self.roughness = np.append(0.0, self.roughness)
            return
        if box is None:
            refuse_misread(column, "by")
        self.levels = categorise(column)[1]
        if len(self.levels) * len(self.roughness) > MOST_COLUMNS:
            raise ValueError(
                f"a curve for each of {len(self.levels):,} levels makes over {MOST_COLUMNS:,} "
                "columns. Merge levels, or use one curve and random slopes"
            )

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, *, by: Any = None, **_: Any) -> Array:
        columns = SplineBasis(self.knots, self.values, self.period)(_covariate(x))
        if by is None:
            return columns
        column = plain(by_position(unbox(by)[0]))
        if self.levels is None:
            return columns * as_numbers(column, "by")[:, None]
        by_level = np.zeros((len(columns), len(self.levels), columns.shape[1]))
        by_level[np.arange(len(columns)), recoded(*categorise(column), self.levels, "by")] = columns
        return by_level.reshape(len(columns), -1)


s = patsy.stateful_transform(Spline)


def _covariate(x: Any) -> Array:
    column = pd.Series(dtype=object) if np.ndim(x) != 1 else plain(by_position(x))
    if not is_number(column):
        raise ValueError(
            "a smooth needs one column of numbers. For a date use, say, the days since the first; "
            "for a factor, write it as an ordinary term or as by="
        )
    values = column.to_numpy(dtype=float)
    if not np.isfinite(values).all():
        raise ValueError(
            f"its covariate is not finite in {np.sum(~np.isfinite(values)):,} of the rows. Leave "
            "those out with subset="
        )
    return values


def _period(cyclic: Any) -> float | None:
    if cyclic is None:
        return None
    is_pair = np.shape(cyclic) == (2,) and np.asarray(cyclic).dtype.kind in "iuf"
    if not (is_pair and 0 < cyclic[1] - cyclic[0] < np.inf):
        raise ValueError(
            f"cyclic= takes the two ends of the cycle, the lower first, such as (0, 12) for months "
            f"or (0, 24) for hours, and not {cyclic!r}"
        )
    return float(cyclic[1] - cyclic[0])
