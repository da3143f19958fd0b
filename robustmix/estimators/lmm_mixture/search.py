"""From many starts to the best maximum of a mixture of mixed models, and what may be wrong."""

from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from robustmix._typing import Array
from robustmix.estimators.estimate import Control
from robustmix.estimators.lmm_mixture import ecm
from robustmix.estimators.lmm_mixture.cholesky import CholeskyProblem
from robustmix.estimators.lmm_mixture.scores import SubjectScores
from robustmix.estimators.multistart import relabel
from robustmix.estimators.multistart.degeneracy import COLLAPSED, Degeneracy
from robustmix.estimators.multistart.search import (
    Candidate,
    DegenerateFitError,
    add_candidate,
    cluster_runs,
)
from robustmix.likelihoods.lmm import Subjects
from robustmix.likelihoods.lmm_mixture import BETA, COVARIANCE, DF, SIGMA, MixedMixture
from robustmix.messages import plural, whole_number
from robustmix.numerics.linalg import ridge_solve
from robustmix.numerics.threads import on_workers

_SEARCH_DF = 4.0
_SEARCH_SUBJECTS = 600
_FINALISTS = 4
_MOST_POLISHED = 30
_ROUGH = 1e-3  # enough to rank maxima, without the long crawl to a boundary


def search_classes(
    equations: SubjectScores,
    problem: CholeskyProblem,
    subjects: Subjects,
    control: Control,
    n_starts: int | None,
) -> list[Candidate]:
    """Return the distinct maxima, the chosen one first."""
    likelihood, rng = problem.likelihood, control.rng()
    k, few = len(likelihood.components), subjects
    if len(subjects.sizes) > _SEARCH_SUBJECTS:
        few = subjects[rng.choice(len(subjects.sizes), _SEARCH_SUBJECTS, replace=False)]
    df = _SEARCH_DF if np.isnan(likelihood.df) else likelihood.df
    count = whole_number("n_starts", 20 * (k - 1) + 1 if n_starts is None else n_starts, 1)
    runs = ecm.pooled(few, problem.unit, df)
    if k > 1:
        runs = ecm.iterate(few, ecm.dask_data(few, runs, k, count, rng), df, 8 * k)
    clusters = cluster_runs(runs.values, runs.posteriors)[:_MOST_POLISHED]
    starts = [_params(problem, runs[cluster[0]], few, df) for cluster in clusters]
    polish = partial(
        replace(equations, subjects=few).solve, maxiter=control.iterations(), tol=_ROUGH
    )
    # A t fit is there to resist outliers, so it does not spend a component on a few of them.
    resistant = not np.isinf(likelihood.df)

    def rank(one: Candidate) -> tuple[bool, bool, float]:
        return (
            one.rank == 2,
            resistant and one.degeneracy is not None,
            -one.solution.evaluation.value,
        )

    candidates: list[Candidate] = []
    for tried, solution in enumerate(on_workers(polish, starts)):
        if solution.evaluation.finite():
            natural = problem.natural(solution.params)[0]
            posteriors = likelihood.classify(natural, few).posteriors
            degeneracy, size = degeneracy_of(likelihood, natural, few), len(clusters[tried])
            add_candidate(
                candidates,
                Candidate(
                    starts[tried], solution, posteriors, degeneracy, size, False, few is subjects
                ),
            )
        candidates.sort(key=rank)
        if (
            tried + 1 >= _FINALISTS * (k - 1)
            and candidates
            and candidates[0].starts > 3
            and not any(rank(candidates[0])[:2])
        ):
            break
    if not candidates or candidates[0].rank == 2:
        cause = (
            f"{candidates[0].degeneracy.message} "
            if candidates and candidates[0].degeneracy
            else ""
        )
        raise DegenerateFitError(
            f"No start gave a sound fit with k={k}. {cause}Try a smaller k, or fewer terms."
        )
    return candidates


def _params(problem: CholeskyProblem, run: ecm.Runs, subjects: Subjects, df: float) -> Array:
    likelihood = problem.likelihood
    values, upper = np.zeros(likelihood.size), np.triu_indices(likelihood.q)
    for span in problem.spans(DF):
        values[span] = df
    constant = ridge_solve(subjects.mixing, np.ones(len(subjects.sizes)), subjects.sizes)
    for j, component in enumerate(likelihood.components):
        psi = run.psi[j] + 1e-3 * np.trace(run.psi[j]) * np.eye(likelihood.q)  # off the boundary
        own = {BETA: run.beta[j], SIGMA: np.sqrt(run.variance[j]), COVARIANCE: psi[upper]}
        for role, value in own.items():
            values[likelihood.span(component.keys[role])] = value
        if component.odds is not None:
            odds = np.log((run.shares[j] + 1e-4) / (run.shares[0] + 1e-4))
            values[likelihood.span(component.odds)] = constant * odds
    return problem.from_natural(values)


def degeneracy_of(
    likelihood: MixedMixture, natural: Array, subjects: Subjects
) -> Degeneracy | None:
    classes, classified = likelihood.classes(natural), likelihood.classify(natural, subjects)
    sizes, sigmas = classified.posteriors.sum(axis=1), np.array([one.sigma for one in classes])
    simpler = f"k={len(classes) - 1} is simpler"
    if len(classes) == 1:
        return None
    rows, narrowest = classified.posteriors @ subjects.sizes, int(np.argmin(sigmas))
    few = 3 * (len(classes[0].beta) + likelihood.q * sizes[narrowest])
    if sigmas[narrowest] < 0.01 * np.median(sigmas) and 0.5 < rows[narrowest] < few:
        return Degeneracy(
            COLLAPSED,
            f"Component {narrowest + 1} has collapsed onto about "
            f"{plural(sizes[narrowest], 'group')}, which it fits almost exactly.",
        )
    logs = [
        solved.log_density(one.df) for solved, one in zip(classified.solved, classes, strict=True)
    ]
    for i, j in combinations(range(len(classes)), 2):
        either = classified.posteriors[i] + classified.posteriors[j]
        if either @ np.abs(logs[i] - logs[j]) < 0.01 * either.sum():
            return Degeneracy(
                "duplicate", f"Components {i + 1} and {j + 1} are the same: {simpler}."
            )
    smallest = int(np.argmin(sizes))
    if sizes[smallest] < likelihood.q + 1.5:
        return Degeneracy(
            "tiny",
            f"Component {smallest + 1} rests on about {plural(sizes[smallest], 'group')}, too few "
            f"to estimate it: {simpler}"
            + ", and method='t' resists outliers" * bool(np.isinf(likelihood.df))
            + ".",
        )
    return None


def close_rivals(candidates: list[Candidate]) -> tuple[str, ...]:
    rivals = [
        one
        for one in candidates[1:]
        if not (one.rank or one.degeneracy)
        and one.solution.evaluation.value > candidates[0].solution.evaluation.value - 1
        and relabel.disagreement(one.posteriors, candidates[0].posteriors) > 0.1
    ]
    if not rivals:
        return ()
    return (
        "Another maximum is within 1 of this log-likelihood and classes the groups differently, so "
        "the data do not settle the classes. Compare them in result.roots, or use a smaller k.",
    )
