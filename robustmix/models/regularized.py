"""From the options of ``fit_regularized`` to a recorded path."""

from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import DISPERSION
from robustmix.estimators.estimate import Control
from robustmix.estimators.regularized.path import Plan, fit_path
from robustmix.estimators.regularized.penalties import PENALTIES
from robustmix.estimators.regularized.screening import Screened, screened_path
from robustmix.estimators.regularized.standardised import Standardised, Terms
from robustmix.families.quasi import Quasi
from robustmix.messages import choose, listing, number_between, progress_bar, whole_number
from robustmix.models.checks import check
from robustmix.models.folds import assign_folds, independent_units
from robustmix.results.fit import FitState
from robustmix.results.regularized_fit import record_path, selectable_terms
from robustmix.results.specification import Specification


def regularized_state(
    spec: Specification,
    penalty: str,
    alpha: Any,
    method: str,
    *,
    keep: Any,
    folds: Any,
    groups: Any,
    n_alphas: int,
    maxiter: int,
    seed: int,
    progress: bool | None,
) -> FitState:
    _refuse_unsuited(spec)
    check(spec, is_penalised=True)
    penalty, method = (
        choose("penalty", penalty, PENALTIES),
        choose("method", method, ("ml", "robust")),
    )
    rule = choose("alpha", alpha, ("bic", "cv")) if isinstance(alpha, str) else "given"
    if rule == "bic" and spec.metadata.is_survey:
        raise ValueError("BIC cannot allow for sample_weights. Use alpha='cv'.")
    if rule != "cv" and groups is not None:
        raise ValueError("groups= keeps rows together in the folds of alpha='cv'. Use that too.")
    plan = Plan(
        PENALTIES[penalty],
        method == "robust",
        _given_alphas(spec, alpha) if rule == "given" else None,
        assign_folds(spec, folds, independent_units(spec, groups, None), seed)[0]
        if rule == "cv"
        else None,
        whole_number("n_alphas", n_alphas, 2),
        whole_number("maxiter", maxiter, 1),
    )
    rows, terms = spec.data.rows, _penalised_terms(spec, keep, together=plan.penalty.selects)

    def fit(weights: Array) -> Screened:
        model = Standardised.of(spec.likelihood, rows.reweighted(weights), terms)
        _require_penalised(spec, model, plan)
        with progress_bar(plan.steps, "path", progress) as bar:
            path = fit_path(model, plan, np.random.default_rng(seed), bar.update)
        return Screened(model, path, weights)

    if plan.is_robust:
        found = screened_path(spec.likelihood, rows, fit, Control(seed=seed))
    else:
        found = fit(np.ones(len(rows)))
    return record_path(spec, found, {"penalty": penalty, "rule": rule}, method)


def _refuse_unsuited(spec: Specification) -> None:
    if isinstance(family := spec.likelihood.family, Quasi):
        raise family.refusal("fit_regularized()")
    if spec.curves or spec.metadata.random:
        raise ValueError(
            "fit_regularized() cannot be combined with smooth or random terms, which have "
            "penalties of their own. Select among ordinary terms, with cr(x, df=4, "
            "constraints='center') for a curve, and then fit() the chosen ones with s() or (1 | g)."
        )
    if not (spec.is_plain and spec.has_linear_mean) or spec.components:
        raise ValueError("fit_regularized() is for glm(), zeroinfl() and hurdle().")


def _given_alphas(spec: Specification, alpha: Any) -> Array:
    """Return each predictor's, from one number or from a number for each part."""
    parts = {part.name: part.design for part in spec.parts if part.design not in (None, DISPERSION)}
    given = dict(alpha.items()) if hasattr(alpha, "items") else dict.fromkeys(parts, alpha)
    if given.keys() != parts.keys() or any(map(np.ndim, given.values())):
        raise ValueError(
            f"alpha is 'bic', 'cv', a number, or a dict with a number for each of "
            f"{listing(parts)}. To leave terms unpenalised, name them in keep=."
        )
    by_design: dict[str | None, float] = {
        parts[name]: 0.0 if own == 0 else number_between("alpha", own, 0, np.inf)
        for name, own in given.items()
    }
    return np.array([by_design.get(p.blocks[0].design, 0.0) for p in spec.likelihood.predictors])


def _penalised_terms(spec: Specification, keep: Any, *, together: bool) -> Terms:
    """Return each part's columns by term; unless they go ``together``, one by one."""
    every = selectable_terms(spec)
    names = [keep] if isinstance(keep, str) else list(keep or ())
    kept = {choose("keep", name, every) for name in names}
    terms: dict[str, list[Any]] = {}
    for name, (part, columns) in every.items():
        if name not in kept:
            terms.setdefault(part, []).extend([columns] if together else [[j] for j in columns])
    return terms


def _require_penalised(spec: Specification, model: Standardised, plan: Plan) -> None:
    """Refuse a model with nothing to penalise, or one whose free terms cannot be estimated."""
    if not model.ranks.any():
        raise ValueError(
            "The model has no term to penalise: intercepts and dispersions are free. Use fit()."
        )
    is_free = model.ranks == 0
    if plan.alphas is not None:
        is_free |= plan.alphas[model.keys] == 0
    likelihood, rows = model.narrowed(is_free[model.groups])
    if likelihood.size >= spec.metadata.total_weight or not likelihood.is_identified(rows):
        raise ValueError(
            "The terms without a penalty are collinear, or too many for the rows. Use a positive "
            "alpha, and fewer terms in keep= and dispersion=."
        )
