"""The fit at one penalty, by proximal Newton steps on the terms that are or may become active."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy.linalg import blas

from robustmix._typing import Array, Numeric
from robustmix.estimators.equations import Equations, RowFunction, score_function
from robustmix.estimators.regularized.penalties import SizePenalty
from robustmix.estimators.regularized.standardised import Standardised
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.numerics.arrowhead import is_positive_definite
from robustmix.numerics.linalg import definite
from robustmix.numerics.proximal import GroupLasso, group_norms, violations

_CHEAP = 5e7  # rows times columns squared: up to here the information is made anew at every step
_SLOW = 0.3  # a step that leaves more of the violation calls for a new information
_PATIENCE = 20  # steps, after which a term that has run off ends the search
_LONGEST_STEP = 2.0  # in any row's predictor
_LEAST_CURVATURE = 1e-3  # a flatter predictor is near a boundary
_SIGMA_CURVATURE = 0.5  # a floor: that of a log sigma is 2, or under a bisquare about 1
_VANISHED = 5.0  # a fall in the log mean
_OFF_BOUNDARY = 4.0  # the log odds or log dispersion from which such a one starts again


@dataclass(frozen=True)
class Point:
    """The rows' average objective and equations at some parameters, without the penalty."""

    params: Array
    linear: list[Numeric]  # each predictor, in all rows
    value: float
    gradient: Array
    slopes: dict[tuple[int, int], Array]  # minus each row's share of the equations' derivatives
    kept: Array | None  # each used row's robustness weight, times its share of the rows

    def curvatures(self) -> Array:
        """Return the information that a standardised column typically has, in each predictor."""
        return np.array([abs(self.slopes[key, key].sum()) for key in range(len(self.linear))])


