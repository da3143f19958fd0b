"""Maxima that are hard to reach, and the names of boundaries."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import robustmix.formula.api as rmf
from robustmix import BoundaryWarning
from tests.samples import build, private_data


def test_a_steep_zero_part_is_found_and_its_rival_listed():
    rng, n = np.random.default_rng(0), 500
    q, x = rng.choice(6, n, p=[0.55, 0.05, 0.08, 0.14, 0.1, 0.08]), rng.normal(size=n)
    y = rng.poisson(np.exp(1.2 + 0.9 * x)) * (rng.random(n) > np.where(q == 0, 0.99, 0.1))
    model = rmf.zeroinfl("y ~ x | q", {"q": q, "x": x, "y": y})
    result = model.fit()

    def loss(b):
        p = special.expit(b[2] + b[3] * q)
        return -np.log(p * (y == 0) + (1 - p) * stats.poisson.pmf(y, np.exp(b[0] + b[1] * x))).sum()

    assert result.llf == pytest.approx(-optimize.minimize(loss, [1, 1, 4, -6]).fun, abs=1e-4)
    assert result.roots.loglike[1] == pytest.approx(-568.68, abs=0.01)
    assert model.fit(start_params=result.roots.iloc[1]).llf == pytest.approx(-568.68, abs=0.01)
    assert model.fit("em").llf == pytest.approx(result.llf)


@pytest.mark.parametrize("method", ["ml", "em"])
def test_an_identity_link_reaches_a_mean_of_zero(method):
    data = pd.DataFrame({"x": [0.0, 0, 1, 1, 2, 2], "y": [0, 0, 1, 2, 4, 5]})

    def means(formula):
        return rmf.glm(formula, data, family="poisson", link="identity").fit(method).fittedvalues

    assert_allclose(means("y ~ 0 + x"), 2 * data.x, atol=1e-6)
    for formula, expected in {"y ~ x": 2 * data.x, "y ~ C(x)": [0, 0, 1.5, 1.5, 4.5, 4.5]}.items():
        with pytest.warns(BoundaryWarning, match="in 2 rows it does"):
            assert_allclose(means(formula), expected, atol=1e-5)


def test_covariates_identify_a_mixture_of_labels():
    """The trypanosome data of Follmann & Lambert (1989), for which flexmix has -177.3686."""
    dead, total = [0, 8, 18, 18, 22, 37, 47, 50], [55, 49, 60, 55, 53, 53, 51, 50]
    doses = zip(np.linspace(4.7, 5.4, 8), dead, total, strict=True)
    data = pd.DataFrame(
        [(x, int(i < y)) for x, y, n in doses for i in range(n)], columns=["x", "y"]
    )
    result = rmf.mixture("y ~ 1", data, family="binomial", shared="log(x)").fit()
    assert result.llf == pytest.approx(-177.3686, abs=0.01)


@pytest.mark.parametrize("points", [1, 3])
def test_separation_is_named_with_random_intercepts(points):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.tile(list("abc"), 80), "site": np.arange(240) // 12})
    counts = 1 + rng.poisson(np.exp(1.5 + rng.normal(0, 0.5, 20)[data.site]))
    data["y"] = counts * ((rng.random(240) > 0.3) | (data.g == "a"))
    with pytest.warns(BoundaryWarning, match="'inflate_Intercept'.*separation"):
        result = rmf.mixed_zeroinfl("y ~ 1 | g", data, groups="site").fit(quadrature_points=points)
    assert np.isinf(result.bse.inflate_Intercept)


def test_separation_is_named_in_the_salamanders():
    data = private_data("Salamanders.csv")
    data["spp"] = pd.Categorical(data.spp, ["GP", "PR", "DM", "EC-A", "EC-L", "DES-L", "DF"])
    model = rmf.mixed_zeroinfl("count ~ spp | spp", data, groups="site", family="negbin")
    with pytest.warns(BoundaryWarning, match="separation"):
        model.fit(quadrature_points=1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("term", ["g", "w"])
def test_separation_is_named_in_mixing_probabilities(term, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": rng.choice(list("abc"), 200), "w": rng.normal(size=200)})
    high = data.w > 0 if term == "w" else (data.g != "a") & (rng.random(200) < 0.5)
    with pytest.warns(BoundaryWarning, match="'mix2_.*separation"):
        rmf.mixture(f"y ~ 1 | {term}", data.assign(y=8 * high + rng.normal(size=200))).fit()


@pytest.mark.parametrize("method", ["ml", "robust"])
def test_an_exact_fit_is_not_called_separation(method):
    x = np.arange(10.0)
    data = {"x": x, "y": 2 + 3 * x + 40 * (x == 3) * (method == "robust")}
    with pytest.warns(BoundaryWarning, match="exactly") as said:
        result = rmf.glm("y ~ x", data).fit(method)
    assert "separation" not in str(said[0].message)
    assert_allclose(result.params[:2], [2, 3])


def test_an_intercept_that_runs_off_with_alpha_is_not_called_separation():
    y = np.r_[np.zeros(50), np.ones(150), 2, 2, 3, 5, 9, 30, 80, 400]
    with pytest.warns(
        BoundaryWarning, match="'alpha' is at its limit.*'Intercept' diverged"
    ) as said:
        rmf.hurdle("y ~ 1", {"y": y}, family="negbin").fit()
    assert "separation" not in str(said[0].message)


@pytest.mark.filterwarnings("ignore::robustmix.MisfitWarning")
@pytest.mark.parametrize("method", ["ml", "robust"])
@pytest.mark.parametrize("family", ["poisson", "negbin"])
@pytest.mark.parametrize("link", ["identity", "sqrt"])
@pytest.mark.parametrize("empty", ["a", "c"])
def test_a_level_of_zeros_under_a_link_that_reaches_zero(empty, link, family, method):
    rng, g = np.random.default_rng(0), np.repeat(list("abc"), 80)
    y = rng.negative_binomial(8, 0.7, 240) * (g != empty)
    with pytest.warns(BoundaryWarning, match="in 80 rows it does") as said:
        result = rmf.glm("y ~ g", {"g": g, "y": y}, family=family, link=link).fit(method)
    assert "separation" not in str(said[0].message)
    means = pd.Series(y).groupby(g).transform("mean")
    assert_allclose(result.fittedvalues, means, atol=1e-4 if method == "ml" else 0.3)


def test_every_start_counts_towards_a_single_maximum():
    assert build().fit(n_starts=10).roots.starts[0] >= 10
