"""Wald tests of linear constraints."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import patsy
from scipy import special

from robustmix._typing import Array, Numeric
from robustmix.inference.covariance import Covariance
from robustmix.messages import listing
from robustmix.numerics.arrowhead import root_of
from robustmix.numerics.low_rank import outer_square

_NORMAL_DF = 1e9  # SciPy's t functions fail at infinity in some versions


def constraints(hypothesis: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Read 'a = b, c = 0', a matrix R or a pair (R, q) as the constraints R params = q."""
    # patsy takes seconds over thousands of names, so it sees only those that the text mentions.
    is_text = isinstance(hypothesis, str) and any(name in hypothesis for name in names)
    used = [j for j, name in enumerate(names) if not is_text or name in hypothesis]
    try:
        parsed = patsy.DesignInfo([names[j] for j in used]).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        raise ValueError(
            f"The hypothesis {hypothesis!r} cannot be read: {getattr(error, 'message', error)}. "
            f"Write it like 'a = 0, b = c' with the parameters {listing(names, most=40)}."
        ) from error
    contrasts = np.zeros((len(parsed.coefs), len(names)))
    contrasts[:, used] = parsed.coefs
    return contrasts, parsed.constants[:, 0]


def critical_value(alpha: Numeric, df: Numeric = np.inf) -> Numeric:
    """Return the two-sided critical value of Student's t, which for infinite df is normal."""
    by_t = special.stdtrit(np.minimum(df, _NORMAL_DF), alpha / 2)
    return -np.where(np.isinf(df), special.ndtri(alpha / 2), by_t)


def two_sided(statistic: Numeric, df: Numeric = np.inf) -> Numeric:
    """Return the p-value of a t statistic."""
    by_t = special.stdtr(np.minimum(df, _NORMAL_DF), -np.abs(statistic))
    return 2 * np.where(np.isinf(df), special.ndtr(-np.abs(statistic)), by_t)


def normal_alpha(alpha: float, df: float) -> float:
    """Return the level at which a normal interval is as long as Student's is at ``alpha``."""
    return alpha if np.isinf(df) else float(two_sided(critical_value(alpha, df)))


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
    return chi_square(contrasts @ params - constants, covariance.of(contrasts), df), df


def chi_square(gaps: Array, covariance: Covariance, df: int) -> float:
    """Return g' V^-1 g, or NaN if V is infinite or has a rank below ``df``."""
    deviations, root = covariance.errors + 1e-300, covariance.root
    if np.isinf(deviations).any():
        return np.nan
    root = root if isinstance(root, np.ndarray) else root_of(outer_square(root))
    standardised, _, rank, _ = np.linalg.lstsq(root / deviations[:, None], gaps / deviations, 1e-9)
    return float(standardised @ standardised) if rank >= df else np.nan
