"""What the simulation studies share: running replicates on every core, and publishing tables."""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from threadpoolctl import threadpool_limits

DOCS = Path(__file__).parent.parent / "docs"


def _quietly(replicate, seed):
    # A replicate reports convergence through its result, not through warnings.
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        return replicate(seed)


def run(replicate, count):
    """Return ``replicate(seed)`` for the seeds 0, 1, ..., count - 1."""
    with ProcessPoolExecutor(os.cpu_count(), get_context("spawn")) as pool:
        return list(pool.map(partial(_quietly, replicate), range(count), chunksize=5))


def table(header, rows):
    lines = [
        " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        for row in [[own[0].upper() + own[1:] for own in header], ["---"] * len(header), *rows]
    ]
    return "".join(f"| {line} |\n" for line in lines)


def publish_table(name, header, rows):
    publish("validation", name, table(header, rows))


def publish(page, name, text):
    """Print figures, and put them between their marks in a page of the docs."""
    print(text, flush=True)
    path, start, end = DOCS / f"{page}.md", f"<!-- {name} -->\n", f"<!-- end of {name} -->\n"
    before, rest = path.read_text(encoding="utf-8").split(start)
    path.write_text(f"{before}{start}\n{text}\n{end}{rest.split(end)[1]}", encoding="utf-8")
