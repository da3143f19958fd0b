"""Diagnostic plots: of residuals, weights and influence."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from robustmix._typing import Array
from robustmix.diagnostics.figures import axes, colour, finish, marker

_MOST_NAMED = 8  # points, before their names collide
_FARTHEST_SCORE = 8.0  # no normal sample gets there, and more would squash the plot
_LARGEST_LINDSAY = 1000.0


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
