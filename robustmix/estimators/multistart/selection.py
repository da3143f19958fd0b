"""Putting a mixture's estimate in order, and judging it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from robustmix._typing import Array
from robustmix.estimators.estimate import Control, Estimate, LocalSolution
from robustmix.estimators.multistart import relabel
from robustmix.estimators.multistart.degeneracy import (
    Degeneracy,
    find_degeneracy,
    find_spare_component,
)
from robustmix.estimators.multistart.search import Candidate
from robustmix.estimators.problem import Problem
from robustmix.estimators.scale_bound import excesses
from robustmix.estimators.starts import pilot_rows
from robustmix.exceptions import FitWarning
from robustmix.messages import listing


def relabel_and_check(
    estimate: Estimate, candidates: list[Candidate], control: Control
) -> Estimate:
    """Order the components, and add what the search and the checks have to say."""
    problem, solution = estimate.problem, estimate.solution
    likelihood, rows = problem.likelihood, problem.rows
    if len(likelihood.families) == 1 or not solution.evaluation.finite() or not control.diagnose:
        return estimate
    if candidates and candidates[0].on_all_rows:
        continued = np.allclose(solution.path[0][0], candidates[0].solution.params, atol=0.01)
        if continued and solution is not candidates[0].solution:
            solution = replace(solution, path=candidates[0].solution.path[:-1] + solution.path)
    matrix = relabel.ascending(likelihood, rows, solution.params)
    solution = relabel.relabelled(solution, matrix)
    estimate = replace(estimate, solution=solution, equations=estimate.equations.relabelled(matrix))

    estimate = replace(estimate, warnings=(*estimate.warnings, *_at_scale_bound(estimate)))
    degeneracy = _degeneracy(estimate, control)
    estimate = replace(estimate, roots=roots_of(problem, solution.params, degeneracy, candidates))
    if degeneracy is not None:
        return replace(estimate, degeneracy=degeneracy.message)
    others = (one for one in candidates[1:] if one.rank == 0 and not one.degeneracy)
    if not any(one.from_trimmed and one.starts > candidates[0].starts for one in others):
        return estimate
    warning = (
        "The trimmed-likelihood start, and more of the others, lead to another root, so the data "
        "allow two readings. Compare them in result.roots, and pass one as start_params."
    )
    return replace(estimate, warnings=(*estimate.warnings, FitWarning("several-roots", warning)))


def _at_scale_bound(estimate: Estimate) -> Iterator[FitWarning]:
    likelihood = estimate.problem.likelihood
    if likelihood.min_scale_ratio and len(
        pairs := excesses(likelihood, estimate.solution.params)[2]
    ):
        names = tuple(f"comp{j + 1}_sigma" for j in np.unique(pairs))
        message = (
            f"The fit is at a boundary: the ratio of {listing(names)} is held at min_scale_ratio="
            f"{likelihood.min_scale_ratio:g}, and their standard errors take that as known. The "
            "wider component is squeezed, so a robust fit may reject good rows of it. Lower the "
            "ratio to see what the data say."
        )
        yield FitWarning("dispersion-limit", message, names)


def roots_of(
    problem: Problem, params: Array, degeneracy: Degeneracy | None, candidates: list[Candidate]
) -> tuple[LocalSolution, ...]:
    """List the chosen solution, and then the others with their components in order."""
    starts = candidates[0].starts if candidates else 1
    roots = [LocalSolution(params, starts, degeneracy.kind if degeneracy else "")]
    for other in candidates[1:]:
        own = other.solution.params
        kind = other.degeneracy.kind if other.degeneracy else "not converged" if other.rank else ""
        ordered = relabel.ascending(problem.likelihood, problem.rows, own) @ own
        roots.append(LocalSolution(ordered, other.starts, kind))
    return tuple(roots)


def _degeneracy(estimate: Estimate, control: Control) -> Degeneracy | None:
    likelihood, rows = estimate.problem.likelihood, estimate.problem.rows
    params = estimate.solution.params
    weights = np.ones(len(rows)) if estimate.weights is None else estimate.weights
    if estimate.leverage_weights is not None:
        weights = weights[estimate.leverage_weights > 0]
    degeneracy = find_degeneracy(likelihood, rows, params, rows.weights * weights)
    if degeneracy is not None or not estimate.solution.converged:
        return degeneracy
    inliers = rows if weights.min() > 0.1 else rows[weights > 0.1]  # outliers would decide the BIC
    bulk = pilot_rows(likelihood, inliers, control.rng())
    return find_spare_component(likelihood, replace(bulk, leverage_weights={}), params)
