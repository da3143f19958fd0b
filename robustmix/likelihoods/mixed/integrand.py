"""The log of the rows' density times that of the effects, with its gradient and curvature."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from robustmix._typing import Array, Numeric
from robustmix.data.model_data import ModelData
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.mixed.terms import RandomDesign
from robustmix.likelihoods.predictors import PredictorValue
from robustmix.numerics.autodiff import Jet
from robustmix.numerics.multifrontal import Factors

ByKey = Mapping[int, Numeric]  # a value for each row, for some of the predictors
Pairs = Mapping[tuple[int, int], Numeric]  # likewise for pairs of them, in ascending order


def entry(pairs: Pairs, a: int, b: int) -> Numeric | None:
    return pairs.get((a, b) if a <= b else (b, a))


def times(pairs: Pairs, changes: ByKey) -> dict[int, Numeric]:
    """Multiply each row's symmetric matrix by its vector."""
    total: dict[int, Numeric] = {}
    for (a, b), value in pairs.items():
        for one, other in {(a, b), (b, a)}:
            if other in changes:
                term = value * changes[other]
                total[one] = total[one] + term if one in total else term
    return total


@dataclass(frozen=True)
class Integrand:
    """The sum of the rows' weighted log densities, less v'v / 2.

    A robust fit freezes ``weights``; ``centres``, which are subtracted from the rows' scores; and
    for each term the ``excess`` covariance of each level, beyond that which all levels have.
    For ``reml`` the mean's coefficients are integrated out too, and follow v among the effects.
    With ``expected``, Laplace's determinant has the `expected_hessian`.
    """

    likelihood: Likelihood
    rows: ModelData
    design: RandomDesign
    reml: bool = False
    weights: Array | None = None
    centres: ByKey = field(default_factory=dict)
    excess: Sequence[Array] | None = None
    expected: bool = False

    @property
    def integrated(self) -> slice:
        """The positions of the parameters that are integrated out."""
        return self.likelihood.main.blocks[0].span if self.reml else slice(0, 0)

    @cached_property
    def row_weights(self) -> Array:
        return self.rows.weights if self.weights is None else self.rows.weights * self.weights

    @cached_property
    def _is_weighted(self) -> bool:
        return bool((self.row_weights != 1).any())

    def factors(self, params: Array) -> list[Array]:
        """Return each term's L; if some levels have an excess covariance, one for each level."""
        factors = [term.lower(params) for term in self.design.terms]
        for t, excess in enumerate(self.excess or ()):
            if (wider := excess.any(axis=(1, 2))).any():
                common, factors[t] = factors[t], np.tile(factors[t], (len(excess), 1, 1))
                factors[t][wider] = np.linalg.cholesky(common @ common.T + excess[wider])
        return factors

    def linear(self, params: Array) -> list[Numeric]:
        """Return the linear predictors, without what is integrated out."""
        others = params.copy()
        others[self.integrated] = 0.0
        return [predictor.linear(others, self.rows) for predictor in self.likelihood.predictors]

    def natural(self, linear: Sequence[Numeric], rows: ModelData) -> list[PredictorValue]:
        pairs = zip(self.likelihood.predictors, linear, strict=True)
        return [predictor.natural(own, rows) for predictor, own in pairs]

    def jet(self, linear: Sequence[Numeric], some: slice | Array | None = None) -> Jet:
        """Return the rows' terms, with derivatives in these linear predictors.

        For ``some`` of the rows, the predictors have several values along a second axis.
        """
        rows, weights, centres = self.rows, self.row_weights, self.centres
        if some is not None:
            trials, sizes = (
                own if own is None else own[some, None] for own in (rows.trials, rows.var_weights)
            )
            weights = weights[some, None]
            rows = ModelData(rows.y[some, None], {}, weights, trials=trials, var_weights=sizes)
            centres = {key: own[some, None] for key, own in centres.items()}
        predicted = self.natural(linear, rows)
        jet = self.likelihood.density(predicted, rows).log_density
        for key, centre in centres.items():
            jet += Jet(-centre * predicted[key].value, {key: -centre})
        if any(own.slope is not None for own in predicted):
            jet = _through_links(jet, predicted)
        if not self._is_weighted:
            return jet.map(lambda own: own if np.ndim(own) else np.broadcast_to(own, rows.y.shape))
        if self.weights is None or np.isfinite(np.sum(jet.value)):
            return jet.map(lambda own: own * weights)
        return jet.map(lambda own: np.where(weights > 0, own * weights, 0.0))

    @property
    def is_inflated(self) -> bool:
        """Whether a zero may be structural or not. Its log density is then far from concave."""
        return self.likelihood.has_point_mass and not self.likelihood.family.is_truncated

    def expected_hessian(self, linear: Sequence[Numeric], observed: Pairs) -> Pairs:
        """Replace the part of the rows' Hessians that is about being zero by its expectation.

        With the odds r of a zero, and the gradient g and Hessian h of its log probability, that
        part is h for a zero and -r h - r (1 + r) g g' otherwise. Its expectation is -r g g'.
        """
        zero, is_zero = self._of_zeros.jet(linear), self.rows.y == 0
        odds, slopes = 1 / np.expm1(np.maximum(-zero.value, 1e-12)), zero.gradient
        expected, weights = {}, self.row_weights
        for (a, b), own in observed.items():
            outer = odds * slopes.get(a, 0.0) * slopes.get(b, 0.0)
            change = odds * (zero.hessian.get((a, b), 0.0) + outer)
            both = np.where(is_zero, -outer * weights, own + change * weights)
            expected[a, b] = np.where(weights > 0, both, 0.0)
        return expected

    @cached_property
    def _of_zeros(self) -> Integrand:
        rows = replace(self.rows, y=np.zeros(len(self.rows)), weights=np.ones(len(self.rows)))
        return Integrand(self.likelihood, rows, self.design)

    @cached_property
    def only_zeros(self) -> dict[int, Array]:
        """For each term of the mean, the rows of its levels whose zeros may all be structural."""
        if not self.is_inflated:
            return {}
        counted, design = (self.rows.y != 0) * self.row_weights, self.design
        found = {
            t: np.flatnonzero((np.bincount(codes, counted) < 0.1)[codes] & (self.row_weights > 0))
            for t, (term, codes) in enumerate(zip(design.terms, design.codes, strict=True))
            if term.key == 0
        }
        return {t: rows for t, rows in found.items() if rows.size}

    def changes(self, step: Array) -> dict[int, Numeric]:
        """Return how a step in the conditional likelihood's parameters moves the predictors."""
        return {
            key: predictor.change(step, self.rows) * predictor.unit
            for key, predictor in enumerate(self.likelihood.predictors)
            if step[predictor.blocks[0].span].any()
        }

    def gradient(self, slopes: ByKey) -> Array:
        """Turn the rows' derivatives in the predictors into the sum's in their parameters."""
        gradient = np.zeros(self.likelihood.size)
        for key, values in slopes.items():
            (block,) = self.likelihood.predictors[key].blocks
            is_constant = block.design is None
            gradient[block.span] = (
                values.sum() if is_constant else values @ self.rows.design(block.design)
            )
        return gradient


