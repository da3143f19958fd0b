"""Starting values for a model with one family, with or without a point mass."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from robustmix._typing import Array, Numeric
from robustmix.data.model_data import DISPERSION, MEAN, MIXING, ONES, ModelData
from robustmix.estimators.equations import Equations
from robustmix.estimators.leverage import distance_weights
from robustmix.families.base import Family, Parameters
from robustmix.families.binomial import Binomial
from robustmix.families.poisson import Poisson
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.predictors import Predictor
from robustmix.messages import whole_number
from robustmix.numerics.arrowhead import plus_diagonal, solve
from robustmix.numerics.design import (
    Design,
    factor_terms,
    level_weights,
    rough_leverages,
    side_by_side,
)
from robustmix.numerics.linalg import ridge_solve, weighted_quantile
from robustmix.numerics.lts import ResistantFit, least_absolute, resistant_fit

# Keeps a preliminary fit off the boundary, from where the real fit could not find its way back.
PILOT_RIDGE = 0.05
_PILOT_ROWS = 8192  # one block, and enough to come within a Newton step or two of the estimate
_REFINING_RIDGE = 1.0  # the information of about one row
_RESISTANT_ROWS = 1000  # a high-breakdown start gains little from more
_PLAUSIBLE_DEVIANCE = 9.0  # a deviance residual of 3
_PLAUSIBLE_SCALES = 2.5  # the usual cutoff for reweighting least trimmed squares
_PULL = 0.3  # on a typical coefficient of a smooth, in standard deviations of its gradient
_PRIOR_ROWS = 5.0  # a level of so many rows starts halfway from the common spread to its own
_WEIGHT_CAP = 2.0  # times the ninth decile: a twentieth of the rows then have little of the weight


def subsample(
    rows: ModelData,
    size: int,
    rng: np.random.Generator,
    totals: Mapping[str, list[Array]] | None = None,
) -> ModelData:
    """Draw about ``size`` rows, reweighted to stand for all. Few rows are returned as they are.

    Rows of high leverage, such as those of a rare level, are likelier to be drawn. So are zeros
    or nonzeros, whichever are rare. For a part of the data, ``totals`` are the whole's
    `level_weights`.
    """
    if len(rows) <= 2 * size:
        return rows if rows.whole is None else rows[:]
    rng = rng.spawn(1)[0]  # data simulated from the same seed must not choose their own sample
    if rows.groups is not None:  # whole groups, which a weight would lengthen and not repeat
        chosen = rng.random(rows.groups.max() + 1) < max(
            size / len(rows), 100 / (rows.groups.max() + 1)
        )
        return rows if chosen.all() else rows[chosen[rows.groups]]
    totals = totals or {part: level_weights(x, rows.weights) for part, x in rows.designs.items()}
    lengths = rows.stack(
        lambda some: np.sum(
            [rough_leverages(x, totals[part]) for part, x in some.designs.items()], axis=0
        )
    )
    lengths += lengths.mean()
    interest, zero = np.multiply(lengths, rows.weights, out=lengths), rows.y == 0
    sums = np.array([interest @ ~zero, interest @ zero])
    interest *= (size / np.count_nonzero(sums) / sums).take(zero.view(np.uint8))
    drawn = np.flatnonzero(rng.random(len(rows)) < interest)
    return rows[drawn].reweighted(1 / np.minimum(interest[drawn], 1.0))


def pilot_rows(likelihood: Likelihood, rows: ModelData, rng: np.random.Generator) -> ModelData:
    return subsample(rows, max(_PILOT_ROWS, 50 * likelihood.size), rng)


def with_capped_weights(rows: ModelData) -> ModelData:
    """Cap a survey's weights, so that no row passes for the bulk of the data by its weight."""
    if not rows.is_survey:
        return rows
    return replace(rows, weights=rows.weights.clip(0, _WEIGHT_CAP * np.quantile(rows.weights, 0.9)))


