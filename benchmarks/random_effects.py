"""Random effects under bad rows, covariates and groups: python benchmarks/random_effects.py [reps].

Names of designs or of cases after the number of replicates run only those, and publish nothing.
"""

import sys
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special
from simulation import publish_table, run, table

import robustmix.formula.api as rmf

CASES = ("clean", "rows", "groups", "both", "covariates")
SLOPES = {"x": 0.3, "g": 0.4}


@dataclass(frozen=True)
class Design:
    groups: int = 50
    size: int = 10
    mean: float = 3.0
    model: str = "glm"
    alpha: float = 0.0
    sd: float = 0.5
    slope_sd: float = 0.0
    crossed: int = 0

    def fit(self, data, method):
        terms = (
            "(1 + x | id)" if self.slope_sd else "(1 | id)" + " + (1 | other)" * bool(self.crossed)
        )
        formula = f"y ~ x + g + {terms}" + " | 1" * (self.model != "glm")
        family = "negbin" if self.alpha else "poisson"
        return getattr(rmf, self.model)(formula, data, family=family).fit(method)

    def counts(self, mean, rng):
        if self.alpha:
            return rng.negative_binomial(1 / self.alpha, 1 / (1 + self.alpha * mean))
        return rng.poisson(mean)

    def sample(self, case, seed):
        """Return a clean sample, and the same one contaminated."""
        rng = np.random.default_rng([seed, self.groups])
        group = np.repeat(np.arange(self.groups), self.size)
        data = pd.DataFrame({"id": group, "x": rng.normal(size=len(group)), "g": group % 2 - 0.5})
        effects = rng.normal(0, [self.sd, self.slope_sd], (self.groups, 2))[group]
        eta = np.log(self.mean) + data[list(SLOPES)].to_numpy() @ list(SLOPES.values())
        eta += effects[:, 0] + effects[:, 1] * data.x.to_numpy()
        if self.crossed:
            data["other"] = rng.integers(self.crossed, size=len(group))
            eta += rng.normal(0, 0.3, self.crossed)[data.other]
        is_zero = (rng.random(len(group)) < special.expit(-1)) & (self.model != "glm")

        def draw(eta):
            y = self.counts(np.exp(eta), rng)
            while self.model == "hurdle" and not y.all():
                y[y == 0] = self.counts(np.exp(eta[y == 0]), rng)
            return y * ~is_zero

        clean = data.assign(y=draw(eta))
        data = clean.copy()
        rows = rng.choice(len(group), round(0.05 * len(group)), replace=False)
        shifted = np.isin(group, rng.choice(self.groups, round(0.06 * self.groups), replace=False))
        if case in ("groups", "both"):
            data["y"] = np.where(shifted, draw(eta + 5 * self.sd), data.y)
        if case in ("rows", "both"):
            data.loc[rows, "y"] += 30
        if case == "covariates":
            data.loc[rows, "x"] = rng.normal(-6, 0.5, len(rows))
        return clean, data


SMALL = {"groups": 100, "size": 4, "mean": 1.0}
DESIGNS = {
    "Poisson A": Design(),
    "ZIP A": Design(model="zeroinfl"),
    "Poisson B": Design(**SMALL),
    "ZIP B": Design(**SMALL, model="zeroinfl"),
    "negbin": Design(alpha=0.3),
    "hurdle": Design(model="hurdle"),
    "slopes": Design(slope_sd=0.2),
    "crossed": Design(groups=60, crossed=30),
}


def replicate(design, cases, seed):
    truth = pd.Series({"Intercept": np.log(design.mean), **SLOPES, "id_sd[Intercept]": design.sd})

    def errors(data, method):
        fit = design.fit(data, method)
        low, high = fit.conf_int().loc[truth.index].to_numpy().T
        covered = (low <= truth) & (truth <= high) & np.isfinite(high)
        return [fit.params[truth.index] - truth, covered, np.full(len(truth), fit.converged)]

    samples = [design.sample(case, seed) for case in cases]
    return [
        errors(samples[0][0], "ml"),
        *(errors(data, "robust") for _, data in samples),
        errors(samples[-1][1], "ml"),
    ]


def study(name, cases, reps):
    cases = sorted(cases, key=lambda case: case == "both")
    outcomes = np.array(run(partial(replicate, DESIGNS[name], cases), reps), dtype=float)
    errors, covered, converged = outcomes.transpose(2, 1, 0, 3)
    ratios = (errors**2).mean(axis=1) / (errors[0] ** 2).mean(axis=0)
    labels = ["clean, by ML", *cases, f"{cases[-1]}, by ML"]
    return [
        [
            name,
            label,
            ", ".join(f"{ratio:.2f}" for ratio in ratios[j, :3]),
            ", ".join(f"{share:.3f}" for share in covered[j].mean(axis=0)[:3]),
            f"{errors[j, :, 3].mean():+.3f}",
            f"{converged[j].mean():.3f}",
        ]
        for j, label in enumerate(labels)
    ]


if __name__ == "__main__":
    reps, chosen = int(sys.argv[1]) if sys.argv[1:] else 300, sys.argv[2:]
    cases = [case for case in CASES if case in chosen] or CASES
    header = ["design", "data", "MSE ratio", "coverage", "bias of sd", "converged"]
    names = [name for name in DESIGNS if name in chosen] or DESIGNS
    rows = []
    for name in names:
        rows += (own := study(name, cases, reps))
        print(table(header, own), file=sys.stderr)
    if not chosen:
        publish_table("random effects", header, rows)
