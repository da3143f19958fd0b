"""Formula models for zero-inflated counts, with fits that a few bad rows cannot ruin.

Start with ``import robustmix.formula.api as rmf``.
"""

from robustmix import datasets
from robustmix.exceptions import BoundaryWarning, ConvergenceWarning, DataWarning, MisfitWarning
from robustmix.models.glm import GLM
from robustmix.models.zeros import Hurdle, ZeroInflated
from robustmix.results.results import Results
from robustmix.saving import load

__version__ = "0.1.0"
__all__ = [
    "GLM",
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataWarning",
    "Hurdle",
    "MisfitWarning",
    "Results",
    "ZeroInflated",
    "datasets",
    "load",
]
