"""From many starts to one solution of a mixture, with a list of the others."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from robustmix.calculus import Array
from robustmix.estimators.estimate import Control
from robustmix.estimators.problem import Problem
from robustmix.estimators.search import labels
from robustmix.estimators.search.flaws import COLLAPSED, Flaw, find_flaw
from robustmix.estimators.search.scout import BOUNDED_LOSS, Rule, Scouts, StandIn
from robustmix.estimators.starts import pilot_rows, subsample
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.rows import MAIN, Rows
from robustmix.messages import whole_number
from robustmix.solvers.newton import Solution
from robustmix.solvers.threads import on_workers

_SCOUT_ROWS = 600
_FINALISTS = 5
_MOST_POLISHED = 25
_HEAD_START = 0.05
_SAME_SCOUT, _SAME_ROOT = 0.02, 0.005  # shares of rows classed differently

# Solves a method's equations on some rows from a start, and says how far it believes each row.
Polish = Callable[[Rows, Array], tuple[Solution, Array]]


class NoSoundFit(ValueError):
    """Every start ended in a collapsed component, or in no fit at all."""


@dataclass(frozen=True)
class Found:
    """A solution, the start that led to it, and the number of starts that did."""

    start: Array
    solution: Solution
    posteriors: Array
    flaw: Flaw | None
    starts: int
    from_trimmed: bool
    on_all_rows: bool

    @property
    def rank(self) -> int:
        """Sound solutions come first, and collapsed ones last."""
        return 2 if self.flaw and self.flaw.kind == COLLAPSED else int(not self.solution.converged)


def search(
    problem: Problem,
    control: Control,
    n_starts: int | None,
    rule: Rule,
    polish: Polish,
    trim: float = 0.1,
) -> list[Found]:
    """Return the distinct solutions, the chosen one first.

    A likelihood picks its highest, and robust equations the root of highest `_bounded_height`.
    """
    likelihood, rng = problem.likelihood, control.rng()
    sample = pilot_rows(likelihood, problem.rows, rng)
    few = subsample(sample, max(_SCOUT_ROWS, 30 * likelihood.size), rng)
    if n_starts is None:
        n_starts = (
            40
            if rule == "robust"
            else int(np.clip(60_000 / len(few) / len(likelihood.families), 30, 120))
        )
    stand_in = StandIn(likelihood, few, rule, trim)
    scouts = stand_in.starts(whole_number("n_starts", n_starts, 1), rng)
    guided = rule == "robust" and n_starts > 1
    if guided:  # the first start is the best trimmed-likelihood fit
        trimmed = StandIn(likelihood, few, "trimmed").run(scouts[:20])
        best = trimmed[np.argsort(-np.nan_to_num(trimmed.values, nan=-np.inf))[:1]]
        scouts = Scouts.join([best, scouts[1:]])
    scouts = stand_in.run(scouts)

    parties = parties_of(scouts.values, scouts.posteriors)
    if rule == "robust":
        modal = max(parties, key=len, default=None)
        parties.sort(key=lambda party: not (party is modal or (guided and 0 in party)))
    found: list[Found] = []
    starts = [stand_in.params(scouts[party[0]]) for party in parties[:_MOST_POLISHED]]
    polished = on_workers(partial(polish, sample), starts)
    for tried, (party, start) in enumerate(zip(parties, starts, strict=False)):
        if not control.diagnose and tried >= 3 and any(one.rank == 0 for one in found):
            break  # nobody will read the list of roots
        if sum(one.rank == 0 and one.flaw is None for one in found) >= _FINALISTS or (
            len(found) >= 2 * _FINALISTS and any(one.rank == 0 for one in found)
        ):
            break
        solution, weights = next(polished)
        if solution.totals.finite():
            posteriors = likelihood.posteriors(solution.params, few).T
            flaw = find_flaw(likelihood, sample, solution.params, sample.weights * weights)
            add_found(
                found,
                Found(
                    start,
                    solution,
                    posteriors,
                    flaw,
                    len(party),
                    guided and 0 in party,
                    sample is problem.rows,
                ),
            )

    if rule == "robust":
        found = by_bounded_height(likelihood, sample, found)
    else:
        found.sort(key=lambda one: (one.rank == 2, -one.solution.totals.value))
    if not found or found[0].rank == 2:
        raise NoSoundFit(_nothing_found(found, len(likelihood.families)))
    return found


def by_bounded_height(likelihood: Likelihood, rows: Rows, found: list[Found]) -> list[Found]:
    """Put the roots of robust equations in order, the sound ones first."""
    return sorted(
        found,
        key=lambda one: (one.rank, one.flaw is not None, -_bounded_height(likelihood, rows, one)),
    )


def _bounded_height(likelihood: Likelihood, rows: Rows, found: Found) -> float:
    """Return a mean log-likelihood in which no row loses more than the bisquare's largest loss.

    A small cluster of outliers is then not worth a component, though most starts may give it one.
    Where scales are free, a line through leverage points can still come close, so the root of the
    trimmed start has a head start.
    """
    predicted = likelihood.predict(found.solution.params, rows)
    density = likelihood.density(predicted, rows, resistant=True)
    best = sum(
        prior.value * np.exp(state.family.saturated(rows.y, state.at).value)
        for prior, state in zip(likelihood.priors(predicted, rows), density.states, strict=True)
        if state is not None
    )
    bounded = np.logaddexp(density.log_density.value, np.log(best) - BOUNDED_LOSS)
    favoured = found.from_trimmed and likelihood.family.dispersion is not None
    return float(np.average(bounded, weights=rows.trusted_weights(MAIN)) + _HEAD_START * favoured)


def parties_of(values: Array, posteriors: Array) -> list[list[int]]:
    """Gather the runs that ended in the same place, the highest first."""
    parties: list[list[int]] = []
    for run in np.argsort(-values):
        if np.isfinite(values[run]):
            mine = posteriors[run]
            near = (p for p in parties if labels.disagreement(posteriors[p[0]], mine) < _SAME_SCOUT)
            party = next(near, None)
            if party is None:
                parties.append([run])
            else:
                party.append(run)
    return parties


def add_found(found: list[Found], new: Found) -> None:
    for position, old in enumerate(found):
        same_height = abs(old.solution.totals.value - new.solution.totals.value) < 1e-5
        if old.rank == new.rank and (
            same_height or labels.disagreement(old.posteriors, new.posteriors) < _SAME_ROOT
        ):
            better = max(old, new, key=lambda one: one.solution.totals.value - 1e-6 * (one is new))
            found[position] = replace(
                better,
                starts=old.starts + new.starts,
                from_trimmed=old.from_trimmed or new.from_trimmed,
            )
            return
    found.append(new)


def _nothing_found(found: list[Found], k: int) -> str:
    if not found or found[0].flaw is None:
        return "No start gave a valid fit. Pass start_params, or use the family's default link."
    return (
        f"No start gave a sound fit with k={k}. {found[0].flaw.message} Try a smaller k, "
        "equal_scale=True, method='robust' if those rows are outliers, or zero_inflated=True if "
        "they are zeros."
    )
