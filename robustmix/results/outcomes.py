"""What tests and the bootstrap return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from robustmix._typing import Array
from robustmix.messages import choose, number_between
from robustmix.results.specification import Specification


class _Triple(NamedTuple):
    statistic: float
    pvalue: float
    df: int | None


class HypothesisTest(_Triple):
    """``(statistic, pvalue, df)``, which prints as a sentence."""

    sentence: str

    def __repr__(self) -> str:
        return self.sentence

    @classmethod
    def of(
        cls, test: str, statistic: float, pvalue: float, df: int | None, basis: str, finding: str
    ) -> HypothesisTest:
        test_result = cls(float(statistic), float(pvalue), df)
        evidence = "evidence" if pvalue <= 0.05 else "no evidence at the 5% level"
        shown = f"= {pvalue:.3g}" if pvalue >= 1e-300 else "< 1e-300"
        test_result.sentence = (
            f"{test}: the statistic is {statistic:.4g} ({basis}) and p {shown}, "
            f"which is {evidence} {finding}."
        )
        return test_result


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """Estimates from resampled data. ``n_failed`` refits did not converge, and are left out."""

    _spec: Specification
    _estimates: Array
    _draws: Array
    n_failed: int

    @property
    def params(self) -> Any:
        """The estimates, a row for each refit."""
        draws = self._draws[:, : len(self._spec.names)].copy()
        labelled = self._spec.metadata.labelled
        return pd.DataFrame(draws, columns=self._spec.names) if labelled else draws

    @property
    def bse(self) -> Any:
        """The standard deviations of the refits."""
        return self._spec.by_parameter(np.asarray(self.params).std(axis=0, ddof=1))

    def conf_int(self, alpha: float = 0.05, kind: str = "percentile") -> Any:
        """Return "percentile" intervals, "bc" (corrected for median bias) or "normal" ones."""
        limits = intervals(self._estimates, self._draws, alpha, kind)
        return self._spec.by_parameter(limits[: len(self._spec.names)])

    def __repr__(self) -> str:
        names = self._spec.names
        table = np.column_stack([self._estimates[: len(names)], self.bse, self.conf_int()])
        frame = pd.DataFrame(table, names, ["estimate", "bse", "2.5%", "97.5%"])
        title = f"Bootstrap of {len(self._draws)} refits ({self.n_failed} more failed)"
        return f"{title}\n{frame.to_string()}"


def intervals(estimates: Array, draws: Array, alpha: float, kind: str) -> Array:
    kind = choose("kind", kind, ("percentile", "bc", "normal"))
    z = special.ndtri(number_between("alpha", alpha, 0, 1) / 2) * np.array([1, -1])
    if kind == "normal":
        return estimates[:, None] + z * draws.std(axis=0, ddof=1)[:, None]
    below = (np.sum(draws < estimates, axis=0) + 0.5) / (len(draws) + 1)
    levels = special.ndtr(z + 2 * special.ndtri(below)[:, None] * (kind == "bc"))
    return np.array([np.quantile(own, level) for own, level in zip(draws.T, levels, strict=True)])
