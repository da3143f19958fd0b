"""The effects at which the integrand is highest."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustmix._typing import Array
from robustmix.data.groups import Grouping
from robustmix.likelihoods.mixed.integrand import Curvature, Integrand, Loadings, Pairs, Point

_LONGEST_STEP = 2.0  # in units of a predictor
FLATTEST = 0.05  # a curvature of the integrand; the normal density alone has 1
_GRID = np.arange(-5.0, 1.3, 0.25)  # of v, for a level of zeros


@dataclass(frozen=True)
class Mode:
    loadings: Loadings
    point: Point
    curvature: Curvature
    converged: bool

    @cached_property
    def hessian(self) -> Pairs:
        """The rows' second derivatives in Laplace's determinant."""
        integrand, observed = self.loadings.integrand, self.point.jet.hessian
        if not integrand.expected:
            return observed
        return integrand.expected_hessian(self.point.linear, observed)

    @cached_property
    def precision(self) -> Curvature:
        """That of the normal approximation to the effects, given the rows."""
        is_own = self.loadings.integrand.expected
        return Curvature.of(self.loadings, self.hessian) if is_own else self.curvature

    @property
    def is_flat(self) -> bool:
        """Whether a level's two modes all but merge. Laplace's approximation diverges there."""
        return bool(self.precision.factors.pivots.min() ** 2 < FLATTEST)


def find_mode(
    integrand: Integrand,
    params: Array,
    near: Mode | Array | None = None,
    *,
    tol: float = 1e-8,
    margin: float = 0.0,
) -> Mode:
    """Maximise over the effects, from those ``near`` or else from zero, to within ``tol`` units.

    A level of only zeros can have two modes: its mean is low, or its zeros are structural. It
    moves to the other if that is higher by the ``margin``.
    """
    loadings = Loadings.at(integrand, params)
    start, stale = (near.point.effects, near.curvature) if isinstance(near, Mode) else (near, None)
    if start is None:
        start = np.append(np.zeros(integrand.design.pattern.size), params[integrand.integrated])
    point = loadings.point(start, integrand.linear(params), loadings.changes(start))
    if np.isinf(margin) or not integrand.only_zeros:
        return _newton(loadings, point, stale, tol, 100)
    mode = _newton(loadings, point, stale, tol, 15)
    point = mode.point
    for term, rows in integrand.only_zeros.items():
        point = _highest(loadings, point, term, rows, margin * mode.converged)
    return (
        mode if mode.converged and point is mode.point else _newton(loadings, point, None, tol, 100)
    )


def _newton(
    loadings: Loadings, point: Point, stale: Curvature | None, tol: float, most: int
) -> Mode:
    """Do Newton's method with step halving. A ``stale`` curvature serves for the first step."""
    integrand, last = loadings.integrand, np.inf
    likelihood, units = integrand.likelihood, integrand.design.units
    counts = 1.0 if integrand.weights is None else integrand.weights > 0
    is_quadratic = likelihood.family.is_normal and not (likelihood.main.link or likelihood.masses)
    for _ in range(most):
        curvature = stale or Curvature.of(loadings, point.jet.hessian)
        step = curvature.solve(point.gradient)
        changes = loadings.changes(step)
        length = max(
            np.abs(own * counts).max() / units.get(key, 1.0) for key, own in changes.items()
        )
        if not np.isfinite(length + point.height):
            break
        # Rounding can keep the steps from shrinking to the tolerance.
        is_short = length < tol or last / 1.1 < length < 1e-5
        if stale is None and is_short and abs(step @ point.gradient) < 1e3 * tol:
            return Mode(loadings, point, curvature, True)
        share = 1.0 if is_quadratic else _LONGEST_STEP / max(length, _LONGEST_STEP)
        for _ in range(1 if stale else 30):
            moves = changes if share == 1 else {key: share * own for key, own in changes.items()}
            there = loadings.point(point.effects + share * step, point.linear, moves)
            if there.height > point.height - 1e-11 * abs(point.height) or length < 1e-4:
                point = there
                break
            share /= 2
        else:
            if stale is None:
                break
        last, stale = np.inf if stale else length, None
    return Mode(loadings, point, curvature, False)


def _highest(loadings: Loadings, point: Point, term: int, rows: Array, margin: float) -> Point:
    """Search along a term's first effect, in the levels of these ``rows``, with all else held."""
    design = loadings.integrand.design
    slot = design.slots.index((term, 0))
    positions, numbers = np.unique(design.pattern.index[slot][rows], return_inverse=True)
    now, values = point.effects[positions, None], loadings.values[slot][rows, None]
    sums = Grouping.of(numbers, np.ones(len(rows)), len(positions)).sums
    grid = _GRID * np.sign(sums(values))
    linear = [own[rows, None] if np.ndim(own) else own for own in point.linear]
    jet = loadings.integrand.jet([linear[0] + values * (grid - now)[numbers], *linear[1:]], rows)
    heights = sums(jet.value) - grid**2 / 2
    slopes, curvatures = (
        sums(jet.gradient[0] * values) - grid,
        1 - sums(jet.hessian[0, 0] * values**2),
    )
    steps = (slopes / np.maximum(curvatures, 1e-3)).clip(-0.13, 0.13)  # to the top between two
    heights += steps * (slopes - curvatures * steps / 2)
    best = np.arange(len(positions)), np.nan_to_num(heights, nan=-np.inf).argmax(axis=1)
    gains = heights[best] - sums(point.jet.value[rows]) + now[:, 0] ** 2 / 2
    moves = (grid + steps - now)[best]
    if not (better := (gains > margin) & (np.abs(moves) > 0.3)).any():
        return point
    step = np.zeros(len(point.effects))
    step[positions] = moves * better
    return loadings.point(point.effects + step, point.linear, loadings.changes(step))
