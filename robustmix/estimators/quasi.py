"""Quasi-likelihood, for a family that has only a mean and a variance."""

from dataclasses import replace

import numpy as np

from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control, Estimate, Nuisance
from robustmix.estimators.ml import fit_ml
from robustmix.estimators.problem import Problem
from robustmix.estimators.registry import Method
from robustmix.estimators.smooth.ml import smooth_estimate, smooth_start
from robustmix.families.quasi import Quasi
from robustmix.likelihoods.likelihood import Component, Likelihood


def fit_quasi(likelihood: Likelihood, rows: ModelData, control: Control) -> Estimate:
    """Solve the quasi-score equations, and take Pearson's dispersion (Wedderburn 1974):

        sum_i (y_i - mu_i) / V_i dmu_i/db = 0,    phi = sum_i (y_i - mu_i)^2 / V_i / (n - p).

    The first are the likelihood equations of the Poisson or the binomial, whose variance is V.
    """
    family, size = likelihood.family, likelihood.size - 1
    assert isinstance(family, Quasi)
    plain = Likelihood((likelihood.main,), (Component(family.base, (0,)),))
    start = None if control.start is None else control.start[:size]
    control = replace(control, start=start)
    if plain.smooths:
        problem = Problem.of(plain, rows.with_matrices())
        equations, first = (
            Equations(problem.likelihood, problem.rows),
            smooth_start(problem, control, 1),
        )
        estimate = smooth_estimate(problem, equations, first, control, is_quasi=True)
    else:
        estimate = fit_ml(plain, rows, control)
    params, df = estimate.all_params, size + estimate.details.get("effective_df", 0)

    def sums(some: ModelData) -> tuple[float, ...]:
        moments = family.base.moments(plain.components[0].point(plain.predict(params, some), some))
        squares = (some.y - moments.mean.value) ** 2 / moments.variance.value
        return some.weights.sum(), some.weights @ squares, some.weights_of_squares @ squares**2

    total, squares, fourths = rows.sum(sums)
    if total <= df:
        raise ValueError(f"family={family.name!r} needs more rows than coefficients, to find phi.")
    phi = squares / (total - df)
    error = np.sqrt(max(fourths - squares**2 / total, 0.0)) / (total - df)
    nuisance = Nuisance(np.full(1, phi), np.zeros((1, size)), np.full((1, 1), error))
    if plain.main.link is not None:
        estimate = _with_expected_information(estimate)
    facts = {"Dispersion": f"{phi:.4g}, by Pearson's statistic"}
    details = {**estimate.details, "facts": facts}
    return replace(estimate, nuisance=nuisance, scale=float(phi), details=details, roots=())


def _with_expected_information(estimate: Estimate) -> Estimate:
    """Use X'WX, which is the observed information if every response equals its mean."""
    likelihood, solution = estimate.problem.likelihood, estimate.solution

    def at_means(rows: ModelData) -> ModelData:
        at = likelihood.components[0].point(likelihood.predict(solution.params, rows), rows)
        return replace(rows, y=likelihood.family.moments(at).mean.value)

    expected = Equations(likelihood, estimate.problem.rows.map(at_means)).evaluate(solution.params)
    if estimate.smoothing is not None:
        expected = estimate.smoothing.penalty.applied(expected, solution.params)
    evaluation = replace(solution.evaluation, information=expected.information)
    return replace(estimate, solution=replace(solution, evaluation=evaluation))


QUASI_METHODS = {
    "ml": Method(
        fit_quasi,
        "quasi-likelihood",
        ("nonrobust", "HC0", "HC1", "HC3", "cluster"),
        objective="criterion",
    )
}
