"""The contamination fit (Rohan 2011): the model, mixed with a fixed density of outliers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from robustmix._typing import Array, Numeric
from robustmix.data.model_data import DISPERSION, ModelData
from robustmix.estimators.efficiency import tuning_for_target
from robustmix.estimators.equations import Equations, RowTerms
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.multistart.selection import relabel_and_check
from robustmix.estimators.problem import Problem
from robustmix.estimators.res import fit_robust
from robustmix.estimators.starts import PILOT_RIDGE, with_level
from robustmix.exceptions import FitWarning
from robustmix.families.links import Link
from robustmix.families.quadrature import NODE_ROWS
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.predictive import Distribution, at_nodes
from robustmix.likelihoods.predictors import PredictorValue
from robustmix.messages import choose, number_between, switch, whole_number
from robustmix.numerics.arrowhead import is_positive_definite, restricted
from robustmix.numerics.autodiff import Dual, Jet
from robustmix.numerics.newton import Solution

INLIER_PROB = 0.95
LEAST_KEPT = 0.5  # below this mean robustness weight, a fit has collapsed onto some of the rows
_LOG_DENSITY = "log outlier density"  # a key of `ModelData.extras`
# The width of the default outlier density, in the model's standard deviations. A normal residual
# then has half weight at about three of them.
_WIDTH = 10.0
_SURE_INLIER = 700.0  # log odds whose exponential is still finite
_SURE_OUTLIER = -50.0  # log odds below which the model's density is lost in rounding
_STARTS, _MOST_ROWS_FOR_STARTS = 12, 5000  # each start is a full fit, so large samples get one
_TIE = 1.0  # maxima within this many log-likelihood units count as equally high


@dataclass(frozen=True)
class Contaminated:
    """The per-row estimating function of the contamination fit (Rohan 2011, chapters 5 to 8).

    With p the model's density, g the outliers' and lambda the ``inlier_prob``, a row's robustness
    weight is its posterior probability of being an inlier:

        u(y) = lambda p(y) / (lambda p(y) + (1 - lambda) g(y)).

    With s its score, the published function is u s. The ``consistent`` one, an extension, is
    centred under the model:

        u (s - E[u s] / E[u]).

    g is the function ``of_y``; or else it is in the rows' extras; or else `default_log_density`.
    """

    inlier_prob: float
    consistent: bool
    of_y: Callable[[Array], Numeric] | None = None

    block_rows = NODE_ROWS

    def __call__(
        self, likelihood: Likelihood, predicted: Sequence[PredictorValue], rows: ModelData
    ) -> RowTerms:
        log_density = likelihood.density(predicted, rows).log_density
        threshold = self._threshold(likelihood, predicted, rows)
        log_odds = self._inlier_log_odds(likelihood, log_density, threshold, rows.y)
        weight = _expit(log_odds)
        value = np.log(self.inlier_prob) + np.logaddexp(
            log_density.value, log_density.value - log_odds.value
        )
        value = np.where(
            log_odds.value < _SURE_OUTLIER,
            np.log(self.inlier_prob) + self._threshold_at(threshold, rows.y),
            value,
        )
        scores = {key: log_density.score(key) for key in log_density.gradient}
        if not self.consistent:
            return RowTerms(
                value, {key: weight * score for key, score in scores.items()}, weight.value
            )

        y, probability = Distribution.of(likelihood, predicted, rows).nodes()
        node_density = at_nodes(likelihood, predicted, rows, y)
        columns = threshold.map(lambda values: np.reshape(values, (-1, 1)))
        mass = _expit(self._inlier_log_odds(likelihood, node_density, columns, y))
        mass *= node_density.first_order().compose(probability, probability)
        mean_weight = _total(mass).at_least(1e-12)
        functions = {
            key: weight * (score - _total(mass * node_density.score(key)) / mean_weight)
            for key, score in scores.items()
        }
        return RowTerms(value, functions, weight.value)

    def _threshold(
        self, likelihood: Likelihood, predicted: Sequence[PredictorValue], rows: ModelData
    ) -> Dual:
        """Return log(g (1 - lambda) / lambda), the log density at which u = 1/2.

        If g is a function of y, it is left for `_threshold_at` to add.
        """
        odds = -special.logit(self.inlier_prob)
        if self.of_y is not None:
            return Dual(np.full(len(rows), odds))
        if _LOG_DENSITY in rows.extras:
            return Dual(rows.extras[_LOG_DENSITY] + odds)
        return default_log_density(likelihood, predicted, rows) + odds

    def _threshold_at(self, threshold: Dual, y: Array) -> Array:
        if self.of_y is None:
            return threshold.value
        return threshold.value + log_of_density(
            np.broadcast_to(self.of_y(y.ravel()), y.size)
        ).reshape(y.shape)

    def _inlier_log_odds(
        self, likelihood: Likelihood, log_density: Jet, threshold: Dual, y: Array
    ) -> Dual:
        """Return logit(u)."""
        log_odds = log_density.first_order() - Dual(
            self._threshold_at(threshold, y), threshold.partials
        )
        # A zero may be structural, and a probability is no density, so these are never outliers.
        is_judged = likelihood.is_informative(y)
        return Dual(np.where(is_judged, log_odds.value, _SURE_INLIER), log_odds.partials)


def log_of_density(density: Numeric) -> Array:
    density = np.asarray(density, dtype=float)
    if not (np.isfinite(density) & (density >= 0)).all():
        raise ValueError("outlier_density must be finite and not negative, at every response.")
    return np.log(np.maximum(density, 1e-300))


def default_log_density(
    likelihood: Likelihood, predicted: Sequence[PredictorValue], rows: ModelData
) -> Dual:
    """Return log g, uniform over ten standard deviations of the row and at least ten counts.

    A binomial with fewer possible counts than that has g uniform over those.
    """
    distribution = Distribution.of(likelihood, predicted, rows)

    def deviation(component: Any) -> Dual:
        variance = component.lift(component.family.moments(component.at).variance)
        return (variance + float(component.family.discrete)).sqrt()

    share = distribution.average(lambda component: Dual(1.0)).at_least(1e-100)
    log_density = (
        share.log() * 2.0 - (distribution.average(deviation) * _WIDTH).at_least(1e-200).log()
    )
    if not likelihood.family.has_trials:
        return log_density
    even = share.log() - np.log1p(likelihood.family.largest(rows.trials))
    return even + (log_density - even).at_least(0.0)


def _expit(log_odds: Dual) -> Dual:
    weight = special.expit(log_odds.value)
    return log_odds.compose(weight, weight * (1 - weight))


def _total(values: Dual) -> Dual:
    """Sum over each row's quadrature nodes."""
    shape = values.value.shape
    return values.map(lambda own: np.broadcast_to(own, shape).sum(axis=1))


