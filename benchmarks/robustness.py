"""How ``method="robust"`` holds wherever the bad rows are, and what it costs where there are none.

Run ``python benchmarks/robustness.py [samples] [studies]``; the studies are listed in `STUDIES`.
"""

import os
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from robustness_designs import CLEAN, SPOILED, VARIED, Design, raised
from simulation import DOCS, publish_table, run

import robustmix.formula.api as rmf
from robustmix import datasets

SHIFTS, SHARES = (1, 2, 3, 4, 5, 6, 8, 12), (0.05, 0.1, 0.2, 0.3)


def fit(model, method="robust"):
    """Return the result, and whether the fit warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return model.fit(method), bool(caught)


def replicate(designs, position, seed):
    design = {"spoiled": SPOILED, "varied": VARIED, "clean": CLEAN}[designs][position]
    clean, spoiled = design.samples(seed)
    ml, (result, warned) = clean.fit(), fit(spoiled)
    truth = design.truth(ml.params.index)
    errors = result.params[truth.index] - truth
    z = (errors / result.bse[truth.index]).abs()
    return {
        "ours": (errors**2).sum(),
        "ml": ((ml.params[truth.index] - truth) ** 2).sum(),
        "coverage": (z < 1.96).mean(),
        "silent": z.max() > 3.5 and not warned,
        "warned": warned,
        "sigma": result.params.get("sigma", np.nan),
    }


def study(name, designs, count):
    table = []
    for position, design in enumerate(designs):
        means = pd.DataFrame(run(partial(replicate, name, position), count)).astype(float).mean()
        sigma = "" if np.isnan(means.sigma) else f"{means.sigma:.2f}"
        figures = f"{means.ours / means.ml:.2f}", means.coverage, means.silent, means.warned, sigma
        table.append([design.name, design.label, *figures])
        print(table[-1], flush=True)
    header = ["design", "model", "MSE ratio", "coverage", "undetected failures", "warns", "sigma"]
    publish_table(f"robustness {name}", header, table)


def at_distance(seed):
    """Return clean ML's squared error, and that of ML and "robust" for each share and shift."""
    errors = np.zeros((3, len(SHARES), len(SHIFTS)))
    for i, j in np.ndindex(errors.shape[1:]):
        design = Design("shifted", "gaussian", raised(SHARES[i], SHIFTS[j]))
        clean, spoiled = design.samples(seed)
        fits = clean.fit(), spoiled.fit(), spoiled.fit("robust")
        errors[:, i, j] = [((one.params[:3] - design.beta) ** 2).sum() for one in fits]
    return errors


def distance(count):
    clean, *spoiled = np.mean(run(at_distance, count), axis=0)
    figure, axes = plt.subplots(1, 2, figsize=(7.5, 3.2), sharey=True, layout="constrained")
    colours = plt.cm.viridis(np.linspace(0, 0.85, len(SHARES)))
    for ax, errors, title in zip(axes, spoiled, ("maximum likelihood", "robust"), strict=True):
        for share, own, colour in zip(SHARES, errors / clean, colours, strict=True):
            ax.plot(SHIFTS, own, "o-", color=colour, markersize=4, label=f"{share:.0%}")
        ax.set(title=title, yscale="log", xlabel="outliers' distance, in standard deviations")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("MSE over that on clean data")
    axes[1].legend(title="share of the rows", frameon=False)
    figure.savefig(DOCS / "breakdown.png", dpi=100)
    print((spoiled[1] / clean).round(1))


def real_data():
    load, six = datasets.load, "hospital + health + chronic + gender + school + insurance"
    yield "nmes", rmf.zeroinfl(f"visits ~ {six}", load("nmes"), family="negbin")
    formula = "art ~ fem + mar + kid5 + phd + ment"
    yield "bioChemists", rmf.zeroinfl(formula, load("bioChemists"), family="negbin")
    yield "sleepstudy", rmf.glm("Reaction ~ Days", load("sleepstudy"))
    yield "epil", rmf.glm("y ~ lbase * trt + lage + V4", load("epil"), family="negbin")
    if folder := os.environ.get("ROBUSTMIX_CHECK_DATA"):
        shoots = pd.read_csv(Path(folder) / "appleshoots.csv")
        formula = "roots ~ C(photo) * C(bap) | C(photo)"
        yield "apple shoots", rmf.zeroinfl(formula, shoots, family="negbin")


def million_rows():
    """Yield models that miss a slight curve, an interaction and the errors' true distribution."""
    rng, n = np.random.default_rng(0), 10**6
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"]).assign(s=rng.lognormal(size=n))
    eta = data.eval("1 + 0.5 * a - 0.3 * b + 0.03 * a * (a + b) + 0.1 * log1p(s)")
    nonzero, noise = rng.random(n) > 0.3, rng.normal(size=n)

    def counts(frailty):
        return rng.poisson(np.exp(eta + frailty * noise)) * nonzero

    for name, kind, family, y in [
        ("a lognormal frailty of SD 0.1", "zeroinfl", "poisson", counts(0.1)),
        ("a lognormal frailty of SD 0.6", "zeroinfl", "negbin", counts(0.6)),
        ("t errors with 5 df", "glm", "gaussian", eta + rng.standard_t(5, n)),
        ("errors of skewness 0.7", "glm", "gaussian", eta + rng.gamma(8, 8**-0.5, n)),
        ("a probit link", "glm", "binomial", 1 * (2 * eta - 2 + noise > 0)),
    ]:
        formula = "y ~ a + b + s" + " | a" * (kind == "zeroinfl")
        yield (
            f"a million rows with {name}",
            getattr(rmf, kind)(formula, data.assign(y=y), family=family),
        )


def seconds(model, method):
    def once():
        start = time.perf_counter()
        fit(model, method)
        return time.perf_counter() - start

    return np.median([once() for _ in range(5)])


def untouched(count):
    table = []
    for name, model in [*real_data(), *million_rows()]:
        result, warned = fit(model)
        large = result.nobs > 10**5
        cost = f"{seconds(model, 'robust') / seconds(model, 'ml'):.1f}" if large else ""
        share = f"{len(result.outliers()) / result.nobs:.1%}"
        title = str(result.summary()).splitlines()[0].removesuffix(" regression")
        table.append([name, title, share, "yes" if warned else "no", cost])
    publish_table(
        "robustness untouched", ["data", "model", "rejected", "warns", "time relative to ML"], table
    )


STUDIES = {
    "spoiled": partial(study, "spoiled", SPOILED),
    "varied": partial(study, "varied", VARIED),
    "clean": partial(study, "clean", CLEAN),
    "distance": distance,
    "untouched": untouched,
}

if __name__ == "__main__":
    for name in sys.argv[2:] or STUDIES:
        STUDIES[name](int(sys.argv[1]) if len(sys.argv) > 1 else 200)
