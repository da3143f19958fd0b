import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import robustmix.formula.api as rmf
from robustmix import datasets

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _names_for_docstring_examples(request):
    """Give the examples in docstrings the names that the `Results` example defines."""
    if isinstance(request.node, pytest.DoctestItem):
        result = rmf.zeroinfl("art ~ ment | ment", datasets.load("bioChemists")).fit()
        names = {"np": np, "rmf": rmf, "datasets": datasets, "result": result}
        request.getfixturevalue("doctest_namespace").update(names)
    yield
    plt.close("all")
