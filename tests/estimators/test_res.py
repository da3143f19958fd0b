import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import robustmix.formula.api as rmf
from robustmix import BoundaryWarning, MisfitWarning, datasets
from robustmix.estimators.equations import Equations
from robustmix.estimators.leverage import distance_weights
from robustmix.estimators.robust_function import DEFAULT_TUNING, RobustFunction
from tests.samples import PAIRS, build, numerical_jacobian, outlying, sample, support

NMES = "visits ~ chronic + health + gender | chronic + insurance"


def robust_equations(model, psi, params):
    function = replace(RobustFunction.of(psi, DEFAULT_TUNING[psi]), anchor=params)
    return Equations(model._spec.likelihood, model._spec.data.rows, function)


@pytest.mark.parametrize("psi", DEFAULT_TUNING)
@pytest.mark.parametrize(("kind", "family"), [*PAIRS, ("hurdle", "negbin"), ("hurdle", "binomial")])
def test_equations_have_mean_zero_and_the_right_derivative(kind, family, psi):
    if (family, psi) == ("tweedie", "quantile") and kind != "zeroinfl":
        pytest.skip("slow, and the zero-inflated model has the same quantiles")
    model = build(kind, family, sample(kind, family, n=80, seed=1))
    params = model.fit().params.to_numpy()
    equations = robust_equations(model, psi, params)
    numerical = numerical_jacobian(lambda p: equations.evaluate(p).gradient, params)
    assert_allclose(
        -equations.evaluate(params).information, numerical, atol=1e-4 * np.abs(numerical).max()
    )

    y, width = support(family, equations.rows.trials, has_zeros=kind != "glm")
    rows = replace(equations.rows[np.zeros(len(y), dtype=int)], y=y)
    probability = np.exp(equations.likelihood.log_densities(params, rows)) * width
    assert probability.sum() == pytest.approx(1, abs=1e-5)
    assert_allclose(probability @ equations.on(rows).contributions(params), 0, atol=1e-5)


def test_published_equations_hold_at_the_res_estimate():
    """Hall & Shen's (4) and (5), written out with direct sums."""
    data = sample(n=200)
    data.loc[:9, "y"] += 15
    model = build(data=data)
    params = model.fit("res").params.to_numpy()
    mean, p = np.exp(model.exog @ params[:4]), special.expit(model.exog_infl @ params[4:])
    z = (data.y == 0) * p / (p + (1 - p) * np.exp(-mean))
    low, high = stats.poisson.ppf([[0.01], [0.99]], mean)
    counts = np.arange(200)[:, None]
    centre = (counts.clip(low, high) * stats.poisson.pmf(counts, mean)).sum(axis=0)
    for design, residual in [
        (model.exog, (1 - z) * (data.y.clip(low, high) - centre)),
        (model.exog_infl, z - p),
    ]:
        leverage = np.sqrt(1 - np.diag(design @ np.linalg.pinv(design)))
        assert_allclose(design.T @ (leverage * residual), 0, atol=1e-4)


def test_the_gaussian_fit_is_bisquare_with_an_m_scale():
    data = datasets.load("phones")
    result = rmf.glm("calls ~ year", data).fit("res")
    r = result.resid / result.params["sigma"]
    weights = np.maximum(1 - (r / 4.685) ** 2, 0) ** 2
    assert_allclose(result.weights, weights, atol=1e-9)
    assert_allclose(result.model.exog.T @ (weights * r), 0, atol=1e-6)
    assert np.mean(1 - np.maximum(1 - (r / 1.5476) ** 2, 0) ** 3) == pytest.approx(0.5, abs=1e-4)
    assert set(data.year[result.outliers().index]) == {*range(64, 71)}


def test_a_cluster_of_leverage_points_does_not_turn_the_slope():
    model = rmf.glm("log_light ~ log_Te", datasets.load("starsCYG"))
    assert model.fit().params["log_Te"] < 0
    assert model.fit("res").params["log_Te"] == pytest.approx(2.25, abs=0.05)


@pytest.mark.parametrize(("kind", "family"), PAIRS)
def test_bad_rows_hardly_move_the_robust_fit(kind, family):
    data = sample(kind, family)
    bad = data.nsmallest(6, "x").index
    expected = build(kind, family, data.drop(bad)).fit("robust")
    data.loc[bad[1:], "y"] = outlying(family, data.n, [300, 300, 999, 10**6, 10**9])
    data.loc[bad[0], "x"] = 1e9
    result = build(kind, family, data).fit("robust")
    assert_allclose((result.params - expected.params) / expected.bse, 0, atol=0.6)
    assert set(result.outliers().index) >= set(bad)
    assert result.outliers().cause[bad[0]] == "covariates"
    assert result.weights.between(0, 1).all()


