import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.base.model import GenericLikelihoodModel

import robustmix.formula.api as rmf
from robustmix import BoundaryWarning, datasets, robustify
from tests.samples import sample


class Line(GenericLikelihoodModel):
    def __init__(self, endog, exog):
        super().__init__(endog, exog, extra_params_names=["log_sigma"])

    def loglikeobs(self, params):
        z = (self.endog - self.exog @ params[:-1]) / np.exp(params[-1])
        return -0.5 * (z**2 + np.log(2 * np.pi)) - params[-1]


class Unnormalised(Line):
    def loglikeobs(self, params):
        return super().loglikeobs(params) + 0.9


def phones(kind=Line, wild=False):
    data = datasets.load("phones")
    data = pd.concat([data, data[-1:].assign(calls=1e9)], ignore_index=True) if wild else data
    return kind(data.calls, sm.add_constant(data[["year"]]))


@pytest.mark.parametrize("consistent", [True, False])
def test_a_users_likelihood_gives_our_own_fit(consistent):
    options = {"outlier_density": 1 / 300, "consistent": consistent}
    result = robustify(phones(), **options)
    expected = rmf.glm("calls ~ year", datasets.load("phones")).fit(
        "contamination", cov_type="HC0", **options
    )
    assert list(result.params.index) == ["const", "year", "log_sigma"]
    assert_allclose(result.params, [*expected.params[:2], np.log(expected.params.sigma)], rtol=1e-5)
    assert_allclose(result.bse[:2], expected.bse[:2] * np.sqrt(24 / 21), rtol=0.01)
    assert result.consistent == consistent


def test_defaults_survive_a_wild_value():
    clean, wild = robustify(phones()), robustify(phones(wild=True))
    assert clean.params.year == pytest.approx(1.1, abs=0.03)
    assert_allclose((wild.params - clean.params) / clean.bse, 0, atol=0.1)


def test_the_summary_says_when_there_is_no_correction():
    result = robustify(phones(Unnormalised))
    assert not result.consistent
    assert "could not be computed" in str(result.summary())


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_statsmodels_count_models(family):
    data = sample("glm", family, n=80)
    data.loc[:2, "y"] = [200, 999, 10**9]
    model = {"poisson": smf.poisson, "negbin": smf.negativebinomial}[family]("y ~ x", data)
    result = pickle.loads(pickle.dumps(robustify(model, outlier_density=0.02)))
    expected = rmf.glm("y ~ x", data, family=family).fit(
        "contamination", outlier_density=0.02, cov_type="HC0"
    )
    assert_allclose(result.params, expected.params, rtol=1e-4)
    assert_allclose(result.influence(), expected.influence(), atol=0.05)
    assert_allclose(result.predict(data[:3]), expected.predict(data[:3]), rtol=1e-4)
    assert set(result.outliers().index) >= {0, 1, 2}
    assert result.wald_test("x = 0").statistic == pytest.approx(result.tvalues.x**2)
    assert (model.endog == data.y).all()


def test_rohans_leukaemia_table_through_logit():
    model = smf.logit("I(1 * (time >= 52)) ~ wbc + ag", datasets.load("leuk"))
    result = robustify(model, inlier_prob=0.97, outlier_density=0.5, consistent=False)
    assert_allclose(result.params, [0.2136, 2.6497, -2.403e-4], rtol=3e-4)


def test_a_model_without_row_likelihoods_is_refused():
    with pytest.raises(ValueError, match="loglikeobs"):
        robustify(smf.ols("y ~ x", sample()))


@pytest.mark.parametrize("model", [smf.probit, smf.logit, smf.poisson])
def test_separation_gets_no_standard_error(model):
    data = sample(n=80).assign(y=lambda d: 1 * (d.y > 3) * (d.g != "b"))
    with pytest.warns(BoundaryWarning, match=r"error for 'g\[T.b\]'\."):
        result = robustify(model("y ~ x + g", data))
    assert list(np.isfinite(result.bse)) == [True, False, True, True]
