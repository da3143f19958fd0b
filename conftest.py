import os
from importlib.util import find_spec

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import robustmix.formula.api as rmf
from robustmix import datasets

collect_ignore = ["robustmix/estimators/bayes/nuts.py"]  # it imports JAX, and has no examples
matplotlib.use("agg")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # tests compile more than they sample


def pytest_collection_modifyitems(items):
    """Whatever samples a posterior needs the bayes extra."""
    for item in items:
        if "bayes" in item.nodeid.lower():
            item.add_marker(pytest.mark.skipif(not find_spec("numpyro"), reason="needs NumPyro"))


@pytest.fixture(autouse=True)
def _names_for_docstring_examples(request):
    """Give the examples in docstrings the names that the `Results` example defines."""
    if isinstance(request.node, pytest.DoctestItem):
        result = rmf.zeroinfl("art ~ ment | ment", datasets.load("bioChemists")).fit()
        names = {"np": np, "rmf": rmf, "datasets": datasets, "result": result}
        request.getfixturevalue("doctest_namespace").update(names)
    yield
    plt.close("all")
