"""Maximum likelihood for a mixture of linear mixed models: ECM to search, Newton to finish."""

from dataclasses import replace
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.groups import Grouping
from robustmix.data.model_data import MEAN, ModelData
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.lmm_mixture.cholesky import CholeskyProblem
from robustmix.estimators.lmm_mixture.scores import SubjectScores
from robustmix.estimators.lmm_mixture.search import degeneracy_of, near_tie_warnings, search_classes
from robustmix.estimators.multistart import relabel
from robustmix.estimators.multistart.search import Candidate
from robustmix.estimators.multistart.selection import roots_of
from robustmix.estimators.registry import Method
from robustmix.likelihoods.lmm import Subjects
from robustmix.likelihoods.lmm_mixture import BETA, COVARIANCE, MixedMixture
from robustmix.numerics.linalg import factorise, weighted_quantile
from robustmix.numerics.lts import least_absolute


def fit_mixed_mixture(
    likelihood: MixedMixture, rows: ModelData, control: Control, *, n_starts: int | None = None
) -> Estimate:
    """Maximise the likelihood of a mixture of linear mixed models (Bai 2014, chapter 2),

        sum_i log sum_j p_ij t(y_i; X_i beta_j, U_i Psi_j U_i' + sigma_j^2 R_ij, df_j),

    over subjects i and classes j, where t is the multivariate t density, or for infinite df the
    normal. R_ij is I, or has the entries rho_j^|lag|. Short ECM runs find the maxima, and Newton's
    method finishes the best.
    """
    rows = rows.with_matrices()
    assert rows.groups is not None
    centre, unit = _rough_fit(rows)
    problem = CholeskyProblem.in_units(likelihood, rows, unit)
    grouping, mean = Grouping.of(rows.groups, rows.weights), problem.spans(BETA)[0]
    centre = np.linalg.solve(problem.basis[mean, mean], centre)
    subjects = Subjects.of(problem.rows, grouping, centre, ar1=likelihood.ar1)
    equations = SubjectScores(likelihood, problem.rows, problem=problem, subjects=subjects)
    candidates: list[Candidate] = []
    if control.start is None:
        candidates = search_classes(equations, problem, subjects, control, n_starts)
        start = candidates[0].solution.params
    else:
        start = problem.working(control.start)
    solution = equations.solve(start, maxiter=control.iterations(), tol=control.tol)
    if candidates and candidates[0].on_all_rows:
        solution = replace(solution, path=candidates[0].solution.path[:-1] + solution.path)
    if not control.diagnose or not solution.evaluation.finite():
        return Estimate(problem, equations, solution)

    ascending = relabel.ascending(likelihood, problem.rows, solution.params)
    solution = relabel.relabelled(solution, ascending)
    natural = problem.natural(solution.params)[0]
    degeneracy = degeneracy_of(likelihood, natural, subjects)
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
    weights = np.minimum(details["weights"], 1)[grouping.of_row]
    pinned = tuple(problem.spans(COVARIANCE)[j] for j in singular)
    return Estimate(
        problem,
        equations,
        solution,
        weights=None if np.isinf(likelihood.df) else weights,
        roots=roots_of(problem, solution.params, degeneracy, candidates),
        degeneracy=degeneracy.message if degeneracy else None,
        details=details,
        warnings=() if degeneracy else near_tie_warnings(candidates),
        pinned=np.r_[pinned].astype(int) if pinned else None,
    )


def _rough_fit(rows: ModelData) -> tuple[Array, float]:
    """Return coefficients and a residual spread that no outlier has inflated."""
    some = rows[:: 1 + len(rows) // 20_000]
    transform = factorise(rows.matrix(MEAN), rows.weights).inverse()
    design, y = some.matrix(MEAN) @ transform, some.y - some.offsets.get(MEAN, 0.0)
    least = 1e-9 * (np.median(np.abs(y)) or np.abs(y).mean())
    fit = least_absolute(design, y, some.weights, least)
    spread = weighted_quantile(np.abs(y - design @ fit), some.weights, 0.7)
    return transform @ fit, float(max(spread, least))


def _about_subjects(problem: CholeskyProblem, params: Array, subjects: Subjects) -> dict[str, Any]:
    likelihood, natural = problem.likelihood, problem.natural(params)[0]
    classes, classified = likelihood.classes(natural), likelihood.classify(natural, subjects)
    weights = [own.weights(one.df) for own, one in zip(classified.solved, classes, strict=True)]
    return {
        "posteriors": classified.posteriors.T,
        "effects": np.stack([own.effects @ problem.turn.T for own in classified.solved], axis=1),
        "weights": (classified.posteriors * weights).sum(axis=0),
    }


_COV_TYPES = ("nonrobust", "HC0", "HC1", "cluster")
_T_TITLE = "maximum likelihood of the multivariate t"
_T = Method(fit_mixed_mixture, _T_TITLE, _COV_TYPES, maximises_likelihood=True, passes_on=("df",))
MIXED_MIXTURE_METHODS = {
    "ml": Method(fit_mixed_mixture, "maximum likelihood", _COV_TYPES, maximises_likelihood=True),
    "t": _T,
    "robust": _T,
}
