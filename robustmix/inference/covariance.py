"""Covariances of estimates, from the estimating functions and their total derivative."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg, sparse

from robustmix._typing import Array
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Estimate
from robustmix.estimators.expectations import expected_factors
from robustmix.estimators.starts import pilot_rows
from robustmix.exceptions import FitWarning
from robustmix.inference.bread import Bread, bread_of, flat_directions
from robustmix.inference.resampling import bootstrap_root
from robustmix.inference.sandwich import cluster_roots, cluster_sums, hellinger_factors, row_meat
from robustmix.numerics.arrowhead import Square, root_of
from robustmix.numerics.low_rank import (
    LowRank,
    Matrix,
    dense,
    outer_square,
    product,
    row_norms,
    with_columns,
)

FLAT_DEVIATION = 1e5  # the standard deviation that a flat direction stands for
_FEW_EVENTS, _MANY_EVENTS = (
    5,
    15,
)  # a sandwich is raised fully below the first, and not above the other
_MODEL_OVER_BREAD = 0.85  # if the model holds, a robust fit's variance over its inverse information


@dataclass(frozen=True)
class Covariance:
    """A covariance ``root @ root.T``, and the directions in which the data say nothing.

    A root keeps contrasts accurate when columns are nearly collinear. At a boundary the equations
    are flat in some directions: what moves along them has no finite variance, and the rest has
    the variance of the model with those directions held fixed. If a factor is eliminated, the root
    is a `LowRank` and the directions are sparse. Contrasts may be sparse too.
    """

    root: Matrix
    flat: Matrix

    @property
    def is_at_boundary(self) -> bool:
        return bool(self.flat.shape[1])

    @cached_property
    def errors(self) -> Array:
        """The parameters' standard errors."""
        finite = row_norms(self.root)
        return np.where(row_norms(self.flat) > finite, np.inf, finite)

    def of(self, contrasts: Matrix) -> "Covariance":
        """Return the covariance of linear combinations."""
        return Covariance(product(contrasts, self.root), contrasts @ self.flat)

    def deviations(self, contrasts: Matrix) -> Array:
        return self.of(contrasts).errors

    def unbounded(self, contrasts: Matrix) -> Array:
        """Say which rows of ``contrasts`` the data leave open."""
        return np.isinf(self.deviations(contrasts))

    def apart_from(self, positions: Array) -> "Covariance":
        """Keep only the flat directions that leave these parameters where they are."""
        moved = dense(self.flat[positions])
        moved = moved / (row_norms(moved)[:, None] + 1e-300)
        involved = np.abs(moved).max(axis=0) > 1e-9
        mixed = self.flat[:, np.flatnonzero(involved)] @ linalg.null_space(moved[:, involved], 1e-3)
        return Covariance(self.root, with_columns(self.flat[:, np.flatnonzero(~involved)], mixed))

    def rows(self, positions: slice | Array) -> "Covariance":
        return Covariance(self.root[positions], self.flat[positions])

    def leading(self, count: int) -> "Covariance":
        return self if count == self.flat.shape[0] else self.rows(slice(count))

    def matrix(self, contrasts: Matrix | None = None) -> Array:
        own = self if contrasts is None else self.of(contrasts)
        unbounded = np.isinf(own.errors)
        matrix = outer_square(own.root) * ~unbounded * ~unbounded[:, None]
        return matrix + np.diag(np.where(unbounded, np.inf, 0.0))


