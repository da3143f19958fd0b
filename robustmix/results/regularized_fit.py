"""What is kept of a regularization path, and what is wrong with it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import DISPERSION
from robustmix.estimators.equations import Equations
from robustmix.estimators.regularized.path import Path
from robustmix.estimators.regularized.screening import Screened
from robustmix.estimators.regularized.standardised import Standardised
from robustmix.estimators.robust.misfit import misfit_warnings
from robustmix.estimators.robust_function import OUTLIER_WEIGHT, RobustFunction
from robustmix.exceptions import FitWarning
from robustmix.inference.covariance import Covariance
from robustmix.messages import listing
from robustmix.numerics.proximal import group_norms
from robustmix.results.fit import FitState
from robustmix.results.fit_warnings import issue
from robustmix.results.specification import Specification


def selectable_terms(spec: Specification) -> dict[str, tuple[str, list[int]]]:
    """Return the part and the columns of each term that can be penalised, by its name.

    Each column of a matrix is a term of its own.
    """
    info, terms = spec.metadata.design_info, dict[str, tuple[str, list[int]]]()
    for part in (own for own in spec.parts if own.design not in (None, DISPERSION)):
        design = part.design or ""
        for term, columns in spec.metadata.terms[design].items():
            if info and term in info.factors and info.factors[term].expression.is_matrix:
                terms |= {part.prefix + part.labels[j]: (design, [j]) for j in columns}
            elif columns and term not in ("Intercept", "const"):
                terms[part.prefix + term] = design, list(columns)
    return terms


def record_path(
    spec: Specification, found: Screened, settings: Mapping[str, Any], method: str
) -> FitState:
    """Keep the chosen fit as any other is kept, but with no covariance; and the path beside it."""
    model, path = found.model, found.path
    problem, chosen = model.problem, path.steps[path.chosen]
    every = np.array([problem.reported(step.params) for step in path.steps])
    params, weights, warnings = every[path.chosen], None, _findings(spec, model, path, settings)
    if isinstance(chosen.function, RobustFunction):
        weights, settings = (
            found.row_weights(path.chosen),
            {**settings, "tuning": chosen.function.tuning},
        )
        warnings += _misfit(model, chosen.params, chosen.function)
    if found.near_outliers:
        message = (
            "Some outliers lie so near the other rows that the path took them in, so it was fitted "
            "again without them. See outliers(). If they are real, the family's tail is too short."
        )
        warnings.append(FitWarning("near-outliers", message))
    blocks = {
        p.blocks[0].design: (key, p.blocks[0].span)
        for key, p in enumerate(spec.likelihood.predictors)
    }
    terms = selectable_terms(spec)
    numbers = [np.unique(model.groups[blocks[part][1]][own]) for part, own in terms.values()]
    squares = np.array([group_norms(step.params, model.groups) ** 2 for step in path.steps])
    sizes = np.sqrt(np.column_stack([squares[:, own].sum(axis=1) for own in numbers]))
    for j, (part, own) in enumerate(terms.values()):
        if len(own) == 1:
            sizes[:, j] *= np.sign(every[:, blocks[part][1].start + own[0]])
    columns = ("df", "loglike", "bic", "cv_loss", "cv_error", "converged")
    kept = {
        "chosen": path.chosen,
        "params": every,
        "sizes": sizes,
        "alphas": {
            part.name: np.array([step.alphas[blocks[part.design][0]] for step in path.steps])
            for part in spec.parts
            if part.design not in (None, DISPERSION)
        },
        "columns": {
            name: np.array([getattr(step, name) for step in path.steps]) for name in columns
        },
    }
    empty, llf = np.zeros((len(params), 0)), spec.likelihood.total(params, spec.rows)
    return FitState(
        method=method,
        settings=dict(settings),
        params=params,
        joint=Covariance(empty, empty),
        cov_type="none",
        llf=llf,
        converged=chosen.converged,
        history=np.append(llf, params)[None],
        warnings=issue(warnings),
        weights=weights,
        leverage_weights=None if weights is None else found.weights,
        n_outliers=None if weights is None else int(np.sum(weights < OUTLIER_WEIGHT)),
        details={"path": kept},
    )


def _findings(
    spec: Specification, model: Standardised, path: Path, settings: Mapping[str, Any]
) -> list[FitWarning]:
    chosen, found = path.steps[path.chosen], []
    if names := tuple(np.array(spec.names)[model.diverged(chosen.params)[model.groups]].tolist()):
        message = (
            f"The penalty does not hold back {listing(names)}, which the data would send to "
            "infinity, as under separation. Use a larger alpha, or the lasso or ridge."
        )
        found.append(FitWarning("separation", message, names))
    if path.has_vanishing_mean:
        message = (
            "The dispersion is at its limit, and the mean before truncation has gone to zero, so "
            "its intercept is arbitrary. Try a smaller alpha, or another family."
        )
        found.append(FitWarning("dispersion-limit", message))
    is_lost = (path.rejected_with > 0.5)[model.groups] & (chosen.params == 0)
    if names := tuple(np.array(spec.names)[is_lost].tolist()):
        message = (
            f"The rejected rows are largely those marked by {listing(names)}, which is not "
            "selected. They may be a real effect and not outliers: see outliers(), and try a "
            "smaller alpha or keep=."
        )
        found.append(FitWarning("depleted-level", message, names))
    if not chosen.converged:
        message = (
            "The fit at this penalty did not converge, so its numbers are not to be trusted. Try a "
            "larger alpha or maxiter."
        )
        if settings["penalty"] == "scad":
            message += " If a level has no finite estimate, only the lasso or ridge holds it back."
        found.append(FitWarning("not-converged", message))
    elif path.is_cut and not any(step.converged for step in path.steps[path.chosen + 1 :]):
        other = "alpha='cv'" if settings["rule"] == "bic" else "a larger penalty of your own"
        message = (
            f"The criterion was still falling where the path had to end, at {chosen.df:.0f} "
            f"parameters for {spec.metadata.total_weight:,.10g} rows, so the choice of terms is "
            f"doubtful. Look at plot_path(), and try {other}."
        )
        found.append(FitWarning("path-end", message))
    return found


def _misfit(model: Standardised, params: Array, function: RobustFunction) -> list[FitWarning]:
    """Check the family as a robust fit does, unless the active terms leave too few rows for it."""
    is_active = (params != 0) | (model.ranks == 0)[model.groups]
    likelihood, rows = model.narrowed(is_active)
    if likelihood.size != is_active.sum() or likelihood.size > rows.weights.sum() / 2:
        return []
    equations = Equations(likelihood, rows[rows.weights > 0], function)
    return list(misfit_warnings(equations, params[is_active], sensitive=False))
