"""Covariances of estimates, from the estimating functions and their total derivative."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from robustmix._typing import Array
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Estimate
from robustmix.estimators.starts import pilot_rows
from robustmix.inference.resampling import bootstrap_root
from robustmix.inference.sandwich import cluster_meat, expected_factors, hellinger_factors, row_meat
from robustmix.numerics.linalg import factorise

FLAT_DEVIATION = 1e5  # the standard deviation that a flat direction stands for
_FEW_EVENTS, _MANY_EVENTS = 5, 15
_MODEL_OVER_BREAD = 0.85  # if the model holds, a robust fit's variance over its inverse curvature


@dataclass(frozen=True)
class Covariance:
    """A covariance ``root @ root.T``, and the directions in which the data say nothing.

    A root keeps contrasts accurate when columns are nearly collinear. At a boundary the equations
    are flat in some directions: what moves along them has no finite variance, and the rest has
    the variance of the model with those directions held fixed.
    """

    root: Array
    flat: Array

    def unbounded(self, contrasts: Array) -> Array:
        """Say which rows of ``contrasts`` the data leave open."""
        along_flat = np.linalg.norm(contrasts @ self.flat, axis=-1)
        return along_flat > np.linalg.norm(contrasts @ self.root, axis=-1)

    def deviations(self, contrasts: Array) -> Array:
        finite = np.linalg.norm(contrasts @ self.root, axis=-1)
        return np.where(self.unbounded(contrasts), np.inf, finite)

    def apart_from(self, positions: Array) -> "Covariance":
        """Keep only the flat directions that leave these parameters where they are."""
        moved = self.flat[positions]
        lengths = np.linalg.norm(moved, axis=1, keepdims=True)
        return Covariance(
            self.root, self.flat @ linalg.null_space(moved / (lengths + 1e-300), 1e-3)
        )

    def leading(self, count: int) -> "Covariance":
        return Covariance(self.root[:count], self.flat[:count])

    def matrix(self, contrasts: Array) -> Array:
        unbounded = self.unbounded(contrasts)
        root = np.where(unbounded[:, None], 0.0, contrasts @ self.root)
        return root @ root.T + np.diag(np.where(unbounded, np.inf, 0.0))


def covariance(
    estimate: Estimate, cov_type: str, hc1_factor: float, seed: int
) -> tuple[Covariance, Covariance]:
    """Return the covariance of all estimates, and the curvature's inverse to compare."""
    equations, params = estimate.equations, estimate.solution.params
    information = estimate.solution.evaluation.information
    flat = flat_directions(equations, information)
    if estimate.criterion is not None:
        information, meat = hellinger_factors(estimate.criterion, params, cov_type)
        flat = max(flat, flat_directions(equations, information), key=lambda own: own.shape[1])
    elif cov_type == "expected":
        information, meat = expected_factors(equations, params)
    bread = inverse_apart_from(information, flat)
    inverse_root = _root(bread)
    if estimate.refit is not None:
        rng, reps = np.random.default_rng(seed), estimate.settings["reps"]
        root = bootstrap_root(estimate.refit, estimate.problem.rows, reps, rng)
        root -= flat @ (flat.T @ root)
    elif cov_type == "nonrobust":
        root = inverse_root
    else:
        if estimate.criterion is None and cov_type == "cluster":
            meat = cluster_meat(equations, params)
        elif estimate.criterion is None and cov_type != "expected":
            meat = row_meat(equations, params, bread if cov_type == "HC3" else None)
        root = bread @ _root(meat * (hc1_factor if cov_type == "HC1" else 1.0))
        if cov_type == "HC3" and estimate.choices is not None:
            # HC3 is the jackknife, which overstates a variance by about n / (n - p).
            spans = [block.span for block in equations.likelihood.main.blocks]
            width = sum(span.stop - span.start - (flat[span] ** 2).sum() for span in spans)
            root = root * np.sqrt(max(1 - width / equations.rows.weights.sum(), 0.5))
            root = _at_least_model(equations, root, inverse_root)
    jacobian = estimate.problem.jacobian(params)
    held = np.abs(flat[~jacobian.any(axis=0)]).max(axis=0, initial=0) > 0.99  # no boundary
    # Rounding error must not count beside the tiny errors of an exact fit.
    flat = np.where(np.abs(flat) > 1e-10, flat, 0.0)[:, ~held] * FLAT_DEVIATION
    by_model = Covariance(jacobian @ inverse_root, jacobian @ flat)
    if estimate.pinned is not None:
        sizes = FLAT_DEVIATION * np.linalg.norm(jacobian @ root, axis=1) + 1e-150
        pinned = np.diag(sizes)[:, estimate.pinned]
        return Covariance(jacobian @ root, np.hstack([by_model.flat, pinned])), by_model
    if estimate.nuisance is None:
        return Covariance(jacobian @ root, by_model.flat), by_model
    own = np.pad(estimate.nuisance.root, ((len(params), 0), (0, 0)))
    jacobian = np.vstack([jacobian, estimate.nuisance.slopes])
    return Covariance(np.hstack([jacobian @ root, own]), jacobian @ flat), by_model


