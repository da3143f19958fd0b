"""The per-row estimating function of robust expectation-solution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Coupling, Equations, RowTerms
from robustmix.estimators.psi import (
    Bisquare,
    BoundedScore,
    Limits,
    clipped,
    huber_limits,
    quantile_limits,
    weights_kept,
)
from robustmix.likelihoods.likelihood import ComponentDensity, Density, Likelihood
from robustmix.likelihoods.predictors import PredictorValue
from robustmix.numerics.autodiff import Dual
from robustmix.numerics.newton import Solution

DEFAULT_TUNING = {"quantile": 0.01, "huber": 1.345, "bisquare": 4.685}
OUTLIER_WEIGHT = 0.1  # a row with less counts as rejected
_GROSS = 6.0  # standard deviations
_CERTAIN = BoundedScore({}, np.ones(1), Dual(1.0), Dual(1.0))  # a point mass doubts no row


@dataclass(frozen=True)
class RobustFunction:
    """The per-row estimating function of robust expectation-solution (Hall & Shen, 2010).

    With z a row's posterior probability of a component, s its score and u its bisquare weight, the
    component's function is z u (s - E(u s) / E(u)). The other two ``psi`` put the clipped and
    centred response in the mean's score; the quantile psi clips at the parameters ``anchor``. With
    ``m_scale``, a single Gaussian sigma is Bai's (2014) M-scale, which counts rejected rows.
    """

    psi: str
    tuning: float
    bisquare: Bisquare
    m_scale: bool
    anchor: Array | None = None

    @classmethod
    def of(cls, psi: str, tuning: float, m_scale: bool = True) -> "RobustFunction":
        if psi == "bisquare":
            return cls(psi, tuning, Bisquare(tuning), m_scale)
        # The dispersion's equation loosens with psi, so that both tend to the likelihood's.
        default = DEFAULT_TUNING[psi]
        slack = (
            tuning / default if psi == "huber" else special.ndtri(tuning) / special.ndtri(default)
        )
        return cls(psi, tuning, Bisquare(DEFAULT_TUNING["bisquare"] * max(slack, 1.0)), m_scale)

    @classmethod
    def sided(cls, above: float, below: float) -> "RobustFunction":
        """Return a bisquare with a constant for each side of the mean, and no M-scale."""
        return cls("bisquare", min(above, below), Bisquare(above, below), False)

    def smooth(self) -> "RobustFunction":
        """Return this function, or the default bisquare in place of one that needs an anchor."""
        return (
            self.of("bisquare", DEFAULT_TUNING["bisquare"], self.m_scale)
            if self.psi == "quantile"
            else self
        )

    def __call__(
        self, likelihood: Likelihood, predicted: Sequence[PredictorValue], rows: ModelData
    ) -> RowTerms:
        density = likelihood.density(predicted, rows, resistant=True)
        own = [
            _CERTAIN if s is None else self._bounded(likelihood, s, rows).renumber(s.keys)
            for s in density.states
        ]
        posteriors = density.posterior_duals()
        functions: dict[int, Dual] = {}
        for bounded, posterior in zip(own, posteriors, strict=True):
            for key, function in bounded.functions.items():
                term = posterior * function
                functions[key] = functions[key] + term if key in functions else term
        kept = sum(z * bounded.weight for z, bounded in zip(density.posteriors, own, strict=True))
        terms = RowTerms(density.log_density.value, functions, np.asarray(kept))
        if density.grouping is not None:
            return _with_groups(terms, likelihood, density, own)
        if len(own) > 1:
            # Hall & Shen's monotone psi keep every row in the zero part; Bai's mixtures do not.
            leave = self.psi == "bisquare" or len(likelihood.families) > 1
            counted = own if leave else [_CERTAIN] * len(own)
            functions |= _mixing(
                likelihood, likelihood.priors(predicted, rows), posteriors, counted
            )
        return terms

    def robustness_weights(self, likelihood: Likelihood, params: Array, rows: ModelData) -> Array:
        """Return how much of each row the equations keep, without the cost of the equations."""

        def weights(state: ComponentDensity | None, some: ModelData) -> Array | float:
            if state is None:
                return 1.0
            if self.psi == "bisquare":
                return self.bisquare.weights(some.y, state)
            moments = state.family.moments(state.at)
            return weights_kept(some.y, moments, *self._limits(likelihood, state, some)(moments))

        def of_block(some: ModelData) -> Array:
            density = likelihood.density(likelihood.predict(params, some), some, resistant=True)
            pairs = zip(density.posteriors, density.states, strict=True)
            return np.sum([z * weights(state, some) for z, state in pairs], axis=0)

        return rows.stack(of_block)

    def _bounded(
        self, likelihood: Likelihood, state: ComponentDensity, rows: ModelData
    ) -> BoundedScore:
        m_scale = self._m_scale_reach(likelihood)
        if self.psi == "bisquare":
            return self.bisquare(rows.y, state, m_scale=m_scale)
        needed = state.family.dispersion or len(likelihood.families) > 1
        smooth = self.bisquare(rows.y, state, m_scale=m_scale) if needed else _CERTAIN
        return clipped(rows.y, state, self._limits(likelihood, state, rows), smooth)

    def _m_scale_reach(self, likelihood: Likelihood) -> float:
        """Return how far out a row still counts in an M-scale, or 0 for the bisquare equation."""
        # An M-scale counts rejected rows, which would inflate the wider of two separate scales.
        if not likelihood.family.is_normal or likelihood.has_separate_dispersions:
            return 0.0
        if self.m_scale:
            return np.inf
        # The bisquare equation could shrink a common scale to that of the narrowest component.
        return _GROSS if len(likelihood.families) > 1 else 0.0

    def _limits(self, likelihood: Likelihood, state: ComponentDensity, rows: ModelData) -> Limits:
        if self.psi == "huber":
            return huber_limits(self.tuning)
        assert self.anchor is not None
        theta, *tau = (likelihood.predictors[key](self.anchor, rows).value for key in state.keys)
        anchor = replace(state.at, theta=theta, tau=tau[0] if tau else 0.0)
        return quantile_limits(self.tuning, state.family, anchor)


def robustness_weights(equations: Equations, params: Array) -> Array:
    """Return the robustness weight of each of the equations' rows."""
    assert isinstance(equations.function, RobustFunction)
    return equations.function.robustness_weights(equations.likelihood, params, equations.rows)


