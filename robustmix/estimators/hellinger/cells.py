"""Smoothers of the covariates.

A smoother is a sparse matrix, rows by cells, of memberships that add up to one in each row.
"""

from typing import TypeAlias

import numpy as np
from scipy import optimize, sparse

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.numerics.linalg import weighted_quantile

Cells: TypeAlias = sparse.csr_array

_FEW_VALUES = 6  # a column with no more values than this is categorical
_LEAST_CELL = 10  # fewer rows cannot estimate a distribution
_LEAST_STRATUM = 60  # rows that a pattern needs for a kernel of its own
_BANDWIDTHS = (0.05, 0.08, 0.12, 0.18, 0.25, 0.35)  # wider cells can hardly show a slope
_INDEX_ROWS = 2000  # a sample of this size finds the index, which bounds its cost


def marginal(rows: ModelData) -> Cells:
    return indicators(np.zeros(len(rows), dtype=int))


def conditional(
    rows: ModelData, pilot_mean: Array, bandwidth: float | None, by_index: bool
) -> tuple[Cells, str]:
    """Return the smoother that suits the covariates, and its name."""
    weights, columns = rows.weights, _varying_columns(rows)
    continuous, patterns, roomy = covariates_and_strata(rows)
    sizes = np.bincount(patterns, weights)
    if not continuous and sizes[sizes < _LEAST_CELL].sum() <= 0.1 * sizes.sum():
        return indicators(patterns), "categories"
    if len(continuous) == 1 and roomy:
        return _kernel(continuous[0], patterns, weights, bandwidth), "one covariate"
    if by_index and continuous:
        inputs = continuous if roomy else continuous + list(filter(_is_categorical, columns))
        index = _single_index(np.column_stack(inputs), rows.y, weights)
        return _kernel(index, patterns * roomy, weights, bandwidth), "index"
    return _views(columns, pilot_mean, weights, bandwidth), "auto"


def covariates_and_strata(rows: ModelData) -> tuple[list[Array], Array, bool]:
    """Return the continuous covariates, the others' patterns, and whether all suit a kernel."""
    continuous = _continuous_covariates(rows)
    others = [own for own in _varying_columns(rows) if not continuous or _is_categorical(own)]
    patterns = _patterns(others, len(rows))
    sizes = np.bincount(patterns, rows.weights)
    return continuous, patterns, len(sizes) == 1 or sizes.min() >= _LEAST_STRATUM


def cross_validated(rows: ModelData, pilot_mean: Array, by_index: bool) -> float:
    """Return the bandwidth whose cells best predict the distribution of a row that is left out."""
    below = _below_deciles(rows.y, rows.weights)

    def error(bandwidth: float) -> float:
        cells = conditional(rows, pilot_mean, bandwidth, by_index)[0]
        return _left_out_error(cells, below, rows.weights)

    return min(_BANDWIDTHS, key=error)


def _below_deciles(y: Array, weights: Array) -> Array:
    levels = [weighted_quantile(y, weights, level) for level in np.linspace(0.1, 0.9, 9)]
    return 1.0 * (y[:, None] <= np.unique(levels))


def _left_out_error(cells: Cells, targets: Array, weights: Array) -> float:
    mass = cells.T @ weights + 1e-300
    fitted = cells @ (cells.T @ (targets * weights[:, None]) / mass[:, None])
    own = (cells.power(2) @ (1 / mass)).clip(0, 0.9)
    return float(weights @ (((targets - fitted) / (1 - own[:, None])) ** 2).sum(axis=1))


def thin_share(cells: Cells, weights: Array) -> float:
    """Return the share of the data that lies in cells of only a few rows."""
    mass, squares = cells.T @ weights, cells.power(2).T @ weights
    return float(mass[mass**2 < 0.7 * _LEAST_CELL * squares].sum() / weights.sum())


def _varying_columns(rows: ModelData) -> list[Array]:
    """Return the designs' columns, without constants and repeats."""
    columns: list[Array] = []
    for column in (column for part in rows.designs for column in rows.matrix(part).T):
        if np.ptp(column) > 0 and not any(np.array_equal(column, other) for other in columns):
            columns.append(column)
    return columns


def _is_categorical(values: Array) -> bool:
    return len(np.unique(values)) <= _FEW_VALUES


def _continuous_covariates(rows: ModelData) -> list[Array]:
    """Return the covariates with many values, taking those in the same order as one."""
    distinct: dict[bytes, Array] = {}
    for values in rows.covariates:
        if not _is_categorical(values):
            distinct.setdefault(np.unique(values, return_inverse=True)[1].tobytes(), values)
    return list(distinct.values())


def _patterns(columns: list[Array], n: int) -> Array:
    codes = np.zeros(n, dtype=np.int64)
    for column in columns:
        own = np.unique(column, return_inverse=True)[1]
        codes = np.unique(codes * (own.max() + 1) + own, return_inverse=True)[1]
    return codes


