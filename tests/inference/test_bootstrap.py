import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import robustmix.formula.api as rmf
from robustmix import BoundaryWarning, ConvergenceWarning
from tests.samples import build, sample


@pytest.mark.parametrize("kind", ["parametric", "cases"])
def test_errors_and_intervals(kind):
    result = rmf.glm(
        "y ~ x", sample("glm", n=100).assign(w=3), family="poisson", freq_weights="w"
    ).fit()
    boot = result.bootstrap(200, kind)
    expected = result.bse if kind == "parametric" else result.model.fit(cov_type="HC0").bse
    assert_allclose(boot.bse, expected, rtol=0.15)
    assert_allclose(boot.conf_int(0.1), boot.params.quantile([0.05, 0.95]).T)
    assert_allclose(boot.conf_int(kind="normal")[1], result.params + 1.959964 * boot.bse)
    shift = 2 * stats.norm.ppf((boot.params.x < result.params.x).mean())
    corrected = boot.params.x.quantile(stats.norm.cdf(shift + np.array([-1.96, 1.96])))
    assert_allclose(boot.conf_int(kind="bc").loc["x"], corrected, atol=1e-3)
    assert "200 refits (0 more failed)" in repr(boot)


@pytest.mark.parametrize("method", ["ml", "em", "robust", "res", "mchd", "mhd", "trimmed"])
def test_every_method_is_refitted_by_itself(method):
    data = sample(n=150)
    data.loc[:4, "y"] = 90
    options = {"trimmed": {"reps": 5}, "res": {"x_weights": data.z * 0.5 + 0.5}}.get(method, {})
    result = rmf.zeroinfl("y ~ 1" if method == "mhd" else "y ~ x | 1", data).fit(method, **options)
    draws = result.bootstrap(8, "cases").params
    assert draws.Intercept.median() == pytest.approx(result.params.Intercept, abs=0.2)
    assert draws.Intercept.nunique() == 8


def test_the_numbers_do_not_depend_on_the_workers(capsys):
    result = build().fit("robust")
    alone, shared = (
        result.bootstrap(12, seed=3),
        result.bootstrap(12, seed=3, n_jobs=2, progress=True),
    )
    pd.testing.assert_frame_equal(alone.params, shared.params, check_exact=True)
    assert not alone.params.equals(result.bootstrap(12, seed=4).params)
    assert "12/12" in capsys.readouterr().err


def test_labels_stay_with_their_components():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    x -= x.mean()  # both lines then have one mean, and sorting would switch them
    result = rmf.mixture(
        "y ~ x", {"x": x, "y": rng.choice([-2, 2], 200) * x + rng.normal(size=200)}
    ).fit()
    for kind in ("parametric", "cases"):
        assert_allclose(result.bootstrap(40, kind).bse, result.bse, rtol=0.5)


def test_clusters_are_resampled_whole():
    data = sample("glm", n=40)
    copies = rmf.glm("y ~ x", pd.concat([data] * 9), family="poisson")
    result = copies.fit(cov_type="cluster", cov_kwds={"groups": np.tile(np.arange(40), 9)})
    assert_allclose(result.bootstrap(100).bse, result.bse, rtol=0.3)
    with pytest.raises(ValueError, match="kind='cases'"):
        result.bootstrap(kind="parametric")


def test_failures_and_runaways_are_reported():
    data = sample("glm", n=60).assign(rare=lambda d: d.index < 2)
    with pytest.warns(ConvergenceWarning, match="of 60 bootstrap refits failed"):
        boot = rmf.glm("y ~ rare", data, family="poisson").fit().bootstrap(60, "cases")
    assert boot.n_failed == 60 - len(boot.params) > 3
    data = {"y": [0] * 9 + [1] + [2] * 10, "g": [0] * 10 + [1] * 10}
    with pytest.warns(BoundaryWarning, match="percentile"):
        rmf.glm("y ~ g", data, family="poisson").fit().bootstrap(20)
