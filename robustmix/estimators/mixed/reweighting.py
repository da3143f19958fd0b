"""The robust fit's iteration: freeze the weights, and climb the likelihood that they give."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from robustmix._typing import Array
from robustmix.estimators.mixed.marginal import Marginal, State
from robustmix.estimators.mixed.problem import MixedProblem
from robustmix.estimators.mixed.weights import (
    LEAST_DEVIATION,
    Levels,
    Limits,
    RowRule,
    RowWeights,
    expected_covariance,
    level_weights,
    predictor_variances,
    row_weights,
)
from robustmix.estimators.penalty import Penalty
from robustmix.likelihoods.mixed.integrand import Integrand, Loadings
from robustmix.likelihoods.mixed.mode import Mode, find_mode
from robustmix.numerics.newton import Solution

ROUGH = 1e-3  # a decrement that is enough to decide which rows to use
_LENIENT_SWEEPS = 3  # until the effects are fitted, residuals are wider than the family's
_CAUTION = 20.0  # a deviation that leaps ahead of the weights lets outlying levels in
_SETTLED = 2e-3  # a change in any weight
_LEAST_SHARE, _MOST_SHARE, _STEADY_SWEEPS = 0.1, 2.0, 4
_REFRESH = 8  # sweeps between new information matrices


@dataclass(frozen=True)
class Weighted:
    """The weights of rows and of levels, and the fit that goes with them."""

    rows: RowWeights
    levels: list[Levels]
    marginal: Marginal
    state: State

    def effects_in_rows(self) -> dict[int, Array]:
        """Return what the effects add to each predictor that has any."""
        loadings = self.state.mode.loadings
        size = loadings.integrand.design.pattern.size
        return loadings.changes(self.state.mode.point.effects[:size])


@dataclass(frozen=True)
class Reweighting:
    """The iteration on the rows that are ``used``, which are not those of ``dropped`` levels.

    The weights of those levels and of their rows stay as they were.
    """

    problem: MixedProblem
    integrand: Integrand
    rule: RowRule
    limits: list[Limits]  # for each term's levels
    used: Array
    dropped: list[Array] | None = None
    penalty: Penalty | None = None  # of smooth terms

    @property
    def in_dropped(self) -> Array:
        pairs = zip(self.dropped or (), self.problem.design.codes, strict=False)
        return np.any([np.zeros_like(self.used), *(own[codes] for own, codes in pairs)], axis=0)

    def step_norm(self, step: Array) -> float:
        changes = (
            own.change(step, self.problem.rows) for own in self.problem.likelihood.predictors
        )
        longest = max(np.abs(own * self.used if np.ndim(own) else own).max() for own in changes)
        return max(longest, _CAUTION * np.abs(step[self.problem.first :]).max())

    def first(self, params: Array, effects: list[Array], levels: list[Levels]) -> Weighted:
        """Weigh the rows at a start."""
        integrand = replace(self.integrand, excess=[own.excess for own in levels])
        loadings = Loadings.at(integrand, params)
        v = _spherical(loadings, effects, params)
        point = loadings.point(v, integrand.linear(params), loadings.changes(v))
        rows = row_weights(integrand, point.linear, self.rule, lenient=True)
        return self._frozen(rows, levels, params, effects, 1e-4)

    def _frozen(
        self,
        rows: RowWeights,
        levels: list[Levels],
        params: Array,
        effects: list[Array],
        tol: float,
    ) -> Weighted:
        weights = rows.weights * rows.factors * (self.used & ~self.in_dropped)
        excess = [own.excess for own in levels]
        integrand = replace(self.integrand, weights=weights, centres=rows.centres, excess=excess)
        # Zeros seldom put a level far out, so nothing is lost there that a bonus must make up for.
        pairs = zip(levels, integrand.design.terms, strict=True)
        bonus = [own.bonus * (term.key == 0) for own, term in pairs]
        marginal = Marginal(integrand, bonus=bonus, penalty=self.penalty)
        v = _spherical(Loadings.at(integrand, params), effects, params)
        return Weighted(rows, levels, marginal, marginal(params, v, tol))

    def refrozen(
        self, last: Weighted, share: float = 1.0, *, lenient: bool = False, tol: float = 1e-6
    ) -> Weighted:
        """Move the weights this ``share`` of the way to those that the last fit gives."""
        params, mode = last.state.params, _regular(last.state.mode, last.state.params)
        covariance = expected_covariance(mode)
        # A row that counts has pulled its effects towards it, and needs no benefit of the doubt.
        doubt = predictor_variances(mode, covariance) * (1 - last.rows.weights * self.used)
        pairs = zip(last.levels, self.problem.design.codes, strict=True)
        ordinary = np.min([own.weights[codes] for own, codes in pairs], axis=0)
        rows = row_weights(
            self.integrand, mode.point.linear, self.rule, doubt, ordinary, lenient=lenient
        )
        moved = last.rows.weights + share * ~self.in_dropped * (rows.weights - last.rows.weights)
        moved = moved.clip(0, 1)
        levels = level_weights(mode, params, covariance, self.limits)
        for t, (old, new) in enumerate(zip(last.levels, levels, strict=True)):
            is_held = np.zeros(len(old.weights), bool) if self.dropped is None else self.dropped[t]
            weights = (old.weights + share * ~is_held * (new.weights - old.weights)).clip(0, 1)
            covariances = np.where(is_held[:, None, None], old.covariances, new.covariances)
            levels[t] = replace(
                new, weights=np.where(weights > 1 - 1e-7, 1.0, weights), covariances=covariances
            )
        return self._frozen(
            replace(rows, weights=moved), levels, params, _effects(last.state.mode), tol
        )

    def reopened(self, last: Weighted, start: Array) -> Weighted:
        """Give the zero part's terms their ``start`` again: a variance near zero holds on."""
        params = last.state.params.copy()
        for term in self.problem.design.terms:
            if term.key and np.abs(params[term.span]).max() < np.abs(start[term.span]).max():
                params[term.span] = start[term.span]
        if (params == last.state.params).all():
            return last
        effects = [0 * own for own in _effects(last.state.mode)]
        return self._frozen(last.rows, last.levels, params, effects, 1e-4)

    def highest(self, rows: RowWeights, levels: list[Levels], near: Weighted) -> float:
        """Return the maximum of the likelihood that these weights give."""
        effects = _effects(near.state.mode)
        marginal = replace(
            self._frozen(rows, levels, near.state.params, effects, 1e-4).marginal, bonus=()
        )
        state = marginal(near.state.params, near.state.mode.point.effects)
        information = marginal.rough_information(state)
        return marginal.climb(state, information, self.step_norm, maxiter=30, tol=0.01)[0].value

    def with_dropped_rows(self, last: Weighted) -> Weighted:
        """Find the effects again, from the rows of the dropped levels too."""
        whole = replace(self, integrand=replace(self.integrand, reml=False), dropped=None)
        return whole._frozen(
            last.rows, last.levels, last.state.params, _effects(last.state.mode), 1e-8
        )

    def settle(self, last: Weighted, sweeps: int) -> Weighted:
        """Update the weights and the effects, with the parameters held."""
        for _ in range(sweeps):
            last, before = self.refrozen(last), last
            if not _change(last, before) > _SETTLED:
                break
        return last

    def solve(
        self, last: Weighted, *, maxiter: int, tol: float, is_start: bool = False
    ) -> tuple[Weighted, Solution]:
        """Alternate until a step's squared length, in standard errors, is below ``tol``."""
        path, pace, information = [(last.state.params, last.state.value)], _Pace(), None
        for sweep in range(maxiter + 1):
            lenient = is_start and sweep < _LENIENT_SWEEPS
            now = (
                last if is_start and not sweep else self.refrozen(last, pace.share, lenient=lenient)
            )
            if not np.isfinite(now.state.value):
                now = last
            if information is None or sweep % _REFRESH == 0 or lenient:
                information = now.marginal.rough_information(now.state)
            state, solution = self._step(now, information, pace.share, tol, int(sweep < maxiter))
            information, change = solution.evaluation.information, _weights(now) - _weights(last)
            settled = np.abs(change).max() < pace.share * max(_SETTLED, 3 * np.sqrt(tol))
            settled = settled and now is not last and not lenient
            is_root = settled and solution.converged and len(solution.path) == 1
            if is_root and sweep < maxiter and not is_start:
                away = now.marginal.off_saddle(state, now.marginal.rough_information(state))
                is_root, state = away is state, away
            last, pace = replace(now, state=state), pace.after(change, may_slow=not lenient)
            if is_root or sweep == maxiter or not np.isfinite(state.value):
                break
            path.append((state.params, state.value))
        return last, replace(solution, converged=bool(is_root), path=path)

    def _step(
        self, fit: Weighted, information: Array, share: float, tol: float, steps: int
    ) -> tuple[State, Solution]:
        """Move the parameters, by no more than this ``share`` of a Newton step."""
        damping = min(share, 1.0)
        state, solution = fit.marginal.climb(
            fit.state, information / damping, self.step_norm, maxiter=steps, tol=tol * damping
        )
        if damping < 1:  # the secant's update was of the damped matrix
            evaluation = replace(solution.evaluation, information=information)
            solution = replace(solution, evaluation=evaluation)
        return state, solution


