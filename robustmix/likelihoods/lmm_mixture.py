"""A mixture of linear mixed models, each multivariate normal or t (Bai 2014, chapter 2)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from scipy import special

from robustmix._typing import Array
from robustmix.data.groups import Grouping
from robustmix.data.model_data import MEAN, RANDOM, ModelData
from robustmix.families.base import Parameters
from robustmix.families.gaussian import Gaussian
from robustmix.families.student import Student
from robustmix.likelihoods.correlation import Autoregressive, Independence
from robustmix.likelihoods.likelihood import Component
from robustmix.likelihoods.lmm import Solved, Subjects, symmetric_units
from robustmix.likelihoods.predictive import Clustered, Distribution, PredictiveComponent
from robustmix.likelihoods.predictors import PredictorValue
from robustmix.numerics.assembly import gram
from robustmix.numerics.autodiff import Dual

# The order of a component's keys. It may lack either of the last two.
BETA, SIGMA, COVARIANCE, DF, RHO = range(5)
_STEP = 1e-5  # of rho's distance from the ends of its range, for a central difference


@dataclass(frozen=True)
class QuadraticForm:
    """The variance u'Psi u that random effects give a row, from Psi's upper triangle."""

    q: int

    @property
    def start(self) -> Array:
        return np.zeros(self.q * (self.q + 1) // 2)

    def jacobian(self, triangle: Array, design: Array) -> Array:
        rows, columns = np.triu_indices(self.q)
        return design[:, rows] * design[:, columns] * (1 + (rows != columns))

    def value(self, triangle: Array, design: Array) -> Array:
        return self.jacobian(triangle, design) @ triangle


@dataclass(frozen=True)
class Class:
    """One component's parameters."""

    beta: Array
    psi: Array
    sigma: float
    df: float
    rho: float

    def solve(self, subjects: Subjects) -> Solved:
        return subjects.whitened(self.rho).solve(self.beta, self.psi, self.sigma**2)

    def derivatives(
        self, subjects: Subjects, solved: Solved, shares: Array, size: int
    ) -> tuple[Array, Array]:
        """Return `Solved.derivatives` in its first ``size`` parameters, and then in any rho.

        The Hessian's row for rho is a central difference of the analytic scores.
        """

        def of(own: Class, at: Solved) -> tuple[Array, Array]:
            gradient, hessian = at.derivatives(own.sigma, own.df, shares)
            gradient, hessian = gradient[:, :size], hessian[:size, :size]
            if subjects.successive is None:
                return gradient, hessian
            last = at.rho_score(own.beta, own.sigma, own.rho, own.df)
            return np.column_stack([gradient, last]), np.pad(hessian, (0, 1))

        gradient, hessian = of(self, solved)
        if subjects.successive is not None:
            is_signed = (subjects.successive.gaps % 1 == 0).all()
            step = _STEP * (1 - self.rho) * (self.rho + is_signed)
            up, down = (replace(self, rho=self.rho + own) for own in (step, -step))
            change = of(up, up.solve(subjects))[0] - of(down, down.solve(subjects))[0]
            hessian[-1] = hessian[:, -1] = shares @ change / (2 * step)
        return gradient, hessian


@dataclass(frozen=True)
class Classified:
    """Each subject's log density; and, with an axis of components first, the rest."""

    log_density: Array
    priors: Array
    posteriors: Array
    solved: list[Solved]


