"""Numerical checks that a family's methods all describe the same distribution."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from robustmix._typing import Array, Numeric
from robustmix.families.base import TAU, THETA, ContinuousFamily, Family, Parameters
from robustmix.families.links import soft_limit
from robustmix.families.poisson import log_base_measure
from robustmix.numerics.autodiff import Dual

Check = tuple[str, Numeric, Numeric]  # a quantity, the family's value, and the right one
_STEP = 1e-5  # balances a central difference's truncation against its rounding
_TOLERANCE = 1e-4  # well above the error of the differences and of the quadrature


@np.errstate(all="ignore")
def check_numbers(family: Family) -> None:
    """Raise a ValueError at the first disagreement, among a few means and dispersions."""
    theta, levels = np.array([-1.0, 0.4, 1.1, 2.5]), np.array([0.1, 0.85, 0.3, 0.97])
    limit = family.tau_limit(np.ones(1))
    for tau in (-0.3, 0.3) if family.dispersion else (0.0,):  # mild, to suit the quadrature
        inside = soft_limit(*limit).forward(tau)[0] if limit and family.dispersion else tau
        at = Parameters(theta, inside, np.full(4, 12.0) if family.has_trials else None)
        for what, given, right in _checks(family, family.quantile(levels, at), at):
            given, right, _ = np.broadcast_arrays(given, right, theta)
            for row in np.flatnonzero(~np.isclose(given, right, _TOLERANCE, _TOLERANCE)):
                raise ValueError(
                    f"Family {family.name!r} is inconsistent: {what} is {given[row]:.6g}, but "
                    f"should be {right[row]:.6g}, at theta={theta[row]:g} and tau={inside:.3g}."
                )


def _checks(family: Family, y: Array, at: Parameters) -> Iterator[Check]:
    """Start with the density, since the later checks rely on it."""
    jet, moments = family.log_density(y, at), family.moments(at)
    if not all(
        isinstance(own, Dual) for own in (moments.mean, moments.variance, moments.score_factor)
    ):
        raise ValueError(
            f"Family {family.name!r} must give its Moments as Dual numbers. Compute them from "
            "at.duals(), and write a constant as Dual(1.0)."
        )
    nodes = family.nodes(at)
    keys = {THETA: "theta", TAU: "tau"} if family.dispersion else {THETA: "theta"}
    pairs = {(a, b) for a in keys for b in keys if a <= b}
    if set(jet.gradient) != set(keys) or set(jet.hessian) != pairs:
        raise ValueError(
            f"Family {family.name!r} has dispersion={family.dispersion!r}, so log_density() needs "
            f"the gradient keys {list(keys)} and the Hessian keys {sorted(pairs)} (THETA is 0)."
        )

    def slopes(what: str, function: Callable[[Parameters], Dual]) -> Iterator[Check]:
        for key, name in keys.items():
            up, down = (replace(at, **{name: getattr(at, name) + h}) for h in (_STEP, -_STEP))
            slope = (function(up).value - function(down).value) / (2 * _STEP)
            yield f"the derivative of {what} in {name}", function(at).partials.get(key, 0.0), slope

    if isinstance(family, ContinuousFamily):
        z, positive = special.ndtri(family.cdf(y, at)), family.is_positive
        yield "from_normal() at the normal score that cdf() gives", family.from_normal(z, at), y
        origin = family.from_normal(z, Parameters(0 * y, at.tau if positive else 0.0))
        moved = origin * np.exp(at.theta) if positive else at.theta + origin * np.exp(at.tau)
        yield "a quantile, in a location or scale family (see ContinuousFamily),", y, moved
        density = (family.cdf(y + _STEP, at) - family.cdf(y - _STEP, at)) / (2 * _STEP)
    else:
        total = family.nodes(at, upto=np.full(len(y), np.inf)).probability.sum(axis=1)
        yield "the sum of the probabilities over span(), which moments() sets,", total, 1.0
        density = family.cdf(y, at) - family.cdf(y - 1, at)
    yield "the density, compared with the growth of cdf(),", np.exp(jet.value), density
    yield from slopes("log_density()", lambda p: family.log_density(y, p).first_order())
    yield from slopes("the gradient in theta", lambda p: family.log_density(y, p).score(THETA))
    if family.dispersion:
        yield from slopes("the gradient in tau", lambda p: family.log_density(y, p).score(TAU))

    mean, variance = nodes.expect(Dual(nodes.y)), moments.variance.value
    yield "the mean in moments()", moments.mean.value, mean.value
    yield "the variance", variance, nodes.expect(Dual(nodes.y**2)).value - mean.value**2
    yield "score_factor", moments.score_factor.value, mean.partials[THETA] / variance
    odds = mean.value / (family.largest(at.trials) - mean.value if family.has_trials else 1.0)
    linked = mean.value if family.scale == "identity" else np.log(odds)
    yield f"the mean on the {family.scale} scale, which is theta,", linked, at.theta
    for name in ("mean", "variance", "score_factor"):
        yield from slopes(name, partial(lambda name, p: getattr(family.moments(p), name), name))

    # A subclass may have inherited closed forms that belong to another density.
    for name, argument in (("saturated", y), ("lower_partial_moment", Dual(y + 0.3))):
        own = partial(getattr(family, name), argument)
        yield f"{name}()", own(at).value, getattr(Family, name)(family, argument, at).value
        yield from slopes(f"{name}()", own)
    if family.log_kernel is not None:
        logs = special.log_expit([at.theta, -at.theta]) if family.has_trials else at.theta
        kernel = family.log_kernel(np, special, y, logs, at.tau, at.trials)
        yield "log_kernel(), which may be None,", kernel, jet.value - log_base_measure(y, at.trials)
