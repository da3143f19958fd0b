"""The contamination fit of a likelihood that is known only through its values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np
from scipy import special

from robustmix._typing import Array, Numeric
from robustmix.estimators.contamination.fit import best_interior
from robustmix.estimators.contamination.function import log_of_density
from robustmix.numerics.autodiff import IMPOSSIBLE
from robustmix.numerics.linalg import highest_share
from robustmix.numerics.newton import Evaluation, Solution, newton

LogDensity = Callable[[Array, float | None], Array]  # of each row; or as if each had one response
_STEP = 1e-3  # in working parameters, where one is about a row's standard error
_MOST_NODES = 400  # each costs a pass over the data for every parameter
_PEAK_OVER_MEDIAN = 0.315  # 1 / (10 sigma) over a normal's median density


@dataclass(frozen=True)
class GenericLikelihood:
    """A likelihood in working parameters, with derivatives by central differences."""

    log_density: LogDensity
    origin: Array
    basis: Array

    def reported(self, params: Array) -> Array:
        return self.origin + self.basis @ params

    def values(self, params: Array, y: float | None = None) -> Array:
        values = self.log_density(self.reported(params), y)
        return np.nan_to_num(values, nan=IMPOSSIBLE).clip(IMPOSSIBLE, 700.0)  # exp stays finite

    def scores(self, params: Array, y: float | None = None) -> Array:
        return differences(lambda at: self.values(at, y), params)

    def around(self, params: Array, weights: Array) -> GenericLikelihood:
        """Move the origin here, and make a unit of each parameter matter equally to these rows."""
        moved = replace(self, origin=self.reported(params))
        zero, share = 0 * params, weights / weights.sum()
        here, sizes = moved.values(zero), np.ones(len(params))
        # Finite steps, since slopes vanish where a parameter has run off to a boundary.
        for j, direction in enumerate(np.eye(len(params))):
            for _ in range(40):
                sides = (moved.values(sign * sizes[j] * direction) for sign in (-1, 1))
                change = max(share @ np.abs(side - here).clip(0, 9) for side in sides)
                if 0.01 < change < 0.3:
                    break
                sizes[j] *= 4.0 if change <= 0.01 else 0.3
        moved = replace(moved, basis=moved.basis * sizes)
        scores = moved.scores(zero).clip(-1e8, 1e8) * np.sqrt(share[:, None])
        flat = np.linalg.norm(scores, axis=0) < 1e-3
        root = np.linalg.cholesky(scores.T @ scores + np.diag(np.where(flat, 1.0, 1e-8)))
        return replace(moved, basis=moved.basis @ np.linalg.inv(root).T)

    def maximise(
        self, start: Array, weigh: Callable[[Array], tuple[Array, Array]], maxiter: int, tol: float
    ) -> Solution:
        """Maximise a sum, given as each row's term and its weight for its log density."""

        def evaluate(params: Array) -> Evaluation:
            def total(*steps: Array) -> float:
                return weigh(self.values(params + sum(steps)))[0].sum()

            steps, here = _STEP * np.eye(len(params)), total()
            up, down = (np.array([total(sign * step) for step in steps]) for sign in (1, -1))
            diagonal = up + down - 2 * here
            hessian = np.diag(diagonal)
            for i, j in combinations(range(len(params)), 2):
                both = total(steps[i], steps[j]) + total(-steps[i], -steps[j]) - 2 * here
                hessian[i, j] = hessian[j, i] = (both - diagonal[i] - diagonal[j]) / 2
            return Evaluation(here, (up - down) / (2 * _STEP), -hessian / _STEP**2)

        solution = newton(evaluate, start, _step_norm, maxiter=maxiter, tol=tol)
        support = weigh(self.values(solution.params))[1].sum()
        return replace(solution, evaluation=replace(solution.evaluation, support=support))


def differences(function: Callable[[Array], Array], at: Array) -> Array:
    changes = [function(at + step) - function(at - step) for step in _STEP * np.eye(len(at))]
    return np.stack(changes, axis=-1) / (2 * _STEP)


def _step_norm(step: Array) -> float:
    return 2 * float(np.linalg.norm(step))


@dataclass(frozen=True)
class GenericFit:
    """The rows' estimating ``functions``, and minus their derivative, the ``information``."""

    params: Array
    basis: Array
    weights: Array
    functions: Array
    information: Array
    converged: bool
    corrected: bool


@dataclass(frozen=True)
class Outliers:
    """The outliers' prior log odds, and their log density: fixed, or a function of ``y``."""

    log_odds: float
    level: Numeric = 0.0
    of_y: Callable[[Array], Numeric] | None = None
    y: Array | None = None

    def log_joint(self, n: int, response: float | None = None) -> Numeric:
        if self.of_y is None or self.y is None:
            return self.level + self.log_odds
        y = self.y if response is None else np.full(n, response)
        return log_of_density(self.of_y(y)) + self.log_odds

    def weigh(self, values: Array) -> tuple[Array, Array]:
        outlying = self.log_joint(len(values))
        return np.logaddexp(values, outlying), special.expit(values - outlying)


