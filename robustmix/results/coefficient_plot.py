"""Several fits' coefficients in one plot."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from robustmix.diagnostics.estimate_plots import intervals
from robustmix.messages import choose


def plot_coefficients(
    results: Any, names: Sequence[str] | None = None, alpha: float = 0.05, ax: Any = None
) -> Any:
    """Plot the estimates and intervals of several fits side by side.

    Parameters
    ----------
    results : dict, list or Results
        Fits by label; a list is labelled by method.
    names : list of str, optional
        The parameters to show, by default all but a smooth's. Those at a boundary are left blank.
    alpha : float
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import robustmix
    >>> robustmix.plot_coefficients({"ZIP": result}).axes[0].get_xlabel()
    'estimate and 95% interval'
    """
    if not isinstance(results, Mapping):
        results = [results] if hasattr(results, "summary2") else list(results)
        methods = [result.method for result in results]
        results = {
            m if methods.count(m) == 1 else f"{m} {j + 1}": results[j]
            for j, m in enumerate(methods)
        }
    tables = {
        str(label): result.summary2(alpha=alpha).tables[1].iloc[:, [0, 4, 5]]
        for label, result in results.items()
    }
    known = list(dict.fromkeys(name for table in tables.values() for name in table.index))
    if names is None:
        specs = [result._spec for result in results.values() if hasattr(result, "_spec")]
        basis = {spec.names[j] for spec in specs for j in spec.basis_positions}
        names = [name for name in known if name not in basis]
    names = [choose("names", name, known) for name in np.ravel(names).tolist()]
    bounded = {
        label: t[np.isfinite(t).all(axis=1)].reindex(names).to_numpy()
        for label, t in tables.items()
    }
    return intervals(names, bounded, 1 - alpha, ax)
