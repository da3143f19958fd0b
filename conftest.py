import pytest

import robustmix.formula.api as rmf
from robustmix import datasets


@pytest.fixture(autouse=True)
def _names_for_docstring_examples(request):
    """Give the examples in docstrings the names that the `Results` example defines."""
    if isinstance(request.node, pytest.DoctestItem):
        result = rmf.zeroinfl("art ~ ment | ment", datasets.load("bioChemists")).fit()
        request.getfixturevalue("doctest_namespace").update(
            rmf=rmf, datasets=datasets, result=result
        )
