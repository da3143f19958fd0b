"""The members that statsmodels' users reach for equal its own, and generalise them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import robustmix
import robustmix.formula.api as rmf
from robustmix import MisfitWarning
from tests.samples import COUNTS, PAIRS, build, grouped, sample

GLMS = {
    "poisson": ("y", sm.families.Poisson(), {"offset": lambda d: d.z}),
    "binary": ("b", sm.families.Binomial(), {}),
    "probit": ("b", sm.families.Binomial(sm.families.links.Probit()), {}),
    "weighted": ("y", sm.families.Poisson(), {"freq_weights": lambda d: d.n % 3 + 1}),
    "gaussian": ("y", sm.families.Gaussian(), {}),
    "means": ("y", sm.families.Gaussian(), {"var_weights": lambda d: d.n - 19}),
}


@pytest.fixture(scope="module")
def data():
    return sample("glm", n=80).assign(b=lambda d: 1 * (d.y > 4))


@pytest.fixture(scope="module", params=GLMS)
def pair(request, data):
    response, family, options = GLMS[request.param]
    options = {name: values(data) for name, values in options.items()}
    formula = f"{response} ~ x + g"
    theirs = smf.glm(formula, data, family=family, **options).fit(tol=1e-13)
    null = smf.glm(f"{response} ~ 1", data, family=family, **options).fit()
    if request.param == "probit":  # for the observed information
        theirs = theirs.model.fit(theirs.params, method="newton")
    return rmf.glm(formula, data, family=family, **options).fit(), theirs, null


def test_deviance_and_scale(pair):
    ours, theirs, _ = pair
    for name in ("deviance", "pearson_chi2", "resid_deviance", "scale"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-5, atol=1e-6)


def test_the_null_model(pair):
    ours, theirs, null = pair
    assert ours.llr == pytest.approx(2 * (theirs.llf - null.llf))
    if "sigma" in ours.params:
        with pytest.warns(MisfitWarning, match="units"):
            assert ours.prsquared == pytest.approx(1 - theirs.llf / null.llf)
        assert theirs.llnull < ours.llnull  # it keeps the full model's scale, so is no maximum
    else:
        assert ours.llnull == pytest.approx(theirs.llnull)
        assert ours.prsquared == pytest.approx(theirs.pseudo_rsquared("mcf"))


def test_the_null_test_is_that_of_the_discrete_models(data):
    ours = rmf.glm("b ~ x + g", data, family="binomial").fit("bfgs")
    theirs = smf.logit("b ~ x + g", data).fit(disp=0)
    for name in ("llr", "llr_pvalue", "prsquared"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-5)


def test_f_and_pairwise_tests(pair):
    ours, theirs, _ = pair
    one, other = (fit.f_test("x = 0.1, g[T.b] = g[T.c]") for fit in (ours, theirs))
    for name in ("fvalue", "pvalue", "df_num", "df_denom"):
        assert_allclose(getattr(one, name), getattr(other, name), rtol=1e-4)
    frames = (fit.t_test_pairwise("g").result_frame for fit in (ours, theirs))
    pd.testing.assert_frame_equal(*frames, rtol=1e-4)


def test_influence(pair):
    ours, theirs = (fit.get_influence() for fit in pair[:2])
    assert_allclose(ours.hat_matrix_diag, theirs.hat_matrix_diag, rtol=1e-4)
    assert_allclose(ours.resid_studentized, theirs.resid_studentized, rtol=1e-4)
    if (
        type(pair[1].family.link).__name__ != "Probit"
    ):  # its Cook's distance assumes a canonical link
        copies = pair[1].model.freq_weights  # a row goes with all its copies, as in R
        assert_allclose(ours.cooks_distance[0], theirs.cooks_distance[0] * copies, rtol=1e-4)
        assert_allclose(ours.dfbetas.T, theirs.dfbetas.T * copies**0.5, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("name", ["poisson", "binary", "gaussian"])
def test_distribution_and_effects_at_given_values(name, data):
    response, family, _ = GLMS[name]
    ours = rmf.glm(f"{response} ~ x + g", data, family=family).fit()
    theirs = smf.glm(f"{response} ~ x + g", data, family=family).fit(tol=1e-13)
    one, other = ours.get_distribution(), theirs.get_distribution()
    y, density = np.array([[-1], [0], [1], [2.5], [30]]), "pdf" if name == "gaussian" else "pmf"
    for method, at in [(density, y), ("cdf", y), ("sf", y), ("ppf", 0.3), ("interval", 0.9)]:
        assert_allclose(getattr(one, method)(at), getattr(other, method)(at), rtol=1e-4, atol=1e-12)
    assert_allclose(one.stats(), other.stats(), rtol=1e-6)
    for at in ("overall", "mean"):
        expected = theirs.get_margeff(at, atexog={3: 2.0})
        for atexog in ({3: 2.0}, {"x": 2}):
            assert_allclose(ours.get_margeff(at, atexog=atexog).margeff, expected.margeff, 1e-5)


def test_t_tests_of_least_squares_are_exact(data):
    ours, theirs = rmf.glm("y ~ x + g", data).fit(use_t=True), smf.ols("y ~ x + g", data).fit()
    for fit in (ours, pickle.loads(pickle.dumps(ours))):
        assert_allclose(fit.summary2().tables[1][:-1], theirs.summary2().tables[1], rtol=1e-6)
    assert_allclose(ours.t_test("x = 1").pvalue, theirs.t_test("x = 1").pvalue)
    assert_allclose(ours.get_prediction().conf_int(), theirs.get_prediction().conf_int())
    assert_allclose(*(fit.get_prediction().conf_int(obs=True) for fit in (ours, theirs)))
    assert_allclose(ours.wald_test_terms().table, theirs.wald_test_terms(scalar=True).table)
    assert "P>|t|" in str(ours.summary())
    ours.use_t = False
    assert_allclose(ours.bse, ours.model.fit().bse)


def test_t_tests_count_clusters(data):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data.index // 5}, "use_t": True}
    result = rmf.glm("y ~ x", data, family="poisson").fit(**options)
    assert_allclose(result.pvalues, 2 * stats.t.sf(abs(result.tvalues), 15))
    assert result.wald_test("x = 0").df_denom == 15


def test_a_quasi_fit_has_the_poissons_deviance(data):
    ours = rmf.glm("y ~ x", data, family="quasipoisson").fit()
    theirs = smf.glm("y ~ x", data, family=sm.families.Poisson()).fit(scale="X2")
    assert_allclose([ours.deviance, ours.pearson_chi2], [theirs.deviance, theirs.pearson_chi2])
    assert_allclose(*(fit.get_influence().cooks_distance[0] for fit in (ours, theirs)), rtol=1e-5)


@pytest.mark.parametrize("model", ["zeroinfl", "hurdle"])
def test_two_part_deviances_differ_by_the_likelihood_ratio(model):
    data = sample(model)
    full, null = build(model, data=data).fit(), getattr(rmf, model)("y ~ 1", data).fit()
    assert null.deviance - full.deviance == pytest.approx(full.llr)
    assert full.llr_pvalue == pytest.approx(full.compare_lr_test(null).pvalue)

    def best(y):
        def minus(mean):
            return (model == "hurdle") * np.log(-np.expm1(-mean)) - stats.poisson.logpmf(y, mean)

        return -optimize.minimize_scalar(minus, bounds=(1e-9, 99), options={"xatol": 1e-9}).fun

    saturated = sum(count * best(y) for y, count in data.y[data.y > 0].value_counts().items())
    assert full.deviance == pytest.approx(2 * (saturated - full.llf))


def test_the_null_model_keeps_random_terms():
    data = grouped("glm")
    full, null = (rmf.glm(f"y ~ {t} + (1 | id)", data, family="poisson").fit() for t in "x1")
    assert full.llnull == pytest.approx(null.llf)
    given = stats.poisson.logpmf(data.y, [data.y, full.fittedvalues]).sum(axis=1)
    assert full.deviance == pytest.approx(2 * (given[0] - given[1]))


@pytest.mark.parametrize("model", ["zeroinfl", "hurdle"])
def test_two_part_influence_follows_refits(model):
    data = sample(model, n=150)
    result = build(model, data=data).fit()
    found = result.get_influence()
    assert found.hat_matrix_diag.min() > 0
    assert found.hat_matrix_diag.sum() == pytest.approx(6)
    for row in np.argsort(found.cooks_distance[0])[-3:]:
        move = result.params - build(model, data=data.drop(row)).fit().params
        assert_allclose(found.dfbetas[row], move / result.bse, atol=0.06)
        cook = move @ np.linalg.solve(result.cov_params(), move) / 6
        assert found.cooks_distance[0][row] == pytest.approx(cook, rel=0.25)


@pytest.mark.parametrize(("model", "family"), PAIRS)
def test_a_distribution_agrees_with_itself_and_the_likelihood(model, family):
    data = sample(model, family, 120)
    result = build(model, family, data).fit()
    assert result.log_score(data).sum() == pytest.approx(result.llf)
    assert np.isfinite(result.resid_deviance).all()
    assert np.isfinite(result.get_influence().summary_frame()).all(axis=None)
    each = result.get_distribution(data[:2].assign(x=[0.3, np.nan]))
    draws, median = each.rvs((2000, 2), 0), each.median()
    assert np.isnan([*draws[:, 1], median[1]]).all()
    assert draws[:, 0].mean() == pytest.approx(each.mean()[0], abs=0.1 * each.std()[0])
    assert np.mean(draws[:, 0] <= median[0]) == pytest.approx(each.cdf(median)[0], abs=0.04)
    assert each.cdf(median)[0] + each.sf(median)[0] == pytest.approx(1, abs=1e-5)
    if family in COUNTS:
        assert each.pmf(np.arange(-2, 300)[:, None])[:, 0].sum() == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::robustmix.BoundaryWarning", "ignore:A hypothesis has no")
def test_a_pair_that_has_no_test_is_not_rejected(data):
    fit = rmf.glm(
        "y ~ g", data.assign(y=(data.y + 9 * (data.g == "b")) * (data.g != "c")), family="poisson"
    ).fit()
    table = fit.t_test_pairwise("g", ["hs", "fdr_bh"]).result_frame
    assert table["reject-hs"].tolist() == table["reject-fdr_bh"].tolist() == [True, False, False]


def test_tidy():
    result = build("hurdle", "negbin", zero_link="probit").fit()
    table, ratios = result.tidy(alpha=0.1), result.tidy(True, 0.1)
    assert list(table.part.unique()) == ["mean", "nonzero", "dispersion"]
    assert table.term["nonzero_z"] == "z"
    assert_allclose(table[["conf_low", "conf_high"]], result.conf_int(0.1))
    assert_allclose(table.p_value[:-1], result.pvalues[:-1])
    columns = ["estimate", "conf_low", "conf_high"]
    assert_allclose(ratios[columns][:4], np.exp(table[columns][:4]))
    assert_allclose(ratios.std_error[:4], (ratios.estimate * table.std_error)[:4])
    pd.testing.assert_frame_equal(ratios[4:].drop(columns="exponentiated"), table[4:])
    assert ratios.exponentiated.sum() == 4


@pytest.mark.parametrize(
    ("fit", "name", "message"),
    [
        (lambda d: rmf.mixture("y ~ x", d, 1).fit(), "deviance", "no saturated model"),
        (lambda d: rmf.mixture("y ~ x", d, 1).fit(), "llnull", "obvious null"),
        (lambda d: rmf.glm("y ~ x", d, family="quasipoisson").fit(), "llnull", "no likelihood"),
        (lambda d: rmf.glm("y ~ x", d).fit("robust"), "llr", "belongs to maximum likelihood"),
        (lambda d: rmf.glm("y ~ 0 + x", d).fit(), "llr", "needs an intercept"),
        (lambda d: rmf.glm("y ~ x", d, sample_weights="n").fit(), "prsquared", "sample_weights"),
        (lambda d: robustmix.GLM(d.y).data, "frame", "from arrays"),
    ],
)
def test_what_has_no_meaning_says_so(fit, name, message, data):
    result = fit(data)
    assert not hasattr(result, name)
    with pytest.raises(ValueError, match=message):
        getattr(result, name)
