"""What goes into every method, and what comes out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations
from robustmix.estimators.hellinger.criterion import Criterion
from robustmix.estimators.penalty import Smoothing
from robustmix.estimators.problem import Problem
from robustmix.exceptions import FitWarning
from robustmix.numerics.newton import Solution


@dataclass(frozen=True)
class Control:
    """Settings that every method takes. ``start`` holds reported parameters.

    ``diagnose=False`` skips the checks behind warnings, for a refit whose warnings nobody reads.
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
    """One of a mixture's local maxima or roots."""

    params: Array  # working parameters
    starts: int  # how many starts led to it
    degeneracy: str  # empty if it is not degenerate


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
    """What a robust fit decided from the data."""

    tuning: float | None  # the chosen constant; None if the user gave one
    near_outliers: bool  # whether there were signs of outliers that the usual constant misses
    is_strict: bool  # whether a stricter constant was used for them
    screens: bool  # whether the leverage weights were chosen from the data
    kept_leverage: bool  # whether any group of leverage points was checked and kept
    # Each end of a covariate that is left out: its part, its column in that design, its side
    # (1 for the upper, -1 for the lower) and the value beyond which it lies.
    ends: tuple[tuple[str, int, int, float], ...]
    about_roots: str  # the summary's remark on a mixture's other roots


@dataclass(frozen=True)
class Estimate:
    """What every method returns: a solution, with the equations that it solves."""

    problem: Problem  # the likelihood and rows, in working parameters
    equations: Equations  # for a Hellinger fit, these only hold its rows and likelihood
    solution: Solution  # in working parameters
    settings: Mapping[str, Any] = field(default_factory=dict)  # options, with defaults filled in
    # Each row's leverage weight times its robustness weight; None if they are all 1.
    weights: Array | None = None
    leverage_weights: Array | None = None  # the first of those two factors
    warnings: tuple[FitWarning, ...] = ()
    roots: tuple[LocalSolution, ...] = ()  # the distinct solutions found, this one first
    degeneracy: str | None = None  # what is degenerate about a mixture's solution
    criterion: Criterion | None = None  # what a Hellinger fit minimises
    # Fits other rows, for a method whose standard errors come from the bootstrap.
    refit: Callable[[ModelData], Solution] | None = None
    # With Dask data, the arrays here describe a sample of the rows. This gives any partition's
    # `weights` and `covariate_weights`.
    weigh: Callable[[ModelData], tuple[Array, Array]] | None = None
    screen: Callable[[ModelData], ModelData] | None = None  # gives any rows their leverage weights
    bad_leverage: Array | None = None  # marks the rejected rows whose covariates are the cause
    choices: Choices | None = None  # what a robust fit decided from the data
    pinned: Array | None = None  # positions at a boundary that the information may not show
    nuisance: Nuisance | None = None  # estimates that are not among the reported parameters
    smoothing: Smoothing | None = None  # the penalty of any smooth terms
    scale: float = 1.0  # the variance of the equations over their information, under the model
    details: Mapping[str, Any] = field(default_factory=dict)  # plain values for the results

    @property
    def covariate_weights(self) -> Array | None:
        """The factor of each row's weight that is due to its covariates."""
        return self.leverage_weights if self.bad_leverage is None else 1.0 - self.bad_leverage

    @property
    def all_params(self) -> Array:
        """The reported parameters, and then the nuisance parameters."""
        params = self.problem.reported(self.solution.params)
        return params if self.nuisance is None else np.append(params, self.nuisance.values)
