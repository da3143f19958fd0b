"""From many starts to the best maximum of a mixture of mixed models, and what may be wrong."""

from dataclasses import replace

import numpy as np

from robustmix._typing import Array
from robustmix.estimators.em_loop import Runs
from robustmix.estimators.estimate import Control
from robustmix.estimators.lmm_mixture import ecm
from robustmix.estimators.lmm_mixture.cholesky import CholeskyProblem
from robustmix.estimators.lmm_mixture.scores import SubjectScores
from robustmix.estimators.multistart import relabel
from robustmix.estimators.multistart.degeneracy import COLLAPSED, Degeneracy, find_duplicate
from robustmix.estimators.multistart.search import (
    Candidate,
    DegenerateFitError,
    Examined,
    cluster_runs,
    polish_clusters,
)
from robustmix.exceptions import FitWarning
from robustmix.likelihoods.lmm import Subjects
from robustmix.likelihoods.lmm_mixture import BETA, COVARIANCE, DF, RHO, SIGMA, MixedMixture
from robustmix.messages import plural, whole_number
from robustmix.numerics.linalg import ridge_solve

_SEARCH_DF = 4.0  # heavy enough tails that outliers do not steer the short runs
_SEARCH_RHO = 0.0  # on its working scale: the short runs hold any serial correlation here
_SEARCH_SUBJECTS = 600  # enough to tell basins apart, whatever the size of the data
_FINALISTS = 4  # for each component after the first, since short runs rank maxima only roughly
_MOST_POLISHED = 30  # bounds the time when most maxima are degenerate
_CROWDED = 2.0  # in log-likelihood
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
    whitened = few.whitened(float(problem.rho_link.forward(_SEARCH_RHO)[0]))
    runs = ecm.pooled(whitened, problem.unit, df)
    if k > 1:
        runs = ecm.ECM(whitened, df).run(ecm.starts(whitened, runs, k, count, rng), most=8 * k)
    clusters = cluster_runs(runs.values, runs.posteriors)[:_MOST_POLISHED]
    starts = [_params(problem, runs[cluster[0]], few, df) for cluster in clusters]
    on_few, maxiter = replace(equations, subjects=few), control.iterations()

    def examine(start: Array) -> Examined | None:
        solution = on_few.solve(start, maxiter=maxiter, tol=_ROUGH)
        if not solution.evaluation.finite():
            return None
        natural = problem.natural(solution.params)[0]
        posteriors = likelihood.classify(natural, few).posteriors
        return solution, posteriors, degeneracy_of(likelihood, natural, few)

    def order(one: Candidate) -> tuple[bool, bool, float]:
        # A t fit is there to resist outliers, so it does not spend a component on a few of them.
        wasteful = not np.isinf(likelihood.df) and one.degeneracy is not None
        return one.rank == 2, wasteful, -one.solution.evaluation.value

    def is_enough(found: list[Candidate], tried: int) -> bool:
        confirmed = bool(found) and found[0].starts > 3 and not any(order(found[0])[:2])
        heights = [one.solution.evaluation.value for one in found[:2]]
        # Maxima of nearly one height are a sign of more, which short runs cannot rank.
        is_crowded = len(heights) > 1 and 0.01 < heights[0] - heights[1] < _CROWDED
        return confirmed and not is_crowded and tried >= _FINALISTS * (k - 1)

    found = polish_clusters(clusters, starts, examine, is_enough, few is subjects, order=order)
    if not found or found[0].rank == 2:
        cause = f"{found[0].degeneracy.message} " if found and found[0].degeneracy else ""
        raise DegenerateFitError(
            f"Every start gave a degenerate fit with k={k}. {cause}Try a smaller k, or fewer terms."
        )
    return found


def _params(problem: CholeskyProblem, run: Runs, subjects: Subjects, df: float) -> Array:
    likelihood = problem.likelihood
    values, upper = np.zeros(likelihood.size), np.triu_indices(likelihood.q)
    for span in problem.spans(DF):
        values[span] = df
    for span in problem.spans(RHO):
        values[span] = problem.rho_link.forward(_SEARCH_RHO)[0]
    constant = ridge_solve(subjects.mixing, np.ones(len(subjects.sizes)), subjects.sizes)
    beta, psis, variance, shares = run.params
    for j, component in enumerate(likelihood.components):
        psi = psis[j] + 1e-3 * np.trace(psis[j]) * np.eye(likelihood.q)  # off the boundary
        own = {BETA: beta[j], SIGMA: np.sqrt(variance[j]), COVARIANCE: psi[upper]}
        for role, value in own.items():
            values[likelihood.span(component.keys[role])] = value
        if component.odds is not None:
            odds = np.log((shares[j] + 1e-4) / (shares[0] + 1e-4))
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
    logs = [own.log_density(one.df) for own, one in zip(classified.solved, classes, strict=True)]
    if duplicate := find_duplicate(classified.posteriors, logs, simpler):
        return duplicate
    smallest = int(np.argmin(sizes))
    if sizes[smallest] < likelihood.q + 1.5:  # Psi needs more groups than it has columns
        advice = ", and method='t' resists outliers" if np.isinf(likelihood.df) else ""
        return Degeneracy(
            "tiny",
            f"Component {smallest + 1} rests on about {plural(sizes[smallest], 'group')}, too few "
            f"to estimate it: {simpler}{advice}.",
        )
    return None


def near_tie_warnings(candidates: list[Candidate]) -> tuple[FitWarning, ...]:
    near_ties = [
        one
        for one in candidates[1:]
        if not (one.rank or one.degeneracy)
        and one.solution.evaluation.value > candidates[0].solution.evaluation.value - 1
        and relabel.disagreement(one.posteriors, candidates[0].posteriors) > 0.1
    ]
    if not near_ties:
        return ()
    message = (
        "Another maximum is within 1 of this log-likelihood and classes the groups differently, so "
        "the data do not settle the classes. Compare them in result.roots, or use a smaller k."
    )
    return (FitWarning("several-roots", message),)
