"""Data that a model cannot be fitted to."""

from collections import Counter

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import DISPERSION, MEAN, MIXING, SHARED
from robustmix.estimators.equations import assembler_of
from robustmix.families.registry import FAMILIES
from robustmix.formula.model_frame import Metadata, ModelFrame
from robustmix.likelihoods.correlation import Autoregressive
from robustmix.messages import choose, listing, plural, refuse_rows
from robustmix.models.identification import check_random_terms
from robustmix.models.support import check_support, check_totals
from robustmix.numerics.assembly import TermAssembler
from robustmix.numerics.design import MOST_COLUMNS, MOST_LEVELS, Design, factor_terms, side_by_side
from robustmix.numerics.rank import collinearity
from robustmix.numerics.threads import numerics
from robustmix.results.specification import Specification

_LEAST_FOR_PENALTY = 10  # rows; so few are more likely a mistake than wide data
_MOST_CROSSED = 25_000_000  # one factor's parameters times the others: 200 MB a matrix
_TRUNCATED = (
    " But if a zero cannot be observed, the counts are truncated and that would be biased: use "
    "truncated=True."
)


@numerics()
def check(spec: Specification, *, is_penalised: bool = False) -> None:
    """Refuse data that no model could be fitted to. A penalty makes up for too few rows."""
    if "exposure" in spec.metadata.options and spec.options["link"] != "log":
        raise ValueError(
            "exposure= multiplies the mean, which needs the log link. "
            "Use offset=, or for a binomial cbind(successes, failures)."
        )
    _check_size(spec)
    _check_response(spec)
    total, size = spec.metadata.total_weight, len(spec.names)
    if total < size and not is_penalised:
        nobs, dropped = spec.metadata.nobs, spec.metadata.n_missing
        have = plural(total, "row") if total == nobs else f"a total weight of {total:g}"
        have += f" ({dropped:,} more have missing values)" if dropped else ""
        raise ValueError(
            f"The model has {size} parameters, but the data has only {have}. Use fewer terms, or "
            f"more data{', or a smaller k in s()' * bool(spec.curves)}"
            f"{', or fit_regularized()' * is_wide(spec)}."
        )
    repeated = [name for name, count in Counter(spec.names).items() if count > 1]
    if repeated:
        raise ValueError(f"Two parameters would be called {listing(repeated)}. Rename that column.")
    if is_penalised:
        return
    rows, names = spec.rows, spec.metadata.names
    if SHARED in names:
        both = side_by_side([rows.designs[MEAN], rows.designs[SHARED]])
        check_rank(both, rows.weights, names[MEAN] + names[SHARED])
    for design, part in {part.design: part for part in spec.parts}.items():
        if design in (MEAN, MIXING, DISPERSION) and spec.has_linear_mean:
            free, columns = spec.likelihood.unpenalised(design, rows.design(design))
            labels = part.labels if spec.components and design != DISPERSION else part.names
            check_rank(free, rows.weights, [labels[j] for j in columns])
    if spec.metadata.random:
        check_random_terms(spec)
    if rows.groups is not None and spec.components:
        _check_groups(spec, rows.groups)


def is_wide(spec: Specification) -> bool:
    """Say whether it has more parameters than rows, and yet could be fitted under a penalty."""
    can_be = spec.is_plain and spec.has_linear_mean and not (spec.components or spec.dask_data)
    return can_be and _LEAST_FOR_PENALTY <= spec.metadata.total_weight < len(spec.names)


