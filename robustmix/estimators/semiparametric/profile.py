"""The count part's equations with the curve following the coefficients."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from robustmix._typing import Array
from robustmix.data.groups import Grouping
from robustmix.data.model_data import MEAN, MIXING, ModelData
from robustmix.estimators.equations import INDIRECT, Equations, chain_rule, through_links
from robustmix.estimators.robust_function import robustness_weights
from robustmix.estimators.semiparametric.smoother import (
    Cells,
    LocalFit,
    Smoother,
    cell_numbers,
    dispersions_of_ties,
)
from robustmix.likelihoods.interpolant import Interpolant
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.numerics.autodiff import Dual
from robustmix.numerics.newton import Evaluation

W = "w"  # the covariate's name among the rows' extras
_WHOLE_ROW = 0.1  # a row with this much weight is a whole row to the zero part


def at_curve(equations: Equations, curve: Interpolant, heights: Array) -> Equations:
    rows = equations.rows
    offsets = {**rows.offsets, MIXING: np.interp(rows.extras[W], curve.grid, heights)}
    return Equations(equations.likelihood, replace(rows, offsets=offsets), equations.function)


def _chance_of_zero(likelihood: Likelihood, params: Array, rows: ModelData) -> Dual:
    """Return the count part's P(Y = 0), with its derivatives in the linear predictors."""
    predicted, counts = likelihood.predict(params, rows), likelihood.components[0]
    log = likelihood.family.log_density(np.zeros(len(rows)), counts.point(predicted, rows))
    return through_links(log.first_order().renumber(counts.keys).exp(), predicted)


@dataclass(frozen=True)
class Smooth:
    """Step 3 at given coefficients, and how the curve and the count equations move each other."""

    equations: Equations
    smoother: Smoother
    fit: LocalFit
    numbers: Array
    residuals: Array  # of the rows' being zero, times their weight in the zero part
    slopes: Array  # of the heights in the coefficients
    cross: Array  # the count equations' derivatives in the heights

    def with_indirect(self) -> ModelData:
        rows = self.equations.rows
        indirect = (self.fit.gradient.T @ self.cross)[self.numbers] * self.residuals[:, None]
        return replace(rows, extras={**rows.extras, INDIRECT: indirect})

    def own_root(self) -> Array:
        """Return a root of the heights' covariance, were the coefficients known."""
        rows, cells, gradient = self.equations.rows, self.smoother.cells, self.fit.noise
        if rows.clusters is None:
            chance = cells.p0 + (1 - cells.p0) * self.smoother.self_influence(self.fit)[0]
            errors = (gradient * np.sqrt(cells.total * chance * (1 - chance))).T
        else:
            by_cluster = Grouping.of(rows.clusters.codes, rows.weights * self.residuals).summing
            by_cell = Grouping.of(self.numbers, np.ones(len(rows))).summing
            errors = (by_cluster @ by_cell.T) @ gradient.T
        return np.asarray(np.linalg.qr(errors, mode="r")).T


@dataclass(frozen=True, kw_only=True)
class Profiled(Equations):
    """The count part's equations (step 2), at the curve that step 3 gives for each parameter."""

    smoother: Smoother
    numbers: Array
    mixing_weight: Array
    latest: list[LocalFit] = field(default_factory=list)  # only a start for the next

    def smooth(self, params: Array) -> Smooth:
        likelihood, rows, curve = self.likelihood, self.rows, self.smoother.curve
        p0, weights = _chance_of_zero(likelihood, params, rows), rows.weights * self.mixing_weight
        cells = Cells.of(self.numbers, rows.extras[W], p0.value, rows.y == 0, weights)
        fit = self.smoother.fit(cells, next(iter(self.latest), None))
        self.latest[:] = [fit] if np.isfinite(fit.heights).all() else []
        fixed = at_curve(self, curve, fit.heights)
        pi = special.expit(fixed.rows.offsets[MIXING])
        moves = chain_rule(likelihood, params, rows, p0.partials)
        slopes = -fit.gradient @ Grouping.of(self.numbers, weights * (1 - pi)).sums(moves)

        def cross(block: Equations) -> tuple[Array]:
            on_odds = {k: f.partials[1] for k, f in block.terms(params).functions.items()}
            columns = chain_rule(likelihood, params, block.rows, on_odds)
            return (curve.basis(block.rows.extras[W]).T @ (columns * block.rows.weights[:, None]),)

        residuals = self.mixing_weight * ((rows.y == 0) - pi - (1 - pi) * p0.value)
        smoother = replace(self.smoother, cells=cells)
        return Smooth(fixed, smoother, fit, self.numbers, residuals, slopes, *fixed.sum(cross))

    def evaluate(self, params: Array) -> Evaluation:
        smooth = self.smooth(params)
        evaluation = smooth.equations.evaluate(params)
        # A support tells the solver that these equations are no objective's gradient.
        support = 1.0 if evaluation.support is None else evaluation.support
        information = evaluation.information - smooth.cross.T @ smooth.slopes
        return Evaluation(evaluation.value, evaluation.gradient, information, support)


def profiled_at(
    fixed: Equations, params: Array, curve: Interpolant, degree: int, level: float
) -> Profiled:
    rows, function = fixed.rows, fixed.function
    weight = rows.leverage_weights.get(MEAN, np.ones(len(rows)))
    if getattr(function, "psi", None) == "bisquare":  # a rejected row leaves the zero part too
        weight = weight * np.minimum(robustness_weights(fixed, params) / _WHOLE_ROW, 1.0)
    w, p0 = rows.extras[W], _chance_of_zero(fixed.likelihood, params, rows).value
    numbers = cell_numbers(w, p0, curve.grid)
    cells = Cells.of(numbers, w, p0, rows.y == 0, rows.weights * weight)
    values, mass = np.unique(w, return_inverse=True)[1], rows.weights * weight + 1e-200
    by_value = dispersions_of_ties(Cells.of(values, w, p0, rows.y == 0, mass), level)
    dispersions = 1 + np.bincount(numbers, mass * (by_value[values] - 1)) / cells.total
    smoother = Smoother(curve, degree, np.inf, level, cells, dispersions)
    return Profiled(
        fixed.likelihood, rows, function, smoother=smoother, numbers=numbers, mixing_weight=weight
    )
