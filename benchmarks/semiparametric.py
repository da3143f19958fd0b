"""Roemmele's (2019) two designs for a smooth zero probability: 200 samples of 400 rows.

Run ``python benchmarks/semiparametric.py [curves | test | cost]``.
"""

import sys
import timeit
from functools import partial

import numpy as np
import pandas as pd
from simulation import publish, run, table

import robustmix.formula.api as rmf

SAMPLES, REPLICATES = 200, 19
DESIGNS = {  # the covariate's range, the coefficients, and the zero probability
    "section 2.4": (1, [0.5, 1.5], lambda x: 0.2 + 0.75 * np.sin(np.pi * x)),
    "appendix": (10, [0.1, 0.2], lambda x: 1 / (3 + np.sin(x))),
    "constant": (1, [0.5, 1.5], lambda x: 0.2 + 0 * x),
}
FITS = [
    ("clean", "ml", {}),
    ("clean", "ml", {"degree": 1}),
    ("clean", "robust", {}),
    ("contaminated", "ml", {}),
    ("contaminated", "robust", {}),
]


def samples(design, seed, rows=400):
    rng = np.random.default_rng(seed)
    top, (intercept, slope), curve = DESIGNS[design]
    x = top * rng.random(rows)
    y = rng.poisson(np.exp(intercept + slope * x)) * (rng.random(rows) > curve(x))
    clean = pd.DataFrame({"x": x, "y": y})
    return {
        "clean": clean,
        "contaminated": clean.assign(y=y + 25 * (rng.permutation(rows) < rows / 20)),
    }


def accuracy(design, seed):
    data, (_, truth, curve) = samples(design, seed), DESIGNS[design]
    results = [
        rmf.semiparametric_zeroinfl("y ~ x | x", data[sample]).fit(method, **options)
        for sample, method, options in FITS
    ]
    results.append(rmf.zeroinfl("y ~ x | x", data["clean"]).fit())
    return [
        [
            np.sqrt(np.mean((r.predict(which="prob-inflate") - curve(data["clean"].x)) ** 2)),
            *(r.params[:2] - truth),
            *r.bse[:2],
            r.converged,
        ]
        for r in results
    ]


def curves():
    lines = []
    for design in ("section 2.4", "appendix"):
        outcome = np.array(run(partial(accuracy, design), SAMPLES))
        assert outcome[..., 5].all(), "a fit did not converge"
        rase, errors, deviations = outcome[..., 0], outcome[..., 1:3], outcome[..., 3:5]
        mse = (errors**2).sum(axis=2).mean(axis=0)
        covered = (np.abs(errors) < 1.96 * deviations).mean(axis=0)
        for j, (sample, method, options) in enumerate([*FITS, ("clean", "zeroinfl", {})]):
            lines.append(
                [
                    design,
                    sample,
                    f"`{method}`" + ", degree 1" * bool(options),
                    f"{rase[:, j].mean():.4f} ± {rase[:, j].std() / np.sqrt(SAMPLES):.4f}",
                    ", ".join(f"{share:.3f}" for share in covered[j]),
                    f"{mse[j] / mse[0]:.2f}",
                ]
            )
    return table(["Design", "Sample", "Fit", "RASE of the curve", "Coverage", "MSE ratio"], lines)


def rejects(design, seed):
    data = samples(design, seed)["clean"]
    smooth = rmf.semiparametric_zeroinfl("y ~ x | x", data).fit()
    line = rmf.zeroinfl("y ~ x | x", data).fit()
    return smooth.compare_lr_test(line, REPLICATES, seed=seed).pvalue <= 0.05


def test():
    size, power = (np.mean(run(partial(rejects, d), SAMPLES)) for d in ("constant", "section 2.4"))
    return (
        f"With {REPLICATES} bootstrap samples, the 5% test of a logistic zero part rejects in "
        f"{size:.3f} of the samples whose zero probability is 0.2, and in {power:.3f} of those "
        "with the curve of section 2.4.\n"
    )


def cost():
    data = samples("section 2.4", 0, 100_000)["clean"]
    smooth, line = (
        np.median(timeit.repeat(fit, number=1, repeat=5))
        for fit in (
            lambda: rmf.semiparametric_zeroinfl("y ~ x | x", data).fit(bandwidth=0.03),
            lambda: rmf.zeroinfl("y ~ x | x", data).fit(),
        )
    )
    return (
        f"At a given bandwidth, 100,000 rows take {smooth:.2f} s, or {smooth / line:.1f} times as "
        "long as the parametric fit.\n"
    )


if __name__ == "__main__":
    for study in sys.argv[1:] or ("curves", "test", "cost"):
        publish("validation", f"semiparametric {study}", globals()[study]())
