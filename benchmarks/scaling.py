"""How time and memory grow with the rows and with the counts, in memory and on a cluster.

Run ``python benchmarks/scaling.py [rows | levels | counts | means | cluster]``.
"""

import statistics
import sys
import tempfile
import threading
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import workloads as w
from simulation import publish, table

import robustmix.formula.api as rmf
from robustmix import BoundaryWarning

METHODS = ("ml", "robust")
PARTITIONS, PARTITION_ROWS, WORKER_MEMORY = 120, 150_000, 600e6


def seconds(data, method, runs, **options):
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        assert rmf.zeroinfl(w.TWO_PARTS, data, **options).fit(method).converged
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def extra_memory(data, method):
    """Return the peak that a fit allocates, over the size of its two designs."""
    model = rmf.zeroinfl(w.TWO_PARTS, data)
    tracemalloc.start()
    model.fit(method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / (model.exog.nbytes + model.exog_infl.nbytes)


def rows():
    lines, last = [], {}
    for count, runs in ((10**5, 5), (10**6, 3), (10**7, 1)):
        data = w.counts(count)
        for method in METHODS:
            spent = seconds(data, method, runs)
            growth = f"{spent / last[method]:.1f}" if method in last else ""
            memory = f"{extra_memory(data, method):.2f}"
            lines.append([f"`{method}`", f"{count:,}", f"{spent:.2f}", growth, memory])
            last[method] = spent
    header = ["Method", "Rows", "Seconds", "Growth", "Extra memory, in designs"]
    return table(header, sorted(lines, key=lambda line: line[0]))


def levels():
    lines = []
    for count, size in ((10**5, 5000), (10**6, 5000), (10**6, 50_000), (10**6, 100_000)):
        data, spent = w.with_categories(w.factors(count, (size,))), {}
        for method in METHODS:
            for _ in range(3):
                start = time.perf_counter()
                with warnings.catch_warnings(action="ignore", category=BoundaryWarning):
                    assert rmf.glm(w.ONE_FACTOR, data, family="poisson").fit(method).converged
                spent.setdefault(method, []).append(time.perf_counter() - start)
        medians = (f"{statistics.median(spent[method]):.2f}" for method in METHODS)
        lines.append([f"{count:,}", f"{size:,}", *medians])
    return table(["Rows", "Levels", *(f"`{method}`" for method in METHODS)], lines)


def counts():
    lines = []
    for family, alpha in (("poisson", 0.0), ("negbin", 0.5)):
        both = [w.counts(200_000, alpha=alpha, level=np.log(mean)) for mean in (10, 1e6)]
        for method in METHODS:
            low, high = (seconds(data, method, 3, family=family) for data in both)
            lines.append([family, f"`{method}`", f"{low:.2f}", f"{high:.2f}", f"{high / low:.1f}"])
    return table(["Family", "Method", "Counts near 10", "Near 1e6", "Ratio"], lines)


def means():
    data, lines = w.counts(10**6), []
    data["g"] = np.random.default_rng(1).choice(list("abcdefghij"), len(data))
    for name, terms, options in (
        ("glm", "x0 + g", {"family": "poisson"}),
        ("glm", "x0 * g", {"family": "poisson"}),
        ("zeroinfl", "x0 + g | x1", {}),
        ("zeroinfl", f"{w.COUNT_TERMS} + g | x0 + x1 + g", {}),
    ):
        model, spent = getattr(rmf, name)(f"y ~ {terms}", data, **options), []
        for _ in range(7):
            start = time.perf_counter()
            result = model.fit()
            middle = time.perf_counter()
            result.marginal_means("g")
            spent.append([middle - start, time.perf_counter() - middle])
        tracemalloc.start()
        result.marginal_means("g")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        fit, own = np.median(spent, axis=0)
        shown = f"`{terms.replace(w.COUNT_TERMS, 'x0 + ... + x8')}`".replace("|", r"\|")
        lines.append(
            [f"`{name}`", shown, *(f"{x:.2f}" for x in (fit, own, own / fit)), f"{peak / 1e6:.0f}"]
        )
    return table(["Model", "Terms", "`fit`, s", "Means, s", "Ratio", "Extra MB"], lines)


def cluster():
    import dask.dataframe as dd
    import pandas as pd
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(PARTITIONS):
            w.counts(PARTITION_ROWS, seed=seed).to_parquet(f"{folder}/{seed:03}.parquet")
        size = sum(path.stat().st_size for path in Path(folder).iterdir())
        exact = rmf.zeroinfl(w.TWO_PARTS, pd.read_parquet(folder)).fit()
        with (
            LocalCluster(
                n_workers=2, threads_per_worker=1, memory_limit=WORKER_MEMORY, **options
            ) as own,
            Client(own),
        ):
            start = time.perf_counter()
            model = rmf.zeroinfl(w.TWO_PARTS, dd.read_parquet(folder))
            threading.Timer(5, own.workers[0].process.process._process.kill).start()
            result = model.fit()
            spent = time.perf_counter() - start
    return (
        f"{result.nobs:,} rows, {size / 1e9:.2f} GB of Parquet, on two workers of "
        f"{WORKER_MEMORY / 1e9:g} GB each, one of which is killed five seconds into the fit: "
        f"{spent:.0f} s. The estimates differ from those in memory by at most "
        f"{np.abs(result.params - exact.params).max():.0e}.\n"
    )


if __name__ == "__main__":
    for study in sys.argv[1:] or ("rows", "levels", "counts", "means", "cluster"):
        publish("speed", study, globals()[study]())
