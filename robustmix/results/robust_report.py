"""What a robust fit decided, and where its data are too thin, in the model's own names."""

from collections.abc import Iterator

import numpy as np

from robustmix._typing import Array
from robustmix.estimators.estimate import Choices
from robustmix.messages import listing, plural
from robustmix.results.levels import Level, RejectionCounts
from robustmix.results.specification import Specification

_MANY_FOR_COVARIATES = 0.06, 10  # as a share, and as a number
_HANDFUL = 10  # of nonzero counts in a level, or twice as many as there are parameters
_NOTABLE = 2.8  # a z statistic
_MOST_NAMED = 5


def decisions(spec: Specification, choices: Choices, tally: RejectionCounts) -> str:
    """Return the summary's line."""
    said = []
    if choices.tuning is not None:
        kind = (
            "strict tuning, as outliers lie near the bulk" if choices.is_strict else "usual tuning"
        )
        said.append(f"{kind} (c = {choices.tuning:.4g})")
    if choices.screens and tally.for_covariates:
        said.append(f"{plural(tally.for_covariates, 'row')} set aside for outlying covariates")
    if choices.kept_leverage:
        said.append("leverage points that agree with the other rows kept")
    said += [f"the end of a covariate set aside ({end})" for end in _ends(spec, choices)]
    return "; ".join(filter(None, [*said, choices.about_roots])) or "no leverage points set aside"


def decision_warnings(
    spec: Specification, choices: Choices, tally: RejectionCounts
) -> Iterator[str]:
    """Yield a warning for each decision that another reading of the data would reverse."""
    for end in _ends(spec, choices):
        yield (
            f"The rows with {end} do not follow the model that the others do, and are set aside "
            "(see outliers()). If they are right, the effect bends there: add a curve, such as a "
            "spline. The estimates describe the other rows."
        )
    if choices.is_strict:
        yield (
            "Some outliers lie so near the other rows that the usual tuning takes them in, so this "
            f"is a stricter fit (c = {choices.tuning:.3g}), which may still lean towards them. See "
            "outliers(), and compare with tuning=4.685. If they are real, the family's tail is "
            "too short."
        )
    elif choices.near_outliers:
        yield (
            "The surest rows have the other outcome more often than the model allows, as flipped "
            "labels or a wrong link would cause. Rejecting them would leave separation, so the fit "
            "keeps them, and its slopes may be too flat. Check the rows of lowest weight."
        )
    share = tally.for_covariates / spec.metadata.nobs
    if (
        choices.screens
        and share > _MANY_FOR_COVARIATES[0]
        and tally.for_covariates > _MANY_FOR_COVARIATES[1]
    ):
        yield (
            f"{share:.0%} of the rows are set aside for outlying covariates (see outliers()). If "
            "those values are real, transform the covariate or pass x_weights='none'."
        )


def depleted_levels(tally: RejectionCounts) -> list[str]:
    """Name the levels whose estimates the rejected rows decide."""
    losses = [loss for level in tally.levels if (loss := _loss(level, tally.everything))]
    if not losses and tally.everything.loses_all:
        return [f"The fit rejects all the {tally.everything.loses_all}: see outliers()."]
    if not losses:
        return []
    more = f"; and so do {len(losses) - _MOST_NAMED} more levels" * (len(losses) > _MOST_NAMED)
    return [
        f"With the rejected rows set aside, {'; '.join(losses[:_MOST_NAMED])}{more}. Such a "
        "level's estimate depends on which of its rows are right: check them in outliers(), and "
        "compare with method='ml'."
    ]


def is_thin(spec: Specification, tally: RejectionCounts) -> bool:
    return _thinnest(spec, tally) is not None


def thin_counts(
    spec: Specification, tally: RejectionCounts, z: Array, *, at_boundary: bool
) -> list[str]:
    """Object to a small p-value from a handful of counts, if the fit cannot vouch for its error.

    It cannot at a boundary, whose parameters it holds fixed, or if it rejects some of the handful.
    """
    thinnest = _thinnest(spec, tally)
    slopes = [
        j
        for part, own in spec.located_parts()
        for label, j in zip(part.labels, own, strict=True)
        if part.design and label not in ("Intercept", "const") and np.abs(z[j]) > _NOTABLE
    ]
    if thinnest is None or not slopes or not (at_boundary or thinnest.events[1]):
        return []
    count = plural(thinnest.events[0] - thinnest.events[1], "nonzero count")
    return [
        f"The fit rests on {count} in {thinnest.name}, too few for the standard errors and "
        f"p-values of {listing(spec.names[j] for j in slopes)}, which may be far too small. Use "
        "compare_lr_test() on fits by method='ml', or a model with fewer parameters."
    ]


def _thinnest(spec: Specification, tally: RejectionCounts) -> Level | None:
    """Return the level with the fewest nonzero counts left, if they are a handful among zeros."""

    def left(level: Level) -> float:
        return float(level.events[0] - level.events[1])

    if (
        not spec.likelihood.family.discrete
        or tally.everything.events[0] > spec.metadata.total_weight / 2
    ):
        return None
    if left(tally.everything) < max(_HANDFUL, 2 * len(spec.names)):
        return tally.everything
    thin = [level for level in tally.levels if 0 < left(level) < _HANDFUL]
    return min(thin, key=left) if thin and left(tally.everything) < 10 * _HANDFUL else None


def _loss(level: Level, everything: Level) -> str | None:
    if level.loses_much(everything):
        total, lost = level.rows
        return f"{level.name} loses {lost:,.0f} of the {plural(total, 'row')} that give its mean"
    return level.loses_all and f"{level.name} loses all its {level.loses_all}"


def _ends(spec: Specification, choices: Choices) -> list[str]:
    return [
        f"{spec.metadata.names[part][column]} {'above' if side > 0 else 'below'} {edge:.4g}"
        for part, column, side, edge in choices.ends
    ]
