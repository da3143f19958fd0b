"""Maximum likelihood for a mixture of linear mixed models: ECM to search, Newton to finish."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from robustmix.calculus import Array
from robustmix.estimators.clustered import ecm
from robustmix.estimators.clustered.cholesky import CholeskyProblem
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control, Estimate, Root
from robustmix.estimators.methods import Method
from robustmix.estimators.search import labels
from robustmix.estimators.search.flaws import COLLAPSED, Flaw
from robustmix.estimators.search.roots import Found, NoSoundFit, add_found, parties_of
from robustmix.likelihoods.groups import Grouping
from robustmix.likelihoods.mixed_mixture import COVARIANCE, DF, MEAN, SIGMA, MixedMixture
from robustmix.likelihoods.rows import MAIN, Rows
from robustmix.likelihoods.subjects import Subjects
from robustmix.messages import plural, whole_number
from robustmix.solvers.linear import factorise, ridge_solve, weighted_quantile
from robustmix.solvers.newton import Totals
from robustmix.solvers.resistant import least_absolute
from robustmix.solvers.threads import on_workers

_SEARCH_DF = 4.0
_SEARCH_SUBJECTS = 600
_FINALISTS = 4
_MOST_POLISHED = 30
_ROUGH = 1e-3  # enough to rank maxima, without the long crawl to a boundary


@dataclass(frozen=True)
class SubjectScores(Equations):
    """The likelihood's equations: in a ``problem``'s working parameters, or else in its own."""

    likelihood: MixedMixture
    problem: CholeskyProblem | None = None
    subjects: Subjects | None = None

    def on(self, rows: Rows) -> "SubjectScores":
        return replace(self, rows=rows, subjects=None)

    def _natural(self, params: Array) -> tuple[Array, Array, list[tuple[slice, Array]]]:
        plain: Any = params, np.eye(len(params)), []
        return plain if self.problem is None else self.problem.natural(params)

    def totals(self, params: Array) -> Totals:
        natural, jacobian, bends = self._natural(params)
        subjects = self.subjects or self.likelihood.on_rows(natural, self.rows)[0]
        values, scores, hessian = self.likelihood.derivatives(natural, subjects)
        gradient, hessian = scores.sum(axis=0), jacobian.T @ hessian @ jacobian
        for span, bend in bends:
            hessian[span, span] += np.tensordot(gradient[span], bend, 1)
        return Totals(values.sum(), gradient @ jacobian, -hessian)

    def contributions(self, params: Array) -> Array:
        natural, jacobian, _ = self._natural(params)
        subjects, grouping = self.likelihood.on_rows(natural, self.rows)
        scores = self.likelihood.derivatives(natural, subjects)[1] @ jacobian
        return scores[grouping.of_row] * grouping.shares[:, None]

    def reach(self, step: Array) -> float:
        return float(np.abs(step).max())


def fit_mixed_mixture(
    likelihood: MixedMixture, rows: Rows, control: Control, *, n_starts: int | None = None
) -> Estimate:
    assert rows.groups is not None
    centre, unit = _rough_fit(rows)
    problem = CholeskyProblem.in_units(likelihood, rows, unit)
    grouping, mean = Grouping.of(rows.groups, rows.weights), problem.spans(MEAN)[0]
    subjects = Subjects.of(
        problem.rows, grouping, np.linalg.solve(problem.basis[mean, mean], centre)
    )
    equations = SubjectScores(likelihood, problem.rows, problem=problem, subjects=subjects)
    found: list[Found] = []
    if control.start is None:
        found = _search(equations, problem, subjects, control, n_starts)
    start = found[0].solution.params if control.start is None else problem.working(control.start)
    solution = equations.solve(start, maxiter=control.iterations(), tol=control.tol)
    if found and found[0].on_all_rows:
        solution = replace(solution, path=found[0].solution.path[:-1] + solution.path)
    if not control.diagnose or not solution.totals.finite():
        return Estimate(problem, equations, solution)

    def ascending(params: Array) -> Array:
        return labels.ascending(likelihood, problem.rows, params)

    solution = labels.relabelled(solution, ascending(solution.params))
    natural = problem.natural(solution.params)[0]
    flaw = _flaw(likelihood, natural, subjects)
    roots = [Root(solution.params, found[0].starts if found else 1, flaw.kind if flaw else "")]
    for other in found[1:]:
        kind = other.flaw.kind if other.flaw else "not converged" * other.rank
        roots.append(
            Root(ascending(other.solution.params) @ other.solution.params, other.starts, kind)
        )
    singular = [
        j
        for j, one in enumerate(likelihood.classes(natural))
        if np.linalg.eigvalsh(one.psi)[0] < 1e-6 * (one.sigma / unit) ** 2
    ]
    details = _about_subjects(problem, solution.params, subjects)
    details["boundaries"] = [
        f"The random effects of component {j + 1} have a singular covariance (a variance of zero, "
        "or a perfect correlation): a shorter re_formula is simpler."
        for j in singular
    ]
    weights = (
        None if np.isinf(likelihood.df) else np.minimum(details["weights"], 1)[grouping.of_row]
    )
    return Estimate(
        problem,
        equations,
        solution,
        weights=weights,
        roots=tuple(roots),
        flaw=flaw.message if flaw else None,
        details=details,
        misgivings=() if flaw else _close_rivals(found),
        pinned=np.r_[tuple(problem.spans(COVARIANCE)[j] for j in singular)].astype(int)
        if singular
        else None,
    )


def _rough_fit(rows: Rows) -> tuple[Array, float]:
    """Return coefficients and a residual spread that no outlier has inflated."""
    some = rows[:: 1 + len(rows) // 20_000]
    transform = factorise(rows.design(MAIN), rows.weights).inverse()
    design, y = some.design(MAIN) @ transform, some.y - some.offsets.get(MAIN, 0.0)
    least = 1e-9 * (np.median(np.abs(y)) or np.abs(y).mean())
    fit = least_absolute(design, y, some.weights, least)
    spread = weighted_quantile(np.abs(y - design @ fit), some.weights, 0.7)
    return transform @ fit, float(max(spread, least))


def _search(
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
            flaw, size = _flaw(likelihood, natural, few), len(parties[tried])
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


def _flaw(likelihood: MixedMixture, natural: Array, subjects: Subjects) -> Flaw | None:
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


def _close_rivals(found: list[Found]) -> tuple[str, ...]:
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


def _about_subjects(problem: CholeskyProblem, params: Array, subjects: Subjects) -> dict[str, Any]:
    likelihood, natural = problem.likelihood, problem.natural(params)[0]
    classes, state = likelihood.classes(natural), likelihood.classify(natural, subjects)
    weights = [solved.weights(one.df) for solved, one in zip(state.solved, classes, strict=True)]
    return {
        "posteriors": state.posteriors.T,
        "effects": np.stack([solved.effects @ problem.turn.T for solved in state.solved], axis=1),
        "weights": (state.posteriors * weights).sum(axis=0),
    }


_COV_TYPES = ("nonrobust", "HC0", "HC1", "cluster")
_T = Method(
    fit_mixed_mixture,
    "maximum likelihood of the multivariate t",
    _COV_TYPES,
    True,
    passes_on=("df",),
)
MIXED_MIXTURE_METHODS = {
    "ml": Method(fit_mixed_mixture, "maximum likelihood", _COV_TYPES, maximises_likelihood=True),
    "t": _T,
    "robust": _T,
}
