"""Marginal means: predictions at chosen values, averaged over the other variables."""

from __future__ import annotations

import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from robustmix._typing import Array
from robustmix.data.model_data import MIXING, ModelData
from robustmix.formula.factors import Columns
from robustmix.inference.margins import Averages, summed, typical
from robustmix.inference.multiplicity import ADJUSTMENTS, adjusted
from robustmix.inference.prediction import Linear, Target
from robustmix.inference.wald import normal_alpha, two_sided
from robustmix.messages import choose, listing, number_between
from robustmix.numerics.blocks import BLOCK_ROWS, block_size, sum_blocks
from robustmix.numerics.design import MOST_COLUMNS, ShiftedDesign, numeric_columns
from robustmix.numerics.linalg import weighted_quantile
from robustmix.numerics.threads import numerics
from robustmix.results.predictions import (
    Predictive,
    quantities_called,
    warn_beyond_grid,
    warn_out_of_range,
)
from robustmix.results.specification import Specification
from robustmix.results.summary import TIDY_COLUMNS
from robustmix.results.variables import FEW_VALUES, Variables

_MOST_CELLS = 1_100_000  # of a balanced grid, which is held in memory: twenty factors of two levels
_MOST_CONTRASTS = 20_000
_INVERSE_LINKS = {"log": np.exp, "logit": special.expit}
_TITLES = {
    "mean": "mean of {}",
    "var": "variance of {}",
    "mean-main": "mean of {} in the main part",
    "mean-nonzero": "mean of {}, if not zero",
    "mean-components": "mean of {}",
    "linear": "linear predictor",
    "prob-main": "probability of the main part",
    "prob-inflate": "probability of a structural zero",
    "prob-zero": "probability that {} is zero",
    "prob-components": "probability of the component",
    "posterior-inflate": "probability that a zero is structural",
}


