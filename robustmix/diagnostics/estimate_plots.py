"""Plots of estimates: coefficients, effects and their paths."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from robustmix._typing import Array
from robustmix.diagnostics.figures import axes, colour, finish, marker, subplots
from robustmix.messages import listing

_DASHES = ("-", "--", "-.", ":")
_MOST_LABELS = 60  # on one axis
_MOST_PATHS = 8  # in a legend
_AID = "_aid"  # labels a line that is no series


def paths(x: Array, tables: Mapping[str, Array], xlabel: str, ax: Any) -> Any:
    """Draw a panel for each table of estimates and limits, against a log axis in the order of x."""
    count, width = len(tables), min(len(tables), 3)
    height, ticks = -(-count // width), [x[0]]
    for value in x:  # those with room for a label
        ticks += [value] * bool(abs(np.log(value / ticks[-1])) > np.ptp(np.log(x)) / 6)
    if ax is None:
        ax = np.ravel(subplots(height, width, figsize=(1 + 3 * width, 0.6 + 2.4 * height)))
        for spare in ax[count:]:
            spare.remove()
    elif np.size(ax) != count:
        raise ValueError(f"This plot needs {count} axes, for {listing(tables)}.")
    for panel, (name, table) in zip(np.ravel(ax), tables.items(), strict=False):
        estimate, low, high = np.where(np.isfinite(table).all(axis=1), table.T, np.nan)
        panel.fill_between(x, low, high, color=colour(0), alpha=0.18, lw=0)
        panel.plot(x, estimate, "o-", ms=3, color=colour(0))
        panel.set(xscale="log", xlabel=xlabel)
        panel.set_xticks(ticks, [f"{own:.3g}" for own in ticks])
        panel.set_xticks([], minor=True)
        panel.xaxis.set_inverted(x[0] > x[-1])
        panel.set_title(name, parse_math=False)
    return panel.figure


def effect_curves(
    grid: Array, lines: Mapping[str, Array], x: Array, titles: tuple[str, str, str], ax: Any
) -> Any:
    """Draw each line's estimates and band, given as three columns, above a rug of the rows."""
    ax, first = _with_series(ax)
    for j, (name, table) in enumerate(lines.items(), first):
        ax.fill_between(grid, *table.T[1:], color=colour(j), alpha=0.18, lw=0)
        ax.plot(grid, table[:, 0], color=colour(j), ls=_DASHES[j % len(_DASHES)], label=name)
    x = np.unique(x[(x >= grid[0]) & (x <= grid[-1])][:: 1 + len(x) // 2000])
    rug = {"color": "0.3", "alpha": 0.4, "transform": ax.get_xaxis_transform(), "label": _AID}
    ax.plot(x, np.zeros(len(x)), "|", ms=10, **rug)
    return _finish_effect(ax, titles)


def effect_points(
    levels: Sequence[str], lines: Mapping[str, Array], titles: tuple[str, str, str], ax: Any
) -> Any:
    """Draw estimates and intervals at each level of a factor, side by side."""
    (ax, first), places = _with_series(ax), np.arange(len(levels))
    for j, (name, table) in enumerate(lines.items()):
        x, series = places + 0.5 * ((j + 0.5) / len(lines) - 0.5), first + j
        ax.plot(x, table[:, 0], marker(series), color=colour(series), label=name)
        ends = np.column_stack(
            [table[:, 1:], np.full(len(x), np.nan)]
        )  # a line, which legends avoid
        ax.plot(np.repeat(x, 3), ends.ravel(), color=colour(series), label=_AID)
    shown = slice(None, None, 1 + len(levels) // _MOST_LABELS)
    turn = 90 * (sum(len(level) + 2 for level in levels) > 50)
    ax.set_xticks(places[shown], levels[shown], parse_math=False, rotation=turn)
    ax.set(xlim=(-0.5, len(levels) - 0.5))
    return _finish_effect(ax, titles)


def _with_series(ax: Any) -> tuple[Any, int]:
    """Return the axes, and how many series other fits have drawn there."""
    ax = axes(ax)
    return ax, sum(line.get_label() != _AID for line in ax.lines)


def _finish_effect(ax: Any, titles: tuple[str, str, str]) -> Any:
    ax.set_xlabel(titles[0], parse_math=False)
    ax.set_ylabel(titles[1], parse_math=False)
    if titles[2]:
        lines = [line for line in ax.lines if line.get_label() != _AID]
        legend = ax.legend(lines, ["level"] * len(lines), title=titles[2])
        for text, line in zip(legend.texts, lines, strict=True):  # a level may hold any character
            text.set(text=line.get_label(), parse_math=False)
    return ax.figure


def intervals(names: Sequence[str], fits: Mapping[str, Array], level: float, ax: Any) -> Any:
    """Draw each fit's estimates and limits, given as a row of three for each name."""
    ax, rows = axes(ax), np.arange(len(names))
    for j, (label, table) in enumerate(fits.items()):
        estimate, low, high = table.T
        height = rows + 0.7 * ((j + 0.5) / len(fits) - 0.5)
        ax.hlines(height, low, high, color=colour(j))
        ax.plot(estimate, height, marker(j), ms=5, color=colour(j), label=label)
    ax.axvline(0, color="0.2", lw=0.8)
    ax.set(yticks=rows, ylim=(len(names) - 0.5, -0.5))
    ax.set_yticklabels(names, parse_math=False)
    return finish(ax, f"estimate and {level:.0%} interval", "parameter")


def caterpillar(
    modes: pd.DataFrame, reach: pd.DataFrame, rejected: Array, level: float, ax: Any
) -> Any:
    """Draw a panel for each column of effects, with the levels in the order of the first."""
    count, width = modes.shape
    is_labelled, order = count <= _MOST_LABELS, np.argsort(modes.to_numpy()[:, 0], kind="stable")
    size = 1.5 + 3.5 * width, max(0.16 * count * is_labelled + 1.2, 4.0)
    panels = np.ravel(subplots(1, width, figsize=size, sharey=True) if ax is None else ax)
    if len(panels) != width:
        raise ValueError(f"This plot needs {width} axes, for {listing(modes.columns)}.")
    heights, rejected = np.arange(count), rejected[order]
    for j, panel in enumerate(panels):
        centre, half = modes.to_numpy()[order, j], reach.to_numpy()[order, j]
        for mask, series, label in ((~rejected, 0, None), (rejected, 1, "outlying")):
            if mask.any():
                ends = centre[mask] - half[mask], centre[mask] + half[mask]
                panel.hlines(heights[mask], *ends, color=colour(series), lw=0.8, alpha=0.6)
                style = {"color": colour(series), "ms": 4 if is_labelled or series else 1.5}
                panel.plot(centre[mask], heights[mask], marker(series), label=label, **style)
        panel.axvline(0, color="0.2", lw=0.8)
        panel.set_title(modes.columns[j], parse_math=False)
        panel.set(xlabel=f"effect and {level:.0%} interval", ylim=(-1, count))
    panels[0].set_ylabel(
        f"{modes.index.name}{'' if is_labelled else ', by rank'}", parse_math=False
    )
    if is_labelled:
        panels[0].set_yticks(heights, map(str, modes.index[order]), parse_math=False, fontsize=8)
    if rejected.any():
        panels[0].legend(loc="lower right")
    return panels[0].figure


def zero_curve(
    grid: Array, table: Array, w: Array, other: Array | None, name: str, level: float, ax: Any
) -> Any:
    """Draw a probability and its band (the columns of ``table``), and another fit's at the rows."""
    ax, order = axes(ax), np.argsort(w)[np.linspace(0, len(w) - 1, min(len(w), 2000)).astype(int)]
    band = f"{level:.0%} pointwise band"
    ax.fill_between(grid, *table.T[1:], color=colour(0), alpha=0.2, lw=0, label=band)
    ax.plot(grid, table[:, 0], color=colour(0), label="smooth curve")
    if other is not None:
        ax.plot(w[order], other[order], "--", color=colour(1), label="parametric")
    ax.plot(w[order], np.zeros(len(order)), "|", color="0.3", alpha=0.4)
    return finish(ax, name, "probability of a structural zero")


def regularization_path(
    alphas: Array,
    sizes: pd.DataFrame,
    chosen: int,
    values: pd.Series,
    errors: Array | None,
    ax: Any,
) -> Any:
    """Draw the terms' sizes from the largest penalty to the smallest, above a criterion."""
    if ax is None:
        ax = subplots(2, 1, sharex=True, height_ratios=[2, 1], figsize=(7, 5.5))
    top, *bottom = np.ravel(ax)
    largest = sizes.iloc[chosen].abs().sort_values(ascending=False, kind="stable")
    named = largest.index[largest > 0][:_MOST_PATHS]
    others = sizes.drop(columns=named).loc[:, sizes.any()]
    if others.size:
        top.plot(alphas, others.to_numpy(), color="0.75", lw=0.7)
    for j, name in enumerate(named):
        top.plot(alphas, sizes[name], color=colour(j), ls=_DASHES[j % len(_DASHES)], label=name)
    for panel in bottom:
        panel.plot(alphas, values, color="0.2")
        if errors is not None:
            panel.fill_between(alphas, values - errors, values + errors, color="0.85", lw=0)
        panel.set_ylabel(values.name)
    for panel in (top, *bottom):
        panel.axvline(alphas[chosen], color="0.2", ls=":", lw=1)
    if np.max(alphas) > 0:
        top.set_xscale("log", nonpositive="mask")
    top.xaxis.set_inverted(True)
    top.set_ylabel("standardised coefficient")
    (top, *bottom)[-1].set_xlabel("alpha; the dotted line is this fit's")
    if len(named):
        top.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return top.figure
