"""A robust fit for a statsmodels model."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.estimators.contamination.fit import INLIER_PROB, LEAST_KEPT
from robustmix.estimators.generic import GenericFit, fit_generic
from robustmix.estimators.registry import METHODS
from robustmix.estimators.robust_function import OUTLIER_WEIGHT
from robustmix.exceptions import FitWarning
from robustmix.inference.bread import inverse_apart_from
from robustmix.inference.covariance import FLAT_DEVIATION, Covariance
from robustmix.messages import listing, number_between, plural, switch, whole_number
from robustmix.models.base import RegressionModel
from robustmix.results.bootstrap import generator
from robustmix.results.fit_warnings import issue
from robustmix.results.robustified import RobustifiedResults
from robustmix.results.summary import covariance_fact, method_fact


@np.errstate(all="ignore")
def robustify(
    model: Any,
    *,
    inlier_prob: float = INLIER_PROB,
    outlier_density: Any = None,
    consistent: bool = True,
    start_params: Any = None,
    maxiter: int = 100,
    seed: int = 0,
) -> Any:
    """Fit a statsmodels model robustly, by mixing its likelihood with a density of outliers.

    Parameters
    ----------
    model : statsmodels model
        Any with ``loglikeobs`` and independent rows, such as your own ``GenericLikelihoodModel``.
        Its ``endog`` is swapped during the call, and put back.
    inlier_prob : float
        The prior probability that a row comes from the model.
    outlier_density : number, array or function of y, optional
        By default about a third of the median density of the rows; for 0 and 1, a half.
    consistent : bool
        Remove the bias that downweighting causes on clean data. This sums the model's density over
        possible responses; where that does not give one, the fit is uncorrected and says so.
    start_params : array, optional
        By default the model's own fit, with extreme responses pulled in.
    maxiter, seed : int

    Returns
    -------
    RobustifiedResults
        Has ``params``, ``bse``, ``tvalues``, ``pvalues``, ``conf_int``, ``cov_params``, ``t_test``,
        ``wald_test``, ``summary``, ``weights``, ``outliers``, ``influence``, ``predict``, ``save``.

    Examples
    --------
    >>> import robustmix, statsmodels.formula.api as smf
    >>> students = datasets.load("bioChemists")
    >>> students.loc[0, "art"] = 999
    >>> int(robustmix.robustify(smf.poisson("art ~ ment", students)).outliers().index[0])
    0
    """
    settings: dict[str, Any] = {
        "inlier_prob": inlier_prob,
        "outlier_density": outlier_density,
        "consistent": consistent,
    }
    if isinstance(model, RegressionModel):
        return model.fit(
            "contamination", start_params=start_params, maxiter=maxiter, seed=seed, **settings
        )
    if not hasattr(model, "loglikeobs"):
        raise ValueError(
            f"robustify() needs a model with loglikeobs, which a {type(model).__name__} lacks. "
            "Pass the model, not its results; for OLS or a GLM use glm(...).fit('contamination')."
        )
    number_between("inlier_prob", inlier_prob, 0, 1)
    switch("consistent", consistent)
    endog = np.array(model.endog, dtype=float)
    if np.shape(outlier_density) not in ((), endog.shape[:1]):
        raise ValueError(f"outlier_density must be a number, a function, or {len(endog):,} values.")
    if not np.isfinite(endog).all():
        raise ValueError(
            f"{model.endog_names!r} has missing or infinite values. "
            "Build the model with missing='drop'."
        )
    y = endog if endog.ndim == 1 else None

    def log_density(params: Array, response: float | None) -> Array:
        with _response(model, None if response is None else np.full(len(endog), response)):
            values = np.array(model.loglikeobs(params), dtype=float)
        if values.size != len(endog):
            raise ValueError(
                f"loglikeobs must give one number for each row, not the shape {values.shape}."
            )
        return values.ravel()

    start = _own_fit(model, y) if start_params is None else np.array(start_params, dtype=float)
    if not np.isfinite(log_density(start, None)).mean() > 0.5:  # outliers are the minority
        raise ValueError(
            "The model's likelihood cannot be evaluated at the start. Pass start_params."
        )
    if np.ndim(outlier_density):
        settings["outlier_density"] = np.asarray(outlier_density)
    maxiter = whole_number("maxiter", maxiter, 1)
    fit = fit_generic(log_density, y, start, **settings, maxiter=maxiter, rng=generator(seed))
    return _results(model, endog.reshape(len(endog), -1)[:, 0], fit, inlier_prob, consistent)


@contextmanager
def _response(model: Any, y: Array | None) -> Iterator[None]:
    """Give the model other responses for a while. Copies would share its bound methods."""
    holders = [one for one in (model, getattr(model, "model_main", None)) if one and y is not None]
    originals = [holder.endog for holder in holders]
    try:
        for holder in holders:
            holder.endog = y
        yield
    finally:
        for holder, original in zip(holders, originals, strict=True):
            holder.endog = original


def _own_fit(model: Any, y: Array | None) -> Array:
    if y is not None:
        low, high = np.quantile(y, [0.1, 0.9], method="nearest")
        reach = max(high - low, 3.0 if (y == np.floor(y)).all() else 0.0)  # counts tie
        y = y.clip(low - 2 * reach, high + 2 * reach)
    # This is only a start: the fit that follows has its own warnings.
    with _response(model, y), warnings.catch_warnings(action="ignore"):
        try:
            params = model.fit(disp=0, maxiter=2000).params
        except np.linalg.LinAlgError as error:
            exog = model.exog
            if exog is None or np.linalg.matrix_rank(exog) < exog.shape[1]:
                raise ValueError(
                    f"The model's own fit failed ({error}), so there is no start. Drop collinear "
                    "columns, rescale huge ones, or pass start_params."
                ) from error
            params = np.nan
        # Separation can round the Hessian to singular, or send Newton's steps to overflow. Go
        # without it, to warn of the boundary.
        if not np.isfinite(_flat(params)).all() or not np.isfinite(model.loglike(_flat(params))):
            params = model.fit(method="bfgs", disp=0, maxiter=2000, skip_hessian=True).params
    return _flat(params)


def _flat(params: Any) -> Array:
    return np.ravel(np.asarray(params, dtype=float), order="F")


def _results(
    model: Any, observed: Array, fit: GenericFit, inlier_prob: float, wanted: bool
) -> RobustifiedResults:
    n, size = fit.functions.shape
    names = list(model.exog_names or [])[:size]
    names += [f"par{j}" for j in range(size - len(names))]
    # At a boundary, or for a lone row, the rows' functions vanish in some direction.
    spreads, directions = np.linalg.eigh(fit.functions.T @ fit.functions)
    strengths = np.abs(np.einsum("ji,jk,ki->i", directions, fit.information, directions))
    flat = directions[:, spreads < 1e-3 * strengths + 1e-7]  # the two agree if the model holds
    moves = fit.functions @ (fit.basis @ inverse_apart_from(fit.information, flat)).T
    root = np.asarray(np.linalg.qr(moves, mode="r")).T * np.sqrt(n / max(n - size, 1))
    covariance = Covariance(root, fit.basis @ flat * FLAT_DEVIATION)

    unbounded = np.array(names)[np.isinf(covariance.errors)]
    found = []
    if not fit.converged:
        message = "The fit did not converge, so its numbers are not to be trusted."
        found.append(FitWarning("not-converged", f"{message} Try start_params."))
    if unbounded.size:
        message = f"The data give no finite estimate or error for {listing(unbounded)}."
        found.append(FitWarning("boundary", message, tuple(unbounded.tolist())))
    if fit.weights.mean() < LEAST_KEPT:
        message = "The fit downweights over half of the rows."
        advice = "Lower outlier_density, or pass start_params."
        found.append(FitWarning("many-outliers", f"{message} {advice}"))
    correction = "made" if fit.corrected else "not asked for"
    if wanted and not fit.corrected:
        correction = (
            "could not be computed, since the model's density could not be summed over the "
            "responses. The estimates are a little biased on clean data, a scale downwards"
        )
    low = plural((fit.weights < OUTLIER_WEIGHT).sum(), "row")
    facts = [
        ("Model", f"{type(model).__name__} of {model.endog_names}"),
        method_fact("contamination", METHODS["contamination"], {"inlier_prob": str(inlier_prob)}),
        ("Consistency correction", correction),
        ("Rows", f"{n:,} used"),
        ("Downweighted", f"{low} with a weight below {OUTLIER_WEIGHT}"),
        covariance_fact("HC1"),
        ("Converged", "yes" if fit.converged else "NO"),
    ]
    index = getattr(model.data, "row_labels", None)
    return RobustifiedResults(
        names,
        fit.params,
        covariance,
        fit.weights,
        observed,
        n * moves,
        index,
        facts,
        issue(found),
        model,
        fit.converged,
        fit.corrected,
    )
