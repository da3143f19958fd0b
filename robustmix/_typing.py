"""Aliases for annotations."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Numeric = Any  # an array, or a number that broadcasts against one
