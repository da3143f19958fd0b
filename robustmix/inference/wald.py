"""Wald tests of linear constraints."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import patsy

from robustmix._typing import Array
from robustmix.inference.covariance import Covariance
from robustmix.messages import listing


def constraints(hypothesis: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Read 'a = b, c = 0', a matrix R or a pair (R, q) as the constraints R params = q."""
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise ValueError(
            f"The hypothesis {hypothesis!r} cannot be read: {getattr(error, 'message', error)}. "
            f"Write it like 'a = 0, b = c' with the parameters {listing(names, most=40)}."
        ) from error
    return parsed.coefs, parsed.constants[:, 0]


def wald_statistic(
    params: Array, covariance: Covariance, contrasts: Array, constants: Array | float = 0.0
) -> tuple[float, int]:
    """Return the statistic and its degrees of freedom; NaN if the covariance cannot support it."""
    lengths = np.linalg.norm(contrasts, axis=1, keepdims=True)
    df = int(np.linalg.matrix_rank(contrasts / np.where(lengths > 0, lengths, 1.0)))
    if df < len(contrasts):
        target = np.broadcast_to(constants, len(contrasts))
        if not np.allclose(contrasts @ np.linalg.lstsq(contrasts, target)[0], target):
            raise ValueError(
                "The constraints contradict each other, so no parameters meet them all."
            )
    if covariance.unbounded(contrasts).any():
        return np.nan, df
    root = contrasts @ covariance.root
    deviations = np.linalg.norm(root, axis=1) + 1e-300
    gaps = (contrasts @ params - constants) / deviations
    standardised, _, rank, _ = np.linalg.lstsq(root / deviations[:, None], gaps, rcond=1e-9)
    return (float(standardised @ standardised) if rank >= df else np.nan), df
