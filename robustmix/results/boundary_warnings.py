"""What a fit at a boundary reports: which parameters diverged, and why."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import DISPERSION, MEAN, ModelData
from robustmix.estimators.estimate import Estimate
from robustmix.exceptions import FitWarning
from robustmix.inference.covariance import Covariance
from robustmix.inference.prediction import QUANTITIES, predict
from robustmix.messages import listing, plural
from robustmix.numerics.design import factor_terms, level_weights
from robustmix.numerics.low_rank import row_norms
from robustmix.results import outliers
from robustmix.results.effect_warnings import parameters_of, singular_terms
from robustmix.results.outliers import RejectionCounts
from robustmix.results.specification import Specification


def boundary_warnings(
    spec: Specification, estimate: Estimate, uncertainty: Covariance, counts: RejectionCounts | None
) -> list[FitWarning]:
    """Name what diverged and why. ``counts`` are those of a robust fit's rejected rows."""
    params, details = estimate.all_params, estimate.details
    erased = counts and any(level.loses_all for level in (counts.overall, *counts.levels))
    thin = counts and outliers.is_thin(spec, counts)
    unbounded = np.isinf(uncertainty.errors)
    # A coefficient that diverges only together with a dispersion is not separated.
    # Nor is a dispersion at its limit if it only leans a little on separated coefficients.
    leans = spec.positive & (row_norms(uncertainty.flat) < 100 * row_norms(uncertainty.root))
    leans &= (unbounded & ~spec.positive).any()
    limits = np.flatnonzero(unbounded & spec.positive & ~leans)
    alone = unbounded
    if limits.size:
        alone = np.isinf(uncertainty.apart_from(limits).errors)
    carried = [spec.names[j] for j in np.flatnonzero(unbounded & ~alone & ~spec.positive)]
    unbounded = alone | (unbounded & spec.positive)
    findings, singular = list(details.get("boundaries", ())), details.get("singular", ())
    kinds = defaultdict[str, list[str]](list)
    if singular:
        kinds["singular-effects"] += parameters_of(spec, singular)
    elif findings and estimate.pinned is None:
        kinds["link-limit"] = []
    findings += singular_terms(spec, params, singular)
    for part, positions in spec.located_parts():
        open_positions = positions[unbounded[positions]]
        own = [spec.names[position] for position in open_positions]
        if not own:
            continue
        kind, names = "dispersion-limit", listing(own)
        if (part.signed or part.is_random) and not part.limit:
            kind = "singular-effects"
            if not (singular or part.signed):
                findings.append(f"The data do not determine {names}: leave that random term out.")
        elif part.design is None and (part.is_random or not leans[open_positions].all()):
            kind = "singular-effects" if part.is_random else kind
            value = params[open_positions[0]]
            advice = part.limit or _limit_advice(spec, value)
            findings.append(f"{names} is at its limit ({value:.3g}): {advice}.")
        elif part.design == DISPERSION:
            advice = _limit_advice(spec, _extreme_dispersion(spec, params))
            findings.append(
                f"{names} diverged, as the dispersion is at its limit in some rows. There, "
                f"{advice}. Merge levels, or drop a term from dispersion=."
            )
        elif part.is_inflation and _is_uninflated(spec, params):
            kind, glm = "no-inflation", f"glm() with family={spec.likelihood.family.name!r}"
            simpler = "zero_inflated=False" if spec.components else glm
            findings.append(
                f"There is no zero inflation ({names} diverged to infinity): {simpler} is simpler "
                "and fits as well."
            )
        else:
            kind = "separation"
        kinds[kind] += own
    separated = kinds.get("separation")
    if separated:
        findings += _constant_levels(spec)
    if carried:
        kinds["dispersion-limit"] += carried
        findings.append(f"{listing(carried)} diverged with it.")
    if separated and not spec.has_linear_mean:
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
        )
        if counts and counts.rejected:
            findings.append("The rejected rows may be the cause: see outliers().")
    if uncertainty.is_at_boundary:
        others = "take them as known" if thin else "are valid"
        findings.append(
            f"Such parameters have no standard error or test; those of the others {others}."
        )
    if estimate.criterion is not None:
        findings.append("A Hellinger fit's cells can also be too coarse: try method='robust'.")
    message = " ".join(["The fit is at a boundary.", *findings])
    return [
        FitWarning(kind, message, tuple(dict.fromkeys(own)))
        for kind, own in (kinds or {"boundary": []}).items()
    ]


def _limit_advice(spec: Specification, dispersion: float) -> str:
    low, high = spec.likelihood.family.parent.limit_advice
    return high if (dispersion > 1 and high) or not low else low


def _extreme_dispersion(spec: Specification, params: Array) -> float:
    """Return a modelled dispersion that is at its floor or ceiling, or else the farthest from 1."""
    predictors = (p for p in spec.likelihood.predictors if p.is_dispersion)
    unlinked, taus = np.hstack(
        [[eta := p.linear(params, spec.rows), p.linked(eta).value] for p in predictors]
    )
    return float(np.exp(taus[np.argmax(np.abs(taus) + 1e3 * np.abs(unlinked - taus))]))


def _constant_levels(spec: Specification) -> Iterator[str]:
    """Count, for each large factor of the mean, the levels with only zeros or only successes."""
    info, family = spec.metadata.design_info, spec.likelihood.family
    terms = factor_terms(spec.rows.designs[MEAN])
    if info is None or not terms or not family.discrete:
        return

    def others(rows: ModelData) -> tuple[Array, ...]:
        masks = rows.y != 0, rows.y != family.largest(rows.trials)
        return tuple(
            map(
                np.array,
                zip(*(level_weights(rows.designs[MEAN], 1.0 * m) for m in masks), strict=True),
            )
        )

    by_name = {t.name: (t, own) for t, own in zip(terms, spec.rows.sum(others), strict=True)}
    for name in filter(info.factors.__contains__, by_name):
        (term, counts), levels = by_name[name], info.factors[name].levels or []
        for outcome, own in zip(("zeros", "successes"), counts, strict=True):
            if (constant := np.flatnonzero(own == 0)).size:
                named = listing((levels[j] for j in constant), 5)
                count = plural(constant.size, "level")
                yield f"{name!r} has {count} with only {outcome}, namely {named}."
        is_reference = np.diff(term.contrast.indptr) == 0
        if not counts[:, is_reference].all():
            yield (
                "One is the reference level, so every contrast with it is infinite: choose "
                f"another with Treatment({levels[int(np.argmax(counts.min(axis=0)))]!r})."
            )


def _is_uninflated(spec: Specification, params: Array) -> bool:
    shares = predict(spec.likelihood, params, spec.rows, QUANTITIES["prob-inflate"])
    return bool(shares.max() < 1e-6)  # no row in a million would be a structural zero
