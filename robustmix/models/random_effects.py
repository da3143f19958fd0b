"""Adding a formula's random terms to a model."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from robustmix.data.model_data import MEAN, MIXING
from robustmix.estimators.mixed.ml import fit_mixed
from robustmix.estimators.mixed.robust import fit_robust_mixed
from robustmix.estimators.registry import Method
from robustmix.likelihoods import builders
from robustmix.likelihoods.mixed.terms import RandomTerm
from robustmix.results.specification import EffectNames, Part, Specification

_COV_TYPES = ("nonrobust", "HC0", "HC1", "cluster")
MIXED_METHODS = {
    "ml": Method(fit_mixed, "maximum likelihood", _COV_TYPES, maximises_likelihood=True),
    "robust": Method(fit_robust_mixed, "robust weights for rows and groups", _COV_TYPES),
}
_MEANING = "their standard deviations and correlations, on the scale of the linear predictor"
_KEYS = {MEAN: 0, MIXING: 1}


def with_random_effects(spec: Specification) -> Specification:
    """Return the model with any random terms that its formula has."""
    metadata, terms, names, parts = spec.metadata, [], [], list(spec.parts)
    if not metadata.random:
        return spec
    prefixes = {part.design: part.prefix for part in spec.parts}
    for formula in metadata.random:
        columns, prefix = metadata.names[formula.design], prefixes[formula.part]
        every = tuple(range(len(columns)))
        for own in [every] if formula.correlated else [(j,) for j in every]:
            term = RandomTerm(_KEYS[formula.part], formula.grouping, formula.design, own)
            labels = [columns[j] for j in own]
            terms.append(term)
            parts += _parts(term, f"{prefix}{formula.grouping}", labels)
            levels = metadata.levels[formula.grouping]
            names.append(
                EffectNames(formula.grouping, levels, [prefix + label for label in labels], formula)
            )
    return replace(
        spec,
        title=f"{spec.title} {'and' if spec.curves else 'with'} random effects",
        likelihood=builders.with_random_terms(spec.likelihood, terms),
        parts=tuple(parts),
        effects=tuple(names),
        methods=MIXED_METHODS,
        is_plain=False,
    )


def _parts(term: RandomTerm, name: str, labels: Sequence[str]) -> Iterator[Part]:
    deviations = [f"{name}_sd[{label}]" for label in labels]
    yield Part("Random effects", _MEANING, deviations, is_random=True)
    if pairs := [f"{name}_corr[{labels[b]},{labels[a]}]" for a, b in term.entries[term.width :]]:
        yield Part(
            "Random effects", _MEANING, pairs, signed=True, bounds=(-1.0, 1.0), is_random=True
        )
