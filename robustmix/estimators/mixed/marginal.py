"""Maximising the likelihood once the effects are integrated out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from robustmix._typing import Array
from robustmix.estimators.penalty import Penalty
from robustmix.likelihoods.mixed.integrand import Integrand
from robustmix.likelihoods.mixed.laplace import Integral
from robustmix.likelihoods.mixed.likelihood import integrate
from robustmix.likelihoods.mixed.mode import Mode, find_mode
from robustmix.likelihoods.mixed.terms import RandomDesign, triangular
from robustmix.numerics.multifrontal import Entries
from robustmix.numerics.newton import Evaluation, Secant, Solution, newton

_DIFFERENCE = 2e-4  # of a standard error, and of a unit at most
_MARGIN = 0.5  # the likelihood jumps where a level changes its mode, so on the way it seldom does
_NO_VARIANCE = 1e-6  # a deviation's squared distance from zero, in standard errors
StepNorm = Callable[[Array], float]


@dataclass(frozen=True)
class State:
    """The marginal log-likelihood and its gradient at some working parameters."""

    params: Array
    value: float
    gradient: Array
    integral: Integral

    @property
    def mode(self) -> Mode:
        return self.integral.mode


@dataclass(frozen=True)
class Marginal:
    """The log of the integral, with so many ``points``.

    A robust fit adds tr(L' B L) / 2 for each term, where B is its ``bonus``. For REML, solvers
    see only the ``free`` parameters, and the mean's coefficients are those at the mode.
    """

    integrand: Integrand
    points: int = 1
    bonus: Sequence[Array] = ()
    penalty: Penalty | None = None  # of smooth terms

    @property
    def free(self) -> slice:
        return slice(self.integrand.integrated.stop, None)

    def __call__(
        self,
        params: Array,
        near: Mode | Array | None = None,
        tol: float = 1e-8,
        margin: float = _MARGIN,
    ) -> State:
        design = self.integrand.design
        integral = integrate(
            find_mode(self.integrand, params, near, tol=tol, margin=margin), self.points
        )
        value, gradient = integral.value, integral.gradient(params)
        for term, bonus in zip(design.terms, self.bonus, strict=False):
            slopes = bonus @ term.lower(params)
            value += np.sum(slopes * term.lower(params)) / 2
            gradient[term.span] += term.packed(slopes)
        if self.penalty is not None:
            value, gradient = (
                value - self.penalty.value(params),
                gradient - self.penalty.gradient(params),
            )
        params = np.append(integral.mode.point.effects[design.pattern.size :], params[self.free])
        return State(params, value if integral.mode.converged else np.nan, gradient, integral)

    def breaks_down(self, state: State) -> bool:
        return self.points == 1 and state.mode.is_flat

    def profile_information(self, state: State) -> Array:
        """Return the information of the conditional likelihood, with the effects profiled out."""
        mode, size = state.mode, self.integrand.likelihood.size
        own = mode.loadings.profile(mode.hessian, mode.precision.factors, range(size))[1]
        return own if self.penalty is None else own + np.diag(self.penalty.precisions[:size])

    def rough_information(self, state: State) -> Array:
        """Return the profile information of coefficients, and differences for other parameters."""
        design, likelihood = self.integrand.design, self.integrand.likelihood
        sizes = [
            np.full(len(term.entries), len(own) / (np.sum(term.lower(state.params) ** 2) + 1e-6))
            for term, own in zip(design.terms, design.positions, strict=True)
        ]
        rough = linalg.block_diag(self.profile_information(state), np.diag(np.concatenate(sizes)))
        differenced = np.arange(len(rough)) >= likelihood.size
        for predictor in likelihood.predictors:
            differenced[predictor.blocks[0].span] = predictor.is_constant
        if self.integrand.reml:
            first = self.free.start
            coupling = np.linalg.lstsq(rough[:first, :first], rough[:first])[0]
            rough -= rough[:, :first] @ coupling
        positions = np.flatnonzero(differenced)
        steps = np.eye(len(rough))[positions] * _lengths(rough.diagonal()[positions])[:, None]
        for position, step, there in zip(positions, steps, self._around(state, steps), strict=True):
            if np.isfinite(there.value):
                rough[position] = rough[:, position] = (state.gradient - there.gradient) / step[
                    position
                ]
        return rough[self.free, self.free]

    def information(self, state: State, rough: Array) -> tuple[Array, Array]:
        """Return minus the Hessian, by differences of the gradient; and how REML's mean moves.

        The differences follow the axes of a ``rough`` information, so that a direction in which
        the likelihood is flat is not blurred by the others' errors.
        """
        first, own = self.free.start, self.integrand.likelihood.size - self.free.start
        axes = linalg.block_diag(np.linalg.eigh(rough[:own, :own])[1], np.eye(len(rough) - own))
        lengths = _lengths(np.einsum("ij,ij->j", axes, rough @ axes))
        steps = np.pad((axes * lengths).T, ((0, 0), (first, 0)))
        changes = (
            np.array(
                [
                    np.append(
                        there.params[:first] - state.params[:first],
                        (state.gradient - there.gradient)[self.free],
                    )
                    for there in self._around(state, steps)
                ]
            ).T
            @ (axes / lengths).T
        )
        return (changes[first:] + changes[first:].T) / 2, changes[:first]

    def _around(self, state: State, steps: Array) -> Iterator[State]:
        return (self(state.params + step, state.mode, 1e-7, np.inf) for step in steps)

    def climb(
        self, state: State, information: Array, step_norm: StepNorm, *, maxiter: int, tol: float
    ) -> tuple[State, Solution]:
        """Take quasi-Newton steps from an ``information``. The path has all the parameters."""
        free, best, seen = self.free, state, {}

        def whole(own: Array) -> Array:
            return np.append(best.params[: free.start], own)

        def evaluate(own: Array) -> tuple[float, Array]:
            nonlocal best
            there = self(whole(own), best.mode, 1e-7)
            best, seen[own.tobytes()] = (
                there if there.value > best.value - 1e-9 else best,
                there.params,
            )
            return there.value, there.gradient[free]

        first = Evaluation(state.value, state.gradient[free], information)
        solution = newton(
            Secant(evaluate, state.params[free], first),
            state.params[free],
            lambda step: step_norm(np.pad(step, (free.start, 0))),
            maxiter=maxiter,
            tol=tol,
            first=first,
            until=lambda *_: best is not state and self.breaks_down(best),
        )
        seen[state.params[free].tobytes()] = state.params
        if not self.breaks_down(best) and (best.params[free] != solution.params).any():
            best = self(whole(solution.params), best.mode, margin=np.inf)
        path = [(seen.get(own.tobytes(), best.params), value) for own, value in solution.path]
        return best, replace(solution, params=best.params, path=path)

    def finish(
        self, state: State, solution: Solution, step_norm: StepNorm, *, maxiter: int, tol: float
    ) -> tuple[State, Solution]:
        """Go on from a rough ``solution`` with the Hessian, and give it that of all parameters."""
        path, converged, information = (
            solution.path,
            solution.converged,
            solution.evaluation.information,
        )
        moves = np.zeros((self.free.start, len(information)))
        for attempt in range(8 if np.isfinite(state.value) else 0):
            if attempt < 3 and maxiter and self.integrand.only_zeros:
                state = self(state.params, state.mode, margin=0.0)
            exact, own = self.information(state, information)
            if self.breaks_down(state) or not np.isfinite(exact).all():
                converged = False
                break
            information, moves = exact, own
            if not (left := max(maxiter + 1 - len(path), 0)) and not converged:
                break
            start = self.off_saddle(state, information) if left else state
            there, last = self.climb(start, information, step_norm, maxiter=left, tol=tol)
            moved, state = there.params - state.params, there
            path, converged = [*path[:-1], *last.path], last.converged
            if (
                abs(moved[self.free] @ information @ moved[self.free]) < 1e-5
                and step_norm(moved) < 0.01
            ):
                break
            information = last.evaluation.information
        if (singular := on_boundary(self.integrand.design, state.params, information)) is not None:
            state = self(singular, state.mode)
        if self.integrand.reml:  # the coefficients vary about a mode that moves with the others
            root = state.mode.precision.root
            own = np.linalg.solve(root, np.hstack([np.eye(len(root)), -moves]))
            information = own.T @ own + linalg.block_diag(0 * root, information)
        evaluation = Evaluation(state.value, state.gradient, information)
        return state, Solution(
            state.params, evaluation, converged, [*path[:-1], (state.params, state.value)]
        )

    def off_saddle(self, state: State, information: Array) -> State:
        """Leave a variance of zero that is no maximum. The gradient vanishes there either way."""
        count = len(state.params) - self.integrand.likelihood.size
        values, vectors = np.linalg.eigh(np.nan_to_num(information[-count:, -count:]))
        if values[0] > -1e-4:
            return state
        step = np.pad(vectors[:, 0], (len(state.params) - count, 0)) / max(np.sqrt(-values[0]), 1.0)
        for share in (0.3, 0.03):
            if (there := self(state.params + share * step, state.mode)).value > state.value:
                return there
        return state

    def warmed_up(self, state: State, step_norm: StepNorm, steps: int = 4) -> State:
        """Take a few cheap steps that are good far from the maximum, for as long as they gain.

        Coefficients take a Newton step. Each covariance moves to where the sum of v v' would equal
        its expectation, the sum of I - cov(v) (Schall 1991).
        """
        design = self.integrand.design
        for _ in range(steps):
            params, information = state.params.copy(), self.profile_information(state)
            size = len(information)
            values, vectors = np.linalg.eigh(np.nan_to_num(information))
            step = vectors @ (vectors.T @ state.gradient[:size] / (np.abs(values) + 1.0))
            params[:size] += step / max(step_norm(np.pad(step, (0, len(params) - size))), 1.0)
            blocks = level_covariances(design, state.integral.covariance)
            for term, positions, own in zip(design.terms, design.positions, blocks, strict=True):
                v = state.mode.point.effects[positions]
                expected = _power(len(v) * np.eye(term.width) - own.sum(axis=0), -0.5, 1e-6, np.inf)
                change = _power(expected @ v.T @ v @ expected, 0.5, 0.2, 9.0)
                params[term.span] = term.packed(triangular(term.lower(params) @ change))
            there = self(params, state.mode, 1e-4, 0.0)
            gain, state = there.value - state.value, there if there.value > state.value else state
            if not gain > 2:
                break
        return state


def _lengths(information: Array) -> Array:
    return _DIFFERENCE / np.sqrt(np.maximum(np.abs(information), 1.0))


def _power(symmetric: Array, power: float, least: float, most: float) -> Array:
    values, vectors = np.linalg.eigh(symmetric)
    return (vectors * values.clip(least, most) ** power) @ vectors.T


def level_covariances(design: RandomDesign, covariance: Entries) -> list[Array]:
    """Return, for each term, each level's covariance of v given the rows."""
    blocks = [np.tile(np.eye(own.shape[1]), (len(own), 1, 1)) for own in design.positions]
    for j, (t, a) in enumerate(design.slots):
        for k, (other, b) in enumerate(design.slots):
            if other == t:
                blocks[t][design.codes[t], a, b] = design.pattern.lookup(covariance, j, k)
    return blocks


def on_boundary(design: RandomDesign, params: Array, information: Array) -> Array | None:
    """Set to zero the principal deviations that are so but for the tolerance, if there are any."""
    moved, offset = params.copy(), len(params) - len(information)
    for term in design.terms:
        vectors, deviations, _ = np.linalg.svd(term.lower(params))
        precision = np.abs(
            information.diagonal()[term.first - offset : term.span.stop - offset]
        ).max()
        if (vanishing := (deviations**2 * precision < _NO_VARIANCE) & (deviations < 0.01)).any():
            moved[term.span] = term.packed(triangular(vectors * deviations * ~vanishing))
    return None if (moved == params).all() else moved
