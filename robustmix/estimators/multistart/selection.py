"""Putting a mixture's estimate in order, and judging it."""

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
from robustmix.estimators.starts import pilot_rows


def relabel_and_check(
    estimate: Estimate, candidates: list[Candidate], control: Control
) -> Estimate:
    """Order the components, and add what the search and the checks have to say."""
    likelihood, rows, solution = (
        estimate.problem.likelihood,
        estimate.problem.rows,
        estimate.solution,
    )
    if len(likelihood.families) == 1 or not solution.evaluation.finite() or not control.diagnose:
        return estimate
    if candidates and candidates[0].on_all_rows:
        continued = np.allclose(solution.path[0][0], candidates[0].solution.params, atol=0.01)
        if continued and solution is not candidates[0].solution:
            solution = replace(solution, path=candidates[0].solution.path[:-1] + solution.path)
    matrix = relabel.ascending(likelihood, rows, solution.params)
    estimate = replace(
        estimate,
        solution=relabel.relabelled(solution, matrix),
        equations=estimate.equations.relabelled(matrix),
    )

    degeneracy = _degeneracy(estimate, control)
    estimate = replace(
        estimate, roots=roots_of(estimate.problem, estimate.solution.params, degeneracy, candidates)
    )
    if degeneracy is not None:
        return replace(estimate, degeneracy=degeneracy.message)
    rivals = (one for one in candidates[1:] if one.rank == 0 and not one.degeneracy)
    if not any(one.from_trimmed and one.starts > candidates[0].starts for one in rivals):
        return estimate
    doubt = (
        "The trimmed-likelihood start, and more of the others, lead to another root, so the data "
        "allow two readings. Compare them in result.roots, and pass one as start_params."
    )
    return replace(estimate, warnings=(*estimate.warnings, doubt))


def roots_of(
    problem: Problem, params: Array, degeneracy: Degeneracy | None, candidates: list[Candidate]
) -> tuple[LocalSolution, ...]:
    """List the chosen solution, and then the others with their components in order."""
    roots = [
        LocalSolution(
            params, candidates[0].starts if candidates else 1, degeneracy.kind if degeneracy else ""
        )
    ]
    for other in candidates[1:]:
        own = other.solution.params
        kind = other.degeneracy.kind if other.degeneracy else "not converged" * other.rank
        roots.append(
            LocalSolution(
                relabel.ascending(problem.likelihood, problem.rows, own) @ own, other.starts, kind
            )
        )
    return tuple(roots)


def _degeneracy(estimate: Estimate, control: Control) -> Degeneracy | None:
    likelihood, rows, params = (
        estimate.problem.likelihood,
        estimate.problem.rows,
        estimate.solution.params,
    )
    weights_kept = np.ones(len(rows)) if estimate.weights is None else estimate.weights
    weights_kept = (
        weights_kept
        if estimate.leverage_weights is None
        else weights_kept[estimate.leverage_weights > 0]
    )
    degeneracy = find_degeneracy(likelihood, rows, params, rows.weights * weights_kept)
    if degeneracy is not None or not estimate.solution.converged:
        return degeneracy
    bulk = pilot_rows(
        likelihood, rows if weights_kept.min() > 0.1 else rows[weights_kept > 0.1], control.rng()
    )
    return find_spare_component(likelihood, replace(bulk, leverage_weights={}), params)
