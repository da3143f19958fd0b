"""Whether a group of rows with outlying covariates agrees with the fit to the other rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, ModelData
from robustmix.estimators.equations import Equations
from robustmix.estimators.problem import Problem
from robustmix.estimators.robust.leverage_groups import OutlyingRows, Position
from robustmix.estimators.robust_function import OUTLIER_WEIGHT, robustness_weights
from robustmix.estimators.starts import PILOT_RIDGE, informative
from robustmix.likelihoods.likelihood import CUTOFF
from robustmix.numerics.arrowhead import Square, inverse, made_definite, plus_diagonal, zeros_like
from robustmix.numerics.design import covariates_of, numeric_columns, with_covariates
from robustmix.numerics.low_rank import Matrix, row_products

CONFLICT = 10.8  # the 0.1% point of a chi-square with one degree of freedom
# A group's "evidence" is twice the log-likelihood ratio for "its covariates are right", against
# "they are wrong and the rows are ordinary". A suspect group needs the first of these, and any
# other must exceed the second. Higher values drop more leverage points, good and bad (tuned).
_CONFIRMED, _REFUTED = 7.0, -8.0
# No model is exact, so in a large sample a test alone would drop every group. These are the squared
# misfits, in standard deviations for each of its rows, that a group is always allowed.
_MISFIT, _MISFIT_IF_ORDINARY = 1.0, 0.1
_LONG_TAILS = 0.2  # a larger share of outlying rows is a long tail, and not scattered errors
# An isolated group is suspect if it divides a standard error by more than the first factor, so that
# it decides a coefficient alone; or by less than the second, so that it adds nothing (tuned).
_DOMINANT, _UNINFORMATIVE = 4.0, 1.02
# The other rows cannot check a group if their prediction for it has a standard error of more than
# this many residual standard deviations.
_BEYOND_CHECKING = 10.0
# Hausman's denominator can be near zero or negative, so it is at least this share of a'V0 a.
_LEAST_VARIANCE_DROP = 0.15


@dataclass(frozen=True)
class Fit:
    """A pilot fit: working parameters, and the information that summarises its rows."""

    params: Array
    information: Square
    converged: bool = True

    @classmethod
    def solving(cls, equations: Equations, start: Array) -> "Fit":
        solution = equations.solve(start, maxiter=30, tol=1e-2, ridge=PILOT_RIDGE)
        return cls(solution.params, _positive(solution.evaluation.information), solution.converged)

    @cached_property
    def covariance(self) -> Matrix:
        return inverse(self.information)

    def variances(self, contrasts: Array) -> Array:
        return row_products(contrasts @ self.covariance, contrasts)

    @property
    def total_variance(self) -> float:
        return float(self.covariance.diagonal().sum())


def admit_groups(
    problem: Problem, equations: Equations, fit: Fit, outlying: OutlyingRows, checked: list[int]
) -> tuple[Fit, list[int], list[int]]:
    """Add each ``checked`` group in turn to a fit without them, if it agrees with the rows so far.

    Return the new fit, the groups that are left out, and those that are isolated.
    """
    centre, isolated, evidences = mean_covariates(equations.rows), set(), {}
    # A dispersion from a few rows may be far too small, so the 0.1% point is Student's t's.
    df = max(equations.rows.weights.sum(), 3.0)  # the weights add up to the residual df
    t_inflation = (
        special.stdtrit(df, 0.9995) ** 2 / CONFLICT
        if equations.likelihood.family.dispersion
        else 1.0
    )

    def in_turn(fit: Fit, *, suspect_all: bool) -> tuple[Fit, list[int]]:
        left_out = list(checked)
        for _ in range(2):  # a group that fails is tried again if others join after it
            again = False
            for j in list(left_out):
                position = outlying.position(j, outlying.without(left_out))
                if position.isolated:
                    isolated.add(j)
                group = equations.on(problem.rows[outlying.numbers == j])
                joint, evidence = _test_group(group, fit, position, centre, t_inflation)
                evidences[j] = np.clip(evidence, _REFUTED, 2.0)  # no one group decides their sum
                if joint is not None and evidence >= _evidence_needed(
                    problem, fit, joint, position, suspect_all
                ):
                    again |= left_out[0] != j
                    fit = joint
                    left_out.remove(j)
            if not again:
                break
        return fit, left_out

    updated, dropped = in_turn(fit, suspect_all=False)
    # Wrong covariates in many directions can each pass, but together they flatten the slopes.
    count = outlying.weights @ ~outlying.without(checked)
    scattered_errors = sum(evidences.values()) < min(_REFUTED - 1, -_MISFIT_IF_ORDINARY * count)
    if scattered_errors and len(checked) > 2 and count < _LONG_TAILS * outlying.weights.sum():
        updated, dropped = in_turn(fit, suspect_all=True)
        dropped += [j for j in range(len(outlying.groups) + 1) if j not in checked]
    if dropped != checked:
        updated = Fit.solving(equations.on(problem.rows[outlying.without(dropped)]), updated.params)
    return updated, dropped, sorted(isolated)


def _test_group(
    group: Equations, fit: Fit, position: Position, centre: Mapping[str, Array], t_inflation: float
) -> tuple[Fit | None, float]:
    """Return the fit with a group added, or None if it is refuted; and the evidence for it.

    It is refuted if it conflicts with the fit; or if its responses look like those of ordinary
    rows, whose designs have the mean ``centre``, as they do when just the covariates are wrong.
    """
    if position.extrapolation > _BEYOND_CHECKING:
        return None, 0.0
    joint, counted = _add(group, fit), informative(group.likelihood, group.rows)
    mean_weight = np.average(
        robustness_weights(group.on(counted), joint.params), weights=counted.weights
    )
    if not mean_weight > OUTLIER_WEIGHT:
        return None, _evidence(group, fit, fit, centre, 0.0)
    kept = group.rows.reweighted(robustness_weights(group, joint.params))
    statistic, count = conflict(group.on(kept), fit, joint), kept.weights.sum()
    evidence = _evidence(group, fit, joint, centre, statistic)
    evidence = max(evidence, evidence / t_inflation)
    agrees = statistic / t_inflation < max(CONFLICT, _MISFIT * count)
    agrees &= evidence > min(_REFUTED, -_MISFIT_IF_ORDINARY * count)
    return joint if agrees else None, evidence


def _evidence_needed(
    problem: Problem, fit: Fit, joint: Fit, position: Position, suspect_all: bool
) -> float:
    """Return the evidence that a group needs, which is none unless it is under suspicion.

    The other rows can say little of a group that would decide a coefficient alone. ``suspect_all``
    is for when wrong covariates have been found scattered over many groups.
    """
    if position.isolated:
        factor = _precision_gain(problem, fit, joint)
        # A zero count far out can be uninformative.
        uninformative = factor < _UNINFORMATIVE and position.extrapolation > 1
        if (
            factor > _DOMINANT
            or uninformative
            or (position.against_correlations and position.leverage > 1)
        ):
            return _CONFIRMED
    return _CONFIRMED / 2 if suspect_all else -np.inf


def conflict(group: Equations, without: Fit, joint: Fit) -> float:
    """Return Hausman's (1978) statistic for the group's mean predictor; of several, the largest.

    That is (a'b1 - a'b0)^2 / (a'V0 a - a'V1 a), where a is the group's mean row, b0 and V0 are the
    estimates and their covariance without the group, and b1 and V1 are those with it.
    """
    contrasts = _mean_rows(group, without.params)
    before, after = without.variances(contrasts), joint.variances(contrasts)
    moves = contrasts @ (joint.params - without.params)
    variances = np.maximum(before - after, _LEAST_VARIANCE_DROP * before + 1e-300)
    return float((moves**2 / variances).max())


def _mean_rows(equations: Equations, params: Array) -> Array:
    """Return the derivative of each linear predictor's mean over the rows."""
    rows, predictors = equations.rows, equations.likelihood.predictors
    contrasts = np.zeros((len(predictors), len(params)))
    for contrast, predictor in zip(contrasts, predictors, strict=True):
        for block in () if predictor.is_constant else predictor.blocks:
            design = predictor.design(block, params, rows)
            contrast[block.span] = rows.weights @ design / rows.weights.sum()
    return contrasts


