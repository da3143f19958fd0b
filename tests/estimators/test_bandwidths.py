import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import robustmix.formula.api as rmf
from robustmix.estimators.hellinger import cells
from robustmix.estimators.hellinger.local_density import local_density

pytestmark = pytest.mark.filterwarnings("ignore::robustmix.MisfitWarning")


def counts(n=90, slope=1.0):
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, n)
    return pd.DataFrame(
        {"x": x, "y": rng.poisson(np.exp(2 + slope * x)), "k": np.arange(n) % 2 + 1}
    )


def test_the_local_density_solves_shens_least_squares():
    data, support = counts(), np.arange(60.0)
    spec = rmf.glm("y ~ x", data, family="poisson")._spec
    x, strata = data.x.to_numpy(), np.zeros(90, dtype=int)
    found = local_density(spec.likelihood, spec.rows, x, strata, support, 0.2, x >= 0)
    line = stats.linregress(data.x, data.y)
    sigma = (data.y - line.intercept - line.slope * x).std(ddof=0)
    b = 1.05 * line.slope * 0.916 * (x.std() * sigma**5 / (90 * line.slope**5)) ** (1 / 6)
    assert found.response_bandwidth == pytest.approx(b)

    def at(y, gaps):
        root, kernel = np.sqrt(stats.norm.pdf(gaps / 0.2)), stats.norm.pdf(data.y, y, b)
        best = optimize.least_squares(
            lambda p: root * (kernel - np.exp(p[0] + p[1] * gaps)), [-3, 0]
        )
        return np.exp(best.x[0])

    direct = np.array([at(y, x - x[40]) for y in support[:30]])
    assert_allclose(found.frequencies[40, 8:19], direct[8:19] / direct.sum(), rtol=0.02)


def test_her_estimator_resists_outliers_and_keeps_the_zeros():
    data = counts(400).assign(y=lambda d: d.y * (d.index % 4 > 0))
    spoiled = data.assign(y=data.y.mask(data.index % 40 == 1, 500))
    clean, fit = (
        rmf.zeroinfl("y ~ x | 1", own).fit("mchd", conditioning="local") for own in (data, spoiled)
    )
    assert special.expit(clean.params.inflate_Intercept) == pytest.approx(0.25, abs=0.03)
    assert_allclose(clean.params[:2], [2, 1], atol=0.25)
    assert_allclose(fit.params, clean.params, atol=0.3)
    assert set(fit.outliers().index) >= set(range(1, 400, 40))
    assert "by cross-validation" in str(fit.summary())
    with pytest.raises(ValueError, match="needs counts"):
        rmf.glm("y ~ x", data).fit("mchd", conditioning="local")
    with pytest.raises(ValueError, match="same offset or exposure"):
        rmf.glm("y ~ x", data, family="poisson", exposure="k").fit("mchd", conditioning="local")
    assert [own.kind for own in clean.warnings] == ["hellinger-bias"]


def test_errors_that_take_an_index_as_given_get_a_warning():
    data = counts(200).assign(z=np.random.default_rng(1).normal(size=200))
    model = rmf.glm("y ~ x + z", data, family="poisson")
    assert model.fit("mchd", conditioning="index").warnings
    assert not model.fit("mchd").warnings


def test_cross_validation_leaves_each_row_out():
    data = counts(150, 1.5)
    model = rmf.glm("y ~ x", data, family="poisson")
    y = data.y.to_numpy()
    below = 1.0 * (y[:, None] <= np.unique(np.quantile(y, np.arange(1, 10) / 10)))

    def error(width):
        members = cells.conditional(model._spec.rows, y, width, False)[0].toarray()
        smoother = members / members.sum(axis=0) @ members.T * (1 - np.eye(150))
        return ((below - smoother @ below / smoother.sum(axis=1)[:, None]) ** 2).sum()

    best = min((0.05, 0.08, 0.12, 0.18, 0.25, 0.35), key=error)
    fit = model.fit("mchd", bandwidth="cv")
    assert f"{best:g}, by cross-validation" in str(fit.summary())
    assert_allclose(fit.params, model.fit("mchd", bandwidth=best).params)


def test_heavy_ties_do_not_make_the_curve_jagged():
    data = sm.datasets.randhie.load_pandas().data
    fit = rmf.semiparametric_zeroinfl("mdvis ~ lncoins + disea | disea", data).fit()
    curve = fit.predict({"lncoins": 0, "disea": np.arange(50)}, "prob-inflate")
    assert (np.diff(curve) < 0).all()
    assert curve.iloc[0] > 2 * curve.iloc[-1]
    assert "Ties:" in str(fit.summary())


def test_a_real_peak_among_ties_is_kept():
    rng, w = np.random.default_rng(0), np.repeat(np.arange(14), 150)
    y = rng.poisson(4, len(w)) * (rng.random(len(w)) > np.where(w == 3, 0.8, 0.1))
    fit = rmf.semiparametric_zeroinfl("y ~ 1 | w", {"y": y, "w": w}).fit()
    assert fit.predict({"w": [3]}, "prob-inflate").iloc[0] > 0.6


def test_ties_of_independent_rows_keep_their_curve():
    rng = np.random.default_rng(0)
    w = rng.integers(0, 30, 1500) / 29
    pi = special.expit(1.5 * np.sin(2 * np.pi * w) - 0.5)
    data = {"y": rng.poisson(4, 1500) * (rng.random(1500) > pi), "w": w}
    fit = rmf.semiparametric_zeroinfl("y ~ 1 | w", data).fit()
    assert "Ties:" not in str(fit.summary())
    assert (fit.predict(which="prob-inflate") - pi).abs().mean() < 0.045
