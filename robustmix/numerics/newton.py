"""Newton's method for a maximum or a stable root, in a trust region with a line search."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from robustmix._typing import Array
from robustmix.numerics.arrowhead import (
    Square,
    is_positive_definite,
    made_definite,
    plus_diagonal,
    restricted,
    scaled,
    solve,
)

_FIRST_RADIUS = 3.0  # changes a mean, or odds, up to twentyfold
_LEAST_RADIUS = 1e-12  # a shorter step is lost in the rounding of a predictor
_HALVINGS = 30  # to a billionth of the step
_QUADRATIC = 0.01  # along a shorter step the function is as good as quadratic
_CONVERGED = 1e-6  # a decrement that leaves a thousandth of a standard error to go
# On the way to a boundary every Newton step is the same. Two that agree to 1% show that any finite
# maximum is over four steps off, so four can be taken at once.
_STRIDE = 4.0
_VANISHED = 1e-9  # far below the information at which a direction is reported as flat
_LEAST_INFORMATION = 1e-13  # added to the diagonal, so that a flat direction has a finite step
_EPSILON = 1e-15  # and so is this share of it, for its rounding error
_ROUNDING = 1e-2  # gains this small can drown in the rounding error of a long sum


@dataclass(slots=True)  # never changed, but freezing would triple the cost of making one
class Evaluation:
    """An objective, its gradient and minus its Hessian; or equations and minus their Jacobian.

    Equations have no objective to guide a search. Their ``support`` is the weight of the data
    that they still give weight to: redescending equations also vanish where they reject every row.
    """

    value: float
    gradient: Array
    information: Square
    support: float | None = None
    unpenalised: "Evaluation | None" = None  # at the same point, if this one has a penalty

    def finite(self) -> bool:
        return math.isfinite(self.value + self.gradient.sum() + self.information.sum())


@dataclass(frozen=True)
class Solution:
    """Where the iterations ended, and the points and values on the way, from the start on."""

    params: Array
    evaluation: Evaluation
    converged: bool
    path: list[tuple[Array, float]]


def newton(
    evaluate: Callable[[Array], Evaluation],
    start: Array,
    step_norm: Callable[[Array], float],
    *,
    maxiter: int,
    tol: float,
    coarse_tol: float = 0.0,
    until: Callable[[Array, float], bool] | None = None,
    first: Evaluation | None = None,
) -> Solution:
    """Iterate until the Newton decrement is below ``tol``, and take that last step unchecked.

    ``coarse_tol`` is enough for a step so short that the function is quadratic along it.
    ``step_norm`` measures a step for the trust region. A start that cannot be evaluated is returned
    as it is, unconverged. So is the first point to be tried that satisfies ``until``, which is also
    given the value reached so far. ``first`` is the start's evaluation, if the caller has it.
    """
    params, evaluation, radius = start, first or evaluate(start), _FIRST_RADIUS
    path = [(params, evaluation.value)]
    smallest, stalls, last_step = np.inf, 0, 0 * start
    is_finite = evaluation.finite()  # the line search accepts no other points
    while is_finite and radius > _LEAST_RADIUS:
        information, step = _newton_step(evaluation)
        decrement = abs(float(step.dot(evaluation.gradient)))
        # Rounding can hold the decrement above a tolerance that the data cannot resolve.
        stalls = stalls + 1 if 0.9 * smallest < decrement < _CONVERGED else 0
        smallest = min(smallest, decrement)
        length = step_norm(step)
        if decrement < tol or stalls > 5 or (decrement < coarse_tol and length < _QUADRATIC / 2):
            if length < _QUADRATIC:
                value = evaluation.value + decrement / 2
                params = params + step
                evaluation = replace(evaluation, value=value, unpenalised=None)
            return Solution(params, evaluation, True, [*path[:-1], (params, evaluation.value)])
        if len(path) > maxiter:
            break
        if until is not None and until(params + step, evaluation.value):
            return Solution(params + step, evaluation, False, path)
        confined = length > radius
        repeated = decrement < 1.0 and length > 0.1 and _agree(step, last_step)
        last_step = step
        if confined:
            step, length = (
                _trust_region_step(information, evaluation.gradient, step, step_norm, radius),
                radius,
            )
        elif repeated:
            step, length = _STRIDE * step, _STRIDE * length
        found = _line_search(evaluate, params, evaluation, step)
        if found is None:
            return Solution(params, evaluation, decrement < _CONVERGED, path)
        fraction, params, evaluation = found
        path.append((params, evaluation.value))
        if fraction < 1:
            radius = 2 * fraction * length
        elif confined:
            radius *= 2
    return Solution(params, evaluation, False, path)


class Secant:
    """Gives a function's value and gradient an information, by the updates of BFGS.

    It is for `newton`, and begins with an evaluation at ``params``.
    """

    def __init__(
        self, function: Callable[[Array], tuple[float, Array]], params: Array, first: Evaluation
    ) -> None:
        self._function, self._params = function, params
        self._last = replace(first, information=_newton_step(first)[0]) if first.finite() else first

    def __call__(self, params: Array) -> Evaluation:
        value, gradient = self._function(params)
        last, step = self._last, params - self._params
        information, change = last.information, last.gradient - gradient
        expected = information @ step
        # A step that lost much went beyond where the curvature tells anything of the maximum.
        if not (value > last.value - 1.0 - abs(step @ expected) and step.any()):
            return Evaluation(value, gradient, information)
        # Powell's damping keeps the matrix definite where the function is not concave.
        curvature, found = step @ expected, step @ change
        if found < 0.2 * curvature:
            change += (expected - change) * (0.2 * curvature - found) / (curvature - found)
        information = information + np.outer(change, change) / (step @ change)
        information -= np.outer(expected, expected) / curvature
        self._params, self._last = params, Evaluation(value, gradient, information)
        return self._last


def _agree(step: Array, other: Array) -> bool:
    return bool(np.abs(step - other).max() < 0.01 * np.abs(step).max())


def _newton_step(evaluation: Evaluation) -> tuple[Square, Array]:
    """Return the information, made positive definite if it is not, and the step that it gives."""
    information, gradient = evaluation.information, evaluation.gradient
    if isinstance(information, np.ndarray) and evaluation.support is None:  # so it is symmetric
        step = _cholesky_step(information, gradient)
        if step is None:
            information = information + _reflection(information)
            step = _cholesky_step(information, gradient)
        if step is not None:
            return information, step
    if evaluation.support is not None:
        # Where redescending equations have vanished, a step would be a ratio of rounding errors.
        live = np.maximum(np.abs(gradient), np.abs(information.diagonal()) / 10) > _VANISHED
        if not live.all():
            information, gradient = restricted(information, live), gradient * live
    if not is_positive_definite(information):
        information = made_definite(information, _reflection)
    return information, _damped_step(information, gradient, _LEAST_INFORMATION)


def _cholesky_step(information: Array, gradient: Array) -> Array | None:
    """Return the Newton step, unless the information is not positive definite."""
    damped = plus_diagonal(information, _EPSILON * information.diagonal() + _LEAST_INFORMATION)
    _, step, failed = lapack.dposv(damped, gradient)
    return None if failed else step


def _unit_scale(diagonal: Array) -> Array:
    """Return the factors that give a matrix a unit diagonal."""
    return 1 / np.sqrt(np.abs(diagonal) + _LEAST_INFORMATION)


def _reflection(symmetric: Array) -> Array:
    """Return what turns negative eigenvalues positive, so that steps lead away from saddles."""
    scale = _unit_scale(np.einsum("...ii->...i", symmetric))
    scale = scale[..., None, :] * scale[..., None]
    values, vectors = np.linalg.eigh(symmetric * scale)
    lift = np.maximum(np.abs(values), _LEAST_INFORMATION) - values
    return (vectors * lift[..., None, :]) @ vectors.mT / scale


def _damped_step(information: Square, gradient: Array, damping: float) -> Array:
    diagonal = information.diagonal()
    added = _EPSILON * diagonal + damping
    scale = _unit_scale(diagonal + added)
    return scale * solve(scaled(plus_diagonal(information, added), scale), gradient * scale)


def _trust_region_step(
    information: Square,
    gradient: Array,
    step: Array,
    step_norm: Callable[[Array], float],
    radius: float,
) -> Array:
    """Bring a step inside the trust region, by damping its flattest directions first."""
    length = step_norm(step)
    for _ in range(_HALVINGS):
        if length <= 2 * radius:
            break
        # The information along the step, raised by the factor by which the step is too long.
        damping = abs(step @ gradient) / (step @ step) * (length / radius - 1)
        information = plus_diagonal(information, damping)
        step = _damped_step(information, gradient, 0.0)
        length = step_norm(step)
    return step * min(radius / length, 1.0)


def _line_search(
    evaluate: Callable[[Array], Evaluation], params: Array, here: Evaluation, step: Array
) -> tuple[float, Array, Evaluation] | None:
    """Halve a step until it improves. Return the fraction taken, the point and its evaluation."""
    fraction, slope = 1.0, float(step.dot(here.gradient))
    for _ in range(_HALVINGS):
        point = params + step
        there = evaluate(point)
        if there.finite() and _improves(here, there, step, fraction * slope):
            return fraction, point, there
        fraction, step = fraction / 2, step / 2
    return None


def _improves(here: Evaluation, there: Evaluation, step: Array, promise: float) -> bool:
    """Judge a step for which the slope at its start promises this gain."""
    # By the trapezoid rule, the path gains as long as the slope has not fully reversed.
    uphill = step.dot(there.gradient) > -0.7 * promise
    if here.support is not None and there.support is not None:
        # A step that rejects a fifth of the data is heading for the root that rejects it all.
        return bool(uphill and there.support > 0.8 * here.support)
    gain = there.value - here.value
    if gain > 1e-4 * promise:  # Armijo's condition, with its usual constant
        return True
    noise = 1e-4 + 1e-13 * abs(here.value)
    return bool(promise < _ROUNDING and uphill and gain > -noise)
