"""From a per-row estimating function to the sums that solvers and covariances need."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from robustmix._typing import Array, Numeric
from robustmix.data.groups import Grouping
from robustmix.data.model_data import ModelData
from robustmix.estimators.penalty import Penalty
from robustmix.estimators.scale_bound import solve_within_bound
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.predictors import PredictorValue
from robustmix.numerics.arrowhead import Square, plus_diagonal
from robustmix.numerics.assembly import Assembler, Placed, StackedDesign, assembler_for
from robustmix.numerics.autodiff import Dual, Jet
from robustmix.numerics.design import Design
from robustmix.numerics.low_rank import Matrix
from robustmix.numerics.newton import Evaluation, Solution, newton

INDIRECT = "indirect"  # in a row's extras: what it adds to the equations through latent estimates
_FEW_ROWS = 2000  # up to here, a pass over the rows costs little more than its calls to NumPy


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


@dataclass(slots=True)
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
        return cls(objective.value, objective.scores())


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
    """The estimating equations of one method on one data set.

    They are sum_i w_i f_ik x_ik = 0 for each predictor k, where w is a row's frequency weight times
    its leverage weight, f its estimating ``function`` and x its row of the predictor's design.
    """

    likelihood: Likelihood
    rows: ModelData
    function: RowFunction = score_function
    penalty: Penalty | None = None  # which `solve` applies, and nothing else

    @cached_property
    def assembler(self) -> Assembler:
        return assembler_of(self.likelihood, self.rows)

    @cached_property
    def _stacked(self) -> StackedDesign | None:
        """The designs side by side, if they are small and the same at all parameters."""
        predictors, rows = self.likelihood.predictors, self.rows
        if rows.whole is not None or len(rows) > min(self.block_rows or _FEW_ROWS, _FEW_ROWS):
            return None
        if rows.groups is not None or any(p.curve is not None for p in predictors):
            return None
        placed = [[(b.span, rows.design(b.design)) for b in p.blocks] for p in predictors]
        return StackedDesign.of(placed, rows.weights, [p.unit for p in predictors])

    def on(self, rows: ModelData) -> "Equations":
        return self if rows is self.rows else replace(self, rows=rows)

    def relabelled(self, matrix: Array) -> "Equations":
        """Return the equations for parameters that ``matrix`` has reordered."""
        anchor = getattr(self.function, "anchor", None)
        if anchor is None:
            return self
        return replace(self, function=replace(self.function, anchor=matrix @ anchor))  # type: ignore[type-var]

    def terms(self, params: Array) -> RowTerms:
        """Return the terms of all rows at once, in the linear predictors, with leverage weights."""
        return self.terms_at(self.likelihood.predict(params, self.rows))

    def terms_at(self, predicted: Sequence[PredictorValue]) -> RowTerms:
        terms = self.function(self.likelihood, predicted, self.rows)
        if not self.rows.leverage_weights and all(own.slope is None for own in predicted):
            return terms
        functions = {}
        for key, natural in terms.functions.items():
            function, own = through_links(natural, predicted), predicted[key]
            if own.slope is not None:
                function *= Dual(own.slope, {key: own.second})
            leverage_weights = self.rows.leverage_weights_of(self.likelihood.predictors[key].part)
            functions[key] = function if leverage_weights is None else function * leverage_weights
        return replace(terms, functions=functions)

    def sum(
        self, of: Callable[["Equations"], tuple[Any, ...]], size: int | None = None
    ) -> tuple[Any, ...]:
        """Add up what the equations of each block of rows give."""
        bare = self if self.rows.whole is None else self.on(self.rows[:0])  # rows must not travel
        return self.rows.sum(lambda rows: of(bare.on(rows)), size or self.block_rows)

    @property
    def block_rows(self) -> int | None:
        """A function that sums over each row's possible responses asks for short blocks."""
        return getattr(self.function, "block_rows", None)

    def evaluate(self, params: Array) -> Evaluation:
        """Return the objective, the equations and minus their Jacobian, summed over the rows."""
        if self._stacked is not None:
            terms, weights = self.terms(params), self.rows.weights
            gradient, jacobian = self._stacked.sums(terms.functions)
            kept = terms.robustness_weights
            total = None if kept is None else (kept * weights).sum()
            return Evaluation(terms.value.dot(weights), gradient, -jacobian, total)
        assembler = self.assembler
        value, gradient, sums, *support = self.sum(lambda block: block._sums(params, assembler))
        return Evaluation(value, gradient, assembler.finish(sums) * -1.0, *support)

    def gradient(self, params: Array) -> Array:
        return self.evaluate(params).gradient

    def information(self, params: Array) -> Square:
        return self.evaluate(params).information

    def per_row(self, params: Array, of: Callable[[RowTerms], Array]) -> Array:
        return self.rows.stack(lambda rows: of(self.on(rows).terms(params)), self.block_rows)

    def contributions(self, params: Array) -> Array:
        """Return the estimating function, rows by parameters, without frequency weights."""

        def of_block(rows: ModelData) -> Array:
            values = {key: f.value for key, f in self.on(rows).terms(params).functions.items()}
            return chain_rule(self.likelihood, params, rows, values) + rows.extras.get(
                INDIRECT, 0.0
            )

        return self.rows.stack(of_block, self.block_rows)

    def along(self, params: Array, direction: Array) -> Array:
        """Return ``contributions(params) @ direction``, without that matrix."""
        placed, functions = self.placed(params), self.terms(params).functions
        terms = (
            f.value * (x @ direction[span]) for k, f in functions.items() for span, x in placed[k]
        )
        return sum(terms, np.zeros(len(self.rows)))

    def step_norm(self, step: Array) -> float:
        """Return the largest change that a step makes to any row's linear predictor."""
        if self._stacked is not None:
            return float(np.abs(self._stacked.changes(step)).max())

        def of_block(rows: ModelData) -> Array:
            changes = (predictor.change(step, rows) for predictor in self.likelihood.predictors)
            return np.abs(np.hstack(list(changes))).max(keepdims=True)

        return float(self.rows.ungrouped().stack(of_block).max())

    def solve(
        self,
        start: Array,
        *,
        maxiter: int,
        tol: float,
        ridge: float | Square = 0.0,
        centre: Array | None = None,
        loose: bool = False,
        until: Callable[[Array, float], bool] | None = None,
        first: Evaluation | None = None,
    ) -> Solution:
        """Solve by Newton's method.

        A ``ridge``, a number or a matrix, ties the solution to ``centre``, by default the start.
        A ``loose`` solution is as exact, but its information is up to 0.03 standard errors off.
        ``until`` and ``first`` are as in `newton`.
        """
        is_number = isinstance(ridge, float | int)

        def whole(params: Array) -> Evaluation:
            plain = self.evaluate(params)
            return plain if self.penalty is None else self.penalty.applied(plain, params)

        def with_ridge(params: Array) -> Evaluation:
            plain, away = whole(params), params - (start if centre is None else centre)
            if is_number:
                slope, information = ridge * away, plus_diagonal(plain.information, ridge)
            else:
                slope, information = ridge @ away, plain.information + ridge
            value = plain.value - away.dot(slope) / 2
            return Evaluation(value, plain.gradient - slope, information, plain.support, plain)

        # With many rows, a step that is small beside a standard error is tiny, and lands exactly.
        coarse_tol = max(tol * min(len(self.rows) / 2000, 400) ** 3, 1e-3 * loose)
        evaluate = whole if is_number and not ridge else with_ridge
        solver = partial(
            newton, step_norm=self.step_norm, maxiter=maxiter, tol=tol, coarse_tol=coarse_tol
        )
        if self.likelihood.min_scale_ratio:
            total = self.rows.weights.sum()
            return solve_within_bound(self.likelihood, evaluate, solver, start, total)
        return solver(evaluate, start, until=until, first=first)

    def placed(self, params: Array) -> list[list[Placed]]:
        """Return each predictor's designs, with the positions of their parameters."""
        return [
            [(block.span, predictor.design(block, params, self.rows)) for block in predictor.blocks]
            for predictor in self.likelihood.predictors
        ]

    def _sums(self, params: Array, assembler: Assembler) -> tuple[Any, ...]:
        """Return the objective, the equations, their Jacobian's sums, and any support."""
        terms, rows, placed = self.terms(params), self.rows, self.placed(params)
        symmetric = terms.robustness_weights is None
        if (rows.weights != 1).any():
            terms = terms.times(rows.weights)
        slopes = {(a, b): d for a, f in terms.functions.items() for b, d in f.partials.items()}
        gradient = np.zeros(params.size)
        sums = cross_products(assembler, placed, slopes, symmetric=symmetric)
        for key, function in terms.functions.items():
            predictor = self.likelihood.predictors[key]
            for span, design in placed[key]:
                gradient[span] += function.value @ design
                if predictor.curve is not None:
                    variables = rows.matrix(predictor.part)
                    sums[span, span] += predictor.curve.second(
                        params[span], variables, function.value
                    )
        if terms.coupling is not None:
            sums += self._through_posteriors(params, terms.coupling)
        support = () if terms.robustness_weights is None else (terms.robustness_weights.sum(),)
        return terms.value.sum(), gradient, sums, *support

    def _through_posteriors(self, params: Array, coupling: Coupling) -> Array:
        """Return the part of the Jacobian that is due to the groups' changing posteriors."""
        likelihood, rows, grouping = self.likelihood, self.rows, coupling.grouping
        slopes = [1.0 if p.slope is None else p.slope for p in likelihood.predict(params, rows)]
        weighted_slopes = [
            s if (own := rows.leverage_weights_of(p.part)) is None else s * own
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


def assembler_of(likelihood: Likelihood, rows: ModelData) -> Assembler:
    """Return what turns the rows' cross-products into a matrix for all the parameters.

    Groups tie the levels of a factor together, and a mixture's search relabels whole matrices. So
    neither eliminates a factor, and with groups the designs are written out block by block.
    """
    size = likelihood.size
    if rows.groups is not None or all(isinstance(x, np.ndarray) for x in rows.designs.values()):
        return Assembler(size)
    blocks = (block for predictor in likelihood.predictors for block in predictor.blocks)
    empty = rows[:0]
    placed = [(block.span, empty.design(block.design)) for block in blocks]
    return assembler_for(placed, size, eliminate=len(likelihood.families) == 1)


def cross_products(
    assembler: Assembler,
    placed: list[list[Placed]],
    weights: Mapping[tuple[int, int], Numeric],
    *,
    symmetric: bool,
) -> Any:
    """Return the sums of X_a' diag(weights[a, b]) X_b over pairs of predictors.

    If the result is ``symmetric``, only the pairs with a >= b are read.
    """
    sums = assembler.zeros()
    for (a, b), own in weights.items():
        if a >= b or not symmetric:
            for one, other in product(placed[a], placed[b]):
                assembler.add(sums, one, own, other, mirror=symmetric and a > b)
    return sums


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
    pieces = [
        (span, np.asarray(design) * np.reshape(values, (-1, 1)))
        for span, design, values in _by_block(likelihood, params, rows, by_predictor)
    ]
    columns = np.zeros((len(rows), likelihood.size), order="F")
    for span, piece in pieces:
        columns[:, span] += piece
    return columns


def sparse_chain_rule(
    likelihood: Likelihood, params: Array, rows: ModelData, by_predictor: Mapping[int, Numeric]
) -> Matrix:
    """Do `chain_rule`, and give a sparse matrix if any factor is held as codes."""
    if all(isinstance(design, np.ndarray) for design in rows.designs.values()):
        return chain_rule(likelihood, params, rows, by_predictor)
    columns = sparse.csr_array((len(rows), likelihood.size))
    for span, design, values in _by_block(likelihood, params, rows, by_predictor):
        piece = design * np.reshape(values, (-1, 1))
        own = sparse.csr_array(piece) if isinstance(piece, np.ndarray) else piece.tocsr()
        columns += sparse.csr_array((own.data, own.indices + span.start, own.indptr), columns.shape)
    return columns


def summed_chain_rule(
    likelihood: Likelihood,
    params: Array,
    rows: ModelData,
    by_predictor: Mapping[int, Numeric],
    weights: Array,
) -> Array:
    """Return the weighted sum of the rows of `chain_rule`."""
    total = np.zeros(likelihood.size)
    for span, design, values in _by_block(likelihood, params, rows, by_predictor):
        total[span] += (weights * values) @ design
    return total


def _by_block(
    likelihood: Likelihood, params: Array, rows: ModelData, by_predictor: Mapping[int, Numeric]
) -> Iterator[tuple[slice, Design, Numeric]]:
    for key, values in by_predictor.items():
        predictor = likelihood.predictors[key]
        for block in predictor.blocks:
            yield block.span, predictor.design(block, params, rows), values
