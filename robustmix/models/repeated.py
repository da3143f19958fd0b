"""The path by which `robustmix.formula.api` still imports the models of `glmm` and `gee`."""

from robustmix.models.gee import ZeroInflatedGEE
from robustmix.models.glmm import MixedZeroInflated

__all__ = ["MixedZeroInflated", "ZeroInflatedGEE"]
