"""Roemmele's backfitting, with its last two steps repeated until neither changes the other."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from robustmix.calculus import Array, Dual
from robustmix.estimators import res
from robustmix.estimators.equations import INDIRECT, Equations, spread, through_links
from robustmix.estimators.estimate import Control, Estimate, Latent
from robustmix.estimators.leverage import screen
from robustmix.estimators.methods import METHODS, Method
from robustmix.estimators.problem import Problem
from robustmix.estimators.semiparametric.smoother import (
    KERNELS,
    Cells,
    LocalFit,
    Smoother,
    cell_numbers,
    cross_validated,
)
from robustmix.estimators.starts import subsample
from robustmix.likelihoods.groups import Grouping
from robustmix.likelihoods.interpolant import Interpolant
from robustmix.likelihoods.likelihood import Block, Likelihood, Predictor
from robustmix.likelihoods.rows import MAIN, MIXING, Rows
from robustmix.messages import choose, number_between
from robustmix.solvers.newton import Solution, Totals

_W = "w"  # the covariate's name among the rows' extras
_LOCAL_FITS = 5
_BELIEVED = 0.1  # a row with this much weight is a whole row to the zero part


def fit_backfit(
    method: str,
    likelihood: Likelihood,
    rows: Rows,
    control: Control,
    *,
    bandwidth: float | str = "cv",
    degree: int = 0,
    **options: Any,
) -> Estimate:
    if degree not in (0, 1):
        raise ValueError(f"degree must be 0 (local constant) or 1 (local linear), not {degree!r}.")
    if isinstance(bandwidth, str):
        rule = choose("bandwidth", bandwidth, ("cv", "undersmooth"))
    else:
        rule, bandwidth = "given", number_between("bandwidth", bandwidth, 0, np.inf)
    curve: Interpolant = likelihood.predictors[1].curve
    counts = _with_plain_zeros(likelihood, 0)
    rows = replace(rows, extras={_W: rows.design(MIXING)[:, 0]})

    # A constant zero probability gives the start, and settles the method's own options.
    start, heights = control.start, None
    constant = _with_plain_zeros(likelihood, 1)
    ones = replace(rows, designs={**rows.designs, MIXING: np.ones((len(rows), 1))})
    if start is not None:
        start, heights = np.append(start[: counts.size], 0.0), start[counts.size :]
    pilot = METHODS[method].fit(
        constant, ones, Control(start, tol=1e-6, seed=control.seed, diagnose=False), **options
    )
    *start, odds = pilot.everything
    if heights is None or not heights.size:
        heights = _local_fits(pilot, curve, control)

    rows = screen(ones, pilot.settings.get("x_weights", "none"))(ones)
    problem = Problem.of(
        counts, replace(rows, designs={**rows.designs, MIXING: np.ones((len(rows), 0))})
    )
    function = pilot.equations.function
    fixed = _at_curve(Equations(problem.likelihood, problem.rows, function), curve, heights)
    given = start if control.start is None else control.start[: counts.size]
    rough = Control(maxiter=control.maxiter, tol=1e-6)
    fixed, solution = res.solve(fixed, problem.working(np.array(given)), rough)

    path = solution.path[:-1]
    level = float(special.expit(odds).clip(0.01, 0.99))
    for stage in (rough, control)[
        method == "ml" :
    ]:  # the rows that a robust fit believes settle too
        profiled = _profiled(fixed, solution.params, curve, degree, level)
        if rule != "given":
            shrink = rows.weights.sum() ** (-2 / 15) if rule == "undersmooth" else 1.0
            bandwidth = cross_validated(profiled.smoother) * shrink
        profiled = replace(
            profiled, smoother=replace(profiled.smoother, bandwidth=float(bandwidth))
        )
        solved, solution = res.solve(profiled, solution.params, stage)
        path += solution.path[:-1]
        assert isinstance(solved, _Profiled)
        smooth = solved.smooth(solution.params)
        fixed = smooth.equations
    converged = solution.converged and smooth.fit.converged
    solution = replace(solution, converged=converged, path=path + solution.path[-1:])
    return _concluded(
        pilot, replace(problem, rows=smooth.with_indirect()), smooth, solution, rows, rule, control
    )


def _with_plain_zeros(likelihood: Likelihood, width: int) -> Likelihood:
    """Replace the curve by a linear predictor of this many columns."""
    mean, odds, *dispersion = likelihood.predictors
    first = odds.blocks[0].span.start
    plain = Predictor((Block(MIXING, slice(first, first + width)),), MIXING)
    return replace(likelihood, predictors=(mean, plain, *dispersion))


def at_heights(likelihood: Likelihood, rows: Rows, heights: Array) -> Equations:
    """Return the likelihood's equations for the count part, with the curve held still."""
    odds = likelihood.predictors[1].curve.value(heights, rows.design(MIXING))
    designs = {**rows.designs, MIXING: np.ones((len(rows), 0))}
    rows = replace(rows, designs=designs, offsets={**rows.offsets, MIXING: odds})
    return Equations(_with_plain_zeros(likelihood, 0), rows)


