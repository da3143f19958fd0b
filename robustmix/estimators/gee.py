"""Generalized estimating equations, made from any method's per-row functions.

For each part, a row's function f already holds its posterior weight, and has mean zero. With a the
square root of its complete-data information, the part's equations are X' a R^-1 (f / a). Weighting
by the posterior after R^-1 would pair one row's weight with another's residual, and be biased.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators import res
from robustmix.estimators.equations import Equations, RowTerms, chain_rule, through_links
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.registry import METHODS, Method
from robustmix.likelihoods.correlation import STRUCTURES, Independence, Marginal
from robustmix.numerics.autodiff import Dual
from robustmix.numerics.newton import Evaluation


@dataclass(frozen=True)
class _Part:
    """One predictor's equations are ``columns' (weights residuals)``."""

    span: slice
    design: Array
    scale: Dual
    residuals: Dual
    structure: Independence
    rho: float

    @property
    def columns(self) -> Array:
        return self.structure.solve(self.rho, self.design * self.scale.value[:, None])


@dataclass(frozen=True)
class Correlated(Equations):
    """With no ``rho``, each part's correlation is estimated at the parameters in hand."""

    likelihood: Marginal
    rho: tuple[float, ...] | None = None

    def parts(self, params: Array) -> tuple[RowTerms, Iterator[_Part]]:
        likelihood, rows = self.likelihood, self.rows
        single = replace(rows, groups=None, leverage_weights={})
        terms = Equations(likelihood.plain, single, self.function).terms(params)
        structure = STRUCTURES[likelihood.structure](rows)

        def part(key: int, scale: Dual) -> _Part:
            predictor = likelihood.predictors[key]
            own = structure if key < 2 else Independence(rows)  # a dispersion has no correlation
            weights = rows.leverage_weights_of(predictor.part)
            root = np.ones(len(rows)) if weights is None else np.sqrt(weights)
            residuals = terms.functions[key] / scale * root
            rho = own.estimate(residuals.value) if self.rho is None else self.rho[key]
            (block,) = predictor.blocks
            return _Part(block.span, rows.matrix(block.design), scale * root, residuals, own, rho)

        return terms, (part(key, scale) for key, scale in enumerate(self._scales(params)))

    def _scales(self, params: Array) -> list[Dual]:
        predicted = self.likelihood.predict(params, self.rows)
        distribution = self.likelihood.marginal(predicted, self.rows)
        (counts,) = distribution.components
        moments = counts.family.moments(counts.at)
        natural = [
            counts.lift(moments.variance.sqrt() * moments.score_factor),
            (distribution.structural * counts.prior).at_least(1e-200).sqrt(),
        ]
        scales = [through_links(scale, predicted) for scale in natural]
        for key, own in enumerate(predicted[:2]):
            if own.slope is not None:
                scales[key] *= Dual(own.slope, {key: own.second})
        return scales + [Dual(1.0)] * (len(predicted) - 2)

    def evaluate(self, params: Array) -> Evaluation:
        likelihood, rows, (terms, parts) = self.likelihood, self.rows, self.parts(params)
        gradient, information = np.zeros(len(params)), np.zeros((len(params), len(params)))
        for part in parts:
            columns = part.columns.T * rows.weights
            whitened = part.structure.solve(part.rho, part.residuals.value[:, None])[:, 0]
            slopes = chain_rule(likelihood, params, rows, part.residuals.partials)
            scales = chain_rule(likelihood, params, rows, part.scale.partials)
            through_scales = (part.design.T * whitened * rows.weights) @ scales
            gradient[part.span] = columns @ part.residuals.value
            information[part.span] -= columns @ slopes + through_scales
        robustness = terms.robustness_weights
        support = rows.weights.sum() if robustness is None else rows.weights @ robustness
        return Evaluation(float(rows.weights @ terms.value), gradient, information, float(support))

    def contributions(self, params: Array) -> Array:
        parts = self.parts(params)[1]
        return np.hstack([part.columns * part.residuals.value[:, None] for part in parts])


def fit_gee(
    method: str, likelihood: Marginal, rows: ModelData, control: Control, **options: Any
) -> Estimate:
    """Solve the zero-inflated GEE (Hall & Zhang 2004; Shen 2006, 5.1; Roemmele 2019, 1.8),

        sum_g X_g' A_g R_g^-1 A_g^-1 f_g = 0    for the count part and for the zero part,

    over groups g, where f holds the rows' estimating functions under ``method``, A is the diagonal
    of the module's a, and R the working correlation. The start takes the rows as independent.
    """
    rows = rows.with_matrices()
    first = METHODS[method].fit(likelihood.plain, rows.ungrouped(), control, **options)
    working = first.problem.likelihood
    model = replace(likelihood, predictors=working.predictors)
    included = slice(None) if first.leverage_weights is None else first.leverage_weights > 0
    assert rows.groups is not None
    # Without times, a row that is set aside must still leave its gap.
    time = _places(rows.groups) if rows.time is None else rows.time
    in_use = replace(first.problem.rows, groups=rows.groups[included], time=time[included])
    problem = replace(first.problem, likelihood=model, rows=in_use)
    equations: Equations = Correlated(model, problem.rows, first.equations.function)
    solution = first.solution
    if likelihood.structure != "independence" and solution.evaluation.finite():
        equations, solution = res.solve(equations, solution.params, control)
    assert isinstance(equations, Correlated)
    parts = list(equations.parts(solution.params)[1])
    rho = tuple(part.rho for part in parts)
    about = likelihood.structure
    if about != "independence":
        about += f": {rho[0]:.3f} in the count part, {rho[1]:.3f} in the zero part"
    if likelihood.structure == "ar1":
        gap = getattr(parts[0].structure, "unit", 1.0)
        about += ", for consecutive rows" if rows.time is None else f", for times {gap:g} apart"
    estimate = replace(
        first,
        problem=problem,
        equations=replace(equations, rho=rho),
        solution=solution,
        details={"rho": list(rho[:2]), "facts": {"Correlation": about}},
    )
    if first.screen is None:
        return estimate
    single = Equations(working, first.problem.rows, equations.function)
    screened = first.screen(rows)
    return replace(estimate, weights=res.row_weights(screened, single, solution.params)[0])


def _places(groups: Array) -> Array:
    """Return each row's place in its group."""
    order = np.argsort(groups, kind="stable")
    places = np.empty(len(groups))
    places[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return places


GEE_METHODS = {
    name: Method(
        partial(fit_gee, name),
        f"{'classical' if name == 'ml' else 'robust'} estimating equations",
        ("cluster",),
        objective="loglike of independent rows",
        passes_on=METHODS[name].options,
    )
    for name in ("ml", "robust", "res")
}