@dataclass(frozen=True, repr=False)
class MarginalMeans:
    """Averaged predictions with their covariance, from ``marginal_means``.

    Examples
    --------
    >>> fit = rmf.zeroinfl("art ~ fem + ment | ment", datasets.load("bioChemists")).fit()
    >>> fit.marginal_means("fem").summary_frame().round(2)
           estimate  std_error  conf_low  conf_high
    fem
    Men        1.83       0.07      1.70       1.97
    Women      1.52       0.07      1.39       1.66
    """

    _index: pd.Index
    _averages: Averages
    _scale: str  # on which intervals are made
    _link: str | None  # if these are linear predictors
    _compared: tuple[str, ...]  # the levels of the index that contrasts compare by default
    _references: Mapping[str, Any]
    _t_df: float
    _quantity: str  # in words
    _basis: str  # what it was averaged over

    @np.errstate(all="ignore")
    def summary_frame(self, alpha: float = 0.05, *, backtransform: bool = False) -> pd.DataFrame:
        """Return ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``, a row for each mean.

        Parameters
        ----------
        alpha : float
            Each interval has the level ``1 - alpha``, and stays within the quantity's range.
        backtransform : bool
            With ``which="linear"``, undo the log or logit link after averaging, as emmeans'
            ``type="response"`` does for a GLM.
        """
        alpha = normal_alpha(number_between("alpha", alpha, 0, 1), self._t_df)
        means, limits = self._averages, self._averages.limits(self._scale, alpha)
        if backtransform:
            if self._link not in _INVERSE_LINKS:
                raise ValueError(
                    "backtransform=True is for which='linear' with a log or logit link."
                )
            inverse = _INVERSE_LINKS[self._link]
            slopes = inverse(means.values) * (1 if self._link == "log" else inverse(-means.values))
            means, limits = means.mapped(inverse, slopes), inverse(limits)
        table = np.column_stack([means.values, means.covariance.errors, limits])
        return pd.DataFrame(table, self._index, ["estimate", "std_error", "conf_low", "conf_high"])

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the means."""
        return pd.DataFrame(self._averages.covariance.matrix(), self._index, self._index)

    @np.errstate(all="ignore")
    def contrasts(
        self,
        kind: str = "pairwise",
        scale: str = "difference",
        adjust: str = "holm",
        *,
        within: str | Sequence[str] | None = None,
        reference: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Compare the means with each other.

        Parameters
        ----------
        kind : {"pairwise", "reference"}
            Each against every later one, or each against the reference.
        scale : {"difference", "ratio", "odds-ratio"}
            Ratios are tested, and their intervals made, on the log scale. For ``which="linear"``
            with a log or logit link, "ratio" is the exponential of the difference.
        adjust : {"holm", "tukey", "bonferroni", "none"}
            Holds the chance of any false finding, for p-values and intervals. Holm's method has
            Bonferroni's intervals.
        within : str or list of str, optional
            Compare at each value of these variables, each as a family of its own. That is always
            so for a mixture's components, and for variables of ``at`` that are not in ``by``.
        reference : optional
            A level, or for several variables a tuple. By default that of the model's coding.
        alpha : float

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``statistic``, ``p_value``, ``conf_low``, ``conf_high``.

        Examples
        --------
        >>> fit = rmf.zeroinfl("art ~ fem + ment | ment", datasets.load("bioChemists")).fit()
        >>> fit.marginal_means("fem").contrasts("reference", "ratio").estimate.round(2).to_dict()
        {'Women / Men': 0.83}
        """
        kind = choose("kind", kind, ("pairwise", "reference"))
        scale = choose("scale", scale, ("difference", "ratio", "odds-ratio"))
        adjust, alpha = choose("adjust", adjust, ADJUSTMENTS), number_between("alpha", alpha, 0, 1)
        if reference is not None and kind != "reference":
            raise ValueError("reference= goes with kind='reference'.")
        held = [choose("within", name, self._index.names) for name in read_names("within", within)]
        compared = [name for name in self._compared if name not in held]
        held = [name for name in self._index.names if name not in compared]
        cells = self._index.to_frame(index=False)
        if not compared or len(cells[compared].drop_duplicates()) < 2:
            raise ValueError(
                "A contrast needs two means to compare. Give marginal_means() a variable with "
                "several values, and leave it out of within=."
            )
        families = cells.groupby(held, sort=False, observed=True) if held else [((), cells)]
        means, tables = self._on_scale(scale), []
        for key, family in families:
            levels = list(family[compared].itertuples(index=False, name=None))
            first, second = self._pairs(kind, levels, compared, reference)
            picking = sparse.eye_array(len(cells), format="csr")[family.index.to_numpy()]
            gaps = means.combined(picking[first] - picking[second])
            labels = [" ".join(map(label_of, level)) for level in levels]
            sign = "-" if scale == "difference" else "/"
            index = [
                (*key, f"{labels[a]} {sign} {labels[b]}")
                for a, b in zip(first, second, strict=True)
            ]
            table = self._tested(gaps, len(levels), adjust, alpha, is_log=scale != "difference")
            tables.append(
                table.set_axis(pd.MultiIndex.from_tuples(index, names=[*held, "contrast"]))
            )
        table = pd.concat(tables)
        return table if held else table.set_axis(table.index.get_level_values(0))

    def _on_scale(self, scale: str) -> Averages:
        """Return the means, or whatever logs of them have the wanted contrasts as differences."""
        means, values = self._averages, self._averages.values
        if (
            scale == "difference"
            or self._link == "logit"
            or (self._link, scale) == ("log", "ratio")
        ):
            return means
        if scale == "odds-ratio":
            if self._scale not in ("logit", "log probability"):
                raise ValueError("An odds ratio is for probabilities, such as which='prob-zero'.")
            return means.mapped(special.logit, 1 / (values * (1 - values)))
        if self._link not in (None, "identity"):
            raise ValueError(f"The {self._link} link's predictors have no ratio. Use which='mean'.")
        if (values <= 0).any():
            raise ValueError("A ratio needs positive means, and some are not. Use differences.")
        return means.mapped(np.log, 1 / values)

    def _pairs(
        self, kind: str, levels: list[tuple[Any, ...]], compared: list[str], reference: Any
    ) -> tuple[Array, Array]:
        count = len(levels)
        if kind == "pairwise":
            if math.comb(count, 2) > _MOST_CONTRASTS:
                raise ValueError(
                    f"{count:,} means have {math.comb(count, 2):,} pairs; the limit is "
                    f"{_MOST_CONTRASTS:,}. Use kind='reference', or choose levels with at=."
                )
            first, second = np.triu_indices(count, 1)
            return first, second
        usual = tuple(self._references.get(name, levels[0][j]) for j, name in enumerate(compared))
        position = levels.index(usual) if usual in levels else 0
        if reference is not None:
            labels = [" ".join(map(label_of, level)) for level in levels]
            given = " ".join(map(label_of, reference if np.ndim(reference) else [reference]))
            position = labels.index(
                given if given in labels else choose("reference", given, labels)
            )
        return np.delete(np.arange(count), position), np.full(count - 1, position)

    def _tested(
        self, gaps: Averages, means: int, adjust: str, alpha: float, *, is_log: bool
    ) -> pd.DataFrame:
        errors = gaps.covariance.errors
        # Means that are equal by the model's form differ only by rounding error.
        noise = 1e-12 * (1.0 if is_log else np.nanmax(np.abs(self._averages.values)))
        z = np.where(np.isfinite(errors) & (errors > noise), gaps.values / errors, np.nan)
        pvalues, critical = adjusted(z, adjust, means, alpha, self._t_df)
        limits = gaps.limits("identity", float(two_sided(critical)))
        if is_log:
            gaps, limits = gaps.mapped(np.exp, np.exp(gaps.values)), np.exp(limits)
        table = np.column_stack([gaps.values, gaps.covariance.errors, z, pvalues, limits])
        return pd.DataFrame(table, columns=TIDY_COLUMNS)

    @property
    def _title(self) -> str:
        return f"The {self._quantity}, averaged over {self._basis}"

    def __repr__(self) -> str:
        return f"{self._title}\n{self.summary_frame()!r}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._title)}</p>{self.summary_frame()._repr_html_()}"


