"""Laplace's approximation to the integral over the effects, with its exact gradient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustmix._typing import Array, Numeric
from robustmix.likelihoods.mixed.integrand import ByKey, entry, times
from robustmix.likelihoods.mixed.mode import Mode
from robustmix.numerics.multifrontal import Entries

_NUDGE = 1e-6  # units; a family gives two derivatives, and the third is a difference of the second


@dataclass(frozen=True)
class Integral:
    """The log of the integral, as a sum of terms ``by_row`` and ``by_effect``.

    ``slopes`` are its derivatives in each row's predictors, and ``by_slot`` those in each row's
    loadings. ``covariance`` is that of v, given the rows.
    """

    mode: Mode
    value: float
    by_row: Array
    by_effect: Array
    slopes: ByKey
    by_slot: Sequence[Array]
    covariance: Entries

    def row_slopes(self, params: Array) -> list[Numeric]:
        """Return each row's derivative in every predictor, and then in every entry of each L."""
        design = self.mode.loadings.integrand.design
        slopes = [self.slopes[key] for key in sorted(self.slopes)]
        for term, z, own in zip(design.terms, design.columns, self._by_term(params), strict=True):
            slopes += [z[a] * own[b] for a, b in term.entries]
        return slopes

    def gradient(self, params: Array) -> Array:
        integrand = self.mode.loadings.integrand
        design = integrand.design
        triples = zip(design.terms, design.columns, self._by_term(params), strict=True)
        of_terms = [term.packed(z @ own.T) for term, z, own in triples]
        return np.concatenate([integrand.gradient(self.slopes), *of_terms])

    def _by_term(self, params: Array) -> list[Array]:
        """Return each term's derivatives in its loadings, as if every level had the common L."""
        loadings, by_term = self.mode.loadings, []
        design = loadings.integrand.design
        for t, (term, factors) in enumerate(zip(design.terms, loadings.factors, strict=True)):
            own = np.array([self.by_slot[design.slots.index((t, j))] for j in range(term.width)])
            if factors.ndim == 3:  # only L L' matters, to which a level's excess is added
                common = term.lower(params)
                wider = (factors != common).any(axis=(1, 2))
                shares = np.tile(np.eye(term.width), (len(factors), 1, 1))
                shares[wider] = np.linalg.solve(factors[wider], common[None])
                own = np.einsum("ai,iab->bi", own, shares[design.codes[t]])
            by_term.append(own)
        return by_term


def laplace(mode: Mode) -> Integral:
    """Return  f(v) - log |H| / 2  at the mode v of the integrand f, where H is minus its Hessian.

    Its derivative is that of f, plus what `through_mode` gives (Skaug & Fournier 2006).
    """
    point, curvature, design = mode.point, mode.precision, mode.loadings.integrand.design
    v, covariance = point.effects[: design.pattern.size], curvature.factors.inverse()
    slopes, by_slot, step = through_mode(mode, covariance, point.gradient)
    for key, own in point.jet.gradient.items():
        slopes[key] = slopes.get(key, 0.0) + own
    for s, (key, index) in enumerate(zip(design.keys, design.pattern.index, strict=True)):
        by_slot[s] += point.jet.gradient[key] * v.take(index)
    by_effect = -v * v / 2 - np.log(curvature.factors.pivots)
    value = point.jet.value.sum() + by_effect.sum() + step @ point.gradient
    if curvature.root.size:
        value += np.linalg.slogdet(curvature.root * np.sqrt(2 * np.pi))[1]
    return Integral(mode, float(value), point.jet.value, by_effect, slopes, by_slot, covariance)


def through_mode(
    mode: Mode, covariance: Entries, pull: Array
) -> tuple[dict[int, Numeric], list[Array], Array]:
    """Return the derivatives of  pull'v - tr(covariance H) / 2  as the mode v and H move.

    They are those in each row's predictors and in its loadings. Last comes H^-1 times the whole
    derivative in v.
    """
    loadings, point = mode.loadings, mode.point
    design, hessian = loadings.integrand.design, point.jet.hessian
    with_slots, of_predictors = row_covariances(mode, covariance)
    slopes = _of_curvatures(mode, of_predictors)
    step = mode.curvature.solve(loadings.sums(slopes) + pull)
    for key, term in times(hessian, loadings.changes(step)).items():
        slopes[key] = slopes.get(key, 0.0) + term
    by_slot = []
    for key, index, own in zip(design.keys, design.pattern.index, with_slots, strict=True):
        total = slopes[key] * point.effects.take(index) + point.jet.gradient[key] * step.take(index)
        for other, values in own.items():
            if (second := entry(mode.hessian, key, other)) is not None:
                total += second * values
        by_slot.append(total)
    return slopes, by_slot, step


def _of_curvatures(mode: Mode, covariances: dict[int, dict[int, Array]]) -> dict[int, Numeric]:
    """Return the derivatives of each row's  tr(covariance hessian) / 2  in its predictors.

    A true third derivative is symmetric, so only the predictors that have effects need a nudge.
    """
    point, integrand, hessian = mode.point, mode.loadings.integrand, mode.hessian
    slopes: dict[int, Numeric] = {}
    for a in range(len(point.linear)) if integrand.expected else covariances:
        linear = list(point.linear)
        linear[a] = linear[a] + _NUDGE * integrand.design.units.get(a, 1.0)
        nudged, half = integrand.jet(linear).hessian, 0.5 / (linear[a] - point.linear[a])
        if integrand.expected:
            nudged = integrand.expected_hessian(linear, nudged)
        third = {key: nudged[key] - hessian[key] for key in hessian if covariances.keys() & key}
        if integrand.expected:
            terms = {a: sum(times(third, own).get(b, 0.0) for b, own in covariances.items())}
        else:
            terms = times(third, covariances[a])
        for key, term in terms.items():
            slopes[key] = slopes.get(key, 0.0) + term * half
    return slopes


def row_covariances(
    mode: Mode, covariance: Entries
) -> tuple[list[dict[int, Array]], dict[int, dict[int, Array]]]:
    """Return each row's covariances of its slots' v with its predictors, and of its predictors."""
    loadings, curvature = mode.loadings, mode.precision
    design = loadings.integrand.design
    pattern, keys = design.pattern, design.keys
    with_slots: list[dict[int, Numeric]] = [{} for _ in keys]
    of_predictors: dict[int, dict[int, Numeric]] = {}

    def add(total: dict[int, Numeric], key: int, term: Array) -> None:
        total[key] = total[key] + term if key in total else term

    for j in range(len(keys)):
        for k in range(j, len(keys)):
            own = pattern.lookup(covariance, j, k)
            add(with_slots[j], keys[k], own * loadings.values[k])
            if k > j:
                add(with_slots[k], keys[j], own * loadings.values[j])
        for other, own in with_slots[j].items():
            add(of_predictors.setdefault(keys[j], {}), other, own * loadings.values[j])
    for direction in curvature.root.T:
        moved = direction @ curvature.moves
        changes = loadings.changes(np.append(moved, direction))
        for key, change in changes.items():
            for total, index in zip(with_slots, pattern.index, strict=True):
                add(total, key, moved.take(index) * change)
            for other, own in changes.items():
                add(of_predictors.setdefault(other, {}), key, own * change)
    return with_slots, of_predictors
