"""Naming the parameters that ran off to a boundary, and the cause."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.inference.covariance import Covariance
from robustmix.inference.prediction import QUANTITIES, predict
from robustmix.messages import listing
from robustmix.results import robust_report
from robustmix.results.levels import RejectionCounts
from robustmix.results.specification import Specification


def boundary_message(
    spec: Specification,
    params: Array,
    uncertainty: Covariance,
    details: Mapping[str, Any],
    counts: RejectionCounts | None,
) -> str:
    """Name what ran off and why. ``counts`` are those of a robust fit's rejected rows."""
    erased = counts and any(level.loses_all for level in (counts.everything, *counts.levels))
    thin = counts and robust_report.is_thin(spec, counts)
    unbounded = uncertainty.unbounded(np.eye(len(spec.names)))
    # A coefficient that runs off only together with a dispersion is not separated.
    limits = np.flatnonzero(unbounded & spec.positive)
    alone = (
        uncertainty.apart_from(limits).unbounded(np.eye(len(unbounded)))
        if limits.size
        else unbounded
    )
    carried = [
        name
        for name, own in zip(spec.names, unbounded & ~alone & ~spec.positive, strict=True)
        if own
    ]
    unbounded = alone | (unbounded & spec.positive)
    findings, separated = list(details.get("boundaries", ())), []
    for part, positions in spec.located_parts():
        open_positions = positions[unbounded[positions]]
        names = listing(spec.names[position] for position in open_positions)
        if not open_positions.size or part.signed:
            continue
        if part.design is None:
            family, value = spec.likelihood.family.parent, params[open_positions[0]]
            low, high = family.limit_advice
            advice = part.limit or (high if (value > 1 and high) or not low else low)
            findings.append(f"{names} is at its limit ({value:.3g}): {advice}.")
        elif part.prefix == "inflate_" and _is_uninflated(spec, params):
            simpler = (
                "zero_inflated=False"
                if spec.components
                else f"glm() with family={spec.likelihood.family.name!r}"
            )
            findings.append(
                f"There is no zero inflation ({names} ran off to infinity): {simpler} is simpler "
                "and fits as well."
            )
        else:
            separated += [spec.names[position] for position in open_positions]
    if carried:
        findings.append(f"{listing(carried)} ran off with it.")
    if separated and spec.likelihood.main.curve is not None:
        findings.append(
            f"The data cannot pin down {listing(separated)}: a simpler curve fits as well."
        )
    elif separated and erased:
        findings.append(
            f"Once the rejected rows are set aside, no finite estimate of {listing(separated)} is "
            "left: see outliers()."
        )
    elif separated:
        findings.append(
            f"The data give no finite estimate of {listing(separated)} (separation): some rows are "
            "predicted with certainty, or say nothing about a part. A model with those levels "
            "merged, or without the term in that part, is simpler."
            + " The rejected rows may be the cause: see outliers()."
            * bool(counts and counts.rejected)
        )
    if not uncertainty.flat.size:
        return " ".join(["The fit is at a boundary.", *findings])
    return " ".join(
        [
            "The fit is at a boundary.",
            *findings,
            "Such parameters have no standard error or test; those of the others "
            + ("take them as known." if thin else "are valid."),
        ]
    )


def _is_uninflated(spec: Specification, params: Array) -> bool:
    return bool(
        predict(spec.likelihood, params, spec.rows, QUANTITIES["prob-inflate"]).max() < 1e-6
    )