def label_of(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def read_names(option: str, given: Any) -> list[str]:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, Sequence | pd.Index) or not all(isinstance(n, str) for n in names):
        raise ValueError(f"{option} must be a variable's name, or a list of names, not {given!r}.")
    return list(dict.fromkeys(names))


def read_settings(variables: Variables, by: list[str], at: Any) -> dict[str, pd.Series]:
    """Return the values of each variable that is set. A number's are by default its quartiles."""
    if at is not None and not isinstance(at, Mapping):
        raise ValueError("at must give variables their values, as in at={'age': [60, 70]}.")
    aliases = {key: name for key, name in variables.offsets.items() if key not in variables.names}
    at = {aliases.get(name, name): given for name, given in (at or {}).items()}
    settings = {name: variables.read(name, given).drop_duplicates() for name, given in at.items()}
    for name in (name for name in by if name not in settings):
        column = variables.column(name)
        if variables.is_numeric(name) and has_more_values(column, FEW_VALUES):
            numbers, weights = column.to_numpy(float), variables.sample.rows.weights
            quartiles = [weighted_quantile(numbers, weights, q) for q in (0.25, 0.5, 0.75)]
            digits = 2 - math.floor(math.log10(np.ptp(quartiles) or np.ptp(numbers)))
            rounded = np.round(quartiles, digits).clip(numbers.min(), numbers.max())  # to be read
            settings[name] = variables.read(name, np.unique(rounded))
        else:
            settings[name] = variables.levels(name)
    return {name: pd.Series(settings[name].array) for name in dict.fromkeys([*by, *settings])}


def has_more_values(column: pd.Series, count: int) -> bool:
    return column[:1000].nunique() > count or column.nunique() > count


