"""A model with random effects, on the scale that solvers work on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from robustmix._typing import Array, Numeric
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations, chain_rule
from robustmix.estimators.problem import Problem
from robustmix.likelihoods.mixed.integrand import Integrand
from robustmix.likelihoods.mixed.likelihood import MixedLikelihood
from robustmix.likelihoods.mixed.terms import RandomDesign
from robustmix.numerics.low_rank import dense


def without_effects(likelihood: MixedLikelihood, rows: ModelData) -> ModelData:
    """Return the rows as the conditional likelihood takes them."""
    random = {term.design for term in likelihood.terms}
    designs = {part: design for part, design in rows.designs.items() if part not in random}
    rows = replace(rows, designs=designs, groups=None, levels={})
    return rows.with_matrices() if likelihood.smooths else rows


@dataclass(frozen=True)
class MixedProblem(Problem):
    """The ``fixed`` problem's working parameters, and then the entries of each term's L."""

    fixed: Problem
    design: RandomDesign

    @classmethod
    def of(  # type: ignore[override]
        cls, likelihood: MixedLikelihood, rows: ModelData, typical: Numeric = 1.0
    ) -> MixedProblem:
        conditional = likelihood.conditional
        fixed = Problem.of(conditional, without_effects(likelihood, rows), typical)
        design = RandomDesign.of(likelihood.terms, conditional, rows, typical)
        own = likelihood.predictors[len(conditional.predictors) :]
        working = replace(likelihood, predictors=(*fixed.likelihood.predictors, *own))
        return cls(working, replace(fixed.rows, groups=rows.groups), fixed.basis, fixed, design)

    def integrand(self, *, reml: bool = False) -> Integrand:
        return Integrand(self.fixed.likelihood, self.fixed.rows, self.design, reml)

    @cached_property
    def first(self) -> int:
        """The position of the first parameter of a covariance."""
        return self.fixed.likelihood.size

    def reported(self, params: Array) -> Array:
        return np.append(self.fixed.reported(params[: self.first]), self.design.reported(params)[0])

    def working(self, reported: Array) -> Array:
        own = self.design.working(reported)[self.first :]
        return np.append(self.fixed.working(reported[: self.first]), own)

    def jacobian(self, params: Array) -> Array:
        fixed = dense(self.fixed.jacobian(params[: self.first]))
        return linalg.block_diag(fixed, self.design.reported(params)[1])

    def off_boundary(self, params: Array) -> Array:
        """Move any singular covariance off that stationary point."""
        params = params.copy()
        for term in self.design.terms:
            diagonal = params[term.first : term.first + term.width]
            diagonal[np.abs(diagonal) < 1e-7] = 0.1
        return params

    def in_reported(self, params: Array, slopes: Array) -> Array:
        """Turn columns of derivatives in the working parameters into those in the reported ones.

        There are none in the directions that lead away from a singular covariance.
        """
        jacobian = self.jacobian(params)
        sizes = np.linalg.norm(jacobian, axis=1)
        sizes[sizes < 1e-14 * np.abs(self.reported(params))] = np.inf
        sizes[sizes == 0] = np.inf
        return slopes @ np.linalg.pinv(jacobian / sizes[:, None], 1e-13) / sizes


@dataclass(frozen=True)
class Scores(Equations):
    """A solution's score equations, kept as each row's derivative in each predictor.

    Those are in the rows' ``extras``. Only their sums over independent groups are scores.
    """

    @classmethod
    def of(cls, problem: Problem, slopes: list[Numeric]) -> Scores:
        extras = {str(key): own / problem.rows.weights for key, own in enumerate(slopes)}
        return cls(problem.likelihood, replace(problem.rows, extras=extras))

    def contributions(self, params: Array) -> Array:
        slopes = {int(key): own for key, own in self.rows.extras.items()}
        return chain_rule(self.likelihood, params, self.rows, slopes)
