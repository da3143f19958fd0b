import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import robustmix.formula.api as rmf
from robustmix import datasets
from tests.samples import private_data, sample


def test_roemmeles_car_insurance_statistics():
    data = private_data("dataCar_derived.csv.gz")
    terms = (
        "numclaims ~ veh_value + bus + convertible + van + two_seater + utility + area_d"
        " + C(agecat)"
    )
    plain, inflated = (
        {
            family: model(formula, data, family=family, exposure="exposure").fit()
            for family in ("poisson", "negbin")
        }
        for model, formula in [(rmf.glm, terms), (rmf.zeroinfl, f"{terms} | veh_value")]
    )
    for family, expected in [("poisson", 69.8893), ("negbin", 30.5087)]:
        assert inflated[family].compare_lr_test(plain[family], reps=2).statistic == pytest.approx(
            expected, abs=2e-4
        )
    test = inflated["negbin"].compare_lr_test(inflated["poisson"])
    assert_allclose(test, [0.9746, stats.chi2.sf(0.9746, 1) / 2, 1], atol=1e-4)


def test_the_likelihood_ratio_follows_the_boundary_rule():
    data = sample("zeroinfl", "negbin", n=120)

    def fit(model, terms, family="negbin"):
        return model(f"y ~ {terms}", data, family=family).fit()

    full = fit(rmf.zeroinfl, "x + z | 1")
    for restricted, dfs in [
        (fit(rmf.zeroinfl, "I(2 * x + 1) | 1"), [1]),
        (fit(rmf.zeroinfl, "x + offset(z) | 1"), [1]),
        (fit(rmf.zeroinfl, "x + z | 1", "geometric"), [1]),
        (fit(rmf.zeroinfl, "x | 1", "poisson"), [1, 2]),
        (fit(rmf.glm, "x"), [1, 2]),
    ]:
        statistic = 2 * (full.llf - restricted.llf)
        test = full.compare_lr_test(restricted)
        assert_allclose(test, [statistic, stats.chi2.sf(statistic, dfs).mean(), dfs[-1]])
    assert str(pickle.loads(pickle.dumps(test))).startswith(
        "Likelihood-ratio test: the statistic is"
    )
    assert "bootstrap" in str(full.compare_lr_test(fit(rmf.glm, "x", "poisson"), reps=3))


def test_the_bootstrap_agrees_with_the_chi_square():
    data = sample("glm", n=100)
    full, restricted = (
        rmf.glm(f"y ~ {terms}", data, family="poisson").fit() for terms in ("x + g + z", "x + g")
    )
    assert full.compare_lr_test(restricted, 150).pvalue == pytest.approx(
        full.compare_lr_test(restricted).pvalue, abs=0.12
    )


def test_a_component_is_tested_by_the_bootstrap():
    one, two = (
        rmf.mixture("Patents ~ lgRD", datasets.load("patent"), k, family="poisson").fit()
        for k in (1, 2)
    )
    assert tuple(two.compare_lr_test(one, reps=9)) == (2 * (two.llf - one.llf), 0.1, 3)


def test_comparisons_that_make_no_sense_are_refused():
    data = sample()
    full, plain = (
        rmf.zeroinfl("y ~ x | z", data).fit(),
        rmf.glm("y ~ x", data, family="poisson").fit(),
    )
    for call, message in [
        (lambda: plain.compare_lr_test(full), "wrong way round"),
        (lambda: full.compare_lr_test(rmf.zeroinfl("y ~ z | 1", data).fit()), "not a special case"),
        (lambda: full.compare_lr_test(rmf.hurdle("y ~ x | 1", data).fit()), "not a special case"),
        (
            lambda: full.compare_lr_test(rmf.zeroinfl("y ~ x | 1", data[1:]).fit()),
            "300 and 299 rows",
        ),
        (lambda: full.model.fit("robust").compare_lr_test(plain), "hellinger_deviance_test"),
        (lambda: full.model.fit("robust").test_overdispersion(), "maximum likelihood"),
        (lambda: full.compare_lr_test("x = 0"), "wald_test"),
        (lambda: full.vuong_test(plain), "not nested"),
        (lambda: plain.vuong_test(full), "not nested"),
        (lambda: plain.vuong_test(rmf.glm("y ~ x", data).fit()), "densities"),
        (lambda: rmf.hurdle("y ~ x", data).fit().test_zero_inflation(), "glm"),
        (plain.pseudo_rsquared, "zeroinfl"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_score_tests_match_their_published_formulas():
    data = sample("glm", n=150).assign(y=lambda d: d.y // 2)
    result = rmf.glm("y ~ x", data, family="poisson").fit()
    y, mean = data.y, result.fittedvalues
    van_den_broek = ((y == 0) * np.exp(mean) - 1).sum() ** 2 / (np.expm1(mean).sum() - y.sum())
    assert_allclose(
        result.test_zero_inflation(), [van_den_broek, stats.chi2.sf(van_den_broek, 1), 1]
    )
    dean = ((y - mean) ** 2 - y).sum() / np.sqrt(2 * (mean**2).sum())
    assert_allclose(result.test_overdispersion(), [dean, stats.norm.sf(dean), 1], rtol=1e-6)


@pytest.mark.parametrize("model", [rmf.zeroinfl, rmf.hurdle])
def test_the_overdispersion_score_by_direct_sums(model):
    data = sample(n=150).assign(y=lambda d: (d.y + 1) // 2)
    result = model("y ~ 1", data).fit()
    counts = np.arange(60)

    def log_pmf(log_mean, odds, alpha):
        mean, p = np.exp(log_mean), special.expit(odds)
        pmf = stats.poisson.pmf(counts, mean) * (1 + alpha * ((counts - mean) ** 2 - counts) / 2)
        if model is rmf.hurdle:
            return np.log(np.r_[1 - p, p * pmf[1:] / pmf[1:].sum()])
        return np.log(p * (counts == 0) + (1 - p) * pmf)

    at = np.append(result.params, 0)
    scores = np.array([(log_pmf(*(at + h)) - log_pmf(*(at - h))) / 2e-6 for h in 1e-6 * np.eye(3)])
    information = 150 * (scores * np.exp(log_pmf(*at))) @ scores.T
    expected = scores[2, data.y].sum() * np.sqrt(np.linalg.inv(information)[2, 2])
    assert result.test_overdispersion().statistic == pytest.approx(expected, rel=1e-5)


def test_vuong_matches_pscl():
    data, terms = datasets.load("bioChemists"), "art ~ fem + mar + kid5 + phd + ment"
    inflated, hurdle = (
        rmf.zeroinfl(terms, data).fit(),
        rmf.hurdle("art ~ fem + ment", data, family="negbin").fit(),
    )
    statistics = [
        inflated.vuong_test(hurdle, correction).statistic for correction in (None, "aic", "bic")
    ]
    raw, *corrected = -2.664752, -3.010212, -3.842585
    # pscl does not count the dispersion, and so charges for six parameters where there are five.
    assert_allclose(statistics, [raw, *(raw + (z - raw) * 5 / 6 for z in corrected)], atol=1e-3)


def test_the_adjusted_pseudo_r_squared():
    data = datasets.load("bioChemists")
    result = rmf.zeroinfl("art ~ fem + ment | ment", data).fit()
    best, null = (
        stats.poisson.logpmf(data.art, mean).sum() for mean in (data.art, data.art.mean())
    )
    assert result.pseudo_rsquared() == pytest.approx(1 - (best - result.llf + 3.5) / (best - null))
