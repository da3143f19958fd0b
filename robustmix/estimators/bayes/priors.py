"""Priors that do not depend on the units of the covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, ModelData
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.messages import choose, number_between

DEFAULT_SD = 2.5  # weak on the log and logit scales
AREA_SCALES = ("area_sd", "inflate_area_sd")
LOG_DISPERSION_SD = 2.0  # 95% of the prior lies between 1/50 and 50


@dataclass(frozen=True)
class Priors:
    """``matrix @ coefficients - centre`` is standard normal. ``scales`` are the other priors'."""

    matrix: Array
    centre: Array
    scales: Mapping[str, float]
    text: str


def priors(likelihood: Likelihood, rows: ModelData, names: Sequence[str], prior_sd: Any) -> Priors:
    """``prior_sd`` is for a standard deviation of each covariate, or by name in its own units."""
    given: dict[str, float] = {}
    common, family = DEFAULT_SD, likelihood.family
    if hasattr(prior_sd, "keys"):
        settable = [name for name in names if name not in ("rho", "inflate_rho")]
        for name, sd in dict(prior_sd).items():
            key = choose("prior_sd's key", name, settable)
            given[key] = number_between("prior_sd", sd, 0, np.inf)
    else:
        common = number_between("prior_sd", prior_sd, 0, np.inf)

    linear = likelihood.predictors[: 1 + likelihood.has_point_mass]
    count = linear[-1].blocks[0].span.stop
    matrix, centre, level = np.zeros((count, count)), np.zeros(count), _level(likelihood, rows)
    for predictor in linear:
        span, design = predictor.blocks[0].span, rows.matrix(predictor.part)
        means, constant = np.average(design, 0, rows.weights), np.ptp(design, axis=0) == 0
        spreads = np.sqrt(np.average((design - means * constant.any()) ** 2, 0, rows.weights))
        for j, position in enumerate(range(span.start, span.stop)):
            own = given.get(names[position])
            if constant[j]:
                matrix[position, span] = means / (own or common)
                centre[position] = level / (own or common) if predictor.part == MEAN else 0.0
            else:
                matrix[position, position] = 1 / own if own else spreads[j] / common

    sentences = [
        f"a slope times its covariate's standard deviation is normal(0, {common:g})",
        f"at the covariates' means, the count predictor is normal({level:.3g}, {common:g})"
        + f" and the zero predictor normal(0, {common:g})" * likelihood.has_point_mass,
        *(f"but the sd for {key} is {sd:g}" for key, sd in given.items() if key in names[:count]),
    ]
    scales = {}
    if family.dispersion and family.is_poisson_gamma:  # its limit, the Poisson, must be plausible
        scales["dispersion"] = sd = given.get(family.dispersion, 1.0)
        sentences.append(f"sqrt({family.dispersion}) is half-normal({sd:g})")
    elif family.dispersion:
        scales["dispersion"] = sd = given.get(family.dispersion, LOG_DISPERSION_SD)
        sentences.append(f"log({family.dispersion}) is normal(0, {sd:g}), within its range")
    for name in (own for own in AREA_SCALES if own in names[count:]):
        scales[name] = sd = given.get(name, 1.0)
        rho = name.replace("area_sd", "rho")
        sentences.append(f"{name} is half-normal({sd:g}); {rho} is uniform(0, 1)")
    return Priors(matrix, centre, scales, "; ".join(sentences))


def _level(likelihood: Likelihood, rows: ModelData) -> float:
    """Return the count predictor of a typical nonzero row, so that an exposure's unit is moot."""
    if likelihood.family.scale == "logit":
        return 0.0
    logs = np.log(np.maximum(rows.y, 1)) - rows.offsets.get(MEAN, 0.0)
    return float(np.average(logs, weights=rows.weights * (rows.y > 0)))
