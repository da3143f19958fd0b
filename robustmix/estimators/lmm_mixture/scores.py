"""The likelihood equations of a mixture of linear mixed models."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations
from robustmix.estimators.lmm_mixture.cholesky import CholeskyProblem
from robustmix.likelihoods.lmm import Subjects
from robustmix.likelihoods.lmm_mixture import MixedMixture
from robustmix.numerics.newton import Evaluation


@dataclass(frozen=True)
class SubjectScores(Equations):
    """The likelihood's equations: in a ``problem``'s working parameters, or else in its own."""

    likelihood: MixedMixture
    problem: CholeskyProblem | None = None
    subjects: Subjects | None = None

    def on(self, rows: ModelData) -> "SubjectScores":
        return replace(self, rows=rows, subjects=None)

    def _natural(self, params: Array) -> tuple[Array, Array, list[tuple[slice, Array]]]:
        plain: Any = params, np.eye(len(params)), []
        return plain if self.problem is None else self.problem.natural(params)

    def evaluate(self, params: Array) -> Evaluation:
        natural, jacobian, map_hessians = self._natural(params)
        subjects = self.subjects or self.likelihood.on_rows(natural, self.rows)[0]
        values, scores, hessian = self.likelihood.derivatives(natural, subjects)
        gradient, hessian = scores.sum(axis=0), jacobian.T @ hessian @ jacobian
        for span, own in map_hessians:
            hessian[span, span] += np.tensordot(gradient[span], own, 1)
        return Evaluation(values.sum(), gradient @ jacobian, -hessian)

    def contributions(self, params: Array) -> Array:
        natural, jacobian, _ = self._natural(params)
        subjects, grouping = self.likelihood.on_rows(natural, self.rows)
        scores = self.likelihood.derivatives(natural, subjects)[1] @ jacobian
        return scores[grouping.of_row] * grouping.shares[:, None]

    def step_norm(self, step: Array) -> float:
        return float(np.abs(step).max())