def fit_generic(
    log_density: LogDensity,
    y: Array | None,
    start: Array,
    *,
    inlier_prob: float,
    outlier_density: Numeric,
    consistent: bool,
    maxiter: int,
    rng: np.random.Generator,
) -> GenericFit:
    """Maximise the contaminated likelihood of Rohan (2011) from ``start``,

        sum_i log(lambda f(y_i) + (1 - lambda) g),

    with lambda the ``inlier_prob`` and g the ``outlier_density``. If ``consistent``, each weighted
    score is then centred under the model. ``y`` is None if the response is not one number a row.
    """
    zero = np.zeros(len(start))
    model = GenericLikelihood(log_density, start, np.diag(0.01 * np.abs(start) + 1e-6))
    n = len(model.values(zero))
    model = model.around(zero, highest_share(model.values(zero), np.ones(n), 0.75))
    counts = y is not None and bool((y == np.floor(y)).all() and y.min() >= 0)
    starts, outliers = _starts(model, n, rng), Outliers(-special.logit(inlier_prob))
    if callable(outlier_density):
        outliers = replace(outliers, of_y=outlier_density, y=y)
    elif outlier_density is not None or (counts and np.max(np.asarray(y)) == 1):
        outlier_density = 0.5 if outlier_density is None else outlier_density  # a coin's
        outliers = replace(outliers, level=log_of_density(outlier_density))
    else:
        pilot = max((model.values(params) for params in starts), key=np.median)
        outliers = replace(outliers, level=_default_level(pilot, counts))

    ends = [model.maximise(start, outliers.weigh, 25, 1e-3) for start in starts]
    params = best_interior(ends, n).params
    weights = outliers.weigh(model.values(params))[1]
    if outlier_density is None and (weights > 0.5).any():  # the pilot's scale was a trimmed one
        level = _default_level(model.values(params)[weights > 0.5], counts)
        outliers = replace(outliers, level=level)
    model = model.around(params, weights * (weights > 0.01) + 1e-300)
    solution = model.maximise(zero, outliers.weigh, maxiter, 1e-8)
    params, converged = solution.params, solution.converged
    information = solution.evaluation.information

    rule = None
    if consistent and converged and y is not None:
        rule = _rule(model, params, y[outliers.weigh(model.values(params))[1] > 0.1], counts)
    functions = partial(_functions, model, outliers, rule)
    if rule is not None:
        converged = False
        for _ in range(maxiter):  # the correction is small, so one Jacobian serves every step
            step = np.linalg.lstsq(information, functions(params).sum(axis=0))[0]
            params = params + step / max(_step_norm(step), 1.0)
            if converged := bool(abs(step @ information @ step) < 1e-10):
                break
        information = -differences(lambda at: functions(at).sum(axis=0), params)
    weights = outliers.weigh(model.values(params))[1]
    reported, corrected = model.reported(params), rule is not None
    by_row = functions(params)
    return GenericFit(reported, model.basis, weights, by_row, information, converged, corrected)


def _default_level(values: Array, counts: bool) -> float:
    level = np.median(values) + np.log(_PEAK_OVER_MEDIAN)
    return float(min(level, np.log(0.1)) if counts else level)


def _functions(
    model: GenericLikelihood,
    outliers: Outliers,
    rule: list[tuple[float, float]] | None,
    params: Array,
) -> Array:
    """Return the rows' weighted scores, centred over the responses of ``rule`` if there is one."""
    weights, scores = outliers.weigh(model.values(params))[1], model.scores(params)
    mean_weight, mean_score = np.full(len(weights), 1e-12), np.zeros_like(scores)
    for node, width in rule or ():
        values = model.values(params, node)
        outlying = outliers.log_joint(len(values), node)
        mass = width * np.exp(values) * special.expit(values - outlying)
        mean_weight += mass
        mean_score += mass[:, None] * model.scores(params, node).clip(-1e8, 1e8)
    return weights[:, None] * (scores - mean_score / mean_weight[:, None])


def _starts(model: GenericLikelihood, n: int, rng: np.random.Generator) -> list[Array]:
    """Return the start, and fits to the likeliest rows that begin there and at random halves."""
    origin, starts = np.zeros(len(model.origin)), []
    for attempt in range(4):
        params, values = origin, model.values(origin)
        kept = 1.0 * (rng.random(n) < 0.5) if attempt else highest_share(values, np.ones(n), 0.6)
        kept *= highest_share(values, np.ones(n), 0.9)
        for concentration in range(3):
            params = model.maximise(params, partial(_weighted, kept), 5, 0.05).params
            if attempt and not concentration:
                starts.append(params)
            kept = highest_share(model.values(params), np.ones(n), 0.6)
        starts.append(params)
    return [origin, *starts]


def _weighted(kept: Array, values: Array) -> tuple[Array, Array]:
    return kept * values, kept


def _rule(
    model: GenericLikelihood, params: Array, bulk: Array, counts: bool
) -> list[tuple[float, float]] | None:
    """Find responses and widths over which every row's density sums to one, if there are any."""
    if not bulk.size:
        return None
    low, high = bulk.min(), bulk.max()
    reach = high - low
    grids = [np.linspace(low - reach, high + reach, _MOST_NODES)]
    if low > 0:
        grids.append(np.geomspace(low / 1e4, high * 20, _MOST_NODES))
    rules = [(grid, np.gradient(grid)) for grid in grids]
    if counts and high < _MOST_NODES:
        tops = (high, 2 * high + 20, 6 * high + 60)
        rules = [(np.arange(top + 1), np.ones(int(top) + 1)) for top in tops] + rules
    for nodes, widths in rules:
        mass = np.exp([model.values(params, float(node)) for node in nodes]) * widths[:, None]
        if np.quantile(np.abs(mass.sum(axis=0) - 1), 0.95) < 1e-4:
            used = mass.max(axis=1) > 1e-8
            return list(zip(nodes[used].tolist(), widths[used].tolist(), strict=True))
    return None
