"""Maximum likelihood with random intercepts."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.ml import highest, ridge_start
from robustmix.estimators.problem import Problem
from robustmix.estimators.registry import Method
from robustmix.estimators.starts import pilot_rows, plain_starts
from robustmix.likelihoods.glmm import RandomIntercepts
from robustmix.messages import whole_number
from robustmix.numerics.newton import Evaluation, Solution

_ENOUGH_POINTS = 9  # for the Hessian that holds the nodes still
_MOST_POINTS = 100  # two intercepts need the square of this
_FIRST_DEVIATION = 0.5  # away from zero, where the likelihood is flat in its log


@dataclass(frozen=True)
class _Differenced(Equations):
    """With few nodes, the curvature comes from differences of the exact gradient."""

    def evaluate(self, params: Array) -> Evaluation:
        plain, steps = Equations.evaluate, 1e-4 * np.eye(len(params))
        change = [
            plain(self, params - h).gradient - plain(self, params + h).gradient for h in steps
        ]
        return replace(plain(self, params), information=np.add(change, np.transpose(change)) / 4e-4)


def with_points(likelihood: RandomIntercepts, points: int | None) -> RandomIntercepts:
    if points is None:
        return likelihood
    if whole_number("quadrature_points", points, 1) > _MOST_POINTS:
        raise ValueError(f"quadrature_points={points} is over the limit of {_MOST_POINTS}.")
    return replace(likelihood, points=int(points))


def fit_intercepts(
    likelihood: RandomIntercepts,
    rows: ModelData,
    control: Control,
    *,
    quadrature_points: int | None = None,
    n_starts: int | None = None,
) -> Estimate:
    """Maximise the likelihood with normal random intercepts b (Roemmele 2019, section 1.8),

        sum_g log integral prod_(i in g) f(y_i | b) phi(b) db,

    over groups g, by Newton's method on adaptive Gauss-Hermite quadrature (Liu & Pierce 1994).
    """
    problem = Problem.of(with_points(likelihood, quadrature_points), rows.with_matrices())
    model = problem.likelihood
    assert isinstance(model, RandomIntercepts)
    equations = Equations(replace(model, points=max(model.points, _ENOUGH_POINTS)), problem.rows)
    if control.start is None:
        starts = _starts(model, problem.rows, control, n_starts)
    else:
        starts = [problem.working(control.start)]
    maxiter, coarse = control.iterations(), model.points < _ENOUGH_POINTS
    tol = 1e-4 if coarse else control.tol
    solution = highest([equations.solve(start, maxiter=maxiter, tol=tol) for start in starts])
    if coarse:
        equations = _Differenced(model, problem.rows)
        solution = equations.solve(solution.params, maxiter=maxiter, tol=control.tol)

    estimate = Estimate(problem, equations, solution, {"quadrature_points": model.points})
    if not control.diagnose or not solution.evaluation.finite():
        return estimate
    modes, deviations = model.modes(solution.params, problem.rows)
    warnings = _coarseness(model, problem.rows, solution) if quadrature_points != 1 else ()
    return replace(estimate, warnings=warnings, details={"modes": modes, "deviations": deviations})


def _starts(
    model: RandomIntercepts, rows: ModelData, control: Control, n_starts: int | None
) -> list[Array]:
    """Start from fits without the intercepts, held off the boundaries that they might suggest."""
    if n_starts is None:
        n_starts = 3 if len(rows) <= 2000 else 1
    plain, rng = model.conditional, control.rng()
    sample = pilot_rows(plain, rows.ungrouped(), rng)
    wanted = whole_number("n_starts", n_starts, 1)
    starts: list[Array] = []
    for start in islice(plain_starts(plain, sample, rng), wanted):
        end = ridge_start(Equations(plain, sample), start)
        end = np.append(end, np.full(model.effects, np.log(_FIRST_DEVIATION)))
        if all(np.abs(end - other).max() > 0.3 for other in starts):
            starts.append(end)
    return starts


def _coarseness(model: RandomIntercepts, rows: ModelData, solution: Solution) -> tuple[str, ...]:
    """Warn if twice the nodes would move the estimates by a tenth of a standard error."""
    finer = min(2 * model.points + 1, _MOST_POINTS)
    gradient = Equations(replace(model, points=finer), rows).evaluate(solution.params).gradient
    information = solution.evaluation.information + 1e-3 * np.eye(len(gradient))
    move = np.sqrt(abs(gradient @ np.linalg.solve(information, gradient)))
    if not solution.converged or not move > 0.1:
        return ()
    return (
        f"{model.points} quadrature points are too few for these groups: more would move the "
        f"estimates by about {move:.2f} standard errors. Try quadrature_points={finer}.",
    )


INTERCEPT_METHODS = {
    "ml": Method(
        fit_intercepts,
        "maximum likelihood by adaptive quadrature",
        ("nonrobust", "HC0", "HC1", "cluster"),
        maximises_likelihood=True,
    )
}
