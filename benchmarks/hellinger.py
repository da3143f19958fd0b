"""Hellinger fits and tests: Shen's (2006) designs, several covariates, and the tests' sizes.

Run ``python benchmarks/hellinger.py [samples] [study ...]``.
"""

import resource
import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from simulation import publish_table, run

import robustmix.formula.api as rmf

ZIP = np.array([2, 1, -1, 0.5])
BINOMIAL = np.array([-1, 0.5, 1, 0.5, 0.5])  # the two lines, and the second one's share
SHEN_MSE = np.array([0.0069, 0.0174, 0.0095, 0.0311, 0.0011])  # her Table 3.3, n = 200
SHEN = {  # her conditional estimator's bias, MSE and Wald size, by table and number of rows
    ("3.2", 100): {
        "count intercept": (0.0699, 0.0100, 0.18),
        "count slope": (-0.1593, 0.0360, 0.21),
        "zero intercept": (-0.2418, 0.2460, 0.05),
        "zero slope": (0.2685, 0.6271, 0.06),
    },
    ("3.2", 200): {
        "count intercept": (0.0744, 0.0080, 0.30),
        "count slope": (-0.1576, 0.0290, 0.45),
        "zero intercept": (-0.2127, 0.1492, 0.10),
        "zero slope": (0.2090, 0.3761, 0.10),
    },
    ("3.3", 100): {
        "intercept 1": (0.000, 0.0125, 0.03),
        "slope 1": (-0.001, 0.0364, 0.02),
        "intercept 2": (0.044, 0.0221, 0.11),
        "slope 2": (-0.025, 0.0620, 0.08),
        "share": (0.004, 0.0032, 0.08),
    },
    ("3.3", 200): {
        "intercept 1": (0.021, 0.0069, 0.04),
        "slope 1": (-0.023, 0.0174, 0.04),
        "intercept 2": (0.021, 0.0095, 0.09),
        "slope 2": (0.020, 0.0311, 0.07),
        "share": (0.002, 0.0011, 0.02),
    },
}
WIDE = np.array([1, 0.3, -0.3, 0.2, 0.1])


def zip_counts(rng, log_mean, zero_odds):
    return rng.poisson(np.exp(log_mean)) * (rng.random(len(log_mean)) > expit(zero_odds))


def listed(values):
    return ", ".join(f"{value:.3f}" for value in values)


def one_zip(spoiled, seed):
    rng = np.random.default_rng(seed)
    x = rng.random(200)
    data = pd.DataFrame({"x": x, "y": zip_counts(rng, ZIP[0] + ZIP[1] * x, ZIP[2] + ZIP[3] * x)})
    if spoiled:
        count, shift = {"y": (10, 25), "x": (2, 3)}[spoiled]
        data.loc[: count - 1, spoiled] += shift
    result = rmf.zeroinfl("y ~ x | x", data).fit("mchd")
    return result.params - ZIP, result.bse


def shen_zip(count):
    table = []
    for spoiled in (None, "y", "x"):
        errors, deviations = np.array(run(partial(one_zip, spoiled), count)).transpose(1, 0, 2)
        sizes = (np.abs(errors) > 1.96 * deviations).mean(axis=0)
        table.append(
            [
                spoiled or "none",
                errors[:, 1].mean(),
                errors[:, 1].std() / np.sqrt(count),
                listed(sizes),
            ]
        )
    publish_table(
        "hellinger zip",
        ["outliers in", "count slope's bias", "Monte Carlo error", "Wald sizes"],
        table,
    )


def one_binomial(seed):
    rng = np.random.default_rng(seed)
    x = rng.random(200)
    y = rng.binomial(30, expit(np.where(rng.random(200) < 0.5, 1, -1) + 0.5 * x))
    y[:10] = 30
    model = rmf.mixture("cbind(y, 30 - y) ~ x", {"x": x, "y": y}, family="binomial")
    oracle = rmf.mixture(model.formula, {"x": x[10:], "y": y[10:]}, family="binomial")
    fits = model.fit("mchd"), oracle.fit(start_params=[*BINOMIAL[:4], 0])
    return [(np.append(f.params[:4], expit(f.params.iloc[4])) - BINOMIAL) ** 2 for f in fits]


def shen_binomial(count):
    ratios = np.array(run(one_binomial, count)) / SHEN_MSE
    means, errors = ratios.mean(axis=0), ratios.std(axis=0) / np.sqrt(count)
    names = ["`mchd`", "`ml` without the outliers, started at the truth"]
    table = [
        [name, *(f"{mean:.2f} ± {error:.2f}" for mean, error in zip(*own, strict=True))]
        for name, *own in zip(names, means, errors, strict=True)
    ]
    publish_table(
        "hellinger binomial",
        ["Fit", "Intercept 1", "Slope 1", "Intercept 2", "Slope 2", "Share"],
        table,
    )


