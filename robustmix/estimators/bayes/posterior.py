"""Sampling a zero-inflated model's posterior, with or without effects for areas."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import DISPERSION, ModelData
from robustmix.estimators.bayes.priors import (
    AREA_SCALES,
    DEFAULT_SD,
    LOG_DISPERSION_SD,
    Priors,
    priors,
)
from robustmix.estimators.equations import Equations, chain_rule
from robustmix.estimators.estimate import Control
from robustmix.estimators.ml import best_maximum
from robustmix.estimators.problem import Problem
from robustmix.estimators.registry import Method
from robustmix.families.base import Family
from robustmix.families.links import LINKS
from robustmix.families.poisson import log_base_measure
from robustmix.families.registry import FAMILIES
from robustmix.likelihoods.car import Spatial
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.messages import choose, number_between, whole_number
from robustmix.numerics.newton import Evaluation, newton


@dataclass(frozen=True)
class Posterior:
    """Arrays are chains by draws. ``draws`` holds the parameters, then any areas' effects."""

    draws: Array
    loglike: Array
    diverging: Array
    energy: Array
    r_hat: Array
    ess: Array
    priors: str
    settings: dict[str, Any]


def sample_posterior(
    likelihood: Likelihood,
    rows: ModelData,
    control: Control,
    names: Sequence[str],
    *,
    prior_sd: Any = DEFAULT_SD,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 500,
    target_accept: float = 0.9,
) -> Posterior:
    """Draw from the posterior of a zero-inflated model (Roemmele 2019, sections 1.4, 1.6 and 3.3).

        p(params | y)  is proportional to  p(params) prod_i [pi_i 1(y_i = 0) + (1 - pi_i) f(y_i)]

    The priors are those of `priors`; a `Spatial` model adds its areas' effects to the log mean, and
    perhaps to the zero part. The sampler is NUTS (Hoffman & Gelman 2014), on parameters whitened at
    the posterior's mode.
    """
    _refuse_options(rows)
    rows = rows.with_matrices()
    settings: dict[str, Any] = {
        "chains": whole_number("chains", chains, 1),
        "draws": whole_number("draws", draws, 10),
        "warmup": whole_number("warmup", warmup, 10),
        "target_accept": number_between("target_accept", target_accept, 0, 1),
    }
    plain = likelihood.without_areas if isinstance(likelihood, Spatial) else likelihood
    kind, prior = _kind(plain), priors(plain, rows, names, prior_sd)
    try:
        from robustmix.estimators.bayes import nuts
    except ImportError as error:
        raise ImportError(
            "Bayesian and spatial fits need NumPyro: pip install 'robustmix[bayes]'."
        ) from error

    problem = Problem.of(plain, rows.ungrouped())
    matrix = prior.matrix @ problem.basis[: len(prior.matrix)]
    if control.start is not None:
        control = replace(control, start=control.start[: plain.size])
    mode, information = _mode(problem, replace(prior, matrix=matrix), control)
    data = {
        **_rows_for_jax(replace(problem.rows, groups=rows.groups)),
        **prior.scales,
        "mode": mode,
        "root": np.linalg.inv(np.linalg.cholesky(information).T),
        "prior_matrix": matrix,
        "prior_centre": prior.centre,
    }
    if plain.family.dispersion and (limit := plain.family.tau_limit(rows.y)):
        data["tau_limit"] = limit
    if isinstance(likelihood, Spatial):
        data |= _areas_for_jax(likelihood, problem, rows, mode, information, prior)
    parts, each = (
        (likelihood.parts, 2 + likelihood.count) if isinstance(likelihood, Spatial) else (0, 1)
    )
    starts = control.rng().uniform(-1.5, 1.5, (chains, plain.size + parts * each))
    starts[:, plain.size :: each] = starts[:, plain.size :: each] / 2 - 1  # the log of area_sd

    working, spatial, *rest = nuts.sample(
        kind, data, starts, warmup, draws, target_accept, control.seed
    )
    reported = working @ problem.basis.T
    reported[..., len(matrix) :] = np.exp(reported[..., len(matrix) :])
    all_draws = np.concatenate([reported, spatial], axis=2)
    loglike, diverging, energy = rest
    r_hat, ess = nuts.mixing(all_draws)
    return Posterior(all_draws, loglike, diverging, energy, r_hat, ess, prior.text, settings)


def _refuse_options(rows: ModelData) -> None:
    given = {
        "dispersion=": DISPERSION in rows.designs,
        "sample_weights=": rows.is_survey,
        "var_weights=": rows.var_weights is not None,
    }
    for option in (option for option, is_given in given.items() if is_given):
        raise ValueError(f"method='bayes' cannot use {option}. Use method='ml' or 'robust'.")


