"""From a per-row estimating function to the sums that solvers and covariances need."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustmix._typing import Array, Numeric
from robustmix.data.groups import Grouping
from robustmix.data.model_data import ModelData
from robustmix.likelihoods.likelihood import Likelihood, PredictorValue
from robustmix.numerics.autodiff import Dual, Jet
from robustmix.numerics.newton import Evaluation, Solution, newton

INDIRECT = "indirect"  # in a row's extras: what it adds to the equations through latent estimates


@dataclass(frozen=True)
class Coupling:
    """How rows act on each other through their group's posteriors.

    For each component: the functions that its posterior multiplies, and the gradient of its log
    joint density, both by predictor.
    """

    grouping: Grouping
    posteriors: Sequence[Array]
    functions: Sequence[Mapping[int, Array]]
    gradients: Sequence[Mapping[int, Array]]


@dataclass(frozen=True)
class RowTerms:
    """Each row's objective, and its estimating function for each predictor.

    Functions that are no objective's gradient also say how much of each row they keep.
    """

    value: Array
    functions: Mapping[int, Dual]
    robustness_weights: Array | None = None
    coupling: Coupling | None = None

    def times(self, weights: Array) -> "RowTerms":
        functions = {key: function * weights for key, function in self.functions.items()}
        kept = None if self.robustness_weights is None else self.robustness_weights * weights
        return RowTerms(self.value * weights, functions, kept, self.coupling)

    @classmethod
    def gradient_of(cls, objective: Jet) -> "RowTerms":
        return cls(objective.value, {key: objective.score(key) for key in objective.gradient})


RowFunction = Callable[[Likelihood, Sequence[PredictorValue], ModelData], RowTerms]


def score_function(
    likelihood: Likelihood, predicted: Sequence[PredictorValue], rows: ModelData
) -> RowTerms:
    density = likelihood.density(predicted, rows)
    terms = RowTerms.gradient_of(density.log_density)
    if density.grouping is None:
        return terms
    scores = [joint.gradient for joint in density.joint]
    return replace(terms, coupling=Coupling(density.grouping, density.posteriors, scores, scores))


@dataclass(frozen=True)
class Equations:
    """The estimating equations of one method on one data set."""

    likelihood: Likelihood
    rows: ModelData
    function: RowFunction = score_function

    def on(self, rows: ModelData) -> "Equations":
        return replace(self, rows=rows)

    def relabelled(self, matrix: Array) -> "Equations":
        """Return the equations for parameters that ``matrix`` has reordered."""
        anchor = getattr(self.function, "anchor", None)
        if anchor is None:
            return self
        return replace(self, function=replace(self.function, anchor=matrix @ anchor))  # type: ignore[type-var]

    def terms(self, params: Array) -> RowTerms:
        """Return the terms of all rows at once, in the linear predictors, with leverage weights."""
        predicted = self.likelihood.predict(params, self.rows)
        terms = self.function(self.likelihood, predicted, self.rows)
        functions = {}
        for key, natural in terms.functions.items():
            function, own = through_links(natural, predicted), predicted[key]
            if own.slope is not None:
                function *= Dual(own.slope, {key: own.second})
            leverage_weights = self.rows.leverage_weights.get(self.likelihood.predictors[key].part)
            functions[key] = function if leverage_weights is None else function * leverage_weights
        return replace(terms, functions=functions)

    def sum(
        self, of: Callable[["Equations"], tuple[Any, ...]], size: int | None = None
    ) -> tuple[Any, ...]:
        """Add up what the equations of each block of rows give."""
        bare = self if self.rows.whole is None else self.on(self.rows[:0])  # rows must not travel
        return self.rows.sum(lambda rows: of(bare.on(rows)), size or self._block_rows)

    @property
    def _block_rows(self) -> int | None:
        """A function that sums over each row's possible responses asks for short blocks."""
        return getattr(self.function, "block_rows", None)

    def evaluate(self, params: Array) -> Evaluation:
        return Evaluation(*self.sum(lambda block: block._sums(params)))

    def per_row(self, params: Array, of: Callable[[RowTerms], Array]) -> Array:
        return self.rows.stack(lambda rows: of(self.on(rows).terms(params)), self._block_rows)

    def contributions(self, params: Array) -> Array:
        """Return the estimating function, rows by parameters, without frequency weights."""

        def of_block(rows: ModelData) -> Array:
            values = {key: f.value for key, f in self.on(rows).terms(params).functions.items()}
            return chain_rule(self.likelihood, params, rows, values) + rows.extras.get(
                INDIRECT, 0.0
            )

        return self.rows.stack(of_block, self._block_rows)

    def step_norm(self, step: Array) -> float:
        """Return the largest change that a step makes to any row's linear predictor."""

        def of_block(rows: ModelData) -> Array:
            changes = (predictor.change(step, rows) for predictor in self.likelihood.predictors)
            return np.array([max(change.max(), -change.min()) for change in changes])

        return float(self.rows.ungrouped().stack(of_block).max())

    def solve(
        self,
        start: Array,
        *,
        maxiter: int,
        tol: float,
        ridge: Numeric = 0.0,
        centre: Array | None = None,
        loose: bool = False,
    ) -> Solution:
        """Solve by Newton's method.

        A ``ridge``, a number or a matrix, ties the solution to ``centre``, by default the start.
        A ``loose`` solution is as exact, but its curvature is from up to 0.03 standard errors away.
        """
        penalty = ridge if np.ndim(ridge) else ridge * np.eye(len(start))

        def tied(params: Array) -> Evaluation:
            evaluation, away = self.evaluate(params), params - (start if centre is None else centre)
            return Evaluation(
                evaluation.value - away @ penalty @ away / 2,
                evaluation.gradient - penalty @ away,
                evaluation.information + penalty,
                evaluation.support,
            )

        # With many rows, a step that is small beside a standard error is tiny, and lands exactly.
        coarse_tol = max(tol * min(len(self.rows) / 2000, 400) ** 3, 1e-3 * loose)
        evaluate = tied if penalty.any() else self.evaluate
        return newton(
            evaluate, start, self.step_norm, maxiter=maxiter, tol=tol, coarse_tol=coarse_tol
        )

    def _sums(self, params: Array) -> tuple[Array, ...]:
        terms, rows, predictors = self.terms(params), self.rows, self.likelihood.predictors
        symmetric = terms.robustness_weights is None
        if (rows.weights != 1).any():
            terms = terms.times(rows.weights)
        gradient, information = np.zeros(params.size), np.zeros((params.size, params.size))
        for key, function in terms.functions.items():
            for block in predictors[key].blocks:
                design = predictors[key].design(block, params, rows).T
                gradient[block.span] += design @ function.value
                if (curve := predictors[key].curve) is not None:
                    second = curve.second(
                        params[block.span], rows.design(block.design), function.value
                    )
                    information[block.span, block.span] -= second
                for other_key, slope in function.partials.items():
                    if symmetric and other_key > key:
                        continue
                    for other in predictors[other_key].blocks:
                        columns = predictors[other_key].design(other, params, rows).T
                        product = cross_product(design, slope, columns)
                        information[block.span, other.span] -= product
                        if symmetric and other_key < key:
                            information[other.span, block.span] -= product.T
        if terms.coupling is not None:
            information -= self._through_posteriors(params, terms.coupling)
        support = () if terms.robustness_weights is None else (terms.robustness_weights.sum(),)
        return terms.value.sum(), gradient, information, *support

    def _through_posteriors(self, params: Array, coupling: Coupling) -> Array:
        """Return the part of the Jacobian that is due to the groups' changing posteriors."""
        likelihood, rows, grouping = self.likelihood, self.rows, coupling.grouping
        slopes = [1.0 if p.slope is None else p.slope for p in likelihood.predict(params, rows)]
        weighted_slopes = [
            s * rows.leverage_weights.get(p.part, 1.0)
            for s, p in zip(slopes, likelihood.predictors, strict=True)
        ]

        def by_group(values: Mapping[int, Array], factors: Sequence[Any]) -> Array:
            return grouping.sums(
                chain_rule(likelihood, params, rows, {k: v * factors[k] for k, v in values.items()})
            )

        z = np.array([grouping.sums(z * grouping.shares) for z in coupling.posteriors])[..., None]
        functions = np.array([by_group(own, weighted_slopes) for own in coupling.functions])
        gradients = functions
        if rows.leverage_weights or coupling.gradients is not coupling.functions:
            gradients = np.array([by_group(own, slopes) for own in coupling.gradients])
        functions, gradients = (
            values - (z * values).sum(axis=0) for values in (functions, gradients)
        )
        return np.tensordot(z * functions, gradients, axes=([0, 1], [0, 1]))


def cross_product(left: Array, weights: Numeric, right: Array) -> Array:
    """Return left @ diag(weights) @ right.T, weighting whichever is smaller."""
    return (left * weights) @ right.T if len(left) <= len(right) else left @ (right * weights).T


def through_links(natural: Dual, predicted: Sequence[PredictorValue]) -> Dual:
    """Turn derivatives in the natural predictors into derivatives in the linear ones."""
    partials = {
        key: d if predicted[key].slope is None else d * predicted[key].slope
        for key, d in natural.partials.items()
    }
    return Dual(natural.value, partials)


def chain_rule(
    likelihood: Likelihood, params: Array, rows: ModelData, by_predictor: Mapping[int, Numeric]
) -> Array:
    """Turn a column per linear predictor into a column per parameter."""
    columns = np.zeros((len(rows), likelihood.size), order="F")
    for key, values in by_predictor.items():
        for block in likelihood.predictors[key].blocks:
            columns[:, block.span] += likelihood.predictors[key].design(
                block, params, rows
            ) * np.reshape(values, (-1, 1))
    return columns
