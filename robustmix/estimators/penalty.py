"""The penalty of smooth terms, as solvers and covariances see it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from robustmix._typing import Array
from robustmix.numerics.newton import Evaluation

# For each predictor that varies, each row's weighted estimating function and minus its derivative.
RowScores = Mapping[int, tuple[Array, Array]]


@dataclass(frozen=True)
class Penalty:
    """What is taken from the objective: sum_j (``precisions_j`` b_j^2 / 2 - ``slopes_j`` b_j).

    The slopes are those of Laplace's determinant, in dispersions and variances.
    """

    precisions: Array
    slopes: Array

    def value(self, params: Array) -> float:
        return float(params @ (self.precisions * params / 2 - self.slopes))

    def gradient(self, params: Array) -> Array:
        return self.precisions * params - self.slopes

    def applied(self, plain: Evaluation, params: Array) -> Evaluation:
        return Evaluation(
            plain.value - self.value(params),
            plain.gradient - self.gradient(params),
            plain.information + np.diag(self.precisions),
            plain.support,
        )


@dataclass(frozen=True)
class Smoothing:
    """The chosen ``penalty``, and what follows from it.

    With information H and penalty S, the estimates are F = (H + S)^-1 H times the unpenalised ones.
    """

    penalty: Penalty
    edf: Array  # the diagonal of F
    test_df: Array  # that of 2 F - F F, which allows for the penalty's bias
    bias_variances: Array  # what that bias adds to the equations' variance, under the prior
    choice_root: Array  # a root of what the smoothing parameters' own uncertainty adds to it
    scores: RowScores