def _add(group: Equations, fit: Fit) -> Fit:
    """Update a fit by a group's rows.

    A far prediction can be many residual deviations off though the rows are good, and bisquare
    weights would then never see them. So first look along the prediction's own uncertainty.
    """
    weights, start = group.rows.weights, fit.params

    def objective(params: Array) -> float:
        shift = params - fit.params
        # Minus the bisquare loss, up to a constant, with a quadratic for the other rows' loss.
        kept = np.nan_to_num(robustness_weights(group, params))
        return float(weights @ kept**1.5 - 3 * (shift @ fit.information @ shift) / CUTOFF**2)

    # If the group fits badly, search within three standard errors of its predicted mean.
    if objective(start) < 0.6 * weights.sum():
        contrasts = _mean_rows(group, start)
        for contrast, predictor in zip(contrasts, group.likelihood.predictors, strict=True):
            if predictor.part == MEAN and contrast.any():
                step = fit.covariance @ contrast
                step /= np.sqrt(contrast @ step)
                start = max((start + t * step for t in np.linspace(-3, 3, 19)), key=objective)
    solution = group.solve(start, maxiter=20, tol=1e-3, ridge=fit.information, centre=fit.params)
    if not solution.evaluation.finite():
        return Fit(np.full(len(start), np.nan), fit.information)
    return Fit(solution.params, _positive(solution.evaluation.information))