@dataclass(frozen=True)
class _Pace:
    """The ``share`` of the way that a sweep goes: less if the weights swing, more if they creep."""

    share: float = 1.0
    change: Array | None = None
    steady: int = 0

    def after(self, change: Array, *, may_slow: bool) -> _Pace:
        if self.change is None or not self.change.any():
            return _Pace(self.share, change)
        repeated = change @ self.change / (self.change @ self.change)
        if repeated < -0.5 and may_slow:
            return _Pace(max(0.7 * self.share, _LEAST_SHARE), change)
        steady = (self.steady + 1) * (repeated > 0.9)
        if steady < _STEADY_SWEEPS:
            return _Pace(self.share, change, steady)
        return _Pace(min(2 * self.share, _MOST_SHARE), change)


def continued(first: Solution, second: Solution) -> Solution:
    return replace(second, path=[*first.path[:-1], *second.path])


def _weights(fit: Weighted) -> Array:
    return np.concatenate([fit.rows.weights, *(own.weights for own in fit.levels)])


def _change(one: Weighted, other: Weighted) -> float:
    return float(np.abs(_weights(one) - _weights(other)).max())


def _regular(mode: Mode, params: Array) -> Mode:
    """Return the mode under covariances that are not quite singular."""
    integrand, raised = mode.loadings.integrand, params.copy()
    for term in integrand.design.terms:
        diagonal = raised[term.first : term.first + term.width]
        diagonal[np.abs(diagonal) < LEAST_DEVIATION] = LEAST_DEVIATION
    return mode if (raised == params).all() else find_mode(integrand, raised, mode)


def _effects(mode: Mode) -> list[Array]:
    """Return each term's L v."""
    pairs = zip(mode.loadings.factors, mode.loadings.integrand.design.positions, strict=True)
    return [(factors @ mode.point.effects[own][:, :, None])[:, :, 0] for factors, own in pairs]


def _spherical(loadings: Loadings, effects: list[Array], params: Array) -> Array:
    """Return the v that gives these effects, followed by any coefficients of REML."""
    integrand = loadings.integrand
    v = np.zeros(integrand.design.pattern.size)
    for factors, own, positions in zip(
        loadings.factors, effects, integrand.design.positions, strict=True
    ):
        gram = factors.mT @ factors + 1e-12 * np.eye(own.shape[1])
        v[positions] = np.linalg.solve(gram, factors.mT @ own[:, :, None])[:, :, 0]
    return np.append(v, params[integrand.integrated])