def _balanced(variables: Variables, settings: Columns) -> Variables:
    """Return a row for each combination of the other factors, with numbers at their means."""
    rows, axes = variables.sample.rows, {name: own[:1] for name, own in settings.items()}
    for name in (name for name in variables.names if name not in axes):
        column = variables.column(name)
        is_two_valued = bool(variables.using(name)) and not has_more_values(column, 2)
        if variables.is_numeric(name) and not is_two_valued:
            axes[name] = pd.Series(typical(column.to_numpy(float), rows.weights, "mean"))
        else:
            axes[name] = variables.levels(name)
    count, columns, stride = math.prod(map(len, axes.values())), {}, 1
    if count > _MOST_CELLS:
        raise ValueError(
            f"A balanced grid of {listing(n for n in axes if len(axes[n]) > 1)} has {count:,} "
            f"cells; the limit is {_MOST_CELLS:,}. Set some with at=, or use weights='observed'."
        )
    for name, values in axes.items():
        columns[name] = pd.Series(values.array.take(np.arange(count) // stride % len(values)))
        stride *= len(values)
    trials = None if rows.trials is None else typical(rows.trials, rows.weights, "mean").round()
    one = replace(rows[:1], weights=np.ones(1), trials=trials, var_weights=None, groups=None)
    template = replace(variables, sample=replace(variables.sample, rows=one))
    return template.in_rows(np.zeros(count, dtype=int), columns)


def _average(
    model: Predictive, variables: Variables, settings: Columns, quantities: Sequence[Target]
) -> Averages:
    """Average each quantity at each combination of the settings, a block of rows at a time."""
    ranges = [
        [pd.Series(own.array[j : j + 1]) for j in range(len(own))] for own in settings.values()
    ]
    cells = [dict(zip(settings, values, strict=True)) for values in product(*ranges)]
    rows, likelihood = variables.sample.rows, model.spec.likelihood
    total, known = rows.weights.sum(), list(map(variables.constant_factors, cells))

    shifts = None
    if variables.is_additive(settings.keys()):  # then one design serves all, in half the time
        one = map(variables[:1].with_columns, cells, known)
        first = [{part: np.ones(1) @ x for part, x in own.designs.items()} for own in one]
        shifts = [{part: x - first[0][part] for part, x in own.items()} for own in first]

    def of_block(block: slice) -> tuple[Array]:
        changed = map(variables[block].with_columns, cells, known)
        if shifts is not None:
            changed = map(partial(_shifted, next(changed)), shifts)
        weights = rows.weights[block] / total
        sums = [
            [summed(likelihood, model.draws, own, q, weights) for q in quantities]
            for own in changed
        ]
        return (np.swapaxes(sums, 0, 1),)

    size = (
        BLOCK_ROWS
        if model.spec.effects
        else block_size(
            len(rows), sum(numeric_columns(x)[0].shape[1] for x in model.new.rows.designs.values())
        )
    )
    return model.averages(sum_blocks(of_block, rows, size)[0], model.draws)


def _shifted(rows: ModelData, shifts: Mapping[str, Array]) -> ModelData:
    moved: Any = {
        k: ShiftedDesign(x, shifts[k]) for k, x in rows.designs.items() if shifts[k].any()
    }
    return replace(rows, designs={**rows.designs, **moved})


def _warn_beyond_curve(spec: Specification, variables: Variables, settings: Columns) -> None:
    if spec.smooth_range is not None:
        for name, values in settings.items():
            some = variables[np.zeros(len(values), dtype=int)]
            warn_beyond_grid(spec, some.with_columns({name: values}).matrix(MIXING))


@numerics()
def marginal_means(
    model: Predictive, variables: Variables, by: Any, at: Any, which: str, weights: str
) -> MarginalMeans:
    spec, by = model.spec, read_names("by", by)
    quantities, settings = quantities_called(spec, which), read_settings(variables, by, at)
    is_balanced = choose("weights", weights, ("observed", "equal")) == "equal"
    if (count := math.prod(map(len, settings.values()))) > MOST_COLUMNS:
        raise ValueError(
            f"{listing(settings)} would give {count:,} means, each from a pass over the rows; the "
            f"limit is {MOST_COLUMNS:,}. Choose some values with at=."
        )
    _warn_beyond_curve(spec, variables, settings)
    over = _balanced(variables, settings) if is_balanced else variables
    means = _average(model, over, settings, list(quantities.values()))
    warn_out_of_range(spec, means.values, "average")

    axes = {} if "" in quantities else {"component": list(quantities)}
    axes |= {name: own.tolist() for name, own in settings.items() if name in by or len(own) > 1}
    index = pd.Index(["overall"])
    if axes:
        index = pd.MultiIndex.from_product(axes.values(), names=axes)
        index = index if len(axes) > 1 else index.get_level_values(0)
    quantity = next(iter(quantities.values()))
    fixed = [
        f", at {name} = {label_of(own[0])}" for name, own in settings.items() if name not in axes
    ]
    unset = [name for name in variables.offsets.values() if is_balanced and name not in settings]
    fixed += [f", at the mean {name} of {over.column(name)[0]:.4g}" for name in unset]
    rest = "a balanced grid" if is_balanced else f"{len(variables.sample.rows):,} rows"
    return MarginalMeans(
        index,
        means,
        model.scale(quantity),
        spec.options.get("link", "identity") if isinstance(quantity, Linear) else None,
        tuple(by or [name for name in axes if name in settings] or axes),
        {name: variables.reference_level(name) for name in by if name in variables.spellings},
        model.t_df,
        _quantity_title(spec, which),
        rest + "".join(fixed),
    )


def _quantity_title(spec: Specification, which: str) -> str:
    family, which = spec.likelihood.family, which.lower()
    response = spec.metadata.response
    if which.startswith("mean") and family.has_trials:
        response = "the proportion of successes"
    return _TITLES.get(which, family.dispersion or "").format(response)