def covariance(
    estimate: Estimate,
    cov_type: str,
    factor: float,
    seed: int,
    report: Callable[[FitWarning], None],
) -> tuple[Covariance, Covariance]:
    """Return the covariance of all estimates, and the information's inverse to compare.

    With A minus the equations' derivative and B their variance, the meat, it is the sandwich
    A^-1 B A^-T (Huber, 1967), or A^-1 alone for "nonrobust". A meat of single rows is multiplied by
    ``factor``, for their degrees of freedom. A bootstrap gives ``report`` any warning.
    """
    equations, params = estimate.equations, estimate.solution.params
    observed, meat = estimate.solution.evaluation.information, None
    clusters, sums_by = equations.rows.clusters, partial(cluster_sums, equations, params)
    if estimate.criterion is not None:
        information, meat, sums_by = hellinger_factors(estimate.criterion, params, cov_type)  # type: ignore[assignment]
        flats = [flat_directions(equations, own) for own in (observed, information)]
        bread = Bread.of_matrix(information, max(flats, key=lambda own: own.shape[1]))
    elif cov_type == "expected":
        information, meat = expected_factors(equations, params)
        bread = bread_of(equations, observed, information)
    else:
        bread = bread_of(equations, observed, observed)

    if estimate.scale != 1:
        bread = replace(bread, root=bread.root * np.sqrt(estimate.scale))

    if estimate.refit is not None:
        rng, reps = np.random.default_rng(seed), estimate.settings["reps"]
        root = bootstrap_root(estimate.refit, estimate.problem.rows, reps, rng, report)
        lengths = row_norms(bread.flat.T)[:, None]
        root -= bread.flat @ (bread.flat.T @ root / lengths**2)
    elif cov_type == "nonrobust":
        root = bread.root
    elif clusters is not None:
        is_large = not isinstance(observed, np.ndarray)
        roots = cluster_roots(clusters, sums_by, is_large=is_large)
        if estimate.smoothing is not None:
            roots[0] = with_columns(roots[0], np.diag(np.sqrt(estimate.smoothing.bias_variances)))
        if len(roots) > 1:
            return _two_way(estimate, bread, *roots)
        root = bread.inverse @ roots[0]
    else:
        if meat is None:
            meat = row_meat(equations, params, bread.entries if cov_type == "HC3" else None)
        is_default = cov_type == "HC3" and estimate.choices is not None
        meat = meat * (_less_excess(estimate, bread) if is_default else factor)
        if estimate.smoothing is not None:  # which makes the bands Bayesian, as the model's are
            meat = meat + np.diag(estimate.smoothing.bias_variances)
        if is_default:
            root = _robust_default(equations, bread, observed, meat)
        else:
            root = bread.inverse @ root_of(meat)
    if estimate.smoothing is not None:
        root = with_columns(root, bread.inverse @ estimate.smoothing.choice_root)
    return _as_reported(estimate, root, bread)


def _two_way(
    estimate: Estimate, bread: Bread, first: Matrix, second: Matrix, pairs: Matrix
) -> tuple[Covariance, Covariance]:
    """Return V1 + V2 - V12, from those meats' roots (Cameron, Gelbach & Miller 2011).

    That need not be positive definite. Then only its correlations are changed to make it so, and a
    parameter whose variance is negative gets that of V1 + V2.
    """
    both, overlap = bread.inverse @ with_columns(first, second), bread.inverse @ pairs
    total = outer_square(both[bread.rest])
    values, vectors = np.linalg.eigh(total - outer_square(overlap[bread.rest]))
    # This takes the root of V1 + V2 to one of the difference, and leaves any eliminated levels.
    shrink = (vectors * np.sqrt(np.abs(values))) @ np.linalg.pinv(root_of(total))
    identity = sparse.eye_array(both.shape[0], format="csr")
    picking = identity[bread.rest]
    change = picking.T @ sparse.csr_array(shrink - np.eye(len(shrink))) @ picking
    joint, by_model = _as_reported(estimate, product(identity + change, both), bread)

    jacobian = estimate.problem.jacobian(estimate.solution.params)
    upper, excess = (row_norms(product(jacobian, own)) ** 2 for own in (both, overlap))
    factors = np.ones(joint.root.shape[0])
    wanted = np.sqrt(np.where(upper > excess, upper - excess, upper))
    factors[: len(wanted)] = wanted / (row_norms(joint.root)[: len(wanted)] + 1e-300)
    root = product(sparse.diags_array(factors, format="csr"), joint.root)
    return Covariance(root, joint.flat), by_model


