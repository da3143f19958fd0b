"""A fit's random effects: their tables, and the model of rows whose groups are known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.formula.groupings import level_name
from robustmix.inference.covariance import Covariance
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.mixed.likelihood import MixedLikelihood
from robustmix.likelihoods.predictors import Block
from robustmix.numerics.design import FactorTerm, TermDesign
from robustmix.results.fit import Fit
from robustmix.results.specification import EffectNames
from robustmix.storage.matrices import unpack_matrix


def level_index(names: EffectNames) -> pd.Index:
    labels = [level_name(own) if isinstance(own, tuple) else own for own in names.levels]
    return pd.Index(labels, name=names.grouping)


def by_grouping(fit: Fit, values: Sequence[Array]) -> dict[str, pd.DataFrame]:
    """Put the terms' arrays of levels by columns side by side, in a table for each grouping."""
    tables: dict[str, list[pd.DataFrame]] = {}
    for names, own in zip(fit.spec.effects, values, strict=True):
        table = pd.DataFrame(own, level_index(names), names.columns, copy=True)
        tables.setdefault(names.grouping, []).append(table)
    return {
        name: pd.DataFrame(np.hstack(own), own[0].index, [c for one in own for c in one.columns])
        for name, own in tables.items()
    }


@dataclass(frozen=True)
class GivenEffects:
    """The model of ``rows`` whose groups' effects are known, and are parameters after the others.

    ``codes`` are the rows' levels for each term. Over the effects of a level of -1 it averages.
    """

    fit: Fit
    new: ModelData
    codes: Sequence[Array]

    @property
    def _mixed(self) -> MixedLikelihood:
        assert isinstance(self.fit.spec.likelihood, MixedLikelihood)
        return self.fit.spec.likelihood

    @property
    def _effects(self) -> Mapping[str, Any]:
        return self.fit.state.details["effects"]

    @cached_property
    def _used(self) -> list[tuple[Array, Array]]:
        """For each term, the levels that the rows have, and each row's number among those."""
        return [np.unique(codes.clip(0, None), return_inverse=True) for codes in self.codes]

    @cached_property
    def _positions(self) -> list[Array]:
        """For each term, the positions of those levels' effects among all that were fitted."""
        modes = self._effects["modes"]
        starts = np.cumsum([0, *(own.size for own in modes)])
        return [
            start + np.arange(own.size).reshape(own.shape)[levels].ravel()
            for start, own, (levels, _) in zip(starts, modes, self._used, strict=False)
        ]

    @property
    def params(self) -> Array:
        modes = np.concatenate([own.ravel() for own in self._effects["modes"]])
        return np.append(self.fit.state.params, modes[np.concatenate(self._positions)])

    @property
    def likelihood(self) -> Likelihood:
        mixed = self._mixed
        own = mixed if any((codes < 0).any() for codes in self.codes) else mixed.conditional
        predictors, first = list(own.predictors), mixed.size
        for t, (term, positions) in enumerate(zip(mixed.terms, self._positions, strict=True)):
            block = Block(f"effects{t}", slice(first, first := first + len(positions)))
            predictors[term.key] = replace(
                predictors[term.key], blocks=(*predictors[term.key].blocks, block)
            )
        return replace(own, predictors=tuple(predictors))

    @property
    def rows(self) -> ModelData:
        rows, designs = self.new, dict(self.new.designs)
        for t, (term, codes) in enumerate(zip(self._mixed.terms, self.codes, strict=True)):
            (levels, numbers), known = self._used[t], codes >= 0
            picking = sparse.eye_array(len(levels) * term.width, format="csr")
            factors = tuple(
                FactorTerm(str(term.grouping), numbers, picking[j :: term.width], column * known)
                for j, column in enumerate(term.matrix(rows).T)
            )
            designs[f"effects{t}"] = TermDesign(
                np.zeros((len(rows), 0)), np.zeros(0, dtype=int), factors
            )
            if term.design is not None:
                designs[term.design] = rows.matrix(term.design) * ~known[:, None]
        return replace(rows, designs=designs, groups=None)

    @property
    def covariance(self) -> Covariance:
        """That of the parameters' errors, and of the effects' prediction errors.

        An effect's is its own given the parameters, plus its slopes times theirs (Kackar & Harville
        1984).
        """
        joint, own = self.fit.state.joint, self._root
        slopes = self._effects["slopes"][np.concatenate(self._positions)]
        whole = joint.of(np.vstack([np.eye(len(joint.root)), slopes]))
        return Covariance(
            sparse.csr_array(sparse.hstack([sparse.csr_array(whole.root), own])), whole.flat
        )

    def draw(self, rng: np.random.Generator) -> Array:
        """Return `params`, with effects from their distribution given the rows."""
        return self.params + self._root @ rng.standard_normal(self._root.shape[1])

    @cached_property
    def _root(self) -> sparse.csr_array:
        """A root of the covariance of `params`, when the model's own parameters are known."""
        effects = self._effects
        if "slopes" not in effects:
            raise ValueError(
                "The release that saved this fit did not keep the errors of the groups' "
                "predictions. Fit the model again, with result.model.fit()."
            )
        loading, coupling, root = (
            unpack_matrix(effects[key]) for key in ("loading", "coupling", "root")
        )
        total = term = loading[np.concatenate(self._positions)]
        while (term := -term @ coupling).nnz:  # one term for each eliminated grouping
            total = total + term
        none = sparse.csr_array((len(self.fit.state.params), root.shape[1]))
        return sparse.csr_array(sparse.vstack([none, total @ root]))
