"""Each data set is a CSV file in ``data``, with its description and credit in a text file."""

from importlib import resources

import pandas as pd

from robustmix.messages import choose

_FOLDER = resources.files("robustmix.datasets") / "data"


def names() -> list[str]:
    """Return the names of the data sets.

    Examples
    --------
    >>> from robustmix import datasets
    >>> "nmes" in datasets.names()
    True
    """
    files = (entry.name for entry in _FOLDER.iterdir())
    return sorted(
        (name.removesuffix(".csv") for name in files if name.endswith(".csv")), key=str.lower
    )


def load(name: str) -> pd.DataFrame:
    """Return a fresh copy of a data set, whose name may be in any letter case.

    Examples
    --------
    >>> from robustmix import datasets
    >>> datasets.load("nmes").shape
    (4406, 19)
    """
    with (_FOLDER / f"{choose('name', name, names())}.csv").open("rb") as file:
        return pd.read_csv(file)


def describe(name: str) -> str:
    """Return what a data set holds, column by column, and where it comes from.

    Examples
    --------
    >>> from robustmix import datasets
    >>> print(datasets.describe("phones"))
    International telephone calls from Belgium, 1950 to 1973 (24 rows).
    ...
    """
    return (_FOLDER / f"{choose('name', name, names())}.txt").read_text(encoding="utf-8").strip()
