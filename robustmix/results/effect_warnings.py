"""What to report of random terms: singular covariances, and groups that a robust fit rejects."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import MEAN, MIXING
from robustmix.estimators.robust_function import OUTLIER_WEIGHT
from robustmix.exceptions import FitWarning
from robustmix.formula.groupings import RandomFormula, level_name
from robustmix.likelihoods.mixed.likelihood import MixedLikelihood
from robustmix.messages import listing, plural
from robustmix.results.specification import Specification

_MANY_REJECTED = 0.1  # of a grouping's levels


def parameters_of(spec: Specification, terms: Iterable[int]) -> tuple[str, ...]:
    """Return the names of some random terms' standard deviations and correlations."""
    likelihood: Any = spec.likelihood
    return tuple(name for t in terms for name in spec.names[likelihood.terms[t].span])


def singular_terms(spec: Specification, params: Array, singular: Sequence[int]) -> Iterator[str]:
    """Name each term whose covariance is singular, and give the formula without what vanished."""
    if not singular or not spec.metadata.random:
        return
    assert isinstance(spec.likelihood, MixedLikelihood)
    kept: dict[RandomFormula, list[str]] = {}
    for t, (term, names) in enumerate(zip(spec.likelihood.terms, spec.effects, strict=True)):
        assert names.formula is not None
        values, own = params[term.span], spec.names[term.span]
        labels = [spec.metadata.names[names.formula.design][j] for j in term.columns]
        kept.setdefault(names.formula, []).extend(
            label for label, value in zip(labels, values, strict=False) if value > 0
        )
        if t not in singular:
            continue
        where = names.formula.text + " in the zero part" * (names.formula.part == MIXING)
        ends = [j for j in range(term.width, len(own)) if abs(values[j]) > 1 - 1e-12]
        if zero := [
            name for name, value in zip(own[: term.width], values, strict=False) if not value
        ]:
            yield f"{listing(zero)} is 0: the levels of {where} differ no more than by chance."
        elif ends:
            yield f"{own[ends[0]]!r} is {values[ends[0]]:.0f}: the effects of {where} move as one."
        else:
            yield f"In {where}, one effect is a combination of the others."
    changed = {spec.effects[t].formula for t in singular}
    simpler = [_simpler(spec, own, kept[own]) if own in changed else own for own in kept]
    yield f"A simpler formula is {_formula(spec, [own for own in simpler if own])!r}."


def _simpler(spec: Specification, formula: RandomFormula, kept: list[str]) -> RandomFormula | None:
    """Keep the terms with a column that varies; if all have, drop the correlations or the last."""
    names, columns = spec.metadata.names[formula.design], spec.metadata.terms[formula.design]
    terms = [term for term, own in columns.items() if any(names[j] in kept for j in own)]
    if len(terms) == len(columns):
        if formula.correlated:
            return replace(formula, correlated=False)
        terms = terms[:-1]
    slopes = [term for term in terms if term != "Intercept"]
    effects = " + ".join(["1" if "Intercept" in terms else "0", *slopes])
    return (
        replace(formula, effects=effects, correlated=formula.correlated or len(terms) == 1)
        if terms
        else None
    )


def _formula(spec: Specification, terms: Sequence[RandomFormula]) -> str:
    fixed = spec.metadata.fixed
    sides = [
        " + ".join([fixed[part], *(term.text for term in terms if term.part == part)])
        for part in (MEAN, MIXING)
        if part in fixed
    ]
    return f"{spec.metadata.response} ~ {' | '.join(sides)}"


def _rejected(spec: Specification, details: Mapping[str, Any]) -> dict[str, tuple[list[Any], int]]:
    """Return each grouping's rejected levels, and the number of all."""
    least: dict[str, Any] = {}
    for names, weights in zip(spec.effects, details["effects"]["weights"], strict=True):
        least[names.grouping] = np.minimum(weights, least.get(names.grouping, 1.0))
    levels = {names.grouping: names.levels for names in spec.effects}
    return {
        name: ([levels[name][j] for j in np.flatnonzero(own < OUTLIER_WEIGHT)], len(own))
        for name, own in least.items()
    }


def rejected_groups(spec: Specification, details: Mapping[str, Any]) -> str:
    """Return the summary's line."""
    found = [
        f"{len(own):,} of {name} ({', '.join(map(level_name, own[:5]))}{', ...' * (len(own) > 5)})"
        for name, (own, _) in _rejected(spec, details).items()
        if own
    ]
    return f"{'; '.join(found)}; see group_weights" if found else "none"


def many_rejected(spec: Specification, details: Mapping[str, Any]) -> Iterator[FitWarning]:
    for name, (own, count) in _rejected(spec, details).items():
        if len(own) > max(_MANY_REJECTED * count, 1):
            terms = (t for t, names in enumerate(spec.effects) if names.grouping == name)
            yield FitWarning(
                "outlying-groups",
                f"The robust fit rejects {len(own):,} of the {plural(count, 'level')} of {name!r} "
                "(see group_weights), so its variance describes only the others. So many may be a "
                "second kind of group: look for a covariate that tells them apart.",
                parameters_of(spec, terms),
            )


def extreme_terms(spec: Specification, terms: Sequence[int]) -> Iterator[FitWarning]:
    for t in terms:
        yield FitWarning(
            "extreme-effects",
            f"The levels of {spec.effects[t].grouping!r} differ so much that most are all or "
            "nothing. Their deviation may have no finite estimate, and the coefficients depend on "
            "how the integral is approximated. Check whether the response varies within them; if "
            "not, fit one row for each.",
            parameters_of(spec, [t]),
        )
