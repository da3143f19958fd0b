"""From many starts to the best maximum of a mixture of mixed models, and what may be wrong."""

from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from robustmix.calculus import Array
from robustmix.estimators.clustered import ecm
from robustmix.estimators.clustered.cholesky import CholeskyProblem
from robustmix.estimators.clustered.subject_scores import SubjectScores
from robustmix.estimators.estimate import Control
from robustmix.estimators.search import labels
from robustmix.estimators.search.flaws import COLLAPSED, Flaw
from robustmix.estimators.search.roots import Found, NoSoundFit, add_found, parties_of
from robustmix.likelihoods.mixed_mixture import COVARIANCE, DF, MEAN, SIGMA, MixedMixture
from robustmix.likelihoods.subjects import Subjects
from robustmix.messages import plural, whole_number
from robustmix.solvers.linear import ridge_solve
from robustmix.solvers.threads import on_workers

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
) -> list[Found]:
    """Return the distinct maxima, the chosen one first."""
    likelihood, rng = problem.likelihood, control.rng()
    k, few = len(likelihood.components), subjects
    if len(subjects.sizes) > _SEARCH_SUBJECTS:
        few = subjects[rng.choice(len(subjects.sizes), _SEARCH_SUBJECTS, replace=False)]
    df = _SEARCH_DF if np.isnan(likelihood.df) else likelihood.df
    count = whole_number("n_starts", 20 * (k - 1) + 1 if n_starts is None else n_starts, 1)
    runs = ecm.pooled(few, problem.unit, df)
    if k > 1:
        runs = ecm.iterate(few, ecm.scattered(few, runs, k, count, rng), df, 8 * k)
    parties = parties_of(runs.values, runs.posteriors)[:_MOST_POLISHED]
    starts = [_params(problem, runs[party[0]], few, df) for party in parties]
    polish = partial(
        replace(equations, subjects=few).solve, maxiter=control.iterations(), tol=_ROUGH
    )
    # A t fit is there to resist outliers, so it does not spend a component on a few of them.
    resistant = not np.isinf(likelihood.df)

    def rank(one: Found) -> tuple[bool, bool, float]:
        return one.rank == 2, resistant and one.flaw is not None, -one.solution.totals.value

    found: list[Found] = []
    for tried, solution in enumerate(on_workers(polish, starts)):
        if solution.totals.finite():
            natural = problem.natural(solution.params)[0]
            posteriors = likelihood.classify(natural, few).posteriors
            flaw, size = flaw_of(likelihood, natural, few), len(parties[tried])
            add_found(
                found,
                Found(starts[tried], solution, posteriors, flaw, size, False, few is subjects),
            )
        found.sort(key=rank)
        if (
            tried + 1 >= _FINALISTS * (k - 1)
            and found
            and found[0].starts > 3
            and not any(rank(found[0])[:2])
        ):
            break
    if not found or found[0].rank == 2:
        cause = f"{found[0].flaw.message} " if found and found[0].flaw else ""
        raise NoSoundFit(
            f"No start gave a sound fit with k={k}. {cause}Try a smaller k, or fewer terms."
        )
    return found


def _params(problem: CholeskyProblem, run: ecm.Runs, subjects: Subjects, df: float) -> Array:
    likelihood = problem.likelihood
    values, upper = np.zeros(likelihood.size), np.triu_indices(likelihood.q)
    for span in problem.spans(DF):
        values[span] = df
    constant = ridge_solve(subjects.mixing, np.ones(len(subjects.sizes)), subjects.sizes)
    for j, component in enumerate(likelihood.components):
        psi = run.psi[j] + 1e-3 * np.trace(run.psi[j]) * np.eye(likelihood.q)  # off the boundary
        own = {MEAN: run.beta[j], SIGMA: np.sqrt(run.variance[j]), COVARIANCE: psi[upper]}
        for role, value in own.items():
            values[likelihood.span(component.keys[role])] = value
        if component.odds is not None:
            odds = np.log((run.shares[j] + 1e-4) / (run.shares[0] + 1e-4))
            values[likelihood.span(component.odds)] = constant * odds
    return problem.from_natural(values)


def flaw_of(likelihood: MixedMixture, natural: Array, subjects: Subjects) -> Flaw | None:
    classes, state = likelihood.classes(natural), likelihood.classify(natural, subjects)
    sizes, sigmas = state.posteriors.sum(axis=1), np.array([one.sigma for one in classes])
    simpler = f"k={len(classes) - 1} is simpler"
    if len(classes) == 1:
        return None
    rows, narrowest = state.posteriors @ subjects.sizes, int(np.argmin(sigmas))
    few = 3 * (len(classes[0].beta) + likelihood.q * sizes[narrowest])
    if sigmas[narrowest] < 0.01 * np.median(sigmas) and 0.5 < rows[narrowest] < few:
        return Flaw(
            COLLAPSED,
            f"Component {narrowest + 1} has collapsed onto about "
            f"{plural(sizes[narrowest], 'group')}, which it fits almost exactly.",
        )
    logs = [solved.log_density(one.df) for solved, one in zip(state.solved, classes, strict=True)]
    for i, j in combinations(range(len(classes)), 2):
        either = state.posteriors[i] + state.posteriors[j]
        if either @ np.abs(logs[i] - logs[j]) < 0.01 * either.sum():
            return Flaw("duplicate", f"Components {i + 1} and {j + 1} are the same: {simpler}.")
    smallest = int(np.argmin(sizes))
    if sizes[smallest] < likelihood.q + 1.5:
        return Flaw(
            "tiny",
            f"Component {smallest + 1} rests on about {plural(sizes[smallest], 'group')}, too few "
            f"to estimate it: {simpler}"
            + ", and method='t' resists outliers" * bool(np.isinf(likelihood.df))
            + ".",
        )
    return None


def close_rivals(found: list[Found]) -> tuple[str, ...]:
    rivals = [
        one
        for one in found[1:]
        if not (one.rank or one.flaw)
        and one.solution.totals.value > found[0].solution.totals.value - 1
        and labels.disagreement(one.posteriors, found[0].posteriors) > 0.1
    ]
    if not rivals:
        return ()
    return (
        "Another maximum is within 1 of this log-likelihood and classes the groups differently, so "
        "the data do not settle the classes. Compare them in result.roots, or use a smaller k.",
    )