def _evidence(
    group: Equations, fit: Fit, joint: Fit, centre: Mapping[str, Array], statistic: float
) -> float:
    """Return twice the log-likelihood ratio of the group where it is, and moved to the centre."""
    likelihood, rows = group.likelihood, group.rows.ungrouped()
    means = mean_covariates(rows)
    designs = {
        p: with_covariates(x, covariates_of(x) - means[p] + centre[p])
        for p, x in rows.designs.items()
    }
    moved = replace(rows, designs=designs)
    hypotheses = ((joint.params, rows), (fit.params, moved))
    as_given, at_centre = (likelihood.log_densities(*hypothesis) for hypothesis in hypotheses)
    # A response that is wrong under both hypotheses says nothing, and no one row decides.
    weights = np.maximum(
        *(robustness_weights(group.on(some), params) for params, some in hypotheses)
    )
    gains = np.nan_to_num(as_given - at_centre, nan=np.inf).clip(-(CUTOFF**2) / 2, CUTOFF**2 / 2)
    shift = joint.params - fit.params
    cost = min(float(shift @ fit.information @ shift), statistic)  # what the other rows lose
    return float(2 * (rows.weights * np.nan_to_num(weights)) @ gains - cost)


def mean_covariates(rows: ModelData) -> dict[str, Array]:
    return {
        part: rows.weights @ covariates_of(x) / rows.weights.sum()
        for part, x in rows.designs.items()
    }


def _precision_gain(problem: Problem, without: Fit, joint: Fit) -> float:
    """Return the largest factor by which the group divides a coefficient's standard error."""
    basis = problem.basis
    if sparse.issparse(basis):  # a rare level may well rest on a few rows
        basis = basis[_numeric_positions(problem)].toarray()
    return float(np.sqrt((without.variances(basis) / joint.variances(basis)).max(initial=1.0)))


def _numeric_positions(problem: Problem) -> Array:
    blocks = (block for p in problem.likelihood.predictors for block in p.blocks)
    columns = (b.span.start + numeric_columns(problem.rows.design(b.design))[1] for b in blocks)
    return np.concatenate(list(columns))


def _positive(information: Square) -> Square:
    """Return the symmetric part, with each eigenvalue positive and at least the ridge."""

    def lift(symmetric: Array) -> Array:
        values, vectors = np.linalg.eigh(symmetric)
        lifts = np.maximum(np.abs(values), PILOT_RIDGE) - values
        return (vectors * lifts[..., None, :]) @ vectors.mT

    if not np.isfinite(information.sum()):
        return plus_diagonal(zeros_like(information), PILOT_RIDGE)
    return made_definite((information + information.T) * 0.5, lift)
