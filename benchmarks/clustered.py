"""The three models for groups: accuracy, robustness and speed.

Run ``python benchmarks/clustered.py [growth | lungs | gee | cost]``. The lung data may not be
redistributed: that study reads ``fev1.csv`` from the folder in ``ROBUSTMIX_CHECK_DATA``.
"""

import os
import sys
import timeit
import warnings
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd
import workloads
from scipy import special, stats
from simulation import publish, run, table

import robustmix.formula.api as rmf

SAMPLES = 200
BETAS = np.array([[1, 1, 0, 0], [0, 0, 1, 1]])
GEE_TRUTH = np.array([1.2, 0.4, -0.3, -0.8, 0.5])


def growth_sample(errors, seed, subjects=100, size=8):
    """Bai's (2014) case 1."""
    rng = np.random.default_rng(seed)
    x, u = rng.normal(size=(subjects, size, 4)), rng.normal(size=(subjects, size, 2))
    effects = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], subjects)
    noise = rng.normal(size=(subjects, size))
    if errors == "t3":
        scale = np.sqrt(3 / rng.chisquare(3, (subjects, 1)))
        effects, noise = effects * scale, noise * scale
    elif errors == "contaminated":
        wide = np.where(rng.random((2, subjects, 1)) < 0.05, 5, 1)
        effects, noise = rng.normal(size=(subjects, 2)) * wide[0], noise * wide[1]
    beta = BETAS[1 * (rng.random(subjects) > 0.4)]
    y = np.einsum("gij,gj->gi", x, beta) + np.einsum("gij,gj->gi", u, effects) + noise
    columns = np.concatenate([x, u, y[..., None]], axis=2).reshape(-1, 7)
    data = pd.DataFrame(columns, columns=["x1", "x2", "x3", "x4", "u1", "u2", "y"])
    return data.assign(id=np.repeat(np.arange(subjects), size))


def growth_model(data):
    formula = "y ~ 0 + x1 + x2 + x3 + x4"
    return rmf.mixedlm_mixture(formula, data, groups="id", re_formula="0 + u1 + u2")


def growth_errors(errors, seed):
    model, squares = growth_model(growth_sample(errors, seed)), []
    for method in ("ml", "t"):
        betas = model.fit(method).params.to_numpy()[:8].reshape(2, 4)
        squares.append(min(((own - BETAS) ** 2 for own in (betas, betas[::-1])), key=np.sum))
    return squares


def growth():
    lines = []
    for errors in ("t3", "contaminated", "normal"):
        normal, t = np.median(run(partial(growth_errors, errors), SAMPLES), axis=0)
        cells = [", ".join(f"{v:.4f}" for v in own.mean(axis=1)) for own in (normal, t)]
        gains = ", ".join(f"{v:.1f}" for v in normal.mean(axis=1) / t.mean(axis=1))
        lines.append([errors, *cells, gains, f"{t.max():.4f}"])
    return table(["Errors", "Normal mixture", "t mixture", "Ratio", "t's worst coefficient"], lines)


def lungs():
    data = pd.read_csv(f"{os.environ['ROBUSTMIX_CHECK_DATA']}/fev1.csv")
    data = data[data.groupby("id").age.transform("size") > 1]
    lines, first = [], {}
    for girls in ([], [1], [1, 2]):
        # Every other record of these girls is raised by 1, which is ten times the errors' scale.
        shift = data.id.isin(girls) & (data.groupby("id").cumcount() % 2 == 0)
        spoiled = data.assign(logfev1=data.logfev1 + shift)
        model = rmf.mixedlm_mixture("logfev1 ~ age", spoiled, 3, groups="id", re_formula="age")
        for method in ("t", "ml"):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # some covariances are singular
                result = model.fit(method)
                clean = first.setdefault(method, result.params)
                followed = model.fit(method, start_params={**clean, "df": 20})
            betas, shares = result.params.to_numpy()[:6].reshape(3, 2), result.mixing_proportions
            classes = [
                f"{a:.3f} + {b:.3f} age ({share:.2f})"
                for (a, b), share in zip(betas, shares.proportion, strict=True)
            ]
            df = f"{result.params['df']:.3g}" if method == "t" else ""
            moves = [class_move(fit.params, clean) if girls else "" for fit in (result, followed)]
            lines.append([len(girls), f"`{method}`", df, *classes, *moves])
    header = ["Altered girls", "Method", "df", "Class 1 (share)", "Class 2", "Class 3"]
    return table([*header, "Change", "Change, started at the clean fit"], lines)


