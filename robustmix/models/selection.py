"""Choosing the number of components."""

import warnings
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from robustmix.estimators.multistart.search import DegenerateFitError
from robustmix.estimators.registry import METHODS
from robustmix.estimators.trimmed import kept_shares
from robustmix.exceptions import BoundaryWarning
from robustmix.inference.membership import classification_cost, proportions
from robustmix.messages import choose, number_between, whole_number
from robustmix.models.base import method_name
from robustmix.models.mixture import Mixture
from robustmix.results.comparison import require_no_survey


@np.errstate(all="ignore")
def select_components(
    model: Mixture,
    k: Iterable[int] = range(1, 6),
    method: str = "ml",
    *,
    trim: float = 0.1,
    reps: int | None = None,
    n_jobs: int | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit a mixture with each number of components, and compare the fits.

    Maximum-likelihood fits are compared by BIC. An outlier can ruin BIC, so robust and trimmed fits
    are compared by the BIC of the likeliest ``1 - trim`` of the rows. A component with less than
    that share may then be taken for outliers.

    Parameters
    ----------
    model : Mixture
        Its own ``k`` does not matter.
    k : iterable of int
    method : str
        As in ``fit``.
    trim : float
        The share of rows that the robust criterion ignores, and that "trimmed" trims.
    reps, n_jobs : int, optional
        With ``reps`` and a Hellinger method, each k is also tested against the next by that many
        bootstrap samples, until one is not rejected at the 5% level. That one is the best.
    **options
        ``seed``, ``maxiter``, ``tol`` and the method's options.

    Returns
    -------
    DataFrame
        A row for each k: the number of parameters, the log-likelihood and the criteria (lower is
        better), the smallest mixing proportion, which is ``best``, and any ``flaw`` of the
        fit.

    Examples
    --------
    >>> import robustmix
    >>> model = rmf.mixture("Patents ~ lgRD", datasets.load("patent"), family="poisson")
    >>> robustmix.select_components(model, k=range(1, 5))["best"].idxmax().item()
    3
    """
    if not isinstance(model, Mixture):
        raise ValueError("select_components() takes a model from mixture(), before it is fitted.")
    require_no_survey(model._spec, "select_components()")
    method, trim = (
        choose("method", method_name(method), METHODS),
        number_between("trim", trim, 0, 0.5),
    )
    counts = list(k) if isinstance(k, Iterable) else []
    if not counts:
        raise ValueError(
            f"k must list the numbers of components to try, as range(1, 6) does; got {k!r}."
        )
    if reps is not None and method not in ("mhd", "mchd"):
        raise ValueError(
            "reps= asks for Hellinger deviance tests, which need method='mchd' or 'mhd'."
        )
    if reps is not None:
        whole_number("reps, to reach the 5% level,", reps, 19)
    for unused in ("cov_type", "cov_kwds", "disp"):  # no criterion depends on the errors
        if options.pop(unused, None) == "cluster":
            raise ValueError(
                "BIC takes the rows as independent, so it has no cov_type='cluster'. If a "
                "cluster's rows share their component, give the mixture groups=."
            )
    if method == "trimmed":
        options["trim"] = trim
    candidates = {count: model._with_components(count) for count in counts}
    table = pd.DataFrame(
        [_assess(one, method, trim, options) for one in candidates.values()], index=list(candidates)
    )
    criterion = "bic" if METHODS[method].maximises_likelihood else "trimmed_bic"
    if criterion not in table:
        raise ValueError(f"Each of these k gave a degenerate fit. {table['flaw'].iloc[0]}")
    converged = table.pop("converged").eq(True)
    best = table[criterion].where(converged).idxmin()
    if reps is not None:
        usable = [candidates[count] for count in sorted(table.index[converged])]
        pvalues, best = _test_upwards(usable, method, reps, n_jobs, options)
        table["pvalue"] = pd.Series(pvalues, dtype=float)
    table["best"] = table.index == best
    table["flaw"] = table.pop("flaw")
    return table.rename_axis("k")


def _test_upwards(
    models: list[Mixture], method: str, reps: int, n_jobs: int | None, options: dict[str, Any]
) -> tuple[dict[int, float], int]:
    """Return the p-value of each k against the next, up to the first k that is enough."""
    pvalues = {}
    for small, large in pairwise(models):
        with warnings.catch_warnings(action="ignore", category=BoundaryWarning):  # in the table
            restricted, full = (model.fit(method, **options) for model in (small, large))
        seed = options.get("seed", 0)
        pvalues[small.k] = full.hellinger_deviance_test(
            restricted, reps, seed=seed, n_jobs=n_jobs
        ).pvalue
        if pvalues[small.k] > 0.05:
            return pvalues, small.k
    return pvalues, models[-1].k


def _assess(model: Mixture, method: str, trim: float, options: dict[str, Any]) -> dict[str, Any]:
    likelihood, rows = model._spec.likelihood, model._spec.data.rows
    size = likelihood.size
    try:
        estimate = model._estimate(method, **options)
    except DegenerateFitError:
        return {"n_params": size, "flaw": "collapsed"}
    params = estimate.problem.reported(estimate.solution.params)
    densities, weights = likelihood.log_densities(params, rows), rows.weights
    row: dict[str, Any] = {"n_params": size}
    if METHODS[method].maximises_likelihood:
        loglike = weights @ densities
        bic = size * np.log(weights.sum()) - 2 * loglike
        row |= {"loglike": loglike, "aic": 2 * (size - loglike), "bic": bic}
        row["icl"] = bic + classification_cost(likelihood, params, rows)
    else:
        weights = weights * kept_shares(likelihood, rows, params, trim)
        loglike = weights[weights > 0] @ densities[weights > 0]
        row |= {
            "trimmed_loglike": loglike,
            "trimmed_bic": size * np.log(weights.sum()) - 2 * loglike,
        }
    converged = estimate.solution.converged
    degeneracy = (
        "not converged" if not converged else estimate.roots[0].degeneracy if estimate.roots else ""
    )
    smallest = proportions(likelihood, params, rows)[0][: model.k].min()
    return {**row, "smallest_share": smallest, "converged": converged, "flaw": degeneracy}
