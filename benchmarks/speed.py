"""Maximum likelihood for a zero-inflated Poisson of a million rows, beside statsmodels.

Run ``python benchmarks/speed.py``.
"""

import statistics
import time

import numpy as np
import pandas as pd
from scipy.special import expit
from simulation import print_table
from statsmodels.discrete.count_model import ZeroInflatedPoisson

import robustmix.formula.api as rmf

ROWS = 10**6


def main():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(ROWS, 9))
    data = pd.DataFrame(x).add_prefix("x")
    structural = rng.random(ROWS) < expit(-0.7 + x[:, :3] @ [0.5, -0.3, 0.2])
    data["y"] = rng.poisson(np.exp(0.7 + x @ np.linspace(-0.2, 0.2, 9))) * ~structural
    formula = f"y ~ {' + '.join(data.columns[:9])} | x0 + x1 + x2"
    design = np.column_stack([np.ones(ROWS), x])

    def ours():
        return rmf.zeroinfl(formula, data).fit()

    def theirs():
        model = ZeroInflatedPoisson(data.y.to_numpy(), design, exog_infl=design[:, :4])
        return model.fit(maxiter=500, disp=0)

    table = []
    for name, fit in {"robustmix": ours, "statsmodels": theirs}.items():
        times = []
        for _ in range(3):
            start = time.perf_counter()
            result = fit()
            assert np.isfinite(result.bse).all()
            times.append(time.perf_counter() - start)
        table.append([name, statistics.median(times), result.llf])
    print_table(
        ["package", "seconds", "log-likelihood", "ratio"],
        [[*row, row[1] / table[0][1]] for row in table],
    )


if __name__ == "__main__":
    main()
