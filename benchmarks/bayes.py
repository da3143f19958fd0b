"""Posterior sampling on real data, and the spatial model on simulated areas.

Run ``python benchmarks/bayes.py [cars | areas | infants]``. The real data may not be redistributed,
and are read from the folder in ``ROBUSTMIX_CHECK_DATA``.
"""

import os
import sys
import time

import numpy as np
import pandas as pd
from simulation import publish, run, table

import robustmix.formula.api as rmf

SIDE, ROWS_AN_AREA, SAMPLES = 8, 3, 40
TRUTH = pd.Series({"Intercept": 1.2, "x": 0.4, "inflate_Intercept": -1.0, "inflate_z": 0.8})
CLAIMS = (
    "numclaims ~ veh_value + bus + convertible + van + two_seater + utility + area_d + C(agecat)"
    " + offset(log(exposure)) | veh_value"
)


def read(name):
    return pd.read_csv(f"{os.environ['ROBUSTMIX_CHECK_DATA']}/{name}")


def cars():
    model, start = rmf.zeroinfl(CLAIMS, read("dataCar_derived.csv.gz")), time.perf_counter()
    posterior, seconds, ml = model.fit("bayes"), time.perf_counter() - start, model.fit()
    gaps = ((posterior.params - ml.params) / ml.bse).abs()
    return (
        f"On 67,856 car insurance policies, the posterior means are within {gaps.max():.2f} "
        "standard errors of maximum likelihood, and R-hat is at most "
        f"{posterior.r_hat.max():.3f}. That takes {seconds:.0f} s, and gives the slowest parameter "
        f"{posterior.ess.min() / seconds:.0f} effective draws a second.\n"
    )


def one_map(seed):
    rng = np.random.default_rng(seed)
    places = np.array(np.divmod(np.arange(SIDE**2), SIDE)).T
    adjacent = 1.0 * (np.abs(places - places[:, None]).sum(axis=2) == 1)
    covariance = 0.8**2 * np.linalg.inv(np.diag(adjacent.sum(axis=1)) - 0.9 * adjacent)
    effects = rng.multivariate_normal(np.zeros(SIDE**2), covariance)
    area = np.repeat(np.arange(SIDE**2), ROWS_AN_AREA)
    (x, z), (a, b, c, d) = rng.normal(size=(2, len(area))), TRUTH
    y = rng.poisson(np.exp(a + b * x + effects[area])) * (rng.logistic(size=len(x)) > c + d * z)
    data = {"y": y, "x": x, "z": z, "area": area}
    result = rmf.spatial_zeroinfl("y ~ x | z", data, area="area", neighbours=adjacent).fit(chains=2)
    limits = result.conf_int(0.1).loc[TRUTH.index]
    correlation = np.corrcoef(result.area_effects()["mean"], effects)[0, 1]
    return [*TRUTH.between(limits[0], limits[1]), correlation, result.r_hat.max()]


def areas():
    outcome = np.array(run(one_map, SAMPLES))
    shares = ", ".join(f"{share:.3f}" for share in outcome[:, :4].mean(axis=0))
    return (
        f"On {SAMPLES} simulated maps of {SIDE} by {SIDE} areas, with {ROWS_AN_AREA} rows each, "
        f"the four coefficients' 90% intervals cover {shares} (± 0.047). The area effects' "
        f"correlation with the truth averages {outcome[:, 4].mean():.2f}, and is at least "
        f"{outcome[:, 4].min():.2f}. R-hat is at most {outcome[:, 5].max():.3f}.\n"
    )


def infants():
    data, lines = read("nc_sids.csv"), []
    for name in ("CR85", "CC89"):
        for family in ("poisson", "negbin"):
            result = rmf.spatial_zeroinfl(
                "SID74 ~ I(NWBIR74 / BIR74) | 1",
                data,
                family=family,
                exposure="BIR74",
                area="CNTY_ID",
                neighbours=read(f"nc_sids_neighbours_{name}.csv"),
            ).fit()
            slope = f"{result.params.iloc[1]:.2f} ({result.bse.iloc[1]:.2f})"
            lines.append([name, family, slope, result.r_hat.max(), round(result.ess.min())])
    return table(["Neighbours", "Family", "Slope (sd)", "Largest R-hat", "Least ESS"], lines)


if __name__ == "__main__":
    for study in sys.argv[1:] or ("cars", "areas", "infants"):
        publish("validation", f"bayes {study}", globals()[study]())