def _through_links(jet: Jet, predicted: Sequence[PredictorValue]) -> Jet:
    gradient, hessian = dict(jet.gradient), dict(jet.hessian)
    for key, own in enumerate(predicted):
        if own.slope is not None:
            for pair in hessian:
                if key in pair:
                    hessian[pair] = hessian[pair] * own.slope ** pair.count(key)
            hessian[key, key] = hessian[key, key] + gradient[key] * own.second
            gradient[key] = gradient[key] * own.slope
    return Jet(jet.value, gradient, hessian)


@dataclass(frozen=True)
class Loadings:
    """The matrix Z L, which takes v to the predictors; for REML, beside the mean's design."""

    integrand: Integrand
    factors: list[Array]
    values: list[Array]

    @classmethod
    def at(cls, integrand: Integrand, params: Array) -> Loadings:
        factors = integrand.factors(params)
        return cls(integrand, factors, integrand.design.loadings(factors))

    def changes(self, effects: Array) -> dict[int, Array]:
        design, total = self.integrand.design, dict[int, Array]()
        for key, values, index in zip(design.keys, self.values, design.pattern.index, strict=True):
            term = values * effects.take(index)
            total[key] = total[key] + term if key in total else term
        if len(effects) > design.pattern.size:
            total[0] = total.get(0, 0.0) + self._mean_design @ effects[design.pattern.size :]
        return total

    def sums(self, slopes: ByKey, *, of_all: bool = True) -> Array:
        """Multiply by the transpose. Unless ``of_all``, leave out the mean's design."""
        design = self.integrand.design
        total = np.zeros(design.pattern.size)
        for key, values, index in zip(design.keys, self.values, design.pattern.index, strict=True):
            if key in slopes:
                total += np.bincount(index, values * slopes[key], len(total))
        if not (self.integrand.reml and of_all):
            return total
        return np.append(total, slopes[0] @ self._mean_design)

    @property
    def _mean_design(self) -> Array:
        return self.integrand.rows.design(self.integrand.likelihood.main.blocks[0].design)  # type: ignore[return-value]

    def point(self, effects: Array, linear: Sequence[Numeric], changes: ByKey) -> Point:
        """Evaluate the integrand at ``effects``, which make these changes to the predictors."""
        linear = [own + changes[key] if key in changes else own for key, own in enumerate(linear)]
        jet, v = self.integrand.jet(linear), effects[: self.integrand.design.pattern.size]
        gradient = self.sums(jet.gradient)
        gradient[: len(v)] -= v
        return Point(effects, linear, jet, float(jet.value.sum() - v @ v / 2), gradient)

    def factorised(self, hessian: Pairs) -> Factors:
        """Factorise the information of v, given the rows' second derivatives."""
        keys, pattern = self.integrand.design.keys, self.integrand.design.pattern

        def product(j: int, k: int) -> Array | None:
            second = entry(hessian, keys[j], keys[k])
            return None if second is None else -second * self.values[j] * self.values[k]

        return Factors.of(pattern, pattern.assemble(product))

    def profile(self, hessian: Pairs, factors: Factors, positions: range) -> tuple[Array, Array]:
        """Return how some parameters move the mode, and their information with v profiled out."""
        integrand, moves, crossed, own = self.integrand, [], [], []
        for position in positions:
            step = np.eye(1, integrand.likelihood.size, position)[0]
            slopes = times(hessian, integrand.changes(step))
            crossed.append(self.sums(slopes, of_all=False))
            moves.append(factors.solve(crossed[-1]))
            own.append(integrand.gradient(slopes)[positions])
        information = -np.array(own) - np.array(crossed) @ np.array(moves).T
        return np.array(moves), (information + information.T) / 2


