"""What goes into every method, and what comes out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations
from robustmix.estimators.hellinger.criterion import Criterion
from robustmix.estimators.problem import Problem
from robustmix.numerics.newton import Solution


@dataclass(frozen=True)
class Control:
    """Settings that every method takes. ``start`` holds reported parameters.

    A refit whose warnings nobody reads need not ``diagnose``.
    """

    start: Array | None = None
    maxiter: int | None = None
    tol: float = 1e-10
    seed: int = 0
    diagnose: bool = True

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def iterations(self, default: int = 200) -> int:
        return default if self.maxiter is None else self.maxiter


@dataclass(frozen=True)
class LocalSolution:
    """One of a mixture's solutions, in working parameters. A sound one has no ``degeneracy``."""

    params: Array
    starts: int
    degeneracy: str


@dataclass(frozen=True)
class Nuisance:
    """Estimates that predictions need and ``params`` leaves out, such as a curve's heights.

    Their error is ``slopes`` times that of the working parameters, plus an independent one whose
    covariance has this ``root``.
    """

    values: Array
    slopes: Array
    root: Array


@dataclass(frozen=True)
class Choices:
    """What a robust fit decided from the data.

    ``tuning`` is None if it was given, and a fit ``screens`` if it judges leverage. Each of the
    ``ends`` that are left out is a part, a column of its design, a side (1 for the upper) and the
    value beyond which it lies.
    """

    tuning: float | None
    near_outliers: bool
    is_strict: bool
    screens: bool
    kept_leverage: bool
    ends: tuple[tuple[str, int, int, float], ...]
    about_roots: str


@dataclass(frozen=True)
class Estimate:
    """A solution in working parameters, with the equations that it solves.

    ``settings`` are the method's options with the defaults filled in, ``weights`` say how far
    each row was believed (None: fully), ``leverage_weights`` is their factor for leverage, and
    ``warnings`` become warnings. A mixture lists its ``roots``, this one first, and may have a
    ``degeneracy``. A method whose standard errors come from the bootstrap can ``refit`` other rows.
    A Hellinger fit minimises a ``criterion``, and its equations only say which rows and likelihood
    it has. On a cluster, ``weights`` and ``leverage_weights`` are the sample's, and ``weigh`` gives
    any partition's. A robust fit's ``screen`` gives rows their ``leverage_weights``, and
    ``bad_leverage`` marks the rejected rows whose covariates are the cause.
    """

    problem: Problem
    equations: Equations
    solution: Solution
    settings: Mapping[str, Any] = field(default_factory=dict)
    weights: Array | None = None
    leverage_weights: Array | None = None
    warnings: tuple[str, ...] = ()
    roots: tuple[LocalSolution, ...] = ()
    degeneracy: str | None = None
    criterion: Criterion | None = None
    refit: Callable[[ModelData], Solution] | None = None
    weigh: Callable[[ModelData], tuple[Array, Array]] | None = None
    screen: Callable[[ModelData], ModelData] | None = None
    bad_leverage: Array | None = None
    choices: Choices | None = None
    pinned: Array | None = None  # positions at a boundary that the curvature may not show
    nuisance: Nuisance | None = None
    details: Mapping[str, Any] = field(default_factory=dict)  # plain values for the results

    @property
    def covariate_weights(self) -> Array | None:
        """The factor of each row's weight that its covariates are the cause of."""
        return self.leverage_weights if self.bad_leverage is None else 1.0 - self.bad_leverage

    @property
    def all_params(self) -> Array:
        """The reported parameters, and then the latent ones."""
        params = self.problem.reported(self.solution.params)
        return params if self.nuisance is None else np.append(params, self.nuisance.values)