def _as_reported(estimate: Estimate, root: Matrix, bread: Bread) -> tuple[Covariance, Covariance]:
    """Go from the working parameters to the reported ones, and add any nuisance parameters."""
    jacobian, flat = estimate.problem.jacobian(estimate.solution.params), bread.flat
    if flat.shape[1]:
        held = row_norms(flat[np.flatnonzero(row_norms(jacobian.T) == 0)].T) > 0.99  # no boundary
        # Rounding error must not count beside the tiny errors of an exact fit.
        flat = (flat * (abs(flat) > 1e-10))[:, np.flatnonzero(~held)] * FLAT_DEVIATION
    by_model = Covariance(bread.root, flat).of(jacobian)
    if estimate.pinned is not None:
        sizes = FLAT_DEVIATION * row_norms(jacobian @ root) + 1e-150
        pinned = np.diag(sizes)[:, estimate.pinned]
        return Covariance(jacobian @ root, np.hstack([by_model.flat, pinned])), by_model
    if estimate.nuisance is None:
        same = root is bread.root
        return by_model if same else Covariance(product(jacobian, root), by_model.flat), by_model
    own = np.pad(estimate.nuisance.root, ((jacobian.shape[0], 0), (0, 0)))
    jacobian = with_columns(jacobian.T, estimate.nuisance.slopes.T).T
    return Covariance(with_columns(product(jacobian, root), own), jacobian @ flat), by_model


def _less_excess(estimate: Estimate, bread: Bread) -> float:
    """Return 1 - p / n: the jackknife, and so HC3, overstates a variance by about its inverse."""
    equations, smoothing = estimate.equations, estimate.smoothing
    own = np.r_[tuple(block.span for block in equations.likelihood.main.blocks)]
    width = len(own) if smoothing is None else smoothing.edf[own].sum()
    width -= np.minimum(row_norms(bread.flat[own]) ** 2, 1.0).sum()
    return max(1 - width / equations.rows.weights.sum(), 0.5)


def _robust_default(
    equations: Equations, bread: Bread, information: Square, meat: Square
) -> Matrix:
    """Return the root of HC3 as "robust" has it: less the jackknife's excess, and with a floor.

    The jackknife overstates a variance by about n / (n - p). And a handful of counts that happen to
    agree say nothing of their variance, so in the directions that rest on few events the sandwich
    is raised to the model's covariance. With m events, a log mean has the information m.
    """
    likelihood = equations.likelihood
    if not likelihood.family.discrete or equations.rows.is_survey:  # its weights count no events
        return bread.inverse @ root_of(meat)
    root = bread.inverse @ root_of(meat)
    if isinstance(root, LowRank):  # an eliminated level is raised on its own
        events, variances = information.diagonal(), bread.inverse.base.diagonal()
        deficit = np.maximum(_MODEL_OVER_BREAD * events - meat.diagonal(), 0.0) * _fewness(events)
        added = sparse.diags_array(np.sqrt(deficit) * variances, format="csc")
        root = with_columns(root, added[:, np.flatnonzero(deficit * variances)])

    # The other parameters are raised along the sandwich's axes, relative to the model's.
    model_root, own_root = (_square_root(one[bread.rest]) for one in (bread.root, root))
    model_root = model_root[:, model_root.any(axis=0)] * np.sqrt(_MODEL_OVER_BREAD)
    axes, ratios, _ = np.linalg.svd(np.linalg.lstsq(model_root, own_root)[0], full_matrices=False)
    steps = bread.profile @ (model_root @ axes)[:, ratios < 1]
    if not steps.size:
        return root
    sample = equations.on(pilot_rows(likelihood, equations.rows, np.random.default_rng(0)))
    share = _fewness(np.array([sample.step_norm(step) for step in steps.T]) ** -2.0)
    added = steps * np.sqrt(share * (1 - ratios[ratios < 1] ** 2))
    return with_columns(root, added[:, share > 0])


def _fewness(events: Array) -> Array:
    return ((_MANY_EVENTS - events) / (_MANY_EVENTS - _FEW_EVENTS)).clip(0.0, 1.0)


def _square_root(root: Matrix) -> Array:
    return root if isinstance(root, np.ndarray) else root_of(outer_square(root))
