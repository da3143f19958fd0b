import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from robustmix.numerics import blocks
from robustmix.numerics.threads import numerics, on_threads
from tests.samples import build, sample


def blas_threads(_=None):
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}


@pytest.mark.parametrize(("family", "method"), [("negbin", "robust"), ("poisson", "ml")])
def test_any_number_of_threads_gives_the_same_bits(family, method, monkeypatch):
    monkeypatch.setattr(blocks, "_THREADED_BLOCK", 1)
    model = build("zeroinfl", family, sample("zeroinfl", family, 30_000).sort_values("x"))
    fits = []
    for threads in (1, 3):
        with threadpool_limits(threads):
            result = model.fit(method)
        fits.append(np.r_[result.params, result.bse, result.weights])
    assert_array_equal(*fits)


def test_blas_lends_its_threads_and_gets_them_back():
    with threadpool_limits(2):
        with numerics() as threads:
            assert (threads, blas_threads()) == (2, {1})
        assert list(on_threads(blas_threads, range(3))) == [{1}] * 3
        assert blas_threads() == {2}


def test_a_large_fit_takes_its_last_step_to_the_maximum():
    model = build(data=sample(n=420_000))
    result = model.fit()
    step = np.linalg.solve(model.information(result.params), model.score(result.params))
    assert np.abs(step).max() < 1e-8