@dataclass(frozen=True)
class Curvature:
    """The information of all that is integrated out.

    For REML, the coefficients have the covariance ``root @ root.T``, and each ``moves`` v's mode.
    """

    factors: Factors
    moves: Array
    root: Array

    @classmethod
    def of(cls, loadings: Loadings, hessian: Pairs) -> Curvature:
        factors, span = loadings.factorised(hessian), loadings.integrand.integrated
        if not span.stop:
            return cls(factors, np.zeros((0, factors.pattern.size)), np.zeros((0, 0)))
        moves, information = loadings.profile(hessian, factors, range(span.stop))
        values, vectors = np.linalg.eigh(np.nan_to_num(information))
        return cls(factors, moves, vectors / np.sqrt(np.maximum(np.abs(values), 1e-10)))

    def solve(self, vector: Array) -> Array:
        size = self.factors.pattern.size
        own = self.factors.solve(vector[:size])
        if not self.root.size:
            return own
        rest = self.root @ (self.root.T @ (vector[size:] + self.moves @ vector[:size]))
        return np.append(own + rest @ self.moves, rest)


@dataclass(frozen=True)
class Point:
    """The integrand at some ``effects``: its rows' terms, its ``height`` and its gradient."""

    effects: Array
    linear: list[Numeric]
    jet: Jet
    height: float
    gradient: Array
