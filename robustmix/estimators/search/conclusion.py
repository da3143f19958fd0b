"""Putting a mixture's estimate in order, and judging it."""

from dataclasses import replace

import numpy as np

from robustmix.calculus import Array
from robustmix.estimators.estimate import Control, Estimate, Root
from robustmix.estimators.problem import Problem
from robustmix.estimators.search import labels
from robustmix.estimators.search.flaws import Flaw, find_flaw, find_spare_component
from robustmix.estimators.search.roots import Found
from robustmix.estimators.starts import pilot_rows


def conclude(estimate: Estimate, found: list[Found], control: Control) -> Estimate:
    """Order the components, and add what the search and the checks have to say."""
    likelihood, rows, solution = (
        estimate.problem.likelihood,
        estimate.problem.rows,
        estimate.solution,
    )
    if len(likelihood.families) == 1 or not solution.totals.finite() or not control.diagnose:
        return estimate
    if found and found[0].on_all_rows:
        continued = np.allclose(solution.path[0][0], found[0].solution.params, atol=0.01)
        if continued and solution is not found[0].solution:
            solution = replace(solution, path=found[0].solution.path[:-1] + solution.path)
    matrix = labels.ascending(likelihood, rows, solution.params)
    estimate = replace(
        estimate,
        solution=labels.relabelled(solution, matrix),
        equations=estimate.equations.relabelled(matrix),
    )

    flaw = _flaw(estimate, control)
    estimate = replace(
        estimate, roots=roots_of(estimate.problem, estimate.solution.params, flaw, found)
    )
    if flaw is not None:
        return replace(estimate, flaw=flaw.message)
    rivals = (one for one in found[1:] if one.rank == 0 and not one.flaw)
    if not any(one.from_trimmed and one.starts > found[0].starts for one in rivals):
        return estimate
    doubt = (
        "The trimmed-likelihood start, and more of the others, lead to another root, so the data "
        "allow two readings. Compare them in result.roots, and pass one as start_params."
    )
    return replace(estimate, misgivings=(*estimate.misgivings, doubt))


def roots_of(
    problem: Problem, params: Array, flaw: Flaw | None, found: list[Found]
) -> tuple[Root, ...]:
    """List the chosen solution, and then the others with their components in order."""
    roots = [Root(params, found[0].starts if found else 1, flaw.kind if flaw else "")]
    for other in found[1:]:
        own = other.solution.params
        kind = other.flaw.kind if other.flaw else "not converged" * other.rank
        roots.append(
            Root(labels.ascending(problem.likelihood, problem.rows, own) @ own, other.starts, kind)
        )
    return tuple(roots)


def _flaw(estimate: Estimate, control: Control) -> Flaw | None:
    likelihood, rows, params = (
        estimate.problem.likelihood,
        estimate.problem.rows,
        estimate.solution.params,
    )
    believed = np.ones(len(rows)) if estimate.weights is None else estimate.weights
    believed = believed if estimate.trust is None else believed[estimate.trust > 0]
    flaw = find_flaw(likelihood, rows, params, rows.weights * believed)
    if flaw is not None or not estimate.solution.converged:
        return flaw
    bulk = pilot_rows(
        likelihood, rows if believed.min() > 0.1 else rows[believed > 0.1], control.rng()
    )
    return find_spare_component(likelihood, replace(bulk, trust={}), params)
