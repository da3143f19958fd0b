"""Plots of a mixture's components and of how well they are told apart."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.diagnostics.figures import axes, colour, finish, marker


def plot_curves(
    x: Array,
    y: Array,
    classes: Array,
    grid: Array,
    curves: Array,
    names: Sequence[str],
    titles: tuple[str, str],
    ax: Any,
) -> Any:
    """Draw the rows by class (-1 for an outlier), and each component's mean."""
    ax = axes(ax)
    for j, name in enumerate(names):
        own = classes == j
        ax.scatter(
            x[own], y[own], s=16, marker=marker(j), color=colour(j), alpha=0.6, lw=0, label=name
        )
    if (classes < 0).any():
        ax.scatter(x[classes < 0], y[classes < 0], marker="x", color="0.3", label="outlier")
    limits = ax.get_ylim()  # a steep component must not squash the data
    for j, curve in enumerate(curves.T):
        ax.plot(grid, curve, color=colour(j), marker="_" if grid.dtype == object else None, ms=20)
    ax.set(ylim=limits)
    return finish(ax, *titles)


def plot_histogram(
    edges: Array, observed: Array, expected: Array, names: Sequence[str], title: str, ax: Any
) -> Any:
    """Draw the responses' frequencies, and those that each component expects."""
    ax, middles = axes(ax), (edges[1:] + edges[:-1]) / 2
    ax.stairs(observed, edges, fill=True, color="0.85", label="observed")
    for j, name in enumerate(names):
        ax.plot(middles, expected[:, j], color=colour(j), marker=marker(j), ms=3, label=name)
    ax.plot(middles, expected.sum(axis=1), color="0.2", ls="--", label="mixture")
    return finish(ax, title, "rows")


def plot_posteriors(
    posteriors: Array, weights: Array, names: Sequence[str], unit: str, ax: Any
) -> Any:
    ax, classes, surest = axes(ax), posteriors.argmax(axis=1), posteriors.max(axis=1)
    members = [classes == j for j in range(len(names))]
    ax.hist(
        [surest[own].clip(None, 1.0) for own in members],
        bins=np.linspace(min(1 / len(names), 0.5), 1, 16),
        weights=[weights[own] for own in members],
        color=[colour(j) for j in range(len(names))],
        label=list(names),
        stacked=True,
        edgecolor="white",
    )
    return finish(ax, "posterior probability of the assigned component", unit)


def plot_trajectories(
    rows: tuple[Array, Array, Array],
    classes: Array,
    downweighted: Array,
    means: tuple[Array, Array],
    names: Sequence[str],
    titles: tuple[str, str],
    ax: Any,
) -> Any:
    """Join each group's rows, given as x, y and group, and draw the means over them."""
    ax, (x, y, groups) = axes(ax), rows
    order = np.lexsort((np.unique(x, return_inverse=True)[1], groups))
    members = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
    for group in range(0, len(members), 1 + len(members) // 1000):
        own = members[group]
        style = {"ls": "--", "lw": 1.5} if downweighted[group] else {"lw": 0.8, "alpha": 0.45}
        ax.plot(x[own], y[own], marker=".", ms=2, color=colour(classes[group]), **style)
    for j, name in enumerate(names):
        ax.plot(means[0], means[1][:, j], color=colour(j), lw=3, label=name)
    return finish(ax, *titles)
