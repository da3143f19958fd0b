"""The scale that solvers work on: orthonormal designs and unconstrained dispersions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from robustmix._typing import Array, Numeric
from robustmix.data.model_data import DISPERSION, MEAN, MIXING, ONES, POWER, ModelData
from robustmix.estimators.equations import assembler_of
from robustmix.families.links import bounded, sharp_limit, soft_limit
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.nonlinear import Curve
from robustmix.likelihoods.predictors import Predictor
from robustmix.numerics.linalg import orthonormaliser, transformed
from robustmix.numerics.low_rank import Matrix, dense

_UNITLESS = (MIXING, DISPERSION, ONES)  # their predictors are logs


@dataclass(frozen=True)
class Problem:
    """A model in working parameters, which do not depend on the units of the data."""

    likelihood: Likelihood
    rows: ModelData
    basis: Matrix  # takes working coefficients to the reported ones

    @classmethod
    def of(cls, likelihood: Likelihood, rows: ModelData, typical: Numeric = 1.0) -> Problem:
        """Set up the problem. Rows with no leverage weight are left out of it.

        ``typical`` keeps rows from setting the designs' scale, without leaving them out.
        """
        used = positions_in_use(rows)
        y = rows.y if used is None else rows.y[used]
        curve, unit, transforms = likelihood.main.curve, _unit(likelihood, y), {}
        for part, design in rows.designs.items():
            weights = rows.fitting_weights(MIXING if part == MIXING else MEAN) * typical
            slopes = design if curve is None else curve.jacobian(curve.start, np.asarray(design))
            free, columns = likelihood.unpenalised(part, slopes)
            transform = orthonormaliser(free, weights)
            if free is not slopes:  # a smooth's columns stay, so that its penalty is diagonal
                transform, own = np.eye(slopes.shape[1]), transform
                transform[np.ix_(columns, columns)] = own
            transforms[part] = transform * (1.0 if part in _UNITLESS else unit)
        if curve is not None:
            curve = Curve(
                curve.function, np.linalg.solve(transforms[MEAN], curve.start), transforms[MEAN]
            )

        working, basis = (
            working_likelihood(likelihood, y, curve, unit),
            _basis(likelihood, rows, transforms),
        )
        return cls(
            working, rows.map(partial(_in_working, transforms if curve is None else {})), basis
        )

    def reported(self, params: Array) -> Array:
        reported = self.basis @ params
        for predictor in self._constants():
            reported[predictor.blocks[0].span] = _as_reported(predictor, params)[0]
        return reported

    def working(self, reported: Array) -> Array:
        solve = spsolve if sparse.issparse(self.basis) else np.linalg.solve
        params = solve(self.basis, reported)
        for predictor in self._constants():
            span = predictor.blocks[0].span
            natural = np.log(reported[span]) if predictor.is_dispersion else reported[span]
            params[span] = predictor.to_linear(natural)
        return params

    def jacobian(self, params: Array) -> Matrix:
        """Return the derivative of the reported parameters in the working ones."""
        factors = np.ones(len(params))
        for predictor in self._constants():
            factors[predictor.blocks[0].span] = _as_reported(predictor, params)[1]
        jacobian = self.basis * factors
        return jacobian.tocsr() if sparse.issparse(jacobian) else jacobian

    def _constants(self) -> list[Predictor]:
        return [predictor for predictor in self.likelihood.predictors if predictor.is_constant]


def working_likelihood(
    likelihood: Likelihood, y: Array, curve: Curve | None = None, unit: float | None = None
) -> Likelihood:
    """Return the likelihood with its dispersions and any power unconstrained."""
    family = likelihood.family.parent
    limit = family.tau_limit(y)

    def in_working(predictor: Predictor) -> Predictor:
        if predictor.part == MEAN:
            return replace(predictor, curve=curve, unit=unit or _unit(likelihood, y))
        if predictor.part == POWER and family.power_range:
            return replace(predictor, link=bounded(*family.power_range))
        if not predictor.is_dispersion:
            return predictor
        keep_within = soft_limit if predictor.is_constant else sharp_limit
        return replace(predictor, link=limit and keep_within(*limit))

    return replace(likelihood, predictors=tuple(map(in_working, likelihood.predictors)))


def _as_reported(constant: Predictor, params: Array) -> tuple[float, float]:
    """Return a dispersion or a power, and its derivative in its working parameter."""
    own = constant.linked(params[constant.blocks[0].span.start])
    slope = 1.0 if own.slope is None else own.slope
    if constant.is_dispersion:
        return np.exp(own.value), np.exp(own.value) * slope
    return own.value, slope


def _basis(likelihood: Likelihood, rows: ModelData, transforms: Mapping[str, Matrix]) -> Matrix:
    """Put the designs' transforms on one diagonal, which is sparse if a factor is eliminated."""
    blocks = [block for predictor in likelihood.predictors for block in predictor.blocks]
    own = [np.ones((1, 1)) if b.design is None else transforms[b.design] for b in blocks]
    if assembler_of(likelihood, rows).eliminates:
        order = np.argsort([block.span.start for block in blocks])
        return sparse.csr_array(sparse.block_diag([own[j] for j in order]))
    basis = np.eye(likelihood.size)
    for block, transform in zip(blocks, own, strict=True):
        basis[block.span, block.span] = dense(transform)
    return basis


def positions_in_use(rows: ModelData) -> Array | None:
    """Return the positions of the rows that have any leverage weight, unless all do."""
    if not rows.leverage_weights:
        return None
    is_used = np.any([own > 0 for own in rows.leverage_weights.values()], axis=0)
    return None if is_used.all() else np.flatnonzero(is_used)


def _in_working(transforms: Mapping[str, Matrix], rows: ModelData) -> ModelData:
    used = positions_in_use(rows)
    if not transforms:
        return rows if used is None else rows[used]
    designs = {part: transformed(x, transforms[part], used) for part, x in rows.designs.items()}
    return replace(rows if used is None else replace(rows, designs={})[used], designs=designs)


def _unit(likelihood: Likelihood, y: Array) -> float:
    """Return a sizeable change in the mean's linear predictor, which may be in the units of y."""
    family, link = likelihood.family.parent, likelihood.main.link
    if family.scale == "logit" or (family.scale == "log" and link is None):
        return 1.0
    nonzero = y[y != 0]
    size = np.abs(nonzero).mean()
    unit = (nonzero.std() or size) if family.scale == "identity" else 1.0
    if link is not None:
        typical = size if family.scale == "identity" else np.log(size)
        unit /= abs(link.forward(link.inverse(typical))[1])
    return float(unit)
