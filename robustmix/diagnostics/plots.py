"""Diagnostic plots, from arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from robustmix._typing import Array
from robustmix.diagnostics.canvas import axes, colour, marker

_FARTHEST_SCORE = 8.0


def _levels(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


def rootogram(
    middles: Array, width: float, observed: Array, expected: Array, response: str, ax: Any
) -> Any:
    ax, top = axes(ax), np.sqrt(expected)
    ax.bar(
        middles,
        np.sqrt(observed),
        0.9 * width,
        top - np.sqrt(observed),
        color="0.8",
        label="observed",
    )
    ax.plot(middles, top, "o-", ms=3, color=colour(1), label="fitted")
    ax.axhline(0, color="0.2", lw=0.8)
    ax.set(xlabel=response, ylabel="square root of frequency")
    ax.legend()
    return ax.figure


def normal_qq(residuals: Array, outlying: Array, ax: Any) -> Any:
    """Plot against normal quantiles, with a pointwise band. Far points sit on the edge."""
    ax, n, order = axes(ax), len(residuals), np.argsort(residuals)
    theory, shown = (
        special.ndtri(_levels(n)),
        residuals[order].clip(-_FARTHEST_SCORE, _FARTHEST_SCORE),
    )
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
    ax.set(xlabel="standard normal quantile", ylabel="quantile residual")
    ax.legend()
    return ax.figure


def chi_square_qq(residuals: Array, simulated: Array, ax: Any) -> Any:
    ax, theory = axes(ax), special.chdtri(1, 1 - _levels(len(residuals)))
    envelope = np.quantile(np.sort(simulated, axis=1), [0.025, 0.975], axis=0)
    ax.fill_between(theory, *envelope, color="0.88", label="95% simulated envelope")
    ax.plot(theory, np.sort(residuals), "o", ms=4, color=colour(0))
    ax.plot(theory, theory, color="0.2", lw=0.8)
    ax.set(xlabel="chi-square(1) quantile", ylabel="chi-square residual")
    _tame(ax, residuals)
    ax.legend()
    return ax.figure


def lindsay(values: Array, residuals: Array, response: str, ax: Any) -> Any:
    ax, shown = axes(ax), residuals.clip(None, 1e6)
    ax.vlines(values, 0, shown, color=colour(0), lw=1)
    ax.plot(values, shown, "o", ms=3, color=colour(0))
    ax.axhline(0, color="0.2", lw=0.8)
    ax.set(
        xlabel=response,
        ylabel="observed / fitted - 1" + " (at most 1e6)" * bool((residuals > 1e6).any()),
    )
    _tame(ax, shown)
    _tame(ax, values, "x")
    return ax.figure


def weights(y: Array, weights_kept: Array, threshold: float, response: str, ax: Any) -> Any:
    ax, low = axes(ax), weights_kept < threshold
    ax.scatter(y[~low], weights_kept[~low], s=8, color=colour(0), alpha=0.5, lw=0)
    ax.scatter(
        y[low],
        weights_kept[low],
        s=18,
        color=colour(1),
        marker="x",
        label=f"weight below {threshold:g}",
    )
    ax.axhline(threshold, color="0.2", lw=0.8, ls=":")
    ax.set(xlabel=response, ylabel="weight", ylim=(-0.05, 1.05))
    _tame(ax, y, "x")
    if low.any():
        ax.legend()
    return ax.figure


def curves(x: Array, lines: Mapping[str, Array], titles: tuple[str, str], ax: Any) -> Any:
    ax = axes(ax)
    for name, line in lines.items():
        series = sum(not drawn.get_label().startswith("_") for drawn in ax.lines)  # others' too
        ax.plot(
            x, line, color=colour(series), marker=marker(series), ms=4, markevery=0.1, label=name
        )
    ax.axhline(0, color="0.2", lw=0.8)
    ax.set(xlabel=titles[0], ylabel=titles[1])
    ax.legend()
    return ax.figure


def intervals(names: Sequence[str], fits: Mapping[str, Array], level: float, ax: Any) -> Any:
    """Draw each fit's estimates and limits, given as a row of three for each name."""
    ax, rows = axes(ax), np.arange(len(names))
    for j, (label, (estimate, low, high)) in enumerate(
        (label, table.T) for label, table in fits.items()
    ):
        height = rows + 0.7 * ((j + 0.5) / len(fits) - 0.5)
        ax.hlines(height, low, high, color=colour(j))
        ax.plot(estimate, height, marker(j), ms=5, color=colour(j), label=label)
    ax.axvline(0, color="0.2", lw=0.8)
    ax.set(
        yticks=rows,
        ylim=(len(names) - 0.5, -0.5),
        ylabel="parameter",
        xlabel=f"estimate and {level:.0%} interval",
    )
    ax.set_yticklabels(names, parse_math=False)
    ax.legend()
    return ax.figure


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
    grid: Array, table: Array, w: Array, rival: Array | None, name: str, level: float, ax: Any
) -> Any:
    """Draw a probability and its band (the columns of ``table``), and a rival's at the rows."""
    ax, order = axes(ax), np.argsort(w)[np.linspace(0, len(w) - 1, min(len(w), 2000)).astype(int)]
    band = f"{level:.0%} pointwise band"
    ax.fill_between(grid, *table.T[1:], color=colour(0), alpha=0.2, lw=0, label=band)
    ax.plot(grid, table[:, 0], color=colour(0), label="smooth curve")
    if rival is not None:
        ax.plot(w[order], rival[order], "--", color=colour(1), label="parametric")
    ax.plot(w[order], np.zeros(len(order)), "|", color="0.3", alpha=0.4)
    ax.set(xlabel=name, ylabel="probability of a structural zero")
    ax.legend()
    return ax.figure