def _local_fits(pilot: Estimate, curve: Interpolant, control: Control) -> Array:
    """Step 1: fit both parts around a few points, tied loosely to the overall fit."""
    rows = subsample(pilot.problem.rows, 1000, control.rng())
    points = curve.grid[np.linspace(0, len(curve.grid) - 1, _LOCAL_FITS).round().astype(int)]
    rank = np.interp(rows.extras[_W], curve.grid, np.linspace(0, 1, len(curve.grid)))
    start = pilot.problem.working(
        np.append(pilot.everything[:-1], pilot.everything[-1].clip(-3, 3))
    )
    heights = []
    for place in np.linspace(0, 1, _LOCAL_FITS):
        near = rows.reweighted(KERNELS["gaussian"][0]((rank - place) * 2 * _LOCAL_FITS))
        local = pilot.equations.on(near).solve(start, maxiter=5, tol=0.5, ridge=1.0)
        heights.append(pilot.problem.reported(local.params)[-1])
    return np.interp(curve.grid, points, heights)


def _at_curve(equations: Equations, curve: Interpolant, heights: Array) -> Equations:
    rows = equations.rows
    offsets = {**rows.offsets, MIXING: np.interp(rows.extras[_W], curve.grid, heights)}
    return Equations(equations.likelihood, replace(rows, offsets=offsets), equations.function)


def _chance_of_zero(likelihood: Likelihood, params: Array, rows: Rows) -> Dual:
    """Return the count part's P(Y = 0), with its derivatives in the linear predictors."""
    predicted, counts = likelihood.predict(params, rows), likelihood.components[0]
    log = likelihood.family.log_density(np.zeros(len(rows)), counts.point(predicted, rows))
    return through_links(log.first_order().renumber(counts.keys).exp(), predicted)


@dataclass(frozen=True)
class _Smooth:
    """Step 3 at given coefficients, and how the curve and the count equations move each other."""

    equations: Equations
    smoother: Smoother
    fit: LocalFit
    numbers: Array
    residuals: Array  # of the rows' being zero, times their presence
    slopes: Array  # of the heights in the coefficients
    leaning: Array  # of the count equations on the heights

    def with_indirect(self) -> Rows:
        rows = self.equations.rows
        indirect = (self.fit.pull.T @ self.leaning)[self.numbers] * self.residuals[:, None]
        return replace(rows, extras={**rows.extras, INDIRECT: indirect})

    def own_root(self) -> Array:
        """Return a root of the heights' covariance, were the coefficients known."""
        rows, cells, pull = self.equations.rows, self.smoother.cells, self.fit.noise
        if rows.clusters is None:
            chance = cells.p0 + (1 - cells.p0) * self.smoother.own_pull(self.fit)[0]
            errors = (pull * np.sqrt(cells.total * chance * (1 - chance))).T
        else:
            by_cluster = Grouping.of(rows.clusters, rows.weights * self.residuals).summing
            errors = (by_cluster @ Grouping.of(self.numbers, np.ones(len(rows))).summing.T) @ pull.T
        return np.asarray(np.linalg.qr(errors, mode="r")).T


