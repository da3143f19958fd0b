"""Published data sets for examples and teaching."""

from robustmix.datasets.catalogue import describe, load, names

__all__ = ["describe", "load", "names"]
