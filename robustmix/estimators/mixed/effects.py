"""What a fit keeps of its effects, and the `Estimate` that holds it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from robustmix._typing import Array
from robustmix.estimators.estimate import Control, Estimate
from robustmix.estimators.mixed.marginal import State, level_covariances
from robustmix.estimators.mixed.problem import MixedProblem, Scores
from robustmix.likelihoods.mixed.integrand import Loadings
from robustmix.likelihoods.mixed.mode import Mode
from robustmix.numerics.multifrontal import scattered
from robustmix.numerics.newton import Solution
from robustmix.storage.matrices import pack_matrix

_STEP = 1e-5  # in a working parameter
_EXTREME = 7.0  # a deviation, at which typical levels' odds or means differ a thousandfold


def as_estimate(
    problem: MixedProblem,
    state: State,
    solution: Solution,
    control: Control,
    settings: Mapping[str, Any],
    effects: Mode | None = None,
) -> Estimate:
    """Finish a fit. The ``effects`` to report are by default those of its last ``state``."""
    params = solution.params
    scores = Scores.of(problem, state.integral.row_slopes(params))
    estimate = Estimate(replace(problem, rows=scores.rows), scores, solution, settings)
    if not (control.diagnose and solution.evaluation.finite()):
        return estimate
    reported, pinned, singular = problem.reported(params), [], []
    for t, term in enumerate(problem.design.terms):
        own = term.lower(reported)
        is_zero = own.diagonal() == 0
        at_end = term.packed(is_zero | is_zero[:, None] | (np.abs(np.tril(own, -1)) > 1 - 1e-12))
        pinned += list(term.first + np.flatnonzero(at_end))
        singular += [t] * (not term.lower(params).diagonal().all())
    details = {"effects": described(problem, params, effects or state.mode), "singular": singular}
    details["extreme"] = [
        t
        for t, term in enumerate(problem.design.terms)
        if (term.key or problem.likelihood.family.discrete)
        and np.linalg.norm(term.lower(params)) > _EXTREME
    ]
    return replace(estimate, details=details, pinned=np.array(pinned) if pinned else None)


def described(problem: MixedProblem, params: Array, mode: Mode) -> dict[str, Any]:
    """Return the effects' modes and their errors, as plain values.

    ``modes`` and ``deviations`` have an array of levels by columns for each term. The rest is for
    all effects in that order. Their ``slopes`` are derivatives in the reported parameters. Given
    the parameters, their covariance has the root  loading (I + coupling)^-1 root.
    """
    design, factors = problem.design, mode.precision.factors
    loading, v = _loading(mode.loadings), mode.point.effects[: design.pattern.size]
    blocks, deviations = level_covariances(design, factors.inverse()), []
    for transform, own, block in zip(design.transforms, mode.loadings.factors, blocks, strict=True):
        root = transform @ own
        deviations.append(np.sqrt(((root @ block) * root).sum(axis=2).clip(0, None)))
    modes = np.split(loading @ v, np.cumsum([own.size for own in deviations[:-1]], dtype=int))
    coupling, root = factors.as_sparse()
    return {
        "modes": [own.reshape(other.shape) for own, other in zip(modes, deviations, strict=True)],
        "deviations": deviations,
        "slopes": problem.in_reported(params, _slopes(params, mode)),
        "loading": pack_matrix(loading),
        "coupling": pack_matrix(coupling),
        "root": pack_matrix(root),
    }


def _loading(loadings: Loadings) -> sparse.csr_array:
    """Return the matrix that takes v to all terms' effects, on the scale of the data."""
    design, pieces, first = loadings.integrand.design, [], 0
    for transform, own, places in zip(
        design.transforms, loadings.factors, design.positions, strict=True
    ):
        rows = first + np.arange(places.size).reshape(places.shape)
        pieces.append((transform @ own, rows[:, :, None], places[:, None]))
        first += places.size
    return scattered(pieces, first)


def _slopes(params: Array, mode: Mode) -> Array:
    """Return the effects' derivatives in the working parameters, from a Newton step at each."""
    integrand = replace(mode.loadings.integrand, reml=False)
    v = mode.point.effects[: integrand.design.pattern.size]

    def effects(at: Array) -> Array:
        loadings = Loadings.at(integrand, at)
        gradient = loadings.point(v, integrand.linear(at), loadings.changes(v)).gradient
        return _loading(loadings) @ (v + mode.curvature.factors.solve(gradient))

    centre = effects(params)
    return np.transpose([effects(params + h) - centre for h in _STEP * np.eye(len(params))]) / _STEP