def _check_size(spec: Specification) -> None:
    """Refuse factors with more levels than the model can take, before any memory is taken."""
    designs = spec.rows.designs.values()
    terms = [term for design in designs for term in factor_terms(design)]
    if not terms:
        return
    largest, assembler = (
        max(terms, key=lambda t: t.levels),
        assembler_of(spec.likelihood, spec.rows),
    )
    has = f"{largest.name!r} has {largest.levels:,} levels"
    if largest.levels > max(MOST_COLUMNS, 0.9 * spec.metadata.total_weight):
        raise ValueError(
            f"{has} in {spec.metadata.nobs:,} rows. Merge levels; or, if it is an id, leave it out "
            "and fit with cov_type='cluster'."
        )
    if not (spec.is_plain and assembler.eliminates):
        if max(design.shape[1] for design in designs) > MOST_COLUMNS:
            raise ValueError(
                f"{has}, and this model's designs have at most {MOST_COLUMNS:,} columns. Merge "
                f"levels; glm(), zeroinfl() and hurdle() take up to {MOST_LEVELS:,} in one factor."
            )
        return
    assert isinstance(assembler, TermAssembler)
    others = len(assembler.rest)
    most = min(_MOST_CROSSED // assembler.levels.size, len(designs) * MOST_COLUMNS + 1)
    if others > most:
        raise ValueError(
            f"{has}, which leaves room for {most:,} other parameters, and the model has "
            f"{others:,}. Merge the levels of a factor, or leave it out of a part."
        )


def _check_groups(spec: Specification, groups: Array) -> None:
    rows, likelihood = spec.data.rows, spec.likelihood
    name = spec.metadata.options["groups"] or "groups"
    first = np.unique(groups, return_index=True)[1]
    if len(first) < len(likelihood.components):
        raise ValueError(
            f"{name!r} has {plural(len(first), 'group')}, too few for {len(likelihood.components)} "
            "components. Use a smaller k, or no groups."
        )
    design = rows.matrix(MIXING)
    for label, column in zip(spec.metadata.names[MIXING], design.T, strict=True):
        advice = (
            "A group is in one component, so the terms after the '|' must describe whole groups."
        )
        varies = ~np.isclose(column, column[first][groups], rtol=1e-9, atol=0)
        refuse_rows(
            varies, label, f"varies within {name!r}", column, spec.data.selection.index, advice
        )
    if likelihood.has_point_mass and not likelihood.family.discrete:
        raise ValueError(
            f"With groups, zero_inflated=True means groups that are all zeros, and leaves a "
            f"{likelihood.family.name} response no other zeros. Fit the nonzero rows, with subset=."
        )


def _check_response(spec: Specification) -> None:
    rows, nobs = spec.rows, spec.metadata.nobs
    name, family, y = spec.metadata.response, spec.likelihood.family.parent, rows.y
    if spec.sample is not None:
        check_support(spec.sample, spec.metadata, spec.likelihood)
    check_totals(spec)
    if not y.any():
        raise ValueError(
            f"{name!r} is zero in all {plural(nobs, 'row')}, so there is nothing to fit."
        )
    spread = y[spec.likelihood.is_informative(y)]
    spread = spread if spread.size else y[y != 0]
    if not family.discrete and np.ptp(spread) == 0:
        raise ValueError(
            f"{name!r} is constant: {spread[0]:g} in all "
            f"{plural(len(spread), 'nonzero row')}, so its {family.dispersion} cannot be "
            "estimated. For 0 and 1, use glm() with family='binomial'."
        )
    if spec.likelihood.has_point_mass and y.all():
        simpler = "zero_inflated=False" if spec.components else "glm()"
        raise ValueError(
            f"{name!r} has no zeros in its {plural(nobs, 'row')} (the smallest value is "
            f"{y.min():g}), so a zero part cannot be estimated. Use {simpler}."
            + (_TRUNCATED if family.discrete else "")
        )
    if 1.0 in spec.likelihood.masses and y.max() < 1:
        raise ValueError(f"{name!r} is never exactly 1, so leave out one_inflated=True.")
    several = len(spec.likelihood.components) > 1 and (rows.groups is None or not spec.components)
    binary = family.has_trials and (rows.trials is None or rows.trials.max() == 1)
    if binary and family.dispersion and family.has_likelihood:
        raise ValueError(
            f"{name!r} has one trial a row, which says nothing of {family.dispersion}. Use "
            "family='binomial', or give several trials a row as cbind(successes, failures)."
        )
    if several and binary and not _covariates_identify(spec):
        raise ValueError(
            f"{name!r} has one trial a row, so the model's components cannot be told apart. "
            "Use glm() with family='binomial', or a mixture with groups= of several rows, or with "
            "a covariate that has more values than the model has parameters."
        )
    if len(spec.likelihood.families) > 1 and np.ptp(y) == 0 and not rows.offsets:
        raise ValueError(f"{name!r} is constant ({y[0]:g}), so there are no components to find.")


def _covariates_identify(spec: Specification) -> bool:
    """Say whether a mixture of 0/1 responses has more patterns of covariates than parameters.

    The shape of the response curve then tells the components apart (Follmann & Lambert, 1991).
    """
    if len(spec.likelihood.families) < 2:
        return False
    means = np.hstack([x for part, x in spec.rows.designs.items() if part in (MEAN, SHARED)])
    return len(np.unique(means, axis=0)) > spec.likelihood.size


def check_rank(design: Design, weights: Array, names: list[str]) -> None:
    found = collinearity(design, weights)
    if found is None:
        return
    first, *others = (names[j] for j in found.dependent)
    cause = "is zero in every row in use"
    if found.partners.size:
        cause = f"is an exact linear combination of {listing(names[j] for j in found.partners)}"
    likewise = f" The same goes for {listing(others)}." if others else ""
    raise ValueError(
        f"The columns are collinear: {first!r} {cause}, so it has no effect of its own. "
        f"Drop a term, or merge levels.{likewise}"
    )


def require_counts(family: str, scale: str | None = None) -> None:
    """Refuse a family that is not for counts, or not on the given scale, and list the rest."""
    counts = [
        name
        for name, f in FAMILIES.items()
        if f.discrete and f.has_likelihood and scale in (None, f.scale)
    ]
    choose("family", family, counts)


def require_groups(kind: str, metadata: Metadata) -> None:
    if metadata.groups is None:
        raise ValueError(
            f"{kind}() needs groups=, the column that says which rows belong together."
        )
    if len(metadata.groups) < 2:
        name = metadata.options["groups"] or "groups"
        raise ValueError(f"{name!r} has one group, and {kind}() needs several.")


def check_series(metadata: Metadata, sample: ModelFrame, advice: str) -> None:
    """Refuse rows of one group at the same time, which AR(1) would correlate perfectly."""
    rows = sample.rows
    if (rows.weights != 1).any():
        raise ValueError(
            "With cov_struct='ar1', the copies of a row that freq_weights stand for would share "
            f"one time. {advice}"
        )
    if rows.time is not None:
        with np.errstate(all="ignore"):
            series = Autoregressive(rows)
        tied = np.zeros(len(rows), dtype=bool)
        tied[series.later] = rows.time[series.later] == rows.time[series.earlier]
        name, index = metadata.options["time"] or "time", sample.selection.index
        refuse_rows(tied, name, "repeats within a group", rows.time, index, advice)
