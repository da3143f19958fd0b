"""The preliminary fits, to a sample of the rows, that settle a robust fit's choices.

1. Find the rows with outlying covariates. The others are the bulk.
2. Fit the bulk with the usual bisquare constant and with a strict one, and choose.
3. Add each group of outlying rows, the nearest first, if it agrees with the rows so far.
4. Leave out an end of a covariate whose rows the fit to the others rejects.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations
from robustmix.estimators.estimate import Choices, Control
from robustmix.estimators.multistart.search import Candidate, by_starts, search
from robustmix.estimators.problem import Problem, positions_in_use
from robustmix.estimators.robust import strictness
from robustmix.estimators.robust.agreement import Fit, admit_groups, mean_covariates
from robustmix.estimators.robust.ends import End, find_end
from robustmix.estimators.robust.exclusion import Exclusion
from robustmix.estimators.robust.leverage_groups import OutlyingRows
from robustmix.estimators.robust.root_choice import RootChoice, choose_root
from robustmix.estimators.robust_function import DEFAULT_TUNING, RobustFunction, polish
from robustmix.estimators.starts import pilot_rows, resistant_start, with_capped_weights
from robustmix.likelihoods.likelihood import Likelihood

_MOST_ENDS = 2  # each may take a quarter of the rows
_MANY_PARAMETERS = 11 / 12  # 1 - p / n at 12 rows for each parameter; below it, c is widened
_POSITION = "position"  # a key of `ModelData.extras`


@dataclass(frozen=True)
class Pilot:
    """The pilot's outcome. ``start`` and the roots are in the working parameters of ``problem``."""

    problem: Problem
    function: RobustFunction
    start: Array
    exclusion: Exclusion
    choices: Choices
    root_choice: RootChoice

    def roots_for(self, problem: Problem) -> list[Candidate]:
        """Return a mixture's roots in another problem's working parameters."""

        def converted(one: Candidate) -> Candidate:
            params = problem.working(self.problem.reported(one.solution.params))
            return replace(one, solution=replace(one.solution, params=params), on_all_rows=False)

        return [converted(one) for one in self.root_choice.candidates]


def run_pilot(
    whole: Problem,
    likelihood: Likelihood,
    rows: ModelData,
    control: Control,
    *,
    n_starts: int | None,
    tuning: float | None,
    screens: bool,
    modal: bool = False,
    size: float | None = None,
) -> Pilot:
    """Choose the constant if ``tuning`` is None, and the rows to leave out if ``screens``.

    ``size`` is the number of parameters, if fitted curves in the offsets add to it.
    """
    original = _sample(whole, rows, control)
    counts = size or likelihood.size, original.weights.sum()
    shrinkage, usual = residual_share(*counts), usual_constant(*counts)
    original = original.reweighted(np.full(1, shrinkage))
    outlying = OutlyingRows.of(original, [] if likelihood.main.curve else list(rows.designs))
    bulk, checked = outlying.numbers < 0, outlying.influential() if screens else []
    problem = Problem.of(likelihood, original, 1.0 * bulk)

    function = RobustFunction.sided(tuning or usual, tuning or usual)
    equations = Equations(problem.likelihood, problem.rows[outlying.without(checked)], function)
    start, candidates = _start(
        replace(problem, rows=problem.rows[bulk]), equations, control, n_starts
    )
    root_choice = (
        RootChoice(by_starts(candidates))
        if modal or not candidates
        else choose_root(problem, equations, candidates, control)
    )
    start = root_choice.candidates[0].solution.params if candidates else start
    is_strict = tuning is not None and tuning <= strictness.STRICT
    fit = strictness.strict_fit(equations, start) if is_strict else Fit.solving(equations, start)
    stricter_fit = None
    if tuning is None:
        fit = strictness.refit_if_collapsed(equations, fit, shrinkage)
        stricter_fit = strictness.stricter(equations, fit, start, shrinkage)
    equations, fit = stricter_fit or (equations, fit)

    dropped, isolated, ends = list[int](), list[int](), list[End]()
    if checked:
        fit, dropped, isolated = admit_groups(problem, equations, fit, outlying, checked)
    used = outlying.without(dropped)
    if stricter_fit is None:
        fit = strictness.refit_if_separated(equations.on(problem.rows[used]), fit)
    while screens and len(ends) < _MOST_ENDS:
        in_use = equations.on(problem.rows[used])
        if (found := find_end(in_use, fit, original[used], outlying.distances.columns)) is None:
            break
        end, fit = found
        ends.append(end)
        used = used & ~end.contains(original)

    centre, chosen = mean_covariates(original[bulk]), equations.function
    assert isinstance(chosen, RobustFunction)
    exclusion = Exclusion(outlying.distances, outlying.groups, dropped, isolated, centre, ends)
    choices = Choices(
        tuning=chosen.tuning if tuning is None else None,
        near_outliers=stricter_fit is not None,
        is_strict=chosen is not function,
        screens=screens,
        kept_leverage=bool(set(checked) - set(dropped)),
        ends=tuple((*end.place(rows), end.side, end.side * end.edge) for end in ends),
        about_roots=root_choice.remark,
    )
    return Pilot(problem, chosen, fit.params, exclusion, choices, root_choice)


def residual_share(size: float, total: float) -> float:
    """Return the residuals' share of the errors' variance, which every cut-off must allow for."""
    return max(1 - size / total, 1 / 3)


def usual_constant(size: float, total: float) -> float:
    """Return the bisquare's constant for so many parameters and rows."""
    usual, shrinkage = DEFAULT_TUNING["bisquare"], residual_share(size, total)
    return usual if shrinkage > _MANY_PARAMETERS else round(usual / np.sqrt(shrinkage), 1)


def _sample(whole: Problem, rows: ModelData, control: Control) -> ModelData:
    """Return the pilot's rows, with their designs as given and not in working parameters.

    A large sample is subsampled, favouring rows of high leverage.
    """
    in_use = positions_in_use(rows)
    positions = np.arange(len(rows)) if in_use is None else in_use
    numbered = replace(
        with_capped_weights(whole.rows), extras={_POSITION: positions}, covariates=()
    )
    drawn = pilot_rows(whole.likelihood, numbered, control.rng())
    weights = drawn.weights
    # Weights that are not counts of rows, as a sample's are not, get Kish's effective size.
    is_sample = rows.is_survey or len(drawn) < len(numbered)
    if is_sample or np.mean(np.abs(weights - np.round(weights)) > 1e-9) > 0.1:
        weights = weights * weights.sum() / (weights @ weights)
    weights = np.maximum(weights, 1e-12)  # an influence function adds rows that weigh nothing
    return replace(replace(rows, covariates=())[drawn.extras[_POSITION]], weights=weights)


def _start(
    bulk: Problem, equations: Equations, control: Control, n_starts: int | None
) -> tuple[Array, list[Candidate]]:
    if control.start is not None:
        return bulk.working(control.start), []
    if len(bulk.likelihood.families) == 1:
        return resistant_start(bulk.likelihood, bulk.rows, n_starts, control.rng()), []
    assert isinstance(equations.function, RobustFunction)
    solve = partial(polish, bulk.likelihood, equations.function, 1e-6)
    candidates = search(bulk, control, n_starts, "robust", solve)
    return candidates[0].solution.params, candidates