@dataclass(frozen=True, kw_only=True)
class _Profiled(Equations):
    """The count part's equations (step 2), at the curve that step 3 gives for each parameter."""

    smoother: Smoother
    numbers: Array
    presence: Array
    latest: list[LocalFit] = field(default_factory=list)  # only a start for the next

    def smooth(self, params: Array) -> _Smooth:
        likelihood, rows, curve = self.likelihood, self.rows, self.smoother.curve
        p0, weights = _chance_of_zero(likelihood, params, rows), rows.weights * self.presence
        cells = Cells.of(self.numbers, rows.extras[_W], p0.value, rows.y == 0, weights)
        fit = self.smoother.fit(cells, next(iter(self.latest), None))
        self.latest[:] = [fit] if np.isfinite(fit.heights).all() else []
        fixed = _at_curve(self, curve, fit.heights)
        pi = special.expit(fixed.rows.offsets[MIXING])
        moves = spread(likelihood, params, rows, p0.partials)
        slopes = -fit.pull @ Grouping.of(self.numbers, weights * (1 - pi)).sums(moves)

        def leaning(block: Equations) -> tuple[Array]:
            on_odds = {k: f.partials[1] for k, f in block.terms(params).functions.items()}
            columns = spread(likelihood, params, block.rows, on_odds) * block.rows.weights[:, None]
            return (curve.basis(block.rows.extras[_W]).T @ columns,)

        residuals = self.presence * ((rows.y == 0) - pi - (1 - pi) * p0.value)
        smoother = replace(self.smoother, cells=cells)
        return _Smooth(fixed, smoother, fit, self.numbers, residuals, slopes, *fixed.sum(leaning))

    def totals(self, params: Array) -> Totals:
        smooth = self.smooth(params)
        totals = smooth.equations.totals(params)
        support = 1.0 if totals.support is None else totals.support  # no objective has this slope
        curvature = totals.curvature - smooth.leaning.T @ smooth.slopes
        return Totals(totals.value, totals.gradient, curvature, support)


def _profiled(
    fixed: Equations, params: Array, curve: Interpolant, degree: int, level: float
) -> _Profiled:
    rows, function = fixed.rows, fixed.function
    presence = rows.trust.get(MAIN, np.ones(len(rows)))
    if getattr(function, "psi", None) == "bisquare":  # a rejected row leaves the zero part too
        presence = presence * np.minimum(res.kept_by(fixed, params) / _BELIEVED, 1.0)
    w, p0 = rows.extras[_W], _chance_of_zero(fixed.likelihood, params, rows).value
    numbers = cell_numbers(w, p0, curve.grid)
    cells = Cells.of(numbers, w, p0, rows.y == 0, rows.weights * presence)
    smoother = Smoother(curve, degree, np.inf, level, cells)
    return _Profiled(
        fixed.likelihood, rows, function, smoother=smoother, numbers=numbers, presence=presence
    )


def _concluded(
    pilot: Estimate,
    problem: Problem,
    smooth: _Smooth,
    solution: Solution,
    rows: Rows,
    rule: str,
    control: Control,
) -> Estimate:
    smoother, fit = smooth.smoother, smooth.fit
    df = smoother.effective_df(fit)
    chosen = {"given": "as given", "cv": "by cross-validation", "undersmooth": "undersmoothed"}[
        rule
    ]
    facts = {
        "Zero part": f"a curve with {df:.1f} effective parameters ({smoother.curve.kernel} kernel, "
        f"bandwidth {chosen}); see plot_zero_probability()"
    }
    equations = smooth.equations.on(problem.rows)
    estimate = Estimate(
        problem,
        equations,
        solution,
        {**pilot.settings, "bandwidth": smoother.bandwidth, "degree": smoother.degree},
        latent=Latent(fit.heights, smooth.slopes, smooth.own_root()),
        details={"effective_df": df, "bandwidth_rule": rule, "facts": facts},
    )
    if special.expit(fit.heights).max() < 0.01:
        flaw = "There is no zero inflation: the curve stays below 1%, so glm() is simpler."
        estimate = replace(estimate, flaw=flaw)
    if pilot.weights is None:
        return estimate
    weights, trust = res.row_weights(rows, equations, solution.params)
    doubts = res.doubts(problem, solution.params) if control.diagnose else ()
    return replace(estimate, weights=weights, trust=trust, misgivings=doubts)


def _backfitted(name: str) -> Method:
    base = METHODS[name]
    return replace(
        base,
        fit=partial(fit_backfit, name),
        title=f"{base.title}, by backfitting",
        cov_types=tuple(kind for kind in base.cov_types if kind != "expected"),
        passes_on=base.options,
    )


BACKFIT_METHODS = {name: _backfitted(name) for name in ("ml", "robust", "res")}
