"""The warnings that robustmix gives. Input that cannot be fitted raises ``ValueError``."""

from statsmodels.tools.sm_exceptions import ConvergenceWarning, ModelWarning

__all__ = ["BoundaryWarning", "ConvergenceWarning", "DataWarning", "MisfitWarning"]


class BoundaryWarning(ModelWarning):
    """The fit lies at the edge of the parameter space, where a simpler model does as well.

    Examples
    --------
    >>> import warnings, robustmix
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", robustmix.BoundaryWarning)
    """


class DataWarning(ModelWarning):
    """The data or the formula can be used, but may not say what was meant.

    Examples
    --------
    >>> import warnings, robustmix
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", robustmix.DataWarning)
    """


class MisfitWarning(ModelWarning):
    """The family or the method does not suit the data, or the question asked of the fit.

    Examples
    --------
    >>> import warnings, robustmix
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", robustmix.MisfitWarning)
    """
