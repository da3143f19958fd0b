"""What tests and the bootstrap return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from robustmix.calculus import Array
from robustmix.messages import choose, number_between
from robustmix.results.specification import Specification


class _Triple(NamedTuple):
    statistic: float
    pvalue: float
    df: int | None


class Verdict(_Triple):
    """``(statistic, pvalue, df)``, which prints as a sentence."""

    sentence: str

    def __repr__(self) -> str:
        return self.sentence

    @classmethod
    def of(
        cls, test: str, statistic: float, pvalue: float, df: int | None, basis: str, finding: str
    ) -> Verdict:
        verdict = cls(float(statistic), float(pvalue), df)
        evidence = "evidence" if pvalue <= 0.05 else "no evidence at the 5% level"
        shown = f"= {pvalue:.3g}" if pvalue >= 1e-300 else "< 1e-300"
        verdict.sentence = (
            f"{test}: the statistic is {statistic:.4g} ({basis}) and p {shown}, "
            f"which is {evidence} {finding}."
        )
        return verdict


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
        labelled = self._spec.description.labelled
        return (
            pd.DataFrame(self._draws, columns=self._spec.names, copy=True)
            if labelled
            else self._draws.copy()
        )

    @property
    def bse(self) -> Any:
        """The standard deviations of the refits."""
        return self._spec.by_parameter(self._draws.std(axis=0, ddof=1))

    def conf_int(self, alpha: float = 0.05, kind: str = "percentile") -> Any:
        """Return "percentile" intervals, "bc" (corrected for median bias) or "normal" ones."""
        kind, draws = choose("kind", kind, ("percentile", "bc", "normal")), self._draws
        z = special.ndtri(number_between("alpha", alpha, 0, 1) / 2) * np.array([1, -1])
        if kind == "normal":
            return self._spec.by_parameter(
                self._estimates[:, None] + z * np.asarray(self.bse)[:, None]
            )
        below = (np.sum(draws < self._estimates, axis=0) + 0.5) / (len(draws) + 1)
        levels = special.ndtr(z + 2 * special.ndtri(below)[:, None] * (kind == "bc"))
        limits = [np.quantile(own, level) for own, level in zip(draws.T, levels, strict=True)]
        return self._spec.by_parameter(np.array(limits))

    def __repr__(self) -> str:
        table = np.column_stack([self._estimates, self.bse, self.conf_int()])
        frame = pd.DataFrame(table, self._spec.names, ["estimate", "bse", "2.5%", "97.5%"])
        title = f"Bootstrap of {len(self._draws)} refits ({self.n_failed} more failed)"
        return f"{title}\n{frame.to_string()}"
