"""Diagnostic plots, and the axes and colours that all plots use."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from robustmix._typing import Array
from robustmix.messages import choose, listing

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>Ph"
_DASHES = ("-", "--", "-.", ":")
_MOST_LABELS = 60  # on one axis
_MOST_NAMED = 8  # points, before their names collide
_FARTHEST_SCORE = 8.0  # no normal sample gets there, and more would squash the plot
_LARGEST_LINDSAY = 1000.0
_AID = "_aid"  # labels a line that is no series


def subplots(*shape: int, **options: Any) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'robustmix[plot]'.") from error
    return plt.subplots(*shape, layout="constrained", **options)[1]


def axes(ax: Any) -> Any:
    return subplots() if ax is None else ax


def finish(ax: Any, xlabel: str, ylabel: str, legend: str = "best") -> Any:
    """Label the axes, add the legend, and return the figure."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.legend(loc=legend)
    return ax.figure


def colour(series: int) -> str:
    return _COLOURS[series % len(_COLOURS)]


def marker(series: int) -> str:
    return _MARKERS[series % len(_MARKERS)]


def _levels(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


def rootogram(
    middles: Array, width: float, observed: Array, expected: Array, response: str, ax: Any
) -> Any:
    ax, top, height = axes(ax), np.sqrt(expected), np.sqrt(observed)
    ax.bar(middles, height, 0.9 * width, top - height, color="0.8", label="observed")
    ax.plot(middles, top, "o-", ms=3, color=colour(1), label="fitted")
    ax.axhline(0, color="0.2", lw=0.8)
    return finish(ax, response, "square root of frequency")


def normal_qq(residuals: Array, outlying: Array, ax: Any) -> Any:
    """Plot against normal quantiles, with a pointwise band. Far points sit on the edge."""
    ax, n, order = axes(ax), len(residuals), np.argsort(residuals)
    theory = special.ndtri(_levels(n))
    shown = residuals[order].clip(-_FARTHEST_SCORE, _FARTHEST_SCORE)
    ranks = np.unique(
        np.round(special.ndtr(np.linspace(theory[0], theory[-1], 200)) * n + 0.5)
    ).clip(1, n)
    band = special.ndtri(special.betaincinv(ranks, n + 1 - ranks, np.array([[0.025], [0.975]])))
    ax.fill_between(
        special.ndtri((ranks - 0.5) / n), *band, color="0.88", label="95% pointwise band"
    )
    far = np.abs(shown) == _FARTHEST_SCORE
    for mask, style in [
        (~far & ~outlying[order], {"color": colour(0), "s": 8}),
        (~far & outlying[order], {"color": colour(1), "marker": "x", "s": 18, "label": "outlier"}),
        (far, {"color": colour(1), "marker": "D", "s": 14, "label": f"beyond {_FARTHEST_SCORE:g}"}),
    ]:
        if mask.any():
            ax.scatter(theory[mask], shown[mask], **style)
    ax.axline((0, 0), slope=1, color="0.2", lw=0.8)
    return finish(ax, "standard normal quantile", "quantile residual")


def chi_square_qq(residuals: Array, simulated: Array, ax: Any) -> Any:
    ax, theory = axes(ax), special.chdtri(1, 1 - _levels(len(residuals)))
    envelope = np.quantile(np.sort(simulated, axis=1), [0.025, 0.975], axis=0)
    ax.fill_between(theory, *envelope, color="0.88", label="95% simulated envelope")
    ax.plot(theory, np.sort(residuals), "o", ms=4, color=colour(0))
    ax.plot(theory, theory, color="0.2", lw=0.8)
    _tame(ax, residuals)
    return finish(
        ax, "chi-square(1) quantile", "chi-square residual", "upper left"
    )  # sorted points rise


def lindsay(residuals: pd.Series, last: float, ax: Any) -> Any:
    """Plot residuals at their counts up to the ``last``, or at the finite end of their intervals.

    The largest are marked along the top, and one mark stands for all the counts beyond the last.
    """
    index, shown = residuals.index, residuals.to_numpy()
    values = index.to_numpy()
    if isinstance(index, pd.IntervalIndex):
        values, last = np.where(np.isfinite(index.right), index.right, index.left), np.inf
    ax, is_far, is_high = axes(ax), values > last, shown > _LARGEST_LINDSAY
    stems, capped = ~is_far & ~is_high, ~is_far & is_high
    shown, far = shown.clip(None, _LARGEST_LINDSAY), is_far & (shown > -1)
    ax.vlines(values[stems], 0, shown[stems], color=colour(0), lw=1)
    ax.plot(values[stems], shown[stems], "o", ms=3, color=colour(0))
    if capped.any():
        label = f"above {_LARGEST_LINDSAY:,.0f}"
        ax.plot(values[capped], shown[capped], "^", ms=4, color=colour(1), label=label)
    if far.any():
        label = f"counts over {last:,.0f}, up to {values[far].max():,.0f}"
        ax.plot([1.06 * last + 1], [shown[far].max()], ">", color=colour(3), label=label)
    ax.axhline(0, color="0.2", lw=0.8)
    ax.set(xlabel=index.name, ylabel="observed / fitted - 1")
    if (top := shown[~is_far | far].max()) > 20:
        ax.set_yscale("symlog", linthresh=1)
        ax.set_ylim(-1.3, 2 * top)
    if capped.any() or far.any():  # with room of its own, above the marks
        low, high = ax.yaxis.get_transform().transform(ax.get_ylim())
        ax.set_ylim(top=ax.yaxis.get_transform().inverted().transform([high + (high - low) / 4])[0])
        ax.legend(loc="upper left", fontsize="small")
    return ax.figure


def weights(y: Array, values: Array, threshold: float, response: str, ax: Any) -> Any:
    ax, low = axes(ax), values < threshold
    ax.scatter(y[~low], values[~low], s=8, color=colour(0), alpha=0.5, lw=0)
    label = f"weight below {threshold:g}"
    ax.scatter(y[low], values[low], s=18, color=colour(1), marker="x", label=label)
    ax.axhline(threshold, color="0.2", lw=0.8, ls=":")
    ax.set(xlabel=response, ylabel="weight", ylim=(-0.05, 1.05))
    _tame(ax, y, "x")
    if low.any():
        ax.legend()
    return ax.figure


def outlier_map(leverage: Array, scores: Array, limit: float, names: pd.Index, ax: Any) -> Any:
    """Plot residuals against leverage, which is outlying above 1, and name a few outliers."""
    ax, kinds = axes(ax), (leverage > 1) + 2 * (np.abs(scores) > limit)
    labels = ("regular", "good leverage", "vertical outlier", "bad leverage")
    for kind, series in enumerate((0, 2, 4, 1)):
        if (own := kinds == kind).any():
            style = {"color": colour(series), "marker": marker(kind), "s": 22 if kind else 8}
            ax.scatter(leverage[own], scores[own], lw=0, label=labels[kind], **style)
    aid = {"color": "0.2", "lw": 0.8, "ls": ":"}
    ax.axvline(1, **aid)
    ax.axhline(limit, **aid)
    ax.axhline(-limit, **aid)
    for values, bound, axis in ((leverage, 1.0, "x"), (scores, limit, "y")):
        if np.abs(values).max() > 8 * bound:
            getattr(ax, f"set_{axis}scale")("symlog", linthresh=10 ** np.ceil(np.log10(bound)))
    ax.autoscale_view()
    if (kinds > 1).sum() <= _MOST_NAMED:
        points = pd.DataFrame({"x": leverage, "y": scores}, names)[kinds > 1]
        for point, rows in points.groupby(["x", "y"]):  # tied rows share a label
            text = {"textcoords": "offset points", "fontsize": "small", "parse_math": False}
            ax.annotate(", ".join(map(str, rows.index)), point, (4, -3), **text)
    return finish(
        ax, "robust distance of the covariates, over its limit", "residual's normal score"
    )


def curves(x: Array, lines: Mapping[str, Array], titles: tuple[str, str], ax: Any) -> Any:
    ax = axes(ax)
    for name, line in lines.items():
        series = sum(not drawn.get_label().startswith("_") for drawn in ax.lines)  # others' too
        ax.plot(
            x, line, color=colour(series), marker=marker(series), ms=4, markevery=0.1, label=name
        )
    ax.axhline(0, color="0.2", lw=0.8)
    return finish(ax, *titles)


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


def _intervals(names: Sequence[str], fits: Mapping[str, Array], level: float, ax: Any) -> Any:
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


def _tame(ax: Any, values: Array, axis: str = "y") -> None:
    """Make an axis logarithmic away from zero, if a few values would squash the rest."""
    typical = max(
        float(np.quantile(np.abs(values), 0.5)), 1e-300 if axis == "x" and values.all() else 1.0
    )
    if np.abs(values).max() > 50 * typical:
        getattr(ax, f"set_{axis}scale")("symlog", linthresh=10 ** np.ceil(np.log10(typical)))
        getattr(ax, f"set_{axis}lim")(
            min(1.5 * values.min(), 0) - 0.3 * typical, 2 * max(values.max(), typical)
        )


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


def plot_coefficients(
    results: Any, names: Sequence[str] | None = None, alpha: float = 0.05, ax: Any = None
) -> Any:
    """Plot the estimates and intervals of several fits side by side.

    Parameters
    ----------
    results : dict, list or Results
        Fits by label; a list is labelled by method.
    names : list of str, optional
        The parameters to show, by default all but a smooth's. Those at a boundary are left blank.
    alpha : float
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import robustmix
    >>> robustmix.plot_coefficients({"ZIP": result}).axes[0].get_xlabel()
    'estimate and 95% interval'
    """
    if not isinstance(results, Mapping):
        results = [results] if hasattr(results, "summary2") else list(results)
        methods = [result.method for result in results]
        results = {
            m if methods.count(m) == 1 else f"{m} {j + 1}": results[j]
            for j, m in enumerate(methods)
        }
    tables = {
        str(label): result.summary2(alpha=alpha).tables[1].iloc[:, [0, 4, 5]]
        for label, result in results.items()
    }
    known = list(dict.fromkeys(name for table in tables.values() for name in table.index))
    if names is None:
        specs = [result._spec for result in results.values() if hasattr(result, "_spec")]
        basis = {spec.names[j] for spec in specs for j in spec.basis_positions}
        names = [name for name in known if name not in basis]
    names = [choose("names", name, known) for name in np.ravel(names).tolist()]
    bounded = {
        label: t[np.isfinite(t).all(axis=1)].reindex(names).to_numpy()
        for label, t in tables.items()
    }
    return _intervals(names, bounded, 1 - alpha, ax)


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
    named = largest.index[largest > 0][:8]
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
