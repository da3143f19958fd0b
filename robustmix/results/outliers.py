"""The rows that a robust fit rejects: their counts by level, and what to report of them."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.estimate import Choices, Estimate
from robustmix.estimators.robust_function import OUTLIER_WEIGHT
from robustmix.exceptions import FitWarning
from robustmix.messages import listing, plural
from robustmix.numerics.blocks import add_up
from robustmix.numerics.design import factor_terms, numeric_columns
from robustmix.numerics.low_rank import Matrix, dense
from robustmix.results.specification import MANY_LEVELS, Specification

_LOST_SHARE, _MANY_LOST = 0.25, 10  # of a level's rows: more than chance would reject
_LEVERAGE_SHARE, _LEVERAGE_ROWS = 0.06, 10  # more than clean covariates usually lose
_HANDFUL = 10  # of nonzero counts in a level, or twice as many as there are parameters
_NOTABLE = 2.8  # the z statistic of p = 0.005, which a reader would rely on
_MOST_NAMED = 5


@dataclass(frozen=True)
class Level:
    """Weighted numbers of rows, each as a pair: all of them, and the rejected ones.

    ``rows`` inform the mean, so a model with a zero part has only its nonzero ones there.
    ``failures`` have a binomial count below its number of trials.
    """

    name: str
    rows: Array
    events: Array
    failures: Array
    is_one_of_many: bool = False
    columns: tuple[str, ...] = ()  # of the designs, whose coefficients rest on it

    @property
    def events_left(self) -> float:
        return float(self.events[0] - self.events[1])

    @property
    def loses_all(self) -> str | None:
        """Name the outcome of which every row is rejected, if there is one."""
        outcomes = {"nonzero responses": self.events, "failures": self.failures}
        return next((name for name, (total, lost) in outcomes.items() if lost == total > 0), None)

    def loses_much(self, overall: "Level") -> bool:
        """Say whether the level loses a quarter of its rows, and clearly more than the others."""
        (total, lost), (other_total, other_lost) = self.rows, overall.rows - self.rows
        others = other_lost / max(other_total, 1.0)
        share = max(_LOST_SHARE, 1.5 * others)
        # If most of a level is wrong, the rejected rows are the few that are right.
        stands_out = lost >= max(_MANY_LOST, total * max(0.1, 5 * others))
        return bool(stands_out or lost >= max(share * total, min(2.0, total / 2)) > 0)


@dataclass(frozen=True)
class RejectionCounts:
    """The numbers of rejected rows, and of those with their covariates as the cause."""

    rejected: int
    for_covariates: int
    overall: Level
    levels: list[Level]


@dataclass(frozen=True)
class _Factor:
    """A factor's ``codes`` in any rows, and each level's name and columns."""

    codes: Callable[[ModelData], Array]
    levels: list[tuple[str, tuple[str, ...]]]


def _held_codes(part: str, number: int, rows: ModelData) -> Array:
    return factor_terms(rows.designs[part])[number].codes


def _decoded(part: str, columns: Array, coding: Array, rows: ModelData) -> Array:
    """Tell the levels from the numeric ``columns``, which have ``coding``'s values in each."""
    mix = np.random.default_rng(0).random(len(columns))  # gives each level its own number
    keys, own = coding @ mix, numeric_columns(rows.designs[part])[0][:, columns] @ mix
    order = np.argsort(keys)
    return order[np.searchsorted((keys[order][1:] + keys[order][:-1]) / 2, own)]


def count_rejections(spec: Specification, estimate: Estimate) -> RejectionCounts:
    """Count the rejected rows, in one pass over any partitions."""
    factors = [] if estimate.choices is None else _factors(spec)
    family = spec.likelihood.family
    count = partial(_count, factors, spec.likelihood.has_point_mass, family.has_trials)
    if (weigh := estimate.weigh) is None:
        assert estimate.weights is not None
        pieces = [count(spec.rows, estimate.weights, estimate.covariate_weights)]
    else:
        pieces = spec.rows.collect(lambda rows: count(rows, *weigh(rows)))
    rejected, for_covariates, sums = add_up(pieces)
    named = [(*level, len(own.levels) > MANY_LEVELS) for own in factors for level in own.levels]
    overall, *levels = (
        Level(name, own[:2], own[2:4], own[4:], is_one_of_many, columns)
        for (name, columns, is_one_of_many), own in zip(
            [("the data", (), False), *named], sums, strict=True
        )
    )
    return RejectionCounts(rejected, for_covariates, overall, levels)


