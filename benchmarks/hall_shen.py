"""The three simulation studies of Hall & Shen (2010): zero-inflated Poisson samples of 200 rows.

Run ``python benchmarks/hall_shen.py [samples]``.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from simulation import publish_table, run

import robustmix.formula.api as rmf

ROWS = 200
STUDIES = {  # count coefficients, and the zero part's coefficients on x1, x2 and x3
    1: ([1, 2, 1, 0.1], [logit(0.2), logit(0.2), 0]),
    2: ([0, 1, 1, 0.1], [-1, -0.5, 0.5]),
    3: ([1, 2, 1, 1], [-2, -1.5, 0.5]),
}
FITS = [
    ("clean", "ml"),
    ("clean", "robust"),
    ("contaminated", "ml"),
    ("contaminated", "res"),
    ("contaminated", "robust"),
]


def samples(study, seed):
    rng = np.random.default_rng([study, seed])
    count, zero = STUDIES[study]
    first = 1.0 * (np.arange(ROWS) < ROWS / 2)
    x = np.column_stack([first, 1 - first, rng.random(ROWS), rng.normal(size=ROWS)])
    clean = pd.DataFrame(x, columns=["x1", "x2", "x3", "x4"])
    clean["y"] = rng.poisson(np.exp(x @ count)) * (rng.random(ROWS) > expit(x[:, :3] @ zero))
    spoiled = clean.copy()
    column, share, shift = ("x3", 0.01, 3) if study == 3 else ("y", 0.05, 15)
    spoiled.loc[rng.choice(ROWS, round(share * ROWS), replace=False), column] += shift
    return {"clean": clean, "contaminated": spoiled}


def replicate(study, seed):
    """Return, for each fit, the count coefficients' errors and standard errors, and convergence."""
    data = samples(study, seed)
    formula = "y ~ 0 + x1 + x2 + x3 + x4 | " + ("1" if study == 1 else "0 + x1 + x2 + x3")
    results = [rmf.zeroinfl(formula, data[sample]).fit(method) for sample, method in FITS]
    return [[*(r.params[:4] - STUDIES[study][0]), *r.bse[:4], r.converged] for r in results]


def main(count):
    table = []
    for study in STUDIES:
        outcome = np.array(run(partial(replicate, study), count))
        errors, deviations, converged = outcome[..., :4], outcome[..., 4:8], outcome[..., 8]
        mse = (errors**2).sum(axis=2).mean(axis=0)
        sizes = (np.abs(errors) > 1.96 * deviations).mean(axis=0)
        for j, (sample, method) in enumerate(FITS):
            bias = errors[:, j].mean(axis=0)
            worst = np.argmax(np.abs(bias))
            noise = errors[:, j, worst].std() / np.sqrt(count)
            figures = f"{bias[worst]:.3f} ± {noise:.3f}", sizes[j].max(), f"{mse[j] / mse[0]:.2f}"
            table.append([study, sample, f"`{method}`", *figures, converged[:, j].mean()])
    header = ["Study", "Sample", "Method", "Bias", "Wald size", "MSE ratio", "Converged"]
    publish_table("hall shen", header, table)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 500)