def indicators(codes: Array) -> Cells:
    return Cells((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def mid_ranks(values: Array, strata: Array, weights: Array) -> Array:
    """Return mid-ranks between 0 and 1 within each stratum, as if weighted rows were repeated."""
    tie = _patterns([strata, values], len(values))
    mass, sizes = np.bincount(tie, weights), np.bincount(strata, weights)
    before = (np.cumsum(sizes) - sizes)[strata]
    return ((np.cumsum(mass) - mass / 2)[tie] - before) / sizes[strata]


def _triangles(ranks: Array, strata: Array, points: int, half_width: Array | float) -> Cells:
    """Share each row among evenly spaced points of its stratum, by a triangular kernel."""
    spacing = 1 / (points - 1)
    half_width = np.maximum(np.broadcast_to(half_width, ranks.shape), spacing)[:, None]
    reach = min(int(np.ceil(half_width.max() / spacing - 1e-9)), points)
    near = np.floor(ranks / spacing).astype(int)[:, None] + np.arange(1 - reach, reach + 1)
    heights = (
        (1 - np.abs(near * spacing - ranks[:, None]) / half_width) * (near >= 0) * (near < points)
    )
    row, slot = np.nonzero(heights > 0)
    shares = heights[row, slot] / heights.clip(0, None).sum(axis=1)[row]
    cell = np.unique(strata[row] * points + near[row, slot], return_inverse=True)[1]
    return Cells((shares, (row, cell)))


def _kernel(values: Array, strata: Array, weights: Array, bandwidth: float | None) -> Cells:
    sizes = np.bincount(strata, weights)[strata]
    half_width = 0.2 * (sizes / 200) ** -0.2 if bandwidth is None else bandwidth
    return _triangles(mid_ranks(values, strata, weights), strata, 21, half_width)


def _views(
    columns: list[Array], pilot_mean: Array, weights: Array, bandwidth: float | None
) -> Cells:
    """Look at one covariate at a time, crossed with the pilot's mean, and stack the views.

    Crossing all covariates would leave the cells empty, and the mean alone would not identify them.
    """
    everyone, views = np.zeros(len(weights), dtype=int), []

    def by_mean(strata: Array, levels: int) -> Cells:
        points = int(np.clip(round(4 * (weights.sum() / levels / 150) ** (1 / 3)), 2, 12))
        points = points if bandwidth is None else max(round(1 / bandwidth) + 1, 2)
        if weights.sum() / levels < 3 * _LEAST_CELL:
            return indicators(strata)
        return _triangles(
            mid_ranks(pilot_mean.astype(np.float32), strata, weights), strata, points, 0.0
        )

    for codes in _factors(list(filter(_is_categorical, columns))):
        views.append(by_mean(codes, codes.max() + 1))
    whole = by_mean(everyone, 2)
    for column in columns:
        if not _is_categorical(column):
            ranks = mid_ranks(column, everyone, weights)[:, None]
            views.append(sparse.hstack([whole.multiply(ranks), whole.multiply(1 - ranks)]))
    return Cells(sparse.hstack(views)) / len(views)


def _factors(columns: list[Array]) -> list[Array]:
    """Gather columns that never are nonzero together, such as a factor's dummies, into codes."""
    factors: list[list[Array]] = []
    covered = np.zeros(0, dtype=bool)
    for column in columns:
        if not factors or (covered & (column != 0)).any():
            factors.append([])
            covered = np.zeros(len(column), dtype=bool)
        factors[-1].append(column)
        covered |= column != 0
    return [_patterns(factor, len(covered)) for factor in factors]


def _single_index(inputs: Array, y: Array, weights: Array) -> Array:
    """Find the direction along which a kernel best predicts the distribution of y (Hall & Yao)."""
    low, middle, high = np.quantile(inputs, [0.1, 0.5, 0.9], axis=0)
    inputs = (inputs - middle) / np.where(high > low, high - low, np.ptp(inputs, axis=0))
    some = slice(None, None, 1 + len(y) // _INDEX_ROWS)
    x, y, weights, everyone = (
        inputs[some],
        y[some],
        weights[some],
        np.zeros(len(y[some]), dtype=int),
    )
    below = 1.0 * (y[:, None] <= np.unique(np.quantile(y, np.linspace(0.1, 0.9, 9))))

    def left_out_error(direction: Array) -> float:
        cells = _triangles(mid_ranks(x @ direction, everyone, weights), everyone, 8, 0.0)
        return _left_out_error(cells, below, weights)

    root = np.sqrt(weights)[:, None]
    design = np.column_stack([np.ones(len(y)), x.clip(-2, 2)])
    start = np.linalg.lstsq(design * root, mid_ranks(y, everyone, weights) * root[:, 0])[0][1:]
    start /= np.linalg.norm(start) or 1.0
    simplex = np.vstack([start, start + 0.3 * np.eye(len(start))])
    options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 0.01, "maxfev": 100 * len(start)}
    return (
        inputs @ optimize.minimize(left_out_error, start, method="Nelder-Mead", options=options).x
    )