@dataclass(frozen=True)
class MixedMixture(Clustered):
    """``df`` is the components' degrees of freedom, or NaN if those are parameters."""

    df: float = np.inf
    ar1: bool = False

    def key(self, component: Component, role: int) -> int | None:
        """Return the predictor that has this role in a component, if there is one."""
        if role == RHO:
            return component.keys[-1] if self.ar1 else None
        return component.keys[role] if role != DF or np.isnan(self.df) else None

    @property
    def q(self) -> int:
        return self.predictors[self.components[0].keys[COVARIANCE]].curve.q

    def span(self, key: int) -> slice:
        return self.predictors[key].blocks[0].span

    def density(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("A subject's rows have no densities of their own. Use classify().")

    def classes(self, params: Array) -> list[Class]:
        def one(component: Component) -> Class:
            beta, sigma, triangle, *rest = (params[self.span(key)] for key in component.keys)
            psi = np.tensordot(triangle, symmetric_units(self.q), 1)
            df = rest[0][0] if np.isnan(self.df) else self.df
            return Class(beta, psi, sigma[0], df, rest[-1][0] if self.ar1 else 0.0)

        return [one(component) for component in self.components]

    def classify(self, params: Array, subjects: Subjects) -> Classified:
        classes = self.classes(params)
        solved = [one.solve(subjects) for one in classes]
        odds = [
            0 * subjects.sizes if c.odds is None else subjects.mixing @ params[self.span(c.odds)]
            for c in self.components
        ]
        priors = special.log_softmax(odds, axis=0)
        joint = priors + [s.log_density(one.df) for s, one in zip(solved, classes, strict=True)]
        total = np.logaddexp.reduce(joint)
        return Classified(total, np.exp(priors), np.exp(joint - total), solved)

    def derivatives(self, params: Array, subjects: Subjects) -> tuple[Array, Array, Array]:
        """Return each subject's log density and score, and the Hessian of their sum."""
        classified = self.classify(params, subjects)
        scores = np.zeros((len(self.components), len(subjects.sizes), self.size))
        hessian = np.zeros((self.size, self.size))
        for j, one in enumerate(self.classes(params)):
            keys, posteriors = self.components[j].keys, classified.posteriors[j]
            own = np.r_[tuple(self.span(key) for key in (keys[0], keys[2], keys[1], *keys[3:]))]
            size, solved = len(own) - self.ar1, classified.solved[j]
            scores[j][:, own], own_hessian = one.derivatives(subjects, solved, posteriors, size)
            hessian[np.ix_(own, own)] += own_hessian
        odds = [(j, self.span(c.odds)) for j, c in enumerate(self.components) if c.odds is not None]
        for j, span in odds:
            surplus = np.eye(len(scores))[:, [j]] - classified.priors[j]
            scores[:, :, span] = surplus[..., None] * subjects.mixing
            for other, other_span in odds:
                weights = classified.priors[other] * surplus[other]
                hessian[span, other_span] -= gram(subjects.mixing, weights)
        mean = np.einsum("jg,jgp->gp", classified.posteriors, scores)
        gaps = ((scores - mean) * np.sqrt(classified.posteriors)[..., None]).reshape(-1, self.size)
        return classified.log_density, mean, hessian + gaps.T @ gaps

    def on_rows(self, params: Array, rows: ModelData) -> tuple[Subjects, Grouping]:
        assert rows.groups is not None
        grouping = Grouping.of(rows.groups, rows.weights)
        return Subjects.of(rows, grouping, self.classes(params)[0].beta, ar1=self.ar1), grouping

    def log_densities(self, params: Array, rows: ModelData) -> Array:
        subjects, grouping = self.on_rows(params, rows)
        return self.classify(params, subjects).log_density[grouping.of_row] * grouping.shares

    def posteriors(self, params: Array, rows: ModelData, *, resistant: bool = False) -> Array:
        subjects, grouping = self.on_rows(params, rows)
        return self.classify(params, subjects).posteriors.T[grouping.of_row]

    def marginal(self, predicted: Sequence[PredictorValue], rows: ModelData) -> Distribution:
        components = []
        for own, prior in zip(self.components, self.priors(predicted, rows), strict=True):
            keys = own.keys[: len(own.keys) - self.ar1]  # one row says nothing of rho
            mean, sigma, form, *log_df = (Dual(predicted[k].value, {k: 1.0}) for k in keys)
            tau = ((sigma * 2.0).exp() + form.at_least(0.0)).log() * 0.5
            df = np.exp(log_df[0].value) if log_df else self.df
            family = Gaussian() if np.isinf(df) else Student(df)
            inputs, at = [mean, tau, *log_df, Dual(0.0)], Parameters(mean.value, tau.value)
            components.append(PredictiveComponent(prior, family, inputs, at))
        return Distribution(Dual(np.zeros(len(rows))), components)

    def draw(self, params: Array, rows: ModelData, rng: np.random.Generator) -> Array:
        subjects, grouping = self.on_rows(params, rows)
        count, y = len(subjects.sizes), np.zeros(len(rows))
        structure = Autoregressive(rows, 1.0) if self.ar1 else Independence(rows)
        ends = np.cumsum(self.classify(params, subjects).priors, axis=0)[:-1]
        chosen = (rng.random(count) > ends).sum(axis=0)[grouping.of_row]
        for j, one in enumerate(self.classes(params)):
            effects = rng.multivariate_normal(
                np.zeros(self.q), one.psi, count, check_valid="ignore"
            )
            errors = np.einsum("ij,ij->i", rows.matrix(RANDOM), effects[grouping.of_row])
            errors += one.sigma * structure.draw(one.rho, rng)
            if np.isfinite(one.df):
                errors /= np.sqrt(rng.chisquare(one.df, count) / one.df)[grouping.of_row]
            y = np.where(chosen == j, rows.matrix(MEAN) @ one.beta + errors, y)
        return y + rows.offsets.get(MEAN, 0.0)
