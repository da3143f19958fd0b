"""Random terms that cannot be fitted: their variances are not identified, or they are too large."""

from collections.abc import Sequence

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.families.quasi import Quasi
from robustmix.likelihoods.mixed.likelihood import MixedLikelihood
from robustmix.likelihoods.mixed.terms import RandomTerm
from robustmix.messages import listing, plural
from robustmix.numerics.linalg import factorise, is_in_span
from robustmix.numerics.multifrontal import MOST_CROSSED, elimination_order
from robustmix.numerics.rank import collinearity
from robustmix.results.specification import Specification

MOST_EFFECTS = 30  # in one row: the cost of a fit grows with their square


def check_random_terms(spec: Specification) -> None:
    likelihood, metadata = spec.likelihood, spec.metadata
    assert isinstance(likelihood, MixedLikelihood)
    _check_options(spec)
    for grouping, levels in metadata.levels.items():
        if len(levels) == 1:
            raise ValueError(
                f"{grouping!r} has one level, {levels[0]!r}, in the rows in use, so it has no "
                "variance to estimate. Leave its random term out of the formula."
            )
    _check_size(spec, likelihood.terms)
    texts = [own.formula.text for own in spec.effects if own.formula]
    for key in {term.key for term in likelihood.terms}:
        own = [(t, text) for t, text in zip(likelihood.terms, texts, strict=True) if t.key == key]
        for term, text in own:
            _check_columns(spec, term, text)
        _check_variances(spec, own)


def _check_options(spec: Specification) -> None:
    likelihood, link = spec.likelihood, spec.options["link"]
    if isinstance(likelihood.family, Quasi):
        raise likelihood.family.refusal("A random term")
    if spec.metadata.is_survey:
        raise ValueError(
            "sample_weights cannot go with random effects, whose variances would depend on the "
            "weights' scale. Leave the random terms out, and fit with cov_type='cluster'."
        )
    own = likelihood.main.link
    if (
        own
        and (own.reaches_end or link == "inverse")
        and any(f.part == likelihood.main.part for f in spec.metadata.random)
    ):
        raise ValueError(
            f"Normal random effects can take the {link} link's mean out of its range. Use the "
            f"family's default link, {likelihood.family.scale!r}."
        )


def _check_size(spec: Specification, terms: Sequence[RandomTerm]) -> None:
    levels, sizes = spec.metadata.levels, dict.fromkeys(spec.metadata.levels, 0)
    for term in terms:
        sizes[str(term.grouping)] += term.width
    if (total := sum(sizes.values())) > MOST_EFFECTS:
        raise ValueError(
            f"The random terms give each row {total} effects, {max(sizes.values())} of them by "
            f"{max(sizes, key=sizes.__getitem__)!r}; the limit is {MOST_EFFECTS}. For a factor f "
            "within groups g, write (1 | g) + (1 | g:f) in place of (f | g)."
        )
    names, widths = list(sizes), [len(levels[name]) * size for name, size in sizes.items()]
    chain, crossed = elimination_order([spec.rows.levels[name] for name in names], widths)
    if (count := sum(widths[g] for g in crossed)) > MOST_CROSSED:
        raise ValueError(
            f"{listing(names[g] for g in crossed)} is crossed with {names[chain[0]]!r}, and has "
            f"{count:,} effects; the limit is {MOST_CROSSED:,}. Merge its levels, or give it fewer "
            "slopes. If one is meant to be nested in the other, write (1 | outer/inner)."
        )


def _check_columns(spec: Specification, term: RandomTerm, text: str) -> None:
    """Refuse a term whose columns are collinear, or are among those of the fixed effects."""
    rows = spec.rows
    z, codes = term.matrix(rows), term.codes(rows)
    names = [spec.metadata.names[str(term.design)][j] for j in term.columns]
    if (found := collinearity(z, rows.weights)) is not None:
        raise ValueError(
            f"In {text}, {names[found.dependent[0]]!r} is zero in every row in use, or a "
            "combination of the term's other columns. Leave it out."
        )
    fixed = rows.design(spec.likelihood.predictors[term.key].part)
    for name, column in zip(names, z.T, strict=True):
        active = np.count_nonzero(np.bincount(codes, column != 0))
        effects = np.random.default_rng(0).uniform(1, 2, codes.max() + 1)
        if active <= fixed.shape[1] and is_in_span(fixed, column * effects[codes]):
            raise ValueError(
                f"The fixed effects already give each level of {term.grouping!r} its own "
                f"{'intercept' if name == 'Intercept' else f'slope for {name!r}'}, so the variance "
                f"of {text} cannot be identified. Keep {term.grouping!r} as fixed or as random."
            )


def _check_variances(spec: Specification, terms: Sequence[tuple[RandomTerm, str]]) -> None:
    """Refuse parameters whose shares in the predictor's covariance matrix are linearly dependent.

    Each share is multiplied by one random vector. A normal response has noise on the same scale
    as the effects, and so in effect has a yes or no.
    """
    rows, family, key = spec.rows, spec.likelihood.family.parent, terms[0][0].key
    probe = np.random.default_rng(0).standard_normal(len(rows))
    is_binary = key == 1 or (family.has_trials and (rows.trials is None or rows.trials.max() == 1))
    has_noise = (is_binary and rows.weights.max() <= 1) or (
        key == 0 and family.is_normal and spec.likelihood.main.link is None
    )
    noise = probe if rows.var_weights is None or is_binary else probe / rows.var_weights
    shares, owners = [noise] * bool(has_noise), [""] * bool(has_noise)
    for term, text in terms:
        own = _shares(term, rows, probe)
        shares, owners = shares + own, owners + [text] * len(own)
    if (found := collinearity(np.transpose(shares), np.ones(len(rows)))) is None:
        return
    text = owners[found.dependent[0]]
    term = next(term for term, own in terms if own == text)
    others = list(dict.fromkeys(owners[j] for j in found.partners if owners[j] != text))
    if "" in others:
        most = plural(np.bincount(term.codes(rows)).max(), "row")
        cause = "cannot be told from the rows' own noise"
        advice = (
            f"{term.grouping!r} has at most {most} for each level: use fewer effects, or leave "
            "the term out."
        )
    elif others:
        cause = f"cannot be told from {' and '.join(others)}"
        advice = "They describe the same differences between the same groups: leave one out."
    else:
        cause = "has more variances and correlations than the data can show"
        advice = (
            f"A slope needs a covariate that varies within the levels of {term.grouping!r}: "
            "leave it out."
        )
    raise ValueError(f"The random term {text} {cause}, so it cannot be identified. {advice}")


def _shares(term: RandomTerm, rows: ModelData, probe: Array) -> list[Array]:
    """Return Z E Z' times the ``probe``, for the unit matrix E of each of a term's parameters."""
    z, codes = term.matrix(rows), term.codes(rows)
    z = (z @ factorise(z, rows.weights).inverse()).T
    sums = [np.bincount(codes, own * probe)[codes] for own in z]
    return [z[a] * sums[b] + z[b] * sums[a] for a, b in term.entries]