def class_move(params, clean):
    """Return the largest change in a coefficient, with the classes matched at their best."""
    new, old = (own.to_numpy()[:6].reshape(3, 2) for own in (params, clean))
    return min(np.abs(np.array(order) - old).max() for order in permutations(new))


def correlated_counts(seed, groups=150, size=5):
    """Zero-inflated Poisson rows, joined by normal copulas with a correlation of 0.5."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(groups), size)
    x, treated = rng.normal(size=len(group)), group % 2
    levels = special.ndtr(
        np.sqrt(0.5) * (rng.normal(size=(2, groups))[:, group] + rng.normal(size=(2, len(group))))
    )
    a, b, c, d, e = GEE_TRUTH
    y = stats.poisson.ppf(levels[0], np.exp(a + b * x + c * treated))
    y *= levels[1] > special.expit(d + e * x)
    return pd.DataFrame({"y": y, "x": x, "treated": treated, "group": group})


GEE_FITS = [
    ("clean", "ml", "independence"),
    ("clean", "ml", "exchangeable"),
    ("clean", "ml", "ar1"),
    ("clean", "robust", "exchangeable"),
    ("contaminated", "ml", "exchangeable"),
    ("contaminated", "robust", "exchangeable"),
]


def gee_errors(seed):
    clean = correlated_counts(seed)
    bad = np.random.default_rng([seed, 1]).random(len(clean)) < 0.05
    data = {"clean": clean, "contaminated": clean.assign(y=clean.y + 50 * bad)}
    results = [
        rmf.gee_zeroinfl("y ~ x + treated | x", data[sample], groups="group", cov_struct=kind).fit(
            method
        )
        for sample, method, kind in GEE_FITS
    ]
    assert all(result.converged for result in results)
    return [[result.params - GEE_TRUTH, result.bse] for result in results]


def gee():
    errors, deviations = np.moveaxis(run(gee_errors, 500), 2, 0)
    bias, noise = errors.mean(axis=0), errors.std(axis=0) / np.sqrt(len(errors))
    covered = (np.abs(errors) < 1.96 * deviations).mean(axis=0)
    variance = errors.var(axis=0)[:, :3].sum(axis=1)
    lines = []
    for j, (sample, method, kind) in enumerate(GEE_FITS):
        worst = np.argmax(np.abs(bias[j] / noise[j]))
        lines.append(
            [
                sample,
                f"`{method}`",
                kind,
                f"{bias[j, worst]:.4f} ± {noise[j, worst]:.4f}",
                f"{covered[j].min():.3f} to {covered[j].max():.3f}",
                f"{variance[j] / variance[0]:.2f}",
            ]
        )
    return table(
        ["Sample", "Method", "Correlation", "Most significant bias", "Coverage", "Variance ratio"],
        lines,
    )


def cost():
    formula = "y ~ x0 + x1 | x0"
    fits = {
        "mixed_zeroinfl": lambda d: rmf.mixed_zeroinfl(formula, d, groups="group").fit(),
        "gee_zeroinfl": lambda d: rmf.gee_zeroinfl(formula, d, groups="group").fit(),
        "mixedlm_mixture": lambda d: growth_model(d).fit("t"),
    }
    lines, sizes = [], (1000, 4000, 16_000)
    for name, fit in fits.items():
        make = partial(growth_sample, "t3", 0) if "lm" in name else workloads.repeated_counts
        times = [np.median(timeit.repeat(partial(fit, make(n)), number=1, repeat=3)) for n in sizes]
        lines.append([f"`{name}`", *(f"{spent:.2f}" for spent in times)])
    return table(["Seconds", *(f"{size:,} groups" for size in sizes)], lines)


if __name__ == "__main__":
    for study in sys.argv[1:] or ("growth", "lungs", "gee", "cost"):
        publish("speed" if study == "cost" else "validation", f"groups {study}", globals()[study]())
