"""The axes, colours and markers that all plots use."""

from typing import Any

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>Ph"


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
