"""The bias of contamination fits to clean samples of 500 rows, with and without the correction.

Run ``python benchmarks/contamination.py [samples]``.
"""

import sys

import numpy as np
from simulation import publish_table, run

import robustmix.formula.api as rmf

ROWS = 500
FITS = {
    "ml": ("ml", {}),
    "default": ("contamination", {}),
    "uncorrected": ("contamination", {"consistent": False, "n_starts": 1}),
}


def replicate(seed):
    """Return the errors of sigma, and of a Poisson intercept and slope at a mean of 0.2."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=ROWS)
    line = rmf.glm("y ~ x", {"x": x, "y": x + rng.normal(size=ROWS)})
    rare = rmf.glm("y ~ x", {"x": x, "y": rng.poisson(0.2 * np.exp(0.3 * x))}, family="poisson")
    return [
        [
            line.fit(method, **options).params.sigma - 1,
            *(rare.fit(method, **options).params - [np.log(0.2), 0.3]),
        ]
        for method, options in FITS.values()
    ]


if __name__ == "__main__":
    errors = np.array(run(replicate, int(sys.argv[1]) if len(sys.argv) > 1 else 200))
    bias, noise = errors.mean(axis=0), errors.std(axis=0) / np.sqrt(len(errors))
    table = [
        [name, *(f"{b:.4f} ± {e:.4f}" for b, e in zip(*pair, strict=True))]
        for name, *pair in zip(FITS, bias, noise, strict=True)
    ]
    publish_table("contamination", ["fit", "sigma", "Poisson intercept", "Poisson slope"], table)
