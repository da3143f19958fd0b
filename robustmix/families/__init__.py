"""Response distributions, and what it takes to add one.

Subclass `CountFamily` or `ContinuousFamily`, and pass the class to `register_family`. Its methods
take `Parameters`, and return a `Jet` or `Moments` of `Dual` numbers, whose derivatives are keyed by

THETA
    The mean on the family's natural scale: its log, its log odds or itself.
TAU
    The log of the dispersion parameter.
"""

from robustmix.families.base import TAU, THETA, ContinuousFamily, CountFamily, Moments, Parameters
from robustmix.families.registry import register_family
from robustmix.numerics.autodiff import Dual, Jet

__all__ = [
    "TAU",
    "THETA",
    "ContinuousFamily",
    "CountFamily",
    "Dual",
    "Jet",
    "Moments",
    "Parameters",
    "register_family",
]
