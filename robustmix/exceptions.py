"""The warnings that robustmix gives. Input that cannot be fitted raises ``ValueError``."""

from dataclasses import dataclass

from statsmodels.tools.sm_exceptions import ConvergenceWarning, ModelWarning

__all__ = ["BoundaryWarning", "ConvergenceWarning", "DataWarning", "FitWarning", "MisfitWarning"]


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


class UnavailableError(ValueError, AttributeError):
    """An attribute has no meaning for a fit. Tools that probe with ``hasattr`` then skip it."""


_KINDS: dict[type[Warning], str] = {
    BoundaryWarning: "separation no-inflation dispersion-limit singular-effects link-limit "
    "degenerate-component boundary",
    ConvergenceWarning: "not-converged divergences failed-refits",
    MisfitWarning: "overdispersion many-outliers near-outliers outlying-covariates depleted-level "
    "outlying-groups several-roots few-counts few-clusters understated-errors few-rows-per-level "
    "extreme-effects quadrature hellinger-bias improper-family small-basis path-end unclassified",
    DataWarning: "fractional-weights",
}
CATEGORIES = {kind: category for category, kinds in _KINDS.items() for kind in kinds.split()}


@dataclass(frozen=True)
class FitWarning:
    """One finding of a fit, as ``result.warnings`` lists them.

    Attributes
    ----------
    kind : str
        Such as "separation" or "not-converged". The manual's page on warnings lists them.
    message : str
        What was printed. A fit that is at several boundaries has one message for all of them.
    parameters : tuple of str
        Those concerned. Empty if the finding is about the whole fit.

    Examples
    --------
    >>> import warnings
    >>> data = {"y": [0, 0, 0, 2, 3, 1], "g": list("bbbaaa")}
    >>> with warnings.catch_warnings(action="ignore"):
    ...     fit = rmf.glm("y ~ g", data, family="poisson").fit()
    >>> [(one.kind, one.parameters) for one in fit.warnings]
    [('separation', ('g[T.b]',))]
    """

    kind: str
    message: str
    parameters: tuple[str, ...] = ()

    @property
    def category(self) -> type[Warning]:
        """The class of the warning that was given."""
        return CATEGORIES[self.kind]
