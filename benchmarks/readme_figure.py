"""Draw the README's picture. Run ``python benchmarks/readme_figure.py``."""

import matplotlib.pyplot as plt
import pandas as pd
from simulation import DOCS

import robustmix.formula.api as rmf
from robustmix import datasets

clean = datasets.load("nmes")
spoiled = clean.assign(visits=clean.visits.mask(clean.index % 100 == 0, 999))
grid = pd.DataFrame({"chronic": range(7)})
ax = plt.subplots(figsize=(6.4, 2.9), layout="constrained")[1]
means = clean.groupby("chronic").visits.mean()[:7]
ax.plot(means, "o", color="0.3", label="mean visits before the miscoding", zorder=3)
model = rmf.zeroinfl("visits ~ log1p(chronic) | chronic", spoiled, family="negbin")
for method, label, colour in [
    ("ml", "maximum likelihood", "#D55E00"),
    ("robust", "robust", "#0072B2"),
]:
    predicted = model.fit(method).get_prediction(grid)
    ax.plot(grid.chronic, predicted.predicted, color=colour, label=label)
    ax.fill_between(grid.chronic, *predicted.conf_int().T, color=colour, alpha=0.2, lw=0)
ax.set(xlabel="chronic conditions", ylabel="visits", title="1% of the visits miscoded as 999")
ax.set_ylim(0)
ax.legend(frameon=False)
ax.figure.savefig(DOCS / "robust.png", dpi=100)