def _kind(likelihood: Likelihood) -> tuple[Family, str, str]:
    family = likelihood.family.parent
    if not family.discrete:
        choose(
            "family",
            family.name,
            [name for name, one in FAMILIES.items() if one.discrete and one.has_likelihood],
        )
    zeros = likelihood.predictors[1].link if likelihood.has_point_mass else None
    link, zero_link = (
        next(name for name, link in LINKS[scale].items() if link is own)
        for scale, own in ((family.scale, likelihood.main.link), ("logit", zeros))
    )
    if family.scale == "log" and link != "log":
        raise ValueError(f"method='bayes' needs the log link for counts, not {link!r}.")
    if family.has_trials and link == "log":
        raise ValueError("method='bayes' has no log link for a probability. Use the logit link.")
    return family, link, zero_link


def _mode(problem: Problem, prior: Priors, control: Control) -> tuple[Array, Array]:
    """Return roughly the posterior's mode and curvature, in working parameters."""
    equations, size = Equations(problem.likelihood, problem.rows), problem.likelihood.size
    matrix = np.vstack([prior.matrix, np.eye(size)[len(prior.matrix) :] / LOG_DISPERSION_SD])
    centre = np.pad(prior.centre, (0, size - len(prior.centre)))

    def evaluate(params: Array) -> Evaluation:
        evaluation, gaps = equations.evaluate(params), matrix @ params - centre
        information = evaluation.information + matrix.T @ matrix
        value = evaluation.value - gaps @ gaps / 2
        return Evaluation(value, evaluation.gradient - gaps @ matrix, information)

    start = best_maximum(problem, replace(control, maxiter=0), None).pilot
    solution = newton(evaluate, start, equations.step_norm, maxiter=100, tol=1e-4)
    values, vectors = np.linalg.eigh(solution.evaluation.information)
    return solution.params, (vectors * np.maximum(values, 0.01)) @ vectors.T


def _collapsed(rows: ModelData) -> ModelData:
    """Keep one of each set of identical rows, with their total weight."""
    given = (
        rows.y,
        rows.trials,
        rows.groups,
        *rows.offsets.values(),
        *map(rows.matrix, rows.designs),
    )
    columns = np.column_stack([own for own in given if own is not None])
    _, first, numbers = np.unique(columns, axis=0, return_index=True, return_inverse=True)
    return replace(rows[first], weights=np.bincount(numbers.ravel(), rows.weights))


def _rows_for_jax(rows: ModelData) -> dict[str, Any]:
    """Zeros and other rows have different formulas, so each kind comes as a block of its own."""

    def block(some: ModelData) -> dict[str, Any]:
        y = some.y if some.y.any() else None
        arrays = {"y": y, "trials": some.trials, "areas": some.groups, "weights": some.weights}
        for part in some.designs:
            arrays[part] = np.ascontiguousarray(some.matrix(part).T)
            arrays[f"{part}_offset"] = some.offsets.get(part, np.zeros(()))
        return {name: values for name, values in arrays.items() if values is not None}

    rows = _collapsed(rows)
    zero, constant = rows.y == 0, rows.weights @ log_base_measure(rows.y, rows.trials)
    return {"zeros": block(rows[zero]), "others": block(rows[~zero]), "constant": constant}


def _areas_for_jax(
    likelihood: Spatial,
    problem: Problem,
    rows: ModelData,
    mode: Array,
    information: Array,
    prior: Priors,
) -> dict[str, Any]:
    """Return the map's eigenvectors, and what the data say of each part's effects along them."""
    groups, (eigenvalues, patterns) = rows.groups, likelihood.spectrum()
    assert groups is not None
    functions = Equations(problem.likelihood, problem.rows).terms(mode).functions

    def field(key: int) -> dict[str, Any]:
        """Return the information on each eigenvector, and its regression on the params."""
        slopes, crossed = functions[key].partials, np.zeros((likelihood.count, len(mode)))
        by_row = -chain_rule(problem.likelihood, mode, problem.rows, slopes) * rows.weights[:, None]
        np.add.at(crossed, groups, by_row)
        own = np.bincount(groups, -slopes[key] * rows.weights, likelihood.count)
        crossed = crossed.T @ patterns
        confounding = np.linalg.solve(information, crossed)
        left = own @ patterns**2 - (crossed * confounding).sum(axis=0)
        scale = prior.scales[AREA_SCALES[key]]
        return {"confounding": confounding, "information": left.clip(0, None), "scale": scale}

    fields = [field(key) for key in range(likelihood.parts)]
    return {"eigenvalues": eigenvalues, "patterns": patterns, "fields": fields}


BAYES = Method(sample_posterior, "posterior sampling by NumPyro's NUTS", ("posterior",))
