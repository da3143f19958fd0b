"""The loop over rows. Every pass over the data goes through it."""

from collections.abc import Callable, Iterator, Sized
from typing import Any, TypeVar

import numpy as np

from robustmix.calculus import Array

BLOCK_ROWS = 8192  # a block's working arrays stay in the processor's cache
Result = TypeVar("Result")


def map_blocks(
    function: Callable[[slice], Result], rows: Sized, size: int = BLOCK_ROWS
) -> Iterator[Result]:
    """Apply ``function`` to the slice of each block, in order."""
    for start in range(0, max(len(rows), 1), size):
        yield function(slice(start, start + size))


def sum_blocks(
    function: Callable[[slice], tuple[Any, ...]], rows: Sized, size: int = BLOCK_ROWS
) -> tuple[Any, ...]:
    """Add up the small sums that each block gives."""
    results = map_blocks(function, rows, size)
    total = next(results)
    for result in results:
        total = tuple(left + right for left, right in zip(total, result, strict=True))
    return total


def stack_blocks(function: Callable[[slice], Array], rows: Sized, size: int = BLOCK_ROWS) -> Array:
    """Join the per-row results that each block gives."""
    return np.concatenate(list(map_blocks(function, rows, size)))