def one_published(table, n, seed):
    """Return the errors and the Wald rejections of her estimator and ours, in one of her tables."""
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    if table == "3.2":
        y, truth = zip_counts(rng, ZIP[0] + ZIP[1] * x, ZIP[2] + ZIP[3] * x), ZIP
        model = rmf.zeroinfl("y ~ x | x", {"x": x, "y": y})
    else:
        y = rng.binomial(30, expit(np.where(rng.random(n) < 0.5, 1, -1) + 0.5 * x))
        y[: n // 20], truth = 30, [*BINOMIAL[:4], 0]
        model = rmf.mixture("cbind(y, 30 - y) ~ x", {"x": x, "y": y}, family="binomial")
    found = []
    for options in ({"conditioning": "local"}, {}):
        fit = model.fit("mchd", **options)
        errors = fit.params.to_numpy() - truth
        rejected = np.abs(errors) > 1.96 * fit.bse.to_numpy()
        errors[4:] = expit(errors[4:]) - 0.5  # she reports the share itself
        found.append([errors, errors**2, rejected])
    return found


def published(count):
    lines = []
    for (table, n), hers in SHEN.items():
        ours = np.mean(run(partial(one_published, table, n), count), axis=0).transpose(2, 0, 1)
        for (name, own), fits in zip(hers.items(), ours, strict=True):
            cells = [f"{bias:.3f}, {mse:.4f}, {size:.2f}" for bias, mse, size in (own, *fits)]
            lines.append([table, n, name, *cells])
    header = ["table", "rows", "parameter", "hers", '`conditioning="local"`', "default"]
    publish_table("hellinger published", header, lines)


def wide_sample(seed, n=300):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 4))
    return (
        pd.DataFrame(x)
        .add_prefix("x")
        .assign(y=zip_counts(rng, WIDE[0] + x @ WIDE[1:], -1 + 0.5 * x[:, 0]))
    )


def one_wide(seed):
    clean = wide_sample(seed)
    spoiled = clean.assign(y=clean.y + 25 * (clean.index < 15))
    fits = [
        rmf.zeroinfl("y ~ . | x0", data).fit(method)
        for data in (clean, spoiled)
        for method in ("ml", "mchd")
    ]
    return [
        [
            ((fit.params[:5] - WIDE) ** 2).sum(),
            np.mean(np.abs(fit.params[:5] - WIDE) > 1.96 * fit.bse[:5]),
        ]
        for fit in fits
    ]


def wide(count):
    mse, size = np.mean(run(one_wide, count), axis=0).T
    table = [["clean", mse[1] / mse[0], size[1]], ["5% of y + 25", mse[3] / mse[2], size[3]]]
    publish_table(
        "hellinger wide", ["four covariates", "count MSE relative to ML", "mean Wald size"], table
    )


def memory(count):
    start = time.perf_counter()
    rmf.zeroinfl("y ~ . | x0", wide_sample(0, 100_000)).fit("mchd")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    publish_table(
        "hellinger memory",
        ["rows", "seconds", "peak memory (GB)"],
        [["100,000", time.perf_counter() - start, peak]],
    )


def one_test(covariate, scenario, seed):
    """Test that x has no effect on the counts, in a ZIP of 200 rows with mean 3."""
    rng = np.random.default_rng(seed)
    x = np.arange(200) % 2 if covariate == "categorical" else rng.random(200)
    y = zip_counts(rng, np.log(3) + 0.25 * x * (scenario == "effect"), -1)
    if scenario == "outliers":
        y[np.flatnonzero(x > 0.5)[:5]] = 30
    full, null = (rmf.zeroinfl(f"y ~ {terms} | 1", {"x": x, "y": y}) for terms in ("x", "1"))
    hellinger = full.fit("mchd").hellinger_deviance_test("x = 0")
    return hellinger.pvalue < 0.05, full.fit(n_starts=1).compare_lr_test(
        null.fit(n_starts=1)
    ).pvalue < 0.05


def deviance(count):
    table = [
        [covariate, scenario, *np.mean(run(partial(one_test, covariate, scenario), count), axis=0)]
        for covariate in ("categorical", "continuous")
        for scenario in ("null", "outliers", "effect")
    ]
    publish_table(
        "hellinger deviance",
        ["covariate", "truth", "Hellinger rejects", "likelihood ratio rejects"],
        table,
    )


def one_component_test(truth, seed):
    rng = np.random.default_rng(seed)
    y = rng.poisson(np.where(rng.random(200) < 0.3 * (truth == "a second component"), 9, 3))
    y[:4] = rng.integers(30, 60, 4)
    one, two = (rmf.mixture("y ~ 1", {"y": y}, k, family="poisson").fit("mhd") for k in (1, 2))
    with warnings.catch_warnings(record=True, action="always") as caught:
        rejects = two.hellinger_deviance_test(one, reps=19, seed=seed).pvalue <= 0.05
    return rejects, rejects and not any("cluster of outliers" in str(own.message) for own in caught)


def components(count):
    """Each sample takes 19 bootstrap samples of its own, so this runs two fifths as many."""
    truths = ("one component", "a second component")
    count = 2 * count // 5
    table = [
        [t, count, *np.mean(run(partial(one_component_test, t), count), axis=0)] for t in truths
    ]
    publish_table(
        "hellinger components",
        ["Poisson with four outliers", "samples", "reject one component", "and do not warn"],
        table,
    )


def one_score_test(seed):
    rng = np.random.default_rng(seed)
    x = rng.random(200)
    plain = rmf.glm(
        "y ~ x", {"x": x, "y": rng.poisson(np.exp(0.3 + 0.8 * x))}, family="poisson"
    ).fit()
    inflated = rmf.zeroinfl("y ~ x | 1", {"x": x, "y": zip_counts(rng, 1 + 0.8 * x, -1)}).fit(
        n_starts=1
    )
    tests = plain.test_zero_inflation(), plain.test_overdispersion(), inflated.test_overdispersion()
    return [test.pvalue < 0.05 for test in tests]


def scores(count):
    header = ["zero inflation, Poisson", "overdispersion, Poisson", "overdispersion, ZIP"]
    publish_table("score tests", header, [list(np.mean(run(one_score_test, count), axis=0))])


STUDIES = {
    study.__name__: study
    for study in (memory, shen_zip, shen_binomial, published, wide, deviance, components, scores)
}

if __name__ == "__main__":
    for name in sys.argv[2:] or STUDIES:
        STUDIES[name](int(sys.argv[1]) if len(sys.argv) > 1 else 500)
