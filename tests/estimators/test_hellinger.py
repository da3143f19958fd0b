import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import robustmix
import robustmix.formula.api as rmf
from robustmix import MisfitWarning, datasets
from robustmix.estimators.hellinger import criterion
from tests.samples import (
    FAMILIES,
    MODELS,
    WITH_TRIALS,
    build,
    numerical_jacobian,
    outlying,
    sample,
)


def teachers(terms="0 + C(treatment)"):
    return rmf.zeroinfl(f"insults ~ {terms}", datasets.load("teachers"))


def test_shens_table_of_teachers():
    ml, result = teachers().fit(), teachers().fit("mchd", debias=False)
    assert_allclose(
        ml.params, [1.1198, 1.7737, 0.6524, 0.5951, -1.2250, -0.3251, -0.8206, 0.6570], atol=0.001
    )
    assert_allclose(
        result.params,
        [0.7842, 0.6900, 0.4405, 0.2194, -1.2351, -0.2933, -0.7224, 0.6012],
        atol=0.005,
    )
    assert_allclose(
        result.bse, [0.2083, 0.2603, 0.2467, 0.4665, 0.7313, 0.5753, 0.6366, 0.6766], atol=0.015
    )
    assert result.outliers().observed.iloc[0] == 30


def squared_distance(y, log_mean, penalty):
    seen, model = (
        np.bincount(y, minlength=200) / len(y),
        stats.poisson.pmf(np.arange(200), np.exp(log_mean)),
    )
    return np.sum(np.where(seen > 0, 1, penalty) * (np.sqrt(seen) - np.sqrt(model)) ** 2)


@pytest.mark.parametrize("debias", [True, False])
def test_fit_and_test_follow_the_definition(debias):
    rng = np.random.default_rng(0)
    groups = [np.r_[rng.poisson(3, 60), 25], rng.poisson(4, 39)]
    data = pd.DataFrame({"y": np.concatenate(groups), "g": ["a"] * 61 + ["b"] * 39})

    def least(some):
        def distance(log_mean):
            return sum(len(y) * squared_distance(y, log_mean, 0.5 if debias else 1) for y in some)

        return optimize.minimize_scalar(distance, bounds=(0, 2), options={"xatol": 1e-9})

    result = rmf.glm("y ~ 0 + g", data, family="poisson").fit("mchd", debias=debias)
    assert_allclose(result.params, [least([y]).x for y in groups], atol=1e-6)
    assert_allclose(result.bse, 1 / np.sqrt([61, 39] * np.exp(result.params)), rtol=1e-3)
    expected = 4 * (least(groups).fun - sum(least([y]).fun for y in groups))
    for restricted in ("g[a] = g[b]", rmf.glm("y ~ 1", data, family="poisson").fit("mchd")):
        statistic, pvalue, df = result.hellinger_deviance_test(restricted)
        assert_allclose(
            [statistic, pvalue, df], [expected, stats.chi2.sf(expected, 1), 1], rtol=2e-3
        )
    marginal = rmf.glm("y ~ 1", data, family="poisson").fit("mhd", debias=debias)
    assert marginal.params.iloc[0] == pytest.approx(least([data.y]).x, abs=1e-6)


@pytest.mark.parametrize(("kind", "family"), list(zip(MODELS * 5, FAMILIES, strict=False)))
def test_every_family_resists_bad_rows_with_exact_derivatives(kind, family):
    data = sample(kind, family, n=240)
    expected = build(kind, family, data).fit()
    bad = data.nsmallest(6, "x").index
    data.loc[bad[1:], "y"] = outlying(family, data.n, [200, 200, 300, 999, 10**9])
    data.loc[bad[0], "x"] = 1e4
    model = build(kind, family, data)
    result = model.fit("mchd")
    assert_allclose((result.params - expected.params) / expected.bse, 0, atol=2)
    assert_allclose(result.bse, expected.bse, rtol=0.3)
    assert set(result.outliers().index) >= set(bad)

    estimate = model._estimate("mchd", start_params=result.params)
    totals, params = estimate.criterion.evaluate, estimate.solution.params + 0.02
    direction = np.random.default_rng(0).normal(size=len(params)) / 100
    before, here, after = (totals(params + step * direction) for step in (-1e-3, 0, 1e-3))
    assert (after.value - before.value) / 2e-3 == pytest.approx(here.gradient @ direction, abs=1e-5)
    assert_allclose(
        (before.gradient - after.gradient) / 2e-3, here.information @ direction, atol=1e-5
    )


