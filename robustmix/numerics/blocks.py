"""The loop over rows. Every pass over the data goes through it.

The blocks depend on the data alone, and are added up in order, so the number of threads cannot
change a result.
"""

from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any, TypeVar

import numpy as np

from robustmix._typing import Array
from robustmix.numerics.threads import on_threads

BLOCK_ROWS = 8192  # a block's working arrays stay in the processor's cache
LONG_BLOCK = 32768
_THREADED_BLOCK = 12_000  # on shorter arrays, threads spend their time passing the GIL around
_BLOCK_CELLS = 1_000_000

Result = TypeVar("Result")


def block_size(rows: int, width: int) -> int:
    """Return blocks long enough for threads, once such blocks are a small share of the data."""
    return max(min(-(-rows // 12), LONG_BLOCK, _BLOCK_CELLS // max(width, 1)), BLOCK_ROWS)


def map_blocks(
    function: Callable[[slice], Result], rows: Sized, size: int = BLOCK_ROWS
) -> Iterator[Result]:
    """Apply ``function`` to the slice of each block, in order. Long blocks go to threads."""
    blocks = [slice(start, start + size) for start in range(0, max(len(rows), 1), size)]
    return on_threads(function, blocks) if size >= _THREADED_BLOCK else map(function, blocks)


def add_up(results: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
    remaining = iter(results)
    total = next(remaining)
    for result in remaining:
        total = tuple(left + right for left, right in zip(total, result, strict=True))
    return total


def sum_blocks(
    function: Callable[[slice], tuple[Any, ...]], rows: Sized, size: int = BLOCK_ROWS
) -> tuple[Any, ...]:
    """Add up the small sums that each block gives."""
    return add_up(map_blocks(function, rows, size))


def stack_blocks(function: Callable[[slice], Array], rows: Sized, size: int = BLOCK_ROWS) -> Array:
    """Join the per-row results that each block gives."""
    return np.concatenate(list(map_blocks(function, rows, size)))
