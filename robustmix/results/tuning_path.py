"""A robust fit's estimates over a range of its tuning constant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustmix.diagnostics import estimate_plots
from robustmix.messages import choose
from robustmix.results.base import Results

_MOST_PANELS = 12


@dataclass(frozen=True, repr=False)
class TuningPath:
    """Fits of one model at several tuning constants, from `tuning_path`. It prints as a table.

    Attributes
    ----------
    fits : dict
        The result at each constant, from the loosest to the strictest.

    Examples
    --------
    >>> import robustmix
    >>> path = robustmix.tuning_path(rmf.glm("calls ~ year", datasets.load("phones")), [500, 5])
    >>> path.n_outliers.tolist()
    [0, 8]
    """

    fits: Mapping[float, Results]

    def _table(self, values: Any) -> pd.DataFrame:
        names = next(iter(self.fits.values()))._spec.names
        return pd.DataFrame(np.array(values), pd.Index(list(self.fits), name="tuning"), names)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a row for each constant."""
        return self._table([fit.params for fit in self.fits.values()])

    @property
    def bse(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._table([fit.bse for fit in self.fits.values()])

    @property
    def n_outliers(self) -> pd.Series:
        """The number of rows that each fit rejects."""
        counts = [fit._state.n_outliers for fit in self.fits.values()]
        return pd.Series(counts, self.params.index, name="n_outliers")

    def __repr__(self) -> str:
        return repr(pd.concat([self.params, self.n_outliers], axis=1))

    def plot(self, names: Sequence[str] | None = None, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw each parameter's estimates and band in a panel, with the strictest fit on the right.

        Parameters
        ----------
        names : list of str, optional
            By default the first twelve, those of smooths aside.
        alpha : float
        ax : Axes, optional
            One for each name.

        Examples
        --------
        >>> import robustmix
        >>> path = robustmix.tuning_path(rmf.glm("calls ~ year", datasets.load("phones")), [500, 5])
        >>> path.plot("year").axes[0].get_title()
        'year'
        """
        params, basis = self.params, next(iter(self.fits.values()))._spec.basis_positions
        given = (
            params.columns.delete(basis)[:_MOST_PANELS]
            if names is None
            else np.ravel(names).tolist()
        )
        limits = np.array([fit.conf_int(alpha) for fit in self.fits.values()])
        tables = {
            name: np.column_stack([params[name], limits[:, params.columns.get_loc(name)]])
            for name in (choose("names", own, list(params)) for own in given)
        }
        return estimate_plots.paths(params.index.to_numpy(), tables, "tuning constant", ax)