def _at_least_model(equations: Equations, root: Array, inverse_root: Array) -> Array:
    """Raise a sandwich to the model's covariance in the directions that rest on few events.

    A handful of counts that happen to agree say nothing of their variance. With m events, a log
    mean has the standard error 1 / sqrt(m).
    """
    if not equations.likelihood.family.discrete:
        return root
    model_root = inverse_root[:, inverse_root.any(axis=0)] * np.sqrt(_MODEL_OVER_BREAD)
    axes, ratios, _ = np.linalg.svd(np.linalg.lstsq(model_root, root)[0], full_matrices=False)
    if not (ratios < 1).any():
        return root
    steps = (model_root @ axes)[:, ratios < 1]
    sample = equations.on(
        pilot_rows(equations.likelihood, equations.rows, np.random.default_rng(0))
    )
    events = np.array([sample.step_norm(step) for step in steps.T]) ** -2.0
    share = ((_MANY_EVENTS - events) / (_MANY_EVENTS - _FEW_EVENTS)).clip(0.0, 1.0)
    added = steps * np.sqrt(share * (1 - ratios[ratios < 1] ** 2))
    return _root(root @ root.T + added @ added.T) if share.any() else root


def flat_directions(equations: Equations, information: Array) -> Array:
    """Return orthonormal directions in which a predictor's standard error would be enormous."""
    threshold = min(1e-6 + 1e-8 * equations.rows.weights.sum(), 1e-3)
    if (
        lapack.dpotrf(information + information.T - 4 * threshold * np.eye(len(information)))[1]
        == 0
    ):
        return np.zeros((len(information), 0))
    # Through an inverse, small singular values stay accurate beside huge ones.
    shifted = information + np.diag(threshold + 1e-14 * np.abs(np.diag(information)))
    directions, closeness, _ = np.linalg.svd(_inverse(shifted) * threshold)
    flat = [
        j
        for j in np.flatnonzero(closeness > 0.5)
        if not _only_looks_flat(equations, information, directions[:, j])
    ]
    return directions[:, flat]


def _only_looks_flat(equations: Equations, information: Array, direction: Array) -> bool:
    """Spot a covariate with a wild value, which makes its other values look tiny.

    The direction then barely moves the other rows, and they inform it as well as usual.
    """
    rows = equations.rows
    moves = sum(p.change(direction, rows) ** 2 for p in equations.likelihood.predictors)
    barely = np.broadcast_to(moves < 1e-4 * np.max(moves), len(rows))
    ordinary = rows.weights @ (moves * barely)
    if not 1e-4 * ordinary < direction @ information @ direction < 1e2 * ordinary:
        return False
    # Under separation rounding moves those rows too, but they leave a coefficient unidentified.
    others = rows[barely]
    return not any(
        factorise(x, others.weights).dependent.size for x in others.designs.values() if x.size
    )


def _inverse(matrix: Array) -> Array:
    scale = 1 / np.sqrt(np.abs(np.diag(matrix)) + 1e-300)
    scale = np.outer(scale, scale)
    return np.linalg.inv(matrix * scale) * scale


def inverse_apart_from(information: Array, flat: Array) -> Array:
    along = flat @ flat.T
    apart = np.eye(len(information)) - along
    return apart @ _inverse(information + along) @ apart


def _root(matrix: Array) -> Array:
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    values, vectors = np.linalg.eigh((matrix + matrix.T) / (2 * np.outer(scale, scale)))
    # Negative curvature is met only by a fit that did not converge, and says so.
    values = np.abs(values)
    return scale[:, None] * vectors * np.sqrt(np.where(values > 1e-14 * values.max(), values, 0.0))
