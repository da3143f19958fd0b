"""Mixtures: agreement across seeds, Bai's (2014) example 1, and Poisson mixtures with outliers.

Run ``python benchmarks/mixtures.py [samples]``.
"""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logit
from simulation import publish_table, run

import robustmix.formula.api as rmf
from robustmix import datasets

REFERENCES = Path(__file__).parent.parent / "tests" / "data" / "reference_fits.json"
ROWS = 400
ERRORS = {
    "I: normal": lambda rng: rng.normal(size=ROWS),
    "II: t3": lambda rng: rng.standard_t(3, ROWS),
    "IV: contaminated": lambda rng: rng.normal(size=ROWS) * np.where(rng.random(ROWS) < 0.05, 5, 1),
    "V: leverage": lambda rng: rng.normal(size=ROWS),
}
POISSON = np.array([[1.0, 0.5], [2.5, 0.5]])  # intercepts and slopes; 40% are in the first
OUTLIERS = {
    "y + 50": lambda y, rng: y + 50,
    "y from 60 to 300": lambda y, rng: rng.integers(60, 301, len(y)),
}


def bai(case, seed):
    """Return the errors and standard errors of the six coefficients and the mixing log odds."""
    rng = np.random.default_rng([list(ERRORS).index(case), seed])
    data = pd.DataFrame(rng.normal(size=(ROWS, 2)), columns=["x1", "x2"])
    data["y"] = np.where(rng.random(ROWS) < 0.25, 1, -1) * (data.x1 + data.x2) + ERRORS[case](rng)
    if case.startswith("V"):
        data.iloc[: ROWS // 20] = [20, 20, 100]
    result = rmf.mixture("y ~ x1 + x2", data, equal_scale=True).fit("robust")
    sign = np.sign(result.params.iloc[1:3].sum() - result.params.iloc[4:6].sum())
    truth = sign * np.array([0, 1, 1, 0, -1, -1, logit(0.75)])
    return result.params.drop("sigma") - truth, result.bse.drop("sigma")


def poisson(outliers, seed):
    """Return the coefficients' summed squared error: clean ML, spoiled ML and spoiled robust."""
    rng = np.random.default_rng(seed)
    x, component = rng.random(ROWS), 1 * (rng.random(ROWS) > 0.4)
    clean = pd.DataFrame(
        {"x": x, "y": rng.poisson(np.exp(POISSON[component, 0] + POISSON[component, 1] * x))}
    )
    spoiled, bad = clean.copy(), clean.index < ROWS // 20
    spoiled.loc[bad, "y"] = OUTLIERS[outliers](clean.y[bad], rng)
    fits = [(clean, "ml"), (spoiled, "ml"), (spoiled, "robust")]
    results = [rmf.mixture("y ~ x", data, family="poisson").fit(method) for data, method in fits]
    return [((result.params[:4] - POISSON.ravel()) ** 2).sum() for result in results]


def real_data(seed):
    """Return the log-likelihood of each reference model from this seed."""
    entries = [
        e
        for e in json.loads(REFERENCES.read_text())
        if "local_maxima" in e and "second" not in e["name"]
    ]
    models = {
        e["name"]: rmf.mixture(e["formula"], datasets.load(e["data"]), **e["model_options"])
        for e in entries
    }
    return {name: round(model.fit(seed=seed).llf, 4) for name, model in models.items()}


def main(count):
    heights = pd.DataFrame(run(real_data, 20))
    table = [
        [name, column.mode()[0], column.value_counts().max()] for name, column in heights.items()
    ]
    publish_table("mixture seeds", ["model", "log-likelihood", "seeds of 20 that reach it"], table)

    table = []
    for case in ERRORS:
        errors, deviations = np.array(run(partial(bai, case), count)).transpose(1, 0, 2)
        wrong = (np.abs(errors[:, [1, 2, 4, 5]]) > 0.75).any(axis=1)
        cover = (np.abs(errors) < 1.96 * deviations).mean(axis=0)
        table.append([case, wrong.mean(), ", ".join(f"{share:.3f}" for share in cover)])
    publish_table("mixture roots", ["case", "wrong root", "coverage of 95% intervals"], table)

    table = []
    for outliers in OUTLIERS:
        clean, ml, robust = np.mean(run(partial(poisson, outliers), count), axis=0)
        table.append([outliers, ml / clean, robust / clean])
    publish_table("mixture counts", ["5% outliers", "MSE ratio, ml", "MSE ratio, robust"], table)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
