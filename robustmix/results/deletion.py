"""Hat values, Cook's distances and the effects of deleting each row, for ``get_influence``."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.diagnostics.influence import influence
from robustmix.estimators.equations import Equations, chain_rule
from robustmix.estimators.expectations import expect, function_values
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.results.fit import Fit
from robustmix.results.goodness_of_fit import dispersion, least_squares_factor, with_density


@dataclass(frozen=True, repr=False)
class Influence:
    """What deleting each row would do, under statsmodels' names. Columns are the coefficients."""

    hat_matrix_diag: Array
    resid_studentized: Array
    cooks_distance: tuple[Array, Array]  # and its upper tail in the F distribution
    d_params: Array  # the estimates less those without the row
    dfbetas: Array  # the same, in standard errors
    _names: list[str]
    _index: Any

    @property
    def dfbeta(self) -> Array:
        return self.d_params

    def summary_frame(self) -> pd.DataFrame:
        """Return ``dfbetas``, Cook's distance, the studentized residual and the hat value."""
        table = pd.DataFrame(self.dfbetas, self._index, self._names).add_prefix("dfb_")
        own = {"standard_resid": self.resid_studentized, "hat_diag": self.hat_matrix_diag}
        return table.assign(cooks_d=self.cooks_distance[0], **own)

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def deletion_diagnostics(fit: Fit, resid_pearson: Array) -> Influence:
    """Take one scoring step without each row (Pregibon 1981), in all parts at once.

    With M_i a row's information on the coefficients, M their sum and d the row's influence over n,

        h_i = tr(M^-1 M_i),    d_params = (M - M_i)^-1 M d,    D_i = d_params' M d_params / p.
    """
    spec, fitted = fit.spec, fit.refittable()
    likelihood, rows, params = with_density(spec.likelihood), spec.data.rows, fitted.params
    keys = [key for key, own in enumerate(likelihood.predictors) if not own.is_constant]
    own = np.concatenate([positions for part, positions in spec.located_parts() if part.design])
    moves = influence(fitted, None)[:, own] * (rows.weights / rows.weights.sum())[:, None]

    is_ml = fit.state.weights is None
    values, vectors = np.linalg.eigh(_row_information(likelihood, params, rows, keys, is_ml))
    roots = vectors * np.sqrt(values.clip(0, None) * (rows.weights * fit.weights)[:, None])[:, None]
    stacked = np.stack(
        [
            chain_rule(likelihood, params, rows, dict(zip(keys, column, strict=True)))[:, own]
            for column in roots.T
        ],
        axis=1,
    )
    lengths = np.sqrt((stacked**2).sum(axis=(0, 1))) + 1e-300
    left, sizes, right = np.linalg.svd((stacked / lengths).reshape(-1, len(own)), False)
    kept = sizes > 1e-10 * sizes[0]
    left, sizes, right = left[:, kept].reshape(len(rows), len(keys), -1), sizes[kept], right[kept]

    hats = left @ left.transpose(0, 2, 1)
    largest = np.linalg.eigvalsh(hats)[:, -1]
    is_alone = largest > 1 - 1e-9  # without it, there is no estimate
    whitened = (moves * lengths) @ right.T * sizes
    rest = np.eye(len(keys)) - hats * ~is_alone[:, None, None]
    extra = (left * np.linalg.solve(rest, left @ whitened[:, :, None])).sum(axis=1)
    extra[is_alone] = np.nan
    moves += extra / sizes @ right / lengths

    hat, factor = np.trace(hats, axis1=1, axis2=2), least_squares_factor(fit)
    scale = factor if spec.likelihood.family.has_likelihood else dispersion(fit)
    cooks = ((whitened + extra) ** 2).sum(axis=1) / (len(own) * scale)
    remaining = np.where(is_alone, np.nan, 1 - largest)
    is_modelled = fit.state.cov_type in ("nonrobust", "expected") and np.isinf(fit.state.t_df)
    errors = fit.state.covariance.errors[own] * np.sqrt(factor if is_modelled else 1.0)
    return Influence(
        hat,
        resid_pearson / np.sqrt(factor * remaining),
        (cooks, special.fdtrc(len(own), spec.df_resid, cooks)),
        moves,
        moves / errors,
        [spec.names[j] for j in own],
        spec.data.selection.index,
    )


def _row_information(
    likelihood: Likelihood, params: Array, rows: ModelData, keys: list[int], is_ml: bool
) -> Array:
    """Return each row's information on its linear predictors: expected, but in a GLM observed."""
    equations = Equations(likelihood, rows)
    if is_ml and len(keys) == len(likelihood.components) == 1:
        observed = np.zeros(len(rows)) - equations.terms(params).functions[0].partials[0]
        if (observed >= 0).all():
            return observed[:, None, None]

    def products(possible: ModelData) -> Array:
        scores = function_values(equations.on(possible), params)
        return np.array([scores[a] * scores[b] for a, b in product(keys, keys)]).T

    return expect(likelihood, params, rows, products).reshape(len(rows), len(keys), len(keys))
