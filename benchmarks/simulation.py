"""What the simulation studies share: running replicates on every core, and printing tables."""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from threadpoolctl import threadpool_limits


def _quietly(replicate, seed):
    # A replicate reports convergence through its result, not through warnings.
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        return replicate(seed)


def run(replicate, count):
    """Return ``replicate(seed)`` for the seeds 0, 1, ..., count - 1."""
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(partial(_quietly, replicate), range(count), chunksize=5))


def print_table(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
    print()