def fit_contamination(
    likelihood: Likelihood,
    rows: ModelData,
    control: Control,
    *,
    inlier_prob: float | None = None,
    outlier_density: Any = None,
    consistent: bool = True,
    scale: float | None = None,
    tuning: str | None = None,
    n_starts: int | None = None,
) -> Estimate:
    """Fit the model mixed with a fixed density g of outliers (Rohan 2011, chapters 5 to 8).

    With p the model's density and lambda the ``inlier_prob``, the published estimator maximises

        sum_i log(lambda p_i(y_i) + (1 - lambda) g(y_i)).

    That downweights the model's own tails too, so by default its equations are centred, as
    `Contaminated` shows. The fit starts from `fit_robust`. See docs/contamination.md.
    """
    if rows.groups is not None:
        raise ValueError(
            "method='contamination' judges single rows, and cannot use groups. Use method='robust'."
        )
    if tuning is not None:
        choose("tuning", tuning, ["auto"])
        if inlier_prob is not None:
            raise ValueError("tuning='auto' chooses inlier_prob, so give only one of the two.")
    inlier_prob = number_between(
        "inlier_prob", INLIER_PROB if inlier_prob is None else inlier_prob, 0, 1
    )
    function = Contaminated(
        inlier_prob,
        switch("consistent", consistent),
        outlier_density if callable(outlier_density) else None,
    )

    reported, typical = control.start, np.ones(1)
    if reported is None:
        pilot = fit_robust(likelihood, rows, replace(control, maxiter=None, tol=1e-6))
        if not pilot.solution.evaluation.finite():
            return pilot
        assert pilot.bad_leverage is not None
        reported = pilot.problem.reported(pilot.solution.params)
        typical = ~pilot.bad_leverage + 1e-30
    problem = _with_scale(Problem.of(likelihood, rows, typical), scale)
    likelihood, start = problem.likelihood, problem.working(reported)
    rows = fixed = problem.rows
    if function.of_y is None:
        fixed = replace(
            rows,
            extras={_LOG_DENSITY: _fixed_log_density(likelihood, rows, start, outlier_density)},
        )
    if outlier_density is not None or not consistent:
        rows = fixed
    problem = replace(problem, rows=rows)

    if n_starts is None:  # the robust start can miss flipped labels in a 0/1 response
        bernoulli = likelihood.family.has_trials and rows.trials is None
        n_starts = (
            _STARTS
            if (rows is fixed or bernoulli)
            and len(rows) < _MOST_ROWS_FOR_STARTS
            and len(likelihood.families) == 1
            else 1
        )
    if control.start is None and whole_number("n_starts", n_starts, 1) > 1:
        start = _best_start(
            Equations(likelihood, fixed, replace(function, consistent=False)),
            start,
            n_starts,
            control,
        )
    if tuning is not None:
        odds = tuning_for_target(
            problem, start, lambda t: replace(function, inlier_prob=t / (1 + t)), 1.0, 1e4
        )
        function = replace(function, inlier_prob=round(odds / (1 + odds), 5))

    equations = Equations(likelihood, rows, function)
    solution = equations.solve(start, maxiter=control.iterations(), tol=control.tol)
    weights = equations.per_row(solution.params, lambda terms: np.asarray(terms.robustness_weights))
    settings: dict[str, Any] = {"inlier_prob": function.inlier_prob, "consistent": consistent}
    given = {"outlier_density": outlier_density, "scale": scale}
    settings |= {name: value for name, value in given.items() if value is not None}
    kept = np.average(weights, weights=rows.weights)
    collapse = (
        f"The fit gives weight to only {kept:.0%} of the rows, so it has collapsed onto a few of "
        "them, or the family does not suit the data. Lower outlier_density, raise inlier_prob, or "
        "fix scale."
    )
    estimate = Estimate(
        problem,
        equations,
        solution,
        settings,
        weights,
        warnings=(FitWarning("many-outliers", collapse),) if kept < LEAST_KEPT else (),
    )
    return relabel_and_check(estimate, [], control)