def _count(
    factors: list[_Factor],
    has_zero_part: bool,
    has_failures: bool,
    rows: ModelData,
    weights: Array,
    covariate_weights: Array | None,
) -> tuple[int, int, Array]:
    rejected, events = weights < OUTLIER_WEIGHT, rows.y != 0
    failures = has_failures & (rows.y < (1 if rows.trials is None else rows.trials))
    kinds = (events | (not has_zero_part), events, failures)
    copies = 1.0 if rows.is_survey else rows.weights
    counted = [copies * (kind & which) for kind in kinds for which in (True, rejected)]
    sums = [np.array([[own.sum() for own in counted]])]
    for factor in factors:
        codes = factor.codes(rows)
        sums.append(np.column_stack([np.bincount(codes, c, len(factor.levels)) for c in counted]))
    blamed = 0 if covariate_weights is None else (covariate_weights[rejected] == 0).sum()
    return int(rejected.sum()), int(blamed), np.vstack(sums)


def _factors(spec: Specification) -> list[_Factor]:
    """Return a formula's factors, and every other column that has just two values."""
    design_info, found = spec.metadata.design_info, dict[str, _Factor]()
    for part, design in spec.rows.designs.items() if spec.has_linear_mean else ():
        names, terms = spec.metadata.names[part], spec.metadata.terms[part]
        numeric, positions = numeric_columns(design)
        held = [term.name for term in factor_terms(design)]
        others = set(positions.tolist())
        for product in () if design_info is None else design_info.codings[part].products:
            factor, coding = product[0] if len(product) == 1 else ("", None)
            if coding is not None and factor in terms:
                own = terms[factor]
                if own[0] in others:
                    codes = partial(_decoded, part, np.searchsorted(positions, own), dense(coding))
                else:
                    codes = partial(_held_codes, part, held.index(factor))
                labels = _levels(spec, factor, coding, tuple(names[j] for j in own))
                found.setdefault(factor, _Factor(codes, labels))
                others -= set(own)
        for j in sorted(others):
            place = np.searchsorted(positions, [j])
            column = numeric[:, place[0]]
            if len(np.unique(column[:1000])) <= 2 == len(values := np.unique(column)):
                labels = [(f"{names[j]} = {value:g}", (names[j],)) for value in values]
                found.setdefault(
                    names[j], _Factor(partial(_decoded, part, place, values[:, None]), labels)
                )
    return list(found.values())


def _levels(
    spec: Specification, factor: str, coding: Matrix, columns: tuple[str, ...]
) -> list[tuple[str, tuple[str, ...]]]:
    """Name each level, with its coefficient if it has one of its own."""
    assert spec.metadata.design_info is not None
    levels = spec.metadata.design_info.factors[factor].levels or []
    level, column = coding.nonzero()
    is_dummy = np.bincount(column).max() == 1
    own = dict(zip(level.tolist(), column.tolist(), strict=True)) if is_dummy else {}
    return [
        (f"{factor} = {level} ({columns[own[j]]})", (columns[own[j]],))
        if j in own
        else (f"{factor} = {level}", columns)
        for j, level in enumerate(levels)
    ]


def decisions(spec: Specification, choices: Choices, counts: RejectionCounts) -> str:
    """Return the summary's line."""
    notes = []
    if choices.tuning is not None:
        reason = "outliers lie near the bulk" if choices.near_outliers else "there are outliers"
        strict = f"strict tuning, as {reason}"
        kind = strict if choices.is_strict else "usual tuning"
        notes.append(f"{kind} (c = {choices.tuning:.4g})")
    if choices.screens and counts.for_covariates:
        notes.append(f"{plural(counts.for_covariates, 'row')} set aside for outlying covariates")
    if choices.kept_leverage:
        notes.append("leverage points that agree with the other rows kept")
    notes += [f"the end of a covariate set aside ({end})" for end in _ends(spec, choices)]
    return "; ".join(filter(None, [*notes, choices.about_roots])) or "no leverage points set aside"


def decision_warnings(
    spec: Specification, choices: Choices, counts: RejectionCounts
) -> Iterator[FitWarning]:
    """Yield a warning for each decision that another reading of the data would reverse."""
    for end, (part, column, _, _) in zip(_ends(spec, choices), choices.ends, strict=True):
        yield FitWarning(
            "outlying-covariates",
            f"The rows with {end} do not follow the model that the others do, and are set aside "
            "(see outliers()). If they are right, the effect bends there: add a curve, such as a "
            "spline. The estimates describe the other rows.",
            _coefficients(spec, [spec.metadata.names[part][column]]),
        )
    if choices.is_strict and choices.near_outliers:
        yield FitWarning(
            "near-outliers",
            "Some outliers lie so near the other rows that the usual tuning takes them in, so this "
            f"is a stricter fit (c = {choices.tuning:.3g}), which may still lean towards them. See "
            "outliers(), and compare with tuning=4.685. If they are real, the family's tail is "
            "too short.",
        )
    elif choices.near_outliers:
        yield FitWarning(
            "near-outliers",
            "The surest rows have the other outcome more often than the model allows, as flipped "
            "labels or a wrong link would cause. Rejecting them would leave separation, so the fit "
            "keeps them, and its slopes may be too flat. Check the rows of lowest weight.",
        )
    share = counts.for_covariates / spec.metadata.nobs
    if choices.screens and share > _LEVERAGE_SHARE and counts.for_covariates > _LEVERAGE_ROWS:
        yield FitWarning(
            "outlying-covariates",
            f"{share:.0%} of the rows are set aside for outlying covariates (see outliers()). If "
            "those values are real, transform the covariate or pass x_weights='none'.",
        )