def polish(
    likelihood: Likelihood, function: RobustFunction, tol: float, rows: ModelData, start: Array
) -> tuple[Solution, Array]:
    """Solve from one of a mixture's starts, and return the rows' weights too."""
    equations = Equations(likelihood, rows, function)
    solution = equations.solve(start, maxiter=60, tol=tol)
    return solution, robustness_weights(equations, solution.params)


def _mixing(
    likelihood: Likelihood, priors: list[Dual], posteriors: list[Dual], own: list[BoundedScore]
) -> dict[int, Dual]:
    """Return the mixing equations, which a rejected row leaves as it leaves its component's."""
    surplus = [
        z * one.mixing_weight - prior * one.expected_mixing_weight
        for z, prior, one in zip(posteriors, priors, own, strict=True)
    ]
    total = sum(surplus[1:], surplus[0])
    return {
        component.odds: own - prior * total
        for component, prior, own in zip(likelihood.components, priors, surplus, strict=True)
        if component.odds is not None
    }


def _with_groups(
    terms: RowTerms, likelihood: Likelihood, density: Density, own: list[BoundedScore]
) -> RowTerms:
    """Add the mixing equations of groups, which keep the likelihood's: no group is rejected."""
    assert density.grouping is not None
    odds = [component.odds for component in likelihood.components if component.odds is not None]
    functions = {**terms.functions, **{key: density.log_density.score(key) for key in odds}}
    weighted = [
        {key: f.value for key, f in one.functions.items()}
        | {key: d for key, d in joint.gradient.items() if key in odds}
        for one, joint in zip(own, density.joint, strict=True)
    ]
    gradients = [joint.gradient for joint in density.joint]
    return replace(
        terms,
        functions=functions,
        coupling=Coupling(density.grouping, density.posteriors, weighted, gradients),
    )
