"""Estimating the inlier probability, and from it the share of bad rows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from robustmix._typing import Array
from robustmix.estimators.contamination.function import Contaminated
from robustmix.estimators.equations import INDIRECT, Equations, summed_chain_rule, through_links
from robustmix.estimators.estimate import Control
from robustmix.numerics.newton import Solution

_LOG_ODDS = (-3.0, 18.0)  # the range of logit(lambda); the upper end stands for lambda = 1
_SETTLED = 1e-7  # a change in logit(lambda)
_STEP = 1e-4  # in logit(lambda), for a central difference


@dataclass(frozen=True)
class OutlierShare:
    """The share of bad rows, and the ``size`` of a binomial sample that would give its variance."""

    estimate: float
    size: float

    def interval(self, alpha: float) -> tuple[float, float]:
        """Return Jeffreys' interval for that binomial, which reaches 0 if under one row is bad."""
        bad, good = self.estimate * self.size, (1 - self.estimate) * self.size
        low, high = special.betaincinv(bad + 0.5, good + 0.5, [alpha / 2, 1 - alpha / 2])
        return float(low) if bad >= 0.5 else 0.0, float(high)


def _with_odds(equations: Equations, log_odds: float) -> Equations:
    function = replace(_function(equations), inlier_prob=float(special.expit(log_odds)))
    return replace(equations, function=function)


def _function(equations: Equations) -> Contaminated:
    assert isinstance(equations.function, Contaminated)
    return equations.function


def _best_odds(equations: Equations, params: Array) -> float:
    """Return the logit of the lambda that equals the mean weight, where EM's updates end."""
    likelihood, rows, even = equations.likelihood, equations.rows, _with_odds(equations, 0.0)
    ratios = rows.stack(
        lambda some: (
            _function(even).log_odds(likelihood, likelihood.predict(params, some), some).value
        )
    )

    def excess(log_odds: float) -> float:
        """Compare the outliers' shares, which keep their digits as lambda nears 1."""
        found = np.average(special.expit(-ratios - log_odds), weights=rows.weights)
        return float(1 - found / special.expit(-log_odds))

    low, high = _LOG_ODDS
    if excess(high) >= 0 or excess(low) <= 0:
        return high if excess(high) >= 0 else low
    return float(optimize.brentq(excess, low, high, xtol=1e-12))


def solve_jointly(
    equations: Equations, start: Array, control: Control
) -> tuple[Equations, Solution]:
    """Solve for the parameters and for lambda in turn, until lambda settles."""
    log_odds, path = _best_odds(equations, start), list[tuple[Array, float]]()
    for _ in range(control.iterations() + 1):
        equations = _with_odds(equations, log_odds)
        solution = equations.solve(start, maxiter=control.iterations(), tol=control.tol)
        start, path = solution.params, [*path, solution.path[0]]
        before, log_odds = log_odds, _best_odds(equations, start)
        if (is_settled := abs(log_odds - before) < _SETTLED) or not solution.converged:
            break
    converged = solution.converged and is_settled
    return equations, replace(solution, converged=converged, path=[*path, solution.path[-1]])


def with_share(
    equations: Equations, solution: Solution
) -> tuple[Equations, Solution, OutlierShare]:
    """Make the equations allow for lambda's error, and return 1 - lambda with its own.

    With h = u - lambda the function for lambda and f that for the parameters, the latter's becomes
    f - h (sum df/dlambda) / (sum dh/dlambda).
    """
    likelihood, rows, function = equations.likelihood, equations.rows, _function(equations)
    params, prob, total = solution.params, function.inlier_prob, rows.weights.sum()
    log_odds, count = float(special.logit(prob)), total**2 / rows.weights_of_squares.sum()
    if not _LOG_ODDS[0] + _STEP < log_odds < _LOG_ODDS[1] - _STEP:
        return equations, solution, OutlierShare(round(1 - prob, 7), float(count))

    predicted = likelihood.predict(params, rows)
    by_row = through_links(function.log_odds(likelihood, predicted, rows), predicted)
    weights = special.expit(by_row.value)
    slopes = rows.weights * weights * (1 - weights)
    h, h_slope = weights - prob, slopes.sum() - total * prob * (1 - prob)
    h_gradient = summed_chain_rule(likelihood, params, rows, by_row.partials, slopes)
    up, down = (_with_odds(equations, log_odds + step).gradient(params) for step in (_STEP, -_STEP))
    ratio = (up - down) / (2 * _STEP * h_slope)

    information = solution.evaluation.information + np.outer(ratio, h_gradient)
    equations = equations.on(replace(rows, extras={**rows.extras, INDIRECT: -np.outer(h, ratio)}))
    solution = replace(solution, evaluation=replace(solution.evaluation, information=information))

    through = equations.contributions(params) @ np.linalg.lstsq(information.T, h_gradient, 1e-12)[0]
    variance = rows.weights_of_squares @ ((h + through) / h_slope) ** 2  # of logit(lambda)
    size = max(prob * (1 - prob), 1 / count) / (variance * (prob * (1 - prob)) ** 2)
    return equations, solution, OutlierShare(1 - prob, float(min(size, count)))