@pytest.mark.parametrize(("count", "value"), [(44, 999), (1, 10**9)])
def test_spoiled_nmes(count, value):
    data = datasets.load("nmes")
    clean = rmf.zeroinfl(NMES, data, family="negbin").fit("robust")
    assert (clean.weights < 0.1).mean() < 0.03
    bad = data.sample(count, random_state=0).index
    data.loc[bad, "visits"] = value
    result = rmf.zeroinfl(NMES, data, family="negbin").fit("robust")
    assert_allclose((result.params - clean.params) / clean.bse, 0, atol=0.5)
    assert set(result.outliers().index[:count]) == set(bad)


@pytest.mark.parametrize("family", ["poisson", "negbin", "binomial", "gamma"])
@pytest.mark.parametrize(
    ("psi", "tuning"), [("huber", 1e3), ("bisquare", 1e4), ("quantile", 1e-12)]
)
def test_a_loose_psi_gives_maximum_likelihood(psi, tuning, family):
    model = build("zeroinfl", family, sample("zeroinfl", family, n=100))
    loose, ml = model.fit("res", psi=psi, tuning=tuning, x_weights="none"), model.fit()
    assert_allclose((loose.params - ml.params) / ml.bse, 0, atol=0.1 if psi == "quantile" else 1e-3)


def test_huber_with_a_huge_mean_is_hubers_location():
    y = np.random.default_rng(0).poisson(1e8, 200)
    y[:10] *= 2
    result = rmf.glm("y ~ 1", {"y": y}, family="poisson").fit("res", psi="huber")
    expected = optimize.brentq(
        lambda m: np.clip((y - m) / np.sqrt(m), -1.345, 1.345).sum(), 9e7, 2e8
    )
    assert np.exp(result.params.iloc[0]) == pytest.approx(expected, abs=5)


@pytest.mark.parametrize("method", ["ml", "robust", "res"])
def test_one_huge_count_takes_no_memory(method):
    data = sample("glm", "negbin")
    data.loc[0, "y"] = 10**9
    tracemalloc.start()
    result = build("glm", "negbin", data).fit(method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    assert peak < 3e7


def test_overdispersed_counts_get_advice():
    with pytest.warns(MisfitWarning, match="negbin"):
        result = rmf.zeroinfl(NMES, datasets.load("nmes")).fit("robust")
    assert "negbin" in result.summary().as_text()


def test_an_exact_line_is_found_under_its_outliers():
    x = np.arange(30.0)
    with pytest.warns(BoundaryWarning, match="'sigma'.*exactly"):
        result = rmf.glm("y ~ x", {"x": x, "y": 1 + 2 * x + 50 * (x % 10 == 0)}).fit("robust")
    assert_allclose(result.params, [1, 2, 0], atol=1e-7)
    assert set(result.outliers().index) == {0, 10, 20}


def test_leverage_weights_spare_skewed_and_tied_covariates():
    rng = np.random.default_rng(0)
    ones = np.ones(5000)
    columns = [
        rng.normal(size=5000),
        rng.exponential(size=5000),
        rng.poisson(0.1, 5000),
        rng.random(5000) < 0.02,
    ]
    for column in np.array(columns, dtype=float):
        assert (distance_weights([column], ones) < 0.1).mean() < 0.002
        column[:3] = 99
        assert not distance_weights([column], ones)[:3].any()


def test_splines_and_interactions_make_no_leverage_outliers():
    data = sample(n=500).assign(rare=lambda d: d.z < 0.12)
    result = rmf.zeroinfl("y ~ x * rare + I(x**3) | bs(z, df=3)", data).fit("robust")
    assert result.weights.min() > 0.1


def test_given_leverage_weights_lose_the_same_rows_as_the_data():
    data = sample().assign(trust=lambda d: 1.0 * (d.index >= 20))
    data.loc[50, "x"] = np.nan
    expected = build(data=data[20:]).fit("robust", x_weights="none")
    for given in ("trust", data.trust.to_numpy(), pd.Series(data.trust[::-1])):
        result = build(data=data).fit("robust", x_weights=given)
        assert_allclose([result.params, result.bse], [expected.params, expected.bse], atol=1e-5)


def test_setting_many_covariates_aside_gets_a_warning():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(0, 0.1, 370), rng.uniform(2, 5, 30)]
    data = {"x": x, "y": rng.poisson(np.exp(1 + 3 * x * (x < 1)))}
    with pytest.warns(MisfitWarning, match="x_weights='none'"):
        rmf.glm("y ~ x", data, family="poisson").fit("robust")
