"""From many starts to one solution of a mixture, with a list of the others."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, ModelData
from robustmix.estimators.estimate import Control
from robustmix.estimators.multistart import relabel
from robustmix.estimators.multistart.degeneracy import COLLAPSED, Degeneracy, find_degeneracy
from robustmix.estimators.multistart.short_em import BOUNDED_LOSS, Rule, Runs, SurrogateModel
from robustmix.estimators.problem import Problem
from robustmix.estimators.starts import pilot_rows, subsample
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.messages import whole_number
from robustmix.numerics.newton import Solution
from robustmix.numerics.threads import on_workers

_SHORT_EM_ROWS = 600
_FINALISTS = 5
_MOST_POLISHED = 25
_HEAD_START = 0.05
_SAME_RUN, _SAME_ROOT = 0.02, 0.005  # shares of rows classed differently

# Solves a method's equations on some rows from a start, and says how far it believes each row.
Polish = Callable[[ModelData, Array], tuple[Solution, Array]]


class DegenerateFitError(ValueError):
    """Every start ended in a collapsed component, or in no fit at all."""


@dataclass(frozen=True)
class Candidate:
    """A solution, the start that led to it, and the number of starts that did."""

    start: Array
    solution: Solution
    posteriors: Array
    degeneracy: Degeneracy | None
    starts: int
    from_trimmed: bool
    on_all_rows: bool

    @property
    def rank(self) -> int:
        """Sound solutions come first, and collapsed ones last."""
        return (
            2
            if self.degeneracy and self.degeneracy.kind == COLLAPSED
            else int(not self.solution.converged)
        )


def search(
    problem: Problem,
    control: Control,
    n_starts: int | None,
    rule: Rule,
    polish: Polish,
    trim: float = 0.1,
) -> list[Candidate]:
    """Return the distinct solutions, the chosen one first.

    A likelihood picks its highest, and robust equations the root of highest `_bounded_height`.
    """
    likelihood, rng = problem.likelihood, control.rng()
    sample = pilot_rows(likelihood, problem.rows, rng)
    few = subsample(sample, max(_SHORT_EM_ROWS, 30 * likelihood.size), rng)
    if n_starts is None:
        n_starts = (
            40
            if rule == "robust"
            else int(np.clip(60_000 / len(few) / len(likelihood.families), 30, 120))
        )
    surrogate = SurrogateModel(likelihood, few, rule, trim)
    runs = surrogate.starts(whole_number("n_starts", n_starts, 1), rng)
    guided = rule == "robust" and n_starts > 1
    if guided:  # the first start is the best trimmed-likelihood fit
        trimmed = SurrogateModel(likelihood, few, "trimmed").run(runs[:20])
        best = trimmed[np.argsort(-np.nan_to_num(trimmed.values, nan=-np.inf))[:1]]
        runs = Runs.join([best, runs[1:]])
    runs = surrogate.run(runs)

    clusters = cluster_runs(runs.values, runs.posteriors)
    if rule == "robust":
        modal = max(clusters, key=len, default=None)
        clusters.sort(key=lambda cluster: not (cluster is modal or (guided and 0 in cluster)))
    candidates: list[Candidate] = []
    starts = [surrogate.params(runs[cluster[0]]) for cluster in clusters[:_MOST_POLISHED]]
    polished = on_workers(partial(polish, sample), starts)
    for tried, (cluster, start) in enumerate(zip(clusters, starts, strict=False)):
        if not control.diagnose and tried >= 3 and any(one.rank == 0 for one in candidates):
            break  # nobody will read the list of roots
        if sum(one.rank == 0 and one.degeneracy is None for one in candidates) >= _FINALISTS or (
            len(candidates) >= 2 * _FINALISTS and any(one.rank == 0 for one in candidates)
        ):
            break
        solution, weights = next(polished)
        if solution.evaluation.finite():
            posteriors = likelihood.posteriors(solution.params, few).T
            degeneracy = find_degeneracy(
                likelihood, sample, solution.params, sample.weights * weights
            )
            add_candidate(
                candidates,
                Candidate(
                    start,
                    solution,
                    posteriors,
                    degeneracy,
                    len(cluster),
                    guided and 0 in cluster,
                    sample is problem.rows,
                ),
            )

    if rule == "robust":
        candidates = by_bounded_height(likelihood, sample, candidates)
    else:
        candidates.sort(key=lambda one: (one.rank == 2, -one.solution.evaluation.value))
    if not candidates or candidates[0].rank == 2:
        raise DegenerateFitError(_no_candidate_message(candidates, len(likelihood.families)))
    return candidates


def by_bounded_height(
    likelihood: Likelihood, rows: ModelData, candidates: list[Candidate]
) -> list[Candidate]:
    """Put the roots of robust equations in order, the sound ones first."""
    return sorted(
        candidates,
        key=lambda one: (
            one.rank,
            one.degeneracy is not None,
            -_bounded_height(likelihood, rows, one),
        ),
    )


def _bounded_height(likelihood: Likelihood, rows: ModelData, candidates: Candidate) -> float:
    """Return a mean log-likelihood in which no row loses more than the bisquare's largest loss.

    A small cluster of outliers is then not worth a component, though most starts may give it one.
    Where scales are free, a line through leverage points can still come close, so the root of the
    trimmed start has a head start.
    """
    predicted = likelihood.predict(candidates.solution.params, rows)
    density = likelihood.density(predicted, rows, resistant=True)
    best = sum(
        prior.value * np.exp(state.family.saturated(rows.y, state.at).value)
        for prior, state in zip(likelihood.priors(predicted, rows), density.states, strict=True)
        if state is not None
    )
    bounded = np.logaddexp(density.log_density.value, np.log(best) - BOUNDED_LOSS)
    favoured = candidates.from_trimmed and likelihood.family.dispersion is not None
    return float(np.average(bounded, weights=rows.fitting_weights(MEAN)) + _HEAD_START * favoured)


def cluster_runs(values: Array, posteriors: Array) -> list[list[int]]:
    """Gather the runs that ended in the same place, the highest first."""
    clusters: list[list[int]] = []
    for run in np.argsort(-values):
        if np.isfinite(values[run]):
            mine = posteriors[run]
            near = (p for p in clusters if relabel.disagreement(posteriors[p[0]], mine) < _SAME_RUN)
            cluster = next(near, None)
            if cluster is None:
                clusters.append([run])
            else:
                cluster.append(run)
    return clusters


def add_candidate(candidates: list[Candidate], new: Candidate) -> None:
    for position, old in enumerate(candidates):
        same_height = abs(old.solution.evaluation.value - new.solution.evaluation.value) < 1e-5
        if old.rank == new.rank and (
            same_height or relabel.disagreement(old.posteriors, new.posteriors) < _SAME_ROOT
        ):
            better = max(
                old, new, key=lambda one: one.solution.evaluation.value - 1e-6 * (one is new)
            )
            candidates[position] = replace(
                better,
                starts=old.starts + new.starts,
                from_trimmed=old.from_trimmed or new.from_trimmed,
            )
            return
    candidates.append(new)


def _no_candidate_message(candidates: list[Candidate], k: int) -> str:
    if not candidates or candidates[0].degeneracy is None:
        return "No start gave a valid fit. Pass start_params, or use the family's default link."
    return (
        f"No start gave a sound fit with k={k}. {candidates[0].degeneracy.message} Try a smaller "
        "k, equal_scale=True, method='robust' if those rows are outliers, or zero_inflated=True if "
        "they are zeros."
    )