class Solver:
    """Follows a path on the rows that have ``weights``. It keeps its last point and information."""

    def __init__(
        self,
        model: Standardised,
        penalty: SizePenalty,
        function: RowFunction,
        weights: Array,
        start: Array,
    ) -> None:
        self.model, self.penalty, self.weights, self._used = model, penalty, weights, weights > 0
        rows = replace(model.problem.rows, designs={}, weights=weights / weights.sum())
        self._equations = Equations(model.problem.likelihood, rows[self._used], function)
        self._units = np.array([predictor.unit for predictor in self.likelihood.predictors])
        self._known, self._information = np.zeros(0, int), np.zeros((0, 0))
        self.start, self.point = start, self.evaluate(start)

    @property
    def likelihood(self) -> Likelihood:
        return self.model.problem.likelihood

    @property
    def function(self) -> RowFunction:
        return self._equations.function

    def use(self, function: RowFunction) -> None:
        if function is not self.function:
            self._equations = replace(self._equations, function=function)
            self.point, self._known = self.evaluate(self.point.params), self._known[:0]

    def evaluate(self, params: Array, linear: list[Numeric] | None = None) -> Point:
        everyone, rows, predictors = (
            self.model.problem.rows,
            self._equations.rows,
            self.likelihood.predictors,
        )
        linear = linear or [predictor.linear(params, everyone) for predictor in predictors]
        predicted = self.model.predicted(linear, self._used, rows)
        terms = self._equations.terms_at(predicted).times(rows.weights)
        gradient, slopes = np.zeros(len(params)), dict[tuple[int, int], Array]()
        for key, function in terms.functions.items():
            block = predictors[key].blocks[0]
            gradient[block.span] = self._in_all(function.value) @ everyone.design(block.design)
            slopes |= {(key, other): -own for other, own in function.partials.items()}
        if self.model.is_least_squares and terms.robustness_weights is not None:
            # Sigma follows the shrinkage, so the weights hardly change: reweighted least squares.
            plain = replace(self._equations, function=score_function).terms_at(predicted)
            slopes[0, 0] = -plain.functions[0].partials[0] * terms.robustness_weights
        value = float(terms.value.sum())
        return Point(params, linear, value, gradient, slopes, terms.robustness_weights)

    def _in_all(self, values: Numeric) -> Array:
        column = np.zeros(len(self._used))
        column[self._used] = values
        return column

    def has_vanishing_mean(self) -> bool:
        """Say whether a truncated family's mean has run off, as its dispersion grew without end."""
        family, model = self.likelihood.family, self.model
        is_free = ((model.keys == 0) & (model.ranks == 0))[model.groups]
        has_fallen = (self.start - self.point.params)[is_free] > _VANISHED
        return bool(family.is_truncated and family.dispersion and has_fallen.any())

    def cost(self, params: Array, alphas: Array) -> float:
        """Return the penalty."""
        sizes = group_norms(params, self.model.groups)
        remainder = self.penalty.remainder(sizes, alphas)[0]
        return float(np.sum(alphas * sizes * self.penalty.selects + remainder))

    def loss_scale(self) -> float:
        """Return the loss over minus the log-likelihood: sigma^2 for least squares, or else 1."""
        if not self.model.is_least_squares:
            return 1.0
        return float(np.exp(2 * self.likelihood.predictors[1].linked(self.point.linear[1]).value))

    def solve(self, alphas: Array, *, tol: float, maxiter: int) -> bool:
        """Meet the optimality conditions, with an alpha for each term. Say whether they are met.

        The tolerance is on each term's violation, over the root of its information.
        """
        groups, last = self.model.groups, np.inf
        is_active = np.zeros(len(alphas), dtype=bool)
        self._leave_boundaries()
        for steps in count():
            here, scale = self.point, self.loss_scale()
            sizes = group_norms(here.params, groups)
            _, pulls, bends = (own / scale for own in self.penalty.remainder(sizes, alphas))
            weights, gradient = (
                alphas * self.penalty.selects / scale,
                pulls[groups] * here.params - here.gradient,
            )
            noise = np.sqrt(here.curvatures() + _LEAST_CURVATURE / self._units**2)[self.model.keys]
            gaps = violations(here.params, gradient, groups, weights) / noise
            if not gaps.max() > tol or steps == maxiter:
                break
            if steps > _PATIENCE and self.model.diverged(here.params).any():
                break
            # Only the terms of the last step show whether its information was good.
            is_stale = gaps[is_active].max(initial=0.0) > max(_SLOW * last, tol)
            # Terms enter a few at a time, since most violations vanish once the worst are in.
            is_active = (sizes > 0) | (weights == 0)
            entering = np.argsort(np.where(is_active, 0.0, -gaps))[: 10 + is_active.sum()]
            is_active[entering[gaps[entering] > 0]] = True
            own = np.flatnonzero(is_active[groups])
            hessian = self._hessian(own, gradient, pulls, bends, is_stale=is_stale)
            model = GroupLasso(
                hessian, hessian @ here.params[own] - gradient[own], groups[own], weights
            )
            target, last = here.params.copy(), gaps.max()
            target[own] = model.minimum(target[own], noise * max(tol / 3, min(last, 1.0) / 100))
            if not self._move(target - here.params, alphas, scale):
                return bool(last < 100 * tol)  # rounding can stop it just short
        return bool(gaps.max() <= tol)

    def take_better(
        self,
        converged: bool,
        other: Solver,
        criterion: Callable[[Solver], float],
        margin: float = 0.0,
    ) -> None:
        """Move to the ``other``'s solution, unless this one ``converged`` and is as low."""
        if not converged or criterion(other) < criterion(self) - margin:
            self.point = other.point

    def _move(self, step: Array, alphas: Array, scale: float) -> bool:
        """Take a step. In least squares sigma follows on its own, as it rescales the penalty."""
        if not self.model.is_least_squares:
            return self._advance(step, alphas, scale)
        is_sigma = self.model.keys[self.model.groups] == 1
        has_moved = self._advance(step * ~is_sigma, alphas, scale)
        step = is_sigma * self.point.gradient / max(self.point.curvatures()[1], _SIGMA_CURVATURE)
        return self._advance(step, alphas, scale) or has_moved

    def _leave_boundaries(self) -> None:
        """Bring back a zero part or a dispersion that has run off, once its gradient turns."""
        here, model = self.point, self.model
        is_flat = (here.curvatures() < _LEAST_CURVATURE)[model.keys] & (model.ranks == 0)
        is_held = (is_flat & (model.keys > 0))[model.groups] & (here.params * here.gradient < 0)
        if (is_held := is_held & (np.abs(here.params) > _OFF_BOUNDARY)).any():
            back = np.where(is_held, _OFF_BOUNDARY * np.sign(here.params), here.params)
            self.point = self.evaluate(back)

    def information(
        self, own: Array, gradient: Array | None = None, *, is_stale: bool = False
    ) -> Array:
        """Return that of some parameters. A large one is kept, with the likeliest to come next."""
        is_cheap = len(self._used) * len(own) ** 2 < _CHEAP
        if is_cheap or is_stale or not np.isin(own, self._known).all():
            self._known = own
            if gradient is not None and not is_cheap:
                self._known = np.union1d(own, np.argsort(-np.abs(gradient))[: 2 * len(own)])
            self._information = self._cross_products(self._known)
        places = np.searchsorted(self._known, own)
        return self._information.take(places, axis=0).take(places, axis=1)

    def _cross_products(self, own: Array) -> Array:
        rows, slopes, pieces = self.model.problem.rows, self.point.slopes, []
        for predictor in self.likelihood.predictors:
            block = predictor.blocks[0]
            places = slice(*np.searchsorted(own, [block.span.start, block.span.stop]))
            pieces.append((places, rows.matrix(block.design).T[own[places] - block.span.start]))
        matrix = np.zeros((len(own), len(own)))
        for (a, b), slope in slopes.items():
            (one, left), (other, right) = pieces[a], pieces[b]
            if a > b or (a < b and self.model.is_least_squares) or not (left.size and right.size):
                continue
            weights = self._in_all((slope + slopes.get((b, a), slope)) / 2)
            if a == b and weights.min() >= 0:  # which halves the work
                upper = blas.dsyrk(1.0, (left * np.sqrt(weights)).T, trans=1)
                matrix[one, one] = upper + np.triu(upper, 1).T
            else:
                matrix[one, other] = left * weights @ right.T
                matrix[other, one] = matrix[one, other].T
        return matrix

    def _hessian(
        self, own: Array, gradient: Array, pulls: Array, bends: Array, *, is_stale: bool
    ) -> Array:
        """Return the information plus the remainder's curvature, made positive definite."""
        hessian, groups = self.information(own, gradient, is_stale=is_stale), self.model.groups[own]
        diagonal = np.diag_indices(len(own))
        floor = 1e-10 / self._units[self.model.keys[groups]] ** 2
        hessian[diagonal] += pulls[groups].clip(0) + floor + 1e-11 * np.abs(hessian[diagonal])
        if (pulls < 0).any():  # SCAD's is used only where it leaves a minimum
            params = self.point.params[own]
            units = params / (group_norms(params, groups)[groups] + 1e-300)
            along = np.outer(units, units * (bends - pulls)[groups]) * (groups == groups[:, None])
            if is_positive_definite(whole := hessian + along + np.diag(pulls[groups])):
                return whole
        slopes = self.point.slopes
        is_plain = len(slopes) == 1 or self.model.is_least_squares
        is_concave = is_plain and all(
            slopes[key, key].min() >= 0 for key in range(len(self._units))
        )
        if (is_concave and self.point.kept is None) or is_positive_definite(hessian):
            return hessian
        scale = np.sqrt(np.outer(*[np.abs(hessian[diagonal]) + floor] * 2))
        return definite(hessian / scale) * scale

    def _advance(self, step: Array, alphas: Array, scale: float) -> bool:
        """Halve a step until it gains. Robust equations are judged by the trapezoid rule."""
        here, rows, predictors = self.point, self.model.problem.rows, self.likelihood.predictors
        if not step.any():
            return False
        changes = [predictor.change(step, rows) for predictor in predictors]
        longest = max(np.abs(own[self._used] if np.ndim(own) else own).max() for own in changes)
        share, before = (
            min(_LONGEST_STEP / (longest + 1e-300), 1.0),
            self.cost(here.params, alphas) / scale,
        )
        for _ in range(25):
            moved = zip(here.linear, changes, self._units, strict=True)
            linear = [own + share * unit * change for own, change, unit in moved]
            there = self.evaluate(here.params + share * step, linear)
            gain = share * step @ (here.gradient + there.gradient) / 2
            if here.kept is None and abs(gain) > 1e-9:  # below which values are too noisy
                gain = there.value - here.value
            keeps_rows = here.kept is None or there.kept.sum() > 0.8 * here.kept.sum()  # type: ignore[union-attr]
            is_finite = np.isfinite(there.value + there.gradient.sum())
            if (
                is_finite
                and keeps_rows
                and gain > self.cost(there.params, alphas) / scale - before - 1e-15 * (1 + before)
            ):
                self.point = there
                return True
            share /= 2
        return False
