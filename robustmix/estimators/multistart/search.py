"""From many starts to one solution of a mixture, with a list of the others."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, ModelData
from robustmix.estimators.em_loop import Runs
from robustmix.estimators.estimate import Control
from robustmix.estimators.multistart import relabel
from robustmix.estimators.multistart.degeneracy import COLLAPSED, Degeneracy, find_degeneracy
from robustmix.estimators.multistart.short_em import BOUNDED_LOSS, Rule, SurrogateModel
from robustmix.estimators.problem import Problem
from robustmix.estimators.starts import pilot_rows, subsample
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.messages import whole_number
from robustmix.numerics.newton import Solution
from robustmix.numerics.threads import on_workers

_SHORT_EM_ROWS = 600  # enough to tell basins apart, whatever the size of the data
_FINALISTS = 5  # short runs rank solutions only roughly, so several are polished
_MOST_POLISHED = 25  # bounds the time when most solutions are degenerate
_HEAD_START = 0.05  # in mean log-likelihood; see `_bounded_height`
_SAME_RUN, _SAME_ROOT = 0.02, 0.005  # shares of rows classed differently

# Solves a method's equations on some rows from a start, and gives each row's robustness weight.
Polish = Callable[[ModelData, Array], tuple[Solution, Array]]
Examined = tuple[Solution, Array, Degeneracy | None]  # the array holds the posteriors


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
        """0 if it converged, 1 if it did not, and 2 if a component has collapsed."""
        collapsed = self.degeneracy and self.degeneracy.kind == COLLAPSED
        return 2 if collapsed else int(not self.solution.converged)


def search(
    problem: Problem,
    control: Control,
    n_starts: int | None,
    rule: Rule,
    polish: Polish,
    trim: float = 0.1,
) -> list[Candidate]:
    """Return the distinct solutions, the chosen one first.

    Short EM runs from many starts are clustered by their posteriors, and each cluster's best is
    polished on the real model: the emEM strategy of Biernacki, Celeux & Govaert (2003). A
    likelihood picks the maximum with the highest sum_i log sum_k p_ik f_k(y_i). Robust equations,
    started as in Bai (2014, chapter 1), pick the root of highest `_bounded_height`.
    """
    likelihood, rng, diagnose = problem.likelihood, control.rng(), control.diagnose
    sample = pilot_rows(likelihood, problem.rows, rng)
    few = subsample(sample, max(_SHORT_EM_ROWS, 30 * likelihood.size), rng)
    if n_starts is None:
        affordable = int(np.clip(60_000 / len(few) / len(likelihood.families), 30, 120))
        n_starts = 40 if rule == "robust" else affordable
    surrogate = SurrogateModel(likelihood, few, rule, trim)
    runs = surrogate.starts(whole_number("n_starts", n_starts, 1), rng)
    guided = rule == "robust" and n_starts > 1
    if guided:  # the first start is the best trimmed-likelihood fit
        trimmed = SurrogateModel(likelihood, few, "trimmed").settle(runs[:20])
        best = trimmed[np.argsort(-np.nan_to_num(trimmed.values, nan=-np.inf))[:1]]
        runs = Runs.join([best, runs[1:]])
    runs = surrogate.settle(runs)

    clusters = cluster_runs(runs.values, runs.posteriors)
    if rule == "robust":
        modal = max(clusters, key=len, default=None)
        clusters.sort(key=lambda cluster: not (cluster is modal or (guided and 0 in cluster)))
    starts = [surrogate.params(runs[cluster[0]]) for cluster in clusters[:_MOST_POLISHED]]

    def examine(start: Array) -> Examined | None:
        solution, weights = polish(sample, start)
        if not solution.evaluation.finite():
            return None
        degeneracy = find_degeneracy(likelihood, sample, solution.params, sample.weights * weights)
        return solution, likelihood.posteriors(solution.params, few).T, degeneracy

    def is_enough(candidates: list[Candidate], tried: int) -> bool:
        converged = [one for one in candidates if one.rank == 0]
        # Without diagnosis, nobody will read the list of roots.
        if converged and (len(candidates) >= 2 * _FINALISTS or (not diagnose and tried >= 3)):
            return True
        return sum(one.degeneracy is None for one in converged) >= _FINALISTS

    candidates = polish_clusters(
        clusters, starts, examine, is_enough, sample is problem.rows, guided
    )
    if rule == "robust":
        candidates = by_bounded_height(likelihood, sample, candidates)
    else:
        candidates.sort(key=lambda one: (one.rank == 2, -one.solution.evaluation.value))
    if not candidates or candidates[0].rank == 2:
        raise DegenerateFitError(_no_candidate_message(candidates, len(likelihood.families)))
    return candidates


def polish_clusters(
    clusters: list[list[int]],
    starts: list[Array],
    examine: Callable[[Array], Examined | None],
    is_enough: Callable[[list[Candidate], int], bool],
    on_all_rows: bool,
    guided: bool = False,
    order: Callable[[Candidate], Any] = lambda one: 0,
) -> list[Candidate]:
    """Solve from each cluster's start in turn, keeping the distinct solutions in ``order``.

    ``is_enough`` sees them, and the number of starts tried. If ``guided``, run 0 was a trimmed fit.
    """
    candidates: list[Candidate] = []
    for i, examined in enumerate(on_workers(examine, starts)):
        if examined is not None:
            size, from_trimmed = len(clusters[i]), guided and 0 in clusters[i]
            new = Candidate(starts[i], *examined, size, from_trimmed, on_all_rows)
            add_candidate(candidates, new)
            candidates.sort(key=order)
        if is_enough(candidates, i + 1):
            break
    return candidates


def by_bounded_height(
    likelihood: Likelihood, rows: ModelData, candidates: list[Candidate]
) -> list[Candidate]:
    """Put the roots of robust equations in order, the converged and non-degenerate ones first."""

    def order(one: Candidate) -> tuple[int, bool, float]:
        return one.rank, one.degeneracy is not None, -_bounded_height(likelihood, rows, one)

    return sorted(candidates, key=order)


def by_starts(candidates: list[Candidate]) -> list[Candidate]:
    """Put first the converged root that most starts reach (Bai 2014, section 1.3)."""
    return sorted(candidates, key=lambda one: (one.rank, -one.starts))


def _bounded_height(likelihood: Likelihood, rows: ModelData, candidate: Candidate) -> float:
    """Return a mean log-likelihood in which no row loses more than the bisquare's largest loss.

    A small cluster of outliers is then not worth a component, though most starts may give it one.
    Where scales are free, a line through leverage points can still come close, so the root of the
    trimmed start has a head start.
    """
    predicted = likelihood.predict(candidate.solution.params, rows)
    density = likelihood.density(predicted, rows, resistant=True)
    best = sum(
        prior.value * np.exp(state.family.saturated(rows.y, state.at).value)
        for prior, state in zip(likelihood.priors(predicted, rows), density.states, strict=True)
        if state is not None
    )
    bounded = np.logaddexp(density.log_density.value, np.log(best) - BOUNDED_LOSS)
    favoured = candidate.from_trimmed and likelihood.family.dispersion is not None
    height = float(np.average(bounded, weights=rows.fitting_weights(MEAN)))
    return height + _HEAD_START if favoured else height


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
            higher = new.solution.evaluation.value - 1e-6 > old.solution.evaluation.value
            starts, trimmed = old.starts + new.starts, old.from_trimmed or new.from_trimmed
            better = new if higher else old
            candidates[position] = replace(better, starts=starts, from_trimmed=trimmed)
            return
    candidates.append(new)


def _no_candidate_message(candidates: list[Candidate], k: int) -> str:
    if not candidates or candidates[0].degeneracy is None:
        return "No start gave a valid fit. Pass start_params, or use the family's default link."
    return (
        f"Every start gave a degenerate fit with k={k}. {candidates[0].degeneracy.message} Try a "
        "smaller k, equal_scale=True, method='robust' if those rows are outliers, or "
        "zero_inflated=True if they are zeros."
    )