def _with_scale(problem: Problem, scale: float | None) -> Problem:
    """Hold a Gaussian's sigma at ``scale``, by a link that ignores its parameter."""
    if scale is None:
        return problem
    if not problem.likelihood.family.is_normal:
        raise ValueError("scale= holds sigma fixed, so it needs family='gaussian'.")
    if DISPERSION in problem.rows.designs:
        raise ValueError("scale= holds sigma fixed, so it cannot go with dispersion=.")
    tau = np.log(number_between("scale", scale, 0, np.inf))
    held = Link(lambda eta: (tau, 0.0, 0.0), lambda value: 0.0)
    predictors = tuple(
        replace(p, link=held) if p.is_dispersion else p for p in problem.likelihood.predictors
    )
    return replace(problem, likelihood=replace(problem.likelihood, predictors=predictors))


def _fixed_log_density(likelihood: Likelihood, rows: ModelData, params: Array, given: Any) -> Array:
    if given is not None:
        return log_of_density(given) + np.zeros(len(rows))
    return rows.stack(
        lambda some: default_log_density(likelihood, likelihood.predict(params, some), some).value
    )


def _best_start(objective: Equations, pilot: Array, n_starts: int, control: Control) -> Array:
    """Maximise from the pilot, from other scales, and from fits to random halves of the rows."""
    likelihood, rows, rng = objective.likelihood, objective.rows, control.rng()
    starts = [pilot]
    for predictor in likelihood.predictors:
        if predictor.is_dispersion:
            shift = with_level(
                replace(predictor, link=None), 0 * pilot, replace(rows, offsets={}), 1.0
            )
            starts += [pilot + step * shift for step in (-1.0, 0.4, 0.8, 1.5)]
    while len(starts) < n_starts:
        half = Equations(likelihood, rows[rng.permutation(len(rows))[: len(rows) // 2 + 1]])
        starts.append(half.solve(pilot, maxiter=10, tol=0.01, ridge=PILOT_RIDGE).params)

    solutions = [objective.solve(start, maxiter=60, tol=1e-8) for start in starts[:n_starts]]
    return best_interior(solutions, rows.weights.sum()).params


def best_interior(solutions: list[Solution], total: float) -> Solution:
    """Choose among maxima. With a free scale the objective is unbounded, so the highest won't do.

    Interior maxima with a mean robustness weight of at least one half come first. Of those that are
    about equally high, take the one that downweights least: calling a row an outlier takes
    evidence. ``total`` is the sum of the frequency weights.
    """

    def is_interior(solution: Solution) -> bool:
        information = solution.evaluation.information
        moving = information.diagonal() != 0  # all but a scale that is held
        return is_positive_definite(restricted(information, moving), 1e-5)

    def support(solution: Solution) -> float:
        return solution.evaluation.support or 0.0

    eligible = [one for one in solutions if one.converged and support(one) >= LEAST_KEPT * total]
    eligible = list(filter(is_interior, eligible)) or eligible
    if not eligible:
        return solutions[0]
    highest = max(one.evaluation.value for one in eligible)
    return max((one for one in eligible if one.evaluation.value > highest - _TIE), key=support)
