import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import robustmix.formula.api as rmf
from robustmix import BoundaryWarning


def clusters(scales=(0.1, 2.0)):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {"y": np.append(rng.normal(0, scales[0], 60), rng.normal(8, scales[1], 90))}
    )


def test_the_scale_bound_gives_the_constrained_maximum():
    y = clusters().y

    def loglike(p):
        low = special.expit(-p[3]) * stats.norm.pdf(y, p[0], 0.25 * p[2])
        return np.log(low + special.expit(p[3]) * stats.norm.pdf(y, p[1], p[2])).sum()

    best = optimize.minimize(lambda p: -loglike(p), [0, 8, 1.5, 0], tol=1e-9)
    model = rmf.mixture("y ~ 1", clusters(), min_scale_ratio=0.25)
    with pytest.warns(BoundaryWarning, match="held at min_scale_ratio=0.25"):
        fit = model.fit()
    a, b, sigma, odds = best.x
    assert_allclose(fit.params, [a, b, 0.25 * sigma, sigma, odds], atol=1e-4)
    assert fit.llf == pytest.approx(-best.fun, abs=1e-4)
    assert fit.bse.comp1_sigma == pytest.approx(0.25 * fit.bse.comp2_sigma, rel=1e-3)
    assert fit.warnings[0].parameters == ("comp1_sigma", "comp2_sigma")


@pytest.mark.filterwarnings("ignore::robustmix.MisfitWarning")  # the wide class is squeezed
@pytest.mark.parametrize("method", ["em", "robust", "res", "contamination"])
def test_every_method_keeps_to_the_bound_and_ignores_a_slack_one(method):
    with pytest.warns(BoundaryWarning, match="min_scale_ratio"):
        fit = rmf.mixture("y ~ 1", clusters(), min_scale_ratio=0.25).fit(method)
    assert fit.converged
    assert fit.params.comp1_sigma / fit.params.comp2_sigma == pytest.approx(0.25, rel=1e-5)
    free, slack = (
        rmf.mixture("y ~ 1", clusters((1, 1.5)), min_scale_ratio=own).fit(method).params
        for own in (None, 0.1)
    )
    assert_allclose(slack, free, atol=1e-4)


def test_the_bound_needs_separate_sigmas():
    with pytest.raises(ValueError, match="own sigmas"):
        rmf.mixture("y ~ 1", clusters(), min_scale_ratio=0.1, equal_scale=True)


@pytest.mark.filterwarnings("ignore::robustmix.MisfitWarning", "ignore::robustmix.BoundaryWarning")
@pytest.mark.parametrize("method", ["res", "robust"])
def test_the_modal_root_is_the_one_that_most_starts_reach(method):
    rng = np.random.default_rng(0)
    y = np.concatenate([rng.normal(0, 1, 100), rng.normal(4, 1, 100), rng.normal(40, 1, 25)])
    model = rmf.mixture("y ~ 1", {"y": y})
    best, modal = (model.fit(method, root=root) for root in ("best", "modal"))
    assert modal.roots.starts.iloc[0] == modal.roots.starts.max() > best.roots.starts.iloc[0]
    assert modal.params.comp2_Intercept == pytest.approx(40, rel=0.1)
    assert best.params.comp2_Intercept == pytest.approx(4, rel=0.1)