def refined(equations: Equations, pilot: Array, rng: np.random.Generator) -> Array:
    """Move a pilot's solution to that of a larger sample, which saves a pass over all rows."""
    rows = equations.rows
    if len(rows) < 50 * _PILOT_ROWS or rows.groups is not None:
        return pilot
    # The sample can miss a rare level, whose coefficient the ridge then holds still.
    one_in_eight = np.arange(0, len(rows) - 7, 8) + rng.integers(8, size=len(rows) // 8)
    larger = equations.on(replace(rows, covariates=())[one_in_eight])
    evaluation = larger.evaluate(pilot)
    step = solve(plus_diagonal(evaluation.information, _REFINING_RIDGE), evaluation.gradient)
    return pilot + step if larger.step_norm(step) < 1 else pilot


@dataclass(frozen=True)
class Linearised:
    """The mean's regression as least squares on transformed responses."""

    design: Design
    target: Array
    weights: Array
    theta: Array
    slope: Array  # of theta in the linear predictor

    @classmethod
    def of(cls, likelihood: Likelihood, rows: ModelData) -> "Linearised":
        return cls.through(
            likelihood, rows, likelihood.family.parent.rough_theta(rows.y, rows.trials)
        )

    @classmethod
    def through(cls, likelihood: Likelihood, rows: ModelData, theta: Array) -> "Linearised":
        predictor = likelihood.main
        eta: Numeric = theta - predictor.shift(rows)
        slope = np.ones(len(rows))
        if predictor.link is not None:
            eta = predictor.link.inverse(eta)
            eta = np.where(np.isfinite(eta), eta, predictor.link.inverse(np.abs(theta).mean()))
            slope = np.abs(predictor.link.forward(eta)[1])
        design = side_by_side([rows.design(block.design) for block in predictor.blocks])
        target = eta - rows.offsets.get(MEAN, 0.0)
        return cls(design, target, rows.fitting_weights(MEAN), theta, slope)

    def fit(self, weights: Numeric = 1.0) -> Array:
        return ridge_solve(self.design, self.target, self.weights * self.slope**2 * weights)

    def residuals(self, coefficients: Array) -> Array:
        return (self.target - self.design @ coefficients) * self.slope


def informative(likelihood: Likelihood, rows: ModelData) -> ModelData:
    """Return the rows that surely come from a family, and show its spread."""
    positions = np.flatnonzero(likelihood.is_informative(rows.y))
    return rows[positions] if 0 < positions.size < len(rows) else rows


def relative_spreads(sample: ModelData, distances: Array, rows: ModelData) -> Numeric:
    """Return each row's spread over the common one, from the ``sample``'s absolute residuals.

    It is a median regression of their logs on the dispersion's terms, which a minority of outliers
    in a level cannot raise.
    """
    of_sample, of_rows = (
        1.0 if own.var_weights is None else own.var_weights**-0.5 for own in (sample, rows)
    )
    spreads = of_rows / np.median(of_sample)
    if DISPERSION not in rows.designs:
        return spreads
    design, weights, own = sample.design(DISPERSION), sample.weights, distances / of_sample
    logs = np.log(own / (weighted_quantile(own, weights, 0.5) + 1e-300) + 0.01)
    fitted = rows.design(DISPERSION) @ least_absolute(design, logs, weights, 0.1)
    totals = level_weights(design, weights)
    hats = rough_leverages(rows.design(DISPERSION), totals)
    hats *= design.shape[1] / (weights @ rough_leverages(design, totals))
    return spreads * np.exp(fitted / (1 + _PRIOR_ROWS * hats))


def plain_starts(
    likelihood: Likelihood, rows: ModelData, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield a least-squares start, and then others that explain the zeros differently."""
    if likelihood.main.curve is not None:
        yield from _curve_starts(likelihood, rows, rng)
    linear = Linearised.of(likelihood, informative(likelihood, rows))
    coefficients = linear.fit()
    spread = math.sqrt(_mean(linear.residuals(coefficients) ** 2, linear.weights))
    first = _with_dispersion(likelihood, rows, linear, coefficients, spread)
    first = _with_excess_zeros(likelihood, rows, first)
    yield first
    if likelihood.has_point_mass:
        yield _with_odds(likelihood, rows, first, np.where(rows.y == 0, 2.0, -2.0))
        everything = Linearised.of(likelihood, rows)
        mostly_counts = _with_dispersion(likelihood, rows, everything, everything.fit(), 2 * spread)
        yield _with_odds(likelihood, rows, mostly_counts, -2.5)
    while True:
        start = first.copy()
        for predictor in likelihood.predictors:
            span = predictor.blocks[0].span
            size = 2.0 if predictor.part == MIXING else 0.3
            start[span] += size * rng.standard_normal(start[span].size) / np.sqrt(start[span].size)
        yield start


def without_leverage_outliers(rows: ModelData) -> ModelData:
    inside = distance_weights(rows.covariates, rows.weights) > 0
    return rows if inside.all() else rows[inside]


def resistant_start(
    likelihood: Likelihood, rows: ModelData, n_starts: int | None, rng: np.random.Generator
) -> Array:
    """Fit by maximum likelihood the rows that a high-breakdown linear fit finds plausible."""
    if likelihood.main.curve is not None:
        return _resistant_curve_start(likelihood, rows)
    start, plausible = plausible_rows(likelihood, rows, n_starts, rng)
    fitted = Equations(likelihood, plausible).solve(start, maxiter=30, tol=1e-2, ridge=PILOT_RIDGE)
    is_valid = np.isfinite(likelihood.main(fitted.params, rows).value).all()
    return fitted.params if is_valid else start


def plausible_rows(
    likelihood: Likelihood, rows: ModelData, n_starts: int | None, rng: np.random.Generator
) -> tuple[Array, ModelData]:
    """Return the parameters of a high-breakdown linear fit, and the rows that are near it."""
    if n_starts is None:
        n_starts = 40 if rows.design(MEAN).shape[1] <= 20 else 5
    rows = with_capped_weights(rows)
    if not likelihood.smooths:  # a curve needs the rows at its ends, or it would be extrapolated
        rows = without_leverage_outliers(rows)
    family = likelihood.family.parent
    size = max(_RESISTANT_ROWS, 40 * rows.design(MEAN).shape[1])
    few = subsample(informative(likelihood, rows), size, rng)
    used = few[few.fitting_weights(MEAN) > 0]
    linear = Linearised.of(likelihood, used)
    slope = float(np.median(linear.slope))
    least_scale = _least_spread(likelihood, few, linear.theta) / slope
    if likelihood.main.smooths:
        fit = _median_curves(likelihood, linear, least_scale)
    else:
        fit = resistant_fit(
            linear.design,
            linear.target,
            linear.weights,
            least_scale=least_scale,
            # A random subset with one row for each column hardly ever has every level.
            n_starts=0 if factor_terms(linear.design) else whole_number("n_starts", n_starts, 1),
            rng=rng,
        )
    start = _with_dispersion(likelihood, rows, linear, fit.coefficients, fit.scale * slope)
    start = _with_excess_zeros(likelihood, rows, start)

    everything = Linearised.of(likelihood, rows)
    distance = np.abs(everything.target - everything.design @ fit.coefficients)
    spreads = relative_spreads(used, np.abs(linear.target - linear.design @ fit.coefficients), rows)
    plausible = distance <= _PLAUSIBLE_SCALES * fit.scale * spreads
    if family.discrete:
        # Small counts scatter more on the log scale than the typical row does.
        at = Parameters(likelihood.main(start, rows).value, 0.0, rows.trials)
        narrow = canonical(family)
        deviance = narrow.deviance(rows.y, at, narrow.log_density(rows.y, at)).value
        plausible |= deviance < _PLAUSIBLE_DEVIANCE
    plausible |= ~likelihood.is_informative(rows.y)
    return start, rows[plausible]


def _median_curves(likelihood: Likelihood, linear: Linearised, least_scale: float) -> ResistantFit:
    """Fit smooths by least absolute deviations: a trimmed fit could ignore a whole stretch.

    A row of its own holds each coefficient at zero, as firmly as it is rough.
    """
    width, total = linear.design.shape[1], linear.weights.sum()
    pulls = np.zeros(width)
    for smooth in likelihood.main.smooths:
        pulls[smooth.positions] = _PULL * np.sqrt(total * np.minimum(smooth.roughness, 25.0))
    design, target = np.vstack([linear.design, np.eye(width)]), np.pad(linear.target, (0, width))
    coefficients = least_absolute(design, target, np.append(linear.weights, pulls), least_scale)
    distances = np.abs(linear.target - linear.design @ coefficients)
    share = min(0.5 + width / (2 * total), 0.9)  # the fit passes through as many rows as it can
    spread = weighted_quantile(distances, linear.weights, share) / special.ndtri(0.75)
    return ResistantFit(coefficients, max(float(spread), least_scale))


def canonical(family: Family) -> Family:
    """Return the family with no dispersion that has the same kind of counts."""
    return Binomial() if family.has_trials else Poisson()


def _with_spread(likelihood: Likelihood, coefficients: Array, spread: float) -> Array:
    return np.append(coefficients, likelihood.predictors[-1].to_linear(np.log(spread + 1e-60)))


def _curve_starts(
    likelihood: Likelihood, rows: ModelData, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield the user's start, and then others around it."""
    curve = likelihood.main.curve
    assert curve is not None
    coefficients = curve.start
    while True:
        residuals = rows.y - curve.value(coefficients, rows.matrix(MEAN))
        yield _with_spread(likelihood, coefficients, float(np.sqrt(np.mean(residuals**2))))
        moved = (curve.basis @ curve.start) * np.exp(rng.normal(0, 0.5, len(coefficients)))
        coefficients = np.linalg.solve(curve.basis, moved)


def _resistant_curve_start(likelihood: Likelihood, rows: ModelData) -> Array:
    """Move from the user's start by least squares that all but ignores the largest residuals."""
    curve = likelihood.main.curve
    assert curve is not None
    coefficients = curve.start
    for _ in range(15):
        distance = np.abs(rows.y - curve.value(coefficients, rows.matrix(MEAN)))
        spread = 1.48 * weighted_quantile(distance, rows.weights, 0.5) + 1e-60
        params = _with_spread(likelihood, coefficients, spread)
        weighted = Equations(
            likelihood, rows.reweighted(1 / (1 + (distance / spread / 2) ** 2) ** 2)
        )
        coefficients = weighted.solve(params, maxiter=4, tol=1e-3).params[:-1]
    return params


def _least_spread(likelihood: Likelihood, rows: ModelData, theta: Array) -> float:
    """Return the noise that the transformed responses have even where many are tied."""
    family = likelihood.family.parent
    if not family.discrete:
        return 1e-10 * (float(np.median(np.abs(theta))) or 1.0)
    trials = None if rows.trials is None else np.median(rows.trials, keepdims=True)
    typical = Parameters(np.median(theta, keepdims=True), 0.0, trials)
    variance = canonical(family).moments(typical).variance.value
    return 0.5 / float(np.sqrt(1 + variance[0]))


def _with_dispersion(
    likelihood: Likelihood, rows: ModelData, linear: Linearised, coefficients: Array, spread: float
) -> Array:
    """Return all the parameters, from the mean's coefficients and their residual spread."""
    params = np.zeros(likelihood.size)
    span = [j for b in likelihood.main.blocks for j in range(b.span.start, b.span.stop)]
    params[span] = coefficients
    if likelihood.main.link is not None:
        # Some links allow only positive predictors, which a constant is likelier to give.
        level = np.full(len(linear.target), np.median(linear.target))
        constant = ridge_solve(linear.design, level, linear.weights)
        for share in (0.7, 0.4, 0.0):
            if np.isfinite(likelihood.main(params, rows).value).all():
                break
            params[span] = share * coefficients + (1 - share) * constant
    tau = likelihood.family.parent.rough_tau(spread, _median(linear.theta))
    for predictor in likelihood.predictors:
        if predictor.is_dispersion:
            params = with_level(predictor, params, rows, tau - np.mean(predictor.shift(rows)))
    return params


def _with_excess_zeros(likelihood: Likelihood, rows: ModelData, params: Array) -> Array:
    """Give a point mass, if there is one, the share of zeros that the family leaves over."""
    for predictor in likelihood.predictors:
        if predictor.part == ONES:
            ones, inside = (rows.weights @ own + 0.5 for own in (rows.y == 1, rows.y % 1 > 0))
            params = with_level(predictor, params, rows, np.log(ones / inside))
    if not likelihood.has_point_mass:
        return params
    expected = 0.0
    if likelihood.family.has_zero_mass:
        at = likelihood.components[0].point(likelihood.predict(params, rows), rows)
        zero = np.exp(likelihood.family.log_density(np.zeros(len(rows)), at).value)
        expected = min(_mean(np.fmax(zero, 0.0), rows.weights), 0.99)
    excess = (_mean(rows.y == 0, rows.weights) - expected) / (1 - expected)
    # A share near 0 or 1 would start the fit where the likelihood is flat.
    return _with_odds(likelihood, rows, params, special.logit(min(max(excess, 0.05), 0.95)))


def _mean(values: Array, weights: Array) -> float:
    return float((values * weights).sum() / weights.sum())


def _median(values: Array) -> float:
    """Do `numpy.median`, whose checks take ten times as long as sorting a short array."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def _with_odds(likelihood: Likelihood, rows: ModelData, params: Array, zero_odds: Numeric) -> Array:
    """Set the zero part so that the point mass has about these log odds."""
    predictor = next(p for p in likelihood.predictors if p.part == MIXING)
    sign = 1.0 if likelihood.components[0].odds is None else -1.0
    return with_level(predictor, params, rows, sign * zero_odds)


def with_level(predictor: Predictor, params: Array, rows: ModelData, natural: Numeric) -> Array:
    """Set a predictor's parameters so that it has about this value, on its natural scale."""
    params, (block,) = params.copy(), predictor.blocks
    if block.design is None:
        params[block.span] = predictor.to_linear(natural)
        return params
    target = predictor.to_linear(natural + np.zeros(len(rows)))
    target = target - rows.offsets.get(predictor.part, 0.0)
    params[block.span] = ridge_solve(rows.design(block.design), target, rows.weights)
    return params
