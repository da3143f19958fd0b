"""The results of a quasi-likelihood fit."""

from robustmix.results.base import Results


class QuasiResults(Results):
    """A quasi-Poisson or quasi-binomial fit. It has no likelihood, so ``llf`` is NaN.

    Examples
    --------
    >>> result = rmf.glm("art ~ ment", datasets.load("bioChemists"), family="quasipoisson").fit()
    >>> round(result.scale, 1)
    1.9
    """
