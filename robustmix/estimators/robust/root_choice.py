"""A robust mixture's choice between a small component and a cluster of outliers."""

from dataclasses import dataclass, replace

import numpy as np

from robustmix._typing import Array
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control
from robustmix.estimators.ml import search_maxima
from robustmix.estimators.multistart import relabel
from robustmix.estimators.multistart.degeneracy import (
    Degeneracy,
    find_degeneracy,
    find_spare_component,
)
from robustmix.estimators.multistart.search import (
    Candidate,
    DegenerateFitError,
    add_candidate,
    by_bounded_height,
)
from robustmix.estimators.problem import Problem
from robustmix.estimators.robust_function import (
    OUTLIER_WEIGHT,
    RobustFunction,
    polish,
    robustness_weights,
)

ML_FIT = "maximum likelihood"  # marks that fit among the roots
_ML_STARTS = 24  # fewer than an ML fit's own, since this one is only for comparison
_COMPARED = 4  # the most roots that are checked for a spare component, to limit the cost
# Shares of the rows. A distant cluster below the first is taken for outliers, and one above the
# third for a component. Between them it could be either, and the second sets when to warn. Lower
# values find smaller components, but fit more clusters of outliers (tuned).
_LEAST_COMPONENT = 0.035
_CLEAR_COMPONENT = 0.06
_MOST_OUTLIERS = 0.2
_ELSEWHERE = 0.1  # two roots differ if they classify more than this share of the rows differently


@dataclass(frozen=True)
class RootChoice:
    """The roots, the chosen one first, and what the summary and a warning say of the choice."""

    candidates: list[Candidate]
    remark: str = ""
    warning: str = ""


def choose_root(
    problem: Problem, equations: Equations, candidates: list[Candidate], control: Control
) -> RootChoice:
    """Add the root beside the ML fit, and prefer a root that needs all of its components.

    ``problem`` has all rows, and ``equations`` those in use. The bounded likelihood charges as much
    for rejecting a tenth of the rows as for giving them a component, so it cannot choose alone.
    """
    likelihood, rows = equations.likelihood, equations.rows
    try:
        ml = search_maxima(
            problem, replace(control, diagnose=False, maxiter=60, tol=1e-5), _ML_STARTS
        )[0]
    except DegenerateFitError:  # reported in the summary
        ml = None
    roots: list[Candidate] = []
    for one in [*candidates, *([] if ml is None else [replace(ml, starts=1)])]:
        _polish_into(roots, equations, one)
    if not roots:
        return RootChoice(candidates)
    roots = by_bounded_height(likelihood, rows, roots)
    ml_remark = "" if ml else "maximum likelihood has no usable fit"

    def rejected(root: Candidate) -> Array:
        return robustness_weights(equations, root.solution.params) < OUTLIER_WEIGHT

    def share(mask: Array) -> float:
        return float(np.average(mask, weights=rows.weights))

    def has_component_of(root: Candidate, mask: Array) -> bool:
        """Say whether these rows make up most of one of the root's components."""
        masses = root.posteriors[: len(likelihood.families)] * rows.weights * ~rejected(root)
        return bool((masses @ mask > masses.sum(axis=1) / 2).any())

    def spare(root: Candidate) -> Degeneracy | None:
        bulk = replace(rows[~rejected(root)], leverage_weights={})
        return root.degeneracy or find_spare_component(likelihood, bulk, root.solution.params)

    best, outliers = roots[0], rejected(roots[0])
    alternatives = [one for one in roots[1:] if one.rank == 0 and not one.degeneracy]
    # Roots that make a component of rows that the best one rejects.
    gains = [
        (share(outliers & ~rejected(one)), one)
        for one in alternatives
        if has_component_of(one, outliers)
    ]
    inclusive = [(gain, one) for gain, one in gains if gain >= _LEAST_COMPONENT][:_COMPARED]
    remark = warning = ""
    if inclusive:
        gain, one = next(((g, one) for g, one in inclusive if not spare(one)), (0.0, best))
        degeneracy = spare(best)
        # A sliver of a component that few starts find is more likely noise than the larger group.
        sliver = best.posteriors[: len(likelihood.families), ~outliers].mean(axis=1).min() < gain
        if one is not best and (degeneracy or (sliver and one.starts > 3 * best.starts)):
            others = [other for other in roots[1:] if other is not one]
            roots = [one, replace(best, degeneracy=degeneracy, from_trimmed=False), *others]
            remark = _COMPONENT.format(gain)
            warning = _EITHER.format(gain) if gain < _CLEAR_COMPONENT else ""
        elif not degeneracy and (gain := max(gain for gain, _ in inclusive)) >= _CLEAR_COMPONENT:
            remark = f"the {gain:.0%} of the rows that are set aside could as well be a component"
            warning = _EITHER.format(gain)
    if roots[0] is best and not remark:
        # The reverse: roots that reject one of the best root's components.
        losses = [
            (share(rejected(one) & ~outliers), one)
            for one in alternatives
            if has_component_of(best, rejected(one))
        ]
        losses = [pair for pair in losses if _CLEAR_COMPONENT <= pair[0] <= _MOST_OUTLIERS][
            :_COMPARED
        ]
        if losses:
            remark = _COMPONENT.format(losses[0][0])
            needed = [loss for loss, one in losses if not spare(one)]
            warning = _EITHER.format(needed[0]) if needed else ""

    if ml is not None:
        bulk, robust_params, ml_params = (
            rows[~rejected(roots[0])],
            roots[0].solution.params,
            ml.solution.params,
        )
        posteriors = (likelihood.posteriors(own, bulk).T for own in (robust_params, ml_params))
        if (apart := relabel.disagreement(*posteriors)) > _ELSEWHERE:
            roots.append(replace(ml, degeneracy=Degeneracy(ML_FIT, "")))
            ml_remark = "maximum likelihood is at another root"
            if likelihood.total(ml_params, bulk) > likelihood.total(robust_params, bulk) + 2:
                warning = warning or _OUTLIERS_ASIDE.format(apart)
    return RootChoice(roots, "; ".join(filter(None, [remark, ml_remark])), warning)


_COMPONENT = "a component with {:.0%} of the rows could as well be outliers"
_ADVICE = "Both solutions are in result.roots: compare them, and pass one as start_params"
_EITHER = (
    "About {:.0%} of the rows could be either a component or outliers, and the data cannot say "
    f"which. {_ADVICE}, or try one more component."
)
_OUTLIERS_ASIDE = (
    "Maximum likelihood is at another root, which classes {:.0%} of the rows differently and fits "
    f"better even without the outliers. {_ADVICE}."
)


def _polish_into(roots: list[Candidate], equations: Equations, one: Candidate) -> None:
    """Solve the equations from a candidate, and add the solution to the distinct ``roots``."""
    likelihood, rows, function = equations.likelihood, equations.rows, equations.function
    assert isinstance(function, RobustFunction)
    solution, kept = polish(likelihood, function, 1e-6, rows, one.solution.params)
    if solution.evaluation.finite():
        degeneracy = find_degeneracy(likelihood, rows, solution.params, rows.weights * kept)
        posteriors = likelihood.posteriors(solution.params, rows).T
        add_candidate(
            roots, replace(one, solution=solution, posteriors=posteriors, degeneracy=degeneracy)
        )
