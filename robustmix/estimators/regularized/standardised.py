"""A model on the scale that it is penalised on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from robustmix._typing import Array, Numeric
from robustmix.data.model_data import DISPERSION, ModelData
from robustmix.estimators.problem import Problem, working_likelihood
from robustmix.likelihoods.builders import with_widths
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.predictors import PredictorValue
from robustmix.numerics.proximal import group_norms

_DIVERGED = 12.0  # a term's standard deviation, in log odds or log means

# For each part, the columns of each term that is penalised. A constant column never is.
Terms = Mapping[str, Sequence[Sequence[int]]]


@dataclass(frozen=True)
class Standardised:
    """A problem in which each term's columns are uncorrelated, and have variance 1.

    The norm of a term's coefficients is then the standard deviation of what it adds to its
    predictor, whatever its units or its reference level.
    """

    problem: Problem
    groups: Array  # each parameter's term; a free one is alone in its own
    ranks: Array  # of each of those; 0 if it is free
    keys: Array  # each one's predictor
    intercepts: Mapping[str, int]  # the parts that have one, and its column

    @classmethod
    def of(cls, likelihood: Likelihood, rows: ModelData, terms: Terms) -> Standardised:
        groups, ranks, keys = np.arange(likelihood.size), *np.zeros((2, likelihood.size), int)
        designs, transforms, intercepts = {}, [], dict[str, int]()
        for key, predictor in enumerate(likelihood.predictors):
            part, span = predictor.blocks[0].design, predictor.blocks[0].span
            keys[span] = key
            if part is None:
                transforms.append(np.ones((1, 1)))
                continue
            designs[part], transform, intercept, found = _whitened(
                rows.matrix(part), rows.weights, terms.get(part, ())
            )
            transforms.append(transform)
            intercepts |= {} if intercept is None else {part: intercept}
            for columns, rank in found:
                groups[span.start + columns], ranks[span.start + columns] = (
                    span.start + columns[0],
                    rank,
                )
        first, groups = np.unique(groups, return_inverse=True)
        basis = sparse.csr_array(sparse.block_diag(transforms))
        rows = replace(rows, designs=designs, covariates=())
        problem = Problem(working_likelihood(likelihood, rows.y), rows, basis)
        return cls(problem, groups, ranks[first], keys[first], intercepts)

    @property
    def is_least_squares(self) -> bool:
        """Whether the loss is half the mean squared error, and not minus the log-likelihood.

        With sigma free, that has no minimum on wide data, and is not the lasso of the textbooks.
        """
        likelihood = self.problem.likelihood
        is_alone = len(likelihood.components) == 1 and DISPERSION not in self.problem.rows.designs
        return is_alone and likelihood.family.is_normal

    def diverged(self, params: Array) -> Array:
        """Mark the penalised terms that have run off, as under separation."""
        units = np.array([predictor.unit for predictor in self.problem.likelihood.predictors])
        return (group_norms(params, self.groups) > _DIVERGED * units[self.keys]) & (self.ranks > 0)

    def narrowed(self, kept: Array) -> tuple[Likelihood, ModelData]:
        return narrowed(self.problem.likelihood, self.problem.rows, kept)

    def predicted(
        self, linear: Sequence[Numeric], some: Array, rows: ModelData
    ) -> list[PredictorValue]:
        """Return each predictor's value in the ``rows`` that ``some`` marks, given it in all."""
        return [
            predictor.natural(own[some] if np.ndim(own) else own, rows)
            for predictor, own in zip(self.problem.likelihood.predictors, linear, strict=True)
        ]

    def from_constants(self, constants: Array) -> Array:
        """Return the parameters that give each predictor its constant, if it has an intercept."""
        likelihood = self.problem.likelihood
        params = np.zeros(likelihood.size)
        for predictor, constant in zip(likelihood.predictors, constants, strict=True):
            block = predictor.blocks[0]
            if block.design is None or block.design in self.intercepts:
                params[block.span.start + self.intercepts.get(block.design or "", 0)] = constant
        return params


def narrowed(likelihood: Likelihood, rows: ModelData, kept: Array) -> tuple[Likelihood, ModelData]:
    """Return the model of the marked parameters. A part that has none gets a constant."""
    designs = {}
    for block in (predictor.blocks[0] for predictor in likelihood.predictors):
        if block.design is not None:
            own = rows.matrix(block.design)[:, kept[block.span]]
            designs[block.design] = own if own.size else np.ones((len(rows), 1))
    widths = {part: design.shape[1] for part, design in designs.items()}
    return with_widths(likelihood, widths), replace(rows, designs=designs)


def _whitened(
    design: Array, weights: Array, terms: Sequence[Sequence[int]]
) -> tuple[Array, sparse.sparray, int | None, list[tuple[Array, int]]]:
    """Return the new design, its transform, its intercept, and the terms with their ranks."""
    shares, used = weights / weights.sum(), design if weights.all() else design[weights > 0]
    is_constant = used.min(axis=0) == used.max(axis=0)
    intercept = next(map(int, np.flatnonzero(is_constant & (used[0] != 0))), None)
    means = shares @ design
    columns = np.subtract(design, means, order="F")
    deviations = np.sqrt(np.einsum("i,ij,ij->j", shares, columns, columns))
    scales = np.where(is_constant, 0.0, 1 / (deviations + 1e-300))
    if intercept is None:
        columns += means
    columns *= scales
    transform, found = sparse.diags_array(scales, format="lil"), []
    for term in (np.setdiff1d(own, [] if intercept is None else [intercept]) for own in terms):
        rank = 1
        if len(term) > 1:
            values, vectors = np.linalg.eigh(columns[:, term].T * shares @ columns[:, term])
            vectors *= (values > 1e-10) / np.sqrt(values.clip(1e-10))
            columns[:, term] = columns[:, term] @ vectors
            transform[np.ix_(term, term)] = scales[term, None] * vectors
            rank = max(int(np.sum(values > 1e-10)), 1)
        found += [(term, rank)] * bool(term.size)
    if intercept is not None:
        shifts = -(means @ transform.tocsr())
        shifts[intercept], columns[:, intercept] = 1.0, 1.0
        transform[intercept] = shifts / used[0, intercept]
    return columns, transform, intercept, found