def _coefficients(spec: Specification, columns: Collection[str]) -> tuple[str, ...]:
    """Return the parameters of these columns, in every part."""
    parts = (part for part in spec.parts if part.design)
    return tuple(part.prefix + own for part in parts for own in part.labels if own in columns)


def depleted_levels(spec: Specification, counts: RejectionCounts) -> list[FitWarning]:
    """Name the levels whose estimates the rejected rows decide."""
    depleted = [(level, loss) for level in counts.levels if (loss := _loss(level, counts.overall))]
    losses = [loss for _, loss in depleted]
    if not losses and counts.overall.loses_all:
        message = f"The fit rejects all the {counts.overall.loses_all}: see outliers()."
        return [FitWarning("many-outliers", message)]
    if not losses:
        return []
    unnamed = len(losses) - _MOST_NAMED
    more = f"; and so do {unnamed} more levels" if unnamed > 0 else ""
    message = (
        f"With the rejected rows set aside, {'; '.join(losses[:_MOST_NAMED])}{more}. Such a "
        "level's estimate depends on which of its rows are right: check them in outliers(), and "
        "compare with method='ml'."
    )
    columns = {column for level, _ in depleted for column in level.columns}
    return [FitWarning("depleted-level", message, _coefficients(spec, columns))]


def is_thin(spec: Specification, counts: RejectionCounts) -> bool:
    return _thinnest(spec, counts) is not None


def thin_counts(
    spec: Specification, counts: RejectionCounts, z: Array, *, at_boundary: bool
) -> list[FitWarning]:
    """Object to a small p-value from a handful of counts, if the fit cannot vouch for its error.

    It cannot at a boundary, whose parameters it holds fixed, or if it rejects some of the handful.
    """
    thinnest = _thinnest(spec, counts)
    slopes = [
        j
        for part, own in spec.located_parts()
        for label, j in zip(part.labels, own, strict=True)
        if part.design and label not in ("Intercept", "const") and np.abs(z[j]) > _NOTABLE
    ]
    if thinnest is None or not slopes or not (at_boundary or thinnest.events[1]):
        return []
    count = plural(thinnest.events_left, "nonzero count")
    names = tuple(spec.names[j] for j in slopes)
    message = (
        f"The fit rests on {count} in {thinnest.name}, too few for the standard errors and "
        f"p-values of {listing(names)}, which may be far too small. Use "
        "compare_lr_test() on fits by method='ml', or a model with fewer parameters."
    )
    return [FitWarning("few-counts", message, names)]


def _thinnest(spec: Specification, counts: RejectionCounts) -> Level | None:
    """Return the level with the fewest nonzero counts left, if they are a handful among zeros."""
    overall = counts.overall
    if not spec.likelihood.family.discrete or overall.events[0] > spec.metadata.total_weight / 2:
        return None
    if overall.events_left < max(
        _HANDFUL, 2 * (len(spec.names) - len(spec.fixed_effects(MANY_LEVELS)))
    ):
        return overall
    thin = [level for level in counts.levels if 0 < level.events_left < _HANDFUL]
    thinnest = min(thin, key=lambda level: level.events_left, default=None)
    return thinnest if overall.events_left < 10 * _HANDFUL else None


def _loss(level: Level, overall: Level) -> str | None:
    if level.is_one_of_many and level.rows[1] < _MANY_LOST:  # chance does that to some of them
        return None
    if level.loses_much(overall):
        total, lost = level.rows
        return f"{level.name} loses {lost:,.0f} of the {plural(total, 'row')} that give its mean"
    return level.loses_all and f"{level.name} loses all its {level.loses_all}"


def _ends(spec: Specification, choices: Choices) -> list[str]:
    return [
        f"{spec.metadata.names[part][column]} {'above' if side > 0 else 'below'} {edge:.4g}"
        for part, column, side, edge in choices.ends
    ]


def outlier_causes(weights: Array, leverage_weights: Array | None) -> Array:
    """Blame the covariates where their factor of a row's weight is the smaller of the two."""
    if leverage_weights is None:
        return np.full(len(weights), "response")
    leverage = (leverage_weights**2 <= weights) & (leverage_weights < 1)
    return np.where(leverage, "covariates", "response")
