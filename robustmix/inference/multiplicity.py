"""P-values and intervals for a family of contrasts."""

import numpy as np
from scipy import stats
from statsmodels.stats.multitest import multipletests

from robustmix._typing import Array
from robustmix.inference.wald import critical_value, two_sided

ADJUSTMENTS = ("holm", "tukey", "bonferroni", "none")


@np.errstate(all="ignore")
def adjusted_pvalues(pvalues: Array, method: str, alpha: float) -> Array:
    """Adjust by any of statsmodels' methods. A NaN stays one, and counts as a p-value of 1."""
    is_unknown = np.isnan(pvalues)
    found = multipletests(np.where(is_unknown, 1.0, pvalues), alpha, method)[1]
    return np.where(is_unknown, np.nan, found)


@np.errstate(all="ignore")
def adjusted(
    statistics: Array, adjust: str, means: int, alpha: float, df: float = np.inf
) -> tuple[Array, float]:
    """Return the p-values of contrasts among so many ``means``, and their critical value.

    Tukey's method refers sqrt(2) |t| to the range of that many independent normals (Kramer 1956).
    Holm's (1979) has no intervals of its own, and takes Bonferroni's.
    """
    raw, count = two_sided(statistics, df), len(statistics)
    if adjust == "none" or count == 1:
        return raw, float(critical_value(alpha, df))
    if adjust != "tukey":
        return adjusted_pvalues(raw, adjust, alpha), float(critical_value(alpha / count, df))
    ranges = stats.studentized_range(means, df)
    # The integral's error swamps a tiny p-value, which Bonferroni's bound then gives.
    bound = raw * means * (means - 1) / 2
    pvalues = np.where(bound < 1e-8, bound, np.nan)
    rest = bound >= 1e-8
    pvalues[rest] = np.clip(
        ranges.sf(np.sqrt(2) * np.abs(statistics[rest])), raw[rest], bound[rest]
    )
    return pvalues, float(ranges.isf(alpha) / np.sqrt(2))