@pytest.mark.filterwarnings("ignore::robustmix.MisfitWarning")  # these variants are biased
@pytest.mark.parametrize(
    "options", [{"debias": False}, {"conditioning": "index"}, {"bandwidth": 0.1}]
)
def test_variants_have_exact_derivatives_in_any_blocks(options, monkeypatch):
    formula = "y ~ x + z | 1" if "conditioning" in options else "y ~ x | x"
    model = rmf.zeroinfl(formula, sample(), zero_link="probit", exposure="n")
    result, estimate = model.fit("mchd", **options), model._estimate("mchd", **options)
    totals, params = estimate.criterion.evaluate, estimate.solution.params + 0.02
    assert_allclose(
        totals(params).gradient, numerical_jacobian(lambda p: totals(p).value, params), atol=1e-5
    )
    assert_allclose(
        -totals(params).information,
        numerical_jacobian(lambda p: totals(p).gradient, params),
        atol=1e-4,
    )
    assert result.params.x == pytest.approx(0.4, abs=0.12)
    monkeypatch.setattr(criterion, "_BLOCK_NUMBERS", 5000)
    in_blocks = model.fit("mchd", **options)
    assert_allclose([in_blocks.params, in_blocks.bse], [result.params, result.bse], rtol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_weights_order_and_units(family):
    data = sample("glm", family, n=200).assign(w=lambda d: d.n % 3 + 1)
    weighted = rmf.glm("y ~ x + z + g", data, family=family, freq_weights="w").fit("mchd")
    changed = (
        data.loc[data.index.repeat(data.w)]
        .sample(frac=1, random_state=0)
        .assign(x=lambda d: d.x * 1e6)
    )
    assert_allclose(
        rmf.glm("y ~ x + z + g", changed, family=family).fit("mchd").tvalues,
        weighted.tvalues,
        rtol=1e-3,
    )


@pytest.mark.parametrize("family", ["poisson", "binomial", "gaussian"])
def test_widely_spread_means_cost_little_efficiency(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(400), "n": rng.integers(5, 3000, 400)})
    data["y"] = {
        "poisson": rng.poisson(np.exp(4 + 8 * data.x)),
        "binomial": rng.binomial(data.n, 1 / (1 + np.exp(1 - data.x))),
        "gaussian": rng.normal(1000 * data.x),
    }[family]
    model = rmf.glm(
        ("cbind(y, n - y)" if family in WITH_TRIALS else "y") + " ~ x", data, family=family
    )
    result, ml = model.fit("mchd"), model.fit()
    assert_allclose((result.params - ml.params) / ml.bse, 0, atol=1.5)
    assert_allclose(result.bse, ml.bse, rtol=0.35)
    assert_allclose(model.fit("mchd", cov_type="HC0").bse, result.bse, rtol=0.25)


def test_the_marginal_fit_refuses_what_it_cannot_identify():
    data = sample()
    with pytest.raises(ValueError, match=r"after the.*mchd"):
        rmf.zeroinfl("y ~ 1 | z", data).fit("mhd")
    twins = pd.concat([data[:100].assign(g="a"), data[:100].assign(g="b")])
    with pytest.raises(ValueError, match="cannot identify this model"):
        rmf.glm("y ~ g", twins, family="poisson").fit("mhd")
    assert rmf.zeroinfl("y ~ x | 1", data).fit("mhd").params.x == pytest.approx(0.4, abs=0.15)


def test_sparse_cells_are_pooled_or_warned_of():
    data = sample("glm", n=200)
    factors = pd.DataFrame(np.random.default_rng(1).choice(list("uvw"), (200, 5))).add_prefix("f")
    model = rmf.glm(
        "y ~ .", factors.assign(y=np.random.default_rng(2).poisson(4, 200)), family="poisson"
    )
    assert_allclose((model.fit("mchd").params - model.fit().params) / model.fit().bse, 0, atol=1)
    with pytest.warns(MisfitWarning, match="only a few rows"):
        rmf.glm("y ~ C(site)", data[:40].assign(site=np.arange(40) // 4), family="poisson").fit(
            "mchd"
        )


def test_a_continuous_covariate_gives_a_weighted_chi_square():
    data = sample("zeroinfl", "negbin")
    full = pickle.loads(
        pickle.dumps(rmf.zeroinfl("y ~ x + z | z", data, family="negbin").fit("mchd"))
    )
    by_text = full.hellinger_deviance_test("z = 0, inflate_z = 0")
    by_fit = full.hellinger_deviance_test(
        rmf.zeroinfl("y ~ x | 1", data, family="negbin").fit("mchd")
    )
    assert_allclose(by_text, by_fit, rtol=1e-4)
    assert "weighted chi-square(2)" in str(by_text)
    assert by_text.pvalue == pytest.approx(full.wald_test("z = 0, inflate_z = 0").pvalue, rel=0.5)
    assert full.hellinger_deviance_test(f"alpha = {full.params.alpha}").statistic == pytest.approx(
        0, abs=1e-3
    )
    assert full.hellinger_deviance_test("alpha = 2").pvalue < 1e-4
    with pytest.raises(ValueError, match="at or below zero"):
        full.hellinger_deviance_test("alpha = -1")
    with pytest.raises(ValueError, match="mchd"):
        full.model.fit().hellinger_deviance_test("z = 0")


@pytest.mark.parametrize("second", [0, 30])
def test_the_bootstrap_counts_components_and_not_outliers(second):
    rng = np.random.default_rng(0)
    y = np.r_[rng.poisson(3, 80 - second), rng.poisson(10, second), 40, 60]
    model = rmf.mixture("y ~ 1", {"y": y}, family="poisson")
    table = robustmix.select_components(model, [1, 2], "mhd", reps=19)
    assert table.best.idxmax() == (2 if second else 1)
    assert (table.pvalue[1] == 1 / 20) == bool(second)


def test_a_rejection_that_rests_on_a_few_rows_says_so():
    y = np.r_[np.random.default_rng(0).poisson(3, 146), 40, 41, 42, 43, 44, 45]
    with warnings.catch_warnings(action="ignore"):
        one, two = (rmf.mixture("y ~ 1", {"y": y}, k, family="poisson").fit("mhd") for k in (1, 2))
    with pytest.warns(robustmix.MisfitWarning, match="cluster of outliers"):
        assert two.hellinger_deviance_test(one, reps=19).pvalue == 0.05
